"""The one loop that runs every recursive method.

A run is cut into blocks of steps. For each block the driver

1. lets the method precompute what needs no state, for all the block's steps at once;
2. scans over the steps: predict, then update;
3. adds the terms that the method deferred, and looks for failures and lost digits.

Reverse-mode differentiation recomputes each block instead of storing it, so its memory does not
grow with the length of the run. For a nonlinear model it also recomputes each step. A live call is
a block of one step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.kalman import monitor
from jaxfusion.kalman.predict import motion_of, moving_steps
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.kalman.stepper import AbstractStepper
from jaxfusion.models.model import Model
from jaxfusion.models.origin import Origin
from jaxfusion.models.steps import scan_blocks, scan_steps, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import Status, flag

# A block is long enough to make its set-up negligible, and short enough to stay in the cache.
_MOST_STEPS = 1024
_MOST_NUMBERS = 2**23
# An accelerator takes all runs at once, so there it is the block that bounds the memory.
_MOST_NUMBERS_IN_A_BATCH = 2**27
_FEWEST_STEPS_IN_A_BATCH = 10  # Twice as many if the runs share their covariances.


class Run(NamedTuple):
    """The forward pass over one run.

    Attributes:
        method: The method as it was bound to the model.
        results: Those of all steps, stacked.
        log_likelihood: Their sum, or `None` from a method that has none.
        status: The first failure, and any warning.
    """

    method: AbstractStepper
    results: StepResult
    log_likelihood: Float[Array, ""] | None
    status: Status
    origin: Origin


def bind(method: AbstractStepper, model: Model, steps: int) -> tuple[AbstractStepper, Model]:
    """The method whose steps are run, and the model that it filters with, for a run of `steps`."""
    model = method.assumed_model(model).window(0, steps)
    method = method.bind(model)
    _check_steps(method, model, steps)
    return method, model


def run(method: AbstractStepper, model: Model, data: Data) -> Run:
    """Filter one run."""
    method, model = bind(method, model, data.steps)
    shared = data.observed is None and model.is_linear

    def block(carry: Any, now: Any) -> tuple[Any, StepResult]:
        state, total, status, start = carry
        method, model, data, moves = now
        state, results = run_block(method, state, method.make_steps(model, data, moves), start)
        if results.log_likelihood is not None:
            total += results.log_likelihood.sum()
        status = status.otherwise(first_failure(results, start))
        return (state, total, status, start + data.steps), results

    (state, total, status, _), results = scan_blocks(
        block,
        (method.init(model), jnp.zeros((), data.readings.dtype), Status.success(), np.int32(0)),
        (method, model, data, moving_steps(model, data.steps)),
        size=_block_length(method.numbers_per_step(model), data.steps, data.batch, shared),
    )
    total = jnp.where(method.has_likelihood(state), total, jnp.nan)
    status = status if model.is_linear else status.naming(model.sensor_names)
    return Run(
        method,
        results,
        None if results.log_likelihood is None else total,
        status,
        Origin.of(total.dtype, 0, loss=method.loss(state)),
    )


def run_block(
    method: AbstractStepper, state: Any, steps: Step, start: int | Array = 0
) -> tuple[Any, StepResult]:
    """The state after the block of steps from row `start` on, and the result of each."""
    noiseless = monitor.has_noiseless_reading(steps.model)
    varying = noiseless if noiseless.ndim else None

    def advance(carried: Any, now: Any) -> tuple[Any, StepResult]:
        state, error = carried
        method, step, noiseless_now = now  # A method may have per-step arrays, as constraints do.
        state, result = method.update(method.predict(state, step), step)
        exact = noiseless if varying is None else noiseless_now
        error, result = monitor.watch(error, result, step.model, step.motion, exact)
        return (state, error), result._replace(taken=None)

    # A nonlinear step has so many intermediate values that on a CPU, storing them for a gradient
    # takes several times as long as computing them again.
    body = advance if steps.model.is_linear else jax.checkpoint(advance, prevent_cse=False)
    no_error = monitor.no_error(steps.motion.transition.shape[-1], steps.values.dtype)
    (state, _), results = scan_steps(body, (state, no_error), (method, steps, varying))
    age = start + 1 + jnp.arange(steps.data.steps)
    warning = monitor.warnings(results, steps.motion, noiseless, age)
    return state, results._replace(warning=warning).plus(
        *method.deferred_terms(results.saved, steps)
    )


def check_run(results: StepResult, model: Model, data: Data, *, smoothed: bool) -> Status:
    """The status of a whole run's results that `run` did not make, such as the smoother's."""
    motion = results.motion or motion_of(model, data.inputs, moving_steps(model, data.steps))
    noiseless = monitor.has_noiseless_reading(model)
    code = monitor.failures(results, model, motion, noiseless)
    age = data.steps if smoothed else 1 + jnp.arange(data.steps)
    warning = monitor.warnings(results, motion, noiseless, age)
    return first_failure(results._replace(code=code, warning=warning))


def first_failure(results: StepResult, start: int | Array = 0) -> Status:
    """The status of the stacked results of the steps from `start` on."""
    not_finite = ~jnp.isfinite(results.mean).all(-1)
    if results.diffuse is not None:
        not_finite &= ~results.diffuse
    codes = jnp.maximum(results.code, flag(not_finite, Failure.NOT_FINITE))
    return Status.first(codes, start, results.warning)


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
