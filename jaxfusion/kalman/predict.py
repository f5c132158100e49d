"""The Kalman prediction: `m <- F m + B u` and `P <- F P F' + G Q G'`."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion.linalg.small import matmul, matvec, sandwich, symmetrize
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import scan_steps, stepped


@final
class Motion(eqx.Module):
    """The move of a step, with the products that need no state already taken.

    Attributes:
        transition: `F`.
        cov: `G Q G'`.
        drift: `B u`, or `None` for a model without inputs.
        noise_gain: `G`, which only a model with a `cross_cov` needs. Otherwise `None`.
    """

    transition: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    cov: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    drift: Float[Array, "*time state"] | None = eqx.field(metadata=stepped(1))
    noise_gain: Float[Array, "*time state noise"] | None = eqx.field(metadata=stepped(2))


def predict(belief: Gaussian, motion: Motion) -> Gaussian:
    """Move one step."""
    mean = matmul(motion.transition, belief.mean)
    cov = symmetrize(sandwich(motion.transition, belief.cov) + motion.cov)
    return unchecked_gaussian(mean if motion.drift is None else mean + motion.drift, cov)


def propagate(belief: Gaussian, motion: Motion, steps: int) -> Gaussian:
    """The state after each of the next `steps` moves, with no readings."""

    def step(belief: Gaussian, motion: Motion) -> tuple[Gaussian, Gaussian]:
        belief = predict(belief, motion)
        return belief, belief

    return scan_steps(step, belief, motion, length=steps)[1]


def moving_steps(model: Model, steps: int) -> Bool[Array, " time"] | None:
    """Which steps begin with a move: all (`None`), or all but perhaps the first."""
    return None if model.predict_first else (jnp.arange(steps) > 0) | model.moves_first


def motion_of(
    model: Model,
    inputs: Array | None,
    moves: Bool[Array, " *time"] | None,
    *,
    drift: Array | None = None,
) -> Motion:
    """The motion at each step. Where `moves` is false it leaves the state as it is.

    `drift` is `B u`, if that is already known. Of nonlinear dynamics this is only the linear part,
    since the rest depends on the state.
    """
    dynamics = model.dynamics.linear_part
    F, cov, G = dynamics.transition, dynamics.process_cov, None
    if dynamics.control is not None and inputs is not None:
        drift = matvec(dynamics.control, inputs)
    eye = jnp.eye(model.state_size, dtype=F.dtype)
    if model.cross_cov is not None:
        G = eye if dynamics.noise_gain is None else dynamics.noise_gain
    if moves is None:
        return Motion(F, cov, drift, G)

    def if_moving(array: Any, rank: int, otherwise: Array | int = 0) -> Any:
        if array is None:
            return None
        return jnp.where(*jnp.broadcast_arrays(moves[(..., *(None,) * rank)], array, otherwise))

    return Motion(if_moving(F, 2, eye), if_moving(cov, 2), if_moving(drift, 1), if_moving(G, 2))
