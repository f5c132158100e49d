"""A user's function as a value: what it computed when its model was built.

The function is traced then. Its program is the static part of a pytree, so equal functions share
their compiled code and a changed one does not. The leaves are its floating-point arrays: those of
an Equinox module, and the JAX arrays that it reads from anywhere else.

A model does not know how many inputs a call will bring, or in which dtype. So a few likely
signatures are traced at once, and any other when it is first needed.
"""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax.host import as_jax
from jaxfusion._jax.tracing import Program, index_past_the_end, trace
from jaxfusion._warnings import warn
from jaxfusion.models.steps import changed, index_steps

# A function that needs inputs is tried with up to this many.
MOST_INPUTS = 32
# What a function raises for arguments of the wrong shapes, or for an operation JAX cannot trace.
_UNSUITED = (TypeError, ValueError, IndexError, AttributeError)


class Signature(NamedTuple):
    """The shapes of a function's own arrays, those of `(x, u)` or `(x, u, w)`, and their dtype."""

    arrays: tuple[tuple[int, ...], ...]
    arguments: tuple[tuple[int, ...] | None, ...]
    dtype: np.dtype

    def with_inputs(self, count: int | None) -> "Signature":
        """The same with this many inputs, or with `u = None`."""
        x, _, *w = self.arguments
        return self._replace(arguments=(x, None if count is None else (count,), *w))


@final
class _Traces:
    """The static part of a `Function`. It equals that of any function that computes the same.

    Attributes:
        rest: The callable, with `None` in place of its own arrays.
        programs: For each signature, its program and the places in `captured` of what that reads.
        captured: The arrays that the function read when it was traced.
        probes: The signatures that were traced when the model was built.
    """

    def __init__(self, rest: Any) -> None:
        self.rest = rest
        self.programs: dict[Signature, tuple[Program, list[int]]] = {}
        self.captured: list[Any] = []
        self.probes: dict[Signature, str] = {}

    def add(self, signature: Signature) -> Program:
        """Trace the function as it is now."""
        parts, structure = jax.tree.flatten(self.rest, _is_none)

        def call(arrays: list[Array], x: Array, *others: Any) -> Any:
            own = iter(arrays)
            leaves = [next(own) if part is None else part.value for part in parts]
            with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
                result = jax.tree.unflatten(structure, leaves)(x, *others)
                return None if result is None else jnp.asarray(result).astype(x.dtype)

        def like(shape: Any) -> Any:
            return None if shape is None else jax.ShapeDtypeStruct(shape, signature.dtype)

        program, read = trace(call, [*map(like, signature.arrays)], *map(like, signature.arguments))
        if outside := index_past_the_end(program):
            raise IndexError("index {} is out of bounds for an axis of length {}".format(*outside))
        self.captured += [a for a in read if not any(a is known for known in self.captured)]
        places = [next(i for i, known in enumerate(self.captured) if a is known) for a in read]
        self.programs[signature] = program, places
        return program

    def probe(self, signature: Signature) -> None:
        """Trace the function for the inputs that it is likely to get."""

        def works(count: int | None) -> bool:
            tried = signature.with_inputs(count)
            try:
                self.probes[tried] = self.add(tried).digest
            except _UNSUITED as error:
                if isinstance(error, jax.errors.UnexpectedTracerError):
                    raise
            return tried in self.probes

        if any(map(works, range(1, MOST_INPUTS + 1))) and self.ignores_inputs:
            return
        works(None)
        if signature.with_inputs(states := signature.arguments[0][0]) not in self.probes:  # type: ignore[index]
            works(states)

    @functools.cached_property
    def ignores_inputs(self) -> bool:
        """Whether the function was given inputs and did not read them."""
        for signature in self.probes:
            jaxpr = self.programs[signature][0].jaxpr
            u = jaxpr.invars[len(signature.arrays) + 1 :][:1]
            atoms = [*jaxpr.outvars, *(atom for each in jaxpr.eqns for atom in each.invars)]
            return signature.arguments[1] is not None and not any(atom is u[0] for atom in atoms)
        return False

    def program(self, signature: Signature) -> tuple[Program, list[int]] | None:
        """That for a signature, or `None` if the function has changed too soon to learn it."""
        if signature not in self.programs:
            now = _Traces(self.rest)
            try:
                if any(now.add(probe).digest != digest for probe, digest in self.probes.items()):
                    return None
            except jax.errors.UnexpectedTracerError:
                return None
            now.add(signature)
            self.captured += now.captured[len(self.captured) :]
            self.programs[signature] = now.programs[signature]
        return self.programs[signature]

    def _key(self) -> Any:
        known = self.probes and not any(self.programs[s][0].calls_python for s in self.probes)
        return self.probes, None if known else jax.tree.leaves(self.rest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Traces) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(tuple(self.probes.values()))

    def __deepcopy__(self, memo: Any) -> "_Traces":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_again, (self.rest, self.probes, jax.__version__)


