"""Making compiled calls on small arrays cheap.

A compiled call pays a few microseconds for each array and module that goes in or comes out. Packed,
a whole model or belief counts as one or two vectors. They hold integers as wide as JAX's default
float, and floats travel as their bits, so nothing is rounded.
"""

import ctypes
import dataclasses
import functools
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfusion._jax.host import ALIGNMENT

# An array of more numbers than this costs more to copy than to pass on its own.
_MOST_NUMBERS = 1024
# XLA runs a program on one thread, which is far quicker for a small one, if no array exceeds this.
_SHORT_BYTES = 512


class _InVector(NamedTuple):
    """A leaf that is part of a vector."""

    vector: int
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


class _Constant(NamedTuple):
    """A leaf that is no array. Its type tells apart values that compare equal, as 1 and 1.0 do."""

    value: Any
    kind: type


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each leaf is. Equal layouts are one object, which makes them quick to compare."""

    structure: Any
    places: tuple[_InVector | _Constant | None, ...]  # `None` for an array that is kept apart.
    x64: bool


_shared_layout = functools.lru_cache(maxsize=4096)(Layout)


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(slots=True, eq=False)
class Packed:
    """The result of `pack`.

    Attributes:
        vectors: The small arrays of real numbers, in the order of the leaves.
        apart: The other arrays.
        layout: All else that is needed to rebuild the tree.
    """

    vectors: tuple[Any, ...]
    apart: tuple[Any, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def unpack(self) -> Any:
        """The tree: traced if the vectors are, and otherwise of NumPy arrays."""
        real, word = _dtypes(self.layout.x64)
        vectors = [v if isinstance(v, jax.core.Tracer) else np.asarray(v) for v in self.vectors]
        if any(vector.dtype != word for vector in vectors):
            raise ValueError("jax_enable_x64 has changed. Set it once, when the program starts.")
        apart, leaves = iter(self.apart), []
        for place in self.layout.places:
            if isinstance(place, _InVector):
                words = vectors[place.vector][place.start : place.start + math.prod(place.shape)]
                values = _reinterpret(words, real) if place.dtype.kind == "f" else words
                leaves.append(values.astype(place.dtype).reshape(place.shape))
            else:
                leaves.append(next(apart) if place is None else place.value)
        return jax.tree.unflatten(self.layout.structure, leaves)


def pack(tree: Any) -> Packed:
    """`tree` as a few vectors, which are NumPy arrays unless some leaf is traced."""
    leaves, structure = jax.tree.flatten(tree)
    xp: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    x64 = uses_x64()
    real, word = _dtypes(x64)
    short = _SHORT_BYTES // np.dtype(word).itemsize
    room = short if all(getattr(leaf, "size", 0) <= short for leaf in leaves) else math.inf
    places: list[_InVector | _Constant | None] = []
    groups: list[list[Any]] = []
    apart, used = [], 0
    for leaf in leaves:
        if not eqx.is_array(leaf):
            places.append(_Constant(leaf, type(leaf)))
        elif leaf.size > _MOST_NUMBERS or getattr(leaf.dtype, "kind", "key") not in "biuf":
            places.append(None)
            apart.append(leaf)
        else:
            if not groups or used + leaf.size > room:
                groups.append([])
                used = 0
            dtype, values = jax.dtypes.canonicalize_dtype(leaf.dtype), xp.asarray(leaf).ravel()
            words = _reinterpret(values.astype(real), word) if dtype.kind == "f" else values
            places.append(_InVector(len(groups) - 1, used, leaf.shape, dtype))
            groups[-1].append(words.astype(word))
            used += leaf.size
    vectors = tuple(xp.concatenate(group) for group in groups)
    return Packed(vectors, tuple(apart), _shared_layout(structure, tuple(places), x64))


def aligned(values: Any, dtype: Any) -> np.ndarray:
    """The vector `np.array(values, dtype)`, at an address from which JAX need not copy it."""
    room = bytearray(8 * len(values) + ALIGNMENT)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(room)) % ALIGNMENT
    vector = np.ndarray(len(values), dtype, room, offset)
    vector[:] = values
    return vector


def in_calling_thread(array: Any) -> Any:
    """`array`, in a way that makes the CPU run the program that is being traced without delay.

    All but the tiniest programs are handed to another thread, and waiting for that takes several
    times as long as a small step. One that might call Python is not, so this adds such a call in a
    branch that is never taken, and that XLA removes.
    """
    if jax.default_backend() != "cpu":
        return array
    return lax.cond(False, lambda: jax.pure_callback(np.asarray, array, array), lambda: array)


def uses_x64() -> bool:
    """Whether JAX's default float has 64 bits."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def _dtypes(x64: bool) -> tuple[Any, Any]:
    return (np.float64, np.int64) if x64 else (np.float32, np.int32)


def _reinterpret(array: Any, dtype: Any) -> Any:
    on_host = isinstance(array, np.ndarray)
    return array.view(dtype) if on_host else lax.bitcast_convert_type(array, dtype)
