"""From the optimiser's vector of coordinates to a model, and to quantities worth reporting."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.identification.parameters import AbstractParameter, Entry, Real, as_start
from jaxfusion.models.model import Model

Coordinates = Float[Array | np.ndarray, " free"]


class Quantity(NamedTuple):
    """A coordinate as the user knows it, such as `noise.std[radar]`.

    Attributes:
        paths: The dotted names of what holds it. The first is the one shown.
        labels: The name of each index.
        entry: Its kind and range.
        block: Which matrix of a stack it belongs to.
    """

    paths: tuple[str, ...]
    labels: tuple[str, ...]
    entry: Entry
    block: tuple[int, ...] = ()

    @property
    def path(self) -> str:
        """The name without the index."""
        return ".".join(filter(None, (self.paths[0], self.entry.part))) or "params"

    @property
    def name(self) -> str:
        """The name in results."""
        return self.path + (f"[{','.join(self.labels)}]" if self.labels else "")


@final
class Layout(eqx.Module):
    """Parameters laid end to end, and which of their coordinates are free."""

    parameters: tuple[AbstractParameter, ...]
    origin: Any
    free: Any

    def __init__(self, parameters: Sequence[AbstractParameter], free: Sequence[bool]) -> None:
        self.parameters = tuple(parameters)
        self.origin = np.concatenate([parameter.origin() for parameter in parameters])
        self.free = np.flatnonzero(free).astype(np.int32)

    def decode(self, x: Coordinates) -> list[Any]:
        """The value of each parameter."""
        everything = jnp.asarray(self.origin).at[self.free].set(x)
        ends = np.cumsum([parameter.size for parameter in self.parameters])
        parts = jnp.split(everything, ends[:-1])
        return [p.decode(part) for p, part in zip(self.parameters, parts, strict=True)]

    def report(self, values: Sequence[Any]) -> Coordinates:
        """The free quantities of these values."""
        pairs = zip(self.parameters, values, strict=True)
        return jnp.concatenate([parameter.report(value) for parameter, value in pairs])[self.free]


class AbstractChart(eqx.Module):
    """A family of models with coordinates."""

    layout: eqx.AbstractVar[Layout]

    @abc.abstractmethod
    def params(self, x: Coordinates) -> Any:
        """The fitted values, in the form in which the user gave them."""

    @abc.abstractmethod
    def model(self, params: Any) -> Model:
        """The model with these values."""

    def report(self, x: Coordinates) -> Coordinates:
        """The quantity of each coordinate."""
        return self.layout.report(self.layout.decode(x))


@final
class TreeChart(AbstractChart):
    """The models that a function builds from a pytree."""

    layout: Layout
    build: Callable[[Any], Model]
    structure: Any = eqx.field(static=True)

    def params(self, x: Coordinates) -> Any:
        return jax.tree.unflatten(self.structure, self.layout.decode(x))

    def model(self, params: Any) -> Model:
        model = self.build(params)
        if not isinstance(model, Model):
            raise ValueError(f"build returned a {type(model).__name__}. It must return a Model.")
        return model


def flatten_params(params: Any) -> tuple[list[AbstractParameter], list[Quantity], Any]:
    """The leaves of `params` as parameters, their quantities, and the structure of the tree."""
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
        for entry in leaf.entries():
            labels = tuple(map(str, entry.position))
            quantities.append(Quantity((path,), labels, entry, entry.position[:-2]))
    return parameters, quantities, structure


@eqx.filter_jit
def params_at(chart: AbstractChart, x: Coordinates) -> Any:
    """`chart.params`, compiled."""
    return chart.params(x)
