"""Parameters for the fields of a model that have a structure to keep."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.identification.parameters import (
    AbstractParameter,
    Covariance,
    Entry,
    Link,
    safe_std,
)
from jaxfusion.linalg.small import (
    diagonal,
    identity_like,
    matmul,
    sandwich,
    semidefinite_root,
    symmetrize,
    whitener,
)
from jaxfusion.models.noise import ExchangeableNoise

# A start on the edge of its range has no coordinates, so it is moved inside by this share.
_MARGIN = 1e-3


@final
class Variances(AbstractParameter):
    """The diagonal of a covariance, reported as standard deviations."""

    start: Any

    def decode(self, x: Array) -> Array:
        return self.start * jnp.exp(2 * x)

    def report(self, value: Array) -> Array:
        return safe_std(value)

    def entries(self) -> list[Entry]:
        return [
            Entry("std", (i,), Link.EXP, (0, math.inf), v > 0) for i, v in enumerate(self.start)
        ]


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
        return ExchangeableNoise(D, symmetrize(sandwich(covariance_root(D), K)))

    def report(self, value: ExchangeableNoise) -> Array:
        std = safe_std(diagonal(value.variance))
        between = (value.covariance / std / std[:, None])[np.triu_indices(len(std))]
        return jnp.concatenate([self.own.report(value.variance), between])

    def entries(self) -> list[Entry]:
        n = len(self.own.start)
        return self.own.entries() + [
            Entry("cross_corr", (i, j), Link.TANH, (self.lowest, 1))
            if i == j
            else Entry("cross_corr", (i, j), Link.LINEAR, (-1, 1))
            for i in range(n)
            for j in range(i, n)
        ]


@final
class Contraction(AbstractParameter):
    """The `K` in `S = root(Q) K root(R)'`. The joint covariance is valid if its norm is below 1.

    It is for `K = W Z`, where `W` whitens `I + Z Z'`. With `Z = sinh(x)` a scalar is `tanh(x)`.
    """

    start: Any

    def origin(self) -> np.ndarray:
        U, values, V = np.linalg.svd(self.start, full_matrices=False)
        K = U * np.minimum(values, 1 - _MARGIN) @ V
        # W W' = I - K K', and W is lower triangular.
        W = np.linalg.cholesky(np.eye(len(K)) - K @ K.T)
        return np.arcsinh(np.linalg.solve(W, K)).ravel()

    def decode(self, x: Array) -> Array:
        Z = jnp.sinh(x.reshape(self.start.shape))
        return matmul(whitener(identity_like(Z) + matmul(Z, Z.T))[0], Z)

    def entries(self) -> list[Entry]:
        return [Entry("corr", i, Link.TANH, (-1, 1)) for i in np.ndindex(self.start.shape)]


def covariance_root(cov: Array) -> Array:
    """The lower triangular `L` with `L L' = cov`, which may be singular."""
    return semidefinite_root(cov, cov[:, :0])[0].T
