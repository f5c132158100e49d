"""The wrapper that starts a Kalman filter from a `Diffuse` prior. The algebra is in `belief`."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

from jaxfusion._jax.loops import if_any
from jaxfusion.kalman.diffuse.belief import (
    Change,
    DiffuseBelief,
    DiffusePart,
    initial_belief,
    mark_undetermined,
)
from jaxfusion.kalman.diffuse.smoother import DiffuseSaved
from jaxfusion.kalman.diffuse.update import (
    absorb,
    absorption,
    can_collapse,
    choose_change,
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
        A = if_any(
            ~part.collapsed,
            lambda: part.predicted(step.motion.transition).sensitivity,
            lambda: part.sensitivity,
        )
        return self.method.predict(given, step), part._replace(sensitivity=A)

    def update(self, state: State, step: Step) -> tuple[State, StepResult]:
        return self._update(type(self.method).update, state, step)

    def update_alone(self, state: State, step: Step) -> tuple[State, StepResult]:
        return self._update(type(self.method).update_alone, state, step)

    def _update(self, update: Any, state: State, step: Step) -> tuple[State, StepResult]:
        given, part = state

        def augmented() -> tuple[State, StepResult]:
            chosen = _change_for(update, *lax.stop_gradient((self.method, state, step)))
            change, L, code = jax.tree.map(lambda a: checkpoint_name(a, "change"), chosen)
            after, result = self._update_after(update, state, step, change, L)
            return after, result._replace(warning=code)

        def ordinary() -> tuple[State, StepResult]:
            after, result = update(self.method, given, step)
            saved = result.saved._replace(extra=DiffuseSaved.ordinary(result.saved.extra, part))
            return (after, part), result._replace(saved=saved, diffuse=False, warning=np.int32(0))

        # Recomputing all but the change in a gradient's backward pass is faster, to compile and to
        # run, than storing the many small products.
        policy = jax.checkpoint_policies.save_only_these_names("change")
        either = functools.partial(if_any, ~part.collapsed, augmented, ordinary)
        return jax.checkpoint(either, prevent_cse=False, policy=policy)()

    def _update_after(
        self, update: Any, state: State, step: Step, change: Change, L: Array
    ) -> tuple[State, StepResult]:
        """Make the `change` and update. Then `absorb` if `L` is not zero, or collapse if due."""
        given, part = state
        given = eqx.tree_at(
            lambda s: s.mean, given, given.mean + matmul(part.sensitivity, change.shift)
        )
        before = part.changed(change)
        given, result = update(self.method, given, step)
        part = updated(before, result.saved.update)
        # A row without readings reports a log-likelihood of zero.
        reports = step.data.mask.any() & ~part.collapsed
        reported = jnp.where(reports, part.log_likelihood + part.marginal(), 0)
        belief = self.belief((given, part))
        integrated = belief.integrated()
        collapses = can_collapse(belief, integrated) & ~part.collapsed
        part = part._replace(
            log_likelihood=part.log_likelihood - reported, collapsed=part.collapsed | collapses
        )
        estimate = mark_undetermined(integrated, part.undetermined)
        not_finite = ~(jnp.isfinite(estimate.mean) | part.undetermined).all()
        read = jnp.where(part.seen[None], before.sensitivity, 0)
        extra = DiffuseSaved(
            result.saved.extra,
            change.shift,
            change.basis.transform,
            read,
            part,
            L,
            ~before.collapsed,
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

        def restarted() -> State:
            absorbed = absorb(self.belief((given, part)), L)
            start = _select(collapses, integrated, absorbed.given)
            A = jnp.where(collapses, 0, absorbed.part.sensitivity)
            return self.method.reset(given, start), absorbed.part._replace(sensitivity=A)

        return lax.cond(collapses | L.any(), restarted, lambda: (given, part)), result

    def belief(self, state: State) -> Any:
        return DiffuseBelief(self.method.belief(state[0]), state[1])

    def reset(self, state: State, belief: Gaussian) -> State:
        """This waits until every state is determined. A belief that is no narrower is added to the
        ordinary filter's as noise, which the smoother can follow. Any other replaces `d` too."""
        (given, part), old = state, self.belief(state)
        known, before = jnp.isfinite(belief.mean).all(), old.resolved()
        widens = (diagonal(belief.cov) >= diagonal(before.cov)).all() & ~part.collapsed
        widened = old.shifted(belief, before).given
        finite = _select(known, _select(widens, widened, belief), old.given)
        sensitivity = jnp.where(known & ~widens, 0, part.sensitivity)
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


def _change_for(update: Any, method: Any, state: State, step: Step) -> tuple[Change, Array, Array]:
    """The results of `choose_change`, and the warning of lost digits. While `d` dominates the
    uncertainty, the row may move its estimate very far, so the update is tried first."""
    given, part = state
    trial = update(method, given, step)[1].saved.update
    H = jnp.where(step.data.mask[:, None], step.model.sensor_matrix, 0)
    C = semidefinite_root(trial.information, trial.information)[0]
    change, L = choose_change(DiffuseBelief(method.belief(given), part), H, C, trial.score)
    code = warning(part, change, H, trial.information, given.mean)
    return change, L, jnp.where(part.collapsed, 0, code)


def _select(condition: Array, one: Gaussian, other: Gaussian) -> Gaussian:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)
