"""What a step of track fusion loses to rounding."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion.kalman.rounding import Rounding
from jaxfusion.linalg.small import diagonal, matmul
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.methods.tracks.local import Blocks, LocalUpdate
from jaxfusion.methods.tracks.rules import FusedTrack, as_joint


def fusion_rounding(rule: str, update: LocalUpdate, cross_covs: Any, fused: FusedTrack) -> Rounding:
    """The errors of the local updates, and of fusion, which subtracts the local variances."""
    eps, tracks = epsilon(fused.mean), update.track
    variances = jnp.abs(diagonal(tracks.cov))
    error = 4 * eps * variances.max(0)
    if rule == "optimal":
        error += _left_out(cross_covs, variances, fused)
    if rule == "scalar":
        # The weights are ratios of differences of traces. If one state's variance swamps those,
        # they are round-off, and move each state by a share of how far its tracks are `apart`.
        apart = jnp.abs(variances + variances[0] - 2 * diagonal(cross_covs[0])).max(0)
        share = jnp.minimum(error.sum() / jnp.where(apart.any(), apart.sum(), 1), 1)
        error += 2 * share * jnp.sqrt(apart) * jnp.sqrt(variances.max(0))
    own = Rounding(jnp.zeros_like(fused.mean), error)
    # Local errors are not carried from step to step, so they get a wider margin instead.
    local = update.rounding._replace(variance=4 * update.rounding.variance)
    return own.plus_share_of(local, tracks.cov, fused.cov)


def _left_out(cross_covs: Blocks, variances: Array, fused: Any) -> Array:
    """The variance that the optimal rule could not remove, for want of digits.

    The optimal error is uncorrelated with its difference from any track. The rule leaves out a
    difference whose variance `v` is round-off. If the error has the covariance `c` with that one,
    exact arithmetic would have removed a further `c^2 / v`.
    """
    n = len(fused.mean)
    with_tracks = matmul(fused.weights.swapaxes(0, 1).reshape(n, -1), as_joint(cross_covs))
    c = (with_tracks.reshape(n, -1, n) - fused.cov[:, None]).reshape(n, -1)
    v = 4 * epsilon(c) * (variances + jnp.abs(diagonal(fused.cov))[None]).reshape(1, -1)
    return jnp.where(v > 0, c / v * c, 0).max(1)
