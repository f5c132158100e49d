"""Filtering under a model other than the true one."""

from typing import Any, final

import numpy as np

from jaxfusion.kalman.recursive import check_recursive
from jaxfusion.methods.choice import prepare
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models.model import Model, check_same_order
from jaxfusion.models.steps import cast
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod


@final
class Assuming(AbstractWrapper):
    """Run `method` under `model`, whichever model the call is given.

    In `monte_carlo` this shows what a wrong model costs. The covariance is the one that the filter
    claims; `mismatch` gives the true one. Both models must have the same readings. The assumed one
    may leave out the inputs.

    Example:
        ```python
        independent = model.replace(noise=jf.IndependentNoise(model.noise_cov.diagonal()))
        estimate = jf.filter(model, y, jf.Assuming(independent))
        ```
    """

    model: Model
    method: AbstractMethod | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(f"Assuming takes a Model first, not a {type(self.model).__name__}.")

    def prepare(self, model: Model) -> AbstractMethod:
        if self.model.reading_size != model.reading_size:
            raise ValueError(
                f"The assumed model has {self.model.reading_size} readings, and the true one "
                f"{model.reading_size}. Give both the same sensors."
            )
        check_same_order(model, self.model, "The assumed model")
        assumed, true = self.model.dynamics.control, model.dynamics.control
        any_inputs = true is None and not model.is_linear
        if assumed is not None and not any_inputs and np.shape(true)[-1:] != assumed.shape[-1:]:
            raise ValueError(
                f"The assumed model takes {assumed.shape[-1]} inputs, and the true one does not. "
                "Give both a control matrix of that width, with zeros if need be."
            )
        return Assuming(self.model, prepare(self.method, self.model))

    @property
    def smoother_iterates(self) -> bool:
        return self.inner.smoother_iterates

    def assumed_model(self, model: Model) -> Model:
        return self.inner.assumed_model(cast(self.model, model.dtype))

    def bind(self, model: Model) -> Any:
        # The driver has already replaced the model, which leaves this wrapper nothing to do.
        return check_recursive(self.inner).bind(model)

    def filter(self, model: Model, data: Data) -> Estimate:
        return self.inner.filter(self._model_for(data), data)

    def smooth(self, model: Model, data: Data) -> Estimate:
        return self.inner.smooth(self._model_for(data), data)

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        return self.inner.smooth_fixed_lag(self._model_for(data), data, lag)

    def _model_for(self, data: Data) -> Model:
        steps = self.model.steps
        if steps is not None and steps < data.steps:
            raise ValueError(
                f"The assumed model has {steps} steps, and the readings {data.steps}. "
                "Give its per-step arrays one row for each step."
            )
        return cast(self.model.window(0, data.steps), data.readings.dtype)
