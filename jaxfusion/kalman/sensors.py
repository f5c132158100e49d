"""The sensors in a form that hides any correlation with the process noise.

With `cov(w, v) = S`, the innovation has covariance `H P H' + H G S + S' G' H' + R`, and its
covariance with the state is `P H' + G S`. The ordinary formulas give exactly these for

    the state [x, a] with mean [m, 0] and "covariance" [[P, G], [G', 0]],
    read through [H, S'] with noise R.

That matrix is indefinite, but the update is an algebraic identity and does not mind. So no update
rule needs a case for `S`: `R` keeps its structure, and `Q` is never inverted.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.update import Update
from jaxfusion.models.model import Model
from jaxfusion.models.noise import AbstractNoise
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import stepped


@final
class Sensors(eqx.Module):
    """Readings `matrix @ lifted state + noise`, the noise being independent of that state.

    `lifted` is false if the state is known to be the plain one, with a true covariance.
    """

    matrix: Float[Array, "*time reading lifted"] = eqx.field(metadata=stepped(2))
    noise: AbstractNoise
    sizes: tuple[int, ...] = eqx.field(static=True)
    lifted: bool = eqx.field(static=True, default=True)


def sensors_of(model: Model) -> Sensors:
    """The model's sensors, as sensors of the lifted state."""
    matrix = model.sensor_matrix
    if model.cross_cov is not None:
        parts = (matrix, model.cross_cov.mT)
        time = jnp.broadcast_shapes(*(part.shape[:-2] for part in parts))
        matrix = jnp.concatenate([jnp.broadcast_to(p, time + p.shape[-2:]) for p in parts], -1)
    return Sensors(matrix, model.noise, model.sensor_sizes, model.cross_cov is not None)


def lift(predicted: Gaussian, motion: Motion) -> Gaussian:
    """The lifted state after this motion. Without a `cross_cov` it is the state."""
    G = motion.coupling
    if G is None:
        return predicted
    zero = jnp.zeros((G.shape[1],) * 2, G.dtype)
    return unchecked_gaussian(
        jnp.concatenate([predicted.mean, zero[0]]), jnp.block([[predicted.cov, G], [G.T, zero]])
    )


def lower(update: Update, states: int) -> Update:
    """The part of a lifted update, or of a stack of them, that concerns the state itself."""
    x = slice(states)
    return update._replace(
        mean=update.mean[..., x],
        cov=update.cov[..., x, x],
        score=update.score[..., x],
        curvature=update.curvature[..., x, x],
        contraction=update.contraction[..., x, x],
    )
