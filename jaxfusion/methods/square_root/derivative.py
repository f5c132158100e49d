"""The derivative of the filter, which does not go through the roots.

A root has no derivative where its rank changes, but the estimate has. One step is a regression of
`b = [y, B u, previous mean]` on the unknowns `[x, previous x]`:

         | H   0 |                          |  R    -S'G'  0 |
    b  = | I  -F | unknowns + noise,   C =  | -G S  G Q G' 0 |,   P the previous covariance.
         | 0   I |                          |  0     0     P |

With `X` that first matrix, `M = [[C, X], [X', 0]]` is invertible whenever the innovation's
covariance is, and has its determinant up to sign. The solution of `M z = [b, 0]` ends with the
estimate of the unknowns, the last block of `M^-1` is minus their covariance, and `[b, 0]' z` is the
misfit. The roots give `M^-1` and `z` accurately, and every derivative is a product of those two:

    d M^-1 = -M^-1 dM M^-1        dz = M^-1 (db - dM z)        d log det M = trace(M^-1 dM)

A reading that is left out has a zero row and column in `M^-1`.
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.kalman.predict import Motion
from jaxfusion.linalg.small import matmul, sandwich, symmetrize
from jaxfusion.methods.square_root.scalars import Scalars, Sources, mix
from jaxfusion.methods.square_root.step import Rooted, Step, follow
from jaxfusion.models.model import Model
from jaxfusion.models.steps import map_steps, scan_steps, stepped


class Solved(NamedTuple):
    """The differentiable results of each step: `inverse` is `M^-1` and `solution` is `z`."""

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]
    log_likelihood: Float[Array, " *time"]
    inverse: Float[Array, "*time size size"]
    solution: Float[Array, "*time size"]


@final
class System(eqx.Module):
    """`M` and `[b, 0]`, with zeros in place of the previous estimate."""

    matrix: Float[Array, "*time size size"] = eqx.field(metadata=stepped(2))
    vector: Float[Array, "*time size"] = eqx.field(metadata=stepped(1))


def places(states: int) -> tuple[slice, slice, slice]:
    """The rows of `M` that belong to the motion, to the previous estimate, and to `x`."""
    n = states
    return slice(-4 * n, -3 * n), slice(-3 * n, -2 * n), slice(-2 * n, -n)


def system_of(model: Model, motion: Motion, values: Float[Array, "time reading"]) -> System:
    """The regression of every step. Its matrix has a time axis only if the model has one."""
    n, m, dtype = model.state_size, model.reading_size, values.dtype

    def matrix(model: Model, motion: Motion) -> Array:
        eye, zero, gap = jnp.eye(n, dtype=dtype), jnp.zeros((n, n), dtype), jnp.zeros((n, m), dtype)
        cross = gap
        if model.cross_cov is not None and motion.coupling is not None:
            cross = -matmul(motion.coupling, model.cross_cov)
        R = model.noise.matrix(m)
        C = jnp.block([[R, cross.T, gap.T], [cross, motion.cov, zero], [gap, zero, zero]])
        X = jnp.block([[model.sensor_matrix, gap.T], [eye, -motion.transition], [zero, eye]])
        return jnp.block([[C, X], [X.T, jnp.zeros((2 * n, 2 * n), dtype)]])

    none = jnp.zeros((len(values), n), dtype)
    drift = none if motion.drift is None else motion.drift
    undriven = Motion(motion.transition, motion.cov, None, motion.coupling)
    vector = jnp.concatenate([values, drift, none, none, none], axis=1)
    return System(map_steps(matrix, model, undriven), vector)


def invert(
    before: Rooted, step: Step, motion: Motion, sources: Sources, scalars: Scalars
) -> tuple[Array, Array]:
    """`M^-1` and `z` of one step, from the response of its means to each entry of `b`."""
    n, m, U = len(before.mean), len(scalars.values), before.root
    y, drift, earlier = jnp.split(jnp.eye(m + 2 * n, dtype=U.dtype), [m, m + n])
    state, errors = jax.vmap(follow, (1, None, None, 1), 1)(
        drift + matmul(motion.transition, earlier), step.gains, scalars.matrix, mix(sources, y)
    )
    white = errors * step.gains.weight[:, None]
    response = jnp.concatenate([state, earlier + matmul(matmul(step.gains.link, U).T, white)])
    root = jnp.pad(step.estimate.root, ((0, len(step.link.root) - n), (0, 0)))
    root = jnp.concatenate([root, matmul(step.link.root, U)], axis=1)
    inverse = jnp.block([[matmul(white.T, white), response.T], [response, -matmul(root.T, root)]])
    previous = before.mean + matmul(step.link.mean, U)
    return inverse, jnp.concatenate([matmul(step.innovations, white), step.estimate.mean, previous])


def tangents(solved: Solved, change: System, start: tuple[Array, Array]) -> Solved:
    """The tangent of `solved`, given those of the system and of the first mean and covariance."""
    _, past, x = places(len(start[0]))

    def forcing(now: Solved, change: System) -> tuple[Array, Array]:
        rows, push = now.inverse[x], change.vector - matmul(change.matrix, now.solution)
        return matmul(rows, push), sandwich(rows, change.matrix)

    # Only the previous estimate links the steps, so the loop is of the size of the state.
    def carry(earlier: tuple[Array, Array], now: Any) -> tuple[Any, Any]:
        (dm, dP), (A, pull, (mean, cov)) = earlier, now
        later = mean + matmul(A, dm - matmul(dP, pull)), symmetrize(cov + sandwich(A, dP))
        return later, (earlier, later)

    def complete(now: Solved, change: System, earlier: Any, later: Any) -> Solved:
        (dm, dP), inverse, z = earlier, now.inverse, now.solution
        push, shift = change.vector - matmul(change.matrix, z), dm - matmul(dP, z[past])
        log_det = (inverse * change.matrix).sum() + (inverse[past, past] * dP).sum()
        misfit = matmul(z, change.vector + push) + matmul(z[past], dm + shift)
        return Solved(
            later[0],
            later[1],
            -(log_det + misfit) / 2,
            -sandwich(inverse, change.matrix) - sandwich(inverse[:, past], dP),
            matmul(inverse, push) + matmul(inverse[:, past], shift),
        )

    steps = solved.inverse[:, x, past], solved.solution[:, past], map_steps(forcing, solved, change)
    _, (earlier, later) = scan_steps(carry, (start[0], symmetrize(start[1])), steps)
    return map_steps(complete, solved, change, earlier, later)
