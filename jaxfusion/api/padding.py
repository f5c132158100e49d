"""Letting short series of different lengths share one compiled program.

JAX compiles for each shape, which takes far longer than filtering a short series. So such a series
is padded with empty rows to one of a few lengths. An empty row adds nothing to the likelihood, and
tells nothing about the states before it.

Arrays are padded and cut in NumPy, since each `jnp` operation would itself compile for each length.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfusion._jax.host import as_jax, is_tracing, suits_numpy
from jaxfusion.kalman.exact import Centralized
from jaxfusion.linalg.small import identity_like
from jaxfusion.methods.constrained import Constrained
from jaxfusion.methods.gated import Gated
from jaxfusion.methods.nonlinear import Extended, Unscented
from jaxfusion.methods.parallel_scan import ParallelScan
from jaxfusion.methods.pei_radman import PeiRadman
from jaxfusion.methods.sequential import Sequential
from jaxfusion.methods.tracks.fusion import TrackFusion
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.model import Model
from jaxfusion.models.nonlinear import NonlinearDynamics
from jaxfusion.models.steps import changed, count_steps, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.status import Status

# Which rows are padding.
Padding = Bool[Array | np.ndarray, " time"]

_LENGTHS = (512, 1024, 2048, 4096)
# The work of a series is runs x rows x (states + readings)^3. Up to this much, the added rows take
# milliseconds. A step costs no less for having fewer than `_SMALLEST_SIZE` states and readings.
_MOST_WORK, _SMALLEST_SIZE = 2**24, 8

# The methods on which empty rows at the end are known to have no effect. A subclass is not among
# them, since it may look at the whole run. Nor is `SquareRoot`, whose smoother rounds in every row.
_UNAFFECTED = (
    Centralized,
    ParallelScan,
    PeiRadman,
    Sequential,
    TrackFusion,
    WeightedMeasurement,
)


def padded_length(model: Model, data: Data, most_work: int = _MOST_WORK) -> int | None:
    """The length to pad `data` to, or `None` if it is too large for that to pay."""
    length = next((length for length in _LENGTHS if length >= data.steps), None)
    runs = np.prod(data.readings.shape[:-2], dtype=int)
    size = max(model.state_size + model.reading_size, _SMALLEST_SIZE)
    return None if length is None or runs * length * size**3 > most_work else length


def pad_rows(array: Any, length: int, fill: Any) -> Any:
    """An array of shape `(*runs, time, column)` with `length` rows, or `None` for `None`."""
    if array is None:
        return None
    padded = np.full((*array.shape[:-2], length, array.shape[-1]), fill, array.dtype)
    padded[..., : array.shape[-2], :] = np.asarray(array)
    return padded


def pad_data(data: Data, length: int) -> tuple[Data, Padding]:
    """`data` with empty rows up to `length`, and which rows those are."""
    observed = np.ones(data.readings.shape[-2:], bool) if data.observed is None else data.observed
    padded = Data(
        pad_rows(data.readings, length, np.nan),
        pad_rows(observed, length, False),
        pad_rows(data.inputs, length, 0),
    )
    return padded, np.arange(length) >= data.steps


def hold_still(model: Model, padding: Padding | None) -> Model:
    """`model` with `F = I` in the padding, where no reading keeps an unstable state in bounds."""
    if padding is None:
        return model
    if isinstance(model.dynamics, NonlinearDynamics):
        return changed(model, dynamics=changed(model.dynamics, still=jnp.asarray(padding)))
    F = model.dynamics.transition
    F = F if F.ndim == 3 else F[None]
    F = jnp.where(padding[:, None, None], identity_like(F[0])[None], F)
    return eqx.tree_at(lambda model: model.dynamics.transition, model, F)


def with_padding(
    compute: Callable[[Model, Data, Padding | None], tuple[Any, Status]],
    method: Any,
    model: Model,
    data: Data,
) -> tuple[Any, Status]:
    """The result and status of `compute(model, data, None)`, from a padded series where possible.

    Every array of the result must be a scalar, or have time as its first axis.
    """
    length = padded_length(model, data) if data.readings.ndim == 2 else None
    if length is not None and is_unaffected(method) and _can_use_numpy((method, model, data)):
        result, status = compute(_pad_model(model, length), *pad_data(data, length))
        # A failure or a warning may be due to the padding, so only the series itself can tell.
        if not any(np.asarray(event.code) for event in (status.failure, status.warning)):
            return _cut(result, data.steps), status
    return compute(model, data, None)


def is_unaffected(method: Any) -> bool:
    """Whether empty rows after a run are known to leave the result of `method` as it is."""
    if type(method) in (Constrained, Extended, Gated, Unscented):
        return count_steps(method) is None and is_unaffected(method.inner)
    return type(method) in _UNAFFECTED


def _can_use_numpy(tree: Any) -> bool:
    """Whether the arrays, and the result of a compiled call on them, can go through NumPy."""
    if is_tracing() or jax.config.values["jax_disable_jit"]:
        return False
    return all(map(suits_numpy, jax.tree.leaves(tree)))


def _pad_model(model: Model, length: int) -> Model:
    """`model` with the last row of each per-step array repeated up to `length`."""
    arrays, rebuild = split_steps(model)
    return rebuild([as_jax(np.asarray(a).take(range(length), axis=0, mode="clip")) for a in arrays])


def _cut(result: Any, steps: int) -> Any:
    return jax.tree.map(
        lambda a: jax.device_put(np.asarray(a)[:steps]) if a.shape[:1] > (5,) else a, result
    )
