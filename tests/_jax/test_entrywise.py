"""The program that a GPU gets, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfusion._jax import entrywise, loops, scalars
from jaxfusion.linalg.factorizations.pivoted import pivoted_whitener
from jaxfusion.linalg.small import diagonal, matmul, whitener
from tests.support.oracle import assert_close

RNG = np.random.default_rng(0)
RUNS = 14

STEPS = {
    "product": lambda P, x: matmul(P, P.T) / 4 + x[:, None],
    "rearranged": lambda P, x: jnp.concatenate([P[1:], x[None]]).reshape(9)[::-1].reshape(3, 3),
    "padded": lambda P, x: lax.pad(P[::2, :2], x[0], [(0, 0, 1), (1, 0, 0)]),
    "split and stacked": lambda P, x: jnp.stack([*jnp.unstack(jnp.split(P, [2])[0]), x], axis=1),
    "largest": lambda P, x: jnp.where(jnp.arange(3) == jnp.argmax(x), P.max(0), P) / 2,
    "inner loop": lambda P, x: lax.scan(lambda c, r: (c * r / 2, c + r), x, P, reverse=True)[1],
    "masked sums": lambda P, x: (
        jnp.where(np.arange(3)[:, None] == 1, P, 0).sum(0)
        + jnp.where(np.arange(3) >= 1, P, 0).sum(1)[:, None] / 4
        + jnp.where(np.eye(3, dtype=bool), P, 0).sum(0) / 4
        + jnp.where(np.arange(3) == 2, P, 1).sum(1) * x / 4
    ),
    "nonlinear": lambda P, x: jnp.arctan2(jnp.sin(P), x[:, None]) - jnp.round(2 * P) / 4,
    "dot": lambda P, x: jnp.einsum("ij,kj->ki", P, P) / 4 + jnp.einsum("ij,ji->i", P, P) * (x @ P),
    "no rule": lambda P, x: jnp.sort(P) + lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
}


def assert_same(function, *args, tolerance=1e-12):
    closed = jax.make_jaxpr(function)(*args)
    found = jax.jit(lambda *args: entrywise.evaluate(closed, args))(*args)
    for a, b in zip(found, jax.tree.leaves(jax.jit(function)(*args)), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(
            a, b, rtol=tolerance * (a.dtype.kind == "f"), atol=tolerance / 10
        )


def for_a_gpu(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("split", [True, False])
@pytest.mark.parametrize("name", STEPS)
def test_equals_scan(name, split, monkeypatch):
    def run(P, xs):
        return lax.scan(lambda P, x: (STEPS[name](P, x), (P, x[0] > 0, P.sum())), P, xs)

    monkeypatch.setattr(scalars, "_FEWEST_OPERATIONS", 1)
    if not split:
        monkeypatch.setattr(entrywise, "_MOST_BY_RUN", 0)
        monkeypatch.setattr(entrywise, "_MOST_SHARED", 0)
    P, xs = RNG.uniform(-1, 1, (RUNS, 3, 3)), RNG.normal(size=(RUNS, 4, 3))
    assert_same(run, P[0], xs[0])
    assert_same(jax.vmap(run), P, xs)


def shared_and_own(A, xs):
    """A loop with a shared matrix, a vector for each run, and results of four types."""

    def step(carry, x):
        P, m, count = carry
        W, _ = whitener(matmul(P, P.T) + matmul(A, A.T))
        count += (W > 0).sum(dtype=count.dtype)
        return (W, matmul(W, m) / 4 + x, count), (m, W[0] > 0, count, W.astype("float32"))

    return loops.scan(step, (A, xs[0], np.int32(2**30 + 1)), xs)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-3)])
@pytest.mark.parametrize(("split_by_run", "split_shared"), [(1, 1), (1, 0), (0, 1)])
def test_shared_arithmetic_cut_into_kernels(
    split_by_run, split_shared, dtype, tolerance, monkeypatch
):
    monkeypatch.setattr(entrywise, "_MOST_BY_RUN", 10**5 * split_by_run)
    monkeypatch.setattr(entrywise, "_MOST_SHARED", 10**5 * split_shared)
    monkeypatch.setattr(scalars, "_MOST_INSTRUCTIONS", 70)
    monkeypatch.setattr(scalars, "_MOST_ARGUMENTS", 12)
    A, xs = np.eye(3) + np.tri(3) / 3, RNG.normal(size=(RUNS, 3, 3))
    assert_same(
        jax.vmap(shared_and_own, (None, 0)), A.astype(dtype), xs.astype(dtype), tolerance=tolerance
    )


def test_shared_arithmetic_is_one_kernel_and_constant_terms_another():
    program = for_a_gpu(jax.vmap(shared_and_own, (None, 0)), np.eye(4), np.ones((RUNS, 3, 4)))
    assert program.count("stablehlo.map") == 2


def test_rows_of_a_large_shared_matrix_are_sliced_and_not_summed(monkeypatch):
    def run(P):
        return loops.scan(lambda P, _: (whitener(P)[0], None), P, length=3)[0]

    monkeypatch.setattr(entrywise, "_MOST_SHARED", 0)
    assert "reduce" not in for_a_gpu(run, np.eye(6))


@pytest.mark.parametrize("reverse", [False, True])
def test_a_large_factorisation_that_no_step_waits_for_follows_the_loop(reverse, monkeypatch):
    def run(scale, xs):
        def step(carry, x):
            d, m = carry[0] / 2 + scale, carry[1] / 2 + x
            cov = jnp.diag(jnp.tile(d, 7)) + carry[0][0] / 10
            W = pivoted_whitener(cov, diagonal(cov))
            return (d, m), ((W.T @ W)[0, :2] * m + x * scale, d)

        return loops.scan(step, (scale, xs[0]), xs, reverse=reverse)

    monkeypatch.setattr(entrywise, "_MOST_SHARED", 0)
    batch, args = jax.vmap(run, (None, 0)), (np.array([1.0, 2.0]), RNG.normal(size=(20, 3, 2)))
    assert_same(batch, *args)
    assert "tensor<3x14x28xf64>" in for_a_gpu(
        batch, *args
    )  # The three steps' eliminations at once.


def test_an_inner_loop_with_as_many_turns_as_there_are_runs():
    def run(x, weights):
        def step(x, _):
            return lax.scan(lambda x, w: (x / 2 + w, w * w), x, weights)

        return lax.scan(step, x, length=2)

    assert_same(jax.vmap(run, (0, None)), RNG.normal(size=(RUNS, 2)), RNG.normal(size=(RUNS, 2)))


def test_a_step_that_draws_random_numbers_and_calls_back():
    def run(x):
        def step(carry, _):
            key, subkey = jax.random.split(carry[0])
            jax.debug.callback(lambda: calls.append(1))
            return (key, carry[1] + jax.random.normal(subkey, (2,))), None

        return lax.scan(step, (jax.random.key(0), x), length=3)[0][1]

    calls = []
    assert_same(run, np.ones(2))
    jax.effects_barrier()
    assert len(calls) == 2 * 3


def test_what_mixes_the_runs_is_left_to_jax():
    def run(P):
        def step(P, _):
            return P[::-1] - P.mean(0) + P.reshape(2, RUNS).T + jnp.roll(P, 1, 0) + P @ (
                P.T @ P
            ) / 99, None

        return lax.scan(step, P, length=3)[0]

    P = RNG.normal(size=(RUNS, 2))
    assert_close(entrywise.evaluate(jax.make_jaxpr(run)(P), [P])[0], run(P), 1e-12)


def test_only_a_gpu_gets_a_loop_without_sums():
    def run(A):
        return loops.scan(lambda P, _: (matmul(A, P), None), A, length=3)[0]

    traced = jax.jit(jax.vmap(run)).trace(np.ones((RUNS, 3, 3)))
    assert "reduce" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "reduce" in traced.lower(lowering_platforms=("tpu",)).as_text()


def test_users_can_turn_the_rewriting_off(monkeypatch):
    def run(A):
        return loops.scan(lambda P, _: (matmul(A, P), None), A, length=4)[0]

    monkeypatch.setenv("JAXFUSION_GPU_REWRITE", "0")
    assert "reduce" in for_a_gpu(jax.vmap(run), np.ones((RUNS, 3, 3)))
