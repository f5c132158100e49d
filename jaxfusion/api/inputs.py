"""The arguments of a call as arrays: matched to the model by their labels, and checked."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax.host import as_jax
from jaxfusion._warnings import warn
from jaxfusion.io.frames import aligned_inputs, by_step, check_step_labels
from jaxfusion.io.timestamps import Aligned
from jaxfusion.models import checks, digits
from jaxfusion.models.labels import Axis, Labels, Readings, Rows, arrange, is_pandas
from jaxfusion.models.labels.axes import is_default
from jaxfusion.models.model import Model, labels_of, reading_std
from jaxfusion.types.data import Data


def as_data(
    model: Model, y: Any, inputs: Any = None, observed: Any = None, *, noise_is_guess: bool = False
) -> Data:
    """The arguments of a call as `Data`, whose arrays may have leading run axes.

    `observed` has run axes only if the runs are not known to share their gaps. `noise_is_guess`
    says that the model's noise is only the start of a fit, and may be far larger than the true one.
    """
    labels = labels_of(model)
    readings, exact = _readings(model, y, labels)
    *runs, steps, _ = readings.shape
    check_steps(model, steps, f"y has {steps} rows")
    check_step_labels(labels.time, y)
    inputs = as_inputs(model, inputs, steps, tuple(runs), y)
    mask = _as_observed(readings, _in_order(observed, y, labels))

    def noise() -> np.ndarray:
        std = reading_std(model)
        if noise_is_guess or not std.all():
            seen = digits.scatter(np.asarray(exact).reshape(readings.shape))
            std = np.where((seen > 0) & ((std == 0) | noise_is_guess & (seen < std)), seen, std)
        return std

    dtype = jnp.result_type(*jax.tree.leaves((model, readings, inputs)))
    digits.check_rounding(exact, readings, "y", noise, mask if checks.is_concrete(mask) else None)
    readings = readings if readings.dtype == dtype else as_jax(readings, dtype)
    return Data(readings, mask, None if inputs is None else as_jax(inputs, dtype))


def as_readings(model: Model, y: Any) -> Array:
    """`y` as an array of shape `(*runs, time, reading)`. Only `as_data` checks its values."""
    return as_jax(_readings(model, y, labels_of(model))[0])


def _readings(model: Model, y: Any, labels: Labels) -> tuple[Array, Any]:
    """The result of `as_readings`, and the same values before they were rounded to its dtype."""
    m = model.reading_size
    if is_pandas(y) and y.ndim == 1 and m > 1:
        raise ValueError(
            f"y is a Series, but the sensors give {m} readings a step. Give a DataFrame with a "
            "column for each."
        )
    arranged = by_step(y, y, "y", _columns(labels, y), labels.time)
    readings = exact = y
    # A plain array of JAX's default float is left where it is, to be cut into pieces there.
    if type(y) is not np.ndarray or y.dtype != jax.dtypes.canonicalize_dtype(float):
        readings, exact = checks.convert(arranged, "y", model.dtype, given=y)
    if readings.size == 0:
        raise ValueError(f"y is empty (shape {readings.shape}). Give at least one row of readings.")
    if readings.ndim == 1 and m == 1:
        return as_jax(readings, shape=(len(readings), 1)), exact
    if readings.ndim < 2 or readings.shape[-1] != m:
        raise ValueError(
            f"y has shape {readings.shape}, but the sensors give {m} readings a step: give it "
            f"shape (time, {m}), or (runs, time, {m}), with NaN for a missing reading."
        )
    return readings, exact


def _columns(labels: Labels, value: Any) -> Readings:
    """The rule for the columns of readings. A pandas object must use the sensors' names."""
    return dataclasses.replace(labels.readings, strict=is_pandas(value))


def reading_names(model: Model, y: Any) -> list[Any]:
    """A name for each reading: its label in `y`, or else one made from its sensor's name."""
    columns, given = _columns(labels_of(model), y), []
    if is_pandas(y) and y.ndim == 1:
        given = [] if y.name is None else [y.name]
    elif is_pandas(y) and not is_default(y.columns):
        order = columns.positions(y.columns, "y")
        given = list(y.columns if order is None else y.columns[list(order)])
    if len(set(given)) == model.reading_size:
        return ["_".join(map(str, each)) if isinstance(each, tuple) else each for each in given]
    return [
        sensor if size == 1 else f"{sensor}_{component}"
        for sensor, size in columns.sizes.items()
        for component in columns.components[sensor].labels or range(size)
    ]


