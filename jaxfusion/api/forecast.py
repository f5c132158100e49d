"""Looking beyond the last reading."""

import functools
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.devices import with_auto_axes
from jaxfusion._warnings import warn
from jaxfusion.api.inputs import as_data, as_inputs, as_readings, check_steps, reading_names
from jaxfusion.api.lists import is_run_list
from jaxfusion.api.resuming import origin_after
from jaxfusion.api.series import filter
from jaxfusion.io.frames import continued, index_of
from jaxfusion.kalman.cross_cov import sensors_of
from jaxfusion.kalman.diffuse.belief import DiffuseBelief, resolved
from jaxfusion.kalman.linearize import linear_move, linear_step, rule_of
from jaxfusion.kalman.predict import motion_of, propagate
from jaxfusion.kalman.predictions import predict_readings
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.choice import prepare
from jaxfusion.methods.imm.predictions import Predicting
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models import checks
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.labels import Record, without_labels
from jaxfusion.models.mixture import Mixture
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import cast, map_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, raise_on_failure

# A gigabyte in float64. Thousands of sensors pass it, though their states take next to nothing.
_MOST_NUMBERS = 2**27


@with_auto_axes
def forecast(
    model: Model,
    y: Any,
    steps: int,
    method: AbstractMethod | None = None,
    *,
    inputs: Any = None,
    observed: Any = None,
    throw: bool = True,
    readings: bool | None = None,
) -> Estimate:
    """The state, and the readings, at each of the `steps` after the last row of `y`.

    The result describes the state. Its `.readings` is an `Estimate` of what the sensors will read,
    with their offset and their noise, so its `.std` gives a band for the readings themselves. Both
    continue a regular pandas index. Under a `Diffuse` prior, whatever `y` does not determine has a
    mean of NaN and an infinite variance. A nonlinear model is linearised as in `filter`, and its
    angles lie in `[-pi, pi]`.

    The arguments that are not listed here, and the failures, are those of `filter`.

    Args:
        model: The model. Its per-step arrays must cover the rows of `y` and then the `steps`.
        y: The readings so far.
        steps: How many steps to look ahead.
        inputs: `u`, for the rows of `y` and then the `steps`.
        readings: Whether to return `.readings`, which holds a reading-sized covariance a step. By
            default it is left out, with a warning, only if that takes over 2^27 numbers.

    Example:
        ```python
        ahead = jf.forecast(model, y, 10)
        band = ahead.readings.to_frame()  # The columns left, left_std, right and right_std.
        upper = band["left"] + 2 * band["left_std"]
        ```
    """
    if is_run_list(model, y):
        raise ValueError("forecast takes one model, and runs of one length. Call it for each run.")
    chosen = prepare(method, model)
    assumed = chosen.assumed_model(model)
    checks.check_count(steps, "steps")
    values = as_readings(model, y)
    *runs, rows, m = values.shape
    for each in (model, assumed):
        check_steps(each, rows + steps, f"the {rows} rows of y and {steps} more are needed")
    inputs = as_inputs(model, inputs, rows + steps, tuple(runs), y, steps)
    past, future = (None, None) if inputs is None else jnp.split(inputs, [rows], axis=-2)
    if readings is None:
        readings = _fits_in_memory(math.prod(runs) * steps * m * m)
    found: Any = None
    beliefs, before, details, switches = None, None, None, chosen.has_own_dynamics
    if isinstance(assumed.prior, Diffuse | DiffuseBelief) or not assumed.is_linear or switches:
        # Only the filter knows which states an undetermined one will reach, how to linearise, and
        # how to switch between modes.
        mask = _extended(as_data(model.window(0, rows), y, past, observed).mask, steps)
        through = functools.partial(
            filter, model, _extended(values, steps), inputs=inputs, observed=mask
        )
        known = through(Predicting(method) if switches else method, throw=throw)
        ahead = unchecked_gaussian(known.mean[..., rows:, :], known.cov[..., rows:, :, :])
        if not assumed.is_linear:
            before = unchecked_gaussian(
                known.mean[..., rows - 1 : -1, :], known.cov[..., rows - 1 : -1, :, :]
            )
        if switches:
            modes = known.details.inner if isinstance(known.details.inner, Mixture) else None
            found, details = jax.tree.map(
                lambda a: lax.slice_in_dim(a, rows, None, 1, len(runs)),
                (known.details.readings, modes),
            )
        if readings and isinstance(assumed.prior, Diffuse | DiffuseBelief) and chosen.is_recursive:

            def beliefs() -> DiffuseBelief:
                found = through(_ReportingBelief(method), throw=False).details
                return jax.tree.map(lambda a: lax.slice_in_dim(a, rows, None, 1, len(runs)), found)
    else:
        known = filter(
            model.window(0, rows), y, method, inputs=past, observed=observed, throw=throw
        )
        ahead = _propagate(without_labels(assumed.window(rows)), known.final, future, int(steps))
    coming, status = None, known.status
    if readings:
        read = functools.partial(
            _readings_of,
            *without_labels((chosen, assumed.window(rows))),
            future,
            before,
            np.int32(rows),
        )
        found, failed = (found, None) if switches else _coming_readings(read, ahead, beliefs)
        if failed is not None:
            status = status.otherwise(failed)
            found = raise_on_failure(found, status.without_warning()) if throw else found
        names = Record(None, tuple(reading_names(model, y)))
        coming = Estimate(found.mean, found.cov, known.log_likelihood, status, _labels=names)
    origin = origin_after(model, np.full(runs, rows + steps), ahead.mean.dtype)
    results = ahead.mean, ahead.cov, known.log_likelihood, status, details
    estimate = Estimate(*results, readings=coming, _origin=origin, _labels=known._labels)
    return estimate.with_index(continued(index_of(y), steps))


