"""Whether rounding has made an estimate inaccurate.

An estimate is accurate if its mean is within half a standard deviation of the exact one, and its
variances within 2%. Two kinds of error can break that:

- What one step loses to cancellation. A method reports this as a `Rounding`, and `watch` carries it
  on to the later steps.
- What piles up. Storing a mean `m` loses up to `eps |m| / 2` at every step, and the filter takes
  its `memory` of many steps to correct that.

These are estimates and not bounds, so the limits leave a margin. They never change a result, and
a compiled program that does not read the warning does not compute them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfusion._jax.loops import kernel
from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.rounding import MEAN_LIMIT, VARIANCE_LIMIT, Rounding
from jaxfusion.kalman.step import StepResult
from jaxfusion.linalg.small import (
    SMALL,
    diagonal,
    identity_like,
    matmul,
    semidefinite_root,
)
from jaxfusion.linalg.tolerances import (
    agreement_tolerance,
    coarse_tolerance,
    epsilon,
    rank_margin,
)
from jaxfusion.models.model import Model
from jaxfusion.models.steps import map_steps
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag

# The error of a covariance is carried as this many vectors, so that the cost grows as n^2.
_PROBES = 4


def no_error(states: int, dtype: Any) -> Float[Array, "probe state"]:
    """The error that `watch` and `carry` start from."""
    return jnp.zeros((min(states, _PROBES), states), dtype)


def watch(
    error: Array, result: StepResult, model: Model, motion: Motion, noiseless: Array
) -> tuple[Array, StepResult]:
    """The carried `error` after a step, and the step's result with that error and its failures.

    `noiseless` is `has_noiseless_reading(model)`. A negative variance is looked for here, in the
    loop, so that a covariance which nobody reads need not be stored.
    """
    motion, rounding = result.motion or motion, result.rounding
    if rounding is not None and result.contraction is not None:
        error, variance = carry(error, rounding.variance, motion.transition, result.contraction)
        rounding = rounding._replace(variance=variance)
    return error, result._replace(
        code=failures(result, model, motion, noiseless), rounding=rounding
    )


def carry(earlier: Array, own: Array, F: Array, contraction: Array) -> tuple[Array, Array]:
    """The error of the covariance after a step, and its diagonal, given the step's `own` errors.

    An error that is small beside a vague variance can outlast it, and so come to matter. It is
    `E = V' V` for a few rows `V`, and moves as the filter's own error does:

        V <- V F' (I - K H)'

    Where a state's own error is the larger one, it replaces that state's column of `V`. Taking the
    larger and not the sum leaves the slow piling up to `warnings`.
    """
    own, F, A = lax.stop_gradient((own, F, contraction))
    V = kernel(lambda: matmul(matmul(earlier, F.T), A.T))
    carried = (V**2).sum(0)
    fresh = _directions(len(own)).astype(V.dtype) * jnp.sqrt(own)[None]
    return jnp.where((own > carried)[None], fresh, V), jnp.maximum(own, carried)


def _directions(states: int) -> Float[np.ndarray, "probe state"]:
    """Unit columns, for errors that are unrelated from state to state. They are orthogonal if there
    are enough rows, and otherwise irregular, so that no pattern in a model makes them cancel."""
    draws = np.random.default_rng(0).normal(size=(states, min(states, _PROBES)))
    rows = np.linalg.qr(draws)[0].T
    return rows / np.linalg.norm(rows, axis=0)


def _exact(results: StepResult, noiseless: Array) -> Array:
    return noiseless if results.exact is None else noiseless | results.exact


def has_noiseless_reading(model: Model) -> Bool[Array, " *time"]:
    """Whether some combination of the readings may have no noise, given the process noise.

    A variance can then be exactly zero, and what is computed for it is round-off of either sign.
    """

    def is_singular(cov: Array, skip: int = 0) -> Array:
        if cov.ndim > 2:
            return jax.vmap(is_singular)(cov).any()
        if len(cov) == 1:
            return cov[0, 0] <= 0
        root, _ = semidefinite_root(cov, cov[:, :0], rank_margin(cov) * diagonal(cov))
        return (diagonal(root)[skip:] == 0).any()

    def at_step(noise: Any, Q: Array | None, C: Array | None) -> Array:
        if Q is not None and C is not None:
            return is_singular(jnp.block([[Q, C], [C.T, noise.matrix(m)]]), skip=len(Q))
        blocks = noise.without_common_mode().covariances(m)
        return jnp.stack([is_singular(block) for block in blocks]).any()

    model, m = lax.stop_gradient(model), model.reading_size
    if model.cross_cov is None:
        return map_steps(lambda noise: at_step(noise, None, None), model.noise)
    if m > SMALL:  # Factorising all of R would cost more than the filter.
        return jnp.array(True)
    return map_steps(lambda now: at_step(now.noise, now.dynamics.noise_cov, now.cross_cov), model)


def failures(
    results: StepResult, model: Model, motion: Motion, noiseless: Any
) -> Int[Array, " *time"]:
    """The code of a step, or of each step, with a negative variance as a further failure.

    A state with a process variance `q > 0` fails below zero, less a margin for round-off if its
    variance can be exactly zero. With `q = 0` it always can, and there is no scale for a margin,
    so that is left to `warnings`. A negative `q` is itself a failure, unless it is negligible
    beside the variance, as in a finite difference at `Q = 0`.
    """
    cov, motion, exact = results.cov, results.motion or motion, _exact(results, noiseless)
    q, margin = diagonal(motion.cov), coarse_tolerance(cov)
    invalid = (diagonal(model.dynamics.noise_cov) < 0).any(-1, keepdims=True)
    q, invalid, exact = jnp.broadcast_arrays(q, invalid, jnp.asarray(exact)[..., None])
    least = jnp.where(q > 0, jnp.where(exact, -margin * q, 0), -jnp.inf)
    least = jnp.where(invalid & (q < 0), -q / margin, least)
    below = jnp.less(*jnp.broadcast_arrays(diagonal(cov), least))
    return jnp.maximum(results.code, flag(below.any(-1), Failure.NEGATIVE_VARIANCE))


def memory(std: Array, change: Array, q: Array, age: Array) -> Float[Array, " state"]:
    """For about how many steps an error stays in each state: at most the `age` of the run.

    The filter forgets as fast as the state's uncertainty is renewed. The share renewed in one step
    is `(change std) / std + q / std^2`, with `change = |F - I|` and `q` the process variance.
    """
    moved = matmul(change, jnp.where(std < jnp.inf, std, 0))
    return jnp.clip(1 / (moved / std + q / std**2), 1, age)


def warnings(
    results: StepResult, motion: Motion, noiseless: Any, age: Any, padding: Any
) -> Int[Array, " time"]:
    """The warning code of each step in a block.

    Args:
        results: Those of the steps. Their `rounding` may be `None`, and their own `warning` stays.
        motion: Their moves, unless the results have their own.
        noiseless: From `has_noiseless_reading`. Where a variance can be exactly zero, its error is
            judged against the process variance if that is larger, and not at all if there is none.
        age: How many rows each estimate rests on.
        padding: The rows that do not count, or `None`.
    """
    motion, exact = results.motion or motion, _exact(results, noiseless)
    mean, cov, rounding, motion = lax.stop_gradient(
        (results.mean, results.cov, results.rounding or Rounding.zero(results.mean), motion)
    )
    eps, time = epsilon(mean), (len(mean),)
    real = jnp.ones(time, bool) if padding is None else ~padding
    # Memory spans many steps, so it is taken from their average and not from one short step.
    change, renewal = jnp.abs(motion.transition - identity_like(cov[0])), diagonal(motion.cov)
    change = change.mean(0, where=real[:, None, None]) if change.ndim > 2 else change
    renewal = renewal.mean(0, where=real[:, None]) if renewal.ndim > 1 else renewal

    def at_step(motion: Motion, m: Array, P: Array, error: Rounding, *flags: Array) -> Array:
        (exact, age, random), q = flags, diagonal(motion.cov)
        variance = jnp.where(exact, jnp.maximum(diagonal(P), q), diagonal(P))
        judged = ~exact | (q > 0)
        std = jnp.sqrt(variance)
        steps = memory(std, change, renewal, age)

        # Adding the same velocity or input at each step makes the same error, which adds up
        # linearly. Random corrections make random errors, which add up as a square root.
        moves = (change != 0).any(1)
        moves = moves if motion.drift is None else moves | (motion.drift != 0)
        piled = jnp.where(random & ~moves, jnp.sqrt(steps), jnp.maximum(steps / 2, 1))
        mean_lost = (std > 0) & (error.mean + piled * eps / 2 * jnp.abs(m) > MEAN_LIMIT * std)

        # Adding `q` to a variance is rounded too, which makes it 2% wrong at a memory of about
        # `0.08 / eps`. A NaN counts as lost, and the infinity of an undetermined state does not.
        kept = error.variance <= (VARIANCE_LIMIT - steps * eps / 32) * variance
        kept |= (error.variance == 0) & (variance == 0) | (variance == jnp.inf)
        kept &= diagonal(P) >= -agreement_tolerance(P) * q
        return jnp.minimum(
            flag((judged & ~kept).any(), Failure.ROUNDED_COVARIANCE),
            flag((judged & mean_lost).any(), Failure.ROUNDED_MEAN),
        )

    def block() -> Array:
        flags = jnp.broadcast_to(exact, time), jnp.broadcast_to(age, time).astype(mean.dtype)
        random = jnp.broadcast_to(_moves_at_random(mean, real)[None], mean.shape)
        return map_steps(at_step, motion, mean, cov, rounding, *flags, random)

    return jnp.minimum(kernel(block), 0 if results.warning is None else results.warning)


def _moves_at_random(mean: Float[Array, "time state"], real: Array) -> Bool[Array, " state"]:
    """Whether most corrections of a mean differ from the one before by more than its rounding.

    Smooth readings make nearly equal corrections, which are then all rounded the same way. A block
    too short to tell counts as random, as real readings are.
    """
    if len(mean) < 8:
        return jnp.ones(mean.shape[1], bool)
    change = mean[1:] - mean[:-1]
    varies = jnp.abs(change[1:] - change[:-1]) > 2 * epsilon(mean) * jnp.abs(mean[2:])
    varies, moves = varies & real[2:, None], (change[1:] != 0) & real[2:, None]
    votes = 2 * varies.astype(jnp.int32) - moves
    return (votes.sum(0) >= 0) & varies.any(0) | ~real[7]
