import jax
import numpy as np
import pytest
import scipy.optimize

from jaxfusion.linalg.polyhedron import Polyhedron
from tests.support.models import random_cov
from tests.support.oracle import assert_close

STATES, ROWS, EQUALITIES, CASES = 5, 12, 2, 300


@jax.jit
@jax.vmap
def solve(C, b, M, m):
    region = Polyhedron(C, b, M, EQUALITIES)
    rows = region.active_rows(m)
    return *region.nearest(m, region.face(rows)), rows


def problems(kind):
    """Polyhedra that hold a point which `m` can reach within the range of the metric."""
    rng = np.random.default_rng(0)
    C = rng.normal(size=(CASES, ROWS, STATES))
    slack = rng.uniform(0, 1, (CASES, ROWS))
    root = np.linalg.cholesky(random_cov(rng, STATES, (CASES,)))
    inside = rng.normal(size=(CASES, STATES))
    match kind:
        case "redundant":  # A repeated equality and inequality, and a slab without thickness.
            C[:, 1], C[:, 3], C[:, 5] = 0.3 * C[:, 0], 7 * C[:, 2], -C[:, 4]
            slack[:, 3], slack[:, 4:6] = 7 * slack[:, 2], 0
        case "one vertex":  # Small integers: ties, zero rows, and all rows through the origin.
            C, slack, inside = np.round(C), 0 * slack, 0 * inside
            root = np.broadcast_to(np.eye(STATES), root.shape)
        case "singular metric":
            root[..., -1] = 0
    slack[:, :EQUALITIES] = 0
    b = np.einsum("cij,cj->ci", C, inside) + slack
    return C, b, root, inside + np.einsum("cij,cj->ci", root, 3 * rng.normal(size=inside.shape))


KINDS = ["plain", "redundant", "one vertex", "singular metric"]


@pytest.mark.parametrize("kind", KINDS)
def test_meets_the_conditions_for_optimality(kind):
    C, b, root, m = problems(kind)
    M = root @ root.mT
    x, broken, rows = map(np.asarray, solve(C, b, M, m))
    excess = np.einsum("cij,cj->ci", C, x) - b
    assert not broken.any()
    assert excess.max() < 1e-10
    assert abs(excess[rows]).max() < 1e-10
    assert rows[:, EQUALITIES:].sum(-1).mean() > 1
    for c, metric, move, tight in zip(C, M, m - x, rows, strict=True):
        cone = metric @ np.vstack([c[tight], -c[:EQUALITIES]]).T
        fit = scipy.optimize.lsq_linear(cone, move, (0, np.inf), method="bvls", tol=1e-14)
        assert abs(fit.fun).max() < 1e-9


def test_equals_a_qp_solver():
    cp = pytest.importorskip("cvxpy")
    z, G, h = cp.Variable(STATES), cp.Parameter((ROWS, STATES)), cp.Parameter(ROWS)
    rows = [G[:EQUALITIES] @ z == h[:EQUALITIES], G[EQUALITIES:] @ z <= h[EQUALITIES:]]
    programme = cp.Problem(cp.Minimize(cp.sum_squares(z)), rows)
    for kind in KINDS:
        C, b, root, m = problems(kind)
        x = np.asarray(solve(C, b, root @ root.mT, m)[0])
        for i in range(25):
            G.value, h.value = C[i] @ root[i], b[i] - C[i] @ m[i]
            programme.solve(cp.OSQP, eps_abs=1e-12, eps_rel=1e-12, max_iter=10**6, warm_start=False)
            np.testing.assert_allclose(x[i], m[i] + root[i] @ z.value, rtol=0, atol=1e-8)


def test_finds_the_same_polyhedra_empty_as_a_linear_programme():
    C, b, root, m = problems("plain")
    b[:, EQUALITIES:] -= 0.45
    broken = np.asarray(solve(C, b, root @ root.mT, m)[1])[:100]
    e = EQUALITIES
    empty = [
        scipy.optimize.linprog(np.zeros(STATES), c[e:], v[e:], c[:e], v[:e], (None, None)).status
        == 2
        for c, v in zip(C[:100], b[:100], strict=True)
    ]
    assert 10 < sum(empty) < 90
    np.testing.assert_array_equal(broken, empty)


@pytest.mark.parametrize("kind", KINDS)
def test_units_of_rows_and_states_do_not_matter(kind):
    C, b, root, m = problems(kind)
    rng = np.random.default_rng(1)
    u, v = 10.0 ** rng.integers(-6, 7, m.shape), 10.0 ** rng.integers(-6, 7, b.shape)
    scaled = u[..., None] * root
    x, broken, _ = solve(v[..., None] * C / u[:, None], v * b, scaled @ scaled.mT, u * m)
    assert not broken.any()
    assert_close(x / u, solve(C, b, root @ root.mT, m)[0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_solution_stays_where_it_is(kind):
    C, b, root, m = problems(kind)
    x = solve(C, b, root @ root.mT, m)[0]
    again, broken, _ = solve(C, b, root @ root.mT, np.asarray(x))
    assert not broken.any()
    assert_close(again, x, 1e-11)


@pytest.mark.parametrize("kind", ["plain", "redundant", "one vertex"])
def test_float32(kind):
    C, b, root, m = problems(kind)
    given = C, b, root @ root.mT, m
    x, broken, _ = solve(*(a.astype(np.float32) for a in given))
    assert not broken.any()
    assert_close(x, solve(*given)[0], 1e-4)


def test_nearly_parallel_equalities_both_count():
    C, b, root, m = problems("plain")
    M, mix = root @ root.mT, np.eye(ROWS)
    mix[1, :2] = 1, 1e-7
    x, broken, _ = solve(mix @ C, b @ mix.T, M, m)
    assert not broken.any()
    assert_close(x, solve(C, b, M, m)[0], 1e-6)
