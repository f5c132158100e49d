"""Reasons to doubt a fit."""

from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.identification.charts import AbstractChart, Quantity
from jaxfusion.identification.surface import Point
from jaxfusion.identification.uncertainty import Uncertainty
from jaxfusion.kalman.data import Data
from jaxfusion.models.model import Model
from jaxfusion.models.steps import index_steps

_MOST_NAMES = 8


@final
class FitWarning(str):
    """A sentence that gives a doubt and what to do about it.

    Attributes:
        kind: One of "not converged", "degenerate", "boundary", "not identifiable", "not white" and
            "shared error".
        parameters: The names of the quantities concerned.
    """

    kind: str
    parameters: tuple[str, ...]


def _warning(kind: str, names: Iterable[str], text: str) -> FitWarning:
    parameters = tuple(map(str, names))
    warning = FitWarning(text.replace("{}", _listed(parameters), 1))
    warning.kind, warning.parameters = kind, parameters
    return warning


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def of_optimum(
    names: np.ndarray, found: Uncertainty, converged: bool, steps: int, point: Point
) -> list[FitWarning]:
    """What is wrong with the point at which the search ended."""
    pull = np.abs(point.gradient)
    doubts = {
        "not converged": (
            (pull >= pull.max() / 3) & (not converged),
            f"The search has not converged after {steps} steps, least of all in {{}}. Raise "
            "max_steps, or fit again from this result.",
        ),
        "degenerate": (
            found.unbounded,
            "The fit is degenerate: the likelihood grows without limit at the boundary of {}. Some "
            "readings are constant, or exact copies of others or of the reference. Remove them.",
        ),
        "boundary": (
            found.boundary & ~found.unbounded,
            "At a boundary, and so without standard error: {}. The data prefer a noise of zero or "
            "a perfect correlation, which often makes a filter overconfident. Hold a plausible "
            "value, or change the model.",
        ),
        "not identifiable": (
            found.unidentified & converged,
            "Not identifiable: {}. Other values fit the data just as well. Hold some of these "
            "fixed, or give a reference.",
        ),
    }
    return [
        _warning(kind, names[mask], text) for kind, (mask, text) in doubts.items() if mask.any()
    ]


def of_innovations(model: Model, data: Data, quantities: Sequence[Quantity]) -> list[FitWarning]:
    return []


def of_shared_error(
    chart: AbstractChart, x: np.ndarray, model: Model, names: np.ndarray
) -> list[FitWarning]:
    """The fitted quantities that describe an error common to sensors of the same states."""
    reads = (np.asarray(model.sensor_matrix) != 0).reshape(-1, *model.sensor_matrix.shape[-2:])
    reads = reads.any(0).astype(float)
    sensor = np.repeat(np.arange(len(model.sensor_sizes)), model.sensor_sizes)
    rivals = (reads @ reads.T > 0) & (sensor[:, None] != sensor)
    if not rivals.any():
        return []
    couples, shifts, shifted = map(np.asarray, _influence(chart, x, rivals))
    # A state that returns to zero by itself shows a constant error up.
    F = np.asarray(index_steps(model.dynamics, -1).transition)
    floating = shifted.all() and np.abs(np.linalg.eigvals(F)).max() > 0.999
    if not (mask := couples | (shifts & floating)).any():
        return []
    text = (
        "Without a reference, a constant or slow error that the sensors share cannot be told from "
        "the signal. The fit of {} may be confident and wrong, and the fused estimate with it. "
        "Give a reference, even for part of the time."
    )
    return [_warning("shared error", names[mask], text)]


@eqx.filter_jit
def _influence(chart: AbstractChart, x: Array, rivals: Array) -> tuple[Array, Array, Array]:
    """Which coordinates move the covariance of rivals, which move offsets, and which offsets."""

    def parts(x: Array) -> tuple[Array, Array]:
        model = index_steps(chart.model(chart.params(x)), -1)
        offset = jnp.zeros(len(rivals), x.dtype) if model.offset is None else model.offset
        return jnp.where(rivals, model.noise_cov, 0), offset

    def uneven(like: Any) -> Array:  # Weights under which nothing cancels.
        return (2 + jnp.sin(jnp.arange(like.size, dtype=like.dtype))).reshape(like.shape)

    (cov, offset), pull = jax.vjp(parts, x)
    (couples,), (shifts,) = pull((uneven(cov), 0 * offset)), pull((0 * cov, uneven(offset)))
    return couples != 0, shifts != 0, jax.jvp(parts, (x,), (uneven(x),))[1][1] != 0
