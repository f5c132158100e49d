"""The wrapper that starts a Kalman filter from a `Diffuse` prior. The algebra is in `belief`."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxfusion.kalman.diffuse.belief import Change, DiffuseBelief, DiffusePart, initial_belief
from jaxfusion.kalman.diffuse.smoother import DiffuseSaved, smooth
from jaxfusion.kalman.diffuse.update import (
    absorb,
    absorption,
    choose_change,
    no_change,
    updated,
    warning,
)
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.smoother import Saved
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.factorizations.ldl import semidefinite_root
from jaxfusion.linalg.products import diagonal, matmul
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag

# The inner method's state, given `d = 0`, and what is known of `d`.
State = tuple[Any, DiffusePart]

# While `A A'` is at most this many times `P`, an update cannot change `J` or `s` by enough to cost
# digits, and the basis is left as it is.
_DOMINANT = 16


def with_diffuse_start(method: AbstractRecursiveMethod, model: Model) -> AbstractRecursiveMethod:
    """`method`, wrapped in `DiffuseStart` if the model's prior needs that."""
    return DiffuseStart(method) if isinstance(model.prior, Diffuse | DiffuseBelief) else method


@final
class DiffuseStart(AbstractRecursiveMethod):
    """Runs `method` given the diffuse vector `d`, and integrates `d` out of each result.

    The method must be the Kalman filter in some form: its state has a `mean`, and it saves a
    `Saved` at each step.
    """

    method: AbstractRecursiveMethod

    def init(self, model: Model) -> State:
        prior: Any = model.prior
        if isinstance(prior, Diffuse):
            prior = initial_belief(model, prior, model.dtype)
        return self.method.init(with_prior(model, prior.given)), prior.part

    def predict(self, state: State, step: Step) -> State:
        given, part = state
        return self.method.predict(given, step), part.predicted(step.motion.transition)

    def update(self, state: State, step: Step) -> tuple[State, StepResult]:
        return self._update(type(self.method).update, state, step)

    def update_alone(self, state: State, step: Step) -> tuple[State, StepResult]:
        return self._update(type(self.method).update_alone, state, step)

    def _update(self, update: Any, state: State, step: Step) -> tuple[State, StepResult]:
        """Change the basis of `d` to suit this row, then update."""
        change, L, code = _change_for(update, *lax.stop_gradient((self.method, state, step)))
        # Recomputing the rest in a gradient's backward pass is faster, to compile and to run, than
        # storing its many small products.
        rest = jax.checkpoint(lambda *args: self._update_after(update, *args), prevent_cse=False)
        state, result = rest(state, step, change, L)
        return state, result._replace(warning=code)

    def _update_after(
        self, update: Any, state: State, step: Step, change: Change, L: Array
    ) -> tuple[State, StepResult]:
        """Make the `change`, update, and `absorb` if `L` is not zero."""
        given, part = state
        given = eqx.tree_at(
            lambda s: s.mean, given, given.mean + matmul(part.sensitivity, change.shift)
        )
        before = part.changed(change)
        given, result = update(self.method, given, step)
        part = updated(before, result.saved.update)
        # A row without readings reports a log-likelihood of zero.
        reported = jnp.where(step.data.mask.any(), part.log_likelihood + part.marginal(), 0)
        part = part._replace(log_likelihood=part.log_likelihood - reported)
        estimate = self.belief((given, part)).resolved()
        not_finite = ~(jnp.isfinite(estimate.mean) | part.undetermined).all()
        read = jnp.where(part.seen[None], before.sensitivity, 0)
        extra = DiffuseSaved(
            result.saved.extra, change.shift, change.basis.transform, read, part, L
        )
        result = result._replace(
            mean=estimate.mean,
            cov=estimate.cov,
            log_likelihood=result.log_likelihood + reported,
            code=jnp.maximum(result.code, flag(not_finite, Failure.NOT_FINITE)),
            saved=result.saved._replace(extra=extra),
            diffuse=part.undetermined.any(),
        )
        if result.contraction is not None:  # `absorb` also removes the round-off along `U`.
            keep = absorption(part.sensitivity, L)[1]
            result = result._replace(contraction=matmul(keep, result.contraction))

        def absorbed(state: State) -> State:
            belief = absorb(self.belief(state), L)
            return self.method.reset(state[0], belief.given), belief.part

        return lax.cond(L.any(), absorbed, lambda state: state, (given, part)), result

    def belief(self, state: State) -> Any:
        return DiffuseBelief(self.method.belief(state[0]), state[1])

    def reset(self, state: State, belief: Gaussian) -> State:
        """Once every state is determined, `belief` holds all that is known of `d`."""
        given, part = state
        known = jnp.isfinite(belief.mean).all()
        finite = jax.tree.map(
            lambda *pair: jnp.where(known, *pair), belief, self.belief(state).given
        )
        sensitivity = jnp.where(known, 0, part.sensitivity)
        return self.method.reset(given, finite), part._replace(sensitivity=sensitivity)

    def precompute(self, steps: Step) -> Any:
        return self.method.precompute(steps)

    def deferred_terms(self, saved: Saved, steps: Step) -> tuple[Any, Any]:
        return self.method.deferred_terms(saved._replace(extra=saved.extra.inner), steps)

    def has_likelihood(self, state: State) -> Bool[Array, ""]:
        return state[1].seen.sum() >= state[1].coordinates.rank

    def loss(self, state: State) -> Any:
        return self.method.loss(state[0])

    def numbers_per_step(self, model: Model) -> int:
        return self.method.numbers_per_step(model)

    def backward(self, saved: Saved, ends: Bool[Array, " time"] | None) -> StepResult:
        return smooth(saved, ends)


def _change_for(update: Any, method: Any, state: State, step: Step) -> tuple[Change, Array, Array]:
    """The results of `choose_change`, and the warning of lost digits. While `d` dominates the
    uncertainty, the row may move its estimate very far, so the update is tried first."""
    given, part = state
    predicted = DiffuseBelief(method.belief(given), part)

    def after_trial() -> tuple[Change, Array, Array]:
        trial = update(method, given, step)[1].saved.update
        H = jnp.where(step.data.mask[:, None], step.model.sensor_matrix, 0)
        C = semidefinite_root(trial.information, trial.information)[0]
        change, L = choose_change(predicted, H, C, trial.score)
        return change, L, warning(part, change, H, trial.information, given.mean)

    def unchanged() -> tuple[Change, Array, Array]:
        return no_change(part), jnp.zeros_like(part.sensitivity.T), jnp.zeros((), jnp.int32)

    dominant = (part.sensitivity**2).sum(1) > _DOMINANT * diagonal(predicted.given.cov)
    return lax.cond((dominant | part.undetermined).any(), after_trial, unchanged)
