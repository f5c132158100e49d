"""Evaluating a loop with each entry of a small matrix as an array of its own, over the runs.

A GPU spends a step on small matrices launching kernels: one for nearly every sum, transpose or
slice. Entry by entry there are none of those, only elementwise arithmetic: see `entries`. XLA fuses
that into a few kernels where it differs by run, and `scalars` does where all runs share it. The
arithmetic is the same.

The time to compile limits how much is split. The arrays of the runs, or the shared ones, stay whole
if they would make too many operations. So do those of an operation that has no rule. Such a step
still has its loops over rows written out, and its constant terms computed ahead of it.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfusion._jax import entries, scalars
from jaxfusion._jax.batch_last import CALLS, branch_for, called, split_scan
from jaxfusion._jax.entries import Value, run_axes, shape_of_entries
from jaxfusion._jax.fission import recursion_and_rest
from jaxfusion._jax.turned import SHORT

# The most operations of a step: on the entries of the runs, on shared entries, and on whole arrays.
# Each limit keeps a compilation to about half a minute.
_MOST_BY_RUN, _MOST_SHARED, _MOST_WHOLE = 2500, 16000, 2000
# A shared entry that a step reads or writes takes as long to compile as this many operations.
_OPERATIONS_PER_ACCESS = 20
# A step over many runs that is split into at most this many is written out twice, to save launches.
_FEW_OPERATIONS = 1000
# A loop inside a step is written out if it has at most this many turns.
_MOST_TURNS = 2 * SHORT
# Results of up to this many entries are stored by one kernel. With larger ones it compiles slowly.
_LARGEST_JOINED = 1024


class _Layout(NamedTuple):
    """How the arrays of a loop are held.

    Attributes:
        runs: The length of the axis that is not split, if there is one.
        split_by_run: Whether arrays with that axis are split into entries.
        split_shared: Whether those without it are.
    """

    runs: int | None
    split_by_run: bool
    split_shared: bool

    def splits(self, *arrays: Any) -> bool:
        """Whether an operation on these arrays is done entry by entry."""
        most = max(len(run_axes(array.shape, self.runs)) for array in arrays)
        return self.split_shared if most == 0 else self.split_by_run and most == 1


def evaluate(closed: Any, args: Sequence[Array]) -> list[Array]:
    """The results of a closed jaxpr, whose loops are run entry by entry if they are small."""
    return [value.array for value in _run(closed, [Value.of(arg, None) for arg in args], None)]


def _run(closed: Any, args: Sequence[Value], layout: _Layout | None) -> list[Value]:
    """The results of a closed jaxpr. Outside a loop there is no `layout`."""
    jaxpr, runs = closed.jaxpr, layout and layout.runs
    given = [*(Value.of(const, runs) for const in closed.consts), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Value:
        if hasattr(atom, "val"):
            return Value.of(np.asarray(atom.val, atom.aval.dtype), runs)
        return values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, [read(atom) for atom in equation.invars], layout)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, args: list[Value], layout: _Layout | None) -> list[Value]:
    primitive, params, runs = equation.primitive, equation.params, layout and layout.runs
    avals = [var.aval for var in equation.outvars]
    if primitive.name in CALLS:
        return _run(called(equation), args, layout)
    if (branch := branch_for("cuda", equation)) is not None:
        return _run(branch, args[1:], layout)
    if primitive.name == "scan" and layout and _is_short(equation):
        return _write_out(equation, args, layout)
    if primitive.name == "scan" and not layout and (chosen := _layout_of(params["jaxpr"])):
        return [Value.of(a, runs) for a in _loop(equation, [arg.array for arg in args], chosen)]
    if not layout:
        return entries.bind(equation, args, None)
    if avals and layout.splits(*args, *avals) and (split := entries.apply(equation, args, runs)):
        return [Value.from_entries(*pair, runs) for pair in zip(split, avals, strict=True)]
    return entries.apply_to_whole(equation, args, runs)


def _is_short(scan: Any) -> bool:
    return 0 < scan.params["length"] <= _MOST_TURNS


def _layout_of(body: Any) -> _Layout | None:
    """The layout for the body of a loop, or `None` if it is too large to rewrite."""
    avals = (*body.in_avals, *body.out_avals)
    long = {size for aval in avals for size in aval.shape if size > SHORT}
    runs = max(long, default=None)
    if any(len(run_axes(aval.shape, runs)) > 1 for aval in avals):
        return None
    shared, by_run, whole = _operations(body, runs)
    shared += _OPERATIONS_PER_ACCESS * sum(aval.size for aval in avals if runs not in aval.shape)
    layout = _Layout(runs, bool(by_run <= _MOST_BY_RUN), bool(shared <= _MOST_SHARED))
    small = layout.split_by_run or len(long) == 1
    return layout if small and whole <= _MOST_WHOLE else None


def _operations(closed: Any, runs: int | None) -> np.ndarray:
    """About how many operations a jaxpr has once its short loops are written out: on shared
    entries, on the entries of the runs, and, if nothing is split, on whole arrays."""
    total = np.zeros(3, int)
    for equation in closed.jaxpr.eqns:
        name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
        by_run = int(any(runs in shape for shape in shapes))
        if name in CALLS:
            total += _operations(called(equation), runs)
        elif (branch := branch_for("cuda", equation)) is not None:
            total += _operations(branch, runs)
        elif name == "scan" and _is_short(equation):
            total += equation.params["length"] * _operations(equation.params["jaxpr"], runs)
        elif name in entries.ELEMENTWISE or name in entries.REDUCERS:
            total[by_run] += max(math.prod(shape_of_entries(shape, runs)) for shape in shapes)
            total[2] += 1
        elif name == "dot_general":
            terms = [shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0]]
            shape = (*equation.outvars[0].aval.shape, *terms)
            total[by_run] += 2 * math.prod(shape_of_entries(shape, runs))
            total[2] += 1
    return total


def _write_out(scan: Any, args: list[Value], layout: _Layout) -> list[Value]:
    """A short loop, as one copy of its body after another."""
    (consts, carry, xs), length, runs = split_scan(scan, args), scan.params["length"], layout.runs

    def row(x: Value, i: int) -> Value:
        if length == runs or not layout.splits(x):
            return Value.of(x.array[i], runs)
        like = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        return Value.from_entries(x.entries[i, ...], like, runs)

    def stack(rows: Sequence[Value], like: Any) -> Value:
        if length == runs or not layout.splits(like):
            return Value.of(jnp.stack([each.array for each in rows]), runs)
        return Value.from_entries(np.stack([each.entries for each in rows]), like, runs)

    ys: list[list[Value]] = [[]] * length
    for i in reversed(range(length)) if scan.params["reverse"] else range(length):
        results = _run(scan.params["jaxpr"], [*consts, *carry, *(row(x, i) for x in xs)], layout)
        carry, ys[i] = results[: len(carry)], results[len(carry) :]
    stacked = (var.aval for var in scan.outvars[len(carry) :])
    return [*carry, *map(stack, zip(*ys, strict=True), stacked)]


def _loop(scan: Any, args: list[Array], layout: _Layout) -> list[Array]:
    """The results of a loop over steps.

    A factorisation of a larger shared matrix launches kernels for each of its rows. If no later
    step waits for it, as with the fusion of tracks, it is done afterwards for all steps at once.
    """
    body, (consts, init, xs) = scan.params["jaxpr"], split_scan(scan, args)
    recursion, rest = recursion_and_rest(body, len(consts), len(init))
    if layout.split_shared or not _has_long_shared_loop(rest, layout.runs):
        return _scan(body, consts, init, xs, scan.params, layout)
    results = _scan(recursion, consts, init, xs, scan.params, layout)

    def finish(*now: Array) -> list[Array]:
        given = [Value.of(array, layout.runs) for array in (*consts, *now)]
        return [value.array for value in _run(rest, given, _Layout(layout.runs, False, False))]

    at_once = jax.vmap(finish, axis_size=scan.params["length"])
    return [*results[: len(init)], *at_once(*xs, *results[len(init) :])]


def _has_long_shared_loop(closed: Any, runs: int | None) -> bool:
    def is_one(equation: Any) -> bool:
        if equation.primitive.name in CALLS:
            return _has_long_shared_loop(called(equation), runs)
        shared = all(runs not in var.aval.shape for var in equation.outvars)
        return shared and equation.primitive.name == "scan" and equation.params["length"] > SHORT

    return any(map(is_one, closed.jaxpr.eqns))


def _scan(body: Any, consts: Any, init: Any, xs: Any, params: Any, layout: _Layout) -> list[Array]:
    length, runs = params["length"], layout.runs
    carried = [Value.of(array, runs) for array in init]

    def step(packed: Any, now: list[Array]) -> tuple[Any, Any]:
        given, rows = ([Value.of(a, runs) for a in arrays] for arrays in (consts, now))
        results = _run(body, [*given, *_unpack(packed, carried, layout), *rows], layout)
        ys = [y.array for y in results[len(init) :]]
        return _pack(results[: len(init)], layout), _join(ys, runs)

    shared, by_run, _ = _operations(body, runs)
    few = by_run + shared * layout.split_shared <= _FEW_OPERATIONS
    twice = runs and few and length % 2 == 0
    start, rows = _pack(carried, layout), [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in xs]
    fused = scalars.loop_body(step, start, rows, runs=runs)
    last, joined = lax.scan(fused, start, xs, length, params["reverse"], 2 if twice else 1)
    stacked = body.out_avals[len(init) :]
    return [
        *(each.array for each in _unpack(last, carried, layout)),
        *_separate(joined, stacked, runs),
    ]


def _pack(values: list[Value], layout: _Layout) -> tuple[list[Array], dict[str, Array]]:
    """The whole arrays and the entries of the runs; and the shared entries, in one vector for each
    dtype. As scalars, XLA would copy each of those with a kernel of its own."""
    arrays: list[Array] = []
    shared: dict[str, list[Array]] = collections.defaultdict(list)
    for value in values:
        if not layout.splits(value):
            arrays.append(value.array)
        elif value.run_axes:
            arrays += [jnp.broadcast_to(entry, (layout.runs,)) for entry in value.entries.flat]
        elif value.entries.size:
            shared[str(value.dtype)] += list(value.entries.flat)
    return arrays, {dtype: jnp.stack(each) for dtype, each in shared.items()}


def _unpack(packed: Any, like: list[Value], layout: _Layout) -> Iterator[Value]:
    """The inverse of `_pack`."""
    arrays, shared = iter(packed[0]), {k: iter(jnp.unstack(a)) for k, a in packed[1].items()}
    for each in like:
        if layout.splits(each):
            source = arrays if each.run_axes else shared.get(str(each.dtype), iter(()))
            size = math.prod(shape_of_entries(each.shape, layout.runs))
            yield Value.from_entries([next(source) for _ in range(size)], each, layout.runs)
        else:
            yield Value.of(next(arrays), layout.runs)


def _is_joined(array: Any, runs: int | None) -> bool:
    return runs not in array.shape and array.size <= _LARGEST_JOINED


def _join(arrays: list[Array], runs: int | None) -> tuple[list[Array], dict[str, Array]]:
    """The large arrays and those of the runs; and the others, in one vector for each dtype. Storing
    a result of a step takes a kernel, and a gradient stores dozens."""
    small = collections.defaultdict(list)
    for array in arrays:
        if _is_joined(array, runs):
            small[str(array.dtype)].append(jnp.ravel(array))
    large = [array for array in arrays if not _is_joined(array, runs)]
    return large, {dtype: jnp.concatenate(parts) for dtype, parts in small.items()}


def _separate(joined: Any, avals: Sequence[Any], runs: int | None) -> Iterator[Array]:
    """The inverse of `_join`, for the stacked results of all steps."""
    large, taken = iter(joined[0]), collections.Counter[str]()
    for aval in avals:
        if not _is_joined(aval, runs):
            yield next(large)
        else:
            dtype, size = str(aval.dtype), aval.size
            stack = joined[1][dtype][:, taken[dtype] : taken[dtype] + size]
            yield stack.reshape(len(stack), *aval.shape)
            taken[dtype] += size
