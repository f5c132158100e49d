"""The fields of a model as parameters: what `fit` makes of `free=`."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.identification.parameters import selection
from jaxfusion.identification.parameters.base import AbstractParameter, Parameterization, Quantity
from jaxfusion.identification.parameters.covariances import (
    Contraction,
    Covariance,
    Exchangeable,
    Factors,
    covariance_root,
    safe_std,
)
from jaxfusion.identification.parameters.scalars import Positive, Real
from jaxfusion.linalg.small import diagonal, matmul
from jaxfusion.models.functions import Function
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import count_steps, index_steps

# Scaling one of these has the same effect as scaling the covariance that it multiplies. So "noise"
# and "dynamics" leave them out, and they are free only if named in full.
_ONLY_BY_NAME = ("noise_gain", "loading")
# In the name of an array inside a function, as in "sensors.radar.function.position".
_FUNCTION = ".function."
_PARTS = ("std", "corr", "cross_corr", "scale")
# The place of `Q` if its sources of noise have names, and are each scaled as a whole.
_BY_SOURCE = "dynamics.noise_cov.sources"


class Field(NamedTuple):
    """Something that `free` can name.

    Attributes:
        paths: Its names. The first is shown in results, and the last is its place in the model.
        rank: The number of axes of a value that does not vary by step.
        make: Gives its parameter, from its value.
        axes: The labels along each axis, where they are not numbers.
        rows: For a stack of blocks, the reading that each of their rows belongs to.
        scalable: Whether it is a covariance, which any positive factor leaves valid.
    """

    paths: tuple[str, ...]
    rank: int
    make: Callable[[Any], AbstractParameter] = Real
    axes: tuple[Sequence[str] | None, ...] = ()
    rows: np.ndarray | None = None
    scalable: bool = False


def parameterize(
    model: Model, free: Any, fixed: Any, others: Sequence[Model] = ()
) -> tuple[Parameterization, list[Quantity]]:
    """The models that differ from `model` in what `free` names, and their free quantities.

    `others` are the models of further runs, which share the parameters.
    """
    wanted, held = selection.as_names(free, "free"), selection.as_names(fixed, "fixed")
    if not wanted:
        raise ValueError('free is empty. Name what to fit, as in free=["noise", "offset"].')
    available = list(_fields(model))
    for name in wanted:
        if not any(_reaches(name, field) for field in available):
            _explain_functions(model, name)
            raise selection.unknown(name, "free", (field.paths[0] for field in available))
    places, parameters, quantities = [], [], list[Quantity]()
    for field in available:
        if names := [name for name in wanted if _reaches(name, field)]:
            field, parameter = _parameter(model, field, names, others)
            places.append(field.paths[-1])
            parameters.append(parameter)
            quantities += (_held_if_function(model, q) for q in _quantities(field, parameter))
    if {"gain", "sensor_matrix"} <= set(places):
        raise ValueError('free names both "gain" and "sensors", which overlap. Choose one.')
    chosen = selection.select(quantities, wanted, held)

    # A field with nothing free is left out altogether, which keeps it bit for bit.
    masks = np.split(chosen, np.cumsum([parameter.size for parameter in parameters])[:-1])
    used = [i for i, mask in enumerate(masks) if mask.any()]
    parameterization = Parameterization(
        [parameters[i] for i in used],
        np.concatenate([masks[i] for i in used]),
        eqx.Partial(_assemble, [places[i] for i in used]),
        _replace,
        model,
    )
    return parameterization, [quantities[i] for i in np.flatnonzero(chosen)]


def reading_labels(model: Model) -> list[str]:
    """A name for each column of `y`: its sensor's, with a number if the sensor has several."""
    sensors = zip(model.sensor_names, model.sensor_sizes, strict=True)
    return [name if size == 1 else f"{name}.{i}" for name, size in sensors for i in range(size)]


def _assemble(places: list[str], model: Model, values: list[Any]) -> tuple[Any, list[Any]]:
    """The new fields by their place in the model, and the values to report."""
    params: dict[str, Any] = {}
    for place, value in zip(places, values, strict=True):
        if place == "gain":
            place, value = "sensor_matrix", value[:, None] * model.sensor_matrix
        elif place.endswith((".scale", ".variances")) and _FUNCTION not in place:
            place = place.removesuffix(".scale")
            value = jax.tree.map(functools.partial(operator.mul, value), _get(model, place))
        elif place == _BY_SOURCE:
            growth = value[_sources(model)[1]] ** 0.5
            place, value = "dynamics.noise_cov", growth[:, None] * growth * model.dynamics.noise_cov
        elif place == "cross_cov":  # It comes last, since it depends on the new Q and R.
            Q, R = _noise_covs(_replace(model, params))
            value = matmul(matmul(covariance_root(Q), value), covariance_root(R).T)
            values = [*values[:-1], value / safe_std(diagonal(Q))[:, None] / safe_std(diagonal(R))]
        params[place] = value
    return params, values


