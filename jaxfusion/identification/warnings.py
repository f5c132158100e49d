"""Reasons to doubt a fit."""

from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api import series, tasks
from jaxfusion.api.padding import free_rows
from jaxfusion.api.pieces import compute
from jaxfusion.identification.loss import Loss
from jaxfusion.identification.parameters.base import Parameterization, Quantity
from jaxfusion.identification.parameters.fields import reading_labels
from jaxfusion.kalman.innovations import whiteness
from jaxfusion.methods.choice import prepare
from jaxfusion.models.model import Model
from jaxfusion.models.steps import index_steps
from jaxfusion.types.data import Data
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import Status

_MOST_NAMES = 8
# Innovations are not white if, within these lags, an autocorrelation is both significant at this
# level and large enough to matter. A long log makes any trifle significant.
_LAGS, _SIGNIFICANCE, _NOTICEABLE = 10, 0.01, 0.05
# A mode of F with a larger modulus forgets too slowly to show a constant error of the sensors.
_PERSISTENT = 0.999

_TEXTS = {
    "not converged": "The search has not converged after {steps} steps, least of all in {}. Raise "
    "max_steps, or fit again from this result.",
    "degenerate": "The fit is degenerate: it improves without limit at the boundary of {}. Some "
    "readings are constant in {dtype}, or exact copies of others or of the reference. Remove them.",
    "boundary": "At a boundary, and so without standard error: {}. The data prefer the end of a "
    "range, such as a noise of zero or a singular covariance, which often makes a filter "
    "overconfident. Hold a plausible value, or change the model.",
    "not identifiable": "Not identifiable: {}. Other values fit the data just as well. Hold some "
    "of these fixed, or give {more}.",
    "round-off": "The readings are so far from zero that their changes have few digits in {dtype}. "
    "Round-off may have spoiled the fit of {}. Subtract a constant from the readings{wider}.",
    "lost digits": "The filter loses digits on these readings, which may have spoiled the fit of "
    "{}. {message}",
    "not white": "The innovations of {sensors} are not white (autocorrelation up to {size:.2f}), "
    "so the standard errors of {} are too small, and the filter's may be too. Try "
    "with_coloured_noise, with_bias or other dynamics.",
    "shared error": "Without a reference, a constant or slow error that the sensors share cannot "
    "be told from the signal. The fit of {} may be confident and wrong, and the fused estimate "
    "with it. Give a reference, even for part of the time.",
}


@final
class FitWarning(str):
    """A sentence that gives a reason to doubt a fit, and what to do about it.

    Attributes:
        kind: One of "not converged", "degenerate", "boundary", "not identifiable", "round-off",
            "lost digits", "not white" and "shared error".
        parameters: The names of the quantities concerned.
        sensors: For "not white", the sensors concerned.
    """

    kind: str
    parameters: tuple[str, ...]
    sensors: tuple[str, ...] = ()


def _warning(kind: str, names: Iterable[str], **details: Any) -> FitWarning:
    parameters = tuple(map(str, names))
    warning = FitWarning(_TEXTS[kind].format(listed(parameters), **details))
    warning.kind, warning.parameters = kind, parameters
    return warning


def listed(names: Sequence[str]) -> str:
    """The names for a sentence, cut short if they are many."""
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def of_search(
    loss: Loss, names: np.ndarray, masks: dict[str, np.ndarray], steps: int
) -> list[FitWarning]:
    """A warning for each kind whose mask selects some of the `names`."""
    details = {
        "steps": steps,
        "dtype": loss.dtype.name,
        "wider": ", or use float64 (jax_enable_x64)" if loss.dtype != np.float64 else "",
        "more": "more of a reference" if loss.objective.known else "a reference",
    }
    return [_warning(kind, names[mask], **details) for kind, mask in masks.items() if mask.any()]


def of_rounding(
    models: list[Model], parts: list[Data], method: Any, names: np.ndarray, *, of_estimate: bool
) -> list[FitWarning]:
    """A warning if the fitted filter loses digits. Unlike `filter`, a fit has no fallback then."""
    for model, data in zip(models, parts, strict=True):
        # The program of `filter` is the likelier to be compiled already, but it stores every row.
        fits = data.readings[..., 0].size <= free_rows(model.state_size**2)
        task = tasks.Filter() if fits or of_estimate else tasks.Likelihood()
        event = compute(task, model, data, prepare(method, model))[1].warning
        codes, steps = np.asarray(event.code), np.asarray(event.step)
        if (lost := np.isin(codes, (Failure.ROUNDED_COVARIANCE, Failure.ROUNDED_MEAN))).any():
            return [_warning("lost digits", names, message=Status(codes * lost, steps).message)]
    return []


