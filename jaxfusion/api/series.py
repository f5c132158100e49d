"""The calls for a whole series of readings."""

import functools
from typing import Any

from jaxtyping import Array, Float

from jaxfusion._jax.devices import with_auto_axes
from jaxfusion.api import tasks
from jaxfusion.api.inputs import as_data
from jaxfusion.api.lists import is_run_list, run_list
from jaxfusion.api.pieces import compute
from jaxfusion.api.resuming import labelled
from jaxfusion.io.frames import check_step_labels, index_of
from jaxfusion.methods.choice import with_fallback
from jaxfusion.models import checks
from jaxfusion.models.labels import Labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import raise_on_failure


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

    Outside `jax.jit`, series of other lengths and batches of other sizes reuse a compiled program,
    and a large batch is spread over the CPU's cores. The exception is a method of your own that
    overrides `filter`, `smooth` or `backward`: it gets exactly your rows, and compiles for each
    number of them.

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
    task = tasks.Filter(bool(predictions), bool(innovations))
    return run(task, model, y, method, inputs, observed, throw)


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
    task = tasks.Smooth(None if lag is None else int(lag))
    return run(task, model, y, method, inputs, observed, throw)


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
    return run(tasks.Likelihood(), model, y, method, inputs, observed, throw)


@with_auto_axes
def run(
    task: tasks.Task,
    model: Model,
    y: Any,
    method: AbstractMethod | None,
    inputs: Any,
    observed: Any,
    throw: bool,
) -> Any:
    """Check a call's arguments, and do its task for every run."""
    if is_run_list(model, y):
        return run_list(task, model, y, method, inputs, observed, throw)
    check_model(model)
    data = as_data(model, y, inputs, observed)
    for steps in Labels.times_within(method):
        check_step_labels(steps, y)
    find_gaps = observed is None and not checks.is_concrete(data.observed)
    given = Data(data.readings, None, data.inputs) if find_gaps else data
    attempt = functools.partial(compute, task, model, given, find_gaps=find_gaps)
    result, status = with_fallback(attempt, method, model)
    result = raise_on_failure(result, status) if throw else result
    return labelled(result, model, data, index_of(y))
