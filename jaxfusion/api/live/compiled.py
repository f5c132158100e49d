"""The live step as one compiled call on packed arrays.

Making an array costs as much as a step's arithmetic. So the call returns only the mean, and what
the next step needs. The step is run again if another field of its belief is read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax import loops
from jaxfusion._jax.host import is_tracing
from jaxfusion._jax.packing import Packed, aligned, in_calling_thread, pack, uses_x64
from jaxfusion.api.live.belief import Belief, Carry
from jaxfusion.api.live.step import is_plain, move_from, run_step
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
        varies: Whether `model` holds a function that gives these for the length of a step.
    """

    model: Any
    method: Any
    packed_method: Any
    kept: Any
    steps: int | None
    shape: tuple[int]
    varies: bool = False

    def model_at(self, dt: float) -> Packed:
        """The model for a step of this length and whether it is valid, packed."""
        return _model_at(self.model, dt) if self.varies else self.model

    def continuing(self, belief: Belief) -> "Setup":
        """This setup with the method that `belief` keeps, which a fallback may have chosen."""
        if (method := belief._method) is None or method is self.kept:
            return self
        packed = pack(method) if (last := deferred(belief)) is None else last.setup.packed_method
        return self._replace(method=method, packed_method=packed, kept=method)


class Deferred(NamedTuple):
    """The result of a compiled step, and what is needed to run it again.

    Attributes:
        state: Whether the step went well, and the `mean`, `cov` and `_end` of its belief.
        before: The `state` that it started from.
        setup: For its update.
        mover: For its move, if that was another.
        dt: Its length.
        step: Its row of the model.
        inputs: Those of its move.
        row: Its readings so far.
    """

    state: Packed
    before: Packed
    setup: Setup
    mover: Setup | None
    dt: float
    step: int
    inputs: np.ndarray | None
    row: np.ndarray

    def fields(self, name: str) -> dict[str, Any]:
        """Some fields of the belief, of which `name` is one."""
        # As when the step was run, even if a trace is under way.
        with jax.enable_x64(self.state.layout.x64), jax.core.eval_context():
            if name == "cov":
                return {"cov": _cov(self.state)}
            return _fields(self.state, *_arguments(*self[1:]))


def set_up(model: Model, method: AbstractMethod | None) -> Setup:
    """The setup for a model, given the user's `method` argument."""
    model, prepared = without_labels((model, check_recursive(prepare(method, model))))
    packed = None
    if checks.is_concrete((model, prepared)):
        packed = on_device((with_dtype(model, model.dtype), np.True_))
    shape = (prepared.assumed_model(model).state_size,)
    kept, steps = None if is_plain(prepared) else prepared, count_steps((prepared, model))
    return Setup(packed, prepared, packed and pack(prepared), kept, steps, shape)


def on_device(tree: Any) -> Packed:
    """`tree` packed, so that no call has to copy it."""
    packed = pack(tree)
    with jax.ensure_compile_time_eval():
        packed.vectors = jax.device_put(packed.vectors)
    return packed


def advance(
    setup: Setup, start: Belief | Carry, step: int, inputs: Any, row: np.ndarray, dt: float = 0.0
) -> Belief | None:
    """The step after `start`, or `None` if something is being traced or does not fit."""
    if isinstance(start, Belief) and start.mean.shape != setup.shape:
        return None
    if (last := deferred(start)) is not None:
        return _run(last.state, setup, None, dt, step, inputs, row)
    if setup.model is None or is_tracing() or not checks.is_concrete(start):
        return None
    state: tuple[Any, Any, Any]
    if isinstance(start, Belief):
        state = start.mean, start.cov, start._end
    elif start.state is None and isinstance(start.belief, Gaussian):
        state = start.belief.mean, start.belief.cov, None
    else:  # With the arrays that later steps have here, it needs no program of its own.
        state = np.zeros(setup.shape, row.dtype), np.zeros(2 * setup.shape, row.dtype), start
    return _run(pack((np.True_, *with_dtype(state, row.dtype))), setup, None, dt, step, inputs, row)


def redo(setup: Setup, last: Deferred, row: np.ndarray) -> Belief | None:
    """The step of `last` with other readings, or `None` if something is being traced."""
    mover = last.mover or last.setup
    other = None if mover is setup else mover
    return _run(last.before, setup, other, last.dt, last.step, last.inputs, row)


