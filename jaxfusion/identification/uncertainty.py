"""Standard errors from the exact Hessian, and the directions in which there are none."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfusion.identification.charts import AbstractChart, Coordinates
from jaxfusion.identification.objective import hessian_product
from jaxfusion.identification.surface import Point, Surface

# A loss of log-likelihood that no test would notice.
_NEGLIGIBLE = 0.01


class Interval(NamedTuple):
    """The ends of a confidence interval."""

    lower: float
    upper: float


class Defects(NamedTuple):
    """The quantities that have no standard error.

    Attributes:
        boundary: At an end of its range.
        unbounded: At an end of its range, with the likelihood still rising steeply.
        unidentified: Moves along a direction in which the likelihood does not fall.
        firm: The coordinates that have a curvature of their own.
        ridges: The number of directions among those in which the likelihood does not fall.
    """

    boundary: np.ndarray
    unbounded: np.ndarray
    unidentified: np.ndarray
    firm: np.ndarray
    ridges: int


@eqx.filter_jit
def quantities_at(chart: AbstractChart, x: Coordinates) -> tuple[Coordinates, Array]:
    """The quantities, and their Jacobian in the coordinates."""
    return chart.report(x), jax.jacfwd(chart.report)(x)


def examine(surface: Surface, point: Point, converged: bool, jacobian: np.ndarray) -> Defects:
    """Find boundaries and ridges. Differences of gradients do, and spare a long compilation."""
    H = surface.curvature(point, central=True)
    # Rounding, not the likelihood, stopped a search that has gone this far and is still unsettled.
    unbounded = surface.far(point) & (not converged) & (np.abs(point.gradient) > 0.1)
    boundary, idle = unbounded.copy(), np.diagonal(H) == 0
    for i in np.flatnonzero(surface.curved & ~unbounded & (np.abs(np.diagonal(H)) < 1)):
        boundary[i], idle[i] = _probe(surface, point, int(i))
    firm = np.flatnonzero(~(boundary | idle))
    values, slopes = _principal(H, jacobian, firm)
    # A ridge that bends has a curvature of the order of the gradient left beside it.
    residual = np.abs(point.gradient[firm]) / np.sqrt(np.abs(np.diagonal(H)[firm]))
    ridges = int((values < max(surface.epsilon**0.5, min(residual.max(initial=0), 1e-4))).sum())
    loose = (slopes[:, :ridges] ** 2).sum(1) > 1e-6 * (slopes**2).sum(1)
    return Defects(boundary, unbounded, (idle | loose) & ~boundary, firm, ridges)


def covariance(
    surface: Surface, point: Point, defects: Defects, jacobian: np.ndarray
) -> np.ndarray:
    """The inverse of the exact Hessian, carried to natural units by the delta method."""
    x, axes = point.x.astype(surface.dtype), np.eye(len(point.x), dtype=surface.dtype)
    H = np.stack([hessian_product(surface.objective, x, axis) for axis in axes]).astype(float)
    values, slopes = _principal((H + H.T) / 2, jacobian, defects.firm)
    values, slopes = values[defects.ridges :], slopes[:, defects.ridges :]
    cov = slopes / np.where(values > 0, values, np.nan) @ slopes.T
    without = defects.unidentified | defects.boundary
    cov[without] = cov[:, without] = np.nan
    return cov


def _principal(H: np.ndarray, jacobian: np.ndarray, kept: np.ndarray) -> tuple[Any, Any]:
    """The eigenvalues of `H` at unit diagonal, and how each direction moves each quantity."""
    scale = np.sqrt(np.abs(np.diagonal(H)[kept]))
    scale[~(scale > 0)] = 1
    values, vectors = np.linalg.eigh(np.nan_to_num(H[np.ix_(kept, kept)] / scale / scale[:, None]))
    return values, jacobian[:, kept] / scale @ vectors


def _probe(surface: Surface, point: Point, i: int) -> tuple[bool, bool]:
    """Whether a coordinate with little curvature is at its boundary, or has no effect at all."""
    level = point.loss + max(_NEGLIGIBLE / 10, surface.rounding(point))
    outer = surface.moved(point, i, -surface.inward(point, i))
    if level < outer.loss < math.inf:
        return False, False
    matters = any(trial.loss > level + _NEGLIGIBLE for trial in surface.walk_inward(point, i))
    return matters, not matters


def interval(value: float, error: float, limits: tuple[float, float], level: float) -> Interval:
    """A normal interval on the scale on which the quantity has no limits, mapped back."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    margin = NormalDist().inv_cdf((1 + level) / 2) * error * np.array([-1, 1])
    lower, upper = limits
    below, above = np.float64(value - lower), np.float64(upper - value)
    with np.errstate(all="ignore"):
        if lower == -math.inf:
            ends = value + margin
        elif upper == math.inf:
            ends = lower + below * np.exp(margin / below)
        else:
            odds = above / below * np.exp(-margin * (1 / below + 1 / above))
            ends = lower + (upper - lower) / (1 + odds)
    return Interval(*ends.tolist())
