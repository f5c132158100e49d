"""The one loop that runs every recursive method.

A run is cut into blocks of steps. For each block the driver

1. lets the method precompute what needs no state, for all the block's steps at once;
2. scans over the steps: predict, then update;
3. adds the terms that the method deferred, and looks for failures and lost digits.

Reverse-mode differentiation recomputes each block instead of storing it, so its memory does not
grow with the length of the run. For a nonlinear model it also recomputes each step. A live call is
a block of one step.

A run may be filled up to a common length. The scan skips those rows, and their results are zero.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfusion.kalman import monitor
from jaxfusion.kalman.predict import motion_of, moving_steps
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.kalman.stepper import AbstractStepper
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Origin
from jaxfusion.models.steps import index_steps, scan_blocks, scan_steps, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag

# A block is long enough to make its set-up negligible, and short enough to stay in the cache.
_MOST_STEPS = 1024
_MOST_NUMBERS = 2**23
# An accelerator takes all runs at once, so there it is the block that bounds the memory.
_MOST_NUMBERS_IN_A_BATCH = 2**27
_FEWEST_STEPS_IN_A_BATCH = 10  # Twice as many if the runs share their covariances.


class Progress(NamedTuple):
    """What the rows so far hand on to the next, which is number `row`.

    Beside the method's `state` is the rounding `error` that the monitor carries.
    """

    state: Any
    error: Array
    log_likelihood: Float[Array, ""]
    status: Status
    row: Int[Array, ""]


class Run(NamedTuple):
    """The forward pass over one run.

    Attributes:
        method: The method as it was bound to the model.
        model: The model that it filtered with.
        results: Those of all steps, stacked.
        end: The progress after the last.
    """

    method: AbstractStepper
    model: Model
    results: StepResult
    end: Progress

    @property
    def estimate(self) -> Estimate:
        """The filtered estimate."""
        results, (state, _, total, status, _) = self.results, self.end
        total = jnp.where(self.method.has_likelihood(state), total, jnp.nan)
        return Estimate(
            results.mean,
            results.cov,
            None if results.log_likelihood is None else total,
            status if self.model.is_linear else status.naming(self.model.sensor_names),
            results.details,
            _origin=Origin.of(total.dtype, 0, loss=self.method.loss(state)),
        )


def assumed_model(method: AbstractMethod, model: Model, steps: int) -> Model:
    """The model that `method` filters a run of `steps` with. Its own may have rows to spare."""
    return index_steps(method.assumed_model(model), slice(steps))


def bind(method: AbstractStepper, model: Model, steps: int) -> tuple[AbstractStepper, Model]:
    """The method whose steps are run, and the model that it filters with, for a run of `steps`."""
    model = assumed_model(method, model, steps)
    method = method.bind(model)
    _check_steps(method, model, steps)
    return method, model


def begin(method: AbstractStepper, model: Model, dtype: Any) -> Progress:
    """The progress of a bound method before the first row."""
    error, total = monitor.no_error(model.state_size, dtype), jnp.zeros((), dtype)
    return Progress(method.init(model), error, total, Status.success(), jnp.zeros((), jnp.int32))


def run(method: AbstractStepper, model: Model, data: Data, start: Progress | None = None) -> Run:
    """Filter one run, or those of its rows that follow `start`."""
    method, model = bind(method, model, data.steps)
    start = start or begin(method, model, data.readings.dtype)
    moves = moving_steps(model, data.steps)
    shared = data.observed is None and model.is_linear
    end, results = scan_blocks(
        _advance,
        start,
        (method, model, data, None if moves is None else moves | (start.row > 0)),
        size=_block_length(method.numbers_per_step(model), data.steps, data.batch, shared),
    )
    return Run(method, model, results, end)


def _advance(progress: Progress, block: Any) -> tuple[Progress, StepResult]:
    (state, error, total, status, row), (method, model, data, moves) = progress, block
    steps = method.make_steps(model, data, moves)
    (state, error), results = _scan(method, (state, error), steps, row)
    if results.log_likelihood is not None:
        total += data.counted(results.log_likelihood).sum()
    status = status.otherwise(first_failure(results, row, data))
    return Progress(state, error, total, status, row + data.length), results


def run_block(
    method: AbstractStepper, state: Any, steps: Step, start: int | Array = 0
) -> tuple[Any, StepResult]:
    """The state after the block of steps from row `start` on, and the result of each."""
    no_error = monitor.no_error(steps.motion.transition.shape[-1], steps.values.dtype)
    (state, _), results = _scan(method, (state, no_error), steps, start)
    return state, results


def _scan(method: AbstractStepper, carried: Any, steps: Step, start: Any) -> tuple[Any, StepResult]:
    noiseless = monitor.has_noiseless_reading(steps.model)
    varying, padding = noiseless if noiseless.ndim else None, steps.data.padding

    def advance(carried: Any, now: Any) -> tuple[Any, StepResult]:
        state, error = carried
        method, step, noiseless_now = now  # A method may have per-step arrays, as constraints do.
        state, result = method.update(method.predict(state, step), step)
        exact = noiseless if varying is None else noiseless_now
        error, result = monitor.watch(error, result, step.model, step.motion, exact)
        return (state, error), result._replace(taken=None)

    # A nonlinear step has so many intermediate values that on a CPU, storing them for a gradient
    # takes several times as long as computing them again. So it does for one that may be skipped.
    stores = steps.model.is_linear and padding is None
    body = advance if stores else eqx.filter_checkpoint(advance, prevent_cse=False)
    carried, results = scan_steps(body, carried, (method, steps, varying), skip=padding)
    age = start + 1 + jnp.arange(steps.data.steps)
    warning = monitor.warnings(results, steps.motion, noiseless, age, padding)
    return carried, results._replace(warning=warning).plus(
        *method.deferred_terms(results.saved, steps)
    )


def check_run(results: StepResult, model: Model, data: Data, *, smoothed: bool) -> Status:
    """The status of a whole run's results that `run` did not make, such as the smoother's."""
    motion = results.motion or motion_of(model, data.inputs, moving_steps(model, data.steps))
    noiseless = monitor.has_noiseless_reading(model)
    code = monitor.failures(results, model, motion, noiseless)
    age = data.length if smoothed else 1 + jnp.arange(data.steps)
    warning = monitor.warnings(results, motion, noiseless, age, data.padding)
    return first_failure(results._replace(code=code, warning=warning), 0, data)


def failure_codes(results: StepResult) -> Int[Array, " time"]:
    """The failure of each step: the method's own, or that its mean is not finite."""
    not_finite = ~jnp.isfinite(results.mean).all(-1)
    if results.diffuse is not None:
        not_finite &= ~results.diffuse
    return jnp.maximum(results.code, flag(not_finite, Failure.NOT_FINITE))


