"""Applying a function of one run to many."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfusion._jax.chunks import map_chunks
from jaxfusion.models.steps import changed, split
from jaxfusion.types.data import Data

# Numbers in a chunk of runs. A CPU is fastest when a chunk and its results stay in its cache.
_CPU_CHUNK = 2**19
# Each run of a nonlinear model has matrices of its own, and a step's must stay in the cache too.
_MOST_NONLINEAR_RUNS = 64
# Above this many readings, an accelerator gets a program with shorter blocks, to save memory.
_LARGE_BATCH = 2**25


def over_runs(
    function: Callable[[Data], Any], data: Data, *, find_gaps: bool = False, linear: bool = True
) -> Any:
    """`function` of each run in `data`, stacked along the leading axes of the readings.

    With `find_gaps`, the gaps are the NaN in the readings, found when the program runs. Runs that
    turn out to have none share their covariances, if the model is `linear`.
    """
    runs = data.readings.shape[:-2]
    if not runs:
        return function(_with_gaps(data) if find_gaps else data)
    data = jax.tree.map(lambda a: lax.collapse(a, 0, a.ndim - 2) if a.ndim > 2 else a, data)
    function = jax.jit(function)
    size = chunk_size(data) if linear else min(chunk_size(data), _MOST_NONLINEAR_RUNS)

    def together(data: Data) -> Any:
        if not find_gaps:
            return _vmap(function, data)
        # A NaN shows in a sum, and XLA sums fastest by a product with ones. The barrier makes that
        # product and the filter read the same copy of the chunk.
        rows = lax.optimization_barrier(lax.collapse(data.readings, 1, 3))

        def from_rows() -> Data:
            return changed(data, readings=rows.reshape(data.readings.shape))

        return lax.cond(
            jnp.isnan(rows @ jnp.ones(rows.shape[1], rows.dtype)).any(),
            lambda: _vmap(function, _with_gaps(from_rows())),
            lambda: _vmap(function, from_rows()),
        )

    def on_accelerator(data: Data) -> Any:
        # Searching for gaps first would make the host wait, and read the readings twice.
        data = _with_gaps(data) if find_gaps else data
        large = data.readings.size > _LARGE_BATCH
        return _vmap(
            function, dataclasses.replace(data, batch=len(data.readings)) if large else data
        )

    if len(data.readings) <= size:
        results = together(data)
    else:
        results = lax.platform_dependent(
            data, cpu=lambda data: _in_chunks(together, data, size), default=on_accelerator
        )
    return jax.tree.map(lambda a: a.reshape(runs + a.shape[1:]), results)


def chunk_size(data: Data) -> int:
    """How many runs a CPU takes at a time, of data with one run axis."""
    return max(_CPU_CHUNK // math.prod(data.readings.shape[1:]), 1)


def _with_gaps(data: Data) -> Data:
    return changed(data, observed=~jnp.isnan(data.readings))


def split_runs(data: Data) -> tuple[list[Any], Callable[[list[Any]], Data]]:
    """The arrays that have run axes, and a function that puts others in their place."""
    return split(data, (leaf.ndim > 2 for leaf in jax.tree.leaves(data)))


def _vmap(function: Callable[[Data], Any], data: Data) -> Any:
    own, rebuild = split_runs(data)
    return jax.vmap(lambda run: function(rebuild(run)))(own)


def _in_chunks(function: Callable[[Data], Any], data: Data, most: int) -> Any:
    """`function` of up to `most` runs at a time. A size that divides their number is best."""
    runs = len(data.readings)
    fallback = -(-runs // -(-runs // most))
    size = next((size for size in range(most, most // 2, -1) if runs % size == 0), fallback)
    own, rebuild = split_runs(data)
    return map_chunks(lambda chunk: function(rebuild(chunk)), own, size)
