"""A study under `jax.jit` or `jax.grad`: one program that adds up the scores of all its runs.

The runs of a chunk are filtered side by side, a block of steps at a time. Only that much is stored.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, UInt32

from jaxfusion._jax import loops
from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.side_by_side import CHUNK
from jaxfusion.evaluation.scores import Sums
from jaxfusion.evaluation.sizes import Sizes, fitted_sizes
from jaxfusion.evaluation.trial import Experiment, trial
from jaxfusion.models.steps import cast
from jaxfusion.types.status import Event

# For each method, its sums over some runs, and the failure of each of those runs.
Totals = tuple[list[Sums], list[Event]]


@eqx.filter_jit
@allow_rank_promotion()
def of_all_runs(experiment: Experiment, runs: int, chunk_size: int | None, mesh: Any) -> Totals:
    """The totals of a whole study, as one program that can be differentiated."""
    devices = 1 if mesh is None else mesh.size

    def add_up(sizes: Sizes) -> Totals:
        def add_chunk(totals: list[Sums], start: Array) -> Totals:
            sums, failures = _of_chunk(
                experiment, jnp.array([start, runs], jnp.uint32), sizes, mesh
            )
            return jax.tree.map(jnp.add, totals, sums), failures

        starts = np.arange(0, runs, sizes.chunk * devices, dtype=np.uint32)
        # A gradient computes each chunk again instead of storing it.
        add_chunk = jax.checkpoint(add_chunk, prevent_cse=False)
        totals, failures = lax.scan(add_chunk, _zeros(experiment, float), starts)
        return totals, jax.tree.map(lambda a: a.ravel()[:runs], failures)

    on_cpu, elsewhere = (
        fitted_sizes(experiment, -(-runs // devices), chunk_size, cpu) for cpu in (True, False)
    )
    if on_cpu == elsewhere:
        return add_up(on_cpu)
    return lax.platform_dependent(cpu=lambda: add_up(on_cpu), default=lambda: add_up(elsewhere))


def _of_chunk(experiment: Experiment, span: UInt32[Array, " 2"], sizes: Sizes, mesh: Any) -> Totals:
    """The totals of the runs from `span[0]` on, a chunk on each device, but short of `span[1]`."""
    arrays, rest = eqx.partition(cast(experiment, experiment.dtype), eqx.is_array)

    def on_device(arrays: Experiment, span: Array, device: Any) -> Totals:
        runs = span[0] + (device * sizes.chunk + jnp.arange(sizes.chunk)).astype(jnp.uint32)
        return _without_failed(eqx.combine(arrays, rest), runs, runs < span[1], block=sizes.block)

    if mesh is None:
        return on_device(arrays, span, 0)

    def on_each_device(arrays: Experiment, span: Array) -> Totals:
        axes = mesh.axis_names
        sums, failures = on_device(arrays, span, lax.axis_index(axes))
        return lax.psum(sums, axes), lax.all_gather(failures, axes, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(
        on_each_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(arrays, span)


@eqx.filter_custom_jvp
def _without_failed(
    experiment: Experiment, runs: Array, wanted: Bool[Array, " run"], *, block: int
) -> Totals:
    """The totals of those `wanted` runs in which the method never fails.

    A run that fails after the first block is already in the sums of the earlier steps. The chunk is
    then done again without it.
    """

    def attempt(previous: tuple[Totals, Array]) -> tuple[Totals, Array]:
        (_, failures), _ = previous
        counts = jnp.stack([wanted & (failure.code == 0) for failure in failures], axis=1)
        sums, failures = _one_pass(experiment, runs, counts, block)
        must_repeat = jnp.stack([each.runs[0] > each.runs[-1] for each in sums]).any()
        return (sums, [failure.where(wanted) for failure in failures]), must_repeat

    none = Event(*jnp.zeros((2, len(runs)), jnp.int32))
    start = (_zeros(experiment, experiment.model.dtype), [none] * len(experiment.methods))
    if block >= experiment.steps:
        return attempt((start, jnp.array(True)))[0]
    return loops.while_loop(lambda last: last[1], attempt, (start, jnp.array(True)))[0]


@_without_failed.def_jvp
@allow_rank_promotion()
def _without_failed_jvp(primals: Any, tangents: Any, *, block: int) -> tuple[Totals, Any]:
    """The derivative for a fixed set of failed runs.

    Leaving a run out of a sum does not keep its NaN out of a gradient. So a run that succeeded
    takes its place, uncounted, and a chunk in which none succeeded is cut off from the gradient.
    """
    experiment, runs, wanted = primals
    sums, failures = _without_failed(experiment, runs, wanted, block=block)

    def sums_of(method: int, experiment: Experiment) -> Sums:
        good = wanted & (failures[method].code == 0)
        alone = dataclasses.replace(experiment, methods=(experiment.methods[method],))
        stand_ins = jnp.where(good, runs, runs[jnp.argmax(good)])
        return _one_pass(_frozen_unless(good.any(), alone), stand_ins, good[:, None], block)[0][0]

    changes = [
        eqx.filter_jvp(functools.partial(sums_of, method), (experiment,), tangents[:1])[1]
        for method in range(len(sums))
    ]
    return (sums, failures), (changes, jax.tree.map(lambda _: None, failures))


def _frozen_unless(condition: Array, tree: Any) -> Any:
    """`tree`, with no derivative unless `condition` holds."""

    def freeze(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(condition, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(freeze, tree)


def _one_pass(
    experiment: Experiment, runs: Array, counts: Bool[Array, "run method"], block: int
) -> Totals:
    one: Callable[..., Totals] = functools.partial(trial, experiment, size=block)
    return jax.vmap(one, out_axes=(None, 0), axis_name=CHUNK)(runs, counts)


def _zeros(experiment: Experiment, dtype: Any) -> list[Sums]:
    scalar = jnp.zeros(experiment.steps, dtype)
    vector = jnp.zeros((experiment.steps, experiment.model.state_size), dtype)
    zero = Sums(scalar.astype(jnp.int32), vector, vector, vector, scalar, scalar, scalar)
    return [zero] * len(experiment.methods)
