"""Doing a task in pieces of fixed sizes, so that their programs serve runs of any shape.

Outside `jax.jit`, a filter takes its run one *segment* of rows at a time. Any other task needs the
whole run, which is padded to one of a few lengths. A batch is taken one *chunk* of runs at a time,
and on several threads. Inside `jax.jit` all is one piece, since the shapes are the caller's.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfusion._jax import host
from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.filtering import Filtered
from jaxfusion._jax.threads import map_on_threads
from jaxfusion.api import padding
from jaxfusion.api.runs import over_runs, split_runs
from jaxfusion.api.tasks import Filter, Likelihood, Smooth, Task, for_length, unless_failed
from jaxfusion.kalman import driver
from jaxfusion.kalman.recursive import AbstractRecursiveMethod, check_recursive
from jaxfusion.linalg.small import SMALL
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model
from jaxfusion.models.steps import cast, changed, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status

# The rows of a segment, unless the model is so large that they would not be free as padding. Each
# costs a call from Python, so a run of at least four long segments is cut into those.
_SEGMENT, _LONG_SEGMENT, _FEWEST_ROWS = 2**11, 2**14, 16


def compute(
    task: Task, model: Model, data: Data, method: AbstractMethod, *, find_gaps: bool = False
) -> tuple[Any, Status]:
    """The result of the task for each run, and its status. `find_gaps` is as in `over_runs`."""
    task, (method, model) = for_length(task, data.steps), without_labels((method, model))
    if not is_on_host((method, model, data)):
        return _whole(task, method, model, data, find_gaps)
    # Of another task's result it is not known which arrays have a row for each step.
    known = isinstance(task, Filter | Smooth | Likelihood)
    pads = known and padding.can_pad(method, model, data.steps)
    if data.readings.ndim > 2:
        return _in_chunks(task, method, model, data, pads)
    if not pads:
        return _whole(task, method, model, data)
    if data.observed is None and data.steps <= _SEGMENT and model.reading_size <= SMALL:
        # A mask costs a short run less than a second program would, for runs that have gaps.
        data = changed(data, observed=np.ones(data.readings.shape, bool))
    if task in (Filter(), Likelihood()) and _is_one_pass(method):
        return _in_segments(task, method, model, data)
    rows = padding.padded_length(data.steps, padding.numbers_per_row(model, data))
    method, model = padding.take_steps((method, model), 0, rows)
    result, status = _whole(task, method, model, padding.take_rows(data, 0, rows))
    arrays, rebuild = padding.split_rows(result)
    return rebuild(host.Joined(data.steps).add(arrays).arrays()), status


def is_on_host(tree: Any) -> bool:
    """Whether these arrays, and the results of a compiled call on them, can go through NumPy."""
    if not all(map(host.can_use_numpy, jax.tree.leaves(tree))):
        return False
    return not (host.is_tracing() or jax.config.values["jax_disable_jit"])


@eqx.filter_jit
@allow_rank_promotion()
def _whole(
    task: Task, method: AbstractMethod, model: Model, data: Data, find_gaps: bool = False
) -> tuple[Any, Status]:
    method, model = cast((method, model), data.readings.dtype)
    return over_runs(
        functools.partial(task, method, model), data, find_gaps=find_gaps, linear=model.is_linear
    )


def _is_one_pass(method: AbstractMethod) -> bool:
    """Whether the method's filter and likelihood are the driver's forward pass and nothing more."""
    own, plain = type(method), AbstractRecursiveMethod
    return own.filter is plain.filter and own.log_likelihood is plain.log_likelihood


def _in_segments(task: Task, method: Any, model: Model, data: Data) -> tuple[Any, Status]:
    """The last segment is padded, and so is the only one of a short run."""
    free = max(padding.free_rows(padding.numbers_per_row(model, data)), _FEWEST_ROWS)
    rows = min(free, _SEGMENT if data.steps < 4 * _LONG_SEGMENT else _LONG_SEGMENT)
    varying, with_steps = split_steps((method, model))
    given, progress, joined, arrays = None, None, host.Joined(data.steps), list[Any]()
    for start in range(0, data.steps, rows):
        if varying or given is None:
            given = Filtered.of(with_steps([padding.take(a, start, rows) for a in varying]))
        segment = padding.take_rows(data, start, rows)
        progress = progress or _begin(given, segment)
        result, status, progress = _segment(task, given, segment, progress)
        joined.add(arrays)  # Those of the segment before are copied while this one runs.
        arrays, rebuild = padding.split_rows(result)
    return rebuild(joined.add(arrays).arrays()), status


@jax.jit
@allow_rank_promotion()
def _begin(given: Filtered, data: Data) -> driver.Progress:
    method, model = cast(given.tree, data.readings.dtype)
    return driver.begin(*driver.bind(method, model, data.steps), data.readings.dtype)


@functools.partial(jax.jit, static_argnums=0)
@allow_rank_promotion()
def _segment(
    task: Task, given: Filtered, data: Data, start: driver.Progress
) -> tuple[Any, Status, driver.Progress]:
    """The segment's result and status, whose totals are those of the run so far, and its end."""
    method, model = cast(given.tree, data.readings.dtype)
    run = driver.run(method, model, data, start)
    estimate = run.estimate
    if task == Filter():
        return estimate, estimate.status, run.end
    if (value := estimate.log_likelihood) is None:
        raise method.lacks("likelihood")
    status = driver.check_likelihood(value, estimate.status, run.model, run.end.row)
    return *unless_failed(value, status), run.end


def _in_chunks(
    task: Task, method: AbstractMethod, model: Model, data: Data, pads: bool
) -> tuple[Any, Status]:
    """The runs in a chunk are a power of two, and copies of the last run fill the last chunk."""
    runs, steps = data.readings.shape[:-2], data.steps
    if jax.default_backend() != "cpu":  # An accelerator takes all runs at once.
        return _whole(task, method, model, data)
    count, numbers = math.prod(runs), padding.numbers_per_row(model, data)
    enough = padding.power_below(2 * count - 1)
    rows = padding.padded_length(steps, enough * numbers) if pads else steps
    if pads:
        method, model = padding.take_steps((method, model), 0, rows)
    if method.has_own_dynamics:  # Each run has several filters, with matrices of their own.
        numbers = check_recursive(method).numbers_per_step(model)
    elif model.is_linear and (data.observed is None or data.observed.ndim == 2):
        # The runs share their covariances.
        numbers = model.state_size + model.reading_size
    size = min(padding.free_rows(rows * numbers), enough)
    by_run, with_runs = split_runs(data)
    by_run = [np.asarray(a).reshape(count, *a.shape[-2:]) for a in by_run]

    def chunk(first: int) -> Any:
        own = with_runs([padding.take(a, first, size) for a in by_run])
        found = _whole(task, method, model, padding.take_rows(own, 0, rows) if pads else own)
        found = jax.tree.map(np.asarray, found)
        return padding.cut_rows(found, steps, 1) if pads else found

    joined = host.Joined(count)
    for found in map_on_threads(chunk, range(0, count, size)):
        arrays, structure = jax.tree.flatten(found)
        joined.add(arrays)
    return jax.tree.unflatten(structure, joined.arrays(runs))
