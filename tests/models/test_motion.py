import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import jaxfusion as jf
from tests.support.oracle import assert_close


def by_quadrature(A, W, B, dt):
    def integral(function):
        return scipy.integrate.quad_vec(
            lambda t: function(scipy.linalg.expm(A * t)), 0, dt, epsabs=0, epsrel=1e-12
        )[0]

    return scipy.linalg.expm(A * dt), integral(lambda E: E @ W @ E.T), integral(lambda E: E @ B)


@pytest.mark.parametrize(
    ("build", "order"),
    [(jf.random_walk, 1), (jf.constant_velocity, 2), (jf.constant_acceleration, 3)],
)
def test_integrators(build, order):
    intensity, dts = np.array([[2, 0.5], [0.5, 1]]), [0.3, 2.0]
    A = np.kron(np.eye(order, k=1), np.eye(2))
    W = np.kron(np.diag(np.eye(order)[-1]), intensity)
    dynamics = build(intensity, dts)
    for t, dt in enumerate(dts):
        F, Q, _ = by_quadrature(A, W, W, dt)
        assert_close(dynamics.transition[t], F, 1e-12)
        assert_close(dynamics.noise_cov[t], Q, 1e-12)


def test_scalar_intensity_serves_every_axis():
    assert_close(jf.random_walk(2, 0.5, dimensions=3).noise_cov, np.eye(3))


@pytest.mark.parametrize("units", [[1, 1, 1], [1e6, 1, 1e-6]])
@pytest.mark.parametrize(
    "A",
    [
        [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[0, 1, 0], [-40, -0.3, 1], [0, 0, 0.2]],
        [[0, 3, 0], [0, 0, 3], [3, 0, 0]],
        [[-0.1, 1, 0], [0, -1000, 1], [0, 0, -1]],
    ],
    ids=["nilpotent", "oscillating", "cyclic", "stiff"],
)
def test_discretize(A, units):
    A, L, B = np.array(A, float), np.array([[0], [1], [2.0]]), np.array([[1], [0], [1.0]])
    u, dts = np.array(units)[:, None], [0.0, 0.01, 3.0]
    found = jf.discretize(u * A / u.T, 0.5, dts, noise_gain=u * L, control=u * B)
    assert_close(found.transition[0], np.eye(3), 0)
    for t in (1, 2):
        F, Q, G = by_quadrature(A, 0.5 * L @ L.T, B, dts[t])
        assert_close(found.transition[t] / u * u.T, F, 1e-10)
        assert_close(found.noise_cov[t] / u / u.T, Q, 1e-10)
        assert_close(found.control[t] / u, G, 1e-10)


def test_discretize_is_differentiable():
    def variance(rate, dt):
        return jf.discretize(-rate, 1.0, dt).noise_cov[0, 0]  # (1 - exp(-2 rate dt)) / (2 rate)

    decay = np.exp(-2 * 2 * 1.5)
    expected = [1.5 * decay / 2 - (1 - decay) / 8, decay]
    assert_close(np.array(jax.jit(jax.grad(variance, (0, 1)))(2.0, 1.5)), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dt": [1, -1]}, "Sort"), ({"dt": [[1]]}, "scalar"), ({"dimensions": 3}, "3 dimensions")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jf.constant_velocity(np.eye(2), **options)
