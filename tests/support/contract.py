"""What every method that claims the optimal estimate must do.

A method gets these tests from a subclass that names it: see `tests/methods/test_contract.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxfusion as jf
from jaxfusion.linalg.small import SMALL
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

nan = np.nan
seeds = st.integers(0, 2**32 - 1)


def assert_matches_oracle(problem, method=None, tolerance=1e-9):
    model, y, inputs = problem
    oracle, filtered = Oracle(*problem), jf.filter(model, y, method, inputs=inputs)
    assert_moments(filtered, oracle.filter(), tolerance)
    assert_close(filtered.log_likelihood, oracle.log_likelihood(), tolerance)
    assert_moments(jf.smooth(model, y, method, inputs=inputs), oracle.smooth(), tolerance)


def random_direction(tree, seed=0):
    """A random tangent of a model that is symmetric wherever the model is."""
    rng = np.random.default_rng(seed)

    def like(leaf):
        leaf, tangent = np.asarray(leaf), rng.normal(size=leaf.shape)
        square = leaf.ndim > 1 and leaf.shape[-1] == leaf.shape[-2]
        return (tangent + tangent.mT) / 2 if square and np.allclose(leaf, leaf.mT) else tangent

    return jax.tree.map(like, tree)


def assert_gradient(function, point, tolerance=1e-6, step=1e-5):
    """The reverse-mode gradient against central differences, in a random direction of each leaf."""
    both = jax.jit(jax.value_and_grad(function))
    leaves, structure = jax.tree.flatten(point)
    slopes = jax.tree.leaves(both(structure.unflatten([np.asarray(a) for a in leaves]))[1])
    found, expected = [], []
    for i, tangent in enumerate(jax.tree.leaves(random_direction(point))):

        def moved(h, i=i, tangent=tangent):
            new = [np.asarray(a) + (h * tangent if j == i else 0) for j, a in enumerate(leaves)]
            return both(structure.unflatten(new))[0]

        found.append(np.sum(slopes[i] * tangent))
        expected.append((moved(step) - moved(-step)) / (2 * step))
    assert_close(found, expected, tolerance)


def two_sensors(R, **options):
    return small_model(H=(1.0, 1.0), R=R, **options)


def per_step(*values):
    return np.array(values, float)[:, None, None]


def single(model):
    return jax.tree.map(lambda a: a.astype(jnp.float32), model)


def position(F, Q, P, **options):
    """Two states, of which the first is read."""
    return small_model(F, Q, [[[1.0, 0.0]]], mean=[0, 0], P=P, **options)


I2, HALF = np.eye(2), [[1, 0.5], [0.5, 1]]

# name: (model, y, inputs, expected). Expected are `mean` and `cov` from the last steps back, the
# log-likelihood `ll`, and the `smoothed` means.
CASES = {
    "prior is one step back": lambda: (small_model(), [3], None, {"mean": 2, "cov": 2 / 3}),
    "prior on the first row": lambda: (small_model(predict_first=False), [3], None, {"mean": 1.5}),
    "prior mean in likelihood": lambda: (small_model(mean=100.0), [100], None, {"ll": -1.468245}),
    "no jitter": lambda: (
        small_model(Q=1e-12, R=1e-12, P=1e-12),
        [3e-6],
        None,
        {"mean": 2e-6, "ll": 10.847266},
    ),
    "order of factors": lambda: (
        position(I2, 0 * I2, [[2, 1], [1, 2]]),
        [3],
        None,
        {"mean": [2, 1], "cov": np.array([2, 1, 1, 5]) / 3},
    ),
    "rank-one Q": lambda: (
        position([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]], 0 * I2),
        [1],
        None,
        {"mean": [0.2, 0.4], "smoothed": [0.2, 0.4]},
    ),
    "float32 vague prior": lambda: (single(small_model(P=1e8)), [1], None, {"cov": 1}),
    "one gap": lambda: (
        two_sensors(HALF),
        [[nan, 3]],
        None,
        {"mean": 2, "cov": 2 / 3, "ll": -2.968245},
    ),
    "correlated pair": lambda: (two_sensors(HALF), [[1, 1]], None, {"mean": 8 / 11, "cov": 6 / 11}),
    "different rates": lambda: (
        two_sensors(I2, Q=0.0, P=1.0),
        [[1, 1], [1, nan]],
        None,
        {"mean": [2 / 3, 0.75], "cov": [1 / 3, 0.25]},
    ),
    "per-step Q": lambda: (
        small_model(Q=per_step(0, 10, 0)),
        [nan] * 3,
        None,
        {"cov": [1, 11, 11], "ll": 0},
    ),
    "per-step F in the smoother": lambda: (
        small_model(F=per_step(2, 3), Q=0.0),
        [nan, 6],
        None,
        {"smoothed": [72 / 37, 216 / 37]},
    ),
    "inputs in the smoother": lambda: (
        small_model(B=1.0),
        [10, 10],
        [10, 0],
        {"smoothed": [10, 10]},
    ),
    "cross-covariance": lambda: (
        position(I2, I2, I2, cross_cov=[[0.5], [0.25]]),
        [2],
        None,
        {"mean": [1.25, 0.125], "ll": -2.112086},
    ),
}


class SmallCases:
    """Inputs that have broken other libraries. Set `method`."""

    method = None

    @pytest.mark.parametrize("name", CASES)
    def test_small_case(self, name):
        model, y, inputs, expected = CASES[name]()
        for key, value in expected.items():
            verb = jf.smooth if key == "smoothed" else jf.filter
            estimate = verb(model, y, self.method, inputs=inputs)
            assert estimate.mean.dtype == model.dtype
            found = {"cov": estimate.cov, "ll": estimate.log_likelihood}.get(key, estimate.mean)
            if key == "ll":  # given to six decimals
                np.testing.assert_allclose(found, value, rtol=0, atol=1e-6)
            else:
                tolerance = 1e-12 if model.dtype == np.float64 else 1e-6
                assert_close(np.ravel(found), np.ravel(value), tolerance)

    def test_float32_covariance_stays_symmetric(self):
        model = single(position([[1.2, 1], [0, 1.1]], I2, I2))
        cov = jf.filter(model, np.zeros(100, np.float32), self.method).cov
        np.testing.assert_array_equal(cov, cov.mT)
        np.testing.assert_allclose(cov[-1], [[0.849, 0.472], [0.472, 2.282]], atol=5e-4)


class ExactContract(SmallCases):
    """Override `problem` if the method cannot take every feature."""

    def problem(self, seed):
        return random_problem(seed)

    @given(seed=seeds)
    @settings(suppress_health_check=[HealthCheck.differing_executors])
    def test_equals_the_joint_gaussian(self, seed):
        problem = self.problem(seed)
        assert_matches_oracle(problem, self.method)

    def test_gradient_equals_finite_differences(self):
        model, y, inputs = self.problem(0)

        def loss(model):
            estimate = jf.filter(model, y, self.method, inputs=inputs, throw=False)
            return estimate.log_likelihood + jnp.sin(estimate.mean).sum() + estimate.cov.sum()

        assert_gradient(loss, model)

    @pytest.mark.parametrize("units", [[1e6, 1e6], [1e-6, 1e-6], [1e6, 1e-6], [1e-6, 1.0]])
    def test_units_of_the_state_do_not_matter(self, units):
        problem = self.problem(1)
        model, y, inputs = problem
        u, d = np.array(units), model.dynamics
        column = u[:, None]
        scaled = model.replace(
            dynamics=jf.Dynamics(
                column * d.transition / u,
                d.noise_cov,
                noise_gain=column * d.noise_gain,
                control=None if d.control is None else column * d.control,
            ),
            sensors={name: H / u for name, H in model.sensors.items()},
            prior=jf.Gaussian(u * model.prior.mean, column * model.prior.cov * u),
        )
        for verb, expected in (
            (jf.filter, problem.oracle.filter()),
            (jf.smooth, problem.oracle.smooth()),
        ):
            estimate = verb(scaled, y, self.method, inputs=inputs)
            assert_close(estimate.mean / u, expected.mean)
            assert_close(estimate.cov / column / u, expected.cov)
            assert_close(estimate.log_likelihood, problem.oracle.log_likelihood())

    def test_large_readings_lose_only_rounding(self):
        y = np.round(np.random.default_rng(0).normal(size=(6, 2)) * 1024) / 1024
        expected = Oracle(two_sensors(HALF), y)
        estimate = jf.filter(two_sensors(HALF, mean=1e7), y + 1e7, self.method)
        np.testing.assert_allclose(estimate.mean - 1e7, expected.filter().mean, rtol=0, atol=2e-8)
        np.testing.assert_allclose(estimate.log_likelihood, expected.log_likelihood(), atol=2e-7)


class LargeContract:
    """Several runs with different gaps, above the sizes at which other code takes over."""

    def sized_problem(self, states, readings, full):
        sizes, options = (2, readings - 2), {"states": states, "steps": 4, "gaps": False}
        return random_problem(0, "common", sizes=sizes, full=full, **options)

    def assert_runs_match_oracle(self, states, readings, full):
        model, y, inputs = self.sized_problem(states, readings, full)
        runs = np.stack([y, y[::-1]])
        runs[0, 0, 1] = runs[1, 1] = runs[1, 2, ::2] = nan
        smoothed = jf.smooth(model, runs, self.method, inputs=inputs)
        for i, run in enumerate(runs):
            oracle = Oracle(model, run, inputs)
            expected = oracle.smooth()
            assert_close(smoothed.mean[i], expected.mean)
            assert_close(smoothed.cov[i], expected.cov)
            assert_close(smoothed.log_likelihood[i], oracle.log_likelihood())

    def test_many_states_and_readings(self):
        self.assert_runs_match_oracle(SMALL + 1, SMALL + 2, full=False)


class EverySizeContract(LargeContract):
    """Also just below those sizes, and above one of them, for a method with its own update."""

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("states", "readings", "full"),
        [(SMALL, SMALL, False), (SMALL + 1, 4, True), (3, SMALL + 2, True)],
    )
    def test_either_side_of_each_threshold(self, states, readings, full):
        self.assert_runs_match_oracle(states, readings, full)
