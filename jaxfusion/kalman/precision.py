"""Products with the inverse of `R` at one step, at the cost that its structure allows.

Only the observed readings count. Vectors passed in must be finite in the gaps.
"""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.update import Update, update_information
from jaxfusion.linalg.small import (
    SMALL,
    diagonal,
    epsilon,
    matmul,
    restrict,
    symmetrize,
    whitener,
)
from jaxfusion.models import checks
from jaxfusion.models.noise import (
    AbstractNoise,
    BlockNoise,
    CommonModeNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.priors import unchecked_gaussian


class AbstractPrecision(eqx.Module):
    """`R^-1`, restricted to the observed readings."""

    @abc.abstractmethod
    def gram(self, A: Float[Array, "reading k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
        """`A' R^-1 A`, and the size of the terms on its diagonal before any cancelled."""

    @abc.abstractmethod
    def project(self, A: Float[Array, "reading k"], v: Float[Array, " reading"]) -> Array:
        """`A' R^-1 v`."""

    @abc.abstractmethod
    def misfit(self, v: Float[Array, " reading"]) -> Float[Array, ""]:
        """`v' R^-1 v`."""

    @abc.abstractmethod
    def log_det(self) -> Float[Array, ""]:
        """`log det R`."""

    @abc.abstractmethod
    def exists(self) -> Bool[Array, ""]:
        """Whether `R` is positive definite. If not, the other results mean nothing."""


def precision_of(noise: AbstractNoise, readings: int, observed: Array | None) -> AbstractPrecision:
    """The precision of one step's noise, on a row of this many readings."""
    match noise:
        case IndependentNoise():
            return _Diagonal(noise.variances, observed)
        case BlockNoise():
            return _blocks(noise.stacks, noise.rows, observed)
        case CommonModeNoise():
            own = precision_of(noise.own, readings, observed)
            return _LowRank(own, symmetrize(noise.shared_cov), noise.loading)
        case ExchangeableNoise() if readings > len(noise.variance):
            # Common-mode noise whose shared "covariance" may be negative.
            size = len(noise.variance)
            rows = np.arange(readings).reshape(-1, size)
            block = noise.variance - noise.covariance
            own = _blocks((jnp.broadcast_to(block, (len(rows), size, size)),), [rows], observed)
            loading = jnp.tile(jnp.eye(size, dtype=block.dtype), (len(rows), 1))
            return _LowRank(own, symmetrize(noise.covariance), loading)
        case _:
            return _blocks((noise.matrix(readings)[None],), [np.arange(readings)[None]], observed)


def widest_block(noise: AbstractNoise) -> int:
    """The size of the largest matrix that `precision_of` factorises."""
    if isinstance(noise, CommonModeNoise):
        return max(widest_block(noise.own), noise.shared_cov.shape[-1])
    if isinstance(noise, IndependentNoise):
        return 1
    return max(cov.shape[-1] for cov in jax.tree.leaves(noise))


def is_nearly_singular(noise: AbstractNoise) -> bool:
    """Whether the concrete parts of `noise` show that `precision_of` would lose half its digits."""

    def weak(cov: Array, total: Array | None = None) -> bool:
        if not checks.is_concrete((cov, total)):
            return False
        variances = np.asarray(cov if total is None else total) * np.eye(cov.shape[-1])
        return not checks.is_definite(np.asarray(cov) - epsilon(cov) ** 0.5 * variances)

    with jax.ensure_compile_time_eval():
        match noise:
            case CommonModeNoise():
                return is_nearly_singular(noise.own)
            case IndependentNoise():
                return checks.is_concrete(noise) and not np.all(np.asarray(noise.variances) > 0)
            case ExchangeableNoise():
                return weak(noise.variance - noise.covariance, noise.variance)
            case _:
                return any(weak(cov) for cov in jax.tree.leaves(noise))


@final
class _Diagonal(AbstractPrecision):
    variances: Float[Array, " reading"]
    observed: Bool[Array, " reading"] | None

    def _sum(self, terms: Array, weights: Array | None = None) -> Array:
        """The sum of `terms[i]` over the observed `i`. Over all steps, one matrix product."""
        if weights is None:
            if self.observed is None:
                return terms.sum(0)
            weights = self.observed.astype(terms.dtype)
        return jnp.tensordot(weights, terms, 1, precision=lax.Precision.HIGHEST)

    @property
    def _safe(self) -> Array:
        return jnp.where(self.variances > 0, self.variances, 1)

    def _mask(self, v: Array) -> Array:
        return v if self.observed is None else jnp.where(self.observed, v, 0)

    def gram(self, A: Array) -> tuple[Array, Array]:
        weighted = A / self._safe[:, None]
        if A.shape[1] > SMALL:
            gram = matmul(self._mask(weighted.T), A)
        else:
            gram = self._sum(weighted[:, :, None] * A[:, None, :])
        return gram, diagonal(gram)

    def project(self, A: Array, v: Array) -> Array:
        return self._sum(A / self._safe[:, None], self._mask(v))

    def misfit(self, v: Array) -> Array:
        return self._sum(1 / self._safe, self._mask(v) ** 2)

    def log_det(self) -> Array:
        return self._sum(jnp.log(self._safe))

    def exists(self) -> Array:
        return self._sum(jnp.where(self.variances > 0, 0, jnp.ones_like(self.variances))) == 0


@final
class _Blocks(AbstractPrecision):
    whiteners: list[Float[Array, "block size size"]]  # zero in the gaps
    pivots: list[Float[Array, "block size"]]
    variances: list[Float[Array, "block size"]]
    rows: list[np.ndarray]

    def _whiten(self, A: Array) -> Array:
        parts = [
            jax.vmap(matmul)(W, _take(A, rows)).reshape(rows.size, *A.shape[1:])
            for W, rows in zip(self.whiteners, self.rows, strict=True)
        ]
        return jnp.concatenate(parts)

    def gram(self, A: Array) -> tuple[Array, Array]:
        white = self._whiten(A)
        gram = matmul(white.T, white)
        return gram, diagonal(gram)

    def project(self, A: Array, v: Array) -> Array:
        return matmul(self._whiten(v), self._whiten(A))

    def misfit(self, v: Array) -> Array:
        return (self._whiten(v) ** 2).sum()

    def log_det(self) -> Array:
        return jnp.stack([jnp.log(pivots).sum() for pivots in self.pivots]).sum()

    def exists(self) -> Array:
        pairs = zip(self.pivots, self.variances, strict=True)
        return jnp.stack([(p > 8 * p.shape[1] * epsilon(p) * v).all() for p, v in pairs]).all()


def _take(A: Array, rows: np.ndarray) -> Array:
    return A.reshape(*rows.shape, *A.shape[1:]) if rows.size == len(A) else A[rows]


def _blocks(
    stacks: tuple[Array, ...], rows: list[np.ndarray], observed: Array | None
) -> AbstractPrecision:
    if len(stacks) == 1 and stacks[0].shape[-1] == 1:
        return _Diagonal(stacks[0][:, 0, 0], observed)

    def factorise(cov: Array, seen: Array | None) -> tuple[Array, Array, Array]:
        cov = symmetrize(cov if seen is None else restrict(cov, seen))
        W, pivots = whitener(cov)
        return W if seen is None else jnp.where(seen, W, 0), pivots, diagonal(cov)

    parts = [
        jax.vmap(factorise)(stack, None if observed is None else _take(observed, index))
        for stack, index in zip(stacks, rows, strict=True)
    ]
    whiteners, pivots, variances = (list(part) for part in zip(*parts, strict=True))
    return _Blocks(whiteners, pivots, variances, rows)


@final
class _LowRank(AbstractPrecision):
    """`R = own + U shared_cov U'`. Its inverse is Woodbury's identity, which is a Kalman update
    of the shared disturbance at the disturbance's own size."""

    own: AbstractPrecision
    shared_cov: Float[Array, "shared shared"]
    loading: Float[Array, "reading shared"]

    def _joint(self, A: Array) -> Array:
        return jnp.concatenate([self.loading, A], axis=1)

    def _disturbance(self, evidence: Array | None = None) -> Update:
        zero = jnp.zeros_like(self.shared_cov[0])
        prior = unchecked_gaussian(zero, self.shared_cov)
        information, _ = self.own.gram(self.loading)
        return update_information(prior, information, zero if evidence is None else evidence)

    def gram(self, A: Array) -> tuple[Array, Array]:
        k = len(self.shared_cov)
        joint, magnitude = self.own.gram(self._joint(A))
        cross = joint[:k, k:]
        return joint[k:, k:] - matmul(cross.T, matmul(self._disturbance().cov, cross)), magnitude[
            k:
        ]

    def project(self, A: Array, v: Array) -> Array:
        k = len(self.shared_cov)
        joint = self.own.project(self._joint(A), v)
        cross = self.own.gram(self._joint(A))[0][:k, k:]
        return joint[k:] - matmul(joint[:k], matmul(self._disturbance().cov, cross))

    def misfit(self, v: Array) -> Array:
        disturbance = self._disturbance(self.own.project(self.loading, v))
        rest = v - (self.loading * disturbance.mean).sum(-1)
        return disturbance.misfit + self.own.misfit(rest)

    def log_det(self) -> Array:
        return self.own.log_det() + self._disturbance().log_det

    def exists(self) -> Array:
        # A negative shared covariance can make R singular, and then this matrix is huge or NaN.
        growth = jnp.abs(diagonal(self._disturbance().contraction)).max()
        return self.own.exists() & (growth < epsilon(growth) ** -0.75)
