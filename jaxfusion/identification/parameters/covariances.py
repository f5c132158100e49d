"""Parameters that keep a covariance valid, and keep its structure."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.identification.parameters.base import AbstractParameter, Quantity, as_start
from jaxfusion.linalg import small
from jaxfusion.linalg.small import diagonal, identity_like, matmul, whitener
from jaxfusion.linalg.tolerances import rank_tolerance
from jaxfusion.models import checks
from jaxfusion.models.noise import ExchangeableNoise

# A start on the edge of its range has infinite coordinates, so it is moved inside by this share.
_MARGIN = 1e-3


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

    def entries(self) -> list[Quantity]:
        *batch, n, _ = self.start.shape
        used = np.diagonal(self.start, axis1=-2, axis2=-1) > 0
        regular = ~self.singular
        stds = [
            Quantity("std", i, "exp", (0, math.inf), used.item(i)) for i in np.ndindex(used.shape)
        ]
        return stds + [
            Quantity("corr", (*b, i, j), "tanh", (-1, 1), regular[b] & used[b][i] & used[b][j])
            for b in np.ndindex(*batch)
            for i in range(n)
            for j in range(i + 1, n)
        ]


@final
class Factors(AbstractParameter):
    """A factor `exp(2 x)` on each variance of a diagonal, or on each source of noise.

    Attributes:
        start: The variance of each, which stays put if it is zero.
        part: "std" to report the standard deviations, or "scale" to report the factors.
    """

    start: Any
    part: str = eqx.field(static=True, default="std")

    def decode(self, x: Array) -> Array:
        return jnp.exp(2 * x)

    def report(self, value: Array) -> Array:
        return safe_std(self.start * value) if self.part == "std" else value

    def entries(self) -> list[Quantity]:
        limits = (0, math.inf)
        return [Quantity(self.part, (i,), "exp", limits, v > 0) for i, v in enumerate(self.start)]


@final
class Exchangeable(AbstractParameter):
    """The noise of `count` identical sensors, each with covariance `D = L L'`.

    The covariance between two of them is `L K L'`, and `R` is valid if the eigenvalues of `K` lie
    between `lowest = -1 / (count - 1)` and 1. They do for `K = I - (1 - lowest) (I + T T')^-1`.
    """

    start: ExchangeableNoise
    own: Covariance
    lowest: float = eqx.field(static=True)

    def __init__(self, start: ExchangeableNoise, count: int) -> None:
        self.start, self.own = start, Covariance(start.variance)
        self.lowest = -1 / max(count - 1, 1)
        if self.own.singular or not np.diagonal(self.own.start).all():
            raise ValueError("ExchangeableNoise has a singular variance. Start from a regular one.")

    @property
    def size(self) -> int:
        return 2 * self.own.size

    def origin(self) -> np.ndarray:
        W = np.linalg.inv(np.linalg.cholesky(self.own.start))
        values, vectors = np.linalg.eigh(W @ np.asarray(self.start.covariance) @ W.T)
        share = np.clip((1 - values) / (1 - self.lowest), _MARGIN, 1 - _MARGIN)
        T = np.linalg.cholesky(vectors * (1 / share - 1) @ vectors.T)
        T[np.diag_indices_from(T)] = np.log(np.diagonal(T))
        return np.concatenate([self.own.origin(), T.T[np.triu_indices_from(T)]])

    def decode(self, x: Array) -> ExchangeableNoise:
        first, second = jnp.split(x, 2)
        D = self.own.decode(first)
        eye = identity_like(D)
        T = jnp.zeros_like(D).at[np.triu_indices(len(D))].set(second).T
        T = jnp.where(eye, jnp.exp(eye * T), T)
        W, _ = whitener(eye + matmul(T, T.T))
        K = eye - (1 - self.lowest) * matmul(W.T, W)
        return ExchangeableNoise(D, small.symmetrize(small.sandwich(covariance_root(D), K)))

    def report(self, value: ExchangeableNoise) -> Array:
        std = safe_std(diagonal(value.variance))
        between = (value.covariance / std / std[:, None])[np.triu_indices(len(std))]
        return jnp.concatenate([self.own.report(value.variance), between])

    def entries(self) -> list[Quantity]:
        n = len(self.own.start)
        return self.own.entries() + [
            Quantity("cross_corr", (i, j), "tanh", (self.lowest, 1))
            if i == j
            else Quantity("cross_corr", (i, j), "linear", (-1, 1))
            for i in range(n)
            for j in range(i, n)
        ]


@final
class Contraction(AbstractParameter):
    """The `K` in `S = root(Q) K root(R)'`. The joint covariance is valid if `|K| < 1`.

    That holds for `K = W Z` with `Z = sinh(x)` and `W (I + Z Z') W' = I`. A scalar is `tanh(x)`.
    """

    start: Any

    def origin(self) -> np.ndarray:
        U, values, V = np.linalg.svd(self.start, full_matrices=False)
        K = U * np.minimum(values, 1 - _MARGIN) @ V
        # From the definition of W, W W' = I - K K', and W is lower triangular.
        W = np.linalg.cholesky(np.eye(len(K)) - K @ K.T)
        return np.arcsinh(np.linalg.solve(W, K)).ravel()

    def decode(self, x: Array) -> Array:
        Z = jnp.sinh(x.reshape(self.start.shape))
        return matmul(whitener(identity_like(Z) + matmul(Z, Z.T))[0], Z)

    def entries(self) -> list[Quantity]:
        return [Quantity("corr", i, "tanh", (-1, 1)) for i in np.ndindex(self.start.shape)]


def covariance_root(cov: Array) -> Array:
    """The lower triangular `L` with `L L' = cov`, which may be singular."""
    return small.semidefinite_root(cov, cov[:, :0])[0].T


def safe_std(variances: Array) -> Array:
    """Standard deviations that can be divided by: one where the variance is zero."""
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))


def _standardize(cov: np.ndarray) -> np.ndarray:
    """The correlation matrix, in which an entry without variance is independent of the rest."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    std = np.sqrt(np.where(variances > 0, variances, 1))
    return np.where(np.eye(cov.shape[-1]), 1, cov / std[..., :, None] / std[..., None, :])


def _is_singular(cov: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(_standardize(cov))[..., 0] < rank_tolerance(cov)


def _correlation(angles: Array, n: int) -> Array:
    """The correlation matrix `L L'` whose partial correlations are `tanh(angles)`.

    Each row of `L` has unit length: `L[i, j] = tanh(a[i, j]) prod(sech(a[i, :j]))`, and on the
    diagonal the product alone.
    """
    j, i = np.triu_indices(n, 1)
    a = jnp.zeros((*angles.shape[:-1], n, n), angles.dtype).at[..., i, j].set(angles)
    log_cosh = jnp.logaddexp(a, -a) - math.log(2)
    left = jnp.exp(log_cosh - jnp.cumsum(log_cosh, axis=-1))
    root = jnp.where(np.eye(n), 1, jnp.tanh(a)) * left
    return jnp.matmul(root, root.mT, precision="highest")


def _angles(cov: np.ndarray) -> np.ndarray:
    """The inverse of `_correlation`, or zeros for a singular `cov`."""
    j, i = np.triu_indices(len(cov), 1)
    if _is_singular(cov):
        return np.zeros(len(i))
    root = np.linalg.cholesky(_standardize(cov.astype(float)))
    left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
    return np.arctanh(root[i, j] / left[i, j])
