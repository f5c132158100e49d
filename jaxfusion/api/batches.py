"""Runs of different lengths, gathered into a few arrays.

JAX compiles for each shape. So runs of similar length are padded with empty rows to the longest of
them, and form one *batch*. A much longer run goes into another batch, which bounds the waste.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfusion._jax.chunks import map_chunks
from jaxfusion.api.runs import chunk_size
from jaxfusion.models.matrices import namespace
from jaxfusion.models.steps import changed, varies_by_step
from jaxfusion.types.data import Data

# Padding may multiply the rows of a batch by this much. The number of batches then grows only with
# the logarithm of the ratio of the longest run to the shortest.
_MOST_GROWTH = 4
# This many empty rows cost less than compiling another batch, even over all the steps of a fit.
_FREE_ROWS = 2**13


class Batch(NamedTuple):
    """Runs with a common number of rows.

    Attributes:
        data: Their readings and inputs.
        padding: Which rows only fill up a run, or `None` if none does.
        own: What else each run has of its own, such as its model, stacked. Or `None`.
    """

    data: Data
    padding: Bool[Array | np.ndarray, "*runs time"] | None = None
    own: Any = None

    @property
    def padded(self) -> Data:
        """The data of one run, with its padding."""
        return changed(self.data, padding=self.padding)

    @property
    def has_run_axis(self) -> "Batch":
        """For each array, whether its first axis counts the runs."""
        return Batch(
            jax.tree.map(lambda a: a.ndim > 2, self.data),
            jax.tree.map(lambda a: a.ndim > 1, self.padding),
            jax.tree.map(lambda _: True, self.own),
        )


def group_runs(runs: Sequence[Data], own: Sequence[Any], *, may_pad: bool) -> list[list[int]]:
    """The positions of the runs that form each batch, with its longest run first."""
    alike: dict[Any, list[int]] = {}
    for i in sorted(range(len(runs)), key=lambda i: -runs[i].steps):
        leaves, structure = jax.tree.flatten(own[i])
        varies = varies_by_step(own[i])
        shapes = tuple((v, a.shape[v:]) for a, v in zip(leaves, varies, strict=True))
        key = structure, shapes, None if may_pad else runs[i].steps
        alike.setdefault(key, []).append(i)
    groups = []
    for rest in alike.values():
        while rest:
            lengths = np.array([runs[i].steps for i in rest])
            count = len(rest)
            if count * lengths[0] > 2 * lengths.sum() + _FREE_ROWS:
                count = (_MOST_GROWTH * lengths >= lengths[0]).sum()
            groups.append(rest[:count])
            rest = rest[count:]
    return groups


def as_batch(runs: Sequence[Data], own: Sequence[Any]) -> Batch:
    """One group of runs as a batch. Each per-step array repeats its last row in the padding."""
    lengths = np.array([run.steps for run in runs])[:, None]
    steps = np.arange(lengths.max())
    padding = steps >= lengths
    rows = np.cumsum(lengths)[:, None] - lengths + np.minimum(steps, lengths - 1)

    def padded(arrays: Sequence[Any]) -> Any:
        # One gather for all runs, since padding each would compile for each length.
        return namespace(arrays).concatenate(arrays)[rows]

    readings, observed = padded([run.readings for run in runs]), None
    readings = namespace(readings).where(padding[..., None], np.nan, readings)
    if padding.any() or any(run.observed is not None for run in runs):
        masks = [
            np.ones(r.readings.shape, bool) if r.observed is None else r.observed for r in runs
        ]
        observed = padded(masks) & ~padding[..., None]
    inputs = None if runs[0].inputs is None else padded([run.inputs for run in runs])
    fields = zip(*map(jax.tree.leaves, own), strict=True)
    stacked = [
        padded(arrays) if varies else namespace(arrays).stack(arrays)
        for arrays, varies in zip(fields, varies_by_step(own[0]), strict=True)
    ]
    return Batch(
        Data(readings, observed, inputs),
        padding if padding.any() else None,
        jax.tree.unflatten(jax.tree.structure(own[0]), stacked),
    )


def over_batch(function: Callable[[Batch], Any], batch: Batch) -> Any:
    """`function` of each run of a batch in which every array has a run axis."""
    runs = len(batch.data.readings)
    if runs == 1:  # Without `vmap` a branch that is not taken costs nothing.
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], batch)))
    together = jax.vmap(jax.jit(function))
    chunks = -(-runs // chunk_size(batch.data))
    if chunks == 1:
        return together(batch)
    return lax.platform_dependent(
        batch, cpu=lambda batch: map_chunks(together, batch, -(-runs // chunks)), default=together
    )
