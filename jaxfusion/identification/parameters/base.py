"""From the optimiser's vector to a model.

A *parameter* is a value with a valid range, such as a covariance matrix. Its *coordinates* are real
numbers that always give a valid value, so the optimiser needs no constraints. Each coordinate is
reported by one *quantity* in natural units, such as a standard deviation.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.models import checks
from jaxfusion.models.model import Model

Coordinates = Float[Array | np.ndarray, " free"]


class Quantity(NamedTuple):
    """A coordinate as the user knows it, such as `noise.std[radar]`.

    Attributes:
        part: What it is of its parameter, such as "std", or "" for the value itself.
        position: Its index within that part.
        transform: How it depends on its coordinate.
        limits: Its range.
        movable: False where the start holds it, as for a variance that starts at zero.
        paths: The dotted names of its parameter. The first is the one shown.
        labels: The name of each index.
        block: Which matrix of a stack it belongs to.
    """

    part: str
    position: tuple[int, ...]
    transform: Literal["linear", "exp", "tanh"] = "linear"
    limits: tuple[float, float] = (-math.inf, math.inf)
    movable: bool = True
    paths: tuple[str, ...] = ("",)
    labels: tuple[str, ...] = ()
    block: tuple[int, ...] = ()

    @property
    def path(self) -> str:
        """The name without the index."""
        return ".".join(filter(None, (self.paths[0], self.part))) or "params"

    @property
    def name(self) -> str:
        """The name in results."""
        return self.path + (f"[{','.join(self.labels)}]" if self.labels else "")


class AbstractParameter(eqx.Module):
    """A starting value, and the set within which it may move."""

    start: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def decode(self, x: Float[Array, " coordinate"]) -> Any:
        """The value at these coordinates."""

    @abc.abstractmethod
    def entries(self) -> list[Quantity]:
        """The quantity of each coordinate."""

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.start.size

    def origin(self) -> np.ndarray:
        """The coordinates of the starting value."""
        return np.zeros(self.size)

    def report(self, value: Any) -> Float[Array, " coordinate"]:
        """The quantities of a value."""
        return value.ravel()


def as_start(value: Any, name: str) -> np.ndarray:
    """A starting value as a finite array on the host."""
    if not checks.is_concrete(value):
        raise ValueError(f"{name} is traced. A fit runs on the host: call it outside jit and vmap.")
    array = checks.as_floats(value, name)
    checks.check_finite(array, name)
    return np.asarray(array)


@final
class Parameterization(eqx.Module):
    """A family of models, indexed by the free coordinates `x` of some parameters.

    Attributes:
        parameters: Their coordinates lie end to end.
        origin: All coordinates at the start.
        free: The indices of those that move.
        assemble: From `given` and the parameters' values, gives `params` and the values to report.
        build: From `given` and `params`, gives the model.
        given: What else the model depends on. It may differ from run to run.
    """

    parameters: Sequence[AbstractParameter]
    origin: np.ndarray
    free: np.ndarray
    assemble: Callable[[Any, list[Any]], tuple[Any, list[Any]]]
    build: Callable[[Any, Any], Model]
    given: Any

    def __init__(
        self, parameters: Sequence[Any], free: Any, assemble: Any, build: Any, given: Any
    ) -> None:
        self.parameters, self.assemble, self.build = tuple(parameters), assemble, build
        self.given = given
        self.origin = np.concatenate([parameter.origin() for parameter in parameters])
        self.free = np.flatnonzero(free).astype(np.int32)

    @property
    def start(self) -> np.ndarray:
        """The free coordinates at the start."""
        return self.origin[self.free]

    @allow_rank_promotion()
    def values(self, x: Coordinates) -> list[Any]:
        """The value of each parameter."""
        ends = np.cumsum([parameter.size for parameter in self.parameters])
        parts = jnp.split(jnp.asarray(self.origin).at[self.free].set(x), ends[:-1])
        return [p.decode(part) for p, part in zip(self.parameters, parts, strict=True)]

    @allow_rank_promotion()
    def decode(self, x: Coordinates) -> tuple[Any, Coordinates]:
        """`params`, in the form in which the user gave them, and the free quantities."""
        params, values = self.assemble(self.given, self.values(x))
        quantities = [p.report(value) for p, value in zip(self.parameters, values, strict=True)]
        return params, jnp.concatenate(quantities)[self.free]

    @allow_rank_promotion()
    def model(self, x: Coordinates, given: Any = None) -> Model:
        """The model at `x`. A run that has a `given` of its own passes that."""
        given = self.given if given is None else given
        return self.build(given, self.assemble(given, self.values(x))[0])

    @eqx.filter_jit
    @allow_rank_promotion()
    def jacobian(self, x: Coordinates) -> Float[Array, "free free"]:
        """The derivative of the quantities by the coordinates."""
        return jax.jacfwd(lambda x: self.decode(x)[1])(x)
