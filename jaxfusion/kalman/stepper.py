"""The steps of a recursive method, which `driver` runs for whole runs and live calls alike.

state = method.init(model)
for each row:
    state = method.predict(state, step)
    state, result = method.update(state, step)
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfusion.kalman import smoother
from jaxfusion.kalman.diffuse import smoother as diffuse_smoother
from jaxfusion.kalman.predict import predict
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import changed, index_steps
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod


class AbstractStepper(AbstractMethod):
    """The half of `AbstractRecursiveMethod` that says what one step does."""

    @property
    def is_recursive(self) -> bool:
        return True

    def init(self, model: Model) -> Any:
        """The state before the first step: any pytree of arrays."""
        return model.initial

    def predict(self, state: Any, step: Step) -> Any:
        """The state after the step's move."""
        return predict(state, step.motion)

    @abc.abstractmethod
    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        """Take in the step's readings. Return the new state, and what to report."""

    def belief(self, state: Any) -> Gaussian:
        """The mean and covariance that a state stands for, after `predict` or after `update`."""
        return state

    # The rest is optional.

    def reset(self, state: Any, belief: Gaussian) -> Any:
        """The updated state with its belief replaced, as `Constrained(feedback=True)` needs."""
        if not isinstance(state, Gaussian):
            raise ValueError(
                f"{type(self).__name__} cannot restart from another estimate, since it carries "
                "more than one mean and covariance. Pass feedback=False, or use another method."
            )
        return belief

    def bind(self, model: Model) -> "AbstractStepper":
        """The method whose steps are run. Do here, once, what depends on the model alone."""
        return self

    def precompute(self, steps: Step) -> Any:
        """Work that needs no state, for a block of steps at once. `update` gets it as `terms`."""
        return None

    def deferred_terms(self, saved: Any, steps: Step) -> tuple[Any, Any]:
        """For a block of steps, what `update` left to be done after the loop: a term to add to
        each log-likelihood, and a further `Failure` code."""
        return 0, 0

    def backward(self, saved: Any, ends: Bool[Array, " time"] | None) -> StepResult:
        """The smoother, from what a run saved. No row after one of `ends` informs one before it.

        By default it is the Kalman smoother, if `update` passes on what a Kalman update saved.
        """
        if not isinstance(saved, smoother.Saved):
            raise self.lacks("smoother")
        if isinstance(saved.extra, diffuse_smoother.DiffuseSaved):
            return diffuse_smoother.smooth(saved, ends)
        smoothed = smoother.smooth(saved.update, saved.transition, ends)
        return StepResult(smoothed.mean, smoothed.cov, rounding=smoothed.rounding)

    def has_likelihood(self, state: Any) -> Bool[Array, ""] | bool:
        """Whether the likelihood of a run that ends in this state is defined."""
        return True

    def loss(self, state: Any) -> Any:
        """What a run that ends in this state loses if it is resumed from its estimate, as a `Loss`.
        By default nothing if the state is a `Gaussian`, and otherwise that state."""
        return Loss.NONE if isinstance(state, Gaussian) else Loss.STATE

    def numbers_per_step(self, model: Model) -> int:
        """About how many numbers a step keeps in memory. It sets the length of a block."""
        return model.reading_size**2 + model.state_size**2

    # These are not meant to be overridden.

    def make_steps(self, model: Model, data: Data, moves: Array | None) -> Step:
        """A block of steps, with this method's precomputed terms."""
        steps = Step(model, data, moves)
        terms = self.precompute(steps)
        return steps if terms is None else Step(model, data, moves, steps.motion, terms=terms)

    def update_alone(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        """`update` with its precomputed and deferred work, for a step that has been edited."""
        steps = self.make_steps(step.model, *_as_block((step.data, step.moves)))
        state, result = self.update(state, changed(step, _terms=index_steps(steps, 0).terms))
        deferred = self.deferred_terms(_as_block(result.saved), steps)
        return state, result.plus(*(jnp.broadcast_to(each, 1)[0] for each in deferred))


def _as_block(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a)[None], tree)
