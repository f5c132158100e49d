"""A method that works one step at a time, and the whole runs that the driver makes of it."""

import dataclasses

from jaxtyping import Array, Float

from jaxfusion.kalman import driver, fixed_lag
from jaxfusion.kalman.step import StepResult
from jaxfusion.kalman.stepper import AbstractStepper
from jaxfusion.models.model import Model
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


class AbstractRecursiveMethod(AbstractStepper):
    """A method that works one step at a time. Implement `update`.

    It then filters whole runs, runs live, and can be wrapped. If it hands its step to
    `Centralized().update`, it also smooths, samples and starts from a `Diffuse` prior.

    By default its state is a `Gaussian`, which the Kalman prediction moves. To carry anything else,
    such as several tracks, also override `init`, `predict` and `belief`.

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

    def filter(self, model: Model, data: Data) -> Estimate:
        return driver.run(self, model, data).estimate

    def smooth(self, model: Model, data: Data) -> Estimate:
        return self._smooth(model, data, None)

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        return self._smooth(model, data, lag)

    def _smooth(self, model: Model, data: Data, lag: int | None) -> Estimate:
        run = driver.run(self, model, data)

        def backward(ends: Array | None) -> StepResult:
            return run.method.backward(run.results.saved, data.ends(ends))

        smoothed = backward(None) if lag is None else fixed_lag.smooth(backward, data.steps, lag)
        smoothed, filtered = smoothed._replace(motion=run.results.motion), run.estimate
        status = driver.check_run(smoothed, run.model, data, smoothed=True)
        return dataclasses.replace(
            filtered, mean=smoothed.mean, cov=smoothed.cov, status=filtered.status.otherwise(status)
        )

    def log_likelihood(self, model: Model, data: Data) -> tuple[Float[Array, ""], Status]:
        value, status = super().log_likelihood(model, data)
        return value, driver.check_likelihood(value, status, self.assumed_model(model), data.length)


def check_recursive(method: AbstractMethod) -> AbstractRecursiveMethod:
    """`method`, if it can be run one step at a time."""
    if not isinstance(method, AbstractRecursiveMethod):
        raise ValueError(
            f"{type(method).__name__} needs a whole run, so it cannot update one step at a time. "
            "Use WeightedMeasurement(), or write it as an AbstractRecursiveMethod."
        )
    return method
