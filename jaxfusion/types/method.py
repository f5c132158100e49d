"""What a method is."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxfusion.models.model import Model
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import Status


class AbstractMethod(eqx.Module):
    """A way to estimate the states of one whole run. Implement `filter`.

    The calls of the library check the input, and add jit, run axes and the raising of failures.
    A method that works one step at a time should subclass `AbstractRecursiveMethod` instead, which
    also lets it run live and inside `Gated`.

    Example:
        ```python
        class Cautious(jf.AbstractMethod):
            def filter(self, model, data):
                best = jf.Centralized().filter(model, data)
                return jf.Estimate(best.mean, 2 * best.cov, None, best.status)
        ```
    """

    # Whether it can be given a nonlinear model. If not, the calls wrap it in `Extended`.
    takes_functions: ClassVar[bool] = False
    # Whether it is a form of the Kalman filter, on the model and the readings as they are given.
    is_kalman: ClassVar[bool] = False

    @abc.abstractmethod
    def filter(self, model: Model, data: Data) -> Estimate:
        """Estimate each state of one run. This is compiled, so report failure in the status."""

    def smooth(self, model: Model, data: Data) -> Estimate:
        """Estimate each state of one run from all of its readings."""
        raise self.lacks("smoother")

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        """Estimate the state of each row `t` of one run from the rows up to `t + lag`."""
        raise self.lacks("fixed-lag smoother")

    def log_likelihood(self, model: Model, data: Data) -> tuple[Float[Array, ""], Status]:
        """The log-likelihood of one run. By default that of `filter`."""
        estimate = self.filter(model, data)
        if estimate.log_likelihood is None:
            raise self.lacks("likelihood")
        return estimate.log_likelihood, estimate.status

    def prepare(self, model: Model) -> "AbstractMethod":
        """The method to run for this model, chosen before compilation.

        The model's values can be read here, unless the caller is inside `jax.jit` or the like.
        For a model that this method cannot handle, raise `ValueError` and name one that can.
        """
        return self

    def fallback(self, failure: Failure) -> "AbstractMethod | None":
        """A slower method that has the same result, and may avoid this failure or warning.

        Outside `jax.jit`, a call that has one is repeated with it.
        """
        return None

    @property
    def shift_invariant(self) -> bool:
        """Whether adding a known path to the true states adds the same path to the estimates.

        `monte_carlo` can then simulate the errors directly, which stays accurate in float32.
        """
        return False

    @property
    def is_recursive(self) -> bool:
        """Whether it can be run one step at a time."""
        return False

    @property
    def smoother_iterates(self) -> bool:
        """Whether `smooth` linearises a nonlinear model again, along the smoothed path."""
        return False

    @property
    def has_own_dynamics(self) -> bool:
        """Whether it moves the state by other dynamics than those of `assumed_model`, so that only
        its own steps can predict."""
        return False

    def causal(self, estimate: Estimate) -> Estimate:
        """Of this method's result, the estimates from which each next row is predicted."""
        return estimate

    def assumed_model(self, model: Model) -> Model:
        """The model that this method filters with when a call passes it `model`."""
        return model

    def lacks(self, feature: str) -> ValueError:
        """The error for a call that needs a feature which this method does not have."""
        return ValueError(f"{type(self).__name__} has no {feature}. Use WeightedMeasurement().")
