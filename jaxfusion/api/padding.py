"""Filling a run up to a common length, so that other lengths share its compiled program.

JAX compiles for each shape, which takes far longer than filtering most series. The driver skips the
added rows, so they cost only memory and the work that is done outside its loop.

Arrays are padded and cut in NumPy, since each `jnp` operation would itself compile for each length.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfusion.models.model import Model
from jaxfusion.models.origin import Origin
from jaxfusion.models.steps import changed, split, split_steps
from jaxfusion.types.data import Data
from jaxfusion.types.method import AbstractMethod

# Filling this many numbers takes a few milliseconds, and a compilation takes a second.
_FREE_NUMBERS = 2**20
_SHORTEST = 1024
# The hooks that are given all the rows of a run at once.
_WHOLE_RUN = ("filter", "smooth", "smooth_fixed_lag", "log_likelihood", "backward")


def can_pad(method: AbstractMethod, model: Model, steps: int) -> bool:
    """Whether `method` gives the same for a run of `steps` if padding follows.

    Ours do, and so does any that is written one step at a time. A user's code for a whole run may
    rely on its length. Per-step arrays of another length are left for the method to judge.
    """
    arrays = split_steps((method, model))[0]
    hooks = (*_WHOLE_RUN, "bind") if arrays else _WHOLE_RUN
    return all(len(array) == steps for array in arrays) and not _has_own(method, hooks)


def _has_own(method: AbstractMethod, hooks: tuple[str, ...]) -> bool:
    """Whether a user wrote one of these hooks, of `method` or of any method inside it."""
    functions = (getattr(type(method), name, AbstractMethod.filter) for name in hooks)
    if not all(each.__module__.startswith("jaxfusion.") for each in functions):
        return True
    parts = jax.tree.leaves(vars(method), is_leaf=lambda part: isinstance(part, eqx.Module))
    return any(_has_own(part, hooks) for part in parts if isinstance(part, AbstractMethod))


def numbers_per_row(model: Model, data: Data) -> int:
    """About how many numbers a row takes outside the loop, whether it is skipped or not."""
    n, m = model.state_size, model.reading_size
    if data.observed is None and model.steps is None:
        return n * n + m
    return n * n + m * (n + model.noise.widest_block(m))


def power_below(count: int) -> int:
    """The largest power of two that is at most `count`, and at least one."""
    return 1 << max(count.bit_length() - 1, 0)


def free_rows(numbers: int) -> int:
    """How many rows of padding cost next to nothing, if each takes this many `numbers`."""
    return power_below(_FREE_NUMBERS // numbers)


def padded_length(steps: int, numbers: int) -> int:
    """The next power of four, or less if that is not free. Then at most a quarter is added."""
    length = _SHORTEST
    while length < steps:
        length *= 4
    grain = max(free_rows(numbers), power_below(steps // 4))
    return min(length, -(-steps // grain) * grain)


def take(array: Any, start: int, count: int, axis: int = 0) -> Any:
    """`count` entries along an axis from `start` on. The last is repeated if there are too few."""
    before = (slice(None),) * (axis % array.ndim)
    part = np.asarray(array)[(*before, slice(start, start + count))]
    if not (missing := count - part.shape[axis]):
        return part
    return np.concatenate([part, part[(*before, slice(-1, None))].repeat(missing, axis)], axis)


def take_steps(tree: Any, start: int, count: int) -> Any:
    """A model or a method, with `take` of each of its per-step arrays."""
    arrays, rebuild = split_steps(tree)
    return rebuild([take(array, start, count) for array in arrays]) if arrays else tree


def take_rows(data: Data, start: int, count: int) -> Data:
    """`count` rows of each run from `start` on. Those beyond its end are padding."""
    rows = jax.tree.map(lambda array: take(array, start, count, axis=-2), data)
    return changed(rows, padding=np.arange(start, start + count) >= data.steps)


def split_rows(result: Any, run_axes: int = 0) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The arrays of a result that have a row for each step, and a function to put in others."""
    nodes = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Origin))
    ranks = [node.numbers.ndim - 1 if isinstance(node, Origin) else node.ndim for node in nodes]
    return split(result, (rank > run_axes for rank in ranks))


def cut_rows(result: Any, steps: int, run_axes: int = 0) -> Any:
    """A result without its padding. NumPy arrays stay so, and so do traced ones."""
    arrays, rebuild = split_rows(result, run_axes)
    return rebuild([array[(slice(None),) * run_axes + (slice(steps),)] for array in arrays])
