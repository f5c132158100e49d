"""Products, and other arithmetic that needs no factorisation. Import them from `small`."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# Up to this many rows, plain array arithmetic is faster in a loop than a library call.
SMALL = 12
# Up to this many rows, a product costs less than deciding whether it can be left out.
TINY = 6


def matmul(a: Array, b: Array, *, plain_up_to: int = SMALL) -> Array:
    """`a @ b` at full precision, for matrices and vectors."""
    if max(*a.shape, *b.shape) > plain_up_to:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if a.shape[-1] != len(b):
        raise ValueError(f"Cannot multiply arrays of shapes {a.shape} and {b.shape}.")
    shape, inner = a.shape + b.shape[1:], a.ndim - 1
    a = lax.broadcast_in_dim(a, shape, range(a.ndim))
    b = lax.broadcast_in_dim(b, shape, range(inner, len(shape)))
    return lax.reduce_sum(a * b, (inner,))


def matvec(
    a: Float[Array, "*#batch k n"], x: Float[Array, "*#batch n"]
) -> Float[Array, "*batch k"]:
    """`a @ x` for stacks of matrices and vectors, outside a loop.

    A short sum is written out. As a reduction, JAX 0.12 hands it to a library that is slow on it.
    """
    a, x = jnp.broadcast_arrays(a, x[..., None, :])
    if not 0 < x.shape[-1] <= SMALL:
        return (a * x).sum(-1)
    return functools.reduce(jnp.add, (a[..., j] * x[..., j] for j in range(x.shape[-1])))


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """`(a + a') / 2`."""
    return (a + a.mT) / 2


def sandwich(a: Float[Array, "k n"], b: Float[Array, "n n"]) -> Float[Array, "k k"]:
    """`a @ b @ a'`."""
    return matmul(matmul(a, b), a.T)


def diagonal(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, without the gather of `jnp.diagonal`, whose derivative is a scatter."""
    n = a.shape[-1]
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], n * n), 0, n * n, n + 1, axis=-1)


def from_diagonal(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The diagonal matrix with these entries."""
    return jnp.where(np.eye(len(values), dtype=bool), values, 0)


def identity_like(a: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The identity with the rows and dtype of `a`."""
    return jnp.asarray(np.eye(len(a), dtype=a.dtype))


def restrict(cov: Float[Array, "n n"], keep: Array) -> Float[Array, "n n"]:
    """`cov` where `keep` holds, and independent unit variances elsewhere."""
    return jnp.where(keep[:, None] & keep, cov, identity_like(cov))


def zero_where(mask: Array, values: Array) -> Array:
    """`values` with zero where `mask` holds, and the derivative of `values` everywhere.

    This removes round-off from entries that are zero in exact arithmetic.
    """
    return values - lax.stop_gradient(jnp.where(mask, values, 0))
