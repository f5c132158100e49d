"""In float32, a nonlinear filter is within half a standard deviation of float64, or says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf


def radar(distance):
    prior = jf.Gaussian([distance, 0.0, 0.0, 0.0], np.diag([100.0, 100.0, 1.0, 1.0]))
    sensors = {"radar": jf.range_bearing_sensor([0.0, 0.0])}
    return jf.Model(jf.constant_velocity(0.1, dimensions=2), sensors, np.diag([25, 1e-6]), prior)


def satellites(distance):
    places = np.float32(distance * np.array([[1.0, 0.0], [0.0, 1.0], [-0.6, 0.8]]))
    ranges = jf.Sensor(lambda x, u: jnp.linalg.norm(x[None] - places, axis=1))
    dynamics, prior = jf.Dynamics(np.eye(2), 1e-4 * np.eye(2)), jf.Gaussian([0, 0], np.eye(2))
    return jf.Model(dynamics, {"ranges": ranges}, 0.25 * np.eye(3), prior)


def both_precisions(model, method):
    """The largest difference in standard deviations, and the status in float32."""
    y = np.float32(jf.simulate(jax.random.key(0), model, 60).readings)
    single = jax.tree.map(lambda a: a.astype(np.float32), model)
    exact, found = (
        jax.jit(lambda m, y: jf.filter(m, y, method, throw=False))(each, y.astype(each.dtype))
        for each in (model, single)
    )
    assert exact.status.ok and found.mean.dtype == np.float32
    return np.max(abs(found.mean - exact.mean) / exact.std), found.status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "distance", "method"),
    [
        (radar, 11e3, jf.Unscented(alpha=1e-3)),
        (satellites, 2e7, jf.Extended()),
        (satellites, 2e7, jf.Unscented()),
    ],
)
def test_lost_digits_are_told(build, distance, method):
    error, status = both_precisions(build(distance), method)
    assert error > 0.5 and not status.ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "distance", "method"),
    [(radar, 11e3, jf.Unscented()), (satellites, 2e4, jf.Extended())],
)
def test_an_accurate_run_has_no_warning(build, distance, method):
    error, status = both_precisions(build(distance), method)
    assert error < 0.05 and status.ok
