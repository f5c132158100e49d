"""Every noise as small independent blocks plus a few shared disturbances."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.small import epsilon, symmetrize
from jaxfusion.models import checks
from jaxfusion.models.noise import (
    AbstractNoise,
    BlockNoise,
    CommonModeNoise,
    ExchangeableNoise,
    IndependentNoise,
)


class Structure(NamedTuple):
    """One step's `R = own + loading shared_cov loading'`, where `own` is block-diagonal.

    `own` is given as stacks of equal blocks, and the readings of each block. `shared_cov` may be
    indefinite, or have no rows.
    """

    stacks: tuple[Float[Array, "block size size"], ...]
    rows: list[np.ndarray]
    loading: Float[Array, "reading shared"]
    shared_cov: Float[Array, "shared shared"]


def structure_of(noise: AbstractNoise, readings: int) -> Structure:
    """The structure of one step's noise, on a row of this many readings."""
    index, dtype = np.arange(readings), jnp.result_type(*jax.tree.leaves(noise))
    unshared = jnp.zeros((readings, 0), dtype), jnp.zeros((0, 0), dtype)
    match noise:
        case IndependentNoise():
            return Structure((noise.variances[:, None, None],), [index[:, None]], *unshared)
        case BlockNoise():
            return Structure(noise.stacks, noise.rows, *unshared)
        case CommonModeNoise():
            own = structure_of(noise.own, readings)
            return own._replace(
                loading=jnp.concatenate([own.loading, noise.loading], axis=1),
                shared_cov=jsl.block_diag(own.shared_cov, symmetrize(noise.shared_cov)),
            )
        case ExchangeableNoise() if readings > len(noise.variance):
            size = len(noise.variance)
            rows = index.reshape(-1, size)
            stack = jnp.broadcast_to(noise.variance - noise.covariance, (len(rows), size, size))
            loading = jnp.tile(jnp.eye(size, dtype=dtype), (len(rows), 1))
            return Structure((stack,), [rows], loading, symmetrize(noise.covariance))
        case _:
            return Structure((noise.matrix(readings)[None],), [index[None]], *unshared)


def widest_block(noise: AbstractNoise) -> int:
    """The size of the largest matrix that compression factorises."""
    if isinstance(noise, CommonModeNoise):
        return max(widest_block(noise.own), noise.shared_cov.shape[-1])
    if isinstance(noise, IndependentNoise):
        return 1
    return max(cov.shape[-1] for cov in jax.tree.leaves(noise))


def is_nearly_singular(noise: AbstractNoise, readings: int) -> bool:
    """Whether the concrete parts of `noise` show that compression would lose half its digits."""

    def weak(cov: Array, total: Array | None = None) -> bool:
        if not checks.is_concrete((cov, total)):
            return False
        variances = np.asarray(cov if total is None else total) * np.eye(cov.shape[-1])
        return not checks.is_definite(np.asarray(cov) - epsilon(cov) ** 0.5 * variances)

    with jax.ensure_compile_time_eval():
        match noise:
            case CommonModeNoise():
                return is_nearly_singular(noise.own, readings)
            case IndependentNoise():
                return checks.is_concrete(noise) and not np.all(np.asarray(noise.variances) > 0)
            case ExchangeableNoise():
                D, C = noise.variance, noise.covariance
                return weak(D - C, D) or weak(D + (readings // D.shape[-1] - 1) * C, D)
            case _:
                return any(weak(cov) for cov in jax.tree.leaves(noise))
