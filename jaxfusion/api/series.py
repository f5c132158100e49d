"""The calls for a whole series of readings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.devices import with_auto_axes
from jaxfusion.api.inputs import as_data
from jaxfusion.api.lists import is_run_list, run_list
from jaxfusion.api.padding import Padding, hold_still, with_padding
from jaxfusion.api.resuming import labelled
from jaxfusion.api.runs import over_runs
from jaxfusion.io.frames import check_step_labels, index_of
from jaxfusion.kalman.linear_run import as_filtered
from jaxfusion.kalman.predictions import one_step_ahead
from jaxfusion.methods.choice import with_fallback
from jaxfusion.methods.imm.predictions import predictions_of
from jaxfusion.models import checks
from jaxfusion.models.labels import Labels, without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.steps import cast
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, raise_on_failure

# A task takes a method, a model, one run and its own options. It returns a result and its status.
Task = Callable[..., tuple[Any, Status]]


def filter(
    model: Model,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    inputs: Any = None,
    observed: Any = None,
    throw: bool = True,
    predictions: bool = False,
    innovations: bool = False,
) -> Estimate:
    """Estimate each state from the readings up to its step.

    Runs without gaps, or with the same gaps, share one covariance recursion. Inside `jax.jit` the
    gaps are not known yet, so a program is compiled for runs with them and one for runs without.
    `observed` avoids that, and lets a constant `DenseNoise` be factorised once.

    JAX compiles for each shape. Outside `jax.jit`, one short series of a small model is therefore
    padded with empty rows, to 512, 1,024, 2,048 or 4,096, so that other lengths share its program.
    That changes the result only by rounding. It is not done for `FixedGain`, `Assuming`, `IMM`,
    `SquareRoot`, `Multiscale`, `RobustFilter`, per-step constraints, or a method of your own.

    The dtype follows the arguments, and integers and lists take the model's. If x64 is off, all is
    cut to float32. A warning follows if a variance underflows, or if the cut changes a value by 1%
    of its scale. That scale is the noise for `y` and the offset, the standard deviation for a
    prior's mean, and the scatter from row to row for `inputs` and for a `y` of unknown noise.

    Args:
        model: The model, or a list with one for each run, as runs on uneven times need.
        y: Readings of shape `(time, reading)`, with NaN for a missing one. Leading axes are runs.
            With one reading a step it may be a vector. The columns of a DataFrame, or the result of
            `align`, are matched to the sensors by name. A list of tables holds runs of any
            lengths. `inputs` and `observed` are then lists too, and `result[i]` is that of run `i`.
        method: The fusion architecture. By default `WeightedMeasurement()`.
        inputs: `u`, of shape `(time, input)` or with the run axes of `y`.
        observed: Declares the gaps where a trace hides them: `True` for none, or a mask that is
            true at the cells to use. A mask without run axes lets runs share their covariances.
        throw: Whether a failure raises. If not, it is only in `.status`, as is any warning of lost
            digits, and the compiled program never calls the host.
        predictions: Also return `.predicted`.
        innovations: Also return `.innovations`, which holds a reading-sized covariance a step.

    Raises:
        ValueError: If an argument does not fit the model, or the method cannot handle the model.
        FilterError: If the recursion fails. The message has the step, the cause and the remedy.

    Example:
        ```python
        estimate = jf.filter(model, y)
        lower, upper = estimate.mean - 2 * estimate.std, estimate.mean + 2 * estimate.std
        ```
    """
    options = (bool(predictions), bool(innovations))
    return run(_filter, model, y, method, inputs, observed, throw, options)


def smooth(
    model: Model,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    inputs: Any = None,
    observed: Any = None,
    throw: bool = True,
    lag: int | None = None,
) -> Estimate:
    """Estimate each state from all readings, or from those up to `lag` rows after it.

    The arguments that are not listed here, and the failures, are those of `filter`.

    Args:
        model: The model.
        y: The readings.
        lag: If given, row `t` rests on the rows up to `t + lag`, as it would live after waiting
            that many steps: see `smooth_beliefs` and `Stream.smooth`. Zero gives the filter. The
            work grows as the rows times the lag, and the memory does not grow with the lag. Short
            of the whole series, `Extended` iterates only its updates, and not the smoothed path.

    Example:
        ```python
        smoothed = jf.smooth(model, y)
        delayed = jf.smooth(model, y, lag=3)
        ```
    """
    if lag is not None:
        checks.check_count(lag, "lag, a number of rows,", least=0)
        return run(_smooth_fixed_lag, model, y, method, inputs, observed, throw, (int(lag),))
    return run(_smooth, model, y, method, inputs, observed, throw)


def log_likelihood(
    model: Model,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    inputs: Any = None,
    observed: Any = None,
    throw: bool = True,
) -> Float[Array, "*runs"]:
    """The log-density of the observed readings of each run, with all constants.

    It stores nothing per step, and its gradient stores one block of steps. Arguments and failures
    are those of `filter`. With `throw=False` a failed run gives NaN.

    Example:
        ```python
        gradient = jax.grad(jf.log_likelihood)(model, y)
        ```
    """
    return run(_log_likelihood, model, y, method, inputs, observed, throw)


def _filter(
    method: AbstractMethod, model: Model, data: Data, predictions: bool, innovations: bool
) -> tuple[Estimate, Status]:
    estimate = method.filter(model, data)
    if predictions or innovations:
        if method.has_own_dynamics:
            predicted, _, residuals, _ = predictions_of(method, model, data)
        else:
            causal = method.causal(estimate)
            predicted, residuals = one_step_ahead(*as_filtered(method, model, data, causal), causal)
        estimate = dataclasses.replace(
            estimate,
            predicted=predicted if predictions else None,
            innovations=residuals if innovations else None,
        )
    return estimate, estimate.status


def _smooth(method: AbstractMethod, model: Model, data: Data) -> tuple[Estimate, Status]:
    estimate = method.smooth(model, data)
    return estimate, estimate.status


def _smooth_fixed_lag(
    method: AbstractMethod, model: Model, data: Data, lag: int
) -> tuple[Estimate, Status]:
    if lag >= data.steps - 1:
        return _smooth(method, model, data)
    estimate = method.smooth_fixed_lag(model, data, lag)
    return estimate, estimate.status


def _log_likelihood(method: AbstractMethod, model: Model, data: Data) -> tuple[Array, Status]:
    value, status = method.log_likelihood(model, data)
    return value * jnp.where(status.failed, jnp.nan, 1), status


@with_auto_axes
def run(
    task: Task,
    model: Model,
    y: Any,
    method: AbstractMethod | None,
    inputs: Any,
    observed: Any,
    throw: bool,
    options: tuple[Any, ...] = (),
) -> Any:
    """Check a call's arguments, and do its task for every run."""
    if task in (_filter, _smooth, _smooth_fixed_lag, _log_likelihood) and is_run_list(model, y):
        alone = functools.partial(run, task)
        return run_list(task, options, alone, model, y, method, inputs, observed, throw)
    check_model(model)
    data = as_data(model, y, inputs, observed)
    for steps in Labels.times_within(method):
        check_step_labels(steps, y)
    seen, bare = data, without_labels(model)
    find_gaps = observed is None and not checks.is_concrete(data.observed)
    if find_gaps:
        data = Data(data.readings, None, data.inputs)

    def attempt(chosen: AbstractMethod) -> tuple[Any, Status]:
        chosen, model = without_labels(chosen), bare
        compute = functools.partial(_compiled, task, options, find_gaps, chosen)
        if find_gaps or task not in (_filter, _smooth, _log_likelihood):
            return compute(model, data, None)
        return with_padding(compute, chosen, model, data)

    result, status = with_fallback(attempt, method, model)
    result = raise_on_failure(result, status) if throw else result
    return labelled(result, model, seen, index_of(y))


@eqx.filter_jit
@allow_rank_promotion()
def _compiled(
    task: Task,
    options: Any,
    find_gaps: bool,
    method: AbstractMethod,
    model: Model,
    data: Data,
    padding: Padding | None,
) -> tuple[Any, Status]:
    method, model = cast((method, hold_still(model, padding)), data.readings.dtype)
    return over_runs(
        lambda one: task(method, model, one, *options),
        data,
        find_gaps=find_gaps,
        linear=model.is_linear,
    )
