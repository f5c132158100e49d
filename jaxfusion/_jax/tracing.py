"""Learning what a Python function computes now.

`jax.jit` knows a function by its identity. So it goes on running the old program after a global or
an attribute that the function reads has changed, and it compiles again for an equal function that
is another object. Tracing the function shows what it computes, and that makes a sound key.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Program(NamedTuple):
    """What a function computed when it was traced.

    Attributes:
        jaxpr: Its operations.
        constants: The arrays that they read, with `None` for each one that `run` is given.
        results: The shape and dtype of each result, in the function's own pytree.
        digest: Equal for programs with equal operations and `constants`.
        calls_python: Whether an operation holds a Python function, such as a derivative rule. The
            digest cannot tell what that does.
    """

    jaxpr: Any
    constants: list[Any]
    results: Any
    digest: str
    calls_python: bool

    def run(self, captured: Sequence[Any], *args: Any) -> Any:
        """The function's results, with these values of the arrays that it had captured."""
        given = iter(captured)
        constants = [
            jnp.asarray(next(given)).astype(var.aval.dtype) if value is None else value
            for value, var in zip(self.constants, self.jaxpr.constvars, strict=True)
        ]
        results = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.results), results)


def trace(function: Callable[..., Any], *args: Any) -> tuple[Program, list[Any]]:
    """The program of `function` for arguments like `args`, and the JAX arrays that it has captured.

    Those are its floating-point arrays and tracers. They are no part of the program, so they can be
    differentiated, and other values of them need no compilation.
    """
    # JAX would remember an earlier trace of `function` itself.
    closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    captured = [value for value in closed.consts if _is_captured(value)]
    constants = [None if _is_captured(value) else _copy(value) for value in closed.consts]
    words = list(_words(open_jaxpr(closed), constants))
    text = " ".join(word for word in words if word is not None)
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Program(open_jaxpr(closed), constants, results, digest, None in words), captured


@final
class Keyed:
    """A function as a static argument of `jax.jit`. It equals those that now compute the same.

    Args:
        function: It may return any pytree, and its leaves need not all be arrays.
        args: Like the arguments that it will be given.

    Attributes:
        replay: Gives what the function gave when it was traced, for arguments of the same shapes.
            It is a pytree whose leaves are the captured arrays.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        rests: list[Any] = []

        def arrays_of(*args: Any) -> Any:
            leaves, structure = jax.tree.flatten(function(*args))
            arrays, others = eqx.partition(leaves, eqx.is_array)
            rests.append((others, structure))
            return arrays

        program, captured = trace(arrays_of, *args)
        (others, structure), kept = rests[0], function if program.calls_python else None
        replay = _Replay(program, program.digest, others, structure, kept)
        self.function, self.replay = function, jax.tree_util.Partial(replay, captured)
        self._key = replay, *map(_fingerprint, captured)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key


@final
@dataclasses.dataclass(frozen=True)
class _Replay:
    """A program, and the parts of its result that are no arrays. `function` is kept only if the
    digest cannot tell all that it does."""

    program: Program = dataclasses.field(compare=False)
    digest: str
    others: list[Any] = dataclasses.field(hash=False)
    structure: Any = dataclasses.field(hash=False)
    function: Any = dataclasses.field(hash=False)

    def __call__(self, captured: list[Any], *args: Any) -> Any:
        return self.structure.unflatten(eqx.combine(self.program.run(captured, *args), self.others))


def open_jaxpr(closed: Any) -> Any:
    """A jaxpr apart from its constants. From JAX 0.12 on, one object is both."""
    return getattr(closed, "jaxpr", closed)


def index_past_the_end(program: Program) -> tuple[int, int] | None:
    """A fixed index that is outside an axis, and the axis's length. JAX would silently clip it."""
    fixed: dict[Any, Any] = {}
    for equation in program.jaxpr.eqns:
        values = [
            getattr(a, "val", None) if _is_literal(a) else fixed.get(a) for a in equation.invars
        ]
        if equation.primitive.name == "select_n":  # It picks the index, or that plus the length.
            fixed[equation.outvars[0]] = values[1]
        elif equation.primitive.name == "dynamic_slice":
            for index, length in zip(values[1:], equation.invars[0].aval.shape, strict=False):
                if index is not None and not -length <= index < length:
                    return int(index), length
    return None


def _is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def _is_captured(value: Any) -> bool:
    is_float = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact)
    return is_float or isinstance(value, jax.core.Tracer)


def _copy(value: Any) -> Any:
    """A constant, safe from later changes to the user's NumPy array."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _fingerprint(value: Any) -> str:
    if value is None:
        return "captured"
    if isinstance(value, jax.core.Tracer):
        return f"tracer {id(value)}"
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _words(jaxpr: Any, constants: Sequence[Any]) -> Iterator[str | None]:
    """A jaxpr as text that leaves nothing out, with `None` for each Python function in it."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> str:
        if _is_literal(atom):
            return _fingerprint(atom.val)
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval.str_short()}"

    def of_parameter(value: Any) -> Iterator[str | None]:
        if hasattr(open_jaxpr(value), "eqns"):
            yield from _words(open_jaxpr(value), getattr(value, "consts", ()))
        elif isinstance(value, list | tuple):
            for item in value:
                yield from of_parameter(item)
        elif isinstance(value, jax.sharding.Mesh):  # Every `jit` has one, and it is callable.
            yield repr(value)
        elif callable(value) or hasattr(value, "call_wrapped"):
            yield None
        else:
            yield _fingerprint(value) if isinstance(value, np.ndarray) else repr(value)

    yield from ("(", *map(_fingerprint, constants), *map(name, (*jaxpr.constvars, *jaxpr.invars)))
    for equation in jaxpr.eqns:
        yield from (equation.primitive.name, *map(name, (*equation.invars, *equation.outvars)))
        for key, value in sorted(equation.params.items()):
            yield from (key, *of_parameter(value))
    yield from (*map(name, jaxpr.outvars), ")")
