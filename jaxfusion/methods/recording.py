"""The linear model under which a method's estimates are those of the Kalman filter.

A method may linearise a step, drop readings, change their noise, or widen the predicted belief,
before it hands the step to a Kalman update. That update reports what it was given. A wider belief
counts as further process noise.
"""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array

from jaxfusion.kalman.diffuse.belief import DiffuseBelief, initial_belief
from jaxfusion.kalman.linearize import with_dynamics
from jaxfusion.kalman.predict import predict
from jaxfusion.kalman.rounding import standard_deviations
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import diagonal, identity_like, zero_where
from jaxfusion.linalg.tolerances import rank_tolerance
from jaxfusion.methods.delegating import layers
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import unchecked_dynamics
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import changed
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod

_VARYING = ("dynamics", "sensor_matrix", "noise", "cross_cov")


def as_taken(method: AbstractMethod, model: Model, data: Data) -> tuple[Model, Array | None]:
    """That model for one run, without its inputs and offset, and the readings that were used."""
    if method.is_kalman:
        return model, data.observed
    name = " in ".join(type(each).__name__ for each in layers(method)[::-1] if not each.is_kalman)
    if not method.is_recursive:
        raise _refusal(name)
    fields, observed = _Recording(method, name).filter(model, data).details
    # The prior may depend on the dynamics, so it is found before they are replaced.
    model = method.assumed_model(model).window(0, data.steps).linear_part
    fields |= {"prior": starting_belief(model), "offset": None, "predict_first": True}
    return changed(model, **fields), observed


def starting_belief(model: Model) -> Gaussian | DiffuseBelief:
    """The belief that the model's prior stands for."""
    if isinstance(model.prior, Diffuse):
        return initial_belief(model, model.prior, model.dtype)
    return model.prior if isinstance(model.prior, DiffuseBelief) else model.initial


@final
class _Recording(AbstractWrapper):
    """Reports each step's model as the `details`. Its memory is the last update's belief."""

    method: AbstractMethod | None
    name: str = eqx.field(static=True)

    def init_memory(self, model: Model) -> Gaussian:
        belief = starting_belief(model.linear_part)
        belief = belief.given if isinstance(belief, DiffuseBelief) else belief
        return unchecked_gaussian(belief.mean, belief.cov)

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        (inner, last), result = super().update(state, step)
        if result.taken is None:
            raise _refusal(self.name)
        predicted, step = result.taken
        model, motion, std = step.model, step.motion, standard_deviations(predicted.cov)
        added = predicted.cov - predict(last, motion).cov
        added = zero_where(jnp.abs(added) <= rank_tolerance(added) * std * std[:, None], added)
        added *= jnp.where((diagonal(added) < 0).any(), jnp.nan, 1)  # No noise narrows a belief.

        eye, G = identity_like(added), model.dynamics.noise_gain
        G = jnp.where(True if step.moves is None else step.moves, eye if G is None else G, 0)
        Q = jsl.block_diag(model.dynamics.noise_cov, added)
        dynamics = unchecked_dynamics(motion.transition, Q, jnp.hstack([G, eye]), None)
        model = with_dynamics(model, dynamics)
        fields = {name: getattr(model, name) for name in _VARYING}

        belief = self.inner.belief(inner)
        last = belief.given if isinstance(belief, DiffuseBelief) else result.saved.update
        state = inner, unchecked_gaussian(last.mean, last.cov)
        return state, result._replace(details=(fields, step.data.observed))


def _refusal(name: str) -> ValueError:
    return ValueError(
        f"sample cannot use {name}, whose estimate is not the mean of a Gaussian posterior. Leave "
        "method out, or pass a form of the Kalman filter, such as SquareRoot()."
    )
