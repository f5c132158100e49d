"""Small jobs on arrays, done in NumPy where `jnp` would compile a program for each new shape."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

# Beyond this many entries, another copy on every call would soon cost more than compiling once.
_MOST_ENTRIES = 2**17
# JAX reads a NumPy array in place if its address is a multiple of this, and otherwise copies it.
ALIGNMENT = 64


def is_tracing() -> bool:
    """Whether this is inside `jax.jit` or the like, where even constants give traced results."""
    return isinstance(checkpoint_name(0, "probe"), jax.core.Tracer)


def can_use_numpy(array: Any) -> bool:
    """Whether an array can go through NumPy without losing a trace, or a place that the user chose
    for it on one of several devices."""
    if isinstance(array, jax.core.Tracer):
        return False
    return not getattr(array, "committed", False) or jax.device_count() == 1


def suits_numpy(array: Any) -> bool:
    """Whether an array can go through NumPy, and is small."""
    return can_use_numpy(array) and np.size(array) <= _MOST_ENTRIES


def as_jax(array: Any, dtype: Any = None, shape: tuple[int, ...] | None = None) -> Array:
    """`jnp.asarray(array, dtype).reshape(shape)`. A concrete array stays so inside `jax.jit`."""
    with jax.ensure_compile_time_eval():
        if isinstance(array, jax.Array | np.ndarray) and suits_numpy(array):
            changes = (dtype is not None and dtype != array.dtype) or shape is not None
            if changes or isinstance(array, np.ndarray):
                return jax.device_put(np.array(array, dtype).reshape(shape or array.shape))
        array = jnp.asarray(array) if dtype is None else jnp.asarray(array).astype(dtype)
        return array if shape is None else array.reshape(shape)


class Joined:
    """Arrays of `count` entries that are filled part by part, and so are never in memory twice."""

    def __init__(self, count: int) -> None:
        self._count, self._filled, self._wholes = count, 0, list[np.ndarray]()

    def add(self, parts: list[Any]) -> Self:
        """Take the next stretch of each array, as far as there is room."""
        parts, start, count = [np.asarray(part) for part in parts], self._filled, self._count
        if all(count <= len(part) < 2 * count for part in parts):  # A copy would free little.
            self._wholes = [part[:count] for part in parts]
            return self
        self._wholes = self._wholes or [_empty((count, *a.shape[1:]), a.dtype) for a in parts]
        self._filled = min(start + len(parts[0]), count)
        for whole, part in zip(self._wholes, parts, strict=True):
            whole[start : self._filled] = part[: self._filled - start]
        return self

    def arrays(self, shape: tuple[int, ...] = ()) -> list[Array]:
        """The arrays, with this `shape` in place of their first axis if one is given."""
        first = shape or (self._count,)
        return jax.device_put([whole.reshape(first + whole.shape[1:]) for whole in self._wholes])


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, at an address from which JAX need not copy it."""
    room = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % ALIGNMENT)