def deferred(belief: Any) -> Deferred | None:
    """How `belief` was computed, if that was by a compiled step in the present precision."""
    found = getattr(belief, "_deferred", None)
    return found if found is not None and found.state.layout.x64 == uses_x64() else None


def step_of(belief: Belief) -> Any:
    """`belief.step`, without running the step again."""
    return belief.step if belief._deferred is None else belief._deferred.step


def went_well(belief: Any) -> bool:
    """Whether a result of `advance` or `redo` is from a valid model, and its status is ok."""
    return belief is not None and np.asarray(belief._deferred.state.vectors[0]).item(0) == 1


def _run(before: Packed, setup: Setup, *others: Any) -> Belief | None:
    """The belief after a step, which is given by the fields of a `Deferred` from `before` on."""
    if setup.model is None:
        return None
    mean, state = _step(*_arguments(before, setup, *others))
    if isinstance(mean, jax.core.Tracer):  # Asking `is_tracing` first would take as long as a step.
        return None
    belief, result = object.__new__(Belief), Deferred(state, before, setup, *others)
    vars(belief).update(mean=mean, _deferred=result, _method=setup.kept)
    return belief


def _arguments(
    before: Packed, setup: Setup, mover: Any, dt: float, step: int, inputs: Any, row: np.ndarray
) -> tuple[Any, ...]:
    """Those of `_step`. All that changes from call to call travels as one message."""
    message, dtype = [dt, *divmod(step, _BASE), *row.tolist()], row.dtype
    if inputs is not None:
        message, dtype = message + inputs[0].tolist(), np.promote_types(dtype, inputs.dtype)
    moving = mover and (mover.packed_method, mover.model)
    return aligned(message, dtype), before, setup.packed_method, setup.model, moving


def _unpack(
    before: Packed, method: Packed, model: Packed, moving: Any
) -> Callable[[Array], tuple[Belief, Array]]:
    """The function from a message to the belief after its step, and whether the model is valid."""
    (_, mean, cov, end), updater = before.unpack(), (method.unpack(), model.unpack())
    mover = updater if moving is None else [each.unpack() for each in moving]
    start = end or Carry(unchecked_gaussian(mean, cov), None)

    def run(message: Array) -> tuple[Belief, Array]:
        model, valid = _for_length(updater[1], message[0])
        moved_by = model if moving is None else _for_length(mover[1], message[0])[0]
        digits, row, inputs = jnp.split(message[1:], [2, 2 + model.reading_size])
        step = digits[0].astype(jnp.int32) * _BASE + digits[1].astype(jnp.int32)
        move = move_from(mover[0], moved_by, start, step, inputs[None] if inputs.size else None)
        return run_step(updater[0], model, move, row), valid

    return run


def _for_length(model: Any, dt: Any) -> tuple[Model, Array]:
    return model(jnp.asarray(dt, float)) if callable(model) else model


@jax.jit
def _step(message: Array, *packed: Any) -> tuple[Array, Packed]:
    """The mean and the `state` after a step."""
    run = _unpack(*packed)  # Unpacking within the kernel would break it up.

    def state_after(message: Array) -> tuple[Any, ...]:
        belief, valid = run(message)
        return valid & belief.status.ok, belief.mean, belief.cov, belief._end

    state = loops.run_once(state_after, in_calling_thread(message))
    return state[1], pack(state)


@jax.jit
def _fields(state: Packed, message: Array, *packed: Any) -> dict[str, Any]:
    belief = _unpack(*packed)(in_calling_thread(message))[0]
    others = {k: v for k, v in vars(belief).items() if k not in ("mean", "cov", "_method")}
    return others | {"_end": state.unpack()[3]}


@jax.jit
def _cov(state: Packed) -> Array:
    return state.unpack()[2]


@jax.jit
def _model_at(packed: Packed, dt: float) -> Packed:
    return pack(_for_length(packed.unpack(), dt))


def with_dtype(tree: Any, dtype: np.dtype, xp: Any = np) -> Any:
    """`tree`, with `dtype` for the arrays that were Python floats and so have none of their own."""
    return jax.tree.map(
        lambda leaf: xp.asarray(leaf, dtype) if getattr(leaf, "weak_type", False) else leaf, tree
    )
