"""One run of a Monte Carlo study: drawn, filtered by each method and scored, a block at a time."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxfusion._jax.loops import kernel
from jaxfusion._jax.side_by_side import CHUNK
from jaxfusion.evaluation import variates
from jaxfusion.evaluation.draws import Draws, Noise, Rows
from jaxfusion.evaluation.scores import Sums
from jaxfusion.evaluation.simulation import respond
from jaxfusion.kalman import driver
from jaxfusion.kalman.predict import motion_of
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


@final
class Source(eqx.Module):
    """Where the random numbers of a study come from."""

    key_data: UInt32[Array, " word"]
    generator: Any = eqx.field(static=True)
    float64_normals: bool = eqx.field(static=True)

    def draws(self, run: UInt32[Array, ""], steps: Any) -> Draws:
        """Those of one run."""
        key = jax.random.wrap_key_data(self.key_data, impl=self.generator)
        return Draws(jax.random.fold_in(key, run), steps, self.float64_normals)


@final
class Experiment(eqx.Module):
    """What the runs of a study have in common: the checked arguments of `monte_carlo`."""

    source: Source
    model: Model
    methods: tuple[AbstractMethod, ...]
    inputs: Float[Array, "time input"] | None
    dropout: Float[Array | np.ndarray, " sensor"] | None
    steps: int = eqx.field(static=True)
    by_blocks: bool = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        """That in which the study is computed."""
        return jnp.result_type(*jax.tree.leaves((self.model, self.inputs)))


def can_go_by_blocks(key: Array, methods: tuple[AbstractMethod, ...]) -> bool:
    """Whether neither the random numbers nor any method needs the whole run at once."""

    def is_recursive(method: Any) -> bool:
        if type(method) in (Assuming, Constrained):
            return is_recursive(method.inner)
        # A recursive method with a `filter` of its own may do anything there.
        return type(method).filter is AbstractRecursiveMethod.filter

    return variates.is_counter_based(key) and all(map(is_recursive, methods))


class Block(NamedTuple):
    """Some consecutive `rows` of a run, and what was drawn for them. The rest is as in `Data`."""

    rows: Rows
    padding: Bool[Array, " time"] | None
    model: Model
    inputs: Float[Array, "time input"] | None
    noise: Noise
    observed: Bool[Array, "time reading"] | None


class Truth(NamedTuple):
    """The true run in a block. `before` is the state before its first step."""

    before: Float[Array, " state"]
    states: Float[Array, "time state"]
    readings: Float[Array, "time reading"]


class Errors(NamedTuple):
    """How a method did in a block from the row `first` on, and the covariances that it claims."""

    first: Int[Array, ""]
    error: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    code: Int[Array, " time"]
    warning: Int[Array, " time"]


@final
class Filter(eqx.Module):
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
    experiment: Experiment, run: UInt32[Array, ""], counts: Bool[Array, " method"], size: int
) -> tuple[list[Sums], list[Event]]:
    """For each method, its scores summed over the axis `CHUNK`, and its failure in this run.

    This is the whole run in one program, in blocks of `size`. `programs` has the same in several.
    """
    model, steps = experiment.model, experiment.steps
    draws = experiment.source.draws(run, steps)
    deviation = draws.initial(model)
    by_blocks = experiment.by_blocks
    started = [set_up(method, model, steps, by_blocks, deviation) for method in experiment.methods]

    def advance_all(carry: Any, now: Any) -> tuple[Any, list[Sums]]:
        # `progress` has each method's state and status.
        (before, progress), (*given, filters) = carry, now
        block = draw(draws, experiment.dropout, *given)
        truth = follow(block, before)
        after, sums = [], []
        for each, (state, status), counted in zip(filters, progress, counts, strict=True):
            state, errors = advance(each, state, block, truth)
            status, part = score(errors, status, counted)
            after.append((state, status))
            sums.append(part)
        return (truth.states[-1], after), sums

    start = model.initial.mean + deviation, [(state, Status.success()) for _, state in started]
    rows = jnp.arange(steps, dtype=jnp.uint32)
    by_step = rows, model, experiment.inputs, [each for each, _ in started]
    (_, end), sums = scan_blocks(advance_all, start, by_step, size=size)
    return sums, [status.failure for _, status in end]


def draw(draws: Draws, dropout: Any, rows: Rows, model: Model, inputs: Array | None) -> Block:
    """The block of these rows, to which the model and the inputs have been cut."""
    observed = None if dropout is None else draws.observed(model, rows, dropout)
    padding = None if isinstance(draws.steps, int) else rows >= draws.steps
    return Block(rows, padding, model, inputs, draws.noise(model, rows), observed)


def follow(block: Block, before: Float[Array, " state"]) -> Truth:
    """The true states and readings of a block."""
    moves = _moves(block.model, block.rows)
    found = respond(block.model, before, block.noise, block.inputs, moves)
    return Truth(before, found.states, found.readings)


def set_up(
    method: Any, true: Model, steps: int, by_blocks: bool, deviation: Array
) -> tuple[Filter, Any]:
    """The filter for a run whose initial state is its mean plus `deviation`, and its state."""
    model, wrong, moving = true, None, _can_move(method, true)
    if moving:
        if isinstance(method, Assuming):
            method, wrong = method.inner, method.model.window(0, steps)
        bias = 0 if wrong is None else wrong.initial.mean - true.initial.mean
        model = _model_of_errors(true if wrong is None else wrong, bias - deviation)
    state = None
    if by_blocks:
        method, model = driver.bind(method, model, steps)
        state = jax.tree.map(jnp.asarray, method.init(model))
    return Filter(method, model, wrong, moving, by_blocks), state


def needs_truth(method: Any, true: Model) -> bool:
    """Whether `advance` needs the `Truth` for this method, and not only its noise."""
    return isinstance(method, Assuming) or not _can_move(method, true)


def advance(each: Filter, state: Any, block: Block, truth: Any) -> tuple[Any, Errors]:
    """The method's state after a block, and how it did."""
    if each.moving:
        data, lag = _in_moving_coordinates(block, truth, each.assumed)
    else:
        data = Data(truth.readings, block.observed, block.inputs, padding=block.padding)
    rows = block.rows.astype(jnp.int32)
    if each.by_blocks:
        steps = each.method.make_steps(each.model, data, _moves(each.model, block.rows))
        state, results = driver.run_block(each.method, state, steps, rows[0])
        code, warning = map(data.counted, (driver.failure_codes(results), results.warning))
    else:
        results = each.method.filter(each.model, data)
        events = results.status.failure, results.status.warning
        code, warning = (jnp.where(rows == jnp.maximum(at, 0), code, 0) for code, at in events)
    if each.moving:
        error = results.mean - lag
    else:
        error = wrap(results.mean - truth.states, block.model.dynamics.angles)
    return state, Errors(rows[0], error, results.cov, code, warning)


