"""Filtering and smoothing at a depth logarithmic in the number of steps.

The scan is that of Särkkä and García-Fernández (2021), over segments of about `log2(T)` steps:

1. Filter all segments at once, each from a known state. That summarises it as a `ScanElement`.
2. Join the summaries by an associative scan, which gives the estimate at the start of each.
3. Filter all segments at once again, from those estimates.

The work is linear in `T`. The levels of the scan have one shape and run as a loop, so unlike that
of `lax.associative_scan` the program does not grow with `T`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman import monitor, smoother
from jaxfusion.kalman.compression.information import update_information
from jaxfusion.kalman.cross_cov import augment_cross_cov, drop_cross_cov, sensors_of
from jaxfusion.kalman.diffuse.belief import DiffuseBelief
from jaxfusion.kalman.driver import check_run
from jaxfusion.kalman.exact import AbstractKalmanMethod, Centralized
from jaxfusion.kalman.predict import Motion, motion_of, moving_steps, predict
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.step import StepResult
from jaxfusion.kalman.update import Update, no_update
from jaxfusion.linalg.products import identity_like, matmul, sandwich, symmetrize
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.methods.weighted import FAILED_COMPRESSION, WeightedMeasurement
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import scan_steps, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import flag


@final
class ParallelScan(AbstractKalmanMethod):
    """The Kalman filter, smoother and likelihood by an associative scan over time.

    The result is that of `WeightedMeasurement`. The chain of dependent operations has a length of
    order `log T` instead of `T`, for two to three times the arithmetic, and all steps are in memory
    at once. That suits one long series on hardware with idle parallel capacity.

    The scan needs each reading to be uncertain given the previous state, so `R` may be singular
    only where the process noise makes up for it. It checks its result against the recursion at
    every joint. Either failure gives a status that names `Centralized`.

    Live, inside `Gated` or `Multiscale`, and with feedback, it runs the ordinary recursion. So it
    does under a `Diffuse` prior, whose accuracy rests on a basis that each row chooses in turn.

    Attributes:
        compress: Whether to compress the readings as `WeightedMeasurement` does. It is turned off
            for a concrete singular `R`. Turn it off for a traced one.

    Example:
        ```python
        smoothed = jf.smooth(model, y, jf.ParallelScan())
        ```
    """

    compress: bool = eqx.field(default=True, static=True, kw_only=True)

    def prepare(self, model: Model) -> AbstractMethod:
        singular = model.noise.is_nearly_singular(model.reading_size)
        return ParallelScan(compress=False) if singular else self

    def fallback(self, failure: Failure) -> AbstractMethod | None:
        failed = self.compress and failure in FAILED_COMPRESSION
        return ParallelScan(compress=False) if failed else None

    def variant(self, model: Model) -> AbstractKalmanMethod:
        return WeightedMeasurement().variant(model) if self.compress else Centralized()

    def filter(self, model: Model, data: Data) -> Estimate:
        if isinstance(model.prior, Diffuse | DiffuseBelief):
            return super().filter(model, data)
        return _forward(self.variant(model), model, data).estimate

    def smooth(self, model: Model, data: Data) -> Estimate:
        if isinstance(model.prior, Diffuse | DiffuseBelief):
            return super().smooth(model, data)
        return _backward(_forward(self.variant(model), model, data), model, data)


class ScanElement(NamedTuple):
    """Consecutive steps, as a function of the state `x` before them.

    Given `x` and their readings, the state after them is `N(sensitivity x + mean, cov)`. The
    log-likelihood of those readings is `score' x - x' information x / 2` plus a constant.
    """

    sensitivity: Float[Array, "*segment state state"]
    mean: Float[Array, "*segment state"]
    cov: Float[Array, "*segment state state"]
    score: Float[Array, "*segment state"]
    information: Float[Array, "*segment state state"]

    @classmethod
    def starting(cls, mean: Array, cov: Array) -> "ScanElement":
        """No steps, with `N(mean, cov)` added to the state."""
        return cls(identity_like(cov), mean, cov, jnp.zeros_like(mean), jnp.zeros_like(cov))

    @property
    def belief(self) -> Gaussian:
        """The state after the steps, for `x = 0`."""
        return unchecked_gaussian(self.mean, self.cov)

    def updated(self, update: Update, sensitivity: Array) -> "ScanElement":
        """After an update of a belief whose mean has the derivative `B = sensitivity` in `x`.

        sensitivity <- (I - K H) B      score += B' H' S^-1 e      information += B' H' S^-1 H B
        """
        return ScanElement(
            matmul(update.contraction, sensitivity),
            update.mean,
            update.cov,
            self.score + matmul(update.score, sensitivity),
            self.information + symmetrize(sandwich(sensitivity.T, update.information)),
        )

    def then(self, later: "ScanElement") -> "ScanElement":
        """This segment and the next as one: update with its likelihood, then move through it."""
        both = self.updated(
            update_information(self.belief, later.information, later.score), self.sensitivity
        )
        end = predict(both.belief, Motion(later.sensitivity, later.cov, later.mean, None))
        return both._replace(
            sensitivity=matmul(later.sensitivity, both.sensitivity), mean=end.mean, cov=end.cov
        )


class Forward(NamedTuple):
    """The filter's estimate, and by segment what the smoother needs."""

    estimate: Estimate
    summaries: ScanElement | None
    updates: Update
    transitions: Float[Array, "segment step state state"]


