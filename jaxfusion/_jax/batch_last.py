"""Evaluating a program with the long axes of its arrays last.

`vmap` puts the batch axis first, so XLA's innermost loops run over the three or four entries of a
tiny matrix. With the batch axis last they fill the CPU's vector units. Between the arguments
and the results, every array is *turned* in that way: see `turned`.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, Literal

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfusion._jax import trigonometry
from jaxfusion._jax.turned import MOVES, SHORT, Order, order_of, reorder, turn

ELEMENTWISE = frozenset(
    """
    abs add add_any and convert_element_type copy div eq exp ge gt integer_pow is_finite le log
    log1p lt max min mul ne neg not or rsqrt select_n sign sqrt square stop_gradient sub xor
    acos asin atan atan2 cbrt ceil clamp cos cosh erf expm1 floor logistic pow rem round sin sinh
    tan tanh
    """.split()
)
REDUCTIONS = frozenset("reduce_and reduce_max reduce_min reduce_or reduce_sum".split())
CALLS = frozenset("closed_call custom_jvp_call jaxfusion_kernel jit remat2".split())

# From this many entries XLA may hand these reductions to a library, which one kernel cannot call.
_LIBRARY_SIZE = 2**15
# From JAX 0.11 on, the library already takes sums of this size, and is slow on them.
_SUM_SIZE = _LIBRARY_SIZE if jax.__version_info__ < (0, 11) else 2**12
# Up to this many terms a product is faster as a sum than as a library call, which also keeps the
# loop around it from being one kernel.
_MOST_TERMS, _LONGEST_SUM = 24**3, 48
_TINY_SIZE = 6**3  # A product of matrices of six rows. Writing out more compiles too slowly.
# XLA repeats written-out arithmetic in each of its uses. Along a chain of products that have more
# entries than this, which is from four states on, that makes a step many times slower.
_FEW_ENTRIES = 48
_PAIRWISE: dict[str, Any] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
_BY_LIBRARY = frozenset({"reduce_max", "reduce_min", "reduce_sum"})

# The name of the call that `loops.run_once` makes. Its reductions are written out if they are at
# most this many, as in a step of the plain filter. More would take many seconds to compile.
ONCE, _MOST_WRITTEN_OUT = "once", 100

Place = Literal["once", "loop", "outside"]


def evaluate(closed: Any, args: Sequence[Array]) -> list[Array]:
    """The results of a closed jaxpr."""
    results = _run(closed, [turn(arg) for arg in args], "outside")
    return list(map(reorder, results, (order_of(aval.shape) for aval in closed.out_avals)))


def _run(closed: Any, args: Sequence[Array], place: Place) -> list[Array]:
    jaxpr = closed.jaxpr
    given = [*map(turn, closed.consts), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Array:
        return turn(atom.val) if hasattr(atom, "val") else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], place)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, args: list[Array], place: Place) -> Sequence[Array]:
    primitive, name, params = equation.primitive, equation.primitive.name, equation.params
    if name in CALLS:
        once = params.get("name") == ONCE and _reductions(called(equation)) <= _MOST_WRITTEN_OUT
        return _run(called(equation), args, "once" if once else place)
    if name == "scan":
        return _scan(equation, args, place)
    if (branch := branch_for("cpu", equation)) is not None:
        return _run(branch, args[1:], place)
    if name == "cond":
        branches = [functools.partial(_run, each, place=place) for each in params["branches"]]
        return lax.switch(args[0], branches, args[1:])
    if is_small_product(equation):
        return _run(_as_sum(equation), args, place)
    orders = [order_of(atom.aval.shape) for atom in equation.invars]
    shape = equation.outvars[0].aval.shape
    order = order_of(shape)
    if name in ELEMENTWISE:
        args = [reorder(a, old, order) if old else a for a, old in zip(args, orders, strict=True)]
        if name in trigonometry.BY_NAME and _is_long_float64(equation.outvars[0].aval):
            return [trigonometry.BY_NAME[name](*args)]
        return [primitive.bind(*args, **params)]
    if name in REDUCTIONS:
        axes = tuple(sorted(map(orders[0].index, params["axes"])))
        size = np.size(args[0])
        # On every call XLA sets up buffers for each reduction, which outweighs a tiny one run once.
        tiny = place == "once" and 0 < size <= _TINY_SIZE
        entries = math.prod(length for length in args[0].shape if length <= _LONGEST_SUM)
        if (
            name == "reduce_sum"
            and place == "loop"
            and size >= _SUM_SIZE
            and entries > _FEW_ENTRIES
        ):
            # This is a sum, since NaN plus anything is NaN, but the library does not recognise it.
            zero = np.zeros((), args[0].dtype)
            return [lax.reduce(args[0], zero, lambda a, b: lax.select(a == a, a + b, a), axes)]
        if tiny or (name in _BY_LIBRARY and size >= _LIBRARY_SIZE):
            return [_reduce_by_slices(equation, args[0], axes)]
        return [primitive.bind(*args, **params | {"axes": axes})]
    if name in MOVES:
        return [MOVES[name](args, orders, shape, params)]
    results = primitive.bind(*map(reorder, args, orders), **primitive.get_bind_params(params))
    return [*map(turn, results if primitive.multiple_results else [results])]


def _is_long_float64(aval: Any) -> bool:
    return aval.dtype == np.float64 and max(aval.shape, default=0) > SHORT


def _reductions(closed: Any) -> int:
    """How many reductions a closed jaxpr has, those in its calls and loops included."""
    inner = (each for each in closed.jaxpr.eqns if each.primitive.name in (*CALLS, "scan"))
    own = sum(each.primitive.name in REDUCTIONS for each in closed.jaxpr.eqns)
    return own + sum(_reductions(called(each)) for each in inner)


def _reduce_by_slices(equation: Any, array: Array, axes: Order) -> Array:
    """A reduction, with its short axes written out as elementwise operations."""
    if any(array.shape[axis] > SHORT for axis in axes):
        return equation.primitive.bind(array, **equation.params | {"axes": axes})
    for axis in reversed(axes):
        parts = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
        array = functools.reduce(_PAIRWISE[equation.primitive.name], parts)
    return array


def is_small_product(equation: Any) -> bool:
    """Whether this is a product of small matrices, or of a batch of tiny ones."""
    if equation.primitive.name != "dot_general":
        return False
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    inner, kept = [avals[0].shape[axis] for axis in summed], avals[-1].shape
    tiny = max(inner, default=0) <= SHORT and sum(length > SHORT for length in kept) <= 1
    small = (
        max(inner, default=0) <= _LONGEST_SUM
        and math.prod((*inner, *kept[len(batch) :])) <= _MOST_TERMS
    )
    return (tiny or small) and len({aval.dtype for aval in avals}) == 1 and avals[0].dtype != bool


def _as_sum(product: Any) -> Any:
    """A `dot_general`, as the closed jaxpr of a multiplication and a sum."""
    summed, shared = product.params["dimension_numbers"]
    avals, kept = [atom.aval for atom in product.invars], product.outvars[0].aval.shape
    shape = (*kept, *(avals[0].shape[axis] for axis in summed[0]))

    def compute(*operands: Array) -> Array:
        free, spread = itertools.count(len(shared[0])), []
        for array, last, first in zip(operands, summed, shared, strict=True):
            known = {a: i for i, a in enumerate(first)} | {
                a: i for i, a in enumerate(last, len(kept))
            }
            places = [known[a] if a in known else next(free) for a in range(array.ndim)]
            turned = lax.transpose(array, np.argsort(places).tolist())
            spread.append(lax.broadcast_in_dim(turned, shape, sorted(places)))
        return lax.reduce_sum(spread[0] * spread[1], range(len(kept), len(shape)))

    return jax.make_jaxpr(compute)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))


def called(equation: Any) -> Any:
    """The closed jaxpr that one of `CALLS` runs."""
    body = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
    # That of `jax.checkpoint` comes without a list of constants.
    return body if hasattr(body, "consts") else SimpleNamespace(jaxpr=body, consts=())


def branch_for(platform: str, equation: Any) -> Any:
    """The closed jaxpr that a `lax.platform_dependent` runs there, or `None` if it is not one."""
    if (platforms := equation.params.get("branches_platforms")) is None:
        return None
    pairs = zip(equation.params["branches"], platforms, strict=True)
    return next(branch for branch, names in pairs if names is None or platform in names)


def split_scan(equation: Any, args: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The arguments of a scan, as its constants, its initial carry and what it runs over."""
    body = equation.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        # The parameters that tell the carry from the rest differ between versions. Ranks do not.
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))

    stop = unstacked(equation.invars, body.in_avals)
    start = stop - unstacked(equation.outvars, body.out_avals)
    return args[:start], args[start:stop], args[stop:]


def _scan(equation: Any, args: list[Array], place: Place) -> list[Array]:
    body, (consts, init, xs) = equation.params["jaxpr"], split_scan(equation, args)
    carried, stop, length = len(init), len(consts) + len(init), equation.params["length"]

    def by_step(shape: Sequence[int]) -> Order:
        return 0, *(1 + axis for axis in order_of(shape[1:]))

    shapes = [atom.aval.shape for atom in equation.invars[stop:]]
    xs = [reorder(x, order_of(s), by_step(s)) for x, s in zip(xs, shapes, strict=True)]

    def step(carry: list[Array], now: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _run(body, [*consts, *carry, *now], "loop" if length > 1 else place)
        return results[:carried], results[carried:]

    last, ys = lax.scan(step, init, xs, length, equation.params["reverse"])
    shapes = [var.aval.shape for var in equation.outvars[carried:]]
    return [*last, *(reorder(y, by_step(s), order_of(s)) for y, s in zip(ys, shapes, strict=True))]
