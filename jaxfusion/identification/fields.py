"""The fields of a model as parameters: what `fit` makes of `free=`."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.identification import selection
from jaxfusion.identification.charts import AbstractChart, Coordinates, Layout, Quantity
from jaxfusion.identification.parameters import (
    AbstractParameter,
    Covariance,
    Positive,
    Real,
    safe_std,
)
from jaxfusion.identification.selection import Pattern
from jaxfusion.identification.structured import (
    Contraction,
    Exchangeable,
    Variances,
    covariance_root,
)
from jaxfusion.linalg.small import diagonal, matmul
from jaxfusion.models import noise as noises
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import count_steps, index_steps

# These trade off exactly against a covariance beside them, so naming their owner leaves them out.
_ONLY_BY_NAME = ("noise_gain", "loading")


class Field(NamedTuple):
    """Something that `free` can name.

    Attributes:
        paths: Its names. The first is shown in results, and the last is its place in the model.
        rank: The number of axes of a constant value.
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


@final
class FieldChart(AbstractChart):
    """A model in which some fields move. `places` says where each parameter goes."""

    layout: Layout
    base: Model
    places: tuple[str, ...] = eqx.field(static=True)

    def params(self, x: Coordinates) -> dict[str, Any]:
        params: dict[str, Any] = {}
        for place, value in zip(self.places, self.layout.decode(x), strict=True):
            if place == "gain":
                place, value = "sensor_matrix", value[:, None] * self.base.sensor_matrix
            elif place.endswith(".scale"):
                place = place.removesuffix(".scale")
                value = _scaled(_get(self.base, place), value)
            elif place == "cross_cov":  # It comes last, since it follows Q and R.
                Q, R = _margins(self.model(params))
                value = matmul(matmul(covariance_root(Q), value), covariance_root(R).T)
            params[place] = value
        return params

    def model(self, params: dict[str, Any]) -> Model:
        return eqx.tree_at(
            lambda model: [_get(model, place) for place in params],
            self.base,
            list(params.values()),
            is_leaf=lambda node: node is None,
        )

    def report(self, x: Coordinates) -> Coordinates:
        values = self.layout.decode(x)
        if self.places[-1] == "cross_cov":
            model = self.model(params := self.params(x))
            process, reading = (safe_std(diagonal(cov)) for cov in _margins(model))
            values[-1] = params["cross_cov"] / process[:, None] / reading
        return self.layout.report(values)


def chart_of(model: Model, free: Any, fixed: Any) -> tuple[FieldChart, list[Quantity]]:
    """The chart in which what `free` names moves, and its free quantities."""
    wanted, held = selection.parse(free, "free"), selection.parse(fixed, "fixed")
    if not wanted:
        raise ValueError('free is empty. Name what to fit, as in free=["noise", "offset"].')
    available = list(_fields(model))
    for pattern in wanted:
        if not any(_reaches(pattern, field) for field in available):
            raise selection.unknown(pattern, "free", (field.paths[0] for field in available))
    places, parameters, quantities = [], [], list[Quantity]()
    for field in available:
        if patterns := [pattern for pattern in wanted if _reaches(pattern, field)]:
            field, parameter = _parameter(model, field, patterns)
            places.append(field.paths[-1])
            parameters.append(parameter)
            quantities += _quantities(field, parameter)
    if {"gain", "sensor_matrix"} <= set(places):
        raise ValueError('free names both "gain" and "sensors", which overlap. Choose one.')
    chosen = selection.select(quantities, wanted, held)

    # A field with nothing free is left out altogether, which keeps it bit for bit.
    masks = np.split(chosen, np.cumsum([parameter.size for parameter in parameters])[:-1])
    used = [i for i, mask in enumerate(masks) if mask.any()]
    layout = Layout(
        [parameters[i] for i in used], np.concatenate([masks[i] for i in used]).tolist()
    )
    chart = FieldChart(layout, model, tuple(places[i] for i in used))
    return chart, [quantity for quantity, keep in zip(quantities, chosen, strict=True) if keep]


def reading_labels(model: Model) -> list[str]:
    """A name for each column of `y`: its sensor's, with a number if the sensor has several."""
    sensors = zip(model.sensor_names, model.sensor_sizes, strict=True)
    return [name if size == 1 else f"{name}.{i}" for name, size in sensors for i in range(size)]