def _replace(model: Model, params: dict[str, Any]) -> Model:
    def places(model: Model) -> list[Any]:
        return [_get(model, place) for place in params]

    return eqx.tree_at(places, model, list(params.values()), is_leaf=lambda node: node is None)


def _fields(model: Model) -> Iterator[Field]:
    readings, m = reading_labels(model), model.reading_size

    def offset(value: Any) -> Real:
        variances = np.diagonal(index_steps(model, 0).noise_cov)
        return Real(np.zeros(m) if value is None else value, np.sqrt(variances))

    yield Field(("offset",), 1, offset, (readings,))
    if not model.states_read_by_functions:
        yield Field(("gain",), 1, lambda _: Real(np.ones(m)), (readings,))
    functions = _functions(model)
    if not all(f"sensors.{name}" in functions for name in model.sensor_names):
        yield Field(("sensors", "sensor_matrix"), 2, Real, (readings, None))
    for owner, function in functions.items():
        for name, array in function.parameters.items():
            place = f"{owner}{_FUNCTION}{name}"
            yield Field((place, f"{owner}.{name}", place), np.ndim(array))
    exchangeable = functools.partial(Exchangeable, count=len(model.sensor_sizes))
    kinds = {
        "variances": Field((), 1, Factors, (readings,), scalable=True),
        "covariance": Field((), 2, Covariance, (readings, readings), scalable=True),
        "blocks": Field((), 3, Covariance, (readings, readings), scalable=True),
        "exchangeable": Field((), 2, exchangeable, scalable=True),
        "shared": Field((), 2, Covariance, scalable=True),
        "loading": Field((), 2, Real, (readings, None)),
    }
    for kind, paths, rows in model.noise.fittable("noise"):
        yield kinds[kind]._replace(paths=paths, rows=rows)
    yield Field(("dynamics.noise_cov",), 2, Covariance, scalable=True)
    for name in ("transition", "noise_gain", "control"):
        if getattr(model.dynamics, name, None) is not None:
            yield Field((f"dynamics.{name}",), 2)
    if isinstance(prior := model.prior, Gaussian):
        yield Field(("prior.mean",), 1, lambda mean: Real(mean, np.sqrt(np.diagonal(prior.cov))))
        yield Field(("prior.cov",), 2, Covariance, scalable=True)
    yield Field(("cross_cov",), 2, functools.partial(_contraction, model), (None, readings))


def _reaches(name: str, field: Field) -> bool:
    """Whether `name` stands for the field, for something that holds it, or for a part of it."""
    if field.paths[0].endswith(_ONLY_BY_NAME) and _FUNCTION not in field.paths[0]:
        return selection.path_of(name) in field.paths
    owners = {selection.path_of(name).removesuffix(f".{part}") for part in _PARTS}
    return any(selection.covers(name, path) or path in owners for path in field.paths)


def _parameter(
    model: Model, field: Field, names: list[str], others: Sequence[Model]
) -> tuple[Field, AbstractParameter]:
    """The field's parameter, or one factor on it if that is asked for or if the field varies."""
    value = None if field.paths[-1] == "gain" else _get(model, field.paths[-1])
    if isinstance(value, eqx.Module):
        varies = count_steps(value) is not None
    else:
        varies = value is not None and value.ndim > field.rank
    differs = not all(_agree(model, other, field.paths[-1]) for other in others)
    asked = any(selection.path_of(name).endswith(".scale") for name in names)
    named = field.paths == ("dynamics.noise_cov",) and getattr(model.dynamics, "noise_names", None)
    if named and "dynamics.noise_cov.scale" not in names:
        return _by_source(model, "scale" if varies or differs or asked else "std")
    if field.scalable and (varies or differs or asked):
        return Field(tuple(f"{path}.scale" for path in field.paths), 0), Positive(1.0)
    if varies:
        raise ValueError(
            f"{field.paths[0]} varies by step, and a value for each step cannot be fitted. Build "
            "it from a few parameters, and use fit_parameters."
        )
    if differs:
        raise ValueError(
            f"{field.paths[0]} is free, but the runs share one fitted value and their models give "
            "it different starts or ranges. Make them agree, or use fit_parameters with per_run=."
        )
    return field, field.make(value)