def score(errors: Errors, earlier: Status, counts: Bool[Array, ""]) -> tuple[Status, Sums]:
    """The status of the run so far, and the scores of a block summed over the axis `CHUNK`.

    A run is left out of the sums unless it `counts`, and from the block of its failure on.
    """
    status = earlier.otherwise(Status.first(errors.code, errors.first, errors.warning))
    return status, _sums(errors.error, errors.cov, counts & ~status.failed)


def _moves(model: Model, rows: Rows) -> Bool[Array, " time"] | None:
    return None if model.predict_first else (rows > 0) | model.moves_first


def _can_move(method: Any, true: Model) -> bool:
    """Whether the method can filter in coordinates that move with the true state."""
    if isinstance(method, Assuming):
        wrong = method.model
        if wrong.predict_first != true.predict_first or not isinstance(wrong.prior, Gaussian):
            return False
    # Only in a linear model do the errors not depend on where the true state is.
    linear = true.is_linear and method.assumed_model(true).is_linear
    return linear and (method.inner if isinstance(method, Assuming) else method).shift_invariant


def _model_of_errors(model: Model, initial_error: Array) -> Model:
    """`model` in moving coordinates: it has no offset, and its inputs are added to the state."""
    control = jnp.eye(model.state_size, dtype=initial_error.dtype)
    prior = unchecked_gaussian(initial_error, model.initial.cov, model.prior.origin)
    return eqx.tree_at(
        lambda m: (m.dynamics.control, m.offset, m.prior),
        model,
        (control, None, prior),
        is_leaf=lambda node: node is None,
    )


def _in_moving_coordinates(block: Block, truth: Truth, assumed: Model | None) -> tuple[Data, Any]:
    """The readings and inputs for which the estimate is the error. With `~` for the assumed model:

        input    (F~ - F) x[t-1] + (B~ - B) u - G w
        reading  (H - H~) x[t] + (offset - offset~) + v

    Only a wrong model brings the true state in. If that makes no first move and the truth does,
    the coordinates stay behind for one step. The second result is that lag, which the estimate has
    besides its error.
    """

    def difference(a: Any, b: Any) -> Any:
        return (0 if a is None else a) - (0 if b is None else b)

    true, inputs, readings = block.model, -block.noise.process, block.noise.reading
    lag: Any = 0
    if assumed is not None:
        before = jnp.concatenate([truth.before[None], truth.states[:-1]])
        moves = _moves(assumed, block.rows)
        believed = motion_of(assumed, block.inputs, moves)
        real = motion_of(true, block.inputs, _moves(true, block.rows))
        inputs += matvec(believed.transition - real.transition, before)
        inputs += difference(believed.drift, real.drift)
        readings += matvec(true.sensor_matrix - assumed.sensor_matrix, truth.states)
        readings += difference(true.offset, assumed.offset)
        if moves is not None:
            lag = jnp.where(moves[:, None], 0, truth.states - before)
            readings += matvec(assumed.sensor_matrix, lag)
            inputs -= matvec(believed.transition, jnp.pad(lag[:-1], ((1, 0), (0, 0))))
    return Data(readings, block.observed, inputs, padding=block.padding), lag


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
