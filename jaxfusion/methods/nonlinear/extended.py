"""The extended Kalman filter, and its iterated filter and smoother."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxfusion.kalman import driver, linear_run
from jaxfusion.kalman.diffuse.belief import resolved
from jaxfusion.kalman.linearize import Linear, jacobian
from jaxfusion.kalman.rounding import standard_deviations
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.methods.nonlinear.step import AbstractLinearizing, Predicted
from jaxfusion.models import checks
from jaxfusion.models.angles import wrap
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag

# An iteration has not converged if its last step moved a state by this many standard deviations.
_LARGEST_LAST_STEP = 0.5


@final
class Extended(AbstractLinearizing):
    """The extended Kalman filter: replace each function by its tangent, and run `method`.

    ```text
    f(x) ~ f(m) + F (x - m)     F = df/dx at the last estimate m
    h(x) ~ h(m) + H (x - m)     H = dh/dx at the prediction m
    ```

    It is what every call uses for a nonlinear model unless `Unscented` is given. JAX takes the
    derivatives. On a linear model it is `method` itself.

    Args:
        method: Any recursive method. By default `WeightedMeasurement()`. `TrackFusion` linearises
            all its tracks at the fused estimate.
        iterations: How often to linearise. With more than one, each update is redone from the same
            prediction, with `H` at the latest estimate (Bell and Cathey, 1993). `smooth` then also
            repeats both of its passes, linearised along the last smoothed path (Bell, 1994). Both
            are the method of Gauss and Newton, and lead to the posterior mode. They can diverge
            from a poor start, and the status warns if the last one still moved far.

    Example:
        ```python
        radar = jf.range_bearing_sensor([0.0, 0.0])
        prior = jf.Gaussian([100.0, 50.0, 0.0, 0.0], 25 * np.eye(4))
        motion = jf.constant_velocity(0.1, dimensions=2)
        tracking = jf.Model(motion, {"radar": radar}, np.diag([1.0, 1e-4]), prior)
        polar = jf.simulate(jax.random.key(0), tracking, 50).readings
        estimate = jf.smooth(tracking, polar, jf.Extended(iterations=5))
        ```
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, method: AbstractMethod | None = None, *, iterations: int = 1) -> None:
        super().__init__(method)
        checks.check_count(iterations, "iterations")
        self.iterations = int(iterations)

    @property
    def smoother_iterates(self) -> bool:
        return self.iterations > 1

    def linearize(self, *args: Any) -> Linear:
        """The function's value and Jacobian at the mean."""
        return jacobian(*args)

    def update(self, state: Predicted, step: Step) -> tuple[Any, StepResult]:
        if self.iterations == 1 or not step.model.states_read_by_functions:
            return super().update(state, step)

        def refine(around: Gaussian, _: None) -> tuple[Gaussian, Any]:
            result = self.update_near(around, state, step)[1]
            return unchecked_gaussian(result.mean, result.cov), result.code

        predicted = resolved(self.belief(state))
        around, codes = lax.scan(refine, predicted, length=self.iterations - 1)
        updated, result = self.update_near(around, state, step)
        warning = _unconverged(result.mean - around.mean, result.mean, result.cov, predicted.cov)
        return updated, result._replace(
            mean=wrap(result.mean, step.model.dynamics.angles),
            code=jnp.maximum(result.code, codes.max()),
            warning=warning if result.warning is None else jnp.minimum(warning, result.warning),
        )

    def smooth(self, model: Model, data: Data) -> Estimate:
        first = super().smooth(model, data)
        if self.iterations == 1:
            return first
        model = driver.assumed_model(self, model, data.steps)
        angles, with_noise = model.dynamics.angles, not model.dynamics.additive

        def again(carry: Any, _: None) -> tuple[Any, None]:
            last, path, _ = carry
            linear = linear_run.along(path, model, data)
            new = self.inner.smooth(linear.model, linear.data)
            status = last.status.without_warning().otherwise(linear.status).otherwise(new.status)
            estimate = Estimate(wrap(new.mean, angles), new.cov, None, status, new.details)
            path = linear_run.smoothed_path(linear, new, with_noise=with_noise)
            return (estimate, path, last.mean), None

        start = Estimate(first.mean, first.cov, None, first.status, first.details)
        carry = start, linear_run.starting_path(model, first), first.mean
        (last, _, before), _ = lax.scan(again, carry, length=self.iterations - 1)
        warnings = _unconverged(
            wrap(last.mean - before, angles), last.mean, last.cov, last.cov.max(0)
        )
        status = last.status.otherwise(
            Status.first(jnp.zeros_like(warnings), 0, data.counted(warnings))
        )
        return Estimate(last.mean, last.cov, first.log_likelihood, status, last.details)


def _unconverged(change: Array, mean: Array, cov: Array, wider: Array) -> Int[Array, " *time"]:
    """The warning for an iteration's last `change`. For a state that is known exactly, round-off is
    judged by its mean, and by its variance in `wider`."""
    scale = jnp.add(*jnp.broadcast_arrays(jnp.abs(mean), standard_deviations(wider)))
    limit = _LARGEST_LAST_STEP * standard_deviations(cov) + agreement_tolerance(mean) * scale
    return flag((jnp.abs(change) > limit).any(-1), Failure.NOT_CONVERGED)
