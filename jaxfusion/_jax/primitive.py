"""The primitive that tunes a loop for its device.

On the CPU, two things are done to a loop of plain array arithmetic:

- Its batch axes go last, so that runs fill the vector units: see `batch_last`. No public call does
  that, since `vmap` puts the batch axis of a loop's state first, whatever its `in_axes`.
- It becomes one kernel. XLA dispatches each operation of each iteration separately unless it judges
  the loop small, and JAX 0.10 judges almost none so. An attribute on a call overrides that.

On a GPU each entry of a small matrix becomes an array of its own: see `entrywise`. The
environment variable `JAXFUSION_GPU_REWRITE=0` turns that off.

All this must be done after `grad` and `vmap` have rewritten the loop. The attribute is also
unforgiving: compilation fails if the call needs XLA's runtime, and aborts if it ignores an
argument. So the loop travels in a primitive that is the identity under every transformation, and is
rewritten when the final program is lowered. On other platforms it is left as it is.

Only this module and `scalars`, which it alone brings in, use JAX's unstable interfaces.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from jaxfusion._jax import batch_last, entrywise

HINTED = jax.__version_info__ < (0, 11)

# Primitives that never need the runtime. Products, factorisations, sorts and scatters may.
_PLAIN = (batch_last.ELEMENTWISE | batch_last.REDUCTIONS | batch_last.CALLS).union(
    """
    argmax argmin broadcast_in_dim concatenate cond dynamic_slice dynamic_update_slice iota name pad
    platform_index reshape rev scan slice split squeeze stack transpose unstack unvmap_any while
    """.split()
)


def kernel(compute: Callable[[], Any]) -> Any:
    """`compute()`, as one kernel on the CPU if it is plain array arithmetic."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    open_ = [isinstance(const, jax.core.Tracer) for const in traced.consts]
    args = _pick(open_, traced.consts)
    if traced.effects:  # A print, say, needs the runtime, and must be seen from outside.
        return jax.tree.unflatten(jax.tree.structure(shapes), _call(traced, []))

    def function(*args: Array) -> list[Array]:
        return _call(core.ClosedJaxpr(traced.jaxpr, _merge(open_, args, traced.consts)), [])

    results = _kernel.bind(*args, jaxpr=jax.make_jaxpr(function)(*args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def pruned(compute: Callable[[], Any]) -> Any:
    """`compute()`, without the operations on which no result depends."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr, _ = pe.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    results = _call(core.ClosedJaxpr(jaxpr, traced.consts), [])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _call(jaxpr: Any, args: Sequence[Any]) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*args)


def _merge(chosen: Sequence[bool], new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    """`old`, with `new` in the chosen places."""
    rest = iter(new)
    return [next(rest) if choose else value for choose, value in zip(chosen, old, strict=True)]


def _pick(chosen: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [value for choose, value in zip(chosen, values, strict=True) if choose]


def _jvp(primals: Any, tangents: Any, *, jaxpr: Any) -> tuple[list[Array], list[Any]]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in jaxpr.out_avals]

    def function(*args: Array) -> tuple[list[Array], list[Array]]:
        results = _call(jaxpr, _merge(moving, args, primals))
        return _pick(smooth, results), results

    _, linear, results = kernel(
        lambda: jax.linearize(function, *_pick(moving, primals), has_aux=True)
    )
    changes = kernel(lambda: linear(*_pick(moving, tangents)))
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    return results, _merge(smooth, changes, zeros)


def _transpose(cotangents: Any, *args: Any, jaxpr: Any) -> list[Any]:
    linear = [ad.is_undefined_primal(arg) for arg in args]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def function(*values: Array) -> list[Array]:
        return _pick(used, _call(jaxpr, _merge(linear, values, args)))

    shapes = [jax.ShapeDtypeStruct(arg.aval.shape, arg.aval.dtype) for arg in _pick(linear, args)]
    results = kernel(lambda: jax.linear_transpose(function, *shapes)(_pick(used, cotangents)))
    return _merge(linear, results, [None] * len(args))


def _batch(args: Any, axes: Any, *, jaxpr: Any) -> tuple[list[Array], list[int | None]]:
    # Each result keeps the batch axis that it would have outside a kernel. Runs share covariances
    # because those have none, and a derivative rule must agree with its function on the axes.
    found: list[int | None] = []

    def function(*args: Array) -> list[Array]:
        results = _call(jaxpr, args)
        found.extend(getattr(result, "batch_dim", None) for result in results)
        return results

    def compute() -> list[Array]:
        results = zip(jax.vmap(function, tuple(axes))(*args), found, strict=True)
        return [a[0] if axis is None else jnp.moveaxis(a, 0, axis) for a, axis in results]

    return kernel(compute), found


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # JAX 0.12 passes another argument before it.
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr = equation.params["jaxpr"]
    pruned, needed = pe.dce_jaxpr(jaxpr.jaxpr, used)
    return needed, equation.replace(
        invars=_pick(needed, equation.invars),
        outvars=_pick(used, equation.outvars),
        params={"jaxpr": core.ClosedJaxpr(pruned, jaxpr.consts)},
    )


def _to_low_level(*args: Array, jaxpr: Any) -> list[Array]:
    # With `jax_custom_jvp3`, JAX expands custom derivatives into plain operations before lowering.
    traced: Any = jax.jit(lambda *args: _call(jaxpr, args)).trace(*args)
    return _kernel.bind(*args, jaxpr=traced.lojax.jaxpr)


def _inline(*args: Array, jaxpr: Any) -> list[Array]:
    return _call(jaxpr, args)


def _lower_for_cpu(context: Any, *args: Any, jaxpr: Any) -> Any:
    return mlir.lower_fun(_for_cpu(context, jaxpr))(context, *args, jaxpr=jaxpr)


def _for_cpu(context: Any, jaxpr: Any) -> Callable[..., list[Array]]:
    if not _is_plain(jaxpr.jaxpr):
        return _inline
    # A program that XLA is left to spread over devices may get collectives, which need the runtime.
    spread = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    return _hinted if HINTED and not spread else _batch_last


def _entrywise(*args: Array, jaxpr: Any) -> list[Array]:
    if os.environ.get("JAXFUSION_GPU_REWRITE") == "0":
        return _call(jaxpr, args)
    return entrywise.evaluate(jaxpr, args)


def _batch_last(*args: Array, jaxpr: Any) -> list[Array]:
    return batch_last.evaluate(jaxpr, args)


def _hinted(*args: Array, jaxpr: Any) -> list[Array]:
    filled = [arg.size > 0 for arg in args]

    @jax.jit
    def call(*given: Array) -> tuple[list[Array], list[Array]]:
        empty = [None if arg.size else jnp.zeros(arg.shape, arg.dtype) for arg in args]
        # The second result makes sure that no argument is ignored.
        corners = [lax.slice(arg, (0,) * arg.ndim, (1,) * arg.ndim) for arg in given]
        return batch_last.evaluate(jaxpr, _merge(filled, given, empty)), [a != 0 for a in corners]

    # XLA would copy a constant argument into the call, and so come to ignore it.
    results, corners = call(*lax.optimization_barrier(_pick(filled, args)))
    set_xla_metadata(corners[:1], xla_cpu_small_call="true", inlineable="false")
    return results


def _is_plain(jaxpr: Any, rewritten: bool = True) -> bool:
    """Whether it needs no runtime. Small products are `rewritten` where `batch_last` reaches."""

    def is_plain(equation: Any) -> bool:
        name, inners = equation.primitive.name, core.jaxprs_in_params(equation.params)
        if name not in _PLAIN:
            return rewritten and batch_last.is_small_product(equation)
        return all(_is_plain(inner, rewritten and name != "while") for inner in inners)

    return all(map(is_plain, jaxpr.eqns))


_kernel = core.Primitive("jaxfusion_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_inline)
_kernel.def_abstract_eval(lambda *avals, jaxpr: jaxpr.out_avals)
ad.primitive_jvps[_kernel] = _jvp
ad.primitive_transposes[_kernel] = _transpose
batching.primitive_batchers[_kernel] = _batch
pe.dce_rules[_kernel] = _prune
mlir.register_lowering(_kernel, mlir.lower_fun(_inline))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
for _platform in ("cuda", "rocm"):
    mlir.register_lowering(_kernel, mlir.lower_fun(_entrywise), platform=_platform)
_kernel.to_lojax = _to_low_level
