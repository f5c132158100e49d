"""A study outside `jax.jit`: small compiled programs, which the host calls for each block of steps.

One program draws the noise, one follows the true state, one scores, and each method has its own.
Their shapes depend on the model alone. The runs that fill up the last chunk, and the steps that
fill up the last block, are left out. So other numbers of runs or steps, and other
company for a method, compile nothing.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from jaxfusion._jax.devices import RUNS, place
from jaxfusion._jax.side_by_side import (
    Bundle,
    as_own,
    for_each_run,
    of_all_runs,
    rehearse,
    with_run_axes,
)
from jaxfusion._jax.threads import map_on_threads
from jaxfusion.evaluation import trial
from jaxfusion.evaluation.draws import Draws, check_length
from jaxfusion.evaluation.scores import Sums
from jaxfusion.evaluation.sizes import standard_sizes
from jaxfusion.models.steps import cast, count_steps, index_steps, split_steps
from jaxfusion.types.status import Event, Status


class Outcome(NamedTuple):
    """How a method did in some runs: its sums, and the failure and the warning of each run."""

    sums: Sums
    failure: Event
    warning: Event


def by_chunk(
    experiment: trial.Experiment, runs: int, chunk_size: int | None, mesh: Mesh
) -> Iterator[tuple[range, list[Outcome]]]:
    """The runs of each chunk in turn, and the outcome of each method in them."""
    check_length(experiment.model, experiment.steps)
    cpu = mesh.devices.flat[0].platform == "cpu"
    sizes = standard_sizes(experiment, -(-runs // mesh.size), chunk_size, cpu)
    study = _Study(experiment, mesh, sizes.chunk * mesh.size, sizes.block)
    chunks = [range(runs)[start : start + study.chunk] for start in range(0, runs, study.chunk)]
    for _ in map_on_threads(lambda program: program.compile(), study.programs()):
        pass
    # Several devices must all be given their programs in the same order.
    threads = None if cpu and mesh.size == 1 else 1
    return zip(chunks, map_on_threads(study.outcomes, chunks, threads), strict=True)


class _Study:
    """An experiment on its devices, with `chunk` runs and `block` steps in each call."""

    def __init__(self, experiment: trial.Experiment, mesh: Mesh, chunk: int, block: int) -> None:
        experiment = jax.device_get(experiment)
        experiment = cast(experiment, experiment.dtype)
        self.mesh, self.chunk, self.block, self.steps = mesh, chunk, block, experiment.steps
        self.per_step = split_steps((experiment.model, experiment.inputs))[0]
        self.experiment = experiment = place(experiment, mesh)
        self.rebuild = split_steps((experiment.model, experiment.inputs))[1]

    def programs(self) -> Iterator[jax.stages.Lowered]:
        """Each program once. One can be compiled while the next is traced."""
        found: dict[Any, Any] = {}
        for methods in (), *([method] for method in self.experiment.methods):
            known, counts = len(found), [np.ones(self.chunk, bool)] * len(methods)
            next(self._blocks(functools.partial(rehearse, found), 0, methods, counts))
            yield from (traced.lower() for traced in list(found.values())[known:])

    def outcomes(self, runs: range) -> list[Outcome]:
        """Those of each method, whose sums leave out the runs in which it fails."""
        wanted = np.arange(self.chunk) < len(runs)
        found = self._attempt(runs.start, [wanted] * len(self.experiment.methods))
        # A run that fails after the first block is already in the sums of the earlier steps.
        if any(each.sums.runs[0] > each.sums.runs[-1] for each in found):
            found = self._attempt(runs.start, [wanted & (each.failure.code == 0) for each in found])
        return [
            Outcome(sums, *(event.where(wanted) for event in events)) for sums, *events in found
        ]

    def _attempt(self, start: int, counts: list[np.ndarray]) -> list[Outcome]:
        sums: list[list[Sums]] = []
        blocks = self._blocks(for_each_run, start, self.experiment.methods, counts)
        # Each block is started before the one before it is waited for.
        for reports, _ in itertools.pairwise(itertools.chain(blocks, [None])):
            parts, events = zip(*(report.tree() for report in reports or ()), strict=True)
            sums.append([Sums(*map(np.array, part)) for part in parts])
        joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: self.steps], *sums)
        pairs = zip(joined, jax.device_get(events), strict=True)
        return [Outcome(each, *pair) for each, pair in pairs]

    def _blocks(
        self, caller: Any, start: int, methods: Sequence[Any], counts: list[np.ndarray]
    ) -> Iterator[list[Bundle]]:
        """For each block, what `_score` reports of each method in the runs from `start` on."""

        def call(function: Callable[..., Any], *arguments: Bundle) -> list[Bundle]:
            return caller(function, self.mesh, self.chunk, *arguments)

        experiment, model = self.experiment, self.experiment.model
        # Only whole runs need their length to be known when they are compiled.
        steps = np.uint32(self.steps) if experiment.by_blocks else self.steps
        runs = self._own(np.arange(start, start + self.chunk, dtype=np.uint32))
        source = Bundle.of((experiment.source, steps, experiment.dropout))
        draws, deviation, before, success = call(_begin, source, self._given(0), runs)
        needs_truth = [not trial.needs_only_noise(method, model) for method in methods]
        varies = [count_steps((model, method)) is not None for method in methods]
        counted, statuses = [self._own(each) for each in counts], [success] * len(methods)
        truth = nothing = Bundle.of(None)
        filters, states = [nothing] * len(methods), [nothing] * len(methods)

        for first in range(0, self.steps, self.block):
            (block,) = call(_draw, draws, self._given(first))
            if any(needs_truth):
                truth, before = call(_follow, block, before)
            reports = []
            for i, method in enumerate(methods):
                now = block, truth if needs_truth[i] else nothing
                if first == 0:
                    length = self.steps if varies[i] else self.block
                    whole = Bundle.of((method, model, length, experiment.by_blocks))
                    filters[i], states[i] = call(_start, whole, deviation)
                (each,) = call(_cut, filters[i], block) if varies[i] else (filters[i],)
                if first == 0:
                    # With the run axes of the later states, the first needs no other program.
                    later = rehearse({}, _advance, self.mesh, self.chunk, each, states[i], *now)[0]
                    if later.own.keys() != states[i].own.keys():
                        (states[i],) = call(with_run_axes, states[i], Bundle.of(tuple(later.own)))
                states[i], errors = call(_advance, each, states[i], *now)
                statuses[i], report = call(_score, errors, statuses[i], counted[i])
                reports.append(report)
            yield reports

    def _given(self, first: int) -> Bundle:
        """The rows of the block from `first` on, with their model and inputs."""
        rows = np.arange(first, first + self.block, dtype=np.uint32)
        arrays = [array.take(rows, axis=0, mode="clip") for array in self.per_step]
        return Bundle.of((rows, *self.rebuild(arrays)))

    def _own(self, array: np.ndarray) -> Bundle:
        return Bundle.of(place(array, self.mesh, split=True), own=[0])


# The programs, each written for one run.


def _begin(common: Any, given: Any, run: Array) -> tuple[Any, Array, Array, Status]:
    (source, steps, dropout), (_, model, _) = common, given
    draws = source.draws(run, steps)
    deviation = draws.initial(model)
    success = jax.tree.map(as_own, Status.success())
    return (draws, dropout), deviation, model.initial.mean + deviation, success


def _draw(random: tuple[Draws, Any], given: Any) -> tuple[trial.Block]:
    return (trial.draw(*random, *given),)


def _follow(block: trial.Block, before: Array) -> tuple[trial.Truth, Array]:
    truth = trial.follow(block, before)
    return truth, truth.states[-1]


def _start(whole: Any, deviation: Array) -> tuple[trial.Filter, Any]:
    method, model, steps, by_blocks = whole
    return trial.set_up(method, model, steps, by_blocks, deviation)


def _cut(each: trial.Filter, block: trial.Block) -> tuple[trial.Filter]:
    last = (count_steps(each) or 1) - 1
    return (index_steps(each, jnp.minimum(block.rows, last)),)


def _advance(*arguments: Any) -> tuple[Any, trial.Errors]:
    state, errors = trial.advance(*arguments)
    # With a status of one form, methods can share the program that scores them.
    return state, errors._replace(status=jax.tree.map(as_own, errors.status))


def _score(errors: trial.Errors, earlier: Status, counts: Bool[Array, ""]) -> tuple[Status, Any]:
    status, sums = trial.score(errors, earlier, counts)
    return status, (lax.psum(sums, RUNS), of_all_runs((status.failure, status.warning)))
