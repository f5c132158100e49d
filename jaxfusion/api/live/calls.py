"""`predict` and `update`."""

import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._jax.packing import uses_x64
from jaxfusion._warnings import warn
from jaxfusion.api.live import compiled
from jaxfusion.api.live.belief import Belief
from jaxfusion.api.live.messages import Reader
from jaxfusion.api.live.step import move_from, move_to_prediction, moves_first, run_step, start_of
from jaxfusion.api.resuming import next_row, row_after_belief
from jaxfusion.kalman.recursive import check_recursive
from jaxfusion.methods.choice import with_fallback
from jaxfusion.models import checks
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.origin import as_bits
from jaxfusion.models.priors import AbstractPrior
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, raise_on_failure


class _Prepared(NamedTuple):
    """All that the calls work out from a model and a method alone, which takes many times as long
    as a step. Each belief hands the last few of these on to the next call.

    Attributes:
        model: The model.
        method: The leaves and the structure of the method, as it was given.
        x64: Whether JAX had float64.
        setup: For the compiled calls.
        reader: For the readings and inputs.
    """

    model: Model
    method: tuple[list[Any], Any]
    x64: bool
    setup: compiled.Setup
    reader: Reader


_MOST_PREPARED = 8


def predict(
    model: Model,
    belief: Belief | AbstractPrior,
    *,
    inputs: Any = None,
    step: Any = None,
    method: AbstractMethod | None = None,
) -> Belief:
    """Move one step on.

    Without `step`, the row of the per-step arrays is the one after the run so far, if the model is
    the run's, is cut from the same one by `window`, or begins with the run's rows. Any other model
    is taken for the next segment: `estimate.final` goes on at its row 0, and a `Belief` at its own
    row plus one, with a warning. If no rows are left, `final` counts as a plain `Gaussian`, with a
    warning.

    Args:
        model: The model.
        belief: The last step's belief, `model.prior` to start, or `estimate.final` to resume. With
            `predict_first=False`, start with `update` instead.
        inputs: This step's `u`, a vector.
        step: The row of the per-step arrays to use. By default the next one.
        method: Any recursive method. By default the one that made `belief`, and for a prior
            `WeightedMeasurement()`.

    Example:
        ```python
        belief = model.prior
        for row in y:
            belief = jf.update(model, jf.predict(model, belief), row)
        ```
    """
    prepared, recent = _prepare(model, _method_for(belief, method), belief)
    setup, nothing = prepared.setup, prepared.reader.nothing
    step = _as_step(_next_row(prepared, model, belief) if step is None else step, setup.steps)
    inputs, predicted = prepared.reader.inputs(model, inputs), None
    start = belief if isinstance(belief, Belief) else start_of(setup.method, model, belief)
    if isinstance(step, int) and isinstance(inputs, np.ndarray | None):
        predicted = compiled.advance(setup, start, step, inputs, nothing)
    if predicted is None:
        start = start_of(setup.method, model, start) if isinstance(start, Belief) else start
        bare = setup.method, without_labels(model)
        predicted = run_step(*bare, move_from(*bare, start, jnp.int32(step), inputs), nothing)
    vars(predicted)["_prepared"] = recent
    return predicted


def update(
    model: Model,
    belief: Belief | AbstractPrior,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    sensor: str | int | None = None,
    throw: bool = True,
) -> Belief:
    """Take in a row of readings, or one sensor's part of it.

    Sensors may come in any order, or never. After each call the belief is what `filter` would give
    with the readings that have come, all their correlations included.

    Args:
        model: The model.
        belief: From `predict` or an earlier `update`. A `Gaussian` is taken as the prediction for
            step 0. `estimate.final` is first moved on by `predict`, unless all these readings were
            missing from its last row: then they are taken as part of that row, with a warning.
        y: The readings, with NaN for a missing one.
        method: As for `predict`. A method that differs from the last starts from its estimate.
        sensor: The name or position of the sensor that `y` is from. By default `y` is a whole row.
        throw: Whether a failure raises.

    Raises:
        ValueError: If a reading has already arrived in this step. Inside `jax.jit` that cannot be
            seen, and the new reading replaces the old.

    Example:
        ```python
        belief = jf.predict(model, model.prior)
        belief = jf.update(model, belief, 1.2, sensor="right")
        belief = jf.update(model, belief, 0.9, sensor="left")
        ```
    """
    method = _method_for(belief, method)
    prepared, recent = _prepare(model, method, belief)
    row, updated = prepared.reader.row(model, y, sensor), None
    if not isinstance(belief, Belief) and _must_move(belief, model, row):
        belief = predict(model, belief, method=method)
    if isinstance(belief, Belief):
        last = compiled.deferred(belief)
        earlier = belief.readings if last is None else last.row
        row = row if earlier is prepared.reader.nothing else _merged(earlier, row)
        if last is not None and isinstance(row, np.ndarray):
            updated = compiled.redo(prepared.setup, last, row)
    if updated is None or not compiled.went_well(updated):
        updated = _update_with_fallback(model, belief, row, method, throw)
    vars(updated)["_prepared"] = recent
    return updated


