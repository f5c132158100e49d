"""The data of a fit, checked and laid out for the compiled objective."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfusion.api.batches import Batch, as_batch, group_runs
from jaxfusion.api.inputs import as_data, as_reference
from jaxfusion.api.lists import as_runs, for_each_run, in_run, is_run_list, may_pad, rank_of_run
from jaxfusion.api.padding import power_below, take_rows
from jaxfusion.identification.loss import on_host
from jaxfusion.identification.reference import append_reference, known_states
from jaxfusion.io.frames import by_step
from jaxfusion.io.timestamps import Aligned
from jaxfusion.kalman.exact import Centralized
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.labels import Axis, Rows
from jaxfusion.models.model import Model
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod

# A short series is padded to a power of two, so that fits to others share its programs. A fit
# filters it many times, so this pays only up to little work: runs x rows x (states + readings)^3.
# A step costs no less for having fewer than `_SMALLEST_SIZE` states and readings.
_FEWEST_ROWS, _MOST_PADDED_WORK, _SMALLEST_SIZE = 512, 2**21, 8


class Dataset(NamedTuple):
    """All the runs of a fit, in NumPy arrays of one dtype.

    Attributes:
        batches: Each has at most one run axis. Its last columns hold the `known` states.
        parts: The data without reference or padding: one for each run of a list, or one in all.
        known: The states that the reference ever gives.
        gapless: Whether the sensors have no gaps, not even in padding.
    """

    batches: list[Batch]
    parts: list[Data]
    known: tuple[int, ...]
    gapless: bool


def as_dataset(
    start: Model | list[Model],
    own: list[Any] | None,
    y: Any,
    inputs: Any,
    reference: Any,
    method: AbstractMethod | None,
    *,
    of_estimate: bool,
) -> Dataset:
    """The arguments of a fit as a `Dataset`. With a model for each run, `own` is what sets it."""
    # A run that has `None` for its reference cannot be part of one array either.
    tables = isinstance(y, list | tuple) and len(y) > 0 and rank_of_run(y[0]) == 2
    partly = tables and isinstance(reference, list | tuple) and any(r is None for r in reference)
    if partly or is_run_list(start, y):
        dataset = _from_list(start, own, y, inputs, reference, method, of_estimate)
    else:
        dataset = _from_array(start, y, inputs, reference, method, of_estimate)
    if all(np.isnan(part.readings).all() for part in dataset.parts):
        raise ValueError("y holds only NaN, so there is nothing to fit. Give some readings.")
    return dataset


def as_per_run(per_run: Any, y: Any) -> list[Any]:
    """The `per_run` of `fit_parameters`, with each entry as a checked pytree of NumPy arrays."""
    if not isinstance(y, list | tuple) or not y:
        raise ValueError("per_run is for a list of runs. Give y as one, or leave per_run out.")
    entries = []
    for i, entry in enumerate(for_each_run(per_run, "per_run", len(y))):
        steps = len(y[i].dt if isinstance(y[i], Aligned) else y[i])

        def as_array(leaf: Any, run: Any = y[i], steps: int = steps) -> np.ndarray:
            array = np.asarray(by_step(leaf, run, "per_run", Axis(), Rows()))
            if array.dtype.kind not in "biuf" or array.shape[:1] not in ((), (steps,)):
                raise ValueError(
                    f"per_run holds {array.dtype} values of shape {array.shape}, but y has {steps} "
                    "rows. Give one number, or numbers with a row for each step."
                )
            return array

        with in_run(i):
            entries.append(
                jax.tree.map(as_array, entry, is_leaf=lambda a: a is None or type(a) is list)
            )
    return entries


def _from_array(
    start: Any, y: Any, inputs: Any, reference: Any, method: Any, of_estimate: bool
) -> Dataset:
    def one_run_axis(data: Data) -> Data:
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[-2:]) if a.ndim > 2 else a, data)

    data = as_data(start, y, inputs, noise_is_guess=True)
    states = None if reference is None else as_reference(start, data, reference, y)
    data = on_host(data, data.readings.dtype)
    joined, known, padding = data, tuple[int, ...](), None
    if states is not None:
        known = known_states([states])
        joined = append_reference(data, states, known, seen_by_filter=not of_estimate)
    length = max(power_below(2 * data.steps - 1), _FEWEST_ROWS)
    size = max(start.state_size + start.reading_size, _SMALLEST_SIZE)
    cheap = data.readings[..., 0, 0].size * length * size**3 <= _MOST_PADDED_WORK
    usual = isinstance(method, WeightedMeasurement | Centralized | None)
    if cheap and usual and start.steps is None:
        rows: Any = take_rows(joined, 0, length)
        padding, real = rows.padding, ~rows.padding[:, None]
        seen = np.ones(start.reading_size, bool) if rows.observed is None else rows.observed
        readings: Any = np.where(real, rows.readings, np.nan)
        joined = Data(readings, real & seen, rows.inputs)
    gapless = data.observed is None and padding is None
    return Dataset([Batch(one_run_axis(joined), padding)], [one_run_axis(data)], known, gapless)


def _from_list(
    start: Any, own: Any, y: Any, inputs: Any, reference: Any, method: Any, of_estimate: bool
) -> Dataset:
    models, runs = as_runs(start, y, inputs, noise_is_guess=True)
    dtype = np.result_type(*{run.readings.dtype for run in runs})
    runs, own = on_host((runs, own or [None] * len(runs)), dtype)
    joined, known = runs, tuple[int, ...]()
    if reference is not None:
        states = []
        for i, given in enumerate(for_each_run(reference, "reference", len(runs))):
            with in_run(i):
                nothing = np.full((runs[i].steps, models[i].state_size), np.nan, dtype)
                states.append(
                    nothing if given is None else as_reference(models[i], runs[i], given, y[i])
                )
        known = known_states(states)
        # A mask of its own tells a batch which columns the filter sees.
        masked = [Data(run.readings, ~np.isnan(run.readings), run.inputs) for run in runs]
        joined = [
            append_reference(*pair, known, seen_by_filter=not of_estimate)
            for pair in zip(masked, states, strict=True)
        ]
    groups = group_runs(joined, own, may_pad=may_pad(method, models[0], runs[0]))
    batches = [as_batch([joined[i] for i in group], [own[i] for i in group]) for group in groups]
    return Dataset(batches, runs, known, gapless=False)
