"""What an `IMM` needs of the method that filters a mode."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfusion.kalman import monitor
from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.nonlinear.step import AbstractLinearizing
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.priors import Gaussian


def restart(method: Any, model: Model, belief: Gaussian) -> Any:
    """The state of `method` that stands for `belief`, which must be all that it carries."""
    # Fresh objects show which parts of the state `reset` keeps.
    start = jax.tree.map(jnp.copy, method.init(with_prior(model, belief)))
    try:
        state = method.reset(start, belief)
    except ValueError:
        state = start
    if set(map(id, jax.tree.leaves(start))) & set(map(id, jax.tree.leaves(state))):
        raise ValueError(
            f"{_name(method)} carries more than a mean and covariance from step to step, "
            "so IMM cannot mix its estimates. Use WeightedMeasurement() or SquareRoot() as its "
            "method. To drop outliers, use Gated(IMM(...))."
        )
    return state


def comparable(method: Any, result: StepResult, step: Step) -> StepResult:
    """A mode's result, checked as the driver would, and in one form whichever method gave it."""
    if result.log_likelihood is None:
        raise ValueError(
            f"{_name(method)} has no likelihood, by which IMM weighs the modes. Use "
            "WeightedMeasurement() or SquareRoot() as its method."
        )
    exact = monitor.has_noiseless_reading(step.model)
    exact = exact if result.exact is None else exact | result.exact
    motion, zeros = result.motion or step.motion, jnp.zeros_like(result.mean)
    drift = zeros if motion.drift is None else motion.drift
    return StepResult(
        result.mean,
        result.cov,
        result.log_likelihood,
        monitor.failures(result, step.model, motion, exact),
        rounding=result.rounding or Rounding.zero(result.mean),
        # Zero carries no error on to the next step, just as `None` does not.
        contraction=jnp.outer(zeros, zeros) if result.contraction is None else result.contraction,
        motion=Motion(motion.transition, motion.cov, drift, None),
        exact=exact,
        warning=jnp.int32(0) if result.warning is None else result.warning,
    )


def _name(method: Any) -> str:
    """What messages call a method: not `Extended`, which the user need not have asked for."""
    return type(method.inner if isinstance(method, AbstractLinearizing) else method).__name__
