"""Turning what users pass into arrays, and saying what is wrong with it.

Shapes are always checked. Values are checked when they are concrete, also inside a trace.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.linalg.small import epsilon

_warned_of_truncation = False


def is_concrete(tree: Any) -> bool:
    """Whether the values in `tree` can be read, that is, none is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(value: Any, name: str, dtype: Any = float) -> Array:
    """A floating-point array. Integers become `dtype`, and masked cells NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    with jax.ensure_compile_time_eval():
        if is_concrete(value) and not isinstance(value, jax.Array | float):
            value = _as_numpy(value, name, dtype)
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise ValueError(f"{name} is complex. Model the real and imaginary parts separately.")
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(dtype)
        return array.astype(jnp.float32) if array.dtype.itemsize < 4 else array


def _as_numpy(value: Any, name: str, dtype: Any) -> np.ndarray:
    global _warned_of_truncation
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OUS":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers ({error}). Mark a gap with NaN."
        ) from None
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds {array.dtype} values. Convert them to numbers first.")
    if array.dtype.kind in "biu" or (array.dtype.kind == "f" and isinstance(value, list | tuple)):
        return array.astype(dtype)
    if array.dtype == np.float64 and not (
        jax.config.read("jax_enable_x64") or _warned_of_truncation
    ):
        _warned_of_truncation = True
        warnings.warn(
            f"{name} is float64, but JAX will cut it to float32. To keep the precision, start your "
            'program with jax.config.update("jax_enable_x64", True).',
            stacklevel=2,
        )
    return array


def as_vector(value: Any, name: str) -> Array:
    """A finite vector, or one for each step. A scalar stands for a vector of one entry."""
    return _as_rank(value, name, 1, "a vector has one axis, or two with time first")


def as_matrix(value: Any, name: str) -> Array:
    """A finite matrix, or one for each step. A scalar stands for a 1x1 matrix."""
    rule = "a matrix has two axes, or three with time first: write a single row as [[...]]"
    return _as_rank(value, name, 2, rule)


def _as_rank(value: Any, name: str, rank: int, rule: str) -> Array:
    array = as_floats(value, name)
    if array.ndim == 0:
        with jax.ensure_compile_time_eval():
            array = array.reshape((1,) * rank)
    if array.ndim not in (rank, rank + 1):
        raise ValueError(f"{name} has shape {array.shape}, but {rule}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}). Give at least one entry.")
    check_finite(array, name)
    return array


def as_covariance(value: Any, name: str, size: int | None = None, reason: str = "") -> Array:
    """A symmetric positive semidefinite matrix, or one for each step."""
    cov = as_matrix(value, name)
    if size is None:
        size, reason = cov.shape[-1], "a covariance is square"
    check_shape(cov, name, (size, size), reason)
    check_covariance(cov, name)
    return cov


def check_shape(array: Array, name: str, expected: tuple[int, ...], reason: str) -> None:
    """Raise unless the last axes of `array` are `expected`."""
    if array.shape[-len(expected) :] != expected:
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}: give it shape {expected}. "
            "Nothing is broadcast."
        )


def check_finite(array: Array, name: str) -> None:
    """Raise if a concrete array holds NaN or infinity."""
    if is_concrete(array) and not (finite := np.isfinite(values := np.asarray(array))).all():
        index = first_index(~finite)
        raise ValueError(f"{name} holds {values[index]} at index {index}. Give finite numbers.")


def check_covariance(cov: Array | np.ndarray, name: str, remedy: str = "") -> None:
    """Raise if concrete matrices are not symmetric positive semidefinite, in any units."""
    if not is_concrete(cov):
        return
    tolerance = epsilon(cov) ** 0.5
    values = np.asarray(cov, dtype=float)
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    if (variances < 0).any():
        index = first_index(variances < 0)
        raise ValueError(
            f"{name} is not positive semidefinite: it has the variance {variances[index]:.6g} at "
            f"index {index}. {remedy or 'Variances must be zero or more.'}"
        )
    bound = np.sqrt(variances[..., :, None]) * np.sqrt(variances[..., None, :])
    if (skew := np.abs(values - values.mT) > tolerance * bound).any():
        index = first_index(skew)
        raise ValueError(
            f"{name} is not symmetric: entry {index} is {values[index]:.10g}, and its mirror image "
            f"is {values.mT[index]:.10g}. If that is rounding, pass (cov + cov.T) / 2."
        )
    if (excess := np.abs(values) > (1 + tolerance) * bound).any():
        index = first_index(excess)
        found = f"entry {index} is {values[index]:.6g}, which means a correlation beyond 1"
    else:
        correlation = values / np.where(bound > 0, bound, 1)
        if is_definite(correlation + tolerance * np.eye(values.shape[-1])):
            return
        lowest = np.linalg.eigvalsh(correlation).min()
        found = f"its correlation matrix has the eigenvalue {lowest:.3g}"
    raise ValueError(
        f"{name} is not positive semidefinite: {found}. "
        f"{remedy or 'Reduce the off-diagonal entries, or build it as A @ A.T.'}"
    )


def is_definite(matrices: np.ndarray) -> bool:
    """Whether all of these symmetric matrices are positive definite."""
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def check_count(value: Any, name: str, least: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `least`, known before tracing."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first true cell."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def join(matrices: list[Array], name: str, *, stack: bool = False) -> Array:
    """Matrices one below the other, or stacked. If one varies by step, the result does."""
    lengths = {matrix.shape[:-2] for matrix in matrices} - {()}
    if len(lengths) > 1:
        raise ValueError(
            f"The {name} have time axes of lengths {sorted(length for (length,) in lengths)}. "
            "Give each the same number of steps."
        )
    time = lengths.pop() if lengths else ()
    # NumPy joins thousands of arrays at once, where JAX would compile a program for it.
    xp: Any = np if is_concrete(matrices) else jnp
    scalars = all(jax.typeof(matrix).weak_type for matrix in matrices)
    parts = [xp.broadcast_to(xp.asarray(m), time + m.shape[-2:]) for m in matrices]
    joined = xp.stack(parts, axis=-3) if stack else xp.concatenate(parts, axis=-2)
    with jax.ensure_compile_time_eval():
        joined = jnp.asarray(joined.astype(jnp.result_type(*matrices)))
        # Python scalars go on adapting to the dtype of the other arrays, as they do in JAX.
        return jnp.full(joined.shape, 0.0).at[...].set(joined) if scalars else joined
