"""Applying a function of one run to many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfusion.kalman.data import Data


def over_runs(function: Callable[[Data], Any], data: Data, *, may_share: bool = False) -> Any:
    """`function` of each run in `data`, stacked along the leading axes of the readings.

    With `may_share`, gaps that have run axes are compared when the program runs, and runs that
    turn out to have the same gaps share their covariances after all.
    """
    runs = data.readings.shape[:-2]
    if not runs:
        return function(data)
    data = jax.tree.map(lambda a: a.reshape(-1, *a.shape[-2:]) if a.ndim > 2 else a, data)
    observed = data.observed
    if may_share and observed is not None and observed.ndim > 2:
        shared = Data(data.readings, observed[0], data.inputs)
        results = lax.cond(
            jnp.all(observed == observed[0]),
            lambda: _vmap(function, shared),
            lambda: _vmap(function, data),
        )
    else:
        results = _vmap(function, data)
    return jax.tree.map(lambda a: a.reshape(runs + a.shape[1:]), results)


def _vmap(function: Callable[[Data], Any], data: Data) -> Any:
    leaves, structure = jax.tree.flatten(data)
    axes = [0 if leaf.ndim > 2 else None for leaf in leaves]
    return jax.vmap(lambda *run: function(jax.tree.unflatten(structure, run)), axes)(*leaves)
