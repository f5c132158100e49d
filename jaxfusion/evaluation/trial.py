"""One run of a Monte Carlo study: drawn, filtered by each method and scored, a block at a time."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxfusion._jax.loops import kernel
from jaxfusion.evaluation import variates
from jaxfusion.evaluation.draws import Draws, Noise, Rows
from jaxfusion.evaluation.scores import Sums
from jaxfusion.evaluation.simulation import respond
from jaxfusion.kalman import driver
from jaxfusion.kalman.predict import motion_of, moving_steps
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.linalg.small import diagonal, matvec, semidefinite_whitener
from jaxfusion.linalg.tolerances import rank_margin
from jaxfusion.methods.assuming import Assuming
from jaxfusion.methods.constrained import Constrained
from jaxfusion.models.angles import wrap
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import scan_blocks
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Event, Status

# The name of the `vmap` axis of the runs that are scored together.
CHUNK = "chunk"


@final
class Experiment(eqx.Module):
    """What the runs of a study have in common: the checked arguments of `monte_carlo`."""

    key_data: UInt32[Array, " word"]
    model: Model
    methods: tuple[AbstractMethod, ...]
    inputs: Float[Array, "time input"] | None
    dropout: Float[Array | np.ndarray, " sensor"] | None
    generator: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    float64_normals: bool = eqx.field(static=True)
    by_blocks: bool = eqx.field(static=True)


def can_go_by_blocks(key: Array, methods: tuple[AbstractMethod, ...]) -> bool:
    """Whether neither the random numbers nor any method needs the whole run at once."""

    def is_recursive(method: Any) -> bool:
        if type(method) in (Assuming, Constrained):
            return is_recursive(method.inner)
        # A recursive method with a `filter` of its own may do anything there.
        return type(method).filter is AbstractRecursiveMethod.filter

    return variates.is_counter_based(key) and all(map(is_recursive, methods))


class _Block(NamedTuple):
    """Some steps of the true run. `before` is the state before the first of them."""

    rows: Rows
    model: Model
    before: Float[Array, " state"]
    noise: Noise
    states: Float[Array, "time state"]
    data: Data


@final
class _Filter(eqx.Module):
    """A method, set up for one run.

    Subtracting the state from its estimate loses all digits once the state is large. So where it
    can, a method filters in coordinates that move with the true state. Its estimate is then the
    error itself, the true motion becomes an input, and the readings are their noise.

    Attributes:
        method: The method, bound to `model` if the run goes by blocks.
        model: The model that it filters with.
        assumed: In moving coordinates, the model that it believes, if that is not the true one.
        moving: Whether its coordinates move.
        by_blocks: Whether it goes a block at a time, or is given the whole run.
    """

    method: Any
    model: Model
    assumed: Model | None
    moving: bool = eqx.field(static=True)
    by_blocks: bool = eqx.field(static=True)


def trial(
    experiment: Experiment, run: UInt32[Array, ""], counts: Bool[Array, " method"], block: int
) -> tuple[list[Sums], list[Event]]:
    """For each method, its scores summed over the axis `CHUNK`, and its failure in this run.

    A run is left out of a method's sums if `counts` says so, and from the block of its failure on.
    """
    model, steps = experiment.model, experiment.steps
    key = jax.random.wrap_key_data(experiment.key_data, impl=experiment.generator)
    draws = Draws(jax.random.fold_in(key, run), steps, experiment.float64_normals)
    deviation = draws.initial(model)
    filters = [_set_up(method, experiment, deviation) for method in experiment.methods]

    def advance(carry: Any, now: Any) -> tuple[Any, list[Sums]]:
        # `progress` has each method's state and first failure.
        (before, progress), (rows, model, moves, inputs, filters) = carry, now
        noise = draws.noise(model, rows)
        truth = respond(model, before, noise, inputs, moves)
        dropout = experiment.dropout
        observed = None if dropout is None else draws.observed(model, rows, dropout)
        data = Data(truth.readings, observed, inputs)
        true_block = _Block(rows, model, before, noise, truth.states, data)
        after, sums = [], []
        for each, (state, failure), counted in zip(filters, progress, counts, strict=True):
            state, error, cov, status = _errors(each, state, true_block)
            failure = failure.where(failure.code != 0, status.failure)
            after.append((state, failure))
            sums.append(_sums(error, cov, counted & (failure.code == 0)))
        return (truth.states[-1], after), sums

    states = [each.method.init(each.model) if experiment.by_blocks else None for each in filters]
    start = model.initial.mean + deviation, [(state, Status.success().failure) for state in states]
    rows = jnp.arange(steps, dtype=jnp.uint32)
    by_step = (rows, model, moving_steps(model, steps), experiment.inputs, filters)
    if block < steps:
        (_, end), sums = scan_blocks(advance, start, by_step, size=block)
    else:
        (_, end), sums = advance(start, by_step)
    return sums, [failure for _, failure in end]


def _set_up(method: Any, experiment: Experiment, deviation: Array) -> _Filter:
    """The filter for a run whose initial state is its mean plus `deviation`."""
    model = true = experiment.model
    wrong, inner = None, method
    if isinstance(method, Assuming):
        wrong, inner = method.model.window(0, experiment.steps), method.inner
    # Only in a linear model do the errors not depend on where the true state is.
    linear = true.is_linear and method.assumed_model(true).is_linear
    moving = (
        linear
        and inner.shift_invariant
        and (
            wrong is None
            or (wrong.predict_first == true.predict_first and isinstance(wrong.prior, Gaussian))
        )
    )
    if moving:
        bias = 0 if wrong is None else wrong.initial.mean - true.initial.mean
        method, model = inner, _model_of_errors(true if wrong is None else wrong, bias - deviation)
    if experiment.by_blocks:
        method, model = driver.bind(method, model, experiment.steps)
    return _Filter(method, model, wrong if moving else None, moving, experiment.by_blocks)


def _model_of_errors(model: Model, initial_error: Array) -> Model:
    """`model` in moving coordinates: it has no offset, and its inputs are added to the state."""
    control = jnp.eye(model.state_size, dtype=initial_error.dtype)
    prior = unchecked_gaussian(initial_error, model.initial.cov)
    return eqx.tree_at(
        lambda m: (m.dynamics.control, m.offset, m.prior),
        model,
        (control, None, prior),
        is_leaf=lambda node: node is None,
    )


def _errors(each: _Filter, state: Any, block: _Block) -> tuple[Any, Array, Array, Status]:
    """The method's state after the block, its errors, their covariances and its status."""
    data = _in_moving_coordinates(block, each.assumed) if each.moving else block.data
    if not each.by_blocks:
        estimate = each.method.filter(each.model, data)
        mean, cov, status = estimate.mean, estimate.cov, estimate.status
    else:
        moves = None if each.model.predict_first else block.rows > 0
        steps = each.method.make_steps(each.model, data, moves)
        state, results = driver.run_block(each.method, state, steps)
        mean, cov = results.mean, results.cov
        status = driver.first_failure(results, block.rows[0].astype(jnp.int32))
    error = mean if each.moving else wrap(mean - block.states, block.model.dynamics.angles)
    return state, error, cov, status


