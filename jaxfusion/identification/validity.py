"""Whether a traced model is one that its constructors would accept.

An indefinite covariance can still give a finite likelihood, and often a higher one. Parameters
that are valid by construction never get there. Plain numbers in `fit_parameters` can, and so can
`Q` and `R` beside a `cross_cov` that is held.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfusion.linalg.small import diagonal, epsilon
from jaxfusion.models.model import Model
from jaxfusion.models.noise import (
    AbstractNoise,
    BlockNoise,
    CommonModeNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import map_steps


def is_valid(model: Model) -> Bool[Array, ""]:
    """Whether all of the model's covariances are semidefinite."""
    model = lax.stop_gradient(model)
    covs = [model.dynamics.noise_cov, *_noise_parts(model.noise, model.reading_size)]
    if isinstance(model.prior, Gaussian):
        covs.append(model.prior.cov)
    if model.cross_cov is not None:
        covs.append(map_steps(_joint, model))
    return jnp.stack([_is_semidefinite(cov) for cov in covs]).all()


def _joint(model: Model) -> Array:
    S = jnp.asarray(model.cross_cov)
    return jnp.block([[model.dynamics.noise_cov, S], [S.T, model.noise_cov]])


def _noise_parts(noise: AbstractNoise, readings: int) -> list[Array]:
    match noise:
        case IndependentNoise():
            return [noise.variances[..., None, None]]
        case BlockNoise():
            return list(noise.stacks)
        case CommonModeNoise():
            return [*_noise_parts(noise.own, readings), noise.shared_cov]
        case ExchangeableNoise(variance=D, covariance=C):
            count = readings // D.shape[-1]
            margin = count * epsilon(D) * D
            return [D] if count == 1 else [D - C + margin, D + (count - 1) * C + margin]
        case _:
            return [noise.matrix(readings)]


def _is_semidefinite(cov: Array) -> Array:
    n, variances = cov.shape[-1], diagonal(cov)
    if n == 1:
        return (variances >= 0).all()
    # Half the tolerance of the constructors, so that they accept whatever passes here.
    shift = jnp.where(
        variances == 0, jnp.finfo(cov.dtype).tiny, epsilon(cov) ** 0.5 / 2 * variances
    )
    shifted = cov + np.eye(n, dtype=cov.dtype) * shift[..., None]
    return jnp.isfinite(jnp.linalg.cholesky(shifted)).all()
