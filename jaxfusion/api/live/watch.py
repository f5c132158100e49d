"""Noticing when a function may give another result for the same argument.

Tracing tells what a function computes, but takes a hundred times as long as a live step. So a
`Stream` looks at its `build` again only when this cheap test says that it may have changed. The
test follows the names in its code to its globals, its closure and their attributes, and on through
the user's functions that it calls. What can change there is compared before each use.

It errs on the side of caution. Whatever it cannot see into, such as a clock, a file or a random
generator, makes the function opaque, and that must then be called every time.
"""

import builtins
import dis
import functools
import operator
import re
import sys
import types
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from jaxfusion.models.functions import Function

_MISSING = object()
_SCALARS = (bool, int, float, complex, str, bytes, type(None), range, np.number, np.bool_, np.dtype)
_BY_VALUE = (bytes, float, int)  # An equal one may be another object.
_SAFE_BUILTINS = """
    abs all any bool dict divmod enumerate float int len list map max min pow range reversed round
    slice sorted str sum tuple zip
    """.split()
# The functions of these libraries depend only on their arguments, unless a name says otherwise.
_LIBRARIES = {"equinox", "jax", "jaxfusion", "jaxlib", "math", "numpy", "scipy"}
_UNSAFE_NAMES = re.compile(
    r"random|rvs|load|loadtxt|(load|read)_.*|fromfile|genfromtxt|memmap|datetime64|__.*"
)
# The special methods that using an object never calls.
_UNUSED_METHODS = {
    f"__{name}__"
    for name in """
        annotate annotate_func delattr eq getnewargs getstate hash init init_subclass new post_init
        reduce replace repr setattr setstate
        """.split()
}
# More values than this would take about as long to compare as a call takes.
_MOST_VALUES = 2000


class _Opaque(Exception):
    """The function reads something that cannot be watched."""


