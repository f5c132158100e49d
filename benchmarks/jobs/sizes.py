"""Warm calls on models that are neither tiny nor large."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxfusion as jf
from benchmarks.jobs.fitting import monthly_model
from benchmarks.jobs.ratios import ratio
from benchmarks.timing import best_time
from benchmarks.workloads import readings

# For each number of states, the least time of statsmodels over jaxfusion's.
LEADS = {8: 2, 12: 2, 13: 2, 16: 1.2, 24: 1.2, 32: 1.2}
GRAVITY = np.array([0, 0, 9.81])


def _turning(states):
    """A damped rotation, with half as many independent sensors as states."""
    rng, count, eye = np.random.default_rng(states), states // 2, np.eye(states)
    return jf.Model(
        jf.Dynamics(0.95 * np.linalg.qr(rng.normal(size=eye.shape))[0], eye),
        list(rng.normal(size=(count, 1, states))),
        jf.IndependentNoise(np.ones(count)),
        jf.Gaussian(np.zeros(states), eye),
    )


def _statsmodels_time(model, y, expected):
    """That of the faster of its conventional and univariate filters."""
    F, H = np.asarray(model.dynamics.transition), np.asarray(model.sensor_matrix)
    eye = np.eye(len(F))

    def seconds(univariate):
        peer = KalmanFilter(*H.shape, transition=F, selection=eye, state_cov=eye)
        peer["design"], peer["obs_cov"], peer.filter_univariate = H, np.eye(len(H)), univariate
        peer.bind(y)
        peer.initialize_known(np.zeros(len(F)), F @ F.T + eye)

        def means():
            return np.array(peer._filter().filtered_state).T

        np.testing.assert_allclose(means(), expected, atol=1e-7)
        return best_time(means)

    return min(seconds(False), seconds(True))


def sizes():
    filters, gradients = [], []
    for states, lead in LEADS.items():
        model = _turning(states)
        y = readings(model, 1, 2000, 0.2)[0]
        ours = partial(jf.filter, model, y)
        row = f"`sizes`: statsmodels over `filter`, {states} states"
        theirs = _statsmodels_time(model, y, ours().mean)
        filters.append(ratio(row, theirs, best_time(ours), least=lead))

        calls = jax.grad(jf.log_likelihood), jf.log_likelihood
        times = [best_time(partial(jax.jit(call), model, y)) for call in calls]
        row = f"`sizes`: the gradient over the likelihood, {states} states"
        gradients.append(ratio(row, *times, most=5))
    return filters + gradients


def _strapdown(x, u):
    """The move of attitude, position, velocity, and the biases of a gyro and an accelerometer."""
    attitude, _, velocity, gyro_bias, force_bias = jnp.split(x, 5)
    force = u[3:] - force_bias
    acceleration = force + jnp.cross(jnp.sin(attitude), force) - GRAVITY
    return x + 0.01 * jnp.concatenate([u[:3] - gyro_bias, velocity, acceleration, jnp.zeros(6)])


def inertial():
    rng, steps = np.random.default_rng(0), 20_000
    u = np.append(np.zeros(3), GRAVITY) + 0.1 * rng.normal(size=(steps, 6))
    y = rng.normal(size=(steps, 3))
    mean, cov, Q = np.zeros(15), 0.01 * np.eye(15), 1e-6 * np.eye(15)
    model = jf.Model(
        jf.NonlinearDynamics(_strapdown, Q),
        {"position": np.eye(15)[3:6]},
        jf.IndependentNoise(np.ones(3)),
        jf.Gaussian(mean, cov),
    )
    params = dynamax.ParamsNLGSSM(mean, cov, _strapdown, Q, lambda x, u: x[3:6], np.eye(3))
    fields = ["filtered_means", "filtered_covariances"]
    peer = jax.jit(partial(dynamax.extended_kalman_filter, params, output_fields=fields))
    times = best_time(partial(peer, y, u)), best_time(partial(jf.filter, model, y, inputs=u))
    return [ratio("`inertial`: dynamax over `filter`", *times, least=1.5)]


def diffuse():
    unknown = monthly_model()
    known = unknown.replace(prior=jf.Gaussian(np.zeros(13), np.eye(13)))
    y = readings(known, 1, 20_000, 0.2)[0]
    return [
        ratio(
            f"`diffuse`: `{call.__name__}` from `Diffuse` over that from a `Gaussian`",
            *(best_time(partial(call, model, y)) for model in (unknown, known)),
        )
        for call in (jf.filter, jf.log_likelihood, jf.smooth)
    ]
