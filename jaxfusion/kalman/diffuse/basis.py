"""Choosing the basis of the diffuse vector `d`.

The state is `m + A d`. Any invertible `T` may replace `A` by `A T`, which changes nothing but the
round-off. Each function here finds a `T` by elimination on columns. Since every `T` gives the same
result, none of them needs a derivative.

A coordinate of `d` is *seen* once a reading has depended on it. That is decided from `H A` alone,
never from a covariance, so it is the same for every method and every noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.linalg.products import identity_like, matmul
from jaxfusion.linalg.tolerances import epsilon

# A sum counts as zero below this many `eps` times the size of its terms, which have each been
# rounded a few times. It is far tighter than `rank_tolerance`, which would take the regressors
# `t0` and `t0 + 1` for equal while they still differ in several digits.
ROUNDINGS = 16


def is_round_off(value: Array, size: Array, age: Any = 0) -> Array:
    """Where `value` is no more than the rounding error of terms whose magnitudes sum to `size`.

    Terms that have come through `age` steps have the errors of those too. These add up, and one in
    a rate adds up twice. At most half of the digits are ever put down to that.
    """
    eps = epsilon(value)
    return jnp.abs(value) <= jnp.minimum(ROUNDINGS * eps * (1 + age) ** 2, eps**0.5) * size


def clean_product(a: Array, b: Array, age: Array) -> Array:
    """`a @ b`, with exact zeros where the terms cancel to round-off."""
    product = matmul(a, b)
    return jnp.where(is_round_off(product, matmul(jnp.abs(a), jnp.abs(b)), age), 0, product)


class Basis(NamedTuple):
    """A change of basis.

    Attributes:
        sensitivity: `A T`.
        transform: `T`.
        log_det: `log |det T|`.
    """

    sensitivity: Float[Array, "state diffuse"]
    transform: Float[Array, "diffuse diffuse"]
    log_det: Float[Array, ""]


def separate_unseen(
    basis: Basis, H: Array, seen: Bool[Array, " diffuse"], scale: Float[Array, " state"], age: Array
) -> tuple[Basis, Bool[Array, " diffuse"]]:
    """`basis`, followed by the `T` that makes `H A T` zero in as many unseen columns as possible.
    The other columns are seen now.

    This is Gaussian elimination on `H A`, with complete pivoting in the units of `scale`.
    """
    (m, n), A = H.shape, basis.sensitivity
    row_size = matmul(jnp.abs(H), scale)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        M, size, seen = carry
        candidates = (M[:m] != 0) & ~seen[None]
        merit = jnp.where(candidates, jnp.abs(M[:m]) / row_size[:, None], 0)
        column = _largest(merit.max(0))
        row = jnp.pad(_largest(_column(merit, column)), (0, len(M) - m))
        return (*_eliminate(M, size, row, column, ~seen, age), seen | column), None

    rest = jnp.concatenate([A, basis.transform])
    M = jnp.concatenate([clean_product(H, A, age), rest])
    size = jnp.concatenate([matmul(jnp.abs(H), jnp.abs(A)), jnp.abs(rest)])
    M, _, seen = _repeat(step, (M, size, seen), min(m, len(seen)))
    return Basis(M[m : m + n], M[m + n :], basis.log_det), seen


def orthonormalize(basis: Basis, X: Array, seen: Bool[Array, " diffuse"]) -> Basis:
    """`basis`, followed by the `T` that makes the seen columns of `X T` orthonormal.

    This is modified Gram-Schmidt, longest column first. It never forms `X' X`.
    """
    m, n = len(X), len(basis.sensitivity)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        M, left, log_det = carry
        squares = jnp.where(left, (M[:m] ** 2).sum(0), 0)
        column = _largest(squares)
        length = jnp.sqrt(jnp.where(column.any(), squares.max(), 1))
        unit = _column(M, column) / length
        overlap = jnp.where(left, matmul(unit[:m], M[:m]), 0)
        M = jnp.where(column[None], unit[:, None], M - unit[:, None] * overlap[None])
        return (M, left & ~column, log_det - jnp.log(length)), None

    M = jnp.concatenate([X, basis.sensitivity, basis.transform])
    M, _, log_det = _repeat(step, (M, seen, basis.log_det), len(seen))
    return Basis(M[m : m + n], M[m + n :], log_det)


def echelon(
    A: Array, seen: Bool[Array, " diffuse"], scale: Float[Array, " state"], age: Array
) -> tuple[Basis, Float[Array, "diffuse state"]]:
    """The basis in which the unseen columns are in reduced echelon form, and its `L`.

    Each unseen column gets a pivot state, where it equals `scale` and all other columns are zero.
    Its row of `L` picks that state and divides by `scale`, so `L A T` has ones on the diagonal for
    these columns, and zeros elsewhere. A column that depends on earlier ones becomes zero, and has
    no pivot. This is Gauss-Jordan elimination, with pivoting among the states.
    """
    (n, k), ages = A.shape, jnp.where(seen, 0, age)[None]

    def step(carry: Any, column: Any) -> tuple[Any, tuple[Array, Array]]:
        M, size = carry
        entries = _column(M[:n], column & ~seen) / scale
        state = _largest(jnp.abs(entries))
        column &= state.any()
        M, size = _eliminate(M, size, jnp.pad(state, (0, k)), column, jnp.ones(k, bool), ages)
        pivot = jnp.where(state.any(), _column(entries, state), 1)
        divisor = jnp.where(column, pivot, 1)[None]
        return (M / divisor, size / jnp.abs(divisor)), (jnp.where(state, 1 / scale, 0), pivot)

    M = jnp.concatenate([A, identity_like(A.T)])
    scanned: Any = lax.scan(step, (M, jnp.abs(M)), np.eye(k, dtype=bool))
    (M, _), (L, pivots) = scanned
    return Basis(M[:n], M[n:], -jnp.log(jnp.abs(pivots)).sum()), L


def _eliminate(M: Array, size: Array, row: Array, column: Array, others: Array, age: Array) -> Any:
    """Subtract multiples of one `column` of `M` from the `others`, to make them zero in one `row`.

    `size` bounds the terms that made each entry, so that what cancels can be set to exactly zero.
    """
    entries, entry_sizes = _column(M.T, row), _column(size.T, row)
    pivot = jnp.where(column.any(), _column(entries, column), 1)
    changed = others & ~column & (entries != 0)
    factors = jnp.where(changed, entries / pivot, 0)
    factor_sizes = jnp.where(changed, entry_sizes / jnp.abs(pivot), 0)
    size = jnp.maximum(size, _column(size, column)[:, None] * jnp.abs(factors)[None])
    size = jnp.maximum(size, jnp.abs(_column(M, column))[:, None] * factor_sizes[None])
    M -= _column(M, column)[:, None] * factors[None]
    return jnp.where(is_round_off(M, size, age), 0, M), size


def _largest(values: Array) -> Array:
    """A mask of the first largest value. It is empty if none is positive."""
    return (np.arange(len(values)) == jnp.argmax(values)) & (values > 0)


def _column(M: Array, mask: Array) -> Array:
    """The column that `mask` picks, or zeros. Under `vmap`, indexing would become a gather."""
    return jnp.where(jnp.broadcast_to(mask, M.shape), M, 0).sum(-1)


def _repeat(step: Callable[[Any, None], Any], carry: Any, times: int) -> Any:
    return lax.scan(step, carry, length=times)[0]
