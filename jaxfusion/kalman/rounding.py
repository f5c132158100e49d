"""Estimates of what one update loses to rounding. `monitor` carries them on, and judges them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfusion.linalg.small import diagonal, identity_like, matmul
from jaxfusion.linalg.tolerances import epsilon

# The largest estimated errors that pass: as a share of a variance, and of a standard deviation.
VARIANCE_LIMIT = 0.003
MEAN_LIMIT = 0.125
# The round-off in an entry of `K H`, in units of eps: one for each operation behind it.
ROUND_OFF = 4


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


def standard_deviations(cov: Array) -> Array:
    """`sqrt |diag(cov)|`, without a derivative. Entry `(i, j)` is rounded by `eps s[i] s[j]`."""
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))


def magnitude(P: Array, H: Array, R: Array) -> Array:
    """`(|H| s)^2 + diag(R)`, with `s` the standard deviations of `P`: the size of the terms on the
    diagonal of `S`, before any of them cancel."""
    return matmul(jnp.abs(H), standard_deviations(P)) ** 2 + jnp.abs(diagonal(R))


def size_of_innovation(T: Array, y: Array, H: Array, m: Array) -> Array:
    """The size of the terms of `T (y - H m)`, before any of them cancel."""
    return matmul(jnp.abs(T), jnp.abs(y) + matmul(jnp.abs(H), jnp.abs(m)))


def of_combined_readings(T: Array, size: Array, P: Array, H: Array, R: Array) -> Rounding:
    """The errors of the readings `T (y - H m)`, whose terms have this `size`, and of their
    variances `T R T'`. `T` is unit triangular, and the errors of `T H` count as further noise."""
    eps, absolute = epsilon(P), jnp.abs(T)
    subtracted = matmul(absolute - identity_like(T), matmul(jnp.abs(H), standard_deviations(P)))
    variance = eps * matmul(absolute, standard_deviations(R)) ** 2 + (eps * subtracted) ** 2
    return Rounding(eps / 2 * size, variance)


def of_joseph_update(earlier: Rounding, given: Rounding | None, *terms: Array) -> Rounding:
    """The `earlier` errors and those of one more update, whose reading has the errors `given`.

    With `s` the standard deviations of `P`, `a = |I - K H| s`, `c = (eps (|H| s)^2 + dR) / pivots`
    the relative error of `S`, and `dy` and `dR` the given errors, the update adds

        to a variance:  eps max(s, a) a + (|K| sqrt(dR))^2 + max(c) diag((I - K H) P)
        to a mean:      |K| (dy + (eps |H| |m| + (eps + c) |e|) / 2)

    Entry `(i, j)` of `P` is uncertain by `eps s[i] s[j]`, and Joseph's form multiplies that by
    `I - K H` on one side or both. So a vague state that is read directly loses nothing.
    """
    given, (m, P, H, R, K, e, pivots, AP) = lax.stop_gradient((given, terms))
    eps, s, eye = epsilon(P), standard_deviations(P), identity_like(P)
    dy, dR = given or (0, eps * jnp.abs(diagonal(R)))
    A = jnp.abs(eye - matmul(K, H))
    # A diagonal entry of A is uncertain by its round-off. But if that is all of it, and the
    # variance was set to zero, Joseph's form is exact.
    exact = (AP == 0) & (ROUND_OFF * eps > A)
    A = jnp.where(eye == 0, A, jnp.where(exact, 0, A + ROUND_OFF * eps))
    a = matmul(A, s)
    c = (eps * matmul(jnp.abs(H), s) ** 2 + dR) / jnp.abs(pivots)
    e_error = dy + (eps * matmul(jnp.abs(H), jnp.abs(m)) + (eps + c) * jnp.abs(e)) / 2
    from_noise = matmul(jnp.abs(K), jnp.sqrt(dR)) ** 2
    variance = eps * jnp.maximum(s, a) * a + from_noise + c.max() * jnp.abs(diagonal(AP))
    return earlier.then(Rounding(matmul(jnp.abs(K), e_error), variance), A)


def of_short_update(*terms: Array) -> Rounding:
    """The errors of `m + V' W e` and of `P - V' V`.

    The subtraction loses at most `eps` of each variance before it. The relative error `c` of `S`
    passes into the variances after it, and into the correction of the mean.
    """
    m, P, H, R, y, W, V, We, pivots, cov = lax.stop_gradient(terms)
    eps = epsilon(P)
    c = eps * (magnitude(P, H, R) / pivots).max()
    mean = matmul(eps * size_of_innovation(W, y, H, m) + c * jnp.abs(We), jnp.abs(V)) / 2
    return Rounding(mean, eps * jnp.abs(diagonal(P)) + c * jnp.abs(diagonal(cov)))
