"""The Kalman update of a belief `N(m, P)` with a reading `y = H x + v`, where `cov(v) = R`.

    e = y - H m                                   the innovation
    S = H P H' + R                                its covariance
    K = P H' S^-1                                 the gain
    m <- m + K e
    P <- (I - K H) P (I - K H)' + K R K'          Joseph's form

Only this module does this. `joseph_update` needs an `S` that is well away from singular, so other
modules first bring the readings into such a form. `short_update` takes half the products, and needs
readings that are not far more precise than the belief. `rounding` estimates what each one loses.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfusion._jax.loops import if_any, kernel
from jaxfusion.kalman.rounding import (
    ROUND_OFF,
    Rounding,
    of_joseph_update,
    of_short_update,
)
from jaxfusion.linalg.small import (
    diagonal,
    divider,
    identity_like,
    matmul,
    sandwich,
    symmetrize,
    whitener,
    zero_where,
)
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.models.priors import Gaussian, unchecked_gaussian

LOG_TWO_PI = math.log(2 * math.pi)
# A subtraction that shrinks no variance by more than this factor cancels at most three bits.
_MOST_SHRINKAGE = 8


class Update(NamedTuple):
    """The outcome of an update. Under `jax.jit`, a field that goes unused is never computed.

    Attributes:
        mean: `m + K e`.
        cov: The covariance of its error.
        score: `H' S^-1 e`, the gradient of the log-likelihood in the predicted mean.
        information: `H' S^-1 H`, minus its Hessian.
        contraction: `I - K H`, which takes the predicted error to the updated one.
        log_det: `log det S`.
        nis: `e' S^-1 e`, the normalised innovation squared.
        dof: Its degrees of freedom: the number of readings that carried information.
        code: A `Failure`.
        rounding: The estimated errors of the mean and the variances.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    score: Float[Array, " state"]
    information: Float[Array, "state state"]
    contraction: Float[Array, "state state"]
    log_det: Float[Array, ""]
    nis: Float[Array, ""]
    dof: Float[Array, ""]
    code: Int[Array, ""]
    rounding: Rounding

    @property
    def belief(self) -> Gaussian:
        """The updated mean and covariance."""
        return unchecked_gaussian(self.mean, self.cov)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The log-density of the reading."""
        return log_density(self.dof, self.log_det, self.nis)

    def then(self, later: "Update") -> "Update":
        """This update and a `later` one of its result, as one. Their noises are independent."""
        A = self.contraction
        return Update(
            mean=later.mean,
            cov=later.cov,
            score=self.score + matmul(later.score, A),
            information=self.information + sandwich(A.T, later.information),
            contraction=matmul(later.contraction, A),
            log_det=self.log_det + later.log_det,
            nis=self.nis + later.nis,
            dof=self.dof + later.dof,
            code=jnp.maximum(self.code, later.code),
            rounding=self.rounding.then(later.rounding, later.contraction),
        )


def joseph_update(
    so_far: Update, H: Array, R: Array, y: Array, given: Rounding | None = None
) -> tuple[Update, Array]:
    """Add the reading `y` to the update `so_far`, which `no_update` starts.

    If `y` and `R` were computed, `given` has the errors of `y` and of the diagonal of `R`.

    Also returns the pivots of `S`, whose product is `det S`. They are not added to `log_det`, so
    that a caller with several readings can take all the logarithms at once.
    """
    m, P = so_far.mean, so_far.cov
    e = y - matmul(H, m)
    PH = matmul(P, H.T)
    S = matmul(H, PH) + R
    divide_by_S, pivots = divider(S)
    K = divide_by_S(PH)

    # (I - K H) P. Round-off can leave P unsymmetric between readings, so both terms must use P'.
    AP = P.T - matmul(K, PH.T)
    # When P is far larger than R, that difference cancels to round-off, which is set to zero.
    AP = zero_where(jnp.abs(AP) < ROUND_OFF * epsilon(P) * jnp.abs(P), AP)

    u = divide_by_S(e)
    HA = matmul(H, so_far.contraction)  # H, as it acts on the mean before all updates.
    updated = so_far._replace(
        mean=m + matmul(K, e),
        cov=_joseph_form(AP, H, R, K),
        score=so_far.score + matmul(u, HA),
        information=so_far.information + matmul(divide_by_S(HA.T), HA),
        contraction=so_far.contraction - matmul(K, HA),
        nis=so_far.nis + matmul(e, u),
        rounding=of_joseph_update(so_far.rounding, given, m, P, H, R, K, e, pivots, AP),
    )
    return updated, pivots


def short_update(belief: Gaussian, H: Array, R: Array, y: Array) -> tuple[Update, Array]:
    """As `joseph_update` from `no_update(belief)`, in the short form.

    With `W S W' = I` and `V = W H P`, the gain is `V' W`, and

        m <- m + V' W e                 P <- P - V' V

    Joseph's form adds a term that is zero but for the round-off of that subtraction. It is computed
    only in a step where the subtraction cancels digits.
    """
    m, P = belief.mean, belief.cov
    e = y - matmul(H, m)
    HP = matmul(H, P)
    W, pivots = whitener(matmul(HP, H.T) + R)
    V, WH, We = matmul(W, HP), matmul(W, H), matmul(W, e)
    AP = P - matmul(V.T, V)
    cancels = (_MOST_SHRINKAGE * diagonal(AP) < diagonal(P)).any()
    cov = symmetrize(if_any(cancels, lambda: _joseph_form(AP, H, R, matmul(V.T, W)), lambda: AP))
    updated = no_update(belief)._replace(
        mean=m + matmul(We, V),
        cov=cov,
        score=matmul(We, WH),
        information=matmul(WH.T, WH),
        contraction=identity_like(P) - matmul(V.T, WH),
        nis=matmul(We, We),
        rounding=kernel(lambda: of_short_update(m, P, H, R, y, W, V, We, pivots, cov)),
    )
    return updated, pivots


def _joseph_form(AP: Array, H: Array, R: Array, K: Array) -> Array:
    """`(I - K H) P (I - K H)' + K R K'`, multiplied out, given `AP = (I - K H) P`."""
    return AP - matmul(matmul(AP, H.T) - matmul(K, R), K.T)


def no_update(belief: Gaussian) -> Update:
    """The update with no readings."""
    m, P = belief.mean, belief.cov
    zero, ok = jnp.zeros((), P.dtype), jnp.zeros((), jnp.int32)
    score, information, A = jnp.zeros_like(m), jnp.zeros_like(P), identity_like(P)
    return Update(m, P, score, information, A, zero, zero, zero, ok, Rounding.zero(m))


def log_density(dof: Array, log_det: Array, nis: Array) -> Array:
    """`-(dof log(2 pi) + log det S + e' S^-1 e) / 2`, the log-density of `N(0, S)` at `e`."""
    return -(dof * LOG_TWO_PI + log_det + nis) / 2