def _fits_in_memory(numbers: int) -> bool:
    if numbers > _MOST_NUMBERS:
        warn(
            f"The covariances of the coming readings would take {numbers:,} numbers, so .readings "
            "is None. Pass readings=True to have them all the same, or readings=False."
        )
    return numbers <= _MOST_NUMBERS


def _extended(rows: Array, steps: int) -> Array:
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, steps), (0, 0)])


@eqx.filter_jit
@allow_rank_promotion()
def _propagate(model: Model, start: Gaussian, inputs: Array | None, steps: int) -> Gaussian:
    model, inputs = cast((model, inputs), start.mean.dtype)

    def run(start: Gaussian, inputs: Array | None) -> Gaussian:
        return propagate(start, motion_of(model, inputs, None), steps)

    for _ in start.mean.shape[:-1]:
        run = jax.vmap(run, (0, None if inputs is None or inputs.ndim == 2 else 0))
    return run(start, inputs)


def _coming_readings(
    read: Callable[[Any], tuple[Gaussian, Status | None]],
    states: Gaussian,
    beliefs: Callable[[], DiffuseBelief] | None,
) -> tuple[Gaussian, Status | None]:
    """What `read` gives for the forecast `states`.

    A reading can be determined although the states in it are not, as a level plus a bias is. Only
    the filter's own `beliefs` show that, and they take another pass, so they are a last resort.
    """
    found, status = read(states)
    if beliefs is None or (checks.is_concrete(found) and np.isfinite(found.mean).all()):
        return found, status
    exact, lost = read(beliefs())[0], jnp.isnan(found.mean).any(-1, keepdims=True)
    mean = jnp.where(lost, exact.mean, found.mean)
    return unchecked_gaussian(mean, jnp.where(lost[..., None], exact.cov, found.cov)), status


@eqx.filter_jit
@allow_rank_promotion()
def _readings_of(
    method: AbstractMethod,
    model: Model,
    inputs: Array | None,
    before: Gaussian | None,
    first_row: Any,
    states: Gaussian | DiffuseBelief,
) -> tuple[Gaussian, Status | None]:
    """The readings of `states`. A nonlinear model also needs the state `before` each step, and
    gives a status, since its functions may not be finite there."""
    mean = (states.given if isinstance(states, DiffuseBelief) else states).mean
    model, inputs = cast((model, inputs), mean.dtype)
    rule, diffuse = rule_of(method), isinstance(model.prior, Diffuse | DiffuseBelief)
    leaves, structure = jax.tree.flatten((before, states))

    def at_step(model: Model, inputs: Array | None, leaves: list[Array]) -> tuple[Gaussian, Any]:
        (before, state), code = jax.tree.unflatten(structure, leaves), None
        if not model.is_linear:
            # An angle is predicted on the turn nearest to its reading, so to zero.
            row = Data(jnp.zeros(model.reading_size, mean.dtype), None, inputs)
            move = linear_move(rule, model, before, inputs, None)
            model, _, code = linear_step(rule, model, move, resolved(state), row)
        motion, offset = motion_of(model, None, None), 0 if model.offset is None else model.offset
        found = predict_readings(state, motion, sensors_of(model), diffuse=diffuse)
        return unchecked_gaussian(found.mean + offset, found.cov), code

    def run(inputs: Array | None, leaves: list[Array]) -> tuple[Gaussian, Status | None]:
        found, codes = map_steps(at_step, model, inputs, leaves)
        if codes is None:
            return found, None
        return found, Status.first(codes, first_row).naming(model.sensor_names)

    for _ in mean.shape[:-2]:
        run = jax.vmap(run, (None if inputs is None or inputs.ndim == 2 else 0, 0))
    return run(inputs, leaves)


@final
class _ReportingBelief(AbstractWrapper):
    """`method`, with its belief after each step as the `details`."""

    method: AbstractMethod | None

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        state, result = super().update(state, step)
        return state, result._replace(details=self.belief(state))
