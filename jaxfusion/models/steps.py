"""Pytrees in which some arrays have a leading time axis and the rest are constant.

A module declares a field with `eqx.field(metadata=stepped(rank))`. The field varies by step when it
has one axis more than that. Other fields are constant, and an array outside any module varies.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfusion._jax import loops

Tree = TypeVar("Tree")
Carry = TypeVar("Carry")


def stepped(rank: int) -> dict[str, int]:
    """The metadata of a field whose arrays have `rank` axes, or one more if they vary by step."""
    return {"rank": rank}


# The metadata of a field whose pytree follows the rules for one that is outside any module.
STEPPED_TREE = {"stepped_tree": True}


def _varies(tree: Any, outside: bool = True) -> list[bool]:
    flags = []
    for node in jax.tree.leaves(tree, is_leaf=_is_module):
        if not _is_module(node):
            flags.append(outside)
            continue
        values = vars(node)
        for name, rank, is_outside in _fields(node.__class__):
            if (value := values[name]) is None:
                continue
            if rank is None:
                flags += _varies(value, is_outside)
            else:
                flags += [leaf.ndim > rank for leaf in jax.tree.leaves(value)]
    return flags


def _is_module(node: Any) -> bool:
    return isinstance(type(node), type(eqx.Module))  # Far quicker than a test for a subclass.


@functools.cache
def _fields(kind: type) -> list[tuple[str, int | None, bool]]:
    """For each field that is not static: its name, its rank, and whether it is a `STEPPED_TREE`."""
    declared = ((field.name, field.metadata) for field in dataclasses.fields(kind))
    return [
        (name, m.get("rank"), "stepped_tree" in m) for name, m in declared if not m.get("static")
    ]


def varies_by_step(tree: Any) -> list[bool]:
    """For each leaf, whether it has a time axis. A scalar has none."""
    pairs = zip(_varies(tree), jax.tree.leaves(tree), strict=True)
    return [varies and leaf.ndim > 0 for varies, leaf in pairs]


def split(tree: Tree, chosen: Iterable[bool]) -> tuple[list[Any], Callable[[list[Any]], Tree]]:
    """The chosen leaves, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, choose in enumerate(chosen) if choose]

    def rebuild(arrays: list[Any]) -> Tree:
        new = dict(zip(places, arrays, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], rebuild


def split_steps(tree: Tree) -> tuple[list[Any], Callable[[list[Any]], Tree]]:
    """The arrays that vary by step, and a function that puts others in their place."""
    return split(tree, _varies(tree))


def count_steps(tree: Any) -> int | None:
    """The length of the time axis, or `None` if nothing varies."""
    arrays, _ = split_steps(tree)
    return len(arrays[0]) if arrays else None


def index_steps(tree: Tree, index: int | slice | Array) -> Tree:
    """The tree at one step, or over a slice of steps."""
    arrays, rebuild = split_steps(tree)
    with jax.ensure_compile_time_eval():
        return rebuild([array[index] for array in arrays])


def map_steps(function: Callable[..., Any], *trees: Any) -> Any:
    """`function` at every step. If nothing varies it runs once, and its result has no time axis."""
    arrays, rebuild = split_steps(trees)
    if not arrays:
        return function(*trees)
    return jax.vmap(lambda arrays: function(*rebuild(arrays)))(arrays)


def scan_steps(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    tree: Any,
    *,
    length: int | None = None,
    reverse: bool = False,
    skip: Array | None = None,
) -> tuple[Carry, Any]:
    """`loops.scan` over the steps of `tree`."""
    arrays, rebuild = split_steps(tree)

    def at_step(carry: Carry, now: list[Array]) -> tuple[Carry, Any]:
        return step(carry, rebuild(now))

    return loops.scan(at_step, init, arrays, length=length, reverse=reverse, skip=skip)


def scan_blocks(
    block: Callable[[Carry, Any], tuple[Carry, Any]], init: Carry, tree: Any, *, size: int
) -> tuple[Carry, Any]:
    """Like `scan_steps`, but `block` takes and returns up to `size` steps at once.

    Reverse-mode differentiation recomputes each block, so its memory is bounded by `size`.
    """
    arrays, rebuild = split_steps(tree)
    steps = len(arrays[0])
    if steps <= size:
        return block(init, tree)
    # A size that divides the series saves compiling a second, shorter block. On a GPU an even one
    # is best, since two steps are then run at a time.
    divisors = [s for s in range(size, size // 4, -1) if steps % s == 0]
    size = min(divisors, key=lambda s: s % 2, default=size)
    count, rest = divmod(steps, size)
    whole = [a[: count * size].reshape(count, size, *a.shape[1:]) for a in arrays]
    body = jax.checkpoint(lambda carry, now: block(carry, rebuild(now)), prevent_cse=False)
    carry, out = lax.scan(body, init, whole)
    out = jax.tree.map(lambda a: a.reshape(count * size, *a.shape[2:]), out)
    if rest:
        carry, tail = block(carry, rebuild([a[-rest:] for a in arrays]))
        out = jax.tree.map(lambda *parts: jnp.concatenate(parts), out, tail)
    return carry, out


def changed(module: Tree, **fields: Any) -> Tree:
    """A copy of `module` with other values in some fields, static ones too. Nothing is checked."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, tree)