def _fields(model: Model) -> Iterator[Field]:
    readings, m = reading_labels(model), model.reading_size

    def offset(value: Any) -> Real:
        variances = np.diagonal(index_steps(model, 0).noise_cov)
        return Real(np.zeros(m) if value is None else value, np.sqrt(variances))

    yield Field(("offset",), 1, offset, (readings,))
    yield Field(("gain",), 1, lambda _: Real(np.ones(m)), (readings,))
    yield Field(("sensors", "sensor_matrix"), 2, Real, (readings, None))
    yield from _noise_fields(model.noise, "noise", readings, len(model.sensor_sizes))
    yield Field(("dynamics.noise_cov",), 2, Covariance, scalable=True)
    for name in ("transition", "noise_gain", "control"):
        if getattr(model.dynamics, name) is not None:
            yield Field((f"dynamics.{name}",), 2)
    if isinstance(prior := model.prior, Gaussian):
        yield Field(("prior.mean",), 1, lambda mean: Real(mean, np.sqrt(np.diagonal(prior.cov))))
        yield Field(("prior.cov",), 2, Covariance, scalable=True)
    yield Field(("cross_cov",), 2, functools.partial(_contraction, model), (None, readings))


def _noise_fields(noise: Any, path: str, readings: list[str], count: int) -> Iterator[Field]:
    covariance = functools.partial(Field, axes=(readings, readings), scalable=True)
    match noise:
        case noises.IndependentNoise():
            yield covariance((path, f"{path}.variances"), 1, lambda v: Variances(np.asarray(v)))
        case noises.DenseNoise():
            yield covariance((path, f"{path}.cov"), 2, Covariance)
        case noises.BlockNoise():
            for i, rows in enumerate(noise.rows):
                paths = (path, f"{path}.blocks", f"{path}.stacks.{i}")
                yield covariance(paths, 3, Covariance, rows=rows)
        case noises.ExchangeableNoise():
            yield Field((path,), 2, lambda value: Exchangeable(value, count), scalable=True)
        case noises.CommonModeNoise():
            yield from _noise_fields(noise.own, f"{path}.own", readings, count)
            yield Field((f"{path}.shared_cov",), 2, Covariance, scalable=True)
            yield Field((f"{path}.loading",), 2, Real, (readings, None))


def _reaches(pattern: Pattern, field: Field) -> bool:
    if field.paths[0].endswith(_ONLY_BY_NAME):
        return pattern.path in field.paths
    owners = {pattern.path.removesuffix(f".{part}") for part in _PARTS}
    return any(pattern.covers(path) or path in owners for path in field.paths)


_PARTS = ("std", "corr", "cross_corr", "scale")


def _parameter(
    model: Model, field: Field, patterns: list[Pattern]
) -> tuple[Field, AbstractParameter]:
    value = None if field.paths[-1] == "gain" else _get(model, field.paths[-1])
    if isinstance(value, eqx.Module):
        varies = count_steps(value) is not None
    else:
        varies = value is not None and value.ndim > field.rank
    if field.scalable and (varies or any(p.path.endswith(".scale") for p in patterns)):
        return Field(tuple(f"{path}.scale" for path in field.paths), 0), Positive(1.0)
    if varies:
        raise ValueError(
            f"{field.paths[0]} varies by step, and a value for each step cannot be fitted. Build "
            "it from a few parameters, and use fit_parameters."
        )
    return field, field.make(value)


def _quantities(field: Field, parameter: AbstractParameter) -> Iterator[Quantity]:
    entries = parameter.entries()
    parts = [entry.part for entry in entries]
    for entry in entries:
        block: tuple[int, ...] = ()
        if field.rows is not None:
            block, inner = entry.position[:1], entry.position[1:]
            entry = entry._replace(position=tuple(int(field.rows[*block, i]) for i in inner))
        axes = field.axes + (None,) * len(entry.position)
        labels = tuple(a[i] if a else str(i) for a, i in zip(axes, entry.position, strict=False))
        if not field.axes and len(parts) <= 2 and parts.count(entry.part) == 1:
            labels = ()  # A scalar needs no index.
        yield Quantity(field.paths, labels, entry, block)


def _contraction(model: Model, S: Any) -> Contraction:
    Q, R = (np.asarray(cov, float) for cov in _margins(model))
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


def _margins(model: Model) -> tuple[Array, Array]:
    return model.dynamics.noise_cov, model.noise_cov


def _scaled(value: Any, factor: Array) -> Any:
    if isinstance(value, noises.ExchangeableNoise):
        return noises.ExchangeableNoise(value.variance * factor, value.covariance * factor)
    return value * factor


def _get(model: Model, place: str) -> Any:
    def step(node: Any, key: str) -> Any:
        return node[int(key)] if key.isdigit() else getattr(node, key)

    return functools.reduce(step, place.split("."), model)