def as_row(model: Model, y: Any, sensor: str | int | None) -> Any:
    """One step's readings, or one sensor's, as a whole row with NaN for the other sensors."""
    columns, names, axis = (
        slice(0, model.reading_size),
        model.sensor_names,
        _columns(labels_of(model), y),
    )
    if sensor is not None:
        if sensor not in names and sensor not in range(len(names)):
            raise ValueError(f"There is no sensor {sensor!r}. Name one of {', '.join(names)}.")
        name = sensor if isinstance(sensor, str) else names[sensor]
        columns, axis = model.columns[name], axis.only([name])
    values, exact = checks.convert(y, "y", model.dtype, axes=(axis,))
    size = columns.stop - columns.start
    if values.ndim > 1 or values.size != size:
        source = "a row has" if sensor is None else f"sensor {sensor!r} gives"
        raise ValueError(f"y has shape {values.shape}, but {source} {size} readings.")
    xp: Any = np if checks.is_concrete(values) else jnp
    row = xp.asarray(values).reshape(size)
    if xp is np:
        check_readings(row, ~np.isnan(row))
        digits.check_rounding(
            exact, row, "y", lambda: np.atleast_2d(reading_std(model)).min(0)[columns]
        )
    return xp.pad(row, (columns.start, model.reading_size - columns.stop), constant_values=np.nan)


def as_reference(model: Model, data: Data, reference: Any, y: Any) -> np.ndarray:
    """True states as an array of shape `(*runs, time, state)`, with NaN where they are unknown."""
    labels, n = labels_of(model), model.state_size
    columns, numbered = labels.state, [f"x{i}" for i in range(n)]
    keys = reference if isinstance(reference, Mapping) else getattr(reference, "columns", ())
    if columns.labels is None and set(numbered) <= set(keys):
        columns = Axis(
            numbered, "the states", definitive=True
        )  # As `Estimate.to_frame` names them.
    rows = Rows(labels.time.labels, labels.time.source, partial=True)
    arranged = by_step(reference, y, "reference", columns, rows)
    array, exact = checks.convert(arranged, "reference", data.readings.dtype, given=reference)
    states, expected = np.asarray(array), (*data.readings.shape[:-1], n)
    if states.ndim == 1 and n == 1:
        states = states[:, None]
    if states.shape != expected:
        raise ValueError(
            f"reference has shape {states.shape}, but y has {data.steps} rows and the model "
            f"{n} states: give it shape {expected}, with NaN where unknown."
        )
    if np.isinf(states).any():
        index = checks.first_index(np.isinf(states))
        raise ValueError(f"reference holds {states[index]} at index {index}. Use NaN if unknown.")
    digits.check_rounding(
        exact, states, "reference", lambda: digits.scatter(np.asarray(exact).reshape(expected))
    )
    return states


def check_steps(model: Model, steps: int, found: str) -> None:
    """Raise unless the model's per-step arrays, if any, have `steps` rows."""
    if model.steps not in (None, steps):
        raise ValueError(
            f"The model's per-step arrays have {model.steps} rows, but {found}. Give them one row "
            "for each step, or cut the model with model.window(start, stop). Runs with different "
            "steps need a list of models."
        )


def as_inputs(
    model: Model, inputs: Any, steps: int, runs: tuple[int, ...] = (), y: Any = None, ahead: int = 0
) -> Array | None:
    """`inputs` as an array of shape `(time, input)` or `(*runs, time, input)`.

    Its rows are matched to those of `y`, after which `ahead` of the `steps` follow.
    """
    control, labels = model.dynamics.control, labels_of(model)
    if control is None and model.is_linear:
        if inputs is not None:
            raise ValueError("inputs were given, but the model has none. Give Dynamics a control.")
        if isinstance(y, Aligned) and y.inputs is not None:
            warn(
                "The aligned inputs are not used, since the model has none. Give Dynamics a "
                "control, or leave them out of align."
            )
        return None
    if (inputs := aligned_inputs(y, inputs, labels.input)) is None:
        if control is None:
            return None
        shape = (steps, control.shape[-1])
        raise ValueError(f"The model has a control matrix: pass inputs= of shape {shape}.")
    arranged = by_step(inputs, y, "inputs", labels.input, labels.time, ahead)
    array, exact = checks.convert(arranged, "inputs", model.dtype, given=inputs)
    # Functions take any number of inputs, unless a control matrix settles it.
    given = array.shape[-1] if array.ndim > 1 else 1
    expected = (steps, given if control is None else control.shape[-1])
    if array.ndim == 1 and expected[1] == 1:
        array = as_jax(array, shape=(len(array), 1))
    if array.shape not in (expected, runs + expected):
        raise ValueError(
            f"inputs has shape {array.shape}, but there are {steps} steps"
            + ("" if control is None else f" and control has {expected[1]} columns")
            + f": give it shape {expected}"
            + (f", or {runs + expected}." if runs else ".")
        )
    checks.check_finite(array, "inputs")
    digits.check_rounding(exact, array, "inputs", lambda: input_scale(model, exact, array.shape))
    return array


