"""Random problems whose sensors are identical, or share a factor."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxfusion as jf
from tests.support.contract import EverySizeContract, ExactContract, assert_gradient
from tests.support.models import random_problem


def identical_problem(seed):
    """Three identical sensors of two readings, with every other feature turned on."""
    problem = random_problem(seed, "exchangeable", cross=False)
    model, rng = problem.model, np.random.default_rng(seed)
    average = np.asarray(model.noise.variance) + 2 * np.asarray(model.noise.covariance)
    link = rng.uniform(-0.5, 0.5, (len(average), 1, 2))
    S = np.sqrt(np.asarray(model.dynamics.noise_cov)) * link @ np.linalg.cholesky(average / 3).mT
    H = np.asarray(model.sensor_matrix)[:, :2]
    # Whole rows, a whole sensor missing, and one channel missing everywhere, beside random gaps.
    problem.y[:3] = rng.normal(size=(3, 6))
    problem.y[1, 2:4] = problem.y[2, ::2] = np.nan
    return problem._replace(model=model.replace(sensors=[H] * 3, cross_cov=np.tile(S, 3)))


def factored_problem(seed, **options):
    """A problem with three states whose sensors see two combinations of them, and that factor."""
    problem = random_problem(seed, states=3, **options)
    C = np.random.default_rng(seed).normal(size=(2, 3))
    sensors = [np.asarray(H)[..., :2] @ C for H in problem.model.sensors.values()]
    if np.isnan(problem.y).any():  # A step whose readings cannot determine C x.
        problem.y[1] = [np.nan, np.nan, 0.7, np.nan, np.nan]
    return problem._replace(model=problem.model.replace(sensors=sensors)), C


def network(count, noise):
    """A level read by `count` scalar sensors."""
    return jf.Model(jf.Dynamics(0.9, 0.5), [1.0] * count, noise, jf.Gaussian(0.0, 2.0))


class IdenticalSensorsContract(ExactContract, EverySizeContract):
    """The contract, for a method that takes only identical sensors."""

    def problem(self, seed):
        return identical_problem(seed)

    def sized_problem(self, states, readings, full):
        options = {"states": states, "steps": 4, "gaps": False, "cross": False}
        sizes = (2,) * (readings // 2)
        model, y, inputs = random_problem(0, "exchangeable", sizes=sizes, full=full, **options)
        return model.replace(sensors=[model.sensor_matrix[..., :2, :]] * len(sizes)), y, inputs

    def test_gradient_equals_finite_differences(self):
        model, y, inputs = self.problem(0)

        def loss(model):
            H, S = (
                jnp.tile(model.sensor_matrix[:, :2], (3, 1)),
                jnp.tile(model.cross_cov[..., :2], 3),
            )
            alike = eqx.tree_at(lambda m: (m.sensor_matrix, m.cross_cov), model, (H, S))
            estimate = jf.filter(alike, y, self.method, inputs=inputs, throw=False)
            return estimate.log_likelihood + jnp.sin(estimate.mean).sum() + estimate.cov.sum()

        assert_gradient(loss, model)
