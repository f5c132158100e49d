"""Whether rounding has made an estimate inaccurate.

An estimate is accurate if its mean is within half a standard deviation of the exact one, and its
variances within 2%. Two kinds of error can break that:

- What one step loses to cancellation. The update estimates this, as a `Rounding`, and the driver
  lets it `carry` on to the later steps of its block.
- What piles up. Storing a mean `m` loses up to `eps |m| / 2` at every step, and the filter takes
  its `memory` of many steps to correct that.

These are estimates and not bounds, so the limits leave a margin. They never change a result, and
a compiled program that does not read the warning does not compute them.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfusion._jax.loops import kernel
from jaxfusion.kalman.predict import Motion
from jaxfusion.linalg.small import (
    SMALL,
    diagonal,
    from_diagonal,
    identity_like,
    matmul,
    sandwich,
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

if TYPE_CHECKING:
    from jaxfusion.kalman.step import StepResult

# The largest estimated errors that pass: as a share of a variance, and of a standard deviation.
VARIANCE_LIMIT = 0.003
MEAN_LIMIT = 0.125


class Rounding(NamedTuple):
    """The estimated rounding errors of each state's mean and variance, in their own units."""

    mean: Float[Array, "*time state"]
    variance: Float[Array, "*time state"]

    @classmethod
    def zero(cls, mean: Array) -> "Rounding":
        """No error, for a mean of this shape."""
        return cls(jnp.zeros_like(mean), jnp.zeros_like(mean))

    def then(self, later: "Rounding", contraction: Array) -> "Rounding":
        """These errors, passed through the `I - K H` of a `later` update, and that update's own.

        Errors in different states have unrelated signs. Summing their magnitudes would overstate
        them, and more so with every sensor.
        """
        A = lax.stop_gradient(contraction)
        mean = (jnp.abs(A) * self.mean[None]).max(1)
        return Rounding(mean + later.mean, (A * self.variance[None] * A).sum(1) + later.variance)

    def plus_share_of(self, other: "Rounding", other_cov: Array, cov: Array) -> "Rounding":
        """These errors of an estimate of covariance `cov`, plus those that it takes over from the
        `other` estimates that it was made of: the same share of its uncertainty as their worst."""
        theirs, ours = standard_deviations(other_cov), standard_deviations(cov)
        mean = jnp.where(theirs > 0, other.mean / theirs, 0).max()
        variance = jnp.where(other.variance == 0, 0, other.variance / theirs**2).max()
        return Rounding(self.mean + mean * ours, self.variance + variance * ours**2)


def carry(earlier: Array, error: Array, F: Array, contraction: Array) -> Float[Array, "n n"]:
    """The error `E` of the covariance after a step, given the `earlier` one and the step's own.

        E <- L E L',  with  L = (I - K H) F,  and then  diag(E) <- max(diag(E), error)

    An error that is small beside a vague variance can outlast it, and so come to matter. Taking
    the maximum and not the sum leaves the slow piling up to `warnings`.
    """
    E = sandwich(matmul(*lax.stop_gradient((contraction, F))), earlier)
    return E + from_diagonal(jnp.maximum(lax.stop_gradient(error) - diagonal(E), 0))


def standard_deviations(cov: Array) -> Array:
    """`sqrt |diag(cov)|`, without a derivative. Entry `(i, j)` is rounded by `eps s[i] s[j]`."""
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))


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


def negative_variance(cov: Array, model: Model, motion: Motion, exact: Any) -> Int[Array, " *time"]:
    """The failure code for a covariance, or for that of each step.

    A state with a process variance `q > 0` fails below zero, less a margin for round-off if its
    variance can be `exact`ly zero. With `q = 0` it always can, and there is no scale for a margin,
    so that is left to `warnings`. A negative `q` is itself a failure, unless it is negligible
    beside the variance, as in a finite difference at `Q = 0`.
    """
    q, margin = diagonal(motion.cov), coarse_tolerance(cov)
    invalid = (diagonal(model.dynamics.noise_cov) < 0).any(-1, keepdims=True)
    q, invalid, exact = jnp.broadcast_arrays(q, invalid, jnp.asarray(exact)[..., None])
    least = jnp.where(q > 0, jnp.where(exact, -margin * q, 0), -jnp.inf)
    least = jnp.where(invalid & (q < 0), -q / margin, least)
    below = jnp.less(*jnp.broadcast_arrays(diagonal(cov), least))
    return flag(below.any(-1), Failure.NEGATIVE_VARIANCE)


def memory(std: Array, change: Array, q: Array, age: Array) -> Float[Array, " state"]:
    """For about how many steps an error stays in each state: at most the `age` of the run.

    The filter forgets as fast as the state's uncertainty is renewed. The share renewed in one step
    is `(change std) / std + q / std^2`, with `change = |F - I|` and `q` the process variance.
    """
    moved = matmul(change, jnp.where(std < jnp.inf, std, 0))
    return jnp.clip(1 / (moved / std + q / std**2), 1, age)


def warnings(results: "StepResult", motion: Motion, exact: Any, age: Any) -> Int[Array, " time"]:
    """The warning code of each step in a block.

    Args:
        results: Those of the steps. Their `rounding` may be `None`, and their own `warning` stays.
        motion: Their moves.
        exact: Whether a variance can be exactly zero. Errors are then judged against the process
            variance where that is larger, and not at all in a state that has none.
        age: How many rows each estimate rests on.
    """
    mean, cov, rounding, motion = lax.stop_gradient(
        (results.mean, results.cov, results.rounding or Rounding.zero(results.mean), motion)
    )
    eps, time = epsilon(mean), (len(mean),)
    # Memory spans many steps, so it is taken from their average and not from one short step.
    change, renewal = jnp.abs(motion.transition - identity_like(cov[0])), diagonal(motion.cov)
    change = change.mean(0) if change.ndim > 2 else change
    renewal = renewal.mean(0) if renewal.ndim > 1 else renewal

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
        random = jnp.broadcast_to(_moves_at_random(mean)[None], mean.shape)
        return map_steps(at_step, motion, mean, cov, rounding, *flags, random)

    return jnp.minimum(kernel(block), 0 if results.warning is None else results.warning)


def _moves_at_random(mean: Float[Array, "time state"]) -> Bool[Array, " state"]:
    """Whether most corrections of a mean differ from the one before by more than its rounding.

    Smooth readings make nearly equal corrections, which are then all rounded the same way. A block
    too short to tell counts as random, as real readings are.
    """
    if len(mean) < 8:
        return jnp.ones(mean.shape[1], bool)
    change = mean[1:] - mean[:-1]
    varies = jnp.abs(change[1:] - change[:-1]) > 2 * epsilon(mean) * jnp.abs(mean[2:])
    votes = 2 * varies.astype(jnp.int32) - (change[1:] != 0)
    return (votes.sum(0) >= 0) & varies.any(0)
