"""The two calls that fit a model."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from jaxfusion._jax.devices import on_run_mesh
from jaxfusion._jax.tracing import Keyed
from jaxfusion.identification.dataset import as_per_run
from jaxfusion.identification.parameters import selection
from jaxfusion.identification.parameters.base import (
    AbstractParameter,
    Parameterization,
    as_start,
)
from jaxfusion.identification.parameters.fields import parameterize
from jaxfusion.identification.parameters.scalars import Real
from jaxfusion.identification.result import Fit
from jaxfusion.identification.search import Settings, search
from jaxfusion.methods.choice import makes_methods
from jaxfusion.models import checks
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.types.method import AbstractMethod


@on_run_mesh
def fit(
    model: Model | Sequence[Model],
    y: Any,
    free: Sequence[str] | str,
    *,
    fixed: Sequence[str] | str = (),
    reference: Any = None,
    objective: str = "likelihood",
    penalty: float = 0.0,
    inputs: Any = None,
    method: AbstractMethod | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit fields of a model, by default by maximum likelihood.

    Covariances stay valid and keep their structure, and whatever is not free stays bit for bit.
    The search runs on the host, so it cannot be traced. Read the result's `warnings`: a likelihood
    can have a sharp maximum and still mislead.

    The correlations of one matrix are free together or held together. A variance that starts at
    zero stays zero, and a start that is otherwise singular keeps its correlations. Readings far
    from zero are filtered about a state near their mean, which saves digits in float32.

    Other starting values, another penalty or other gaps in the reference compile nothing new. Nor
    do other lengths or gaps of a small problem, which is padded to 512, 1,024, 2,048 or 4,096 rows.
    That takes the default method or `Centralized`, no per-step arrays, and at most about two
    million for `runs * rows * max(states + readings, 8)^3`.

    Args:
        model: The starting point, or a list with one for each run, as runs on uneven times need.
            A free covariance in which they differ is fitted as one factor on each run's own.
        y: Readings, as for `filter`. Several runs share the parameters. A list of tables holds runs
            of any lengths, and `inputs` and `reference` are then lists too.
        free: What to fit: fields such as `"noise"`, `"dynamics.noise_cov"` and `"offset"`, or
            `"gain"` for a factor on each row of `H`. Part of a field is named as in the results:
            `"offset[radar]"`, `"noise.std"`. `"dynamics.noise_cov.scale"` is one factor on the
            whole matrix, which is also how a covariance that varies by step is fitted. If the
            dynamics have `noise_names`, as those of `join` do, each source gets one such factor.
            The arrays inside functions are `"dynamics.function"` and `"sensors.radar"`, or one of
            them, as in `"sensors.radar.position"`.
        fixed: Parts of `free` to hold.
        reference: True states, of shape `(*runs, time, state)` with NaN where unknown. In a
            list, a run without any has `None`.
        objective: What to maximise. `"likelihood"` is the density of the readings and the reference
            together. `"estimate"` is the density of the reference under the filter's own estimate,
            which never sees the reference. That stays sound when the model is wrong.
        penalty: Subtracts `penalty * |x - x0|^2` from the objective, where `x - x0` is the distance
            from the start. For a standard deviation, or the square root of a `Positive`, that is
            the logarithm of its ratio to the start. For a `Bounded`, a partial correlation or a
            reflection coefficient it is the change of `artanh`, with the range mapped to (-1, 1).
            `offset` and `prior.mean` count in starting standard deviations of the noise and the
            prior. Any other number counts in sizes of its start, or if that is zero, of the largest
            start in its array, or else of 1.
        inputs: `u`, as for `filter`.
        method: The filter. For `"estimate"` it need not have a likelihood.
        optimizer: Any optax optimiser. It sees the loss for one reading, in coordinates of order
            one, so a learning rate near 0.1 suits Adam. By default L-BFGS, which steps back where
            the filter fails. Up to 200 quantities it is preconditioned by the curvature, leaves
            alone what the data cannot determine, and tries again if it ends beside a boundary.
            For a nonlinear model its first steps stay near the start, to avoid false maxima.
        max_steps: The most steps of the optimiser.
        mesh: The devices that share the runs. By default all, on all hosts. Every host must make
            the same call, with all the data, and read the standard errors, warnings or summary if
            any host does. The runs need not divide evenly.
        progress: Whether to count evaluations on standard error. By default only in a terminal
            or a notebook.

    Raises:
        ValueError: If an argument does not fit the model.
        FilterError: If the starting model gives no likelihood.

    Example:
        ```python
        fitted = jf.fit(model, y, free=["noise", "dynamics.noise_cov"])
        print(fitted.summary())

        fitted = jf.fit(model, [y[:20], y[20:]], free="noise")  # Two runs.
        ```
    """
    own = list(model) if isinstance(model, Sequence) and len(model) else None
    models: list[Any] = own or [model]
    _check_alike(models)
    _check_concrete((model, y, reference, inputs))
    parameterization, quantities = parameterize(models[0], free, fixed, models[1:])
    settings = Settings(objective, penalty, method, optimizer, max_steps, mesh, progress)
    return search(parameterization, quantities, own or model, own, y, reference, inputs, settings)


