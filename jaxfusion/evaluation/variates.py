"""Random variates, of which any part can be drawn without the rest.

JAX's default generator, Threefry, hashes a key and a counter into two 32-bit words. Variate `i` of
a long array thus needs only its own counter, which lets a study draw one block of steps at a time.
For a key of another generator, the part must be the whole: see `is_counter_based`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

Indices = UInt32[Array, " size"]

# The constants of Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# The words in the widest vector register. What does not fill one is drawn a word at a time.
_VECTOR_WIDTH = 16


class Part(NamedTuple):
    """The `size` variates from number `start` on, of an array of `total`, which may be traced."""

    start: UInt32[Array, ""] | int
    size: int
    total: Any


def is_counter_based(key: PRNGKeyArray) -> bool:
    """Whether a part of this key's variates can be drawn alone."""
    partitionable = jax.config.values["jax_threefry_partitionable"]
    return jax.random.key_impl(key) == "threefry2x32" and partitionable


def normals32(key: PRNGKeyArray, part: Part) -> Float[Array, " size"]:
    """Standard normal variates of float32 resolution, which reach 5.4 standard deviations.

    They cost a fraction of float64 ones, and give both dtypes the same runs. The first half are
    made from the first words of a split of the key, and the second half from the second words.
    """

    def normal(bits: Array) -> Array:
        # z = sqrt(2) erfinv(u), for u an odd multiple of 2^-24 in (-1, 1): exact in float32.
        odd = (bits >> 7 | 1).astype(jnp.int32) - 2**24
        return math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24)

    if not is_counter_based(key):
        used = min(jax.random.key_data(key).size, 2)  # The halves of a longer key can be equal.
        words = jax.random.key_data(jax.random.split(key, -(-part.total // used)))
        return jnp.concatenate([normal(words[:, i]) for i in range(used)])[: part.total]
    half = np.uint32(1) * (part.total - part.total // 2)
    if isinstance(part.total, int) and part.size == part.total:  # Both words are then of use.
        both = _threefry(key, jnp.arange(half, dtype=jnp.uint32))
        return jnp.concatenate([normal(word) for word in both])[: part.total]

    def draw(indices: Indices) -> Array:
        early = indices < half
        return normal(jnp.where(early, *_threefry(key, jnp.where(early, indices, indices - half))))

    return _as_flat_array(draw, part)


def normals64(key: PRNGKeyArray, part: Part) -> Float[Array, " size"]:
    """Those of `jax.random.normal(key, total, float64)`, which reach 8.2 standard deviations."""
    if not is_counter_based(key):
        return jax.random.normal(key, (part.total,), jnp.float64)

    def draw(indices: Indices) -> Array:
        # z = sqrt(2) erfinv(u), for u in (-1, 1) from the leading 52 bits of the two words.
        high, low = _threefry(key, indices)
        fraction = high.astype(jnp.float64) * 2.0**-32 + (low >> 12).astype(jnp.float64) * 2.0**-52
        return math.sqrt(2) * lax.erf_inv(2 * fraction + math.nextafter(-1, 0))

    return _as_flat_array(draw, part)


def uniforms(key: PRNGKeyArray, part: Part) -> Float[Array, " size"]:
    """Those of `jax.random.uniform(key, total, float32)`."""
    if not is_counter_based(key):
        return jax.random.uniform(key, (part.total,), jnp.float32)
    bits = _as_flat_array(lambda indices: lax.bitwise_xor(*_threefry(key, indices)), part)
    return (bits >> 9).astype(jnp.float32) * 2.0**-23


def _as_flat_array(draw: Callable[[Indices], Array], part: Part) -> Array:
    """`draw` of the part's indices, computed as a flat array whatever shape it is given later.

    On the CPU, XLA would merge `draw` into a loop over short rows, which leaves the vector units
    idle and takes four times as long. It merges nothing across a concatenation.
    """
    spare = -part.size % (2 * _VECTOR_WIDTH)
    indices = part.start + jnp.arange(part.size + spare, dtype=jnp.uint32)
    return jnp.concatenate([draw(half) for half in jnp.split(indices, 2)])[: part.size]


def _threefry(key: PRNGKeyArray, counters: Indices) -> tuple[Array, Array]:
    """The two words of `jax.random.fold_in(key, counter)` for each counter.

    On the CPU, JAX runs the rounds in a loop that stores every result. Written out, they become
    one kernel that is three times as fast, and random numbers are most of a study's time.
    """
    first, second = jax.random.key_data(key)
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    a, b = first, counters + second
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ (b << bits | b >> (32 - bits))
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + group)
    return a, b
