"""The update with a few readings whose `H` is new at every step, so that nothing can be prepared.

With `W R W' = I`, the readings `W y` have independent noise of unit variance. Taking them in one at
a time needs no factorisation of `S`, and is about twice as fast as `safe_update`.
"""

from typing import final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfusion.kalman.exact import AbstractKalmanMethod, Stacked
from jaxfusion.kalman.rounding import Rounding, size_of_innovation
from jaxfusion.kalman.update import Update, joseph_update, no_update
from jaxfusion.linalg.small import diagonal, matmul, restrict, symmetrize, whitener
from jaxfusion.linalg.tolerances import epsilon, rank_tolerance
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


@final
class Whitened(AbstractKalmanMethod):
    """The Kalman filter for an `R` that has an inverse. Any other fails the step."""

    def condition(self, predicted: Gaussian, terms: Stacked) -> Update:
        m, H, R, y = predicted.mean, terms.matrix, terms.noise_cov, terms.values
        dof = jnp.asarray(len(y), y.dtype)
        if (seen := terms.observed) is not None:
            H, R, dof = jnp.where(seen[:, None], H, 0), restrict(R, seen), seen.sum(dtype=y.dtype)
        W, own = whitener(R)
        # The errors of `W (y - H m)`, and of the unit variances.
        size, eps = size_of_innovation(W, y, H, m), epsilon(y)
        errors = Rounding(eps / 2 * size[:, None], eps * (diagonal(R) / own)[:, None])

        def take(so_far: Update, row: tuple) -> tuple[Update, Array]:
            return joseph_update(so_far, row[0], jnp.ones((1, 1), y.dtype), *row[1:])

        # Updating the error of `m` keeps a large mean out of the products with `W`.
        start = no_update(unchecked_gaussian(jnp.zeros_like(m), predicted.cov))
        rows = (
            matmul(W, H)[:, None],
            matmul(W, y - matmul(H, m))[:, None],
            lax.stop_gradient(errors),
        )
        result, pivots = lax.scan(take, start, rows)
        return result._replace(
            mean=m + result.mean,
            cov=symmetrize(result.cov),
            log_det=jnp.log(pivots[:, 0] * own).sum(),
            dof=dof,
            code=flag(~(own > rank_tolerance(R) * diagonal(R)).all(), Failure.SINGULAR_NOISE),
        )