@on_run_mesh
def fit_parameters(
    build: Callable[..., Model],
    params: Any,
    y: Any,
    *,
    per_run: Sequence[Any] | None = None,
    fixed: Sequence[str] | str = (),
    reference: Any = None,
    objective: str = "likelihood",
    penalty: float = 0.0,
    inputs: Any = None,
    method: AbstractMethod | Callable[[Any], AbstractMethod] | None = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the arguments of a function that builds a model. The options are those of `fit`.

    Args:
        build: A pure function from a pytree like `params` to a `Model`. It is traced, and a later
            fit reuses the compiled program if its function computes the same.
        params: A pytree of starting values. Wrap a leaf in `Positive`, `Bounded`, `Covariance` or
            `StablePolynomial` to keep it in its range: `build` gets the plain value. Results and
            `fixed` name a leaf by its path, as in `"variances[0]"`.
        y: Readings, as for `fit`.
        per_run: For a list of runs whose models differ, a list of what they differ in, such as
            each one's `dt`. The model of run `i` is `build(params, per_run[i])`. An entry is a
            number, an array with a row for each step of its run, or a dict of those.
        method: As for `fit`, or a pure function from `params` to the method. That fits what the
            method holds, such as the modes and the switching of an `IMM`.

    Example:
        ```python
        def build(params):
            return model.replace(dynamics=jf.random_walk(params["intensity"], dt=0.1))

        fitted = jf.fit_parameters(build, {"intensity": jf.Positive(1.0)}, y)

        def build(params, dt):
            return model.replace(dynamics=jf.random_walk(params, dt))

        runs, dt = [y[:20], y[20:]], [np.full(20, 0.1), np.linspace(0.1, 0.2, 30)]
        fitted = jf.fit_parameters(build, jf.Positive(1.0), runs, per_run=dt)
        ```
    """
    if not callable(build):
        raise ValueError(f"build is a {type(build).__name__}. Give a function that makes a Model.")
    _check_concrete((params, y, per_run, reference, inputs))
    leaves, structure = jax.tree.flatten_with_path(
        params, is_leaf=lambda node: isinstance(node, AbstractParameter)
    )
    if not leaves:
        raise ValueError("params holds no numbers. Give a pytree of starting values.")
    parameters, quantities = [], []
    for keys, leaf in leaves:
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if not isinstance(leaf, AbstractParameter):
            leaf = Real(as_start(leaf, f"The parameter {path!r}"))
        parameters.append(leaf)
        for q in leaf.entries():
            labels = tuple(map(str, q.position))
            quantities.append(q._replace(paths=(path,), labels=labels, block=q.position[:-2]))
    free = selection.select(quantities, None, selection.as_names(fixed, "fixed"))
    start = jax.tree.unflatten(structure, [parameter.start for parameter in parameters])
    own = None if per_run is None else as_per_run(per_run, y)
    models = [_build(build, given, start) for given in own or [None]]
    _check_alike([model.linear_part for model in models])  # Each call may make its functions anew.
    build = Keyed(build, start, *(own or ())[:1])
    method = Keyed(method, start) if callable(method) and makes_methods(method) else method
    functions = eqx.Partial(_unflatten, structure), eqx.Partial(_build, build)
    parameterization = Parameterization(parameters, free, *functions, own and own[0])
    quantities = [quantities[i] for i in np.flatnonzero(free)]
    settings = Settings(objective, penalty, method, optimizer, max_steps, mesh, progress)
    model = models if own else models[0]
    return search(parameterization, quantities, model, own, y, reference, inputs, settings)


def _unflatten(structure: Any, given: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    return jax.tree.unflatten(structure, values), values


def _build(build: Callable[..., Model], given: Any, params: Any) -> Model:
    model = build(params) if given is None else build(params, given)
    if not isinstance(model, Model):
        raise ValueError(
            f"build returned a {type(model).__name__}. It must return a Model. For runs whose "
            "models differ, pass per_run=."
        )
    return model


def _check_alike(models: list[Any]) -> None:
    """Raise unless the models can share parameters."""
    models = without_labels(models)
    for i, model in enumerate(models):
        check_model(model)
        alike = len({jax.tree.structure(each) for each in (model, models[0])}) == 1
        if not alike or model.state_size != models[0].state_size:
            raise ValueError(
                f"The model of run {i} differs from the first in its states, its sensors or the "
                "kind of a part. Build all alike, with NaN in y for a sensor that a run lacks."
            )


def _check_concrete(tree: Any) -> None:
    if not checks.is_concrete(tree):
        raise ValueError(
            "A fit runs on the host and cannot be traced. Call it outside jit, vmap and grad, or "
            "differentiate log_likelihood in a loop of your own."
        )
