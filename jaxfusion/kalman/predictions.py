"""Predictions that follow from a filter's estimates."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion.kalman.data import Data
from jaxfusion.kalman.estimate import Estimate
from jaxfusion.kalman.predict import Motion, motion_of, moving_steps, predict
from jaxfusion.kalman.sensors import Sensors, lift, sensors_of
from jaxfusion.linalg.small import matmul, sandwich, symmetrize
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import map_steps, scan_steps


def one_step_ahead(model: Model, data: Data, estimate: Estimate) -> tuple[Gaussian, Gaussian]:
    """At each step, the state predicted from the estimate before it, and the innovation."""

    def step(mean: Array, cov: Array, motion: Motion, sensors: Sensors, values: Array) -> Any:
        state = predict(unchecked_gaussian(mean, cov), motion)
        lifted = lift(state, motion)
        spread = sandwich(sensors.matrix, lifted.cov) + sensors.noise.matrix(len(values))
        return state, values - matmul(sensors.matrix, lifted.mean), symmetrize(spread)

    def earlier(first: Array, rest: Array) -> Array:
        return jnp.concatenate([first[None], rest[:-1]])

    prior = model.initial
    predicted, residuals, cov = map_steps(
        step,
        earlier(prior.mean, estimate.mean),
        earlier(prior.cov, estimate.cov),
        motion_of(model, data.inputs, moving_steps(model, data.steps)),
        sensors_of(model),
        data.residuals(model),
    )
    return predicted, unchecked_gaussian(jnp.where(data.mask, residuals, jnp.nan), cov)


def coast(belief: Gaussian, motion: Motion, steps: int) -> Gaussian:
    """The state at each of the next `steps`, without readings."""

    def step(belief: Gaussian, motion: Motion) -> tuple[Gaussian, Gaussian]:
        belief = predict(belief, motion)
        return belief, belief

    return scan_steps(step, belief, motion, length=steps)[1]
