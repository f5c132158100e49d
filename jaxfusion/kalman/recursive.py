"""A method that works one step at a time: what it must define, and what it gets for that.

    state = method.init(model)
    for each row:
        state = method.predict(state, step)
        state, result = method.update(state, step)

`driver` runs that loop, for whole runs and for the live calls alike.
"""

import abc
import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman import driver, fixed_lag
from jaxfusion.kalman.cross_cov import sensors_of
from jaxfusion.kalman.predict import motion_of, predict
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag


class AbstractRecursiveMethod(AbstractMethod):
    """A method that works one step at a time. Implement `update`.

    It then filters whole runs, runs live, and can be wrapped by `Gated`, `Constrained` and
    `Assuming`. By default its state is a `Gaussian`, which the Kalman prediction moves. To carry
    anything else, such as several tracks, also override `init`, `predict` and `belief`.

    Example:
        ```python
        class FadingMemory(jf.AbstractRecursiveMethod):
            factor: float

            def update(self, state, step):
                inflated = jf.Gaussian(state.mean, self.factor * state.cov)
                return jf.Centralized().update(inflated, step)

        estimate = jf.filter(model, y, FadingMemory(1.1))
        ```
    """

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

    def bind(self, model: Model) -> "AbstractRecursiveMethod":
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
        """The smoother, from what a run saved. No row after one of `ends` informs one before it."""
        raise self.lacks("smoother")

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

    # What every recursive method gets.

    def make_steps(self, model: Model, data: Data, moves: Array | None) -> Step:
        """A block of steps, with this method's precomputed terms."""
        motion = motion_of(model, data.inputs, moves)
        steps = Step(model, data, moves, motion, sensors_of(model), data.residuals(model))
        return dataclasses.replace(steps, terms=self.precompute(steps))

    def update_alone(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        """`update` with its precomputed and deferred work, for a wrapper that has changed the
        step's `model` or `data`."""
        return driver.update_alone(self, state, step.model, step.data, step.moves)

    def filter(self, model: Model, data: Data) -> Estimate:
        run = driver.run(self, model, data)
        results = run.results
        return Estimate(
            results.mean,
            results.cov,
            run.log_likelihood,
            run.status,
            results.details,
            _origin=run.origin,
        )

    def smooth(self, model: Model, data: Data) -> Estimate:
        return self._smooth(model, data, None)

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        return self._smooth(model, data, lag)

    def _smooth(self, model: Model, data: Data, lag: int | None) -> Estimate:
        run = driver.run(self, model, data)
        backward = functools.partial(run.method.backward, run.results.saved)
        smoothed = backward(None) if lag is None else fixed_lag.smooth(backward, data.steps, lag)
        assumed = self.assumed_model(model).window(0, data.steps)
        smoothed = smoothed._replace(motion=run.results.motion)
        status = run.status.otherwise(driver.check_run(smoothed, assumed, data, smoothed=True))
        return Estimate(
            smoothed.mean,
            smoothed.cov,
            run.log_likelihood,
            status,
            run.results.details,
            _origin=run.origin,
        )

    def log_likelihood(self, model: Model, data: Data) -> tuple[Float[Array, ""], Status]:
        value, status = super().log_likelihood(model, data)
        diffuse = isinstance(self.assumed_model(model).prior, Diffuse)
        code = flag(jnp.isnan(value), Failure.UNDETERMINED if diffuse else Failure.NOT_FINITE)
        return value, status.otherwise(Status.first(code[None], data.steps - 1))
