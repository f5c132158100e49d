"""`jax.jit` for pytrees in which not every leaf is an array."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Filtered:
    """A pytree as an argument of `jax.jit`, with all but its arrays static.

    `eqx.filter_jit` does the same, but takes its arguments apart on every call and waits for the
    result. That costs as much as filtering a thousand rows.
    """

    arrays: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    # The other leaves. Their types tell apart values that compare equal, as 1 and 1.0 do.
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Any) -> "Filtered":
        """`tree`, taken apart."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else (leaf, type(leaf)) for leaf in leaves)
        arrays = [None if other else leaf for leaf, other in zip(leaves, others, strict=True)]
        return Filtered(arrays, structure, others)

    @property
    def tree(self) -> Any:
        """The pytree, put together again."""
        pairs = zip(self.arrays, self.others, strict=True)
        return jax.tree.unflatten(self.structure, [other[0] if other else a for a, other in pairs])
