"""The steady-state filter."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfusion.kalman.exact import AbstractKalmanMethod
from jaxfusion.kalman.gains import close_loop
from jaxfusion.kalman.predict import Motion, predict
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.rounding import Rounding, standard_deviations
from jaxfusion.kalman.steady import check_constant, solve_steady_state
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import identity_like, matmul
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.methods.choice import check_kalman, prepare
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models import checks
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import map_steps
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import flag


@final
class FixedGain(AbstractRecursiveMethod):
    """Filter with one gain at every step: `mean = predicted + K (y - offset - H predicted)`.

    The covariance is the one that this filter really has. It is larger than the Kalman filter's at
    the start and after a gap, and converges to it. A missing reading adds nothing, and the others
    keep their weights. There is no likelihood and no smoother.

    Args:
        gain: `K`, with a row for each state and a column for each reading. By default it is that
            of `steady_state`, and the model may vary by step only in its `control` and `offset`.
        method: The exact method that finds the default gain, as in `steady_state`.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.FixedGain())
        ```
    """

    gain: Float[Array, "state reading"] | None
    method: AbstractMethod | None
    _code: Int[Array, ""] | None  # Once bound, the `Failure` of the search for the steady gain.
    _labels: Record | None = labels_field()

    def __init__(self, gain: Any = None, *, method: AbstractMethod | None = None) -> None:
        self.gain = None if gain is None else checks.as_matrix(gain, "gain")
        self.method, self._code = method, None
        Labels().note(gain, "gain", "state", "unmatched").attach(self)
        if self.gain is not None and self.gain.ndim > 2:
            raise ValueError(f"gain has shape {self.gain.shape}. Give one matrix for all steps.")
        if gain is not None and method is not None:
            raise ValueError("method only serves to find the gain. Pass a gain or a method.")

    @property
    def shift_invariant(self) -> bool:
        return True

    def prepare(self, model: Model) -> "FixedGain":
        if self.gain is None:
            check_constant(model, "Give FixedGain a gain, or use WeightedMeasurement().")
            return FixedGain(method=check_kalman(prepare(self.method, model)))
        n, m = model.state_size, model.reading_size
        checks.check_shape(self.gain, "gain", (n, m), f"there are {n} states and {m} readings")
        return self

    def fallback(self, failure: Failure) -> AbstractMethod | None:
        method = None if self.method is None else self.method.fallback(failure)
        return FixedGain(method=method) if isinstance(method, AbstractKalmanMethod) else None

    def bind(self, model: Model) -> "FixedGain":
        if self.gain is not None:
            return self
        steady = solve_steady_state(check_kalman(self.method or WeightedMeasurement()), model)
        found = steady.gain, steady.status.code
        return eqx.tree_at(lambda m: (m.gain, m._code), self, found, is_leaf=lambda a: a is None)

    def precompute(self, steps: Step) -> tuple[Motion, Array, Array]:
        """With a known gain, the update `m <- (I - K H) m + K y` has the form of a prediction.

        Beside it are `K H` and `|K| |H|`, which bounds its round-off.
        """

        def update_as_motion(step: Step) -> tuple[Motion, Array, Array]:
            K: Any = self.gain
            if step.data.observed is not None:
                K = jnp.where(step.data.observed[None], K, 0)
            eye = identity_like(K)
            stay = Motion(eye, jnp.zeros_like(eye), None, step.motion.noise_gain)
            motion, H = close_loop(stay, step.sensors, K, step.values), step.model.sensor_matrix
            return motion, matmul(K, H), matmul(jnp.abs(K), jnp.abs(H))

        return map_steps(update_as_motion, steps)

    def update(self, state: Gaussian, step: Step) -> tuple[Gaussian, StepResult]:
        if step.terms is None:
            return self.bind(step.model).update_alone(state, step)
        motion, KH, size = step.terms
        # Rounding `I - K H` would bias a large mean at every step, so add the correction instead.
        mean = state.mean + (motion.drift - matmul(KH, state.mean))
        belief = unchecked_gaussian(mean, predict(state, motion).cov)
        code = flag(~jnp.isfinite(belief.cov).all(), Failure.NOT_FINITE)
        code = code if self._code is None else jnp.maximum(code, self._code)
        A = motion.transition
        rounding = _rounding(*lax.stop_gradient((A, size, state)))
        return belief, StepResult(
            belief.mean, belief.cov, code=code, rounding=rounding, contraction=A
        )

    def numbers_per_step(self, model: Model) -> int:
        return model.state_size * (model.reading_size + model.state_size)


def _rounding(A: Array, size: Array, predicted: Gaussian) -> Rounding:
    """The errors of `A m` and `A P A'`, where `A` is itself uncertain by `eps size`.

    With `a = |A| std` and `d = eps size std`, a variance is off by `eps a^2 + (2 a + d) d`.
    """
    eps, std = epsilon(A), standard_deviations(predicted.cov)
    a, d = matmul(jnp.abs(A), std), eps * matmul(size, std)
    return Rounding(eps * matmul(size, jnp.abs(predicted.mean)), eps * a**2 + (2 * a + d) * d)
