"""Calls on a list of runs, which may differ in length and each have a model of their own."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.host import as_jax
from jaxfusion.api.batches import Batch, as_batch, group_runs, over_batch
from jaxfusion.api.inputs import as_data
from jaxfusion.api.padding import can_pad, cut_rows
from jaxfusion.api.pieces import compute, is_on_host
from jaxfusion.api.resuming import labelled
from jaxfusion.api.tasks import Task, for_length
from jaxfusion.io.frames import index_of
from jaxfusion.io.timestamps import Aligned
from jaxfusion.methods.choice import prepare, with_fallback
from jaxfusion.models.labels import is_pandas, without_labels
from jaxfusion.models.matrices import namespace
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.steps import cast, count_steps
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


def may_pad(method: AbstractMethod | None, model: Model, run: Data) -> bool:
    """Whether runs like this one can be padded to the longest of them."""
    chosen = prepare(method, model)
    return count_steps(chosen) is None and can_pad(chosen, model, run.steps)


def run_list(
    task: Task,
    model: Any,
    y: Any,
    method: AbstractMethod | None,
    inputs: Any,
    observed: Any,
    throw: bool,
) -> Any:
    """Do a task for each run of a list. Estimates come as a list, and numbers as a vector."""
    models, runs = as_runs(model, y, inputs, observed)
    if is_on_host((method, models, runs)):
        found = []
        for i, (own, run) in enumerate(zip(models, runs, strict=True)):
            with in_run(i):
                attempt = functools.partial(compute, task, own, run)
                result, status = with_fallback(attempt, method, own)
                found.append(raise_on_failure(result, status) if throw else result)
    else:
        found, status = _in_batches(task, model, models, runs, method)
        found = raise_on_failure(found, status) if throw else found
    if not isinstance(found[0], Estimate):
        return as_jax(namespace(found).stack(found))
    return list(map(labelled, found, models, runs, map(index_of, y)))


def _in_batches(
    task: Task, model: Any, models: list[Model], runs: list[Data], method: AbstractMethod | None
) -> tuple[list[Any], Status]:
    """The result of each run, and the status of all. A trace must not hold a loop for each run."""
    shared = without_labels(model) if isinstance(model, Model) else None
    own = without_labels(models) if shared is None else [None] * len(runs)
    groups = group_runs(runs, own, may_pad=may_pad(method, models[0], runs[0]))
    found, statuses = {}, []
    for group in groups:
        batch = as_batch([runs[i] for i in group], [own[i] for i in group])
        attempt = functools.partial(_compiled, for_length(task, batch.data.steps), shared, batch)
        results, status = with_fallback(attempt, method, models[group[0]])
        statuses.append(status)
        for place, i in enumerate(group):
            result = jax.tree.map(operator.itemgetter(place), results)
            found[i] = result if batch.padding is None else cut_rows(result, runs[i].steps)
    order = np.argsort(np.concatenate(groups))
    status = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts)[order], *statuses)
    return [found[i] for i in range(len(runs))], status


@eqx.filter_jit
@allow_rank_promotion()
def _compiled(
    task: Task, shared: Model | None, batch: Batch, method: AbstractMethod
) -> tuple[Any, Status]:
    def one(run: Batch) -> tuple[Any, Status]:
        model = run.own if shared is None else shared
        return task(*cast((method, model), run.data.readings.dtype), run.padded)

    return over_batch(one, batch)