def _sources(model: Model) -> tuple[list[str], np.ndarray]:
    """The names of the sources of process noise, and which of them each entry of `w` is from."""
    names: Any = model.dynamics.noise_names
    sources = list(dict.fromkeys(names))
    return sources, np.array([sources.index(name) for name in names])


def _by_source(model: Model, part: str) -> tuple[Field, AbstractParameter]:
    """One quantity for each source of process noise. Its variance is that of its largest entry."""
    sources, owner = _sources(model)
    variances = np.diagonal(np.asarray(model.dynamics.noise_cov), axis1=-2, axis2=-1)
    start = np.array([variances[..., owner == i].max() for i in range(len(sources))])
    return Field(("dynamics.noise_cov", _BY_SOURCE), 1, axes=(sources,)), Factors(start, part)


def _agree(model: Model, other: Model, place: str) -> bool:
    """Whether one parameter can stand for this field of both models."""
    # The range of `cross_cov` depends on Q and R, and a gain starts at one in every model.
    places = {"cross_cov": [place, "dynamics.noise_cov", "noise"], "gain": []}.get(place, [place])
    ours, theirs = (jax.tree.leaves([_get(each, p) for p in places]) for each in (model, other))
    return all(map(np.array_equal, ours, theirs))


def _quantities(field: Field, parameter: AbstractParameter) -> Iterator[Quantity]:
    """The parameter's quantities, with the names and labels of its field."""
    parts = [quantity.part for quantity in parameter.entries()]
    for quantity in parameter.entries():
        block, position = quantity.block, quantity.position
        if field.rows is not None:
            block, position = position[:1], tuple(field.rows[position[0], position[1:]].tolist())
        axes = field.axes + (None,) * len(position)
        labels = tuple(a[i] if a else str(i) for a, i in zip(axes, position, strict=False))
        if not field.axes and len(parts) <= 2 and parts.count(quantity.part) == 1:
            labels = ()  # A scalar needs no index.
        yield quantity._replace(position=position, paths=field.paths, labels=labels, block=block)


def _contraction(model: Model, S: Any) -> Contraction:
    """The parameter for `cross_cov`, which starts at `K = root(Q)^-1 S root(R)^-T`."""
    Q, R = (np.asarray(cov, float) for cov in _noise_covs(model))
    if max(Q.ndim, R.ndim) > 2:
        raise ValueError(
            "cross_cov is free, but Q or R varies by step, and with them its valid range. Build it "
            "from a correlation, and use fit_parameters."
        )
    if S is None:
        return Contraction(np.zeros((len(Q), len(R))))

    def inverse_root(cov: np.ndarray) -> np.ndarray:
        std = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1))
        return np.linalg.pinv(np.asarray(covariance_root(jnp.asarray(cov))) / std[:, None]) / std

    return Contraction(inverse_root(Q) @ np.asarray(S) @ inverse_root(R).T)


def _noise_covs(model: Model) -> tuple[Array, Array]:
    return model.dynamics.noise_cov, model.noise_cov


def _functions(model: Model) -> dict[str, Function]:
    """The model's functions, by the name of what they belong to."""
    sensors = zip(model.sensor_names, model.sensor_functions, strict=False)
    parts = {"dynamics": model.dynamics} | {f"sensors.{name}": part for name, part in sensors}
    return {name: f for name, part in parts.items() if (f := getattr(part, "callable", None))}


def _held_if_function(model: Model, quantity: Quantity) -> Quantity:
    """A sensor that is a function has rows in `sensor_matrix`, but they are no parameters."""
    if quantity.paths[-1] != "sensor_matrix":
        return quantity
    sensor = np.repeat(model.sensor_names, model.sensor_sizes)[quantity.position[0]]
    return quantity._replace(movable=f"sensors.{sensor}" not in _functions(model))


def _explain_functions(model: Model, name: str) -> None:
    """Raise if `name` asks for what a function would have to hold, and does not."""
    path = selection.path_of(name).removesuffix(".function")
    empty = [owner for owner, function in _functions(model).items() if not function.parameters]
    if path == "gain" or any(selection.covers(o, path) or path == "sensors" for o in empty):
        raise ValueError(
            f"free names {name!r}, but a function of the model holds no such array. Make the "
            "function an Equinox module with that array, or build it in fit_parameters."
        )


def _get(model: Model, place: str) -> Any:
    owner, within, name = place.partition(_FUNCTION)
    if within:
        return _functions(model)[owner].parameters[name]

    def step(node: Any, key: str) -> Any:
        return node[int(key)] if key.isdigit() else getattr(node, key)

    return functools.reduce(step, place.split("."), model)