def of_innovations(
    models: list[Model], parts: list[Data], quantities: Sequence[Quantity]
) -> list[FitWarning]:
    """A warning about the sensors whose innovations are correlated in time, if there are any."""
    model = models[0]
    test, m = whiteness(_innovations(models, parts), _LAGS), model.reading_size
    size = np.nan_to_num(np.abs(test.autocorrelation[1:])).max(0)
    size = np.where((test.p_value < _SIGNIFICANCE / len(size)) & (size > _NOTICEABLE), size, 0)
    size = size.reshape(2, m).max(0)
    sensors = [name for name, columns in model.columns.items() if size[columns].any()]
    if not sensors:
        return []
    labels = {label for label, bad in zip(reading_labels(model), size, strict=True) if bad}
    names = [q.name for q in quantities if labels & set(q.labels)] or [q.name for q in quantities]
    warning = _warning("not white", names, sensors=listed(sensors), size=size.max())
    warning.sensors = tuple(sensors)
    return [warning]


def _innovations(models: list[Model], parts: list[Data]) -> np.ndarray:
    """The standardised innovations `z` of the first rows, and beside them `z C^-1`.

    `C` is their predicted correlation, so `z C^-1` is the part of each that the rest of its row
    does not explain. It shows a sensor's own errors where a lively signal dominates `z`.
    """
    m = models[0].reading_size
    most = int(np.clip(min(1e9 / m**3, 1e7 / m**2), 100, 100_000))  # Bounds time and memory.
    found = _filter_first(models, parts, most)
    e = np.concatenate([np.reshape(each.mean, (-1, m)) for each in found], dtype=float)
    S = np.concatenate([np.reshape(each.cov, (-1, m, m)) for each in found])
    variances = np.diagonal(S, axis1=1, axis2=2)
    seen = np.isfinite(e) & np.isfinite(variances) & (variances > 0)
    scale = seen / np.sqrt(np.where(seen, variances, 1), dtype=float)
    z, pairs = np.where(seen, e, np.nan) * scale, seen.T.astype(float) @ seen
    C = np.einsum("tij,ti,tj->ij", np.nan_to_num(S), scale, scale) / np.maximum(pairs, 1)
    return np.hstack([z, z @ np.linalg.pinv(C, hermitian=True)])


def _filter_first(models: list[Model], parts: list[Data], most: int) -> list[Any]:
    """The innovations of the first `most` rows, on the host."""
    found = []
    for model, data in zip(models, parts, strict=True):
        if (rows := min(data.steps, most)) <= 0:
            break
        runs = most // rows
        y, inputs = (
            a if a is None else a[:runs, :rows] if a.ndim > 2 else a[:rows]
            for a in (data.readings, data.inputs)
        )
        model = model if rows == data.steps else model.window(0, rows)
        estimate = series.filter(model, y, inputs=inputs, throw=False, innovations=True)
        found.append(jax.tree.map(np.asarray, estimate.innovations))
        most -= min(runs * rows, data.readings[..., 0].size)
    return found


def of_shared_error(
    parameterization: Parameterization, x: np.ndarray, model: Model, names: np.ndarray
) -> list[FitWarning]:
    """A warning about fitted quantities that describe an error common to sensors of one state."""
    reads = (np.asarray(model.sensor_matrix) != 0).reshape(-1, *model.sensor_matrix.shape[-2:])
    reads = reads.any(0).astype(float)
    sensor = np.repeat(np.arange(len(model.sensor_sizes)), model.sensor_sizes)
    overlap = (reads @ reads.T > 0) & (sensor[:, None] != sensor)
    if not overlap.any():
        return []
    correlates, shifts, shifted = map(np.asarray, _influence(parameterization, x, overlap))
    F = np.asarray(index_steps(model.dynamics, -1).linear_part.transition)
    hidden = shifted.all() and np.abs(np.linalg.eigvals(F)).max() > _PERSISTENT
    mask = correlates | (shifts & hidden)
    return [_warning("shared error", names[mask])] if mask.any() else []


@eqx.filter_jit
@allow_rank_promotion()
def _influence(parameterization: Parameterization, x: Any, overlap: Any) -> tuple[Array, ...]:
    """The coordinates that change `R` within `overlap`, those that change offsets, and which."""

    def parts(x: Array) -> tuple[Array, Array]:
        model = index_steps(parameterization.model(x), -1)
        offset = jnp.zeros(len(overlap), x.dtype) if model.offset is None else model.offset
        return jnp.where(overlap, model.noise_cov, 0), offset

    def uneven(like: Any) -> Array:  # Weights under which no derivatives cancel.
        return (2 + jnp.sin(jnp.arange(like.size, dtype=like.dtype))).reshape(like.shape)

    (cov, offset), vjp = jax.vjp(parts, x)
    (correlates,), (shifts,) = vjp((uneven(cov), 0 * offset)), vjp((0 * cov, uneven(offset)))
    return correlates != 0, shifts != 0, jax.jvp(parts, (x,), (uneven(x),))[1][1] != 0
