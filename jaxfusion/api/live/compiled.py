"""The live step as one compiled call on packed arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax.host import is_tracing
from jaxfusion._jax.packing import Packed, aligned, in_calling_thread, pack
from jaxfusion.api.live.belief import (
    Belief,
    Carry,
    PackedBelief,
    as_packed,
    lazy_belief,
    pack_fields,
)
from jaxfusion.api.live.step import is_plain, next_step, run_step
from jaxfusion.kalman.recursive import check_recursive
from jaxfusion.methods.choice import prepare
from jaxfusion.models import checks
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import count_steps
from jaxfusion.types.method import AbstractMethod

# The step's number travels with the readings, as two digits in this base, which float32 holds.
_BASE = 2**16


class Setup(NamedTuple):
    """A model and a method, ready for the compiled calls.

    Attributes:
        model: The model and whether it is valid, packed. `None` if it or the method is traced.
        method: The method, prepared for the model.
        packed_method: The same, packed.
        kept: The `method` if a belief keeps it, and else `None`.
        steps: The length of their per-step arrays, if they have any.
        shape: That of the mean.
        dtype: That of the model.
        build: The traced function that gives `model` for the length of a step, if there is one.
    """

    model: Any
    method: Any
    packed_method: Any
    kept: Any
    steps: int | None
    shape: tuple[int]
    dtype: np.dtype
    build: Packed | None = None

    def at(self, dt: float) -> "Setup":
        """The setup for a step of this length."""
        return self if self.build is None else self._replace(model=_built(self.build, dt))

    def continuing(self, belief: Belief) -> "Setup":
        """This setup with the method that `belief` keeps, which a fallback may have chosen."""
        if (method := belief._method) is None:
            return self
        packed: Any = as_packed(belief)
        return self._replace(method=method, packed_method=packed.method, kept=method)


def set_up(model: Model, method: AbstractMethod | None) -> Setup:
    """The setup for a model, given the user's `method` argument."""
    model, prepared = without_labels((model, check_recursive(prepare(method, model))))
    packed = None
    if checks.is_concrete((model, prepared)):
        packed = on_device((with_dtype(model, model.dtype), np.True_))
    shape = (prepared.assumed_model(model).state_size,)
    kept, steps = None if is_plain(prepared) else prepared, count_steps((prepared, model))
    return Setup(packed, prepared, packed and pack(prepared), kept, steps, shape, model.dtype)


def on_device(tree: Any) -> Packed:
    """`tree` packed, so that no call has to copy it."""
    packed = pack(tree)
    with jax.ensure_compile_time_eval():
        packed.vectors = jax.device_put(packed.vectors)
    return packed


def advance(
    setup: Setup, start: Belief | Carry, step: int, inputs: Any, row: np.ndarray
) -> Belief | None:
    """`next_step`, or `None` if something is being traced or does not fit."""
    carry: Any
    if isinstance(start, Belief):
        if (packed := as_packed(start)) is None or start.mean.shape != setup.shape:
            return None
        carry = packed.end or (start.mean, start.cov)
    elif checks.is_concrete(start):
        start = with_dtype(start, row.dtype)
        plain = start.state is None and isinstance(start.belief, Gaussian)
        carry = (start.belief.mean, start.belief.cov) if plain else pack(start)
    else:
        return None
    return _belief(advance_packed(setup, carry, step, inputs, row), setup, step, row)


def advance_packed(
    setup: Setup, carry: Any, step: int, inputs: Any, row: np.ndarray
) -> tuple[Array, Array, Packed, Packed | None]:
    """The mean, covariance, `rest` and `end` of the next step. `carry` is as for `unpack_carry`."""
    digits = np.array(divmod(step, _BASE), row.dtype)
    message = np.concatenate((digits, row) if inputs is None else (digits, row, inputs[0]))
    return _advance(setup.packed_method, setup.model, carry, aligned(message, message.dtype))


def unpack_carry(carry: Any) -> Carry:
    """What a step starts from, given a mean and a covariance, or else a packed `Carry`."""
    return carry.unpack() if isinstance(carry, Packed) else Carry(unchecked_gaussian(*carry), None)


def redo(setup: Setup, belief: PackedBelief, row: np.ndarray) -> Belief | None:
    """`run_step` for the step of `belief`, or `None` inside `jax.jit`."""
    results = _redo(setup.packed_method, setup.model, belief.rest, row)
    return _belief(results, setup, belief.step, row)


def can_run(setup: Setup, belief: Any) -> bool:
    """Whether a compiled call would run now, and not become part of the caller's `jax.jit`.

    Finding out takes as long as a step. That is spared after another compiled call, and if the
    guess is wrong then `advance` and `redo` give `None`.
    """
    if setup.model is None:
        return False
    if isinstance(belief, Belief) and belief._packed is not None:
        return True
    return not is_tracing()


def went_well(belief: Any) -> bool:
    """Whether a result of `advance` or `redo` is from a valid model, and its status is ok."""
    return belief is not None and np.asarray(belief._packed.rest.vectors[0]).item(0) == 1


@jax.jit
def _built(build: Packed, dt: float) -> Packed:
    return pack(build.unpack()(dt))


@jax.jit
def _advance(method: Packed, setup: Packed, start: Any, message: Array) -> Any:
    model, valid = setup.unpack()
    carry = unpack_carry(start)
    digits, row, inputs = jnp.split(in_calling_thread(message), [2, 2 + model.reading_size])
    step = digits[0].astype(jnp.int32) * _BASE + digits[1].astype(jnp.int32)
    belief = next_step(
        method.unpack(), model, carry, step, inputs[None] if inputs.size else None, row
    )
    return belief.mean, belief.cov, *pack_fields(belief, valid & belief.status.ok)


@jax.jit
def _redo(method: Packed, setup: Packed, rest: Packed, row: Array) -> Any:
    (model, valid), (_, (*_, move)) = setup.unpack(), rest.unpack()
    belief = run_step(method.unpack(), model, move, in_calling_thread(row))
    return belief.mean, belief.cov, *pack_fields(belief, valid & belief.status.ok)


def _belief(results: Any, setup: Setup, step: int, row: np.ndarray) -> Belief | None:
    mean, cov, rest, end = results
    if isinstance(mean, jax.core.Tracer):
        return None
    packed = PackedBelief(rest, end, step, row, setup.packed_method)
    return lazy_belief(mean=mean, cov=cov, _packed=packed, _method=setup.kept)


def with_dtype(tree: Any, dtype: np.dtype) -> Any:
    """`tree`, with `dtype` for the arrays that were Python floats and so have none of their own."""

    def typed(leaf: Any) -> Any:
        if not getattr(leaf, "weak_type", False):
            return leaf
        return np.asarray(leaf, dtype) if checks.is_concrete(leaf) else leaf.astype(dtype)

    return jax.tree.map(typed, tree)
