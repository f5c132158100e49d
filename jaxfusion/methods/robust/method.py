"""The robust filter at run time, which needs nothing but JAX."""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.predict import Motion, predict
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import matmul, sandwich
from jaxfusion.methods.robust.errors import Correction
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import cast
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


class Transient(NamedTuple):
    """The part of the error that is due to the prior, as a system without noise.

    The last entries of its state are that error. At the first row, with the predicted mean `m` and
    the true state `x`, its state is `known @ m + unknown @ (x - m)`.
    """

    transition: Float[Array | np.ndarray, "loop loop"]
    known: Float[Array | np.ndarray, "loop state"]
    unknown: Float[Array | np.ndarray, "loop state"]


class _RobustState(NamedTuple):
    """What the robust filter carries.

    Attributes:
        belief: The estimate and its bound.
        nominal: The nominal filter's estimate.
        correction: The state of the correcting filter.
        transient: The part of the error that comes from the start of the run.
        started: Whether there has been an update.
        had_gap: Whether a reading has been missing, after which the bounds no longer hold.
    """

    belief: Gaussian
    nominal: Float[Array, " state"]
    correction: Float[Array, " order"]
    transient: Gaussian
    started: Bool[Array, ""]
    had_gap: Bool[Array, ""]


@final
class RobustFilter(AbstractRecursiveMethod):
    """The nominal steady filter plus a correction. `robust_filter` designs it.

    It keeps the dynamics and sensors that it was designed for, so that `monte_carlo` can try it on
    any truth. The prior, `control` and `offset` are those of the model in the call.

    The estimate's `.cov` is `cov_bound` plus what remains of the prior's error at the worst vertex.
    It is a bound, not a posterior: the ANEES is at most 1 once the prior is forgotten. `.details`
    is the correction, so `.mean - .details` is the nominal filter's estimate.

    The bounds do not cover a missing reading, which fails with `Failure.UNSUPPORTED_GAP`. There is
    no likelihood and no smoother.

    Attributes:
        variance_bound: The largest steady variance of the error in the polytope, summed over the
            states with the design's weights.
        gain_bound: The largest H-infinity gain, from the noise at unit covariance to that error.
        cov_bound: At least the steady covariance of the error, in every direction and everywhere
            in the polytope. It is not weighted.
        model: The nominal model.
        nominal_gain: Its steady Kalman gain.
        correction: The filter from the nominal innovation to the correction.
    """

    variance_bound: np.float64
    gain_bound: np.float64
    cov_bound: Float[Array, "state state"]
    model: Model
    nominal_gain: Float[Array, "state reading"]
    correction: Correction
    _transient: Transient = eqx.field(repr=False)

    def prepare(self, model: Model) -> "RobustFilter":
        ours, theirs = self.nominal_gain.shape, (model.state_size, model.reading_size)
        if ours != theirs:
            raise ValueError(
                f"This RobustFilter was designed for (states, readings) = {ours}, and the model "
                f"has {theirs}. Design one for this model, or use WeightedMeasurement()."
            )
        return self

    def assumed_model(self, model: Model) -> Model:
        nominal = cast(self.model, model.dtype)
        dynamics = eqx.tree_at(
            lambda d: d.control,
            nominal.dynamics,
            model.dynamics.control,
            is_leaf=lambda node: node is None,
        )
        return model.replace(
            dynamics=dynamics,
            sensors=nominal.sensors,
            noise=nominal.noise,
            cross_cov=nominal.cross_cov,
        )

    def init(self, model: Model) -> _RobustState:
        prior, loop = model.initial, jnp.zeros_like(self._transient.transition)
        correction, no = jnp.zeros(len(self.correction[0]), loop.dtype), jnp.array(False)
        return _RobustState(
            prior, prior.mean, correction, unchecked_gaussian(loop[0], loop), no, no
        )

    def predict(self, state: _RobustState, step: Step) -> _RobustState:
        loop, known, unknown = map(jnp.asarray, self._transient)
        F, prior = step.motion.transition, state.belief
        first = unchecked_gaussian(
            matmul(known, matmul(F, prior.mean)), sandwich(matmul(unknown, F), prior.cov)
        )
        later = predict(state.transient, Motion(loop, jnp.zeros_like(loop), None, None))
        return state._replace(
            belief=predict(state.belief, step.motion),
            nominal=predict(unchecked_gaussian(state.nominal, prior.cov), step.motion).mean,
            transient=jax.tree.map(lambda a, b: jnp.where(state.started, a, b), later, first),
        )

    def update(self, state: _RobustState, step: Step) -> tuple[_RobustState, StepResult]:
        A, B, C, D = map(jnp.asarray, self.correction)
        c, n, seen = state.correction, len(state.nominal), step.data.mask
        expected = matmul(step.model.sensor_matrix, state.nominal)
        innovation = jnp.where(seen, step.values - expected, 0)
        nominal = state.nominal + matmul(self.nominal_gain, innovation)
        correction = matmul(C, c) + matmul(D, innovation)
        c = matmul(A, c) + matmul(B, innovation)

        bias = state.transient.mean[-n:]
        cov = self.cov_bound + state.transient.cov[-n:, -n:] + jnp.outer(bias, bias)
        belief, had_gap = unchecked_gaussian(nominal + correction, cov), state.had_gap | ~seen.all()
        code = jnp.maximum(
            flag(had_gap, Failure.UNSUPPORTED_GAP),
            flag(~jnp.isfinite(cov).all(), Failure.NOT_FINITE),
        )
        state = _RobustState(belief, nominal, c, state.transient, jnp.array(True), had_gap)
        return state, StepResult(belief.mean, cov, code=code, details=correction)

    def belief(self, state: _RobustState) -> Gaussian:
        return state.belief
