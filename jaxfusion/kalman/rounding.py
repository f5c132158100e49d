"""Estimates of what one update loses to rounding. `monitor` carries them on, and judges them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfusion.linalg.small import diagonal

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


def standard_deviations(cov: Array) -> Array:
    """`sqrt |diag(cov)|`, without a derivative. Entry `(i, j)` is rounded by `eps s[i] s[j]`."""
    return jnp.sqrt(jnp.abs(diagonal(lax.stop_gradient(cov))))