@final
class Watch:
    """What a function reads besides its arguments, as it is now."""

    def __init__(self, function: Callable[..., Any], names: set[str]) -> None:
        self._names = names
        self._readers: list[tuple[Callable[[], Any], Any]] = []
        self._seen: dict[int, Any] = {}  # Holding the values keeps their ids unique.
        self._visit(function)

    @staticmethod
    def of(function: Callable[..., Any]) -> "Watch | None":
        """The watch on `function`, or `None` if it is opaque."""
        names: set[str] = set()
        try:
            while True:  # Code that is found late may name attributes of an object seen earlier.
                count, watch = len(names), Watch(function, names)
                if len(names) == count:
                    return watch
        except (_Opaque, RecursionError, ValueError):  # The last is from an empty closure cell.
            return None

    def has_changed(self) -> bool:
        """Whether anything that the function reads has been changed or replaced."""
        for read, then in self._readers:
            if (now := read()) is not then and not (
                type(now) is type(then) in _BY_VALUE and now == then
            ):
                return True
        return False

    def _follow(self, read: Callable[..., Any], *arguments: Any) -> None:
        """Watch the value that `read(*arguments)` gives, and all that it leads to."""
        value = read(*arguments)
        self._readers.append((functools.partial(read, *arguments), value))
        self._visit(value)

    def _visit(self, value: Any) -> None:
        if len(self._seen) + len(self._readers) > _MOST_VALUES:
            raise _Opaque
        if isinstance(value, _SCALARS) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if value is _MISSING or isinstance(value, jax.Array) or _is_from_library(value):
            return
        if type(value) is np.ndarray and not value.dtype.hasobject:
            self._follow(value.tobytes)
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        else:
            self._visit_parts(value)

    def _visit_function(self, function: types.FunctionType) -> None:
        global_names, attributes = _names_in(function.__code__)
        self._names.update(attributes)
        for name in global_names:
            if name in function.__globals__ or name not in _SAFE_BUILTINS:
                if name not in function.__globals__ and hasattr(builtins, name):
                    if name.endswith("Error"):
                        continue
                    raise _Opaque
                self._follow(function.__globals__.get, name, _MISSING)
        for cell in function.__closure__ or ():
            self._follow(getattr, cell, "cell_contents")
        self._visit(function.__defaults__)
        self._visit(function.__kwdefaults__)
        if vars(function):
            self._visit_attributes(vars(function))

    def _visit_parts(self, value: Any) -> None:
        if isinstance(value, types.MethodType | staticmethod | classmethod):
            self._visit((value.__func__, getattr(value, "__self__", None)))
        elif isinstance(value, functools.partial):
            self._visit((value.func, value.args, value.keywords))
        elif isinstance(value, property):
            self._visit(value.fget)
        elif type(value) is dict:
            self._follow(len, value)
            for key in value:
                self._visit(key)
                self._follow(value.get, key, _MISSING)
        elif type(value) is list:
            self._follow(len, value)  # Compared first, so that the indices below are valid.
            for index in range(len(value)):
                self._follow(operator.getitem, value, index)
        elif type(value) is tuple:
            for item in value:
                self._visit(item)
        elif isinstance(value, types.ModuleType | types.SimpleNamespace):
            self._visit_attributes(vars(value))
        elif isinstance(value, type):
            self._visit_class(value, constructed=True)
        else:
            self._visit_instance(value)

    def _visit_instance(self, value: Any) -> None:
        if isinstance(value, eqx.Module):  # It is frozen, and the library may read any field.
            parts = jax.tree.leaves(value, lambda node: isinstance(node, Function))
            self._visit(
                tuple(part.source if isinstance(part, Function) else part for part in parts)
            )
        elif isinstance(value, tuple) and hasattr(value, "_fields"):
            self._visit(tuple(value))
        elif hasattr(value, "__dict__"):
            self._visit_attributes(vars(value))
        else:
            raise _Opaque
        self._visit_class(type(value), constructed=False)

    def _visit_class(self, kind: type, *, constructed: bool) -> None:
        if kind.__module__ == "builtins":
            raise _Opaque
        for base in kind.__mro__:
            if base in (object, tuple) or base.__module__.startswith(("equinox", "jaxfusion")):
                continue
            members = vars(base)
            for name, member in members.items():
                used = name not in _UNUSED_METHODS or (constructed and "init" in name)
                if name.startswith("__") and callable(member) and used:
                    self._visit(member)
            fields = getattr(kind, "_fields", ())
            self._visit_attributes(
                {k: v for k, v in members.items() if k not in fields} if fields else members
            )

    def _visit_attributes(self, attributes: Any) -> None:
        self._follow(len, attributes)  # A new attribute may hide one of the class.
        for name in sorted(self._names.intersection(attributes)):
            self._follow(attributes.get, name, _MISSING)


@functools.lru_cache(maxsize=256)
def _names_in(code: types.CodeType) -> tuple[list[str], set[str]]:
    """The globals that some code reads, and all the names in it, any of which may be attributes."""
    instructions = list(dis.get_instructions(code))
    # An import reaches what has no name here. A handler would hide that tracing has failed.
    if any(each.opname in ("IMPORT_NAME", "PUSH_EXC_INFO") for each in instructions):
        raise _Opaque
    if any(map(_UNSAFE_NAMES.fullmatch, code.co_names)):
        raise _Opaque
    global_names = [each.argval for each in instructions if each.opname.endswith("_GLOBAL")]
    names = set(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_globals, inner_names = _names_in(inner)
            global_names += inner_globals
            names |= inner_names
    return list(dict.fromkeys(global_names)), names


def _is_from_library(value: Any) -> bool:
    """Whether `value` is a module, class or function of a library, and holds no state."""
    if isinstance(value, types.ModuleType):
        path = value.__name__.split(".")
    elif isinstance(value, np.ufunc) or value is Ellipsis:
        return True
    elif callable(value) and isinstance(module := getattr(value, "__module__", None), str):
        path = [*module.split("."), getattr(value, "__name__", "")]
        if getattr(sys.modules.get(module), path[-1], None) is not value:
            return False
    else:
        return False
    if path[0] in _LIBRARIES and any(map(_UNSAFE_NAMES.fullmatch, path)):
        raise _Opaque
    return path[0] in _LIBRARIES
