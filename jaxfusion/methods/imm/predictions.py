"""What an `IMM` expects of a row before it has seen it: in each mode, and over all of them."""

import dataclasses
from operator import itemgetter
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfusion.kalman.predictions import predict_readings
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.delegating import layers
from jaxfusion.methods.imm.inner import step_of
from jaxfusion.methods.imm.method import AfterSwitch
from jaxfusion.methods.nonlinear.step import linearized_for
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models.angles import Angles, wrap
from jaxfusion.models.mixture import merge, stack
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod


class ModePrediction(NamedTuple):
    """One mode's step, between its move and its update."""

    log_probability: Float[Array, ""]
    method: Any
    state: Any
    step: Step

    @property
    def belief(self) -> Gaussian:
        """The predicted state."""
        return self.method.belief(self.state)

    @property
    def linear(self) -> Step:
        """The step, with any functions linearised as the mode's method will."""
        if self.step.model.is_linear:
            return self.step
        return linearized_for(self.method, self.state, self.step)


def by_mode(method: Any, state: Any, step: Step) -> list[ModePrediction]:
    """The predictions in the predicted `state` of an `IMM`, or of wrappers around one."""
    imm: Any = layers(method)[-1]
    parts = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, AfterSwitch))
    (own,) = (part for part in parts if isinstance(part, AfterSwitch))
    found = {}
    for group, states in zip(imm.groups(), own.states, strict=True):
        for row, (i, (inner, mode)) in enumerate(zip(*group, strict=True)):
            predicted, now = jax.tree.map(itemgetter(row), states), step_of(inner, mode, step)
            found[i] = ModePrediction(own.log_probabilities[i], inner, predicted, now)
    return [found[i] for i in sorted(found)]


class Predictions(NamedTuple):
    """The means and covariances of the mixtures over the modes, given the earlier rows.

    Attributes:
        state: The state.
        readings: The readings, with their offset and noise.
        innovations: The row less `readings`, with NaN in the gaps.
        inner: The `.details` of the method itself.
    """

    state: Gaussian
    readings: Gaussian
    innovations: Gaussian
    inner: Any


@final
class Predicting(AbstractWrapper):
    """An `IMM`, or wrappers around one, with `Predictions` as the `details`."""

    method: AbstractMethod | None

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        modes = by_mode(self.inner, state, step)
        weights = jnp.exp(jnp.stack([mode.log_probability for mode in modes]))
        angles: Angles = tuple({i for mode in modes for i in mode.step.model.reading_angles})
        readings = merge(weights, stack([_readings(mode) for mode in modes]), angles)
        seen, y = step.data.mask, step.data.readings
        e = jnp.where(seen, wrap(jnp.where(seen, y, 0) - readings.mean, angles), jnp.nan)

        updated, result = self.inner.update(state, step)
        innovations = unchecked_gaussian(e, readings.cov)
        details = Predictions(self.belief(state), readings, innovations, result.details)
        return updated, result._replace(details=details)


def predictions_of(method: AbstractMethod, model: Model, data: Data) -> Predictions:
    """Those of every step of one run."""
    return Predicting(method).filter(model, data).details


def _readings(mode: ModePrediction) -> Gaussian:
    """The readings that a mode expects. Missing ones count too, where their function is finite."""
    row = mode.step.data

    def linear(mode: ModePrediction, observed: Array | None) -> Step:
        data = Data(jnp.where(row.mask, row.readings, 0), observed, row.inputs)
        return mode._replace(step=dataclasses.replace(mode.step, data=data)).linear

    usable = None
    if row.observed is not None and not mode.step.model.is_linear:
        state, step = lax.stop_gradient((mode.state, mode.step))
        tried: Any = linear(mode._replace(state=state, step=step), None).model.offset
        usable = row.observed | jnp.isfinite(tried)
    step = linear(mode, usable)
    found, offset = predict_readings(mode.belief, step.motion, step.sensors), step.model.offset
    return found if offset is None else unchecked_gaussian(found.mean + offset, found.cov)
