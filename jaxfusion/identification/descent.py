"""Minimising the loss from the host, around one compiled gradient.

L-BFGS is quick only if the coordinates are of like scale and not strongly coupled, and a likelihood
in arbitrary units is neither. So it runs in rounds, each in a basis that whitens the curvature at
its start. In that basis half the squared gradient is the log-likelihood still to be gained, which
gives a test of convergence that no choice of units affects.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxfusion.identification.objective import Objective, loss_and_gradient
from jaxfusion.identification.parameters import Link
from jaxfusion.identification.surface import STRIDE, Point, Surface

# In units of log-likelihood, where a gain of g means sqrt(2 g) standard errors from the optimum.
_AIM = 1e-9
_CONVERGED = 1e-3
# Beyond this many coordinates, measuring the curvature costs more than it saves.
_MOST_WHITENED = 200

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_init, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Outcome(NamedTuple):
    """The best point, whether it is a minimum, and the steps that it took."""

    point: Point
    converged: bool
    steps: int


class _Frame(NamedTuple):
    basis: np.ndarray  # A matrix, or the diagonal of one.
    units: np.ndarray  # The change of each coordinate alone that the loss would notice.
    flat: np.ndarray  # The curved coordinates that hardly change the loss.
    whole: bool  # Whether all coordinates move.

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self.basis if self.basis.ndim == 2 else gradient * self.basis

    def push(self, step: np.ndarray) -> np.ndarray:
        return self.basis @ step if self.basis.ndim == 2 else self.basis * step

    def gain(self, point: Point) -> float:
        return float((self.pull(point.gradient) ** 2).sum() / 2)


def minimize(surface: Surface, point: Point, optimizer: Any, max_steps: int) -> Outcome:
    """Descend from `point` with an optax optimiser, or with whitened L-BFGS for `None`."""
    if optimizer is not None:
        return _follow(surface, point, optimizer, max_steps)
    best, frame = _descend(surface, point, max_steps)
    # Beside a boundary the gradient vanishes, optimum or not. So try again from further inside.
    while best.steps < max_steps and (inside := _retreat(surface, best.point, frame)):
        other, frame = _descend(surface, inside, max_steps - best.steps)
        steps = best.steps + other.steps
        if other.point.loss > best.point.loss - _margin(surface, best.point):
            best = best._replace(steps=steps)
            break
        best = other._replace(steps=steps)
    return _above_rounding(surface, best)


def _above_rounding(surface: Surface, outcome: Outcome) -> Outcome:
    """A likelihood without a maximum draws the search on into rounding error. Step back out."""
    point = outcome.point
    while (far := surface.far(point)).any() and surface.fits_rounding(point):
        point = surface.at(point.x - far * np.sign(point.x))
        outcome = Outcome(point, False, outcome.steps) if point.loss < math.inf else outcome
    return outcome


def _descend(surface: Surface, point: Point, max_steps: int) -> tuple[Outcome, _Frame]:
    steps = 0
    while True:
        before, frame = point, _frame(surface, point)
        length = min(max(25, 2 * len(point.x)), max_steps - steps)
        point, taken = _round(surface, point, frame, length)
        steps += taken
        if before.loss - point.loss <= max(_CONVERGED / 100, surface.rounding(point)):
            converged = _is_minimum(surface, point, frame)
            if converged or steps == max_steps or not surface.failures:
                return Outcome(point, converged, steps), frame
            before, point, steps = point, _one_at_a_time(surface, point, frame), steps + 1
            if before.loss - point.loss <= _margin(surface, point):
                return Outcome(point, converged, steps), frame


def _one_at_a_time(surface: Surface, point: Point, frame: _Frame) -> Point:
    """Where invalid models block the best direction, some coordinates can still move alone."""
    for i, unit in enumerate(frame.units):
        direction = np.where(np.arange(len(point.x)) == i, -point.gradient * unit**2, 0)
        point = _line_search(surface, point, direction)[0] if direction.any() else point
    return point


def _is_minimum(surface: Surface, point: Point, frame: _Frame) -> bool:
    if not (frame.whole and frame.gain(point) <= _margin(surface, point)):
        return False
    # Where the likelihood has no maximum, rounding error ends the search and passes for a steep
    # curvature. A real one turns the gradient round.
    for i in np.flatnonzero(surface.curved & (np.abs(point.gradient) > 0.1)):
        beyond = surface.moved(point, int(i), -0.1 * np.sign(point.gradient[i]))
        if not beyond.gradient[i] / point.gradient[i] < -1:
            return False
    return True


def _margin(surface: Surface, point: Point) -> float:
    return max(_CONVERGED, surface.rounding(point))


def _frame(surface: Surface, point: Point) -> _Frame:
    size, bounded = len(point.x), surface.links == Link.TANH
    if size > _MOST_WHITENED:
        units = np.full(size, (size / surface.count) ** 0.5)
        return _Frame(units, units, np.arange(0), whole=True)
    H = surface.curvature(point)
    flat = np.flatnonzero(surface.curved & (np.diagonal(H) < 1) | bounded & (abs(point.x) > 4))

    def whiten(moving: np.ndarray, least: float) -> _Frame:
        # Damping keeps each curved coordinate within a stride.
        damping = np.where(surface.curved, np.abs(point.gradient) / STRIDE + least, 0)
        part = H * moving * moving[:, None]
        scale = np.sqrt(np.abs(np.diagonal(H)) + damping)
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(part / scale / scale[:, None])
        values = np.abs(values) + (damping / scale**2) @ vectors**2 + surface.epsilon**0.6
        basis = vectors / np.sqrt(values) * (moving / scale)[:, None]
        return _Frame(basis, 1 / scale, flat, bool(moving.all()))

    # While sizes and offsets are far off, correlations would run to 1 to make up for them. And
    # while much is to be gained, a coordinate that hardly matters should not run to its boundary.
    everything = np.ones(size, bool)
    for moving, far in ((~bounded, surface.count / 100), (everything, 0)):
        if (frame := whiten(moving, 1)).gain(point) > max(far, 1):
            return frame
    return whiten(everything, _AIM)


def _round(surface: Surface, point: Point, frame: _Frame, length: int) -> tuple[Point, int]:
    z = np.zeros_like(point.x)
    state = _lbfgs_init(z)
    for step in range(length):
        gradient = frame.pull(point.gradient)
        update, state = _lbfgs_update(gradient, state, z)
        direction = -np.asarray(update, float) if step else -gradient
        gain = -gradient @ direction / 2
        if not gain > 0 or (step and gain < _AIM):
            return point, step
        found, share = _line_search(surface, point, frame.push(direction))
        if found is point:
            return point, step
        point, z = found, z + share * direction
    return point, length


def _line_search(surface: Surface, start: Point, direction: np.ndarray) -> tuple[Point, float]:
    """A point that meets Wolfe's conditions, or the best one tried. A failure counts as too far."""
    slope, rounding = start.gradient @ direction, surface.rounding(start)
    longest = np.abs(direction[surface.curved]).max(initial=0)
    limit = STRIDE / longest if longest else math.inf
    best, low, high, share = start, 0.0, math.inf, min(1, limit)
    for _ in range(25):
        trial = surface.at(start.x + share * direction)
        change = trial.loss - start.loss
        ahead = trial.gradient @ direction if trial.loss < math.inf else math.inf
        # Where rounding hides the decrease, the slope still shows it.
        hidden = change <= rounding and abs(ahead) <= -slope / 2
        if hidden or (change <= 1e-4 * share * slope and trial.loss < best.loss):
            best, low = trial, share
            if ahead >= 0.6 * slope or share >= limit or high < math.inf:
                break
            share = min(3 * share, limit)
        elif low or -share * slope < rounding:
            break
        else:
            parabola = -slope * share / (2 * (change - slope * share))
            high, share = share, share * np.clip(parabola, 0.1, 0.5)
    return best, low


