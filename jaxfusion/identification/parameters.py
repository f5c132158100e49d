"""Values that stay valid for any real coordinates, so that an optimiser needs no constraints.

Each coordinate has one quantity in natural units, such as a standard deviation, that reports it.
"""

import abc
import enum
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.small import diagonal, epsilon
from jaxfusion.models import checks


class Link(enum.IntEnum):
    """How a coordinate maps to its quantity: linearly, by `exp`, or by `tanh`."""

    LINEAR = 0
    EXP = 1
    TANH = 2


class Entry(NamedTuple):
    """One coordinate and its quantity.

    Attributes:
        part: What kind of quantity, such as "std", or "" for the value itself.
        position: Its index within that part.
        link: The kind of coordinate.
        limits: The range of the quantity.
        movable: False where the starting value's structure holds it.
    """

    part: str
    position: tuple[int, ...]
    link: Link = Link.LINEAR
    limits: tuple[float, float] = (-math.inf, math.inf)
    movable: bool = True


class AbstractParameter(eqx.Module):
    """A starting value, and the set within which it may move."""

    start: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def decode(self, x: Float[Array, " coordinate"]) -> Any:
        """The value at these coordinates."""

    @abc.abstractmethod
    def entries(self) -> list[Entry]:
        """What each coordinate stands for."""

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
class Real(AbstractParameter):
    """Any numbers. `scale` is the size of a noticeable change, by default that of the start."""

    start: Any
    scale: Any

    def __init__(self, start: Any, scale: Any = None) -> None:
        self.start = as_start(start, "A parameter")
        scale = np.abs(self.start) if scale is None else np.asarray(scale)
        self.scale = np.where(scale > 0, scale, scale.max(initial=0) or 1)

    def decode(self, x: Array) -> Array:
        return self.start + self.scale * x.reshape(self.start.shape)

    def entries(self) -> list[Entry]:
        return [Entry("", index) for index in np.ndindex(self.start.shape)]


@final
class Positive(AbstractParameter):
    """Numbers above zero, for `fit_parameters`. They are fitted by their logarithms.

    Example:
        ```python
        params = {"intensity": jf.Positive(0.1), "variances": jf.Positive([1.0, 4.0])}
        ```
    """

    start: Any

    def __init__(self, start: Any) -> None:
        self.start = as_start(start, "The start of a Positive")
        if (self.start <= 0).any():
            raise ValueError(f"Positive starts at {self.start.min()}. Give values above zero.")

    def decode(self, x: Array) -> Array:
        return self.start * jnp.exp(2 * x.reshape(self.start.shape))

    def entries(self) -> list[Entry]:
        return [Entry("", i, Link.EXP, (0, math.inf)) for i in np.ndindex(self.start.shape)]


@final
class Bounded(AbstractParameter):
    """Numbers between two limits, for `fit_parameters`.

    Example:
        ```python
        params = {"memory": jf.Bounded(0.5, -1, 1)}
        ```
    """

    start: Any
    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)

    def __init__(self, start: Any, lower: float, upper: float) -> None:
        self.start = as_start(start, "The start of a Bounded")
        self.lower, self.upper = float(lower), float(upper)
        inside = (lower < self.start) & (self.start < upper)
        if not (inside.all() and math.isfinite(upper - lower)):
            raise ValueError(
                f"Bounded starts at {self.start} with limits {lower} and {upper}. Give finite "
                "limits, and a start strictly between them."
            )

    def origin(self) -> np.ndarray:
        return np.log((self.start - self.lower) / (self.upper - self.start)).ravel() / 2

    def decode(self, x: Array) -> Array:
        share = (1 + jnp.tanh(x.reshape(self.start.shape))) / 2
        return self.lower + (self.upper - self.lower) * share

    def entries(self) -> list[Entry]:
        limits = (self.lower, self.upper)
        return [Entry("", i, Link.TANH, limits) for i in np.ndindex(self.start.shape)]


@final
class StablePolynomial(AbstractParameter):
    """A lag polynomial `[1, a1, ..., ap]` that stays stable, for `fit_parameters`.

    As an AR part it stays stationary, and as an MA part invertible. It is fitted by its reflection
    coefficients, each of which lies between -1 and 1.

    Example:
        ```python
        params = {"ar": jf.StablePolynomial([1.0, -0.5, 0.0])}
        ```
    """

    start: Any

    def __init__(self, start: Any) -> None:
        self.start = as_start(start, "The start of a StablePolynomial")
        shaped = self.start.ndim == 1 and len(self.start) > 1 and self.start[0] == 1
        if not shaped or np.abs(np.roots(self.start)).max() >= 1:
            raise ValueError(
                f"StablePolynomial starts at {self.start}. Give [1, a1, ..., ap] of a stable "
                "difference equation, such as [1, -0.5]."
            )

    @property
    def size(self) -> int:
        return len(self.start) - 1

    def origin(self) -> np.ndarray:
        a, reflections = self.start[1:], []
        while len(a):  # Levinson's recursion, backwards.
            reflections.append(k := a[-1])
            a = (a[:-1] - k * a[:-1][::-1]) / (1 - k**2)
        return np.arctanh(reflections[::-1])

    def decode(self, x: Array) -> Array:
        a = jnp.ones(1, x.dtype)
        for k in jnp.tanh(x):
            a = jnp.pad(a, (0, 1))
            a += k * a[::-1]
        return a

    def report(self, value: Array) -> Array:
        return value[1:]

    def entries(self) -> list[Entry]:
        return [Entry("", (lag + 1,), Link.TANH) for lag in range(self.size)]


