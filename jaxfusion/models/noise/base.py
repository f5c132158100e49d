"""What the filters, the simulator and the fit ask of a noise."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.products import diagonal
from jaxfusion.linalg.small import matmul, semidefinite_root, symmetrize
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.models import checks
from jaxfusion.models.labels import Axis, Readings

# The kind of an array, which tells `fit` how to keep it valid; its names, of which the first is
# shown in results and the last is its attribute; and for "blocks", the readings of each block.
Fittable = tuple[
    Literal["variances", "covariance", "blocks", "exchangeable", "shared", "loading"],
    tuple[str, ...],
    np.ndarray | None,
]


class Structure(NamedTuple):
    """One step's `R = D + U C U'`: small independent blocks, plus a few shared disturbances.

    Attributes:
        stacks: The blocks of `D`, in one stack for each size of block.
        rows: For each stack, the readings of its blocks, as an index of shape `(block, size)`.
        loading: `U`, which may have no columns.
        shared_cov: `C`, which may be indefinite.
    """

    stacks: tuple[Float[Array, "block size size"], ...]
    rows: list[np.ndarray]
    loading: Float[Array, "reading shared"]
    shared_cov: Float[Array, "shared shared"]

    @classmethod
    def block_diagonal(cls, stacks: Sequence[Array], rows: list[np.ndarray]) -> "Structure":
        """`R = D`, with no shared disturbance."""
        readings, dtype = sum(index.size for index in rows), jnp.result_type(*stacks)
        return cls(tuple(stacks), rows, jnp.zeros((readings, 0), dtype), jnp.zeros((0, 0), dtype))

    @property
    def variances(self) -> Float[Array, " reading"]:
        """The diagonal of `R`, without the terms between different shared disturbances."""
        own = jnp.concatenate([diagonal(stack).ravel() for stack in self.stacks])
        order = np.argsort(np.concatenate([rows.ravel() for rows in self.rows]))
        return own[order] + (self.loading**2 * diagonal(self.shared_cov)[None]).sum(-1)


class AbstractNoise(eqx.Module):
    """A covariance `R` of reading noise. Each of its arrays may have a leading time axis.

    A subclass needs only `check` and `matrix`. The other methods then treat `R` as one dense
    matrix; override them to use its structure. `structure` and `sample` are called on one step at
    a time, so they see no time axis.

    Attributes:
        independent_sensors: Whether no block of `structure` spans two sensors.
        identical_sensors: Whether, whatever the values, swapping two sensors leaves `R` the same.
    """

    independent_sensors: ClassVar[bool] = False
    identical_sensors: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, sizes: tuple[int, ...]) -> None:
        """Raise `ValueError` unless this fits sensors with these numbers of readings."""

    @abc.abstractmethod
    def matrix(self, readings: int) -> Float[Array, "*time reading reading"]:
        """`R` written out, for a row of this many readings."""

    def in_order(self, readings: Readings) -> "AbstractNoise":
        """This noise without its labels, in the order of these readings."""
        return self

    def reading_variances(self, readings: int) -> Float[np.ndarray, "*time reading"]:
        """The diagonal of a concrete `R`, on the host."""
        with jax.ensure_compile_time_eval():
            return host_diagonal(self.matrix(readings))

    def structure(self, readings: int) -> Structure:
        """`R` as independent blocks plus shared disturbances."""
        return Structure.block_diagonal([self.matrix(readings)[None]], [np.arange(readings)[None]])

    def widest_block(self, readings: int) -> int:
        """The size of the largest square matrix in `structure`."""
        return readings

    def without_common_mode(self) -> "AbstractNoise":
        """The noise that is left once the disturbances that were added to it are known."""
        return self

    def shared_cov_may_be_negative(self) -> bool:
        """Whether the `shared_cov` of `structure` can be indefinite, although `R` is valid."""
        return False

    def covariances(self, readings: int) -> list[Float[Array, "*batch n n"]]:
        """The matrices that must all be positive semidefinite for this noise to be valid."""
        return [self.matrix(readings)]

    def fittable(self, path: str) -> list[Fittable]:
        """The arrays that `fit` can free, if this noise is at `path`. By default none."""
        return []

    def is_nearly_singular(self, readings: int) -> bool:
        """Whether solving with `R` through its `structure` would lose half of the digits.

        Values that are being traced cannot be read, and count as well conditioned.
        """
        with jax.ensure_compile_time_eval():
            return any(loses_half_the_digits(cov, cov) for cov in self.covariances(readings))

    def normals_needed(self, readings: int) -> int:
        """How many standard normal variates `sample` takes."""
        return readings

    def sample(self, normals: Float[Array, " normal"], readings: int) -> Float[Array, " reading"]:
        """A draw from `N(0, R)`, as a linear function of independent standard normal variates."""
        return correlate(self.matrix(readings), normals)


def label_tuple(axis: Axis) -> tuple[Any, ...] | None:
    """The labels of an axis as a static field, so that they survive `jit` until matched."""
    return None if axis.labels is None else tuple(axis.labels)


def host_diagonal(cov: Array) -> np.ndarray:
    """The diagonals of concrete matrices, without compiling anything."""
    return np.diagonal(np.asarray(cov), axis1=-2, axis2=-1)


def correlate(cov: Float[Array, "n n"], normals: Float[Array, " n"]) -> Float[Array, " n"]:
    """`L z` with `L L' = cov`, which turns `z ~ N(0, I)` into a draw from `N(0, cov)`."""
    root, _ = semidefinite_root(symmetrize(cov), cov[:, :0])
    return matmul(normals, root)


def loses_half_the_digits(cov: Array, scale: Array) -> bool:
    """Whether `cov - sqrt(eps) diag(scale)` is concrete, and not positive definite."""
    if not checks.is_concrete((cov, scale)):
        return False
    variances = np.asarray(scale) * np.eye(cov.shape[-1])
    return not checks.is_definite(np.asarray(cov) - agreement_tolerance(cov) * variances)
