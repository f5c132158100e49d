"""What an `IMM` needs of the method that filters a mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion.kalman import monitor
from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.methods.imm.modes import Mode, model_of
from jaxfusion.methods.nonlinear.step import AbstractLinearizing
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import index_steps


def step_of(method: Any, mode: Mode, step: Step) -> Step:
    """The call's step, as a mode and its method see it."""
    row = jax.tree.map(lambda a: a[None], (step.data, step.moves))
    return index_steps(method.make_steps(model_of(mode, step.model), *row), 0)


def restart(method: Any, model: Model, belief: Gaussian) -> Any:
    """The state of `method` that stands for `belief`, which must be all that it carries."""
    start = method.init(with_prior(model, belief))

    def reset(unknown: Array) -> Any:
        # Where a Gaussian came from is no part of what is carried.
        def mark(leaf: Any) -> Any:
            return leaf if isinstance(leaf, Origin) else jnp.where(unknown, leaf, leaf)

        state = jax.tree.map(mark, start, is_leaf=lambda node: isinstance(node, Origin))
        return method.reset(state, belief)

    try:
        # With `out_axes=None`, `vmap` raises if the result depends on the marked state.
        return jax.vmap(reset, out_axes=None)(jnp.zeros(1, bool))
    except ValueError:
        raise ValueError(
            f"{_name(method)} carries more than a mean and covariance from step to step, "
            "so IMM cannot mix its estimates. Use WeightedMeasurement() or SquareRoot() as its "
            "method. To drop outliers, use Gated(IMM(...))."
        ) from None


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
