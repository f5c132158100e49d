"""The update for any readings: missing, redundant, noiseless, or far more precise than the belief.

The readings are multiplied by a unit triangular `T` that makes their innovations nearly
independent. That changes neither the posterior nor the likelihood, and it helps in two ways.
Forming `S` afresh from `T H` and `T R T'` recovers the digits of `R` that were lost beside a vague
`P`. And a reading that the others determine shows as a variance within round-off of zero, and can
be left out.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.loops import if_any
from jaxfusion.kalman.rounding import (
    magnitude,
    of_combined_readings,
    size_of_innovation,
    standard_deviations,
)
from jaxfusion.kalman.update import Update, joseph_update, no_update, short_update
from jaxfusion.linalg.small import (
    SMALL,
    TINY,
    decorrelator,
    diagonal,
    matmul,
    restrict,
    sandwich,
    symmetrize,
    whitener,
)
from jaxfusion.linalg.tolerances import (
    accuracy_tolerance,
    coarse_tolerance,
    drift_tolerance,
    epsilon,
    rank_tolerance,
)
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


def safe_update(
    belief: Gaussian,
    matrix: Float[Array, "reading state"],
    noise_cov: Float[Array, "reading reading"],
    reading: Float[Array, " reading"],
    observed: Bool[Array, " reading"] | None = None,
    *,
    least: Float[Array, " reading"] | None = None,
) -> Update:
    """Condition on `reading = matrix @ state + noise`. Either covariance may be singular.

    A reading that the earlier ones and the belief determine exactly is left out, of the likelihood
    too. If it disagrees with them, the code says so.

    `least` is `least_noise(noise_cov)`, for a model that `has_short_form`. A step in which no
    reading is far more precise than the belief then takes `short_update`, at a third of the work.
    """
    m, P, H, R, y = belief.mean, belief.cov, matrix, noise_cov, reading
    if observed is not None:
        H, y = jnp.where(observed[:, None], H, 0), jnp.where(observed, y, 0)
        R = jnp.where(observed[:, None] & observed, R, 0)
    size = magnitude(P, H, R)

    def careful() -> Update:
        return _decorrelated_update(m, P, H, R, y)

    def short() -> Update:
        used = jnp.ones(len(y), bool) if observed is None else observed
        return _with_density(*short_update(belief, H, restrict(R, used), y), used)

    def either(least: Array) -> Update:
        # Where no reading is this precise, the errors of `S` are negligible beside the noise.
        return if_any(~(accuracy_tolerance(P) * size < least).all(), careful, short)

    if least is None:
        result = careful()
    elif max(H.shape) > SMALL:
        result = either(least)
    else:  # A GPU fuses a small step into a few kernels, which a branch would prevent.
        result = lax.platform_dependent(least, cpu=either, default=lambda _: careful())
    negative = (diagonal(R) < -coarse_tolerance(P) * size).any()
    return result._replace(code=jnp.maximum(result.code, flag(negative, Failure.NEGATIVE_VARIANCE)))


def has_short_form(states: int, readings: int) -> bool:
    """Whether a model is large enough for `short_update` to be worth a branch in every step."""
    return states > TINY or readings > SMALL


def least_noise(noise_cov: Float[Array, "reading reading"]) -> Float[Array, " reading"]:
    """`1 / diag(R^-1)`, the variance of each reading's noise given all the other noises.

    It bounds the pivots of `S` from below, whichever readings are missing.
    """
    return 1 / (whitener(lax.stop_gradient(noise_cov))[0] ** 2).sum(0)


def _with_density(update: Update, pivots: Array, used: Array) -> Update:
    """The update, with `log det S` and the number of readings for its likelihood."""
    return update._replace(log_det=jnp.log(pivots).sum(), dof=used.sum(dtype=pivots.dtype))


def _decorrelated_update(m: Array, P: Array, H: Array, R: Array, y: Array) -> Update:
    """Update the error of `m` with `T (y - H m)`, of matrix `T H` and noise `T R T'`."""
    T, used, resolution = _decorrelate(*lax.stop_gradient((P, H, R)))
    e, TH = matmul(T, y - matmul(H, m)), matmul(T, H)
    size = size_of_innovation(T, y, H, m)
    kept = jnp.where(used[:, None], TH, 0), restrict(sandwich(T, R), used), jnp.where(used, e, 0)
    given = of_combined_readings(T, size, P, H, R)
    given = given._replace(variance=jnp.where(used, given.variance, 0))
    start = no_update(unchecked_gaussian(jnp.zeros_like(m), P))
    result = _with_density(*joseph_update(start, *kept, given), used)

    # A reading that was left out must agree with the rest. Readings can differ from each other by
    # the round-off of this step, but from the mean by that of all the steps before.
    allowed = (
        10 * resolution
        + rank_tolerance(P) * size
        + drift_tolerance(P) * matmul(jnp.abs(TH), jnp.abs(m))
    )
    impossible = ~used & (jnp.abs(e - matmul(TH, result.mean)) > allowed)
    return result._replace(
        mean=m + result.mean,
        cov=symmetrize(result.cov),
        code=flag(impossible.any(), Failure.IMPOSSIBLE_READING),
    )


def _decorrelate(P: Array, H: Array, R: Array) -> tuple[Array, Array, Array]:
    """`T`, which of its rows are not redundant, and the standard deviation that counts as zero.

    A row `t` is redundant if both parts of its variance, the signal `t H P H' t'` and the noise
    `t R t'`, are within their round-off of zero. Any `T` gives the same result. So it needs no
    derivative, and may come from an `S` whose diagonal is slightly raised, which always factorises.
    """
    round_off = 2 * (len(R) + len(P)) * epsilon(P)  # Of two products, each a sum of these lengths.
    state_std, noise_std = standard_deviations(P), standard_deviations(R)
    scale = magnitude(P, H, R)
    T = decorrelator(sandwich(H, P) + R, jnp.where(scale > 0, round_off * scale, 1))
    TH = matmul(T, H)
    # Raising `S` makes `T` slightly wrong, which leaves up to this variance in a redundant row.
    remainder = rank_tolerance(P) ** 2 * scale
    signal_floor = round_off * matmul(jnp.abs(TH), state_std) ** 2 + remainder
    noise_floor = round_off * matmul(jnp.abs(T), noise_std) ** 2
    signal, noise = (matmul(TH, P) * TH).sum(-1), (matmul(T, R) * T).sum(-1)
    noiseless = jnp.abs(noise) <= jnp.where(noise_std > 0, noise_floor, remainder)
    floor = signal_floor + noise_floor
    # With a `cross_cov`, P is indefinite, so the signal can be negative and cancel the noise.
    cancelled = (signal < 0) & (jnp.abs(signal + noise) <= noise_floor + remainder)
    redundant = (noiseless & (jnp.abs(signal) <= floor)) | cancelled
    return T, ~redundant, jnp.sqrt(floor)
