"""Structures for `R`, the covariance of the noise on a row of readings."""

import abc
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.small import epsilon, from_diagonal, sandwich, symmetrize
from jaxfusion.models import checks
from jaxfusion.models.steps import map_steps, stepped


class AbstractNoise(eqx.Module):
    """A covariance of reading noise. Each of its arrays may have a leading time axis."""

    @abc.abstractmethod
    def check(self, sizes: tuple[int, ...]) -> None:
        """Raise `ValueError` unless this fits sensors with these numbers of readings."""

    @abc.abstractmethod
    def matrix(self, readings: int) -> Float[Array, "*time reading reading"]:
        """`R` written out, for a row of this many readings."""


@final
class IndependentNoise(AbstractNoise):
    """A diagonal `R`: one variance for each reading.

    Example:
        ```python
        noise = jf.IndependentNoise([1.0, 4.0])
        ```
    """

    variances: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))

    def __init__(self, variances: Any) -> None:
        self.variances = checks.as_vector(variances, "variances")
        if checks.is_concrete(self.variances):
            checks.check_covariance(np.asarray(self.variances)[..., None, None], "variances")

    def check(self, sizes: tuple[int, ...]) -> None:
        checks.check_shape(self.variances, "variances", (sum(sizes),), _give(sizes))

    def matrix(self, readings: int) -> Array:
        return map_steps(lambda noise: from_diagonal(noise.variances), self)


@final
class DenseNoise(AbstractNoise):
    """Any `R`. With gaps, or with a time axis, it costs one factorisation for each step.

    Example:
        ```python
        noise = jf.DenseNoise([[1.0, 0.5], [0.5, 2.0]])
        ```
    """

    cov: Float[Array, "*time reading reading"] = eqx.field(metadata=stepped(2))

    def __init__(self, cov: Any) -> None:
        self.cov = checks.as_covariance(cov, "The noise's cov (R)")

    def check(self, sizes: tuple[int, ...]) -> None:
        checks.check_shape(self.cov, "The noise's cov (R)", (sum(sizes),) * 2, _give(sizes))

    def matrix(self, readings: int) -> Array:
        return symmetrize(self.cov)


@final
class BlockNoise(AbstractNoise):
    """A block-diagonal `R`: one covariance for each sensor, and none between sensors.

    Blocks of one size are kept in one stack, so that compile time does not grow with their number.

    Example:
        ```python
        noise = jf.BlockNoise([[[1.0, 0.3], [0.3, 1.0]], 4.0])
        ```
    """

    stacks: tuple[Float[Array, "*time block size size"], ...] = eqx.field(metadata=stepped(3))
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, blocks: Sequence[Any]) -> None:
        covs = [checks.as_covariance(block, f"blocks[{i}]") for i, block in enumerate(blocks)]
        if not covs:
            raise ValueError("blocks is empty. Give one covariance for each sensor.")
        self.sizes = tuple(cov.shape[-1] for cov in covs)
        self.stacks = tuple(
            checks.join([cov for cov in covs if cov.shape[-1] == size], "blocks", stack=True)
            for size in sorted(set(self.sizes))
        )

    @property
    def blocks(self) -> list[Float[Array, "*time size size"]]:
        """The covariance of each sensor."""
        stacks = {stack.shape[-1]: iter(jnp.moveaxis(stack, -3, 0)) for stack in self.stacks}
        return [next(stacks[size]) for size in self.sizes]

    @property
    def rows(self) -> list[np.ndarray]:
        """For each stack, the readings of its blocks, as an index of shape `(block, size)`."""
        sizes = np.array(self.sizes)
        starts = np.cumsum(sizes) - sizes
        return [starts[sizes == size, None] + np.arange(size) for size in sorted(set(self.sizes))]

    def check(self, sizes: tuple[int, ...]) -> None:
        if sizes != self.sizes:
            raise ValueError(
                f"The noise has blocks of sizes {self.sizes}, but the sensors have sizes {sizes}. "
                "Give one block for each sensor, in the same order."
            )

    def matrix(self, readings: int) -> Array:
        def assemble(noise: BlockNoise) -> Array:
            cov = jnp.zeros((readings, readings), jnp.result_type(*noise.stacks))
            for stack, rows in zip(noise.stacks, noise.rows, strict=True):
                cov = cov.at[rows[:, :, None], rows[:, None, :]].set(symmetrize(stack))
            return cov

        return map_steps(assemble, self)


