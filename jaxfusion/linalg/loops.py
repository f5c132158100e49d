"""A `lax.scan` that XLA compiles into one CPU kernel.

Newer versions of JAX do this unasked. JAX 0.10 does it only for tiny loop bodies, and otherwise
dispatches each operation of each iteration separately, which is ten times slower. It honours an
undocumented attribute on a call, and this module is the only place that knows of it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

Carry = TypeVar("Carry")

NEEDS_HINT = jax.__version_info__ < (0, 11)

# A hinted loop fails to compile if it holds an operation that needs XLA's runtime, so the hint is
# given only when all of its primitives, and those of their derivatives, are known not to.
_PLAIN = frozenset(
    """
    abs add add_any and broadcast_in_dim closed_call concatenate convert_element_type copy
    custom_jvp_call div eq exp ge gt integer_pow iota is_finite jit le log log1p lt max min mul ne
    neg not or pad reduce_and reduce_max reduce_min reduce_or reduce_sum reshape rev rsqrt scan
    select_n sign slice split sqrt square squeeze stack stop_gradient sub transpose unstack xor
    """.split()
)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    xs: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan`, as one kernel on the CPU if `step` is plain array arithmetic."""

    def plain(init: Carry, xs: Any) -> tuple[Carry, Any]:
        return lax.scan(step, init, xs, length=length, reverse=reverse)

    if not NEEDS_HINT:
        return plain(init, xs)

    @jax.jit
    def loop(init: Carry, xs: Any) -> tuple[Carry, Any]:
        # The hint is for the call as a whole, not for the calls within it.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return plain(init, xs)

    def hinted(init: Carry, xs: Any) -> tuple[Carry, Any]:
        # As a context, the hint also reaches the loops that differentiation derives from this one.
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return loop(init, xs)

    if not _is_plain(jax.make_jaxpr(plain)(init, xs).jaxpr):
        return plain(init, xs)
    return lax.platform_dependent(init, xs, cpu=hinted, default=plain)


def _is_plain(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(_is_plain(inner) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )
