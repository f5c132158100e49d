"""The natural size of each state, from the structure of a system alone."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxfusion.linalg.small import matmul


def typical_variances(
    transition: Float[Array, "n n"],
    matrix: Float[Array, "m n"],
    process: Float[Array, " n"],
    noise: Float[Array, " m"],
) -> Float[Array, " n"]:
    """A variance for each state, which changes with its units as a true variance would.

    It is the `process` variance that first reaches the state. Failing that, it is the inverse of
    the first information about it in readings with this `matrix` and these `noise` variances. A
    state that has neither gets zero.
    """
    reached = first_arrival(transition**2, jnp.abs(process))
    spread = jnp.abs(noise) + (matrix**2 * reached).sum(1)
    information = (matrix**2 * _inverse(spread)[:, None]).sum(0)
    return jnp.where(reached > 0, reached, _inverse(first_arrival(transition.T**2, information)))


def first_arrival(links: Float[Array, "n n"], source: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each entry, its first positive value in `source`, `links @ source`, and so on."""

    def spread(_: Array, values: Array) -> Array:
        return jnp.where(values > 0, values, matmul(links, values))

    return lax.fori_loop(1, len(source), spread, source)


def _inverse(values: Array) -> Array:
    return jnp.where(values > 0, 1 / values, 0)
