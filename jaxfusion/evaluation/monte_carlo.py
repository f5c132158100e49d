"""Comparing methods on simulated runs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxfusion._jax.devices import on_run_mesh, run_mesh
from jaxfusion._jax.host import is_tracing
from jaxfusion._progress import progress_bar
from jaxfusion._warnings import warn
from jaxfusion.api.inputs import as_inputs, check_steps
from jaxfusion.evaluation import programs, totals
from jaxfusion.evaluation.scores import Study, Sums, scores_of
from jaxfusion.evaluation.simulation import check_normals
from jaxfusion.evaluation.trial import Experiment, Source, can_go_by_blocks
from jaxfusion.methods.choice import prepare
from jaxfusion.models import checks
from jaxfusion.models.labels import Readings, arrange, without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Event, FilterError, Status, raise_on_failure


def monte_carlo(
    key: PRNGKeyArray,
    model: Model,
    methods: Mapping[str, AbstractMethod] | None = None,
    *,
    runs: int,
    steps: int,
    inputs: Any = None,
    dropout: Any = None,
    level: float = 0.95,
    float64_normals: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Study:
    """Simulate many runs, apply every method to the same ones, and score the errors by step.

    The runs are those of `simulate(key, model, steps, runs=runs)`. They are made and scored a chunk
    of runs and a block of steps at a time, so memory does not grow with runs times steps. Neither
    the chunks nor the devices change the result beyond rounding.

    Outside `jax.jit`, each method is compiled by itself, for any numbers of runs and steps, and the
    chunks are divided among the CPU's cores: see `set_threads`.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, so a design can be tuned by its simulated
    error. The key, the model, the methods' arrays and the inputs may be traced.

    A chunk holds whole runs, and so fewer of them, for `ParallelScan`, `Multiscale`, a method that
    defines its own `filter`, or a key that is not of JAX's default kind. Such a study compiles
    for each number of steps. A gradient also stores the filter's state at the start of each block.

    Args:
        key: A JAX random key.
        model: The truth.
        methods: The methods by name. By default only `WeightedMeasurement()`.
        runs: The number of runs.
        steps: The length of each.
        inputs: `u`, the same in every run.
        dropout: The chance that a sensor misses a step: one number, one for each sensor, or a dict
            by name.
        level: The confidence of the bands.
        float64_normals: As for `simulate`.
        chunk_size: The runs that each device holds at once. By default it suits the platform.
        mesh: The devices to use. By default those of `jax.set_mesh`, or else all, on all hosts,
            which must all make this call. A traced study uses one device unless it has a mesh.
        progress: Whether to show a bar. By default in a terminal or notebook, unless traced.
        throw: Whether a failed run raises, and outside `jax.jit`, whether lost digits give a
            warning. If not, a failed run is counted and left out of that method's scores at every
            step, and the compiled program never calls the host.

    Example:
        ```python
        methods = {"fused": jf.WeightedMeasurement(), "tracks": jf.TrackFusion()}
        study = jf.monte_carlo(jax.random.key(0), model, methods, runs=200, steps=50)
        print(study)
        ```
    """
    check_model(model)
    checks.check_count(runs, "runs", least=2)
    checks.check_count(steps, "steps")
    check_steps(model, steps, f"steps is {steps}")
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    if chunk_size is not None:
        checks.check_count(chunk_size, "chunk_size")
    check_normals(float64_normals)
    named, runs = _prepare(methods, model), int(runs)
    key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    experiment = Experiment(
        Source(jax.random.key_data(key), jax.random.key_impl(key), bool(float64_normals)),
        *without_labels((model, tuple(named.values()))),
        as_inputs(model, inputs, steps),
        _as_dropout(dropout, model),
        steps=int(steps),
        by_blocks=can_go_by_blocks(key, tuple(named.values())),
    )
    if not is_tracing() and checks.is_concrete(experiment):
        sums = _from_host(experiment, list(named), runs, chunk_size, progress, throw, mesh=mesh)
    elif progress:
        raise ValueError("A traced study cannot show its progress. Pass progress=False.")
    else:
        sums = _traced(experiment, runs, chunk_size, throw, mesh)
    scores = (scores_of(each, runs, level) for each in sums)
    return Study(dict(zip(named, scores, strict=True)))


@on_run_mesh
def _from_host(
    experiment: Experiment,
    names: list[str],
    runs: int,
    chunk_size: int | None,
    progress: bool | None,
    throw: bool,
    *,
    mesh: Mesh | None,
) -> list[Sums]:
    """The sums of each method. Those of the chunks add up in float64, always in the same order."""
    sums = [Sums(*np.zeros(len(Sums._fields)))] * len(names)
    sensors, warnings = experiment.model.sensor_names, {}
    with progress_bar("Monte Carlo", runs, progress) as advance:
        for chunk, outcomes in programs.by_chunk(experiment, runs, chunk_size, run_mesh(mesh)):
            for name, (_, failure, warning) in zip(names, outcomes, strict=True):
                if throw and failure.code.any():
                    message = _describe(f"{name!r} failed", failure, chunk, sensors)
                    raise FilterError(f"{message} Pass throw=False to leave such runs out.")
                if throw and warning.code.any() and name not in warnings:
                    warnings[name] = _describe(f"{name!r} lost digits", warning, chunk, sensors)
            parts = [outcome.sums for outcome in outcomes]
            sums = jax.tree.map(lambda total, part: total + part.astype(float), sums, parts)
            advance(len(chunk))
    for message in warnings.values():
        warn(message)
    return sums


def _traced(
    experiment: Experiment, runs: int, chunk_size: int | None, throw: bool, given: Mesh | None
) -> list[Sums]:
    """The sums of each method, from one program with a loop over the chunks."""
    mesh: Any = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        mesh = None if given is None else run_mesh(given)
    elif mesh.manual_axes:  # The user's own `shard_map` has already divided the work.
        mesh = None
    sums, failures = totals.of_all_runs(experiment, runs, chunk_size, mesh)
    if not throw:
        return sums
    pairs, sensors = zip(sums, failures, strict=True), experiment.model.sensor_names
    return [raise_on_failure(each, Status(*failure, sensors)) for each, failure in pairs]


def _describe(what: str, events: Event, runs: range, sensors: tuple[str, ...]) -> str:
    """The message for the first of these runs that has an event."""
    i = int(np.argmax(events.code != 0))
    status = Status(events.code[i], events.step[i], sensors)
    return f"Method {what} in run {runs[i]}. {status.message}"


def _prepare(methods: Any, model: Model) -> dict[str, AbstractMethod]:
    if methods is None:
        methods = {"filter": None}
    if not isinstance(methods, Mapping) or not methods:
        raise ValueError('methods must be a dict by name, such as {"fused": Centralized()}.')
    prepared = {str(name): prepare(method, model) for name, method in methods.items()}
    for name, method in prepared.items():
        states = method.assumed_model(model).state_size
        if states != model.state_size:
            raise ValueError(
                f"Method {name!r} estimates {states} states, and the truth has {model.state_size}. "
                "Give both models the same states, with zero variance for those that one ignores."
            )
    return prepared


def _as_dropout(dropout: Any, model: Model) -> np.ndarray | None:
    if dropout is None:
        return None
    if not checks.is_concrete(dropout):
        raise ValueError(
            "dropout is traced, but the scores have no derivative in it. Give plain numbers."
        )
    names = model.sensor_names
    if isinstance(dropout, Mapping):
        if unknown := [name for name in dropout if name not in names]:
            raise ValueError(f"dropout names {unknown}, but the sensors are {', '.join(names)}.")
        dropout = [dropout.get(name, 0) for name in names]
    rates = np.asarray(arrange(dropout, "dropout", Readings(dict.fromkeys(names, 1))), np.float32)
    if rates.shape not in ((), (len(names),)) or not ((rates >= 0) & (rates <= 1)).all():
        raise ValueError(
            f"dropout is {dropout}. Give a probability from 0 to 1, or one for each of the "
            f"{len(names)} sensors."
        )
    return np.broadcast_to(rates, len(names)) if rates.any() else None