def _retreat(surface: Surface, point: Point, frame: _Frame) -> Point | None:
    """The point with its flat coordinates moved inward until they matter, if there are any."""
    x = point.x.copy()
    for i in frame.flat:
        if surface.links[i] == Link.TANH:
            x[i] = 0
            continue
        for trial in surface.walk_inward(point, i):
            if abs(trial.loss - point.loss) > 1:
                x[i] = trial.x[i]
                break
    if np.abs(x - point.x).max() < 1:
        return None
    inside = surface.at(x)
    return inside if inside.loss < math.inf else None


def _follow(surface: Surface, point: Point, optimizer: Any, max_steps: int) -> Outcome:
    """Take the optimiser's own steps, shortened only where the filter fails."""
    state = optimizer.init(jnp.asarray(point.x, surface.dtype))
    best, steps = point, 0
    while True:
        before = best
        for _ in range(min(max(25, 2 * len(point.x)), max_steps - steps)):
            arrays = (np.asarray(a, surface.dtype) for a in (*point[:3], surface.count))
            update, state = _optax_step(optimizer, surface.objective, state, *arrays)
            trials = (surface.at(point.x + np.asarray(update) / 2**k) for k in range(30))
            found = next((trial for trial in trials if trial.loss < math.inf), None)
            if found is None:
                max_steps = steps
                break
            point, steps = found, steps + 1
            best = point if point.loss < best.loss else best
        if steps == max_steps or before.loss - best.loss < _CONVERGED:
            converged = _is_minimum(surface, best, _frame(surface, best))
            if converged or steps == max_steps:
                return Outcome(best, converged, steps)


@eqx.filter_jit
def _optax_step(optimizer: Any, objective: Objective, state: Any, *point: Any) -> Any:
    # The optimiser sees the loss for one reading, so that a learning rate suits any length of log.
    x, loss, gradient, count = point

    @jax.custom_jvp
    def mean_loss(x: Array) -> Array:
        return with_slope((x,), (x,))[0]

    @mean_loss.defjvp
    def with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (loss, status), gradient = loss_and_gradient(objective, *primals)
        return jnp.where(status.ok, loss / count, jnp.inf), (gradient * tangents[0]).sum() / count

    extras = {"value": loss / count, "grad": gradient / count, "value_fn": mean_loss}
    return optax.with_extra_args_support(optimizer).update(gradient / count, state, x, **extras)
