"""Loops over tiny matrices, compiled well.

These mean exactly what `lax.scan` and a plain call mean, and use only JAX's public interface. The
tuning that makes them several times faster is in `primitive`, which has to use
interfaces that may change. So it is imported on first use, and with any JAX but those
that the tests run on, it is used only if it passes a probe.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

Carry = TypeVar("Carry")
Kernel = Callable[[Callable[[], Any]], Any]

# The probe would add a third of a second to the first call. For these the tests run it instead.
_TESTED_JAX = ((0, 10, 1), (0, 12, 1))


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    init: Carry,
    xs: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    skip: Array | None = None,
) -> tuple[Carry, Any]:
    """`lax.scan`, as one kernel on the CPU if `step` is plain array arithmetic.

    Where `skip` is true the carry stays as it is, and the output is zero.
    """
    places: list[Any] = []

    def storing_once(carry: Carry, x: Any) -> tuple[Carry, list[Any]]:
        # XLA would fill a buffer of its own for each mention of the same array.
        carry, y = step(carry, x)
        distinct = {id(leaf): leaf for leaf in jax.tree.leaves(y)}
        places[:] = [jax.tree.map(lambda leaf: list(distinct).index(id(leaf)), y)]
        return carry, list(distinct.values())

    body: Any = storing_once
    if skip is not None:
        take = jax.jit(storing_once)  # It is traced here, and the loop reuses that trace.
        shapes = take.eval_shape(init, jax.tree.map(lambda a: a[0], xs))
        body, xs = functools.partial(_unless_skipped, take, shapes), (xs, skip)
    last, stacks = kernel(functools.partial(lax.scan, body, init, xs, length, reverse))
    return last, jax.tree.map(lambda place: stacks[place], places[0])


def _unless_skipped(step: Callable[[Any, Any], Any], shapes: Any, carry: Any, now: Any) -> Any:
    x, skip = now

    def leave(carry: Any, _: Any) -> Any:
        kept = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), carry, shapes[0])
        return kept, [jnp.zeros(like.shape, like.dtype) for like in shapes[1]]

    if jax.default_backend() == "cpu":
        return lax.cond(skip, leave, step, carry, x)
    # On an accelerator a branch would make the host wait at every step.
    return jax.tree.map(functools.partial(jnp.where, skip), leave(carry, x), step(carry, x))


def kernel(compute: Callable[[], Any]) -> Any:
    """`compute()`, as one kernel on the CPU if it is plain array arithmetic."""
    tuned = tuned_kernel()
    return compute() if tuned is None else tuned(compute)


def while_loop(
    goes_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], init: Carry
) -> Carry:
    """`lax.while_loop`, for a `step` with kernels in it.

    JAX drops unused results everywhere but in such a loop, and XLA cannot drop those of a kernel.
    """
    if tuned_kernel() is None:
        return lax.while_loop(goes_on, step, init)
    from jaxfusion._jax.primitive import pruned

    return lax.while_loop(goes_on, lambda carry: pruned(lambda: step(carry)), init)


def if_any(condition: Array, general: Callable[[], Any], shortcut: Callable[[], Any]) -> Any:
    """`general()` if the condition holds, and otherwise `shortcut()`, which must then equal it.

    Under `vmap`, `lax.cond` would compute both. Here all runs go the general way if any needs it.
    A gradient recomputes that way, since every call would otherwise store room for its values.
    """
    # JAX hashes a branch, which fails for the method of a module that holds arrays.
    rare = jax.checkpoint(lambda: general(), prevent_cse=False)
    return lax.cond(unvmap_any(condition), rare, lambda: shortcut())


def run_once(function: Callable[[Array], Any], values: Array) -> Any:
    """`kernel(lambda: function(values))`, for a program that does nothing else.

    From JAX 0.11 on, XLA makes one kernel only of a loop. So this is a loop of one pass, which XLA
    cannot tell. If the first of `values` is NaN there is no pass, and the results are zero.
    """

    @jax.jit
    def once(values: Array) -> Any:  # `batch_last` knows it by this name.
        return function(values)

    if jax.default_backend() != "cpu" or jax.__version_info__ < (0, 11):
        return kernel(lambda: once(values))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, values))

    def step(carry: Any) -> Any:
        # What does not depend on the carry would be moved out of the loop.
        return False, kernel(lambda: once(jnp.where(carry[0], values, 0)))

    return while_loop(lambda carry: carry[0], step, (~jnp.isnan(values[0]), zeros))[1]


@functools.cache
def tuned_kernel() -> Kernel | None:
    """The tuned `kernel`, or `None` if it does not work with this JAX."""
    try:
        from jaxfusion._jax import primitive

        if jax.__version_info__ not in _TESTED_JAX:
            _probe(primitive.kernel)
    except Exception:
        logging.getLogger("jaxfusion").warning(
            "The tuned loops do not work with JAX %s. Results are the same without them, but "
            "some take longer. A newer jaxfusion may support this JAX.",
            jax.__version__,
        )
        return None
    return primitive.kernel


def _probe(kernel: Kernel) -> None:
    """Raise unless a loop in `kernel` is right after `vmap`, `grad` and compilation."""

    @jax.custom_jvp
    def times(x: Any, a: Any) -> Any:
        return x * a

    times.defjvp(lambda at, d: (times(*at), d[0] * at[1] + at[0] * d[1]))

    def sum_of_cubes(a: Any) -> Any:
        def step(x: Any, _: None) -> Any:
            return times(x, a), x

        return kernel(lambda: lax.scan(step, a, length=2))[0].sum()

    a = np.arange(32, dtype=np.float32).reshape(16, 2)
    # Compiling ahead of time keeps the probe out of any trace that is under way.
    gradient = jax.jit(jax.vmap(jax.grad(sum_of_cubes))).lower(a).compile()
    np.testing.assert_array_equal(gradient(a), 3 * a**2)
