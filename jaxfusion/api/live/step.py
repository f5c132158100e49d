"""One live step, run through the driver as a block of one row.

Correlated noise makes a reading matter to the earlier ones of its step. So every call runs the
whole step again, with the readings that have arrived by then. `predict` runs it with none.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api.live.belief import Belief, Carry, Move
from jaxfusion.api.resuming import origin_after
from jaxfusion.kalman import driver
from jaxfusion.kalman.diffuse.belief import DiffuseBelief, initial_belief, resolved
from jaxfusion.kalman.exact import AbstractKalmanMethod
from jaxfusion.kalman.step import Step
from jaxfusion.models import checks
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.labels import without_labels
from jaxfusion.models.mixture import Mixture
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.priors import AbstractPrior, Gaussian, check_resumable, unchecked_gaussian
from jaxfusion.models.steps import cast, changed, index_steps
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod


def start_of(method: AbstractMethod, model: Model, belief: Belief | AbstractPrior) -> Carry:
    """What the step after `belief` starts from."""
    assumed = method.assumed_model(model)
    if isinstance(belief, Belief):
        unchecked_gaussian(belief.mean, belief.cov).check(assumed.dynamics)
        return belief._end or Carry(unchecked_gaussian(belief.mean, belief.cov), None)
    prior = assumed.prior if belief is model.prior else belief
    prior.check(assumed.dynamics)
    check_resumable(prior)
    if isinstance(prior, Diffuse):
        linear, prior = without_labels((assumed.linear_part, prior))
        return Carry(_initial_belief(linear, prior, assumed.dtype), None)
    if isinstance(prior, Mixture):
        return Carry(changed(prior, _origin=None), None)
    return Carry(
        prior if isinstance(prior, DiffuseBelief) else prior.gaussian(assumed.dynamics), None
    )


def moves_first(method: AbstractMethod, model: Model) -> Any:
    """Whether the first row that `method` runs begins with a move. A `bool` unless it is traced."""
    moves = method.assumed_model(model).moves_first
    return bool(moves) if checks.is_concrete(moves) else moves


_initial_belief = eqx.filter_jit(allow_rank_promotion()(initial_belief))


@eqx.filter_jit
@allow_rank_promotion()
def move_from(method: Any, model: Model, start: Carry, step: Array, inputs: Array | None) -> Move:
    """The move from `start` into row `step` of the model."""
    dynamics = index_steps(method.assumed_model(model), step).dynamics
    return Move(start, step, jnp.array(True), dynamics, inputs)


@eqx.filter_jit
@allow_rank_promotion()
def move_to_prediction(method: AbstractMethod, model: Model, predicted: Carry, moves: Any) -> Move:
    """A move of step 0 that ends in the `predicted` belief.

    It leaves the mean where it is. A `cross_cov` refers to the process noise that is part of the
    predicted covariance, so that noise is taken out here, for the move to add it again.
    `moves` is the result of `moves_first`.
    """
    assumed = index_steps(method.assumed_model(model), 0)
    dynamics, belief = assumed.dynamics.linear_part, predicted.belief
    control = model.dynamics.control
    noisy = assumed.cross_cov is not None and moves
    if noisy is True and not assumed.dynamics.additive:
        raise ValueError(
            "With a cross_cov and noise that is not additive, an update depends on the move before "
            "it. Call predict first."
        )
    step = jnp.zeros((), jnp.int32)
    inputs = None if control is None else jnp.zeros((1, control.shape[-1]), model.dtype)
    if method.has_own_dynamics:
        if noisy is True:
            raise ValueError(
                f"{type(method).__name__} must make the move that cross_cov refers to. Call "
                "predict first."
            )
        return Move(predicted, step, jnp.array(False), dynamics, inputs)
    still = jnp.eye(assumed.state_size, dtype=assumed.dtype), noisy * dynamics.noise_cov
    dynamics = eqx.tree_at(lambda d: (d.transition, d.noise_cov), dynamics, still)
    gaussian = belief.given if isinstance(belief, DiffuseBelief) else belief
    start: Any = unchecked_gaussian(gaussian.mean, gaussian.cov - dynamics.process_cov)
    start = DiffuseBelief(start, belief.part) if isinstance(belief, DiffuseBelief) else start
    return Move(Carry(start, None), step, jnp.array(moves), dynamics, inputs)


@eqx.filter_jit
@allow_rank_promotion()
def run_step(method: Any, model: Model, move: Move, row: Any) -> Belief:
    """The step that begins with `move`, with the readings in `row`."""
    bound, state, steps, (method, move, row) = begin_step(method, model, move, row)
    end, results = driver.run_block(bound, state, steps, move.step)
    predicted = resolved(bound.belief(bound.predict(state, index_steps(steps, 0))))
    status = driver.first_failure(results, move.step)
    status = status if steps.model.is_linear else status.naming(model.sensor_names)
    result = jax.tree.map(lambda a: a[0], results._replace(saved=None))

    plain, belief = is_plain(method), bound.belief(end)
    if not plain:
        move = move._replace(start=Carry(move.start.belief, state))
    carry = (
        None if plain and isinstance(belief, Gaussian) else Carry(belief, None if plain else end)
    )
    estimate = result.mean, result.cov, result.log_likelihood, status
    origin = origin_after(model, move.step + 1, row.dtype, bound.loss(end))
    kept = None if plain else method
    return Belief(*estimate, predicted, row, result.details, move, carry, kept, origin)


def is_plain(method: AbstractMethod) -> bool:
    """Whether a belief need not keep this method. The Kalman filter on covariances is the same
    whichever method computes it, and its belief is all its state."""
    return isinstance(method, AbstractKalmanMethod)


def begin_step(method: Any, model: Model, move: Move, row: Array) -> tuple[Any, Any, Step, Any]:
    """The bound method, its state before `move`, and the step as a block of one row. The fourth
    result is `method`, `move` and `row` in the dtype of the step."""
    dtype = jnp.result_type(model.dtype, row, *jax.tree.leaves((move.start.belief, move.inputs)))
    method, model, move, row = cast((method, model, move, row), dtype)
    model = with_prior(index_steps(method.assumed_model(model), move.step), move.start.belief)
    bound = index_steps(method, move.step).bind(model)
    state = bound.init(model)
    if _same_form(state, move.start.state):
        state = move.start.state

    model = eqx.tree_at(lambda m: m.dynamics, model, move.dynamics)
    data = Data(row[None], ~jnp.isnan(row[None]), move.inputs)
    steps = bound.make_steps(model, data, move.moves[None])
    return bound, state, steps, (method, move, row)


def _same_form(one: Any, other: Any) -> bool:
    """Whether two states have the same structure and shapes."""
    forms = [
        (jax.tree.structure(s), [jnp.shape(a) for a in jax.tree.leaves(s)]) for s in (one, other)
    ]
    return forms[0] == forms[1]