def _update_with_fallback(model: Model, belief: Any, row: Any, method: Any, throw: bool) -> Belief:
    def attempt(method: AbstractMethod) -> tuple[Belief, Status]:
        bare = without_labels((check_recursive(method), model))
        if isinstance(belief, Belief):
            move = belief._move
        else:
            move = move_to_prediction(*bare, start_of(method, model, belief), moves_first(*bare))
        updated = run_step(*bare, move, row)
        return updated, updated.status

    updated, status = with_fallback(attempt, method, model)
    if not throw:
        return updated
    # Only arrays can depend on the check, and a method may hold other things.
    arrays, rest = eqx.partition(updated, eqx.is_array)
    return eqx.combine(raise_on_failure(arrays, status), rest)


def _prepare(model: Model, method: Any, belief: Any) -> tuple[_Prepared, tuple[_Prepared, ...]]:
    """What is prepared for this call, and that followed by what `belief` had from earlier ones."""
    recent: tuple[_Prepared, ...] = getattr(belief, "_prepared", ())
    x64 = uses_x64()
    for known in recent:
        if known.model is model and known.x64 == x64 and _is_same(method, known):
            if known is not recent[0]:
                recent = (known, *(other for other in recent if other is not known))
            return known, recent
    check_model(model)
    setup = compiled.set_up(model, method)
    prepared = _Prepared(model, jax.tree.flatten(method), x64, setup, Reader(model))
    # A model has NumPy arrays only after a call such as `device_get`, and those can be written to.
    if setup.model is None or any(
        type(a) is np.ndarray and a.flags.writeable for a in jax.tree.leaves(model)
    ):
        return prepared, ()
    return prepared, (prepared, *recent[: _MOST_PREPARED - 1])


def _is_same(method: Any, known: _Prepared) -> bool:
    if method is not None and method is known.setup.method:
        return True
    (leaves, structure), (known_leaves, known_structure) = jax.tree.flatten(method), known.method
    return structure == known_structure and all(map(operator.is_, leaves, known_leaves))


def _next_row(prepared: _Prepared, model: Model, belief: Belief | AbstractPrior) -> Any:
    """The row of the per-step arrays that follows `belief`."""
    if isinstance(belief, Belief):
        row = compiled.step_of(belief) + 1
        made_by_model = any(last.model is model for last in belief._prepared[:1])
        if made_by_model or prepared.setup.steps is None or model.steps is None:
            return row
        return row_after_belief(belief._origin, model, row)
    first, origin = 1 - moves_first(prepared.setup.method, model), belief.origin
    if origin is not None and model.steps is not None:
        return next_row(origin, model, first)
    if origin is None or not checks.is_concrete(origin) or origin.row == 0:
        return first
    if prepared.setup.steps is not None:
        raise ValueError(
            "It is not clear which row of the method's per-step arrays follows this estimate. "
            "Choose it with predict(..., step=)."
        )
    return int(origin.row)


def _must_move(prior: AbstractPrior, model: Model, row: Any) -> bool:
    """Whether `prior` is the end of a run, and `row` belongs to the step after it."""
    if (origin := prior.origin) is None or (checks.is_concrete(origin) and origin.row == 0):
        return False
    if prior is model.prior and checks.is_concrete(origin) and not model.moves_first:
        return False
    if (
        checks.is_concrete((origin, row))
        and origin.missing
        and not as_bits(~np.isnan(row)) & ~origin.missing
    ):
        warn(
            "These readings were missing from the last row of the estimate's run, so they are "
            "taken to be from that time, with no move. If they are from the next step, call "
            "predict first. If not, pass Gaussian(mean, cov) to say so."
        )
        return False
    if model.dynamics.control is not None:
        raise ValueError(
            "The step after this estimate begins with a move, which needs inputs. Call "
            "predict(model, estimate.final, inputs=) first."
        )
    return True


def _method_for(belief: Any, method: AbstractMethod | None) -> AbstractMethod | None:
    if not isinstance(belief, Belief | AbstractPrior):
        raise ValueError(
            f"belief is a {type(belief).__name__}. Pass model.prior, estimate.final, or the result "
            "of predict or update."
        )
    return belief._method if method is None and isinstance(belief, Belief) else method


def _as_step(step: Any, steps: int | None) -> Any:
    if not isinstance(step, int) and not checks.is_concrete(step):
        return step
    if steps is not None and not 0 <= step < steps:
        raise ValueError(
            f"This is step {step}, but the per-step arrays have {steps} rows. Give them more rows, "
            "or choose one with step=."
        )
    return int(step)


def _merged(earlier: Any, row: Any) -> Any:
    """The readings of a step, with a new `row` added to the `earlier` ones."""
    if not checks.is_concrete((earlier, row)):
        return jnp.where(jnp.isnan(row), earlier, row)
    if (twice := ~np.isnan(row) & ~np.isnan(earlier)).any():
        raise ValueError(
            f"Reading {int(np.argmax(twice))} has already arrived in this step. Call predict to "
            "begin the next step."
        )
    return np.where(np.isnan(row), earlier, row)
