"""Passing every call on to another method."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfusion.kalman.linearize import rule_of
from jaxfusion.kalman.recursive import AbstractRecursiveMethod, check_recursive
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod


class AbstractDelegating(AbstractRecursiveMethod):
    """Passes everything on to the field `method`. A subclass overrides what it changes.

    This is `AbstractWrapper` without its `prepare`, for the wrappers that `prepare` itself adds.
    """

    if not TYPE_CHECKING:  # A type checker would take it for the first field of every subclass.
        method: eqx.AbstractVar[Any]

    takes_functions: ClassVar[bool] = True
    # Whether `update` always hands on the step that it got. Only then can the wrapped method work
    # ahead of the loop, and otherwise it prepares each step alone.
    keeps_step: ClassVar[bool] = False

    @property
    def inner(self) -> Any:
        """The wrapped method, which is `WeightedMeasurement()` unless one was given."""
        method = self.method  # type: ignore[attr-defined]
        return WeightedMeasurement() if method is None else method

    def wrapping(self, method: AbstractMethod) -> Self:
        """This wrapper around another method."""
        return eqx.tree_at(lambda m: m.method, self, method, is_leaf=lambda node: node is None)

    def map_inner(self, function: Callable[[Any], AbstractMethod]) -> Self:
        """This wrapper around `function` of the method that it wraps."""
        return self.wrapping(function(self.inner))

    def fallback(self, failure: Failure) -> AbstractMethod | None:
        method = self.inner.fallback(failure)
        return None if method is None else self.wrapping(method)

    @property
    def is_recursive(self) -> bool:
        return self.inner.is_recursive

    @property
    def has_own_dynamics(self) -> bool:
        return self.inner.has_own_dynamics

    def causal(self, estimate: Estimate) -> Estimate:
        return self.inner.causal(estimate)

    def assumed_model(self, model: Model) -> Model:
        return self.inner.assumed_model(model)

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        return self.wrapping(check_recursive(self.inner).bind(model))

    def init_memory(self, model: Model) -> Any:
        """Override this to carry arrays of the wrapper's own from step to step, and return their
        first values. The state is then the pair of the wrapped method's state and these."""

    def init(self, model: Model) -> Any:
        return self._join(self.inner.init(model), self.init_memory(model))

    def predict(self, state: Any, step: Step) -> Any:
        inner, memory = self._split(state)
        return self._join(self.inner.predict(inner, step), memory)

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        """The wrapped method's update with this step. It leaves the memory as it is."""
        inner, memory = self._split(state)
        update = self.inner.update if self.keeps_step else self.inner.update_alone
        inner, result = update(inner, step)
        return self._join(inner, memory), result

    def belief(self, state: Any) -> Gaussian:
        return self.inner.belief(self._split(state)[0])

    def reset(self, state: Any, belief: Gaussian) -> Any:
        inner, memory = self._split(state)
        return self._join(self.inner.reset(inner, belief), memory)

    def precompute(self, steps: Step) -> Any:
        return self.inner.precompute(steps) if self.keeps_step else None

    def deferred_terms(self, saved: Any, steps: Step) -> tuple[Any, Any]:
        return self.inner.deferred_terms(saved, steps) if self.keeps_step else (0, 0)

    def backward(self, saved: Any, ends: Bool[Array, " time"] | None) -> StepResult:
        return self.inner.backward(saved, ends)

    def has_likelihood(self, state: Any) -> Bool[Array, ""] | bool:
        return self.inner.has_likelihood(self._split(state)[0])

    def loss(self, state: Any) -> Any:
        loss = self.inner.loss(self._split(state)[0])
        return jnp.maximum(loss, Loss.STATE) if self._has_memory else loss

    def numbers_per_step(self, model: Model) -> int:
        return self.inner.numbers_per_step(model)

    def lacks(self, feature: str) -> ValueError:
        return self.inner.lacks(feature)

    def linearize(self, *args: Any) -> Any:
        """A `Rule` of `kalman.linearize`."""
        return rule_of(self.inner)(*args)

    @property
    def _has_memory(self) -> bool:
        return type(self).init_memory is not AbstractDelegating.init_memory

    def _split(self, state: Any) -> tuple[Any, Any]:
        return state if self._has_memory else (state, None)

    def _join(self, inner: Any, memory: Any) -> Any:
        return (inner, memory) if self._has_memory else inner


def layers(method: AbstractMethod) -> list[AbstractMethod]:
    """The wrappers from the outside in, and then the method within them all."""
    return [method, *layers(method.inner)] if isinstance(method, AbstractDelegating) else [method]
