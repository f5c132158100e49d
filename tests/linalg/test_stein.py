import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxfusion as jf
from tests.support.oracle import assert_close


def with_radius(rng, n, radius):
    A = rng.normal(size=(n, n))
    return A * radius / abs(np.linalg.eigvals(A)).max()


def by_kronecker(A, B, Q, xp=np):
    return xp.linalg.solve(np.eye(Q.size) - xp.kron(A, B), Q.ravel()).reshape(Q.shape)


@pytest.mark.parametrize("radii", [(0.5, 0.9), (0.999, 0.999), (100, 0.00999), (0, 5)])
def test_stein_equals_a_direct_solve_in_any_units(radii):
    rng = np.random.default_rng(0)
    A, B, Q = with_radius(rng, 3, radii[0]), with_radius(rng, 2, radii[1]), rng.normal(size=(3, 2))
    expected = by_kronecker(A, B, Q)
    assert_close(jf.solve_stein(A, B, Q), expected, 1e-11)
    u, v = np.array([[1e-9], [1], [1e9]]), np.array([[1e6], [1e-6]])
    scaled = jf.solve_stein(u * A / u.T, v * B / v.T, u * Q * v.T)
    assert_close(scaled / u / v.T, expected, 1e-11)


@pytest.mark.parametrize("symmetric", [True, False])
def test_lyapunov_equals_scipy(symmetric):
    rng = np.random.default_rng(0)
    A, Q = with_radius(rng, 12, 0.95), rng.normal(size=(12, 12))
    Q = Q + Q.T if symmetric else Q
    X = np.asarray(jf.solve_lyapunov(A, Q))
    assert_close(X, scipy.linalg.solve_discrete_lyapunov(A, Q), 1e-11)
    assert np.array_equal(X, X.T) == symmetric


def test_derivatives_equal_those_of_a_direct_solve():
    rng = np.random.default_rng(0)
    point = with_radius(rng, 2, 0.8), with_radius(rng, 2, 0.9), np.eye(2)
    directions = rng.normal(size=(3, 2, 2))

    def derivatives(stein, lyapunov):
        def loss(t):
            A, B, Q = (a + t[i] * directions[i] for i, a in enumerate(point))
            return jnp.sin(stein(A, B, Q) + directions[0] * lyapunov(A, Q)).sum()

        return jax.jit(lambda t: (jax.jacfwd(loss)(t), jax.hessian(loss)(t)))(np.zeros(3))

    found = derivatives(jf.solve_stein, jf.solve_lyapunov)
    expected = derivatives(
        lambda A, B, Q: by_kronecker(A, B, Q, jnp), lambda A, Q: by_kronecker(A, A, Q, jnp)
    )
    jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize("a", [1.0, -1.0, 2.0])
def test_a_sum_that_diverges_is_refused(a):
    with pytest.raises(ValueError, match="product must be below 1"):
        jf.solve_stein(a, 1.0, 1.0)
    assert np.isnan(jax.jit(jf.solve_stein)(a, 1.0, 1.0))


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        (np.ones((1, 2)), r"Q has shape \(1, 2\): give it shape \(2, 2\)"),
        (np.ones((3, 2, 2)), "use jax.vmap"),
        (np.full((2, 2), np.nan), "Q holds NaN"),
        (1j * np.eye(2), "Q is complex"),
    ],
)
def test_bad_arguments_are_named(Q, message):
    with pytest.raises(ValueError, match=message):
        jf.solve_lyapunov(np.eye(2) / 2, Q)