@final
class Covariance(AbstractParameter):
    """A covariance matrix, or a stack of them, for `fit_parameters`.

    It is fitted and reported as standard deviations and correlations. A variance that starts at
    zero stays there, and a start that is otherwise singular keeps its correlations.

    Example:
        ```python
        params = {"shared": jf.Covariance([[1.0, 0.0], [0.0, 4.0]])}
        ```
    """

    start: Any
    singular: Any

    def __init__(self, start: Any) -> None:
        name = "The start of a Covariance"
        self.start = np.asarray(checks.as_covariance(as_start(start, name), name))
        self.singular = np.asarray(_is_singular(self.start))

    @property
    def size(self) -> int:
        n = self.start.shape[-1]
        return self.start.size // n * (n + 1) // 2

    def origin(self) -> np.ndarray:
        angles = [_angles(cov) for cov in self.start.reshape(-1, *self.start.shape[-2:])]
        return np.concatenate([np.zeros(self.start[..., 0].size), *angles])

    def decode(self, x: Array) -> Array:
        *batch, n, _ = self.start.shape
        logs, angles = jnp.split(x, [self.start[..., 0].size])
        growth = jnp.exp(logs.reshape(*batch, n))
        cov = self.start * (growth[..., :, None] * growth[..., None, :])
        if n == 1:
            return cov
        std = growth * jnp.sqrt(diagonal(self.start))
        correlation = _correlation(angles.reshape(*batch, -1), n)
        kept = np.eye(n, dtype=bool) | self.singular[..., None, None]
        return jnp.where(kept, cov, correlation * (std[..., :, None] * std[..., None, :]))

    def report(self, value: Array) -> Array:
        std, (i, j) = safe_std(diagonal(value)), np.triu_indices(value.shape[-1], 1)
        correlations = value[..., i, j] / std[..., i] / std[..., j]
        return jnp.concatenate([std.ravel(), correlations.ravel()])

    def entries(self) -> list[Entry]:
        *batch, n, _ = self.start.shape
        used = np.diagonal(self.start, axis1=-2, axis2=-1) > 0
        regular = ~self.singular
        stds = [
            Entry("std", i, Link.EXP, (0, math.inf), used.item(i)) for i in np.ndindex(used.shape)
        ]
        return stds + [
            Entry("corr", (*b, i, j), Link.TANH, (-1, 1), regular[b] & used[b][i] & used[b][j])
            for b in np.ndindex(*batch)
            for i in range(n)
            for j in range(i + 1, n)
        ]


def safe_std(variances: Array) -> Array:
    """Standard deviations that can be divided by: one where the variance is zero."""
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))


def _standardize(cov: np.ndarray) -> np.ndarray:
    """The correlation matrix, in which an entry without variance is independent of the rest."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    std = np.sqrt(np.where(variances > 0, variances, 1))
    return np.where(np.eye(cov.shape[-1]), 1, cov / std[..., :, None] / std[..., None, :])


def _is_singular(cov: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(_standardize(cov))[..., 0] < epsilon(cov) ** 0.75


# The Cholesky factor of a correlation matrix has rows of unit length. With the partial correlations
# tanh(a), entry j of a row is tanh(a[j]) times the length that the earlier entries have left,
# which is the product of their sech(a).
def _correlation(angles: Array, n: int) -> Array:
    j, i = np.triu_indices(n, 1)
    a = jnp.zeros((*angles.shape[:-1], n, n), angles.dtype).at[..., i, j].set(angles)
    log_cosh = jnp.logaddexp(a, -a) - math.log(2)
    left = jnp.exp(log_cosh - jnp.cumsum(log_cosh, axis=-1))
    root = jnp.where(np.eye(n), 1, jnp.tanh(a)) * left
    return jnp.matmul(root, root.mT, precision="highest")


def _angles(cov: np.ndarray) -> np.ndarray:
    j, i = np.triu_indices(len(cov), 1)
    if _is_singular(cov):
        return np.zeros(len(i))
    root = np.linalg.cholesky(_standardize(cov.astype(float)))
    left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    return np.arctanh(root[i, j] / left[i, j])
