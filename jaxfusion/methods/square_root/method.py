"""The square-root method."""

from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.loops import kernel
from jaxfusion.kalman.diffuse.method import with_diffuse_start
from jaxfusion.kalman.predict import predict
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.smoother import Saved
from jaxfusion.kalman.step import Step, StepResult, Taken
from jaxfusion.linalg.factorizations.householder import square
from jaxfusion.linalg.factorizations.pivoted import decompose
from jaxfusion.linalg.small import symmetrize
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.methods.square_root import smoother
from jaxfusion.methods.square_root.derivative import (
    Regression,
    invert,
    regression_system,
    sensitivities,
    tangent,
)
from jaxfusion.methods.square_root.scalars import Scalars, Sources, scalars_of, sources_of
from jaxfusion.methods.square_root.update import RootUpdate, update_root
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Loss
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import map_steps


class _RootState(NamedTuple):
    """A belief, and the covariance of the last update in both forms.

    `predict` moves only the belief; the root is moved as part of the next update. Values are
    computed from `root`, and derivatives pass through `updated_cov`.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    updated_cov: Float[Array, "state state"]
    root: Float[Array, "state state"]


@final
class SquareRoot(AbstractRecursiveMethod):
    """The Kalman filter and smoother for float32 and for hard conditioning.

    It carries a triangular `U` with `P = U' U` and changes it by orthogonal reflections. Every
    covariance that it returns is semidefinite, and the condition number that limits it is the
    square root of that of `P`. `Q`, `R` and the prior may be singular. Derivatives do not go
    through `U`: they are right at deficient rank, but have the conditioning of `P`.

    A step is linear in the number of readings for independent, block and common-mode noise without
    a `cross_cov`. Otherwise, and in derivatives, `R` is written out.

    A covariance that is clearly indefinite has no root, and fails as not finite.

    So that a covariance is semidefinite as stored, the reported variances of `n` states are rounded
    up by about `n (n + 1) / 4 + 2` units in the last place. The recursion does not see this.

    Example:
        ```python
        estimate = jf.smooth(model, y.astype("float32"), jf.SquareRoot())
        ```
    """

    is_kalman: ClassVar[bool] = True

    @property
    def shift_invariant(self) -> bool:
        return True

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        return with_diffuse_start(self, model)

    def init(self, model: Model) -> _RootState:
        return self.reset(None, model.initial)

    def reset(self, state: Any, belief: Gaussian) -> _RootState:
        root = decompose(lax.stop_gradient(symmetrize(belief.cov))).root
        return _RootState(belief.mean, belief.cov, belief.cov, root)

    def belief(self, state: _RootState) -> Gaussian:
        return unchecked_gaussian(state.mean, state.cov)

    def loss(self, state: _RootState) -> Loss:
        return Loss.NONE

    def precompute(self, steps: Step) -> tuple[Sources, Scalars]:
        model, observed, values = lax.stop_gradient(
            (steps.model, steps.data.observed, steps.values)
        )
        sources = map_steps(sources_of, model, observed)
        if steps.moves is not None:
            process = jnp.where(steps.moves[:, None, None], sources.process, 0)
            sources = eqx.tree_at(lambda sources: sources.process, sources, process)
        return sources, map_steps(scalars_of, sources, model, values, observed)

    def predict(self, state: _RootState, step: Step) -> _RootState:
        predicted = predict(self.belief(state), step.motion)
        return state._replace(mean=predicted.mean, cov=predicted.cov)

    def update(self, state: _RootState, step: Step) -> tuple[_RootState, StepResult]:
        if step.terms is None:
            return self.update_alone(state, step)
        solution, roots = _solve(state.mean, state.updated_cov, step, state.root)
        dof = (roots.gains.weight != 0).sum(dtype=state.mean.dtype)
        update = solution.as_update(dof, roots.code, roots.rounding)
        saved = Saved(update, step.motion.transition, (roots.root, roots.previous))
        result = StepResult(
            update.mean,
            update.cov,
            update.log_likelihood,
            update.code,
            saved=saved,
            rounding=update.rounding,
            taken=Taken(self.belief(state), step),
        )
        return _RootState(update.mean, update.cov, update.cov, roots.root), result

    def backward(self, saved: Saved, ends: Bool[Array, " time"] | None) -> StepResult:
        mean, cov = smoother.smooth(saved, ends)
        # The smoothed mean is the filtered one plus a correction, and the two may cancel.
        error = 4 * epsilon(mean) * jnp.abs(saved.update.mean - mean)
        return StepResult(mean, cov, rounding=Rounding(error, jnp.zeros_like(mean)))

    def numbers_per_step(self, model: Model) -> int:
        # A gradient keeps a few matrices of the size of the regression in `derivative`.
        return 4 * (model.reading_size + 4 * model.state_size) ** 2


@jax.custom_jvp
def _solve(
    predicted_mean: Array, previous_cov: Array, step: Step, previous_root: Array
) -> tuple[Regression, RootUpdate]:
    roots = update_root(predicted_mean, previous_root, step.motion.transition, *step.terms)
    weight = roots.gains.weight
    log_det = -2 * jnp.log(jnp.where(weight != 0, weight, 1)).sum()
    nis = (roots.innovations**2).sum()
    inverse, vector = invert(previous_root, roots, step)
    moments = roots.mean, square(roots.root)
    return Regression(*moments, log_det, nis, inverse, vector, sensitivities(roots, step)), roots


@_solve.defjvp
@allow_rank_promotion()
def _solve_jvp(primals: Any, tangents: Any) -> Any:
    solution, roots = kernel(lambda: _solve(*primals))  # Keeps this rule for second derivatives.
    _, (dM, db) = jax.jvp(regression_system, primals[:3], tangents[:3])
    return (solution, roots), (tangent(solution, dM, db), zero_from_primal(roots))
