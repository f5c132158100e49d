"""The step that `Extended` and `Unscented` share: linearise, then hand over to the inner method."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfusion.kalman.diffuse.belief import resolved
from jaxfusion.kalman.linearize import (
    LinearMove,
    linear_move,
    linear_step,
    rule_of,
    with_dynamics,
)
from jaxfusion.kalman.predict import Motion, motion_of
from jaxfusion.kalman.recursive import AbstractRecursiveMethod, check_recursive
from jaxfusion.kalman.safe_update import has_short_form
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.kalman.whitened import Whitened
from jaxfusion.methods.delegating import AbstractDelegating
from jaxfusion.methods.nonlinear.rounding import with_function_error
from jaxfusion.methods.shadowed import with_any_start
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.angles import wrap
from jaxfusion.models.model import Model, labels_of
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import changed
from jaxfusion.types.method import AbstractMethod


class Predicted(NamedTuple):
    """The state between `predict` and `update`: the inner method's, and the move that led to it."""

    inner: Any
    move: LinearMove
    motion: Motion


class AbstractLinearizing(AbstractDelegating):
    """Linearises each step by its `linearize`, and runs the inner method on the result.

    Attributes:
        method: The inner method.
        _unbound: Once `method` is bound, what it was before. It is bound again to each step's
            linear model.
        _angles: Once bound, the states that are angles.
    """

    method: AbstractMethod | None
    _unbound: Any = eqx.field(repr=False)
    _angles: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, method: AbstractMethod | None = None) -> None:
        if not isinstance(method, AbstractMethod | None):
            raise ValueError(
                f"method must be an instance of a method, such as SquareRoot(), not {method!r}."
            )
        if isinstance(method, AbstractLinearizing):
            raise ValueError(
                f"{type(self).__name__} wraps {type(method).__name__}, but a model is linearised "
                "only once. Keep one of the two."
            )
        self.method, self._unbound, self._angles = method, None, ()

    def prepare(self, model: Model) -> AbstractMethod:
        inner = self.inner
        labels_of(model).include(inner)
        if isinstance(inner, AbstractLinearizing):  # The user has also chosen one further in.
            return inner.prepare(model)
        # A wrapper may change the model, so the linearising goes innermost.
        if inner.takes_functions:
            return inner.map_inner(self.wrapping).prepare(model)
        if model.is_linear:
            return inner.prepare(model)
        prepared = []

        def with_unknown_matrices(F: Array, H: Array) -> None:
            linear = model.linear_part
            dynamics = changed(linear.dynamics, transition=F)
            prepared.append(inner.prepare(changed(linear, dynamics=dynamics, sensor_matrix=H)))

        # To the inner method the matrices are traced, so it leaves their checks to the run.
        jax.eval_shape(
            with_unknown_matrices, model.dynamics.linear_part.transition, model.sensor_matrix
        )
        return self.wrapping(with_any_start(check_recursive(prepared[0]), model))

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        unbound = check_recursive(self._unbound or self.inner)
        bound = _bound(unbound, model.linear_part)
        return changed(self, method=bound, _unbound=unbound, _angles=model.dynamics.angles)

    def _gain(self, states: int) -> float:
        """How many times `linearize` magnifies the rounding of a function's values."""
        return 1.0

    def init(self, model: Model) -> Any:
        return self.inner.init(model.linear_part)

    def predict(self, state: Any, step: Step) -> Predicted:
        start, inputs = resolved(self.inner.belief(state)), step.data.inputs
        move = linear_move(self.linearize, step.model, start, inputs, step.moves)
        model = with_dynamics(step.model, move.dynamics)
        motion = motion_of(model, None, step.moves, drift=move.drift)
        linear = Step(model, changed(step.data, inputs=move.drift), step.moves, motion)
        return Predicted(self.inner.predict(state, linear), move, motion)

    def update(self, state: Predicted, step: Step) -> tuple[Any, StepResult]:
        updated, result = self.update_near(resolved(self.belief(state)), state, step)
        return updated, result._replace(mean=wrap(result.mean, step.model.dynamics.angles))

    def update_near(self, around: Gaussian, state: Predicted, step: Step) -> tuple[Any, StepResult]:
        """Update the predicted `state`, with the sensors linearised near `around`."""
        model, row, code = linear_step(self.linearize, step.model, state.move, around, step.data)
        linear = Step(model, row, step.moves, state.motion)
        method = _bound(self._unbound or self.inner, model)
        updated, result = method.update_alone(state.inner, linear)
        result = with_function_error(result, linear, step.model.noise, self._gain(model.state_size))
        return updated, result._replace(code=jnp.maximum(result.code, code), motion=state.motion)

    def belief(self, state: Any) -> Gaussian:
        return self.inner.belief(state.inner if isinstance(state, Predicted) else state)

    def backward(self, saved: Any, ends: Bool[Array, " time"] | None) -> StepResult:
        # The smoother adds a correction to each filtered mean, and never subtracts two angles.
        smoothed = self.inner.backward(saved, ends)
        return smoothed._replace(mean=wrap(smoothed.mean, self._angles))


def _bound(method: Any, model: Model) -> AbstractRecursiveMethod:
    """`method.bind(model)`, but compressing a few readings does not pay if `H` is always new."""
    is_default = isinstance(method, WeightedMeasurement) and method.factor is None
    is_tiny = not has_short_form(model.state_size, model.reading_size)
    return (Whitened() if is_default and is_tiny else method).bind(model)


def linearized_for(method: Any, state: Any, step: Step) -> Step:
    """The linear step that `method` is about to take from the predicted `state`."""
    parts = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Predicted))
    moves = [part.move for part in parts if isinstance(part, Predicted)]
    move = moves[0] if len(moves) == 1 else LinearMove(step.model.dynamics.linear_part, None, 0)
    around = resolved(method.belief(state))
    model, row, _ = linear_step(rule_of(method), step.model, move, around, step.data)
    return Step(model, row, step.moves)