def _traced_again(rest: Any, probes: dict[Signature, str], version: str) -> _Traces:
    """What a pickle opens as. It holds the function, since a program cannot be pickled."""
    traces = _Traces(rest)
    for signature in probes:
        signature = signature._replace(dtype=jax.dtypes.canonicalize_dtype(signature.dtype))
        traces.probes[signature] = traces.add(signature).digest
    if (
        version == jax.__version__
        and traces.probes.keys() == probes.keys()
        and traces.probes != probes
    ):
        warn(
            "A function of this pickled model has changed since the model was built, and is used "
            "as it is now. To keep a value with a model, make it a field of an Equinox module."
        )
    return traces


@final
class _Part:
    """A leaf of a callable that is no floating-point array. Two are equal if they hold the same."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: Any) -> bool:
        return self.value is other.value or (
            not eqx.is_array(self.value) and self.value == other.value
        )


@final
class Function(eqx.Module):
    """A callable, as its arrays and what it does with them.

    Attributes:
        arrays: The callable's own pytree, with `None` for each leaf that is static.
        captured: The other arrays that it reads.
        name: What messages call it.
    """

    arrays: Any
    captured: tuple[Array, ...]
    name: str = eqx.field(static=True)
    _names: tuple[str | None, ...] = eqx.field(static=True, repr=False)
    _traces: _Traces = eqx.field(static=True, repr=False)

    @staticmethod
    def of(function: Callable[..., Any]) -> "Function":
        """A function that has not been traced yet."""
        if isinstance(function, _WithCaptured):
            return function._function
        inner = getattr(function, "func", function)
        leaves, structure = jax.tree.flatten(function, _is_none)
        arrays = jax.tree.unflatten(
            structure, [as_jax(a) if _is_dynamic(a) else None for a in leaves]
        )
        rest = jax.tree.unflatten(structure, [None if _is_dynamic(a) else _Part(a) for a in leaves])
        name = getattr(inner, "__name__", type(inner).__name__)
        return Function(arrays, (), name, (), _Traces(rest))

    def traced(self, dtype: Any, states: int, *noise: int) -> "Function":
        """The function as it is now, for an `x` of `states` entries and perhaps a `w`.

        An array that the function still reads keeps its value here, which a fit may have changed.
        """
        shapes = tuple(a.shape for a in jax.tree.leaves(jax.eval_shape(_first_step, self.arrays)))
        arguments = (states,), None, *((size,) for size in noise)
        traces = _Traces(self._traces.rest)
        try:
            traces.probe(Signature(shapes, arguments, np.dtype(dtype)))
        except jax.errors.UnexpectedTracerError:  # It was built in a trace that has ended.
            if not self._traces.probes:
                raise
            return self
        kept = dict(zip(map(id, self._traces.captured), self.captured, strict=False))
        names = {id(array): name for name, array in _variables(self.source)}
        return changed(
            self,
            captured=tuple(kept.get(id(array), array) for array in traces.captured),
            _names=tuple(names.get(id(array)) for array in traces.captured),
            _traces=traces,
        )

    @property
    def shapes(self) -> dict[int | None, tuple[int, ...]]:
        """The shape of the result, for each number of inputs that it has been seen to take."""
        found = {}
        for signature in self._traces.probes:
            if (result := self._traces.programs[signature][0].results) is not None:
                u = None if self._traces.ignores_inputs else signature.arguments[1]
                found[u[0] if u else None] = result.shape
        return found

    @property
    def joined(self) -> Callable[..., Any]:
        """The callable, with the present values of its arrays."""
        return _WithCaptured(self) if any(self._names) else self.source

    @property
    def source(self) -> Any:
        """The Python callable, with the present values of its own arrays."""
        arrays, structure = jax.tree.flatten(self.arrays, _is_none)
        pairs = zip(arrays, jax.tree.leaves(self._traces.rest, _is_none), strict=True)
        leaves = [array if part is None else part.value for array, part in pairs]
        return jax.tree.unflatten(structure, leaves)

    @property
    def parameters(self) -> dict[str, Any]:
        """The arrays by their dotted names. Globals, and the step lengths in a builder's function,
        are none."""
        fields = dataclasses.fields(self.arrays) if isinstance(self.arrays, eqx.Module) else ()
        by_step = {field.name for field in fields if "rank" in field.metadata}
        own = {name: a for name, a in _paths(self.arrays) if name.split(".")[0] not in by_step}
        # By position, because inside `eqx.tree_at` an empty tuple cannot be iterated.
        return own | {name: self.captured[i] for i, name in enumerate(self._names) if name}

    def __call__(self, owner: str, x: Array, u: Any, *w: Array) -> Array:
        """The result as an array in the dtype of `x`. Messages say that it belongs to `owner`."""
        arrays, traces = [a.astype(x.dtype) for a in jax.tree.leaves(self.arrays)], self._traces
        u = np.zeros(1) if traces.ignores_inputs else u
        arguments = [None if a is None else jnp.asarray(a, x.dtype) for a in (x, u, *w)]
        shapes = tuple(None if a is None else a.shape for a in arguments)
        try:
            found = traces.program(Signature(tuple(a.shape for a in arrays), shapes, x.dtype))
        except _UNSUITED as error:
            given = f"x of shape {x.shape}" + (f", w of shape {w[0].shape}" if w else "")
            given += " and u = None" if u is None else f" and u of shape {u.shape}"
            raise ValueError(
                f"{self.describe(owner)} failed for {given}. It must take "
                f"(x, u{', w' if w else ''}) and use only jax.numpy on them"
                f"{'. If it needs u, pass inputs=' if u is None else ''}. "
                f"It raised {type(error).__name__}: {error}"
            ) from error
        if found is None:
            raise ValueError(
                f"{self.describe(owner)} has changed since its model was built, and this call has "
                "inputs or a dtype that the model has not met yet. Build the Model again."
            )
        program, places = found
        if program.results is None:
            raise ValueError(f"{self.describe(owner)} returned None. Return a vector.")
        captured = (*self.captured, *traces.captured[len(self.captured) :])
        return program.run([captured[i] for i in places], arrays, *arguments)

    def describe(self, owner: str) -> str:
        """The start of a sentence about it."""
        return f"The function {self.name} of {owner}"


@final
class _WithCaptured(eqx.Module):
    """A closure as users get it back: it can be called, and has its arrays as attributes."""

    _function: Function

    def __call__(self, x: Any, u: Any, *w: Any) -> Array:
        return self._function("the model", jnp.asarray(x, jnp.result_type(x, 1.0)), u, *w)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (variables := _captured_by(self._function.source)):
            raise AttributeError(f"The function has captured no JAX array named {name!r}.")
        now = dict(
            zip(map(id, self._function._traces.captured), self._function.captured, strict=False)
        )
        return jax.tree.map(lambda leaf: now.get(id(leaf), leaf), variables[name])


def _is_none(node: Any) -> bool:
    return node is None


def _is_dynamic(leaf: Any) -> bool:
    # Integers stay static where they can, since `jax.grad` refuses them.
    return isinstance(leaf, jax.core.Tracer) or eqx.is_inexact_array(leaf)


def _first_step(arrays: Any) -> Any:
    return index_steps(arrays, 0) if isinstance(arrays, eqx.Module) else arrays


def _paths(tree: Any) -> Iterator[tuple[str, Any]]:
    for keys, leaf in jax.tree.leaves_with_path(tree):
        yield jax.tree_util.keystr(keys, simple=True, separator="."), leaf


def _captured_by(function: Any) -> dict[str, Any]:
    """The variables of a closure and its default values, or what else is bound to a function."""
    if isinstance(function, functools.partial):
        return {"func": function.func, "args": function.args, "keywords": function.keywords}
    if isinstance(function, types.MethodType):
        return {"args": (function.__self__,)}
    if not isinstance(function, types.FunctionType):
        return {}
    code, defaults = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    variables = dict(zip(names, defaults, strict=True)) | (function.__kwdefaults__ or {})
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            variables[name] = cell.cell_contents
    return variables


def _variables(function: Any, within: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """All that a function holds, by dotted names. They only name its arrays, as for `fit`."""
    for variable, value in _captured_by(function).items():
        with contextlib.suppress(TypeError, ValueError):  # JAX cannot sort some dicts' keys.
            for name, leaf in _paths({variable: value}):
                yield name, leaf
                if not any(leaf is outer for outer in (*within, function)):
                    inner = _variables(leaf, (*within, function))
                    yield from ((f"{name}.{rest}", each) for rest, each in inner)
