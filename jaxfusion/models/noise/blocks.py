"""Noises whose `R` is block-diagonal: with blocks of one reading, of one sensor, or of all."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.small import from_diagonal, symmetrize
from jaxfusion.models import checks, digits
from jaxfusion.models.labels import Axis, Labels, Readings, Record, is_pandas, labels_field, select
from jaxfusion.models.labels.axes import is_default
from jaxfusion.models.matrices import join
from jaxfusion.models.noise.base import (
    AbstractNoise,
    Fittable,
    Structure,
    correlate,
    host_diagonal,
    label_tuple,
)
from jaxfusion.models.priors import standard_deviations
from jaxfusion.models.steps import map_steps, stepped


@final
class IndependentNoise(AbstractNoise):
    """A diagonal `R`: one variance for each reading.

    Example:
        ```python
        noise = jf.IndependentNoise([1.0, 4.0])
        ```
    """

    variances: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))
    labels: tuple[Any, ...] | None = eqx.field(static=True, repr=False)
    _labels: Record | None = labels_field()

    independent_sensors: ClassVar[bool] = True

    def __init__(self, variances: Any) -> None:
        labels, axis = Labels(), Axis(definitive=True)
        array, exact = checks.convert(variances, "variances", axes=(labels.time, axis), rank=1)
        self.variances, self.labels = checks.as_vector(array, "variances"), label_tuple(axis)
        digits.check_underflow(exact, array, "variances")
        labels.attach(self)
        if checks.is_concrete(self.variances):
            checks.check_covariance(np.asarray(self.variances)[..., None, None], "variances")

    def check(self, sizes: tuple[int, ...]) -> None:
        checks.check_shape(
            self.variances, "variances", (sum(sizes),), f"the sensors give {sum(sizes)} readings"
        )

    def matrix(self, readings: int) -> Array:
        return map_steps(lambda noise: from_diagonal(noise.variances), self)

    def in_order(self, readings: Readings) -> AbstractNoise:
        if self.labels is None:
            return self
        return IndependentNoise(select(self.variances, readings, self.labels, "noise", -1))

    def reading_variances(self, readings: int) -> np.ndarray:
        return np.asarray(self.variances)

    def structure(self, readings: int) -> Structure:
        return Structure.block_diagonal(self.covariances(readings), [np.arange(readings)[:, None]])

    def widest_block(self, readings: int) -> int:
        return 1

    def covariances(self, readings: int) -> list[Array]:
        return [self.variances[..., None, None]]

    def fittable(self, path: str) -> list[Fittable]:
        return [("variances", (path, f"{path}.variances"), None)]

    def is_nearly_singular(self, readings: int) -> bool:
        return checks.is_concrete(self) and not np.all(np.asarray(self.variances) > 0)

    def sample(self, normals: Array, readings: int) -> Array:
        return standard_deviations(self.variances[:, None, None])[:, 0] * normals


@final
class DenseNoise(AbstractNoise):
    """Any `R`. With gaps, or with a time axis, it costs one factorisation for each step.

    Example:
        ```python
        noise = jf.DenseNoise([[1.0, 0.5], [0.5, 2.0]])
        ```
    """

    cov: Float[Array, "*time reading reading"] = eqx.field(metadata=stepped(2))
    labels: tuple[Any, ...] | None = eqx.field(static=True, repr=False)

    def __init__(self, cov: Any) -> None:
        axis = Axis(definitive=True)
        self.cov = checks.as_covariance(cov, "The noise's cov (R)", axis=axis)
        self.labels = label_tuple(axis)

    def check(self, sizes: tuple[int, ...]) -> None:
        checks.check_shape(
            self.cov,
            "The noise's cov (R)",
            (sum(sizes),) * 2,
            f"the sensors give {sum(sizes)} readings",
        )

    def matrix(self, readings: int) -> Array:
        return symmetrize(self.cov)

    def in_order(self, readings: Readings) -> AbstractNoise:
        if self.labels is None:
            return self
        return DenseNoise(select(self.cov, readings, self.labels, "noise", -2, -1))

    def reading_variances(self, readings: int) -> np.ndarray:
        return host_diagonal(self.cov)

    def covariances(self, readings: int) -> list[Array]:
        return [self.cov]

    def fittable(self, path: str) -> list[Fittable]:
        return [("covariance", (path, f"{path}.cov"), None)]


@final
class BlockNoise(AbstractNoise):
    """A block-diagonal `R`: one covariance for each sensor, and none between sensors.

    `blocks` is a list in the order of the sensors, or a dict by their names.
    Blocks of one size are kept in one stack, so that compile time does not grow with their number.

    Example:
        ```python
        noise = jf.BlockNoise([[[1.0, 0.3], [0.3, 1.0]], 4.0])
        ```
    """

    stacks: tuple[Float[Array, "*time block size size"], ...] = eqx.field(metadata=stepped(3))
    sizes: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[Any, ...] | None = eqx.field(static=True, repr=False)

    independent_sensors: ClassVar[bool] = True

    def __init__(self, blocks: Sequence[Any] | Mapping[str, Any]) -> None:
        if isinstance(blocks, Mapping) or (is_pandas(blocks) and np.ndim(blocks) == 1):
            entries = list(blocks.items())  # type: ignore[union-attr]
        else:
            entries = list(enumerate(blocks))
        axes = [Axis(definitive=True) for _ in entries]
        covs = [
            checks.as_covariance(block, f"blocks[{key!r}]", axis=axis)
            for (key, block), axis in zip(entries, axes, strict=True)
        ]
        keys, within = tuple(key for key, _ in entries), tuple(map(label_tuple, axes))
        self.labels = None if is_default(keys) and not any(within) else (keys, within)
        if not covs:
            raise ValueError("blocks is empty. Give one covariance for each sensor.")
        self.sizes = tuple(cov.shape[-1] for cov in covs)
        self.stacks = tuple(
            join([cov for cov in covs if cov.shape[-1] == size], "blocks", stack=True)
            for size in sorted(set(self.sizes))
        )

    @property
    def blocks(self) -> list[Float[Array, "*time size size"]]:
        """The covariance of each sensor."""
        with jax.ensure_compile_time_eval():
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

    def in_order(self, readings: Readings) -> AbstractNoise:
        if self.labels is None:
            return self
        keys, within = self.labels
        if is_default(keys):  # The labels within a block may still say whose it is.
            owners = [labels and readings.owner(labels[0])[0] for labels in within]
            keys = owners if all(owners) else keys
        order = Readings(dict.fromkeys(readings.sizes, 1)).positions(keys, "noise")
        blocks, order = self.blocks, range(len(keys)) if order is None else order
        return BlockNoise(
            [
                select(blocks[i], readings.only([sensor]), within[i], "noise", -2, -1)
                for i, sensor in zip(order, readings.sizes, strict=True)
            ]
        )

    def reading_variances(self, readings: int) -> np.ndarray:
        time = np.broadcast_shapes(*(stack.shape[:-3] for stack in self.stacks))
        variances = np.empty((*time, readings))
        for stack, rows in zip(self.stacks, self.rows, strict=True):
            variances[..., rows] = host_diagonal(stack)
        return variances

    def structure(self, readings: int) -> Structure:
        return Structure.block_diagonal(self.stacks, self.rows)

    def widest_block(self, readings: int) -> int:
        return max(self.sizes)

    def covariances(self, readings: int) -> list[Array]:
        return list(self.stacks)

    def fittable(self, path: str) -> list[Fittable]:
        return [
            ("blocks", (path, f"{path}.blocks", f"{path}.stacks.{i}"), rows)
            for i, rows in enumerate(self.rows)
        ]

    def sample(self, normals: Array, readings: int) -> Array:
        pairs = zip(self.stacks, self.rows, strict=True)
        parts = [jax.vmap(correlate)(stack, normals[rows]).ravel() for stack, rows in pairs]
        order = np.concatenate([rows.ravel() for rows in self.rows])
        return jnp.concatenate(parts)[np.argsort(order)]
