"""A study outside `jax.jit`: small compiled programs, which the host calls for each block of steps.

One program draws the noise, one follows the true state, one scores, and each method has its own.
Their shapes depend on the model alone. The runs that fill up the last chunk, and the steps that
fill up the last block, are left out. So other numbers of runs or steps, and other
company for a method, compile nothing.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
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
    for _ in map_on_threads(lambda program: program.compile(), study.rehearse()):
        pass
    # Several devices must all be given their programs in the same order.
    threads = None if cpu and mesh.size == 1 else 1
    return zip(chunks, map_on_threads(study.outcomes, chunks, threads), strict=True)


class _Plan(NamedTuple):
    """What the host must know of a method.

    Attributes:
        setting: The first argument of `_start`.
        needs_truth: Whether it takes the true states and readings, or only their noise.
        varies: Whether it has per-step arrays, which must be cut for each block.
        own: The leaves of its state that come to differ by run, though they start alike.
    """

    setting: Bundle
    needs_truth: bool
    varies: bool
    own: set[int]


class _Study:
    """An experiment on its devices, with `chunk` runs and `block` steps in each call."""

    def __init__(self, experiment: trial.Experiment, mesh: Mesh, chunk: int, block: int) -> None:
        self.mesh, self.chunk, self.steps = mesh, chunk, experiment.steps
        experiment = jax.device_get(experiment)
        experiment = cast(experiment, experiment.dtype)
        per_step, _ = split_steps((experiment.model, experiment.inputs))
        experiment = place(experiment, mesh)
        model, by_blocks = experiment.model, experiment.by_blocks
        _, rebuild = split_steps((model, experiment.inputs))
        # Only whole runs need their length to be known when they are compiled.
        steps = np.uint32(self.steps) if by_blocks else self.steps
        self.common = Bundle.of((experiment.source, steps, experiment.dropout))
        # For each block its rows, with their model and inputs.
        self.given = [
            Bundle.of((rows, *rebuild([a.take(rows, 0, mode="clip") for a in per_step])))
            for rows in np.arange(self.steps + -self.steps % block, dtype=np.uint32).reshape(
                -1, block
            )
        ]
        self.plans = []
        for method in experiment.methods:
            varies = count_steps((model, method)) is not None
            setting = Bundle.of((method, model, self.steps if varies else block, by_blocks))
            self.plans.append(_Plan(setting, trial.needs_truth(method, model), varies, set()))

    def rehearse(self) -> Iterator[jax.stages.Lowered]:
        """Complete the plans, and yield each program once, to compile while the next is traced."""
        found: dict[Any, Any] = {}
        for plans in [], *([plan] for plan in self.plans):
            known, counts = len(found), [np.ones(self.chunk, bool)] * len(plans)
            next(self._blocks(0, plans, counts, found))
            yield from (traced.lower() for traced in list(found.values())[known:])

    def outcomes(self, runs: range) -> list[Outcome]:
        """Those of each method, whose sums leave out the runs in which it fails."""
        wanted = np.arange(self.chunk) < len(runs)
        found = self._attempt(runs.start, [wanted] * len(self.plans))
        # A run that fails after the first block is already in the sums of the earlier steps.
        if any(each.sums.runs[0] > each.sums.runs[-1] for each in found):
            found = self._attempt(runs.start, [wanted & (each.failure.code == 0) for each in found])
        return [
            Outcome(sums, *(event.where(wanted) for event in events)) for sums, *events in found
        ]

    def _attempt(self, start: int, counts: list[np.ndarray]) -> list[Outcome]:
        sums: list[list[Sums]] = []
        # Each block is started before the one before it is waited for.
        blocks = itertools.chain(self._blocks(start, self.plans, counts), [[]])
        for reports, _ in itertools.pairwise(blocks):
            parts, events = zip(*(report.tree() for report in reports), strict=True)
            sums.append([Sums(*map(np.array, part)) for part in parts])
        joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: self.steps], *sums)
        pairs = zip(joined, jax.device_get(events), strict=True)
        return [Outcome(each, *pair) for each, pair in pairs]

    def _blocks(
        self, start: int, plans: list[_Plan], counts: list[np.ndarray], found: Any = None
    ) -> Iterator[list[Bundle]]:
        """For each block, what `_score` reports of each method in the runs from `start` on.

        Given a dict `found`, nothing is computed, and the programs are collected in it.
        """

        def call(function: Callable[..., Any], *arguments: Bundle, found: Any = found) -> Any:
            caller = for_each_run if found is None else functools.partial(rehearse, found)
            return caller(function, self.mesh, self.chunk, *arguments)

        by_run = np.arange(start, start + self.chunk, dtype=np.uint32), *counts
        runs, *counted = (Bundle.of(place(a, self.mesh, split=True), [0]) for a in by_run)
        draws, deviation, before, success = call(_begin, self.common, self.given[0], runs)
        started = [call(_start, plan.setting, deviation) for plan in plans]
        states, statuses = [state for _, state in started], [success] * len(plans)
        truth = nothing = Bundle.of(None)

        for given in self.given:
            (block,), reports = call(_draw, draws, given), []
            if any(plan.needs_truth for plan in plans):
                truth, before = call(_follow, block, before)
            for i, (plan, (each, _)) in enumerate(zip(plans, started, strict=True)):
                now = block, truth if plan.needs_truth else nothing
                (each,) = call(_cut, each, block) if plan.varies else (each,)
                if found is not None:
                    later, _ = call(_advance, each, states[i], *now, found={})
                    plan.own.update(later.own.keys() - states[i].own.keys())
                # With the run axes of the later states, the first needs no program of its own.
                if not plan.own <= states[i].own.keys():
                    (states[i],) = call(with_run_axes, states[i], Bundle.of(sorted(plan.own)))
                states[i], errors = call(_advance, each, states[i], *now)
                statuses[i], report = call(_score, errors, statuses[i], counted[i])
                reports.append(report)
            yield reports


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


def _start(setting: Any, deviation: Array) -> tuple[trial.Filter, Any]:
    method, model, steps, by_blocks = setting
    return trial.set_up(method, model, steps, by_blocks, deviation)


def _cut(each: trial.Filter, block: trial.Block) -> tuple[trial.Filter]:
    last = (count_steps(each) or 1) - 1
    return (index_steps(each, jnp.minimum(block.rows, last)),)


def _advance(*arguments: Any) -> tuple[Any, trial.Errors]:
    state, errors = trial.advance(*arguments)
    # With codes of one form, methods can share the program that scores them.
    return state, errors._replace(code=as_own(errors.code), warning=as_own(errors.warning))


def _score(errors: trial.Errors, earlier: Status, counts: Bool[Array, ""]) -> tuple[Status, Any]:
    status, sums = trial.score(errors, earlier, counts)
    return status, (lax.psum(sums, RUNS), of_all_runs((status.failure, status.warning)))