def as_step_inputs(model: Model, inputs: Any) -> Array | None:
    """One step's `inputs`, a vector, as an array of shape `(1, input)`."""
    row = arrange(inputs, "inputs", labels_of(model).input)
    if hasattr(inputs, "dtype"):
        with jax.ensure_compile_time_eval():
            return as_inputs(model, row[None], 1)
    return as_inputs(model, None if inputs is None else [row], 1)


def input_scale(model: Model, inputs: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The least change of each input that matters.

    It is the input's own scatter, or if that is more, the change that moves some state by one
    standard deviation of its process noise: `min over i of sqrt((G Q G')[i, i]) / |B[i, j]|`.
    """
    own, dynamics = digits.scatter(np.asarray(inputs).reshape(shape)), model.dynamics
    if dynamics.control is None or not checks.is_concrete(dynamics):
        return own
    B, Q = np.abs(np.asarray(dynamics.control, float)), np.asarray(dynamics.noise_cov, float)
    G = np.eye(model.state_size) if dynamics.noise_gain is None else np.asarray(dynamics.noise_gain)
    std = np.sqrt(np.abs((G @ Q * G).sum(-1)))[..., None]
    effect = (B / np.where(std > 0, std, np.inf)).reshape(-1, B.shape[-1]).max(0)
    return np.maximum(own, 1 / np.where(effect > 0, effect, np.inf))


def _in_order(observed: Any, y: Any, labels: Labels) -> Any:
    """`observed` without its labels. A cell of it that is itself missing counts as false."""
    mask = by_step(observed, y, "observed", _columns(labels, observed), labels.time)
    if mask is observed or mask.dtype == bool:
        return mask
    numbers = checks.is_concrete(mask) and not np.isin(np.nan_to_num(mask), (0, 1)).all()
    return mask if numbers else mask == 1


def _as_observed(readings: Array, observed: Any) -> Any:
    """The mask of the cells to use: `None` for all, and without run axes if the runs share it."""
    if observed is None:
        if not checks.is_concrete(readings):
            return ~jnp.isnan(readings)
        values = np.asarray(readings)
        if (mask := np.isfinite(values)).all():
            return None
        if np.isinf(values).any():
            check_readings(values, ~np.isnan(values))
    else:
        mask = None if observed is True else _as_mask(observed, readings.shape)
        if not checks.is_concrete(mask):
            return jnp.asarray(mask)
        if checks.is_concrete(readings):
            check_readings(np.asarray(readings), mask)
        if mask is None or mask.all():
            return None
    first = mask.reshape(-1, *mask.shape[-2:])[0]
    return first if mask.ndim == 2 or (mask == first).all() else mask


def _as_mask(observed: Any, shape: tuple[int, ...]) -> Any:
    mask = np.asarray(observed) if checks.is_concrete(observed) else jnp.asarray(observed)
    if mask.ndim == 1 and shape[-1] == 1:
        mask = mask[:, None]
    if mask.dtype != bool or mask.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"observed has dtype {mask.dtype} and shape {mask.shape}. Pass True, or a boolean mask "
            f"of shape {shape[-2:]} or of the shape of y."
        )
    return mask


def check_readings(readings: np.ndarray, mask: Any) -> None:
    """Raise if a cell that counts as observed is not finite."""
    bad = ~np.isfinite(readings) if mask is None else mask & ~np.isfinite(readings)
    if not bad.any():
        return
    index = checks.first_index(bad)
    if np.isnan(readings[index]):
        raise ValueError(
            f"y holds NaN at index {index}, which observed= declares as read. Leave observed out, "
            "or make it false there."
        )
    raise ValueError(f"y holds {readings[index]} at index {index}. Use NaN for a missing reading.")
