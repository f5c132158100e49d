"""The measurement update.

`_correct` is the update. `update` and `update_information` bring a reading into a form in which it
is safe: the first from a matrix and a noise covariance, the second from their compressed form.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.status import Failure, flag
from jaxfusion.linalg.loops import kernel
from jaxfusion.linalg.small import (
    SMALL,
    diagonal,
    epsilon,
    from_diagonal,
    identity_like,
    matmul,
    restrict,
    sandwich,
    semidefinite_root,
    solver,
    symmetrize,
    whitener,
)
from jaxfusion.models.priors import Gaussian, unchecked_gaussian

LOG_TWO_PI = math.log(2 * math.pi)


class Update(NamedTuple):
    """The outcome of an update with innovation `e`, its covariance `S`, and gain `K`.

    What the caller does not use is never computed.

    Attributes:
        mean: `m + K e`.
        cov: The covariance of its error.
        score: `H' S^-1 e`, the gradient of the log-likelihood in the predicted mean.
        curvature: `H' S^-1 H`, minus its Hessian.
        contraction: `I - K H`, which takes the predicted error to the updated one.
        log_det: `log det S`.
        misfit: `e' S^-1 e`.
        used: The number of readings that carried information.
        code: A `Failure`.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    score: Float[Array, " state"]
    curvature: Float[Array, "state state"]
    contraction: Float[Array, "state state"]
    log_det: Float[Array, ""]
    misfit: Float[Array, ""]
    used: Float[Array, ""]
    code: Int[Array, ""]

    @property
    def belief(self) -> Gaussian:
        """The updated mean and covariance."""
        return unchecked_gaussian(self.mean, self.cov)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-density of the reading."""
        return -(self.used * LOG_TWO_PI + self.log_det + self.misfit) / 2

    @property
    def failure(self) -> Int[Array, ""]:
        """`code`, and a check of the result. A spoilt covariance spoils the mean through `K`."""
        return jnp.maximum(self.code, flag(~jnp.isfinite(self.mean).all(-1), Failure.NOT_FINITE))

    def then(self, later: "Update") -> "Update":
        """This update and a `later` one of its belief, as one. Their noises are independent."""
        A = self.contraction
        return Update(
            later.mean,
            later.cov,
            self.score + matmul(later.score, A),
            self.curvature + sandwich(A.T, later.curvature),
            matmul(later.contraction, A),
            self.log_det + later.log_det,
            self.misfit + later.misfit,
            self.used + later.used,
            jnp.maximum(self.code, later.code),
        )


def no_update(belief: Gaussian) -> Update:
    """The update with no readings, from which a chain of them starts."""
    m, P = belief.mean, belief.cov
    zero, ok = jnp.zeros((), P.dtype), jnp.zeros((), jnp.int32)
    return Update(
        m, P, jnp.zeros_like(m), jnp.zeros_like(P), identity_like(P), zero, zero, zero, ok
    )


def _correct(so_far: Update, H: Array, R: Array | None, y: Array) -> Update:
    """Add the reading `y = H x + v` to an update. `S` must be definite; `R = None` means `I`."""
    m, P = so_far.mean, so_far.cov
    HP, HA, e = matmul(H, P), matmul(H, so_far.contraction), y - matmul(H, m)
    solve, log_det = solver(matmul(HP, H.T) + (identity_like(H) if R is None else R))
    K, u = solve(HP).T, solve(e)
    # Joseph's form, (I - K H) P (I - K H)' + K R K', with the products in their cheapest order. The
    # second factor removes what cancelled in the first.
    AP = P - matmul(K, HP)
    # What is pure rounding would survive it if P is vague enough. Drop the value, keep the slope.
    AP -= lax.stop_gradient(jnp.where(jnp.abs(AP) < 4 * epsilon(P) * jnp.abs(P), AP, 0))
    cov = AP - matmul(matmul(AP, H.T) - (K if R is None else matmul(K, R)), K.T)
    return so_far._replace(
        mean=m + matmul(K, e),
        cov=cov,
        score=so_far.score + matmul(u, HA),
        curvature=so_far.curvature + matmul(HA.T, solve(HA)),
        contraction=so_far.contraction - matmul(K, HA),
        log_det=so_far.log_det + log_det,
        misfit=so_far.misfit + matmul(e, u),
    )


def update(
    belief: Gaussian,
    matrix: Float[Array, "reading state"],
    noise_cov: Float[Array, "reading reading"],
    reading: Float[Array, " reading"],
    observed: Bool[Array, " reading"] | None = None,
) -> Update:
    """Condition on `reading = matrix @ state + noise`. Either covariance may be singular.

    A reading that the earlier ones and the belief determine exactly is left out, of the likelihood
    too. If it disagrees with them, the code says so.
    """
    m, P, H, R, y = belief.mean, belief.cov, matrix, noise_cov, reading
    if observed is not None:
        H, y = jnp.where(observed[:, None], H, 0), jnp.where(observed, y, 0)
        R = jnp.where(observed[:, None] & observed, R, 0)
    T, useful, resolution = _decorrelate(*lax.stop_gradient((P, H, R)))
    e = matmul(T, y - matmul(H, m))
    size = matmul(jnp.abs(T), jnp.abs(y) + matmul(jnp.abs(H), jnp.abs(m)))
    impossible = ~useful & (jnp.abs(e) > 10 * resolution + epsilon(P) ** 0.5 * size)
    H = jnp.where(useful[:, None], matmul(T, H), 0)
    start = no_update(unchecked_gaussian(jnp.zeros_like(m), P))
    result = _correct(start, H, restrict(sandwich(T, R), useful), jnp.where(useful, e, 0))
    return result._replace(
        mean=m + result.mean,
        cov=symmetrize(result.cov),
        used=useful.sum(dtype=P.dtype),
        code=flag(impossible.any(), Failure.IMPOSSIBLE_READING),
    )


def _decorrelate(P: Array, H: Array, R: Array) -> tuple[Array, Array, Array]:
    """A unit triangular `T` that makes the innovations nearly independent.

    Any such `T` leaves the posterior and the likelihood as they are, so it needs no derivative and
    may come from a slightly shifted `S`, which always factorises. Forming `S` afresh from `T H` and
    `T R T'` then recovers the digits that a vague `P` took from `R`, and a redundant reading shows
    as a variance within rounding of zero.

    Also returns which rows of `T` are not redundant, and the standard deviation taken as zero.
    """
    eps = epsilon(P)
    rounding = 2 * (len(R) + len(P)) * eps
    state_std, noise_std = jnp.sqrt(jnp.abs(diagonal(P))), jnp.sqrt(jnp.abs(diagonal(R)))
    scale = matmul(jnp.abs(H), state_std) ** 2 + noise_std**2
    T = identity_like(R)
    if len(R) > 1:
        shift = jnp.where(scale > 0, rounding * scale, 1)
        W, pivots = whitener(sandwich(H, P) + R + from_diagonal(shift))
        T = W * jnp.sqrt(pivots)[:, None]
    TH = matmul(T, H)
    leak = eps**1.5  # What the shift leaves of a redundant row, relative to its variance.
    signal_floor = rounding * matmul(jnp.abs(TH), state_std) ** 2 + leak * scale
    noise_floor = rounding * matmul(jnp.abs(T), noise_std) ** 2
    signal, noise = (matmul(TH, P) * TH).sum(-1), (matmul(T, R) * T).sum(-1)
    noiseless = jnp.abs(noise) <= jnp.where(noise_std > 0, noise_floor, leak * scale)
    floor = signal_floor + noise_floor
    # With a lifted state the "signal" can be negative and cancel the noise.
    cancelled = (signal < 0) & (jnp.abs(signal + noise) <= noise_floor + leak * scale)
    redundant = (noiseless & (jnp.abs(signal) <= floor)) | cancelled
    return T, ~redundant, jnp.sqrt(floor)


def update_information(
    belief: Gaussian, matrix: Float[Array, "state state"], vector: Float[Array, " state"]
) -> Update:
    """Condition on readings given as `matrix = H' R^-1 H` and `vector = H' R^-1 y`.

    The matrix may be singular. These two do not hold all of the likelihood: what is left is the
    log-density of `N(0, R)` at `y - H mean`, with the updated mean. Split this way, every term is
    of the size of a residual, however large the readings are.
    """
    mean, cov, score, curvature, contraction, log_det = _inform(
        belief.mean, belief.cov, matrix, vector
    )
    misfit = (score * matmul(belief.cov, score)).sum()
    zero, ok = jnp.zeros((), cov.dtype), jnp.zeros((), jnp.int32)
    return Update(mean, cov, score, curvature, contraction, log_det, misfit, zero, ok)


@jax.custom_jvp
@jax.jit
def _inform(m: Array, P: Array, J: Array, b: Array) -> tuple[Array, ...]:
    # With C' C = J and C' z = b, the readings are as good as z = C x + unit noise.
    result = no_update(unchecked_gaussian(m, P))
    C, z = semidefinite_root(J, b[:, None])
    # Row by row needs no second factorisation, but only one product of large matrices is fast.
    size = 1 if len(J) <= SMALL else len(J)
    for i in range(0, len(J), size):
        result = _correct(result, C[i : i + size], None, z[i : i + size, 0])
    return tuple(result._replace(cov=symmetrize(result.cov))[:6])


@_inform.defjvp
def _inform_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # A root of J has no derivative where its rank changes, but the update is smooth there:
    #     A = (I + P J)^-1,  cov = A P,  curvature = J A,  score = A' (b - J m),
    #     mean = m + P score,  log_det = log det(I + P J).
    # Differentiating these leaves only products of the results.
    dm, dP, dJ, db = tangents
    # JAX 0.10 forgets this rule in a scan that it has differentiated once, which would spoil second
    # derivatives. It cannot look into a kernel.
    results = mean, cov, score, curvature, A, _ = kernel(lambda: _inform(*primals))
    push, pull = dm + matmul(dP, score), db - matmul(dJ, mean)
    return results, (
        matmul(A, push) + matmul(cov, pull),
        sandwich(A, dP) - sandwich(cov, dJ),
        matmul(pull, A) - matmul(curvature, push),
        sandwich(A.T, dJ) - sandwich(curvature, dP),
        -matmul(matmul(A, dP), curvature) - matmul(matmul(cov, dJ), A),
        (curvature * dP + cov * dJ).sum(),
    )
