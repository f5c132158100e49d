"""The projected filter."""

import dataclasses
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.constrained.constraints import Constraints, Weight
from jaxfusion.methods.constrained.projection import project, project_steps
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss, Origin
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


@final
class ConstrainedDetails(eqx.Module):
    """The `details` of a `Constrained` estimate.

    Attributes:
        unprojected: The estimate before each step's projection. Without feedback it is the wrapped
            method's own, and its `final` resumes the run.
        active: Whether an inequality or a bound moved the step's mean.
    """

    unprojected: Estimate
    active: Bool[Array, "*runs time"]


@final
class Constrained(AbstractWrapper):
    """Move each estimate `m` to the nearest state that obeys linear constraints.

    ```text
    minimise (x - m)' W (x - m)  subject to  D x = d,  A x <= b,  lower <= x <= upper
    ```

    The solution is exact and differentiable. Each array may have a leading time axis, and rows may
    be redundant. The covariance is that of the error after the equalities, provided that the true
    state obeys them. Inequalities and bounds leave it as it is, and it is then conservative: in
    the norm of `W`, they can only bring the mean closer to a truth that obeys them.

    So without feedback, the error `e` has a mean `e' e` of at most the trace of `.cov` under
    `"identity"`, and a mean `e' cov^+ e` of at most its rank under `"inverse_cov"`. Bounds hold
    exactly, and other rows to rounding. Redundancy is judged at the precision of the run, so do not
    round the rows to float32 for a float64 run.

    The likelihood, predictions and innovations follow from the estimate that starts the next step,
    which without feedback is the unprojected one. `forecast` starts from the projected one. Under a
    `Diffuse` prior a step is NaN, and is not fed back, until all its states are determined.

    Args:
        matrix: `D`.
        value: `d`.
        inequalities: The pair `(A, b)`. An infinite entry of `b` switches its row off.
        lower: A bound for each state, `-inf` where there is none, or one number for all states.
        upper: Likewise, with `inf`.
        weight: `W`. `"identity"` is the orthogonal projection, which depends on the units of the
            states. `"inverse_cov"` does not, and gives the smallest covariance.
        feedback: Whether the projected estimate starts the next step. That needs a recursive
            method that can restart from it, and has no smoother.
        method: The method whose estimates are projected. By default `WeightedMeasurement()`.

    Raises:
        ValueError: If shapes disagree, or concrete equalities or bounds contradict each other.
            Any other contradiction fails the run with `Failure.INFEASIBLE`.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Constrained(lower=0.0, weight="inverse_cov"))
        ```
    """

    constraints: Constraints
    method: AbstractMethod | None
    feedback: bool = eqx.field(static=True)
    _labels: Record | None = labels_field()
    keeps_step: ClassVar[bool] = True

    def __init__(
        self,
        matrix: Any = None,
        value: Any = None,
        *,
        inequalities: tuple[Any, Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        weight: Weight = "identity",
        feedback: bool = False,
        method: AbstractMethod | None = None,
    ) -> None:
        self.constraints = Constraints(matrix, value, inequalities, lower, upper, weight)
        self.method, self.feedback = method, bool(feedback)
        Labels.of(self.constraints).attach(self)
        if matrix is None and not self.constraints.has_inequalities:
            raise ValueError(
                "Constrained was given no constraint. Pass matrix and value, inequalities, lower "
                "or upper."
            )

    def causal(self, estimate: Estimate) -> Estimate:
        return estimate if self.feedback else self.inner.causal(estimate.details.unprojected)

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        self.constraints.check(model.state_size)
        return super().bind(model)

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        state, result = self.inner.update(state, step)
        projected = project(self.constraints, result.mean, result.cov)
        if self.feedback:
            state = self.inner.reset(state, projected.belief)
        unprojected = Estimate(result.mean, result.cov, None, Status.success(), result.details)
        return state, result._replace(
            mean=projected.mean,
            cov=projected.cov,
            code=jnp.maximum(result.code, projected.code),
            details=ConstrainedDetails(unprojected, projected.active),
            exact=self._exact(result),
            taken=None,
        )

    def loss(self, state: Any) -> Any:
        return self.inner.loss(state) if self.feedback else Loss.UNPROJECTED

    def _exact(self, result: StepResult) -> Array | None:
        """An equality can leave a state no variance."""
        return result.exact if self.constraints.matrix is None else jnp.array(True)

    def backward(self, saved: Any, ends: Bool[Array, " time"] | None) -> StepResult:
        if self.feedback:
            raise ValueError(
                "Constrained has no smoother with feedback. Pass feedback=False, which projects "
                "the smoothed estimates."
            )
        smoothed = self.inner.backward(saved, ends)
        projected = project_steps(self.constraints, smoothed.mean, smoothed.cov)
        code = jnp.maximum(smoothed.code, projected.code)
        return smoothed._replace(
            mean=projected.mean, cov=projected.cov, code=code, exact=self._exact(smoothed)
        )

    # Without feedback the wrapped method need not be recursive, and may run as it likes.

    def filter(self, model: Model, data: Data) -> Estimate:
        self.constraints.check(self.assumed_model(model).state_size, data.steps)
        if not self.feedback:
            return self._projected(self.inner.filter(model, data), data)
        estimate = super().filter(model, data)
        totals = {"log_likelihood": estimate.log_likelihood, "status": estimate.status}
        unprojected = dataclasses.replace(estimate.details.unprojected, **totals)
        details = ConstrainedDetails(unprojected, estimate.details.active)
        return dataclasses.replace(estimate, details=details)

    def smooth(self, model: Model, data: Data) -> Estimate:
        if self.feedback:
            return super().smooth(model, data)
        self.constraints.check(self.assumed_model(model).state_size, data.steps)
        return self._projected(self.inner.smooth(model, data), data)

    def smooth_fixed_lag(self, model: Model, data: Data, lag: int) -> Estimate:
        if self.feedback:
            return super().smooth_fixed_lag(model, data, lag)
        self.constraints.check(self.assumed_model(model).state_size, data.steps)
        return self._projected(self.inner.smooth_fixed_lag(model, data, lag), data)

    def _projected(self, estimate: Estimate, data: Data) -> Estimate:
        projected = project_steps(self.constraints, estimate.mean, estimate.cov)
        return Estimate(
            projected.mean,
            projected.cov,
            estimate.log_likelihood,
            estimate.status.merge(Status.first(data.counted(projected.code))),
            ConstrainedDetails(estimate, projected.active),
            _origin=Origin.of(estimate.mean.dtype, 0, loss=Loss.UNPROJECTED),
        )
