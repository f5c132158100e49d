"""A `vmap` that the CPU runs a few members at a time.

A small chunk stays in the cache, its loops end as soon as its own members have converged, and its
reductions are too small for XLA to hand to a library, which is slow on tiny matrices.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxfusion._jax.broadcasting import allow_rank_promotion


def map_chunks(function: Callable[[Any], Any], arrays: Any, chunk: int) -> Any:
    """`function(arrays)`, computed for `chunk` entries of the leading axis at a time.

    Copies of the last entry fill the last chunk. Unlike the shorter last batch of `lax.map`, that
    needs `function` to be compiled only once.
    """
    size = len(jax.tree.leaves(arrays)[0])

    def split(array: Any) -> Any:
        padding = [(0, -size % chunk)] + [(0, 0)] * (array.ndim - 1)
        padded = jnp.pad(array, padding, mode="edge")
        return padded.reshape(len(padded) // chunk, chunk, *array.shape[1:])

    results = lax.map(function, jax.tree.map(split, arrays))
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], results)


def chunked(function: Callable[..., Any], chunk: int) -> Callable[..., Any]:
    """`function`, whose `vmap` uses `map_chunks` on the CPU. It needs its own derivative rule."""

    def on_cpu(member: Callable[[Any], Any], _: Any, varying: Any) -> Any:
        if len(jax.tree.leaves(varying)[0]) <= chunk:
            return jax.vmap(member)(varying)
        return map_chunks(jax.vmap(member), varying, chunk)

    return _with_cpu_vmap(function, on_cpu)


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which every `vmap` runs one member at a time on the CPU.

    This is for LAPACK. JAX 0.10 shares a batch of factorisations among XLA's threads, and blocks
    one to wait. With as many batches under way as there are threads, it waits for ever. A chunk
    size of one would not do: `chunked` splits only the innermost of several nested `vmap`s.
    """
    return _with_cpu_vmap(function, lambda _, member, varying: lax.map(member, varying))


def _with_cpu_vmap(function: Callable[..., Any], on_cpu: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose `vmap` on the CPU is `on_cpu(member, nested, varying)`.

    `member` is the function of one member of the arrays `varying`. So is `nested`, but a further
    `vmap` of that comes here again.
    """

    def call(*args: Any) -> Any:
        # `custom_vmap` fails if the function's constants get a batch axis, and a `cond` under
        # `vmap` gives one to everything. So the constants are made arguments.
        traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

        def flat(constants: list[Any], leaves: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

        wrapped = jax.custom_batching.custom_vmap(flat)

        @wrapped.def_vmap
        @allow_rank_promotion()
        def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
            varying, shared = eqx.partition(args, tuple(batched))

            def member(one: Any) -> list[Any]:
                return flat(*eqx.combine(one, shared))

            def nested(one: Any) -> list[Any]:
                return wrapped(*eqx.combine(one, shared))

            results = lax.platform_dependent(
                varying, cpu=functools.partial(on_cpu, member, nested), default=jax.vmap(member)
            )
            return results, [True] * len(results)

        results = wrapped(list(traced.consts), jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