def first_failure(results: StepResult, start: int | Array = 0, data: Data | None = None) -> Status:
    """The status of the results of the steps from `start` on, less the padding of their `data`."""
    codes = failure_codes(results)
    if data is None:
        return Status.first(codes, start, results.warning)
    return Status.first(data.counted(codes), start, data.counted(results.warning))


def check_likelihood(value: Array, status: Status, model: Model, rows: Any) -> Status:
    """The `status` of a run, with a failure in the last of its `rows` if its likelihood is NaN."""
    cause = Failure.UNDETERMINED if isinstance(model.prior, Diffuse) else Failure.NOT_FINITE
    return status.otherwise(Status.first(flag(jnp.isnan(value), cause)[None], rows - 1))


def _block_length(numbers_per_step: int, steps: int, runs: int, shared: bool) -> int:
    most = min(_MOST_NUMBERS, _MOST_NUMBERS_IN_A_BATCH // runs) // numbers_per_step
    # Two blocks would only halve a gradient's memory, and it would compile and run the steps twice.
    if steps <= min(most, 2 * _MOST_STEPS):
        return steps
    fewest = _FEWEST_STEPS_IN_A_BATCH * (2 if shared else 1)
    return min(max(most, 1 if runs == 1 else fewest), _MOST_STEPS)


def _check_steps(method: AbstractStepper, model: Model, steps: int) -> None:
    for owner, tree in ("The method", method), ("The assumed model", model):
        for array in split_steps(tree)[0]:
            if len(array) != steps:
                raise ValueError(
                    f"{owner} has {len(array)} steps, and the readings {steps}. Give its per-step "
                    "arrays one row for each step."
                )
