"""The base of the methods that wrap another."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.choice import prepare
from jaxfusion.methods.delegating import AbstractDelegating
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.method import AbstractMethod


class AbstractWrapper(AbstractDelegating):
    """A method that changes what another is given, or what it reports. Override `update`.

    Declare a field `method`, for the method to wrap. Every call that is not overridden is passed on
    to it, so the wrapper can do whatever that method can: run live, smooth, sample, start from a
    `Diffuse` prior and take a nonlinear model.

    Example:
        ```python
        class Clipped(jf.AbstractWrapper):
            method: jf.AbstractMethod | None = None

            def update(self, state, step):
                innovation = step.innovation(self.belief(state))
                limit = 3 * innovation.std
                excess = innovation.mean - innovation.mean.clip(-limit, limit)
                return super().update(state, step.replace(readings=step.data.readings - excess))

        estimate = jf.smooth(model, y, Clipped(jf.SquareRoot()))
        ```
    """

    def memory(self, model: Model) -> Any:
        """Override this to carry arrays of the wrapper's own from step to step, and return their
        first values. The state is then the pair of the wrapped method's state and these."""

    def prepare(self, model: Model) -> AbstractMethod:
        return self.wrapping(prepare(self.inner, model))

    def init(self, model: Model) -> Any:
        return self._join(self.inner.init(model), self.memory(model))

    def predict(self, state: Any, step: Step) -> Any:
        inner, memory = self._split(state)
        return self._join(self.inner.predict(inner, step), memory)

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        """The wrapped method's update with this step. It leaves the `memory` as it is."""
        inner, memory = self._split(state)
        inner, result = super().update(inner, step)
        return self._join(inner, memory), result

    def belief(self, state: Any) -> Gaussian:
        return self.inner.belief(self._split(state)[0])

    def reset(self, state: Any, belief: Gaussian) -> Any:
        inner, memory = self._split(state)
        return self._join(self.inner.reset(inner, belief), memory)

    def has_likelihood(self, state: Any) -> Bool[Array, ""] | bool:
        return self.inner.has_likelihood(self._split(state)[0])

    def loss(self, state: Any) -> Any:
        loss = self.inner.loss(self._split(state)[0])
        return jnp.maximum(loss, Loss.STATE) if self._has_memory else loss

    @property
    def _has_memory(self) -> bool:
        return type(self).memory is not AbstractWrapper.memory

    def _split(self, state: Any) -> tuple[Any, Any]:
        return state if self._has_memory else (state, None)

    def _join(self, inner: Any, memory: Any) -> Any:
        return (inner, memory) if self._has_memory else inner
