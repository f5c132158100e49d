"""Noises in which all sensors feel the same few disturbances."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.small import epsilon, sandwich, symmetrize
from jaxfusion.models import checks
from jaxfusion.models.labels import Axis, Labels, Readings, Record, labels_field, require, select
from jaxfusion.models.noise.base import (
    AbstractNoise,
    Fittable,
    Structure,
    correlate,
    host_diagonal,
    label_tuple,
    loses_half_the_digits,
)
from jaxfusion.models.steps import map_steps, stepped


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
    labels: tuple[Any, ...] | None = eqx.field(static=True, repr=False)
    _labels: Record | None = labels_field()

    def __init__(self, own: AbstractNoise, shared_cov: Any, loading: Any) -> None:
        if not isinstance(own, AbstractNoise):
            raise ValueError(
                f"own must be a noise structure, not {type(own).__name__}. "
                "Wrap variances as IndependentNoise(variances)."
            )
        rows, disturbances = Axis(definitive=True), Axis()
        self.loading = checks.as_matrix(loading, "loading", (rows, disturbances))
        self.own, self.labels = own, label_tuple(rows)
        size = self.loading.shape[-1]
        reason = f"loading has {size} columns"
        self.shared_cov = checks.as_covariance(
            shared_cov, "shared_cov", size, reason, axis=disturbances
        )
        Labels.of(own).attach(self)

    def check(self, sizes: tuple[int, ...]) -> None:
        self.own.check(sizes)
        expected = (sum(sizes), self.loading.shape[-1])
        checks.check_shape(
            self.loading, "loading", expected, f"the sensors give {sum(sizes)} readings"
        )

    def matrix(self, readings: int) -> Array:
        def assemble(noise: CommonModeNoise) -> Array:
            shared = sandwich(noise.loading, noise.shared_cov)
            return noise.own.matrix(readings) + symmetrize(shared)

        return map_steps(assemble, self)

    def in_order(self, readings: Readings) -> AbstractNoise:
        own = self.own.in_order(readings)
        if own is self.own and self.labels is None:
            return self
        loading = select(self.loading, readings, self.labels, "the loading of noise", -2)
        return CommonModeNoise(own, self.shared_cov, loading)

    def reading_variances(self, readings: int) -> np.ndarray:
        U, C = np.asarray(self.loading), np.asarray(self.shared_cov)
        return self.own.reading_variances(readings) + (U @ C * U).sum(-1)

    def structure(self, readings: int) -> Structure:
        own = self.own.structure(readings)
        return own._replace(
            loading=jnp.concatenate([own.loading, self.loading], axis=1),
            shared_cov=jsl.block_diag(own.shared_cov, symmetrize(self.shared_cov)),
        )

    def widest_block(self, readings: int) -> int:
        return max(self.own.widest_block(readings), self.shared_cov.shape[-1])

    def without_common_mode(self) -> AbstractNoise:
        return self.own.without_common_mode()

    def shared_cov_may_be_negative(self) -> bool:
        return self.own.shared_cov_may_be_negative()

    def covariances(self, readings: int) -> list[Array]:
        return [*self.own.covariances(readings), self.shared_cov]

    def fittable(self, path: str) -> list[Fittable]:
        return [
            *self.own.fittable(f"{path}.own"),
            ("shared", (f"{path}.shared_cov",), None),
            ("loading", (f"{path}.loading",), None),
        ]

    def is_nearly_singular(self, readings: int) -> bool:
        return self.own.is_nearly_singular(readings)  # `shared_cov` is never inverted.

    def normals_needed(self, readings: int) -> int:
        return self.shared_cov.shape[-1] + self.own.normals_needed(readings)

    def sample(self, normals: Array, readings: int) -> Array:
        count = len(self.shared_cov)
        shared = (self.loading * correlate(self.shared_cov, normals[:count])[None]).sum(-1)
        return self.own.sample(normals[count:], readings) + shared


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
    labels: tuple[Any, ...] | None = eqx.field(static=True, repr=False)

    independent_sensors: ClassVar[bool] = True
    identical_sensors: ClassVar[bool] = True

    def __init__(self, variance: Any, covariance: Any) -> None:
        axis = Axis()
        self.variance = checks.as_covariance(variance, "variance", axis=axis)
        self.covariance = checks.as_matrix(covariance, "covariance", (axis, axis))
        self.labels = label_tuple(axis)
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
            name = f"ExchangeableNoise for {len(sizes)} sensors"
            remedy = f"Keep -variance / {len(sizes) - 1} <= covariance <= variance."
            for cov in jax.tree.map(np.asarray, self).covariances(sum(sizes)):
                checks.check_covariance(cov, name, remedy)

    def matrix(self, readings: int) -> Array:
        def assemble(noise: ExchangeableNoise) -> Array:
            size = len(noise.variance)
            sensor = np.arange(readings) // size
            d, s = (
                jnp.tile(a, (readings // size,) * 2) for a in (noise.variance, noise.covariance)
            )
            return symmetrize(jnp.where(sensor[:, None] == sensor[None], d, s))

        return map_steps(assemble, self)

    def in_order(self, readings: Readings) -> AbstractNoise:
        if self.labels is None:
            return self
        components = [readings.owner(label)[1] for label in self.labels]
        for sensor in readings.sizes:
            require(readings.components[sensor], Axis(components, "noise"))
        return ExchangeableNoise(self.variance, self.covariance)

    def reading_variances(self, readings: int) -> np.ndarray:
        return np.tile(host_diagonal(self.variance), readings // self.variance.shape[-1])

    def structure(self, readings: int) -> Structure:
        size = len(self.variance)
        if readings == size:
            return super().structure(readings)
        rows = np.arange(readings).reshape(-1, size)
        stack = jnp.broadcast_to(self.variance - self.covariance, (len(rows), size, size))
        loading = jnp.tile(jnp.eye(size, dtype=stack.dtype), (len(rows), 1))
        return Structure((stack,), [rows], loading, symmetrize(self.covariance))

    def widest_block(self, readings: int) -> int:
        return self.variance.shape[-1]

    def shared_cov_may_be_negative(self) -> bool:
        return True

    def covariances(self, readings: int) -> list[Array]:
        count = readings // self.variance.shape[-1]
        if count == 1:
            return [self.variance]
        # This much round-off is allowed, so that both ends of the valid range are accepted.
        round_off = count * epsilon(self.variance) * self.variance
        return [cov + round_off for cov in self._eigenblocks(readings)]

    def fittable(self, path: str) -> list[Fittable]:
        return [("exchangeable", (path,), None)]

    def is_nearly_singular(self, readings: int) -> bool:
        with jax.ensure_compile_time_eval():
            blocks = self._eigenblocks(readings)
        return any(loses_half_the_digits(cov, self.variance) for cov in blocks)

    def sample(self, normals: Array, readings: int) -> Array:
        of_deviations, of_mean = self._eigenblocks(readings)
        normals = normals.reshape(-1, len(self.variance))
        mean = normals.mean(0)
        deviations = jax.vmap(correlate, (None, 0))(of_deviations, normals - mean[None])
        return (deviations + correlate(of_mean, mean)[None]).ravel()

    def _eigenblocks(self, readings: int) -> tuple[Array, Array]:
        """`D - C` and `D + (N - 1) C`, for `N` sensors of variance `D` and covariance `C`.

        `R` acts as the first on the sensors' deviations from their mean, and as the second on that
        mean. The two parts are independent, so `R` has the eigenvalues of these matrices.
        """
        D, C = self.variance, self.covariance
        return D - C, D + (readings // D.shape[-1] - 1) * C