@final
class CommonModeNoise(AbstractNoise):
    """The sensors' own noise plus disturbances they share: `R = own + U shared_cov U'`.

    Args:
        own: Any noise structure.
        shared_cov: The covariance of the disturbances.
        loading: `U`, with a row for each reading and a column for each disturbance.

    Example:
        ```python
        noise = jf.CommonModeNoise(jf.IndependentNoise([1.0, 2.0]), 0.5, [[1.0], [1.0]])
        ```
    """

    own: AbstractNoise
    shared_cov: Float[Array, "*time shared shared"] = eqx.field(metadata=stepped(2))
    loading: Float[Array, "*time reading shared"] = eqx.field(metadata=stepped(2))

    def __init__(self, own: AbstractNoise, shared_cov: Any, loading: Any) -> None:
        if not isinstance(own, AbstractNoise):
            raise ValueError(
                f"own must be a noise structure, not {type(own).__name__}. "
                "Wrap variances as IndependentNoise(variances)."
            )
        self.own = own
        self.loading = checks.as_matrix(loading, "loading")
        size = self.loading.shape[-1]
        reason = f"loading has {size} columns"
        self.shared_cov = checks.as_covariance(shared_cov, "shared_cov", size, reason)

    def check(self, sizes: tuple[int, ...]) -> None:
        self.own.check(sizes)
        expected = (sum(sizes), self.loading.shape[-1])
        checks.check_shape(self.loading, "loading", expected, _give(sizes))

    def matrix(self, readings: int) -> Array:
        def assemble(noise: CommonModeNoise) -> Array:
            shared = sandwich(noise.loading, noise.shared_cov)
            return noise.own.matrix(readings) + symmetrize(shared)

        return map_steps(assemble, self)


@final
class ExchangeableNoise(AbstractNoise):
    """Identical sensors: each has the same `variance`, and each pair the same `covariance`.

    Both are scalars, or matrices of the size of one sensor. With `N` scalar sensors `R` is valid
    for `-variance / (N - 1) <= covariance <= variance`.

    Example:
        ```python
        noise = jf.ExchangeableNoise(0.2, 0.1)
        ```
    """

    variance: Float[Array, "*time size size"] = eqx.field(metadata=stepped(2))
    covariance: Float[Array, "*time size size"] = eqx.field(metadata=stepped(2))

    def __init__(self, variance: Any, covariance: Any) -> None:
        self.variance = checks.as_covariance(variance, "variance")
        self.covariance = checks.as_matrix(covariance, "covariance")
        shape = self.variance.shape[-2:]
        checks.check_shape(self.covariance, "covariance", shape, "it must match the variance")

    def check(self, sizes: tuple[int, ...]) -> None:
        size = self.variance.shape[-1]
        if set(sizes) != {size}:
            raise ValueError(
                f"ExchangeableNoise has a {size}x{size} variance, but the sensors have sizes "
                f"{sorted(set(sizes))}. List sensors of one size, and give matrices of that size."
            )
        if checks.is_concrete(self) and len(sizes) > 1:
            d, s = np.asarray(self.variance), np.asarray(self.covariance)
            name = f"ExchangeableNoise for {len(sizes)} sensors"
            remedy = f"Keep -variance / {len(sizes) - 1} <= covariance <= variance."
            # R has the eigenvalues of these two. The margin admits the ends of the range.
            margin = len(sizes) * epsilon(d) * d
            for part in (d - s, d + (len(sizes) - 1) * s):
                checks.check_covariance(part + margin, name, remedy)

    def matrix(self, readings: int) -> Array:
        def assemble(noise: ExchangeableNoise) -> Array:
            size = len(noise.variance)
            sensor = np.arange(readings) // size
            d, s = (
                jnp.tile(a, (readings // size,) * 2) for a in (noise.variance, noise.covariance)
            )
            return symmetrize(jnp.where(sensor[:, None] == sensor, d, s))

        return map_steps(assemble, self)


def _give(sizes: tuple[int, ...]) -> str:
    return f"the sensors give {sum(sizes)} readings"
