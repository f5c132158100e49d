"""Dropping outlying readings."""

import dataclasses
from collections.abc import Iterator
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxfusion.kalman.recursive import check_recursive
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.gated.gate import failing_sensors, ownership, readings_of
from jaxfusion.methods.imm.predictions import by_mode
from jaxfusion.methods.nonlinear.step import linearized_for
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models import checks
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod

# The inner method's state, and how many times in a row each sensor has failed.
State = tuple[Any, Int[Array, " sensor"]]


@final
class Screening(eqx.Module):
    """The `.details` of a `Gated` estimate. It unpacks as `rejected, forced, used`.

    Attributes:
        rejected: Whose readings were dropped.
        forced: Whose readings failed the test, but were taken because patience had run out.
        used: The cells that the estimate rests on. Pass it as `observed=` to leave out the rest.
        inner: The `.details` of the wrapped method.
    """

    rejected: Bool[Array, "*runs time sensor"]
    forced: Bool[Array, "*runs time sensor"]
    used: Bool[Array, "*runs time reading"]
    inner: Any = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.rejected, self.forced, self.used))


@final
class Gated(AbstractWrapper):
    """Drop a sensor's reading when the prediction and the other sensors contradict it.

    The result is that of `method` with those readings missing, and its likelihood is that of the
    readings kept. `.details.rejected` says which were dropped, with a column for each sensor.

    After a real jump of the state every reading is an outlier. So a sensor that fails `patience`
    times running is taken all the same, and marked in `.details.forced`, until it passes again. A
    failure does not count, and the count starts afresh, if for each state that the sensor reads at
    least as many sensors of that row passed as failed: then the sensor is at fault, and stays out.
    A sensor with a bias or coloured noise of its own reads a state that no other does, so its
    failures always count. A reading that is needed to determine a `Diffuse` state is not tested.

    A step costs the cube of the number of readings, and runs do not share covariances.

    Args:
        method: Any recursive method. By default `WeightedMeasurement()`.
        level: A bound on the chance that a sound reading fails a test.
        patience: The longest burst of outliers to drop when no other sensor can tell.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Gated())
        dropped = estimate.details.rejected.sum(0)
        ```
    """

    method: AbstractMethod | None
    level: float = eqx.field(static=True)
    patience: int = eqx.field(static=True)

    def __init__(
        self, method: AbstractMethod | None = None, *, level: float = 1e-4, patience: int = 5
    ) -> None:
        if not 0 < level < 0.5:
            raise ValueError(
                f"level is {level}. Give the chance of dropping a sound reading, such as 1e-4."
            )
        checks.check_count(patience, "patience")
        self.method, self.level, self.patience = method, float(level), int(patience)

    def prepare(self, model: Model) -> AbstractMethod:
        prepared: Any = super().prepare(model)
        check_recursive(prepared.inner)
        return prepared

    @property
    def shift_invariant(self) -> bool:
        return self.inner.shift_invariant

    @property
    def smoother_iterates(self) -> bool:
        return self.inner.smoother_iterates

    def causal(self, estimate: Estimate) -> Estimate:
        return self.inner.causal(dataclasses.replace(estimate, details=estimate.details.inner))

    def init_memory(self, model: Model) -> Int[Array, " sensor"]:
        return jnp.zeros(len(model.sensor_sizes), jnp.int32)

    def update(self, state: State, step: Step) -> tuple[State, StepResult]:
        (inner, failures), sizes = state, step.model.sensor_sizes
        failed, linear = self._failing(inner, step)
        passed = (ownership(sizes) & step.data.mask[None]).any(1) & ~failed
        failures = jnp.where(passed | _outvoted(linear.model, passed, failed), 0, failures + failed)
        forced = failed & (failures > self.patience)
        used = step.data.mask & ~readings_of(failed & ~forced, sizes)

        inner, result = self.inner.update_alone(inner, step.replace(observed=used))
        screening = Screening(failed & ~forced, forced, used, result.details)
        return (inner, failures), result._replace(details=screening)

    def _failing(self, state: Any, step: Step) -> tuple[Bool[Array, " sensor"], Step]:
        """The sensors that fail, given the inner method's predicted `state`, and the linear step.

        With an `IMM` they must fail in every possible mode, or a manoeuvre would be an outlier.
        """

        def test(belief: Gaussian, linear: Step) -> Array:
            return failing_sensors(*lax.stop_gradient((belief, linear)), self.level)

        if not self.has_own_dynamics:
            linear = step if step.model.is_linear else linearized_for(self.inner, state, step)
            return test(self.inner.belief(state), linear), linear
        modes = by_mode(self.inner, state, step)
        failed = [test(m.belief, m.linear) | (m.log_probability == -jnp.inf) for m in modes]
        return jnp.stack(failed).all(0), modes[0].linear

    def loss(self, state: State) -> Array:
        return jnp.maximum(
            jnp.where(state[1].any(), Loss.STATE, Loss.NONE), self.inner.loss(state[0])
        )

    def smooth(self, model: Model, data: Data) -> Estimate:
        if self.assumed_model(model).is_linear:
            return super().smooth(model, data)
        # The inner smoother may iterate, so it gets the whole run, without the dropped readings.
        gated = self.filter(model, data)
        smoothed = self.inner.smooth(model, dataclasses.replace(data, observed=gated.details.used))
        return dataclasses.replace(smoothed, details=gated.details)


def _outvoted(model: Model, passed: Array, failed: Array) -> Bool[Array, " sensor"]:
    """The failed sensors for whose every state at least as many sensors passed as failed."""
    reads = (ownership(model.sensor_sizes)[:, :, None] & (model.sensor_matrix != 0)[None]).any(1)
    margin = (reads & passed[:, None]).sum(0) - (reads & failed[:, None]).sum(0)
    return failed & (~reads | (margin >= 0)[None]).all(1)
