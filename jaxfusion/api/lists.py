"""Calls on a list of runs, which may differ in length and each have a model of their own."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api.batches import Batch, as_batch, group_runs, over_batch
from jaxfusion.api.inputs import as_data
from jaxfusion.api.padding import hold_still, is_unaffected
from jaxfusion.api.resuming import labelled
from jaxfusion.io.frames import index_of
from jaxfusion.io.timestamps import Aligned
from jaxfusion.methods.choice import prepare, with_fallback
from jaxfusion.methods.square_root import SquareRoot
from jaxfusion.models import checks
from jaxfusion.models.labels import is_pandas, without_labels
from jaxfusion.models.matrices import namespace
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.steps import cast
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import FilterError, Status, raise_on_failure


def is_run_list(model: Any, y: Any) -> bool:
    """Whether a call has a list of models, or a list of runs that cannot be read as one array."""
    if isinstance(model, list | tuple):
        return True
    if not (isinstance(model, Model) and isinstance(y, list | tuple) and y):
        return False
    lengths, vectors = set(), False
    for run in y:
        if (rank := rank_of_run(run)) != 2 and (rank, model.reading_size) != (1, 1):
            return False
        lengths.add(len(run.dt if isinstance(run, Aligned) else run))
        vectors |= rank == 1
    return len(lengths) > 1 or (vectors and lengths != {1})


def rank_of_run(run: Any) -> int | None:
    """The number of axes of an entry of `y`, or `None` if it can only be a row of readings."""
    if isinstance(run, Aligned) or hasattr(run, "columns"):
        return 2
    if isinstance(run, list | tuple):
        return 2 if run and np.ndim(run[0]) == 1 else None
    if is_pandas(run) and run.index.inferred_type in ("string", "mixed", "mixed-integer"):
        return None  # Its labels name sensors.
    return getattr(run, "ndim", None)


def for_each_run(value: Any, name: str, count: int) -> list[Any]:
    """An argument that has an entry for each run. `None` and `True` stand for all runs."""
    if value is None or value is True:
        return [value] * count
    if not isinstance(value, list | tuple) or len(value) != count:
        listed = isinstance(value, list | tuple)
        found = f"has {len(value)} entries" if listed else f"is a {type(value).__name__}"
        raise ValueError(
            f"{name} {found}, but there are {count} runs. Give a list with an entry for each."
        )
    return list(value)


@contextlib.contextmanager
def in_run(number: int) -> Iterator[None]:
    """Within this block, an error says which run it is about."""
    try:
        yield
    except (ValueError, FilterError) as error:
        error.args = (f"In run {number}: {error}",)
        raise


def as_runs(
    model: Any, y: Any, inputs: Any, observed: Any = None, *, noise_is_guess: bool = False
) -> tuple[list[Model], list[Data]]:
    """The model and the data of each run of a list."""
    listed = isinstance(model, list | tuple)
    if not (count := len(model if listed else y)):
        raise ValueError("The list of runs is empty. Give at least one.")
    models, runs = list(model) if listed else [model] * count, []
    arguments = {"y": y, "inputs": inputs, "observed": observed}
    entries = [for_each_run(value, name, count) for name, value in arguments.items()]
    for i, (own, *given) in enumerate(zip(models, *entries, strict=True)):
        with in_run(i):
            check_model(own)
            runs.append(data := as_data(own, *given, noise_is_guess=noise_is_guess))
            if data.readings.ndim != 2:
                raise ValueError(
                    f"y has shape {data.readings.shape}. Give each run of a list as one table."
                )
    return models, runs


def may_pad(method: AbstractMethod) -> bool:
    """Whether empty rows after a run change the result of `method` by no more than round-off."""
    return is_unaffected(method) or type(method) is SquareRoot


def run_list(
    task: Callable[..., tuple[Any, Status]],
    options: tuple[Any, ...],
    alone: Callable[..., Any],
    model: Any,
    y: Any,
    method: AbstractMethod | None,
    inputs: Any,
    observed: Any,
    throw: bool,
) -> Any:
    """Do a task for each run of a list. Estimates come as a list, and numbers as a vector.

    `alone` is the same call for a single run. It repeats any run that has a failure or a warning,
    since that may be due to the padding.
    """
    models, runs = as_runs(model, y, inputs, observed)
    count, shared = len(runs), isinstance(model, Model)
    inputs, observed = (for_each_run(each, "", count) for each in (inputs, observed))
    own = [None] * count if shared else without_labels(models)
    groups = group_runs(runs, own, may_pad=may_pad(prepare(method, models[0])))
    results, statuses = list[Any](), []
    for group in groups:
        batch = as_batch([runs[i] for i in group], [own[i] for i in group])
        attempt = functools.partial(
            _compiled, task, options, without_labels(model) if shared else None, batch
        )
        result, status = with_fallback(attempt, method, models[group[0]])
        lengths = None if batch.padding is None else [runs[i].steps for i in group]
        results.append(_split(result, lengths) if isinstance(result, Estimate) else result)
        statuses.append(status)

    order = np.argsort(np.concatenate(groups))
    status = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts)[order], *statuses)
    flagged = np.flatnonzero(status.code).tolist() if checks.is_concrete(status) else []
    if estimates := isinstance(result, Estimate):
        joined = [each for group in results for each in group]
        found: Any = [joined[i] for i in order]
    else:
        found = jax.numpy.concatenate(results)[order]
    if throw and not flagged:
        found = raise_on_failure(found, status)
    for i in range(count) if estimates else ():
        found[i] = labelled(found[i], models[i], runs[i], index_of(y[i]))
    for i in flagged:
        with in_run(i):
            again = alone(models[i], y[i], method, inputs[i], observed[i], throw, options)
        found = [*found[:i], again, *found[i + 1 :]] if estimates else found.at[i].set(again)
    return found


@eqx.filter_jit
@allow_rank_promotion()
def _compiled(
    task: Any, options: Any, shared: Model | None, batch: Batch, method: AbstractMethod
) -> tuple[Any, Status]:
    def one(run: Batch) -> tuple[Any, Status]:
        model = hold_still(run.own if shared is None else shared, run.padding)
        return task(*cast((method, model), run.data.readings.dtype), run.data, *options)

    return over_batch(one, batch)


def _split(estimate: Estimate, lengths: Sequence[int] | None) -> list[Estimate]:
    """The estimate of each run of a batch, without the padding if there are `lengths`."""
    on_host = checks.is_concrete(estimate)  # Slicing in JAX would compile for each length.
    estimate = jax.tree.map(np.asarray, estimate) if on_host else estimate

    def part(i: int, array: Any) -> Any:
        return (
            array[i, : lengths[i]] if lengths and array.shape[1:2] == (max(lengths),) else array[i]
        )

    parts = [jax.tree.map(functools.partial(part, i), estimate) for i in range(len(estimate.mean))]
    return jax.device_put(parts) if on_host else parts
