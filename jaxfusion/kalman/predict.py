"""The prediction step."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion.linalg.small import matmul, sandwich, symmetrize
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import stepped


@final
class Motion(eqx.Module):
    """The dynamics with all that can be done ahead of the loop done.

    Attributes:
        transition: `F`.
        cov: `G Q G'`.
        drift: `B u`, if the model has inputs.
        coupling: `G`, if the model has a `cross_cov`, so that `cov(G w, v) = coupling S`.
    """

    transition: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    cov: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    drift: Float[Array, "*time state"] | None = eqx.field(metadata=stepped(1))
    coupling: Float[Array, "*time state noise"] | None = eqx.field(metadata=stepped(2))


def moving_steps(model: Model, steps: int) -> Bool[Array, " time"] | None:
    """Which steps begin with a move: all (`None`), or all but the first."""
    return None if model.predict_first else jnp.arange(steps) > 0


def motion_of(model: Model, inputs: Array | None, moves: Bool[Array, " *time"] | None) -> Motion:
    """The motion at each step. Where `moves` is false it leaves the state as it is."""
    dynamics = model.dynamics
    drift = coupling = None
    if dynamics.control is not None and inputs is not None:
        drift = (dynamics.control * inputs[..., None, :]).sum(-1)
    eye = jnp.eye(model.state_size, dtype=dynamics.transition.dtype)
    if model.cross_cov is not None:
        coupling = eye if dynamics.noise_gain is None else dynamics.noise_gain
    motion = Motion(dynamics.transition, dynamics.process_cov, drift, coupling)
    if moves is None:
        return motion
    each = moves[..., None, None]
    return Motion(
        jnp.where(each, motion.transition, eye),
        jnp.where(each, motion.cov, 0),
        None if drift is None else jnp.where(moves[..., None], drift, 0),
        None if coupling is None else jnp.where(each, coupling, 0),
    )


def predict(belief: Gaussian, motion: Motion) -> Gaussian:
    """Move one step: `m <- F m + B u` and `P <- F P F' + G Q G'`."""
    mean = matmul(motion.transition, belief.mean)
    cov = symmetrize(sandwich(motion.transition, belief.cov) + motion.cov)
    return unchecked_gaussian(mean if motion.drift is None else mean + motion.drift, cov)
