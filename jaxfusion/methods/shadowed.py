"""A `Diffuse` start for a method that knows only of a mean and a covariance.

Such a method edits the predicted belief or the step, and hands both to a Kalman update. It is shown
the finite part of the belief, and an exact diffuse filter then makes the same edits. An infinite
variance hides whatever is added to it, so this is the limit of the method under a wide prior.
"""

from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion.kalman.diffuse.belief import DiffuseBelief
from jaxfusion.kalman.exact import Centralized
from jaxfusion.kalman.predict import predict
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.smoother import Saved
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import diagonal, from_diagonal
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.methods.delegating import AbstractDelegating
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.method import AbstractMethod


def with_any_start(method: AbstractMethod, model: Model) -> AbstractMethod:
    """`method`, wrapped in `Shadowed` if it could not otherwise start from the model's prior."""
    return Shadowed(method) if _needs_shadow(method, model) and not method.is_kalman else method


def _needs_shadow(method: Any, model: Model) -> bool:
    starts_from_gaussian = getattr(type(method), "init", None) is AbstractRecursiveMethod.init
    return starts_from_gaussian and isinstance(model.prior, Diffuse | DiffuseBelief)


@final
class Shadowed(AbstractDelegating):
    """Once bound, `method` is the diffuse filter, and `editor` the method that it follows."""

    method: Any
    editor: Any = None

    def bind(self, model: Model) -> Any:
        bound = self.method.bind(model)
        return Shadowed(Centralized().bind(model), bound) if _needs_shadow(bound, model) else bound

    def predict(self, state: Any, step: Step) -> Any:
        start = self.inner.belief(state).integrated()
        edited, plain = self.editor.predict(start, step), predict(start, step.motion)
        return self._shifted(self.inner.predict(state, step), step, edited, plain)

    def update(self, state: Any, step: Step) -> tuple[Any, StepResult]:
        belief = self.inner.belief(state)
        finite, unknown = belief.integrated(), belief.part.undetermined
        updated, own = self.editor.update_alone(finite, step)
        if own.taken is None or not isinstance(own.saved, Saved):
            raise ValueError(
                f"{type(self.editor).__name__} reports no Kalman update, so it cannot start from "
                "a Diffuse prior. Use an exact method, such as WeightedMeasurement(), or give the "
                "model a Gaussian(mean, cov) prior."
            )
        # An edit of the step may depend on the innovation, which has to be seen as uncertain.
        vague = (
            from_diagonal(jnp.where(unknown, diagonal(finite.cov), 0)) / epsilon(finite.cov) ** 2
        )
        wide = unchecked_gaussian(finite.mean, finite.cov + vague)
        edited = self.editor.update_alone(wide, step)[1].taken.step

        state = self._shifted(state, step, own.taken.predicted, finite)
        state, result = self.inner.update_alone(state, edited)

        # What the method does after its update counts once there is an estimate to do it to.
        def once_known(ours: Array, plain: Array) -> Array:
            return jnp.where(unknown.any(), plain, ours)

        plain = own.saved.update
        kept = unchecked_gaussian(
            once_known(updated.mean, plain.mean), once_known(updated.cov, plain.cov)
        )
        return self._shifted(state, step, kept, plain.belief), result._replace(
            mean=once_known(own.mean, result.mean),
            cov=once_known(own.cov, result.cov),
            log_likelihood=None if own.log_likelihood is None else result.log_likelihood,
            code=jnp.maximum(result.code, jnp.where(unknown.any(), 0, own.code)),
            details=own.details,
        )

    def backward(self, saved: Any, ends: Array | None) -> StepResult:
        return self.editor.backward(saved, ends)

    def _shifted(self, state: Any, step: Step, edited: Gaussian, plain: Gaussian) -> Any:
        """The state with `edited - plain` added to its mean and covariance."""
        shifted = self.inner.belief(state).shifted(edited, plain)
        return self.inner.init(with_prior(step.model, shifted))
