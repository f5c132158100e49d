"""Filtering the modes of one form side by side, so that their step is compiled only once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Group(NamedTuple):
    """Some modes whose pytrees differ only in the values of their arrays, and those pytrees."""

    modes: list[int]
    trees: list[Any]

    def map(self, function: Callable[[Any, Any], Any], arguments: Any) -> Any:
        """`function` of each mode's tree and its row of `arguments`, stacked."""
        if len(self.modes) == 1:  # A `vmap` would take both branches of every `cond`.
            result = function(self.trees[0], jax.tree.map(lambda a: a[0], arguments))
            return jax.tree.map(lambda a: jnp.asarray(a)[None], result)

        def stacked(*leaves: Any) -> Any:
            return jnp.stack(leaves) if eqx.is_array(leaves[0]) else None

        def one(own: Any, row: Any) -> Any:
            return function(eqx.combine(own, self.trees[0]), row)

        return jax.vmap(one)(jax.tree.map(stacked, *self.trees), arguments)

    def rows(self, stacked: Any) -> Any:
        """Of arrays with a row for every mode, the rows of these."""
        return _take(stacked, self.modes)


def groups_of(trees: list[Any]) -> list[Group]:
    """The groups, given the pytree of each mode."""
    forms = [_form(tree) for tree in trees]
    firsts = [forms.index(form) for form in forms]
    members = [[i for i, at in enumerate(firsts) if at == first] for first in sorted(set(firsts))]
    return [Group(modes, [trees[i] for i in modes]) for modes in members]


def in_order(groups: list[Group], parts: list[Any]) -> Any:
    """The stacked results of each group, as arrays with a row for every mode."""
    order = np.argsort([mode for group in groups for mode in group.modes]).tolist()
    return _take(jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts), order)


def _form(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(a.shape, a.dtype) if eqx.is_array(a) else (type(a), a) for a in leaves]


def _take(tree: Any, rows: list[int]) -> Any:
    """These rows of each array. They are sliced, since a gather cannot be part of a kernel."""

    def take(array: Any) -> Any:
        if rows == list(range(len(array))):
            return array
        return jnp.concatenate([array[row : row + 1] for row in rows])

    return jax.tree.map(take, tree)