def _forward(method: AbstractKalmanMethod, model: Model, data: Data) -> Forward:
    """The three passes of the module's docstring, and the check that the segments join up."""
    n, steps, prior = model.state_size, data.steps, model.initial
    length = min(max(steps.bit_length(), n), steps)
    count = -(-steps // length)
    terms = method.precompute_update(sensors_of(model), data.residuals(model), data.observed)
    motion = motion_of(model, data.inputs, moving_steps(model, steps))
    arrays, rebuild = split_steps((motion, terms))
    # The last segment is filled up with copies of the last step, which are then skipped.
    padding = [(0, count * length - steps)]
    arrays = [jnp.pad(a, padding + [(0, 0)] * (a.ndim - 1), "edge") for a in arrays]
    arrays = [a.reshape(count, length, *a.shape[1:]) for a in arrays]
    in_run = (jnp.arange(count * length) < data.length).reshape(count, length)

    def along(step: Callable[[Any, Any], Any], init: Any) -> Any:
        def one(init: Any, arrays: list[Array], in_run: Array) -> Any:
            return scan_steps(step, init, (*rebuild(arrays), in_run))

        return jax.vmap(one)(init, arrays, in_run)

    def advance(belief: Gaussian, motion: Motion, terms: Any, in_run: Array) -> Any:
        update = method.condition(augment_cross_cov(predict(belief, motion), motion), terms)
        skipped = no_update(augment_cross_cov(belief, motion)), identity_like(belief.cov)
        return _select(in_run, (update, motion.transition), skipped)

    def summarise(so_far: ScanElement, now: Any) -> tuple[ScanElement, Array]:
        update, F = advance(so_far.belief, *now)
        return so_far.updated(drop_cross_cov(update, n), matmul(F, so_far.sensitivity)), update.dof

    def refilter(beliefs: tuple[Gaussian, Gaussian], now: Any) -> tuple[Any, Any]:
        update, F = advance(beliefs[0], *now)
        return (drop_cross_cov(update, n).belief, predict(beliefs[1], now[0])), (update, F)

    starts, summaries = jax.tree.map(lambda a: a[None], prior), None
    if count > 1:
        known = (jnp.pad(a, [(0, count - 1)] + [(0, 0)] * (a.ndim - 1)) for a in _moments(starts))
        summaries, dof = along(summarise, jax.vmap(ScanElement.starting)(*known))
        joined = _accumulate(_take(summaries, slice(-1)), reverse=False)
        starts = _concatenate(starts, joined.belief)
    (ends, propagated), (updates, transitions) = along(refilter, (starts, starts))

    done = _flatten(updates, steps)
    term, code = method.likelihood_terms(done, terms)
    done = drop_cross_cov(done, n)
    codes = jnp.maximum(done.code, code)
    if count > 1:
        agree = _agree(ends.cov[:-1], starts.cov[1:], propagated.std[:-1])
        broken = (updates.dof > dof).at[1:, 0].max(~agree)
        # If a result is not finite after a bad join, the join is the cause. Any other failure is
        # itself the cause of the bad join.
        explains = _flatten(broken, steps) & (codes <= Failure.NOT_FINITE)
        codes = jnp.maximum(codes, _unjoinable(explains))
    total = data.counted(done.log_likelihood + term).sum()
    updates = drop_cross_cov(updates, n)
    updates = updates._replace(rounding=jax.vmap(_carry_errors)(updates, transitions))
    results = StepResult(
        done.mean, done.cov, code=codes, rounding=_flatten(updates.rounding, steps)
    )
    estimate = Estimate(done.mean, done.cov, total, check_run(results, model, data, smoothed=False))
    return Forward(estimate, summaries, updates, transitions)


def _carry_errors(updates: Update, transitions: Array) -> Rounding:
    """The rounding errors of a segment's steps, each with those of the steps before it."""

    start = monitor.no_error(transitions.shape[-1], transitions.dtype)
    steps = updates.rounding.variance, transitions, updates.contraction
    variance = scan_steps(lambda error, now: monitor.carry(error, *now), start, steps)[1]
    return updates.rounding._replace(variance=variance)


def _backward(forward: Forward, model: Model, data: Data) -> Estimate:
    """Smooth all segments at once. All that follows a segment is one more update at its end."""
    filtered, summaries, updates, F = forward
    steps, n = filtered.mean.shape
    if summaries is not None:
        later = _accumulate(_take(summaries, slice(1, None)), reverse=True)
        information, score = (
            jnp.concatenate([a, 0 * a[:1]]) for a in (later.information, later.score)
        )
        last = jax.vmap(update_information)(
            _take(updates, (slice(None), -1)).belief, information, score
        )
        still = jnp.broadcast_to(jnp.eye(n, dtype=F.dtype), information.shape)
        updates, F = jax.tree.map(
            lambda a, b: jnp.concatenate([a, b[:, None]], axis=1), (updates, F), (last, still)
        )
    smoothed = jax.vmap(smoother.smooth)(updates, F)
    length = forward.transitions.shape[1]
    mean, cov, rounding = _flatten(_take(smoothed[:3], (slice(None), slice(length))), steps)
    overflow = _unjoinable(~jnp.isfinite(mean).all(-1))
    results = StepResult(mean, cov, code=overflow, rounding=rounding)
    status = filtered.status.otherwise(check_run(results, model, data, smoothed=True))
    return Estimate(mean, cov, filtered.log_likelihood, status)


def _accumulate(segments: ScanElement, *, reverse: bool) -> ScanElement:
    """Each segment joined with all before it, or all after it, by doubling (Hillis and Steele)."""
    count = len(segments.mean)
    if count == 1:
        return segments
    index = jnp.arange(count)
    nothing = ScanElement.starting(*map(jnp.zeros_like, _moments(_take(segments, 0).belief)))

    def level(own: ScanElement, distance: Array) -> tuple[ScanElement, None]:
        def join(own: ScanElement, other: ScanElement, exists: Array) -> ScanElement:
            other = _select(exists, other, nothing)
            return own.then(other) if reverse else other.then(own)

        shift = -distance if reverse else distance
        others = jax.tree.map(lambda a: jnp.roll(a, shift, axis=0), own)
        return jax.vmap(join)(own, others, (index >= shift) & (index < count + shift)), None

    return lax.scan(level, segments, 2 ** jnp.arange((count - 1).bit_length()))[0]


def _agree(one: Array, other: Array, std: Array) -> Bool[Array, " segment"]:
    """Whether two covariances agree, relative to the `std` that there would be without readings."""
    tolerance = agreement_tolerance(one) * std[:, :, None] * std[:, None, :]
    return (jnp.abs(one - other) <= tolerance).all((1, 2))


def _unjoinable(condition: Array) -> Array:
    return flag(condition, Failure.UNJOINABLE)


def _moments(belief: Gaussian) -> tuple[Array, Array]:
    return belief.mean, belief.cov


def _select(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


def _concatenate(*trees: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)


def _flatten(tree: Any, steps: int) -> Any:
    """Arrays by segment and step, as arrays by step."""
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], tree)
