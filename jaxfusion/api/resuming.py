"""Recording where a run ended, and finding the row at which it goes on."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._jax.host import can_use_numpy
from jaxfusion._warnings import warn
from jaxfusion.models import checks
from jaxfusion.models.labels import Record
from jaxfusion.models.matrices import namespace
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Origin, as_bits, checksum
from jaxfusion.models.steps import changed, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate


def labelled(result: Any, model: Model, data: Data, index: Any = None) -> Any:
    """If `result` is an `Estimate`, it with its labels and with the origin of its `final`."""
    if not isinstance(result, Estimate):
        return result
    if isinstance(inner := getattr(result.details, "unprojected", None), Estimate):
        details = changed(result.details, unprojected=labelled(inner, model, data))
        result = dataclasses.replace(result, details=details)
    missing = 0
    if data.observed is not None:
        missing = as_bits(~namespace(data.observed).asarray(data.observed)[..., -1, :])
    loss = 0 if result._origin is None else result._origin.loss
    steps = np.full(result.mean.shape[:-2], data.steps)
    origin = origin_after(model, steps, result.mean.dtype, loss, missing)
    code = result.status.failure.code
    if checks.is_concrete((code, origin)) and not can_use_numpy(code):
        origin = jax.device_put(origin, code.sharding)  # Each run's goes to the device of that run.
    names = getattr(model.dynamics, "state_names", None)
    return changed(result, _origin=origin, _labels=Record(index, names))


def origin_after(model: Model, steps: Any, dtype: Any, loss: Any = 0, missing: Any = 0) -> Origin:
    """The origin of the estimate after the first `steps` rows of `model`."""
    earlier, whole = model.prior.origin, 0
    row, moves = (0, False) if earlier is None else (earlier.row, earlier.moves)
    if model.steps is not None:
        row, whole = model.start.row, model.start.model
    # After a run with predict_first=True, a change to False can only be meant as it stands.
    return Origin.of(dtype, row + steps, whole, moves | (not model.predict_first), loss, missing)


def next_row(origin: Origin, model: Model, usual: int) -> Any:
    """The row of the per-step arrays of `model` that follows the run of `origin`.

    That is the run's next row if the model is cut from the same one as the run's, or begins with
    all of that one's rows. Any other model holds the next segment, from its row 0.
    """
    (row, continues), xp = _place(origin, model), namespace(origin, model)
    row = xp.where(origin.row == 0, usual, xp.where(continues, xp.maximum(row, 0), 0))
    if not checks.is_concrete(row):
        return jnp.where(row < model.steps, row, usual)
    if row >= model.steps and origin.row > 0:
        warn(
            "This estimate's run has used all the rows of the per-step arrays, so it is not clear "
            f"which comes next. Row {usual} is taken. Choose the row with predict(..., step=)."
        )
        return usual
    return int(row)


def row_after_belief(origin: Origin, model: Model, own: Any) -> Any:
    """The row of `model` that follows a belief, whose `own` next row is that of its own model."""
    row, continues = _place(origin, model)
    if not checks.is_concrete((row, continues)):
        return jnp.where(continues, row, own)
    if not continues and own < model.steps:
        warn(
            "This belief was made with other per-step arrays, so it is not clear which row comes "
            f"next. Row {own} is taken. Choose the row with predict(..., step=)."
        )
    return int(row) if continues else own


def _place(origin: Origin, model: Model) -> tuple[Any, Any]:
    """The row of `model` at which the run of `origin` would go on, and whether it is that run's."""
    row, arrays = origin.row - model.start.row, split_steps(model)[0]
    return row, (origin.model == model.start.model) | (
        origin.model == checksum(arrays, model.start, row)
    )
