"""The fused loop against `lax.scan`, under the transformations that rewrite it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfusion as jf
from jaxfusion._jax import loops, primitive
from jaxfusion.linalg.small import SMALL, matmul
from tests.support.models import random_problem
from tests.support.oracle import assert_close

RNG = np.random.default_rng(0)
A, XS = RNG.normal(size=(3, 3)), RNG.normal(size=(5, 3))
WIDE = np.linspace(0.5, 1, SMALL + 2)[:, None, None]
HINT = "xla_cpu_small_call"


def loss(scan, A, xs, product=matmul):
    def step(carry, x):
        state, count = carry
        state = product(A, state) / (1 + state**2) + x[0]
        return (state, count + 1), (state * count, x[1])

    (last, _), (states, _) = scan(step, (xs[0], 0), (xs, jnp.zeros((len(xs), 0))), reverse=True)
    return (last**2).sum() + states.sum()


TRANSFORMS = {
    "value": lambda f: f,
    "reverse": lambda f: jax.grad(f, 1),
    "forward": jax.jacfwd,
    "hessian": jax.hessian,
    "reverse twice": lambda f: jax.jacrev(jax.grad(f)),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "vmap": lambda f: lambda A, xs: jax.vmap(jax.grad(f), (None, 2))(A, xs[..., None] * A[0]),
    "reverse of vmap of forward": lambda f: jax.grad(
        lambda A, xs: jax.vmap(lambda dA: jax.jvp(lambda A: f(A, xs), (A,), (dA,))[1])(
            jnp.stack([A, A.T])
        ).sum()
    ),
    "wide vmap": lambda f: lambda A, xs: jax.vmap(jax.grad(f))(A * WIDE, xs * WIDE),
    "two wide vmaps": lambda f: (
        lambda A, xs: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(A * WIDE, xs * WIDE[1:])
    ),
    "long and wide": lambda f: (
        lambda A, xs: jax.vmap(jax.grad(f, 1), (None, 0))(A / 4, jnp.tile(xs, (3, 1)) * WIDE)
    ),
    "one step": lambda f: lambda A, xs: jax.grad(f)(A, xs[:1]),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_equals_scan(name):
    found, expected = (
        jax.jit(TRANSFORMS[name](lambda A, xs, scan=scan: loss(scan, A, xs)))(A, XS)
        for scan in (loops.scan, lax.scan)
    )
    assert_close(found, expected, 1e-12)


def test_an_argument_that_the_compiler_finds_unused():
    def last(unused, xs):
        return loops.scan(lambda c, x: (c * unused, c + x), xs[0], xs)[1]

    assert_close(jax.jit(last)(2.0, XS[:1]), 2 * XS[:1])


def test_an_argument_that_turns_out_to_be_constant():
    def last(xs):
        start = jax.jit(lambda a: a[:, :2])(jnp.asarray(A))
        return loops.scan(lambda c, x: (c * x[:, None], None), start, xs)[0]

    assert_close(jax.jit(last)(XS), A[:, :2] * XS.prod(0)[:, None])


def test_results_that_ignore_the_batch_stay_unbatched():
    def both(x):
        return loops.scan(lambda c, _: ((c[0] * 2, c[1] + x), None), (1.0, 0.0), length=3)[0]

    assert jax.jit(jax.vmap(both, out_axes=(None, 0)))(XS[0])[0] == 8


@pytest.mark.skipif(not primitive.HINTED, reason="this JAX needs no hint")
def test_hint_is_only_for_plain_loops_on_the_cpu():
    def lowered(platform, product):
        traced = jax.jit(lambda A, xs: loss(loops.scan, A, xs, product)).trace(A, XS)
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert HINT in lowered("cpu", matmul)
    assert HINT not in lowered("cuda", matmul)
    assert HINT not in lowered("cpu", jnp.linalg.solve)


def test_the_batch_axis_goes_last_only_on_the_cpu():
    def run(A):
        return loops.scan(lambda P, _: (matmul(A, P), None), A, length=3)[0]

    traced = jax.jit(jax.vmap(run)).trace(A * WIDE)
    turned = f"tensor<3x3x3x{len(WIDE)}xf64>"
    assert turned in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert turned not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_smoother_is_the_same_with_plain_loops(monkeypatch, request):
    model, y, inputs = random_problem(0, steps=7)
    runs = np.where(RNG.random((len(WIDE), *y.shape)) < 0.2, np.nan, y * WIDE)
    tuned = jf.smooth(model, runs, inputs=inputs)
    monkeypatch.setattr(loops, "tuned_kernel", lambda: None)
    jax.clear_caches()  # of traces with tuned loops, and afterwards of those without
    request.addfinalizer(jax.clear_caches)
    smooth = jax.jit(
        jax.vmap(lambda y: jf.WeightedMeasurement().smooth(model, jf.Data(y, y == y, inputs)))
    )
    assert "jaxfusion_kernel" not in str(smooth.trace(runs).jaxpr)
    plain = smooth(runs)
    assert_close(plain.mean, tuned.mean, 1e-13)
    assert_close(plain.cov, tuned.cov, 1e-13)


def test_a_loop_may_reduce_a_batch_that_xla_would_hand_to_a_library():
    def loop(x):
        return loops.scan(lambda x, _: (x / abs(x).max(), None), x, length=2)[0]

    x = np.random.default_rng(0).normal(size=(9000, 4)).astype("float32")
    expected = x / abs(x).max(1, keepdims=True)
    np.testing.assert_allclose(jax.jit(jax.vmap(loop))(x), expected, rtol=1e-6)


def test_the_probe_passes_this_jax_and_refuses_a_wrong_kernel():
    loops._probe(primitive.kernel)
    with pytest.raises(AssertionError):
        loops._probe(lambda compute: jax.tree.map(lambda a: 2 * a, compute()))


@pytest.mark.parametrize("name", ["value", "wide vmap", "two wide vmaps", "hessian"])
def test_a_loop_may_multiply_small_matrices_as_users_do(name):
    def product(A, x):
        return jnp.einsum("ji,j->i", A @ A.T, x) + jnp.einsum("ij,ji->j", A, A) + (x @ x)

    found, expected = (
        jax.jit(TRANSFORMS[name](lambda A, xs, scan=scan: loss(scan, A, xs, product)))
        for scan in (loops.scan, lax.scan)
    )
    assert_close(found(A / 3, XS), expected(A / 3, XS), 1e-12)
    if name == "wide vmap":
        assert "dot_general" not in found.lower(A, XS).as_text()


def test_large_batches_of_larger_products_keep_their_nan():
    def loop(A):
        return loops.scan(lambda P, _: (matmul(A, P), None), A, length=2)[0]

    stack = np.random.default_rng(0).normal(size=(600, 4, 4))
    stack[7, 1, 2] = np.nan
    np.testing.assert_allclose(jax.jit(jax.vmap(loop))(stack), stack @ stack @ stack, atol=1e-12)


def test_a_batch_takes_one_branch_as_a_whole():
    def choose(condition):
        return loops.if_any(condition, lambda: 1, lambda: 0)

    batches = np.array([[False, True], [False, False]])
    assert [jax.vmap(choose)(batch).tolist() for batch in batches] == [[1, 1], [0, 0]]