def _in_moving_coordinates(block: _Block, assumed: Model | None) -> Data:
    """The readings and inputs for which the estimate is the error. With `~` for the assumed model:

        input    (F~ - F) x[t-1] + (B~ - B) u - G w
        reading  (H - H~) x[t] + (offset - offset~) + v

    Only a wrong model brings the true state in.
    """

    def difference(a: Any, b: Any) -> Any:
        return (0 if a is None else a) - (0 if b is None else b)

    true, inputs, readings = block.model, -block.noise.process, block.noise.reading
    if assumed is not None:
        before = jnp.concatenate([block.before[None], block.states[:-1]])
        believed, real = (motion_of(each, block.data.inputs, None) for each in (assumed, true))
        inputs += matvec(believed.transition - real.transition, before)
        inputs += difference(believed.drift, real.drift)
        readings += matvec(true.sensor_matrix - assumed.sensor_matrix, block.states)
        readings += difference(true.offset, assumed.offset)
    return Data(readings, block.data.observed, inputs)


def _sums(error: Array, cov: Array, counted: Bool[Array, ""]) -> Sums:
    """The sums over the runs that are `counted`, of the powers of `e` and of `q = e' P^-1 e`."""

    def whiten(cov: Array) -> tuple[Array, Array]:
        # A direction counts as known exactly well before its variance is down to rounding.
        W = semidefinite_whitener(cov, diagonal(cov) * rank_margin(cov))
        return W, (diagonal(W) > 0).sum(dtype=cov.dtype)

    W, rank = kernel(lambda: jax.vmap(whiten)(cov))
    white = matvec(W, error)
    nees = matvec(white[:, None], white)[:, 0]
    # With the runs along the last axis, the sums read memory in order.
    good, *values = (lax.all_gather(a, CHUNK, axis=a.ndim) for a in (counted, error, nees, rank))
    e, q, rank = (jnp.where(good, each, 0) for each in values)
    runs = jnp.broadcast_to(good.sum(dtype=jnp.int32), len(e))
    return Sums(runs, *(each.sum(-1) for each in (e, e**2, e**4, q, q**2, rank)))
