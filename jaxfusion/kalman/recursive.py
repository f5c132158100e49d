"""A method that works one step at a time, and the whole runs that the driver makes of it."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.kalman import driver, fixed_lag
from jaxfusion.kalman.stepper import AbstractStepper
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag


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


def check_recursive(method: AbstractMethod) -> AbstractRecursiveMethod:
    """`method`, if it can be run one step at a time."""
    if not isinstance(method, AbstractRecursiveMethod):
        raise ValueError(
            f"{type(method).__name__} needs a whole run, so it cannot update one step at a time. "
            "Use WeightedMeasurement(), or write it as an AbstractRecursiveMethod."
        )
    return method
