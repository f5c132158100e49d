"""The derivative of a step, which does not go through the roots.

A root has no derivative where its rank changes, but the estimate has. Let `e` be the error of the
previous estimate, `P` its covariance, `m` the predicted mean, and `C` the model's `cross_cov`. One
step is a regression of `b = [y, m, 0]` on the unknowns `[x, e]`:

         | H   0 |                          |  R    -C'G'  0 |
    b  = | I  -F | unknowns + noise,   N =  | -G C  G Q G' 0 |,   the covariance of that noise.
         | 0   I |                          |  0     0     P |

With `X` that first matrix, `M = [[N, X], [X', 0]]` is invertible whenever the innovation's
covariance is, and has the same determinant up to sign. The solution of `M z = [b, 0]` ends with the
estimate of the unknowns, the last block of `M^-1` is minus their covariance, and `[b, 0]' z` is the
NIS. The roots give `M^-1` and `z` accurately, and every derivative is a product of those two:

    d M^-1 = -M^-1 dM M^-1        dz = M^-1 (db - dM z)        d log det M = trace(M^-1 dM)

A reading that is left out has a zero row and column in `M^-1`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.step import Step
from jaxfusion.kalman.update import Update
from jaxfusion.linalg.small import identity_like, matmul, symmetrize
from jaxfusion.methods.square_root.scalars import decorrelate
from jaxfusion.methods.square_root.update import RootUpdate, update_mean

# M has four rows for each state, so its products stay plain arithmetic up to a larger size.
_PLAIN_SIZE = 40


class Regression(NamedTuple):
    """The results of a step that have a derivative: `inverse` is `M^-1` and `vector` is `z`.

    `sensitivities` are the score, information and contraction of an `Update`. They are also blocks
    of those two, but cost far less alone.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    log_det: Float[Array, ""]
    nis: Float[Array, ""]
    inverse: Float[Array, "size size"]
    vector: Float[Array, " size"]
    sensitivities: tuple[Array, Array, Array]

    def as_update(self, dof: Array, code: Array, rounding: Rounding) -> Update:
        """As an `Update`."""
        return Update(
            self.mean, self.cov, *self.sensitivities, self.log_det, self.nis, dof, code, rounding
        )


def _places(n: int) -> tuple[slice, slice]:
    """The rows of `M` that belong to the predicted mean, and to `x`."""
    return slice(-4 * n, -3 * n), slice(-2 * n, -n)


def _product(a: Array, b: Array) -> Array:
    return matmul(a, b, plain_up_to=_PLAIN_SIZE)


def regression_system(
    predicted_mean: Array, previous_cov: Array, step: Step
) -> tuple[Array, Array]:
    """`M` and `[b, 0]`."""
    model, motion, dtype = step.model, step.motion, predicted_mean.dtype
    n, m = model.state_size, model.reading_size
    eye, zero, wide = jnp.eye(n, dtype=dtype), jnp.zeros((n, n), dtype), jnp.zeros((n, m), dtype)
    cross = wide
    if model.cross_cov is not None and motion.noise_gain is not None:
        cross = -matmul(motion.noise_gain, model.cross_cov)
    R, P = model.noise.matrix(m), symmetrize(previous_cov)
    N = jnp.block([[R, cross.T, wide.T], [cross, motion.cov, zero], [wide, zero, P]])
    X = jnp.block([[model.sensor_matrix, wide.T], [eye, -motion.transition], [zero, eye]])
    M = jnp.block([[N, X], [X.T, jnp.zeros((2 * n, 2 * n), dtype)]])
    return M, jnp.concatenate([step.values, predicted_mean, jnp.zeros(3 * n, dtype)])


def sensitivities(update: RootUpdate, step: Step) -> tuple[Array, Array, Array]:
    """`H' S^-1 e`, `H' S^-1 H` and `I - K H`, from the step's response to its predicted mean."""
    scalars, gains, eye = step.terms[1], update.gains, identity_like(update.root)
    contraction, innovations = jax.vmap(update_mean, (1, None, None, None), 1)(
        eye, gains, scalars.matrix, jnp.zeros_like(scalars.values)
    )
    white = innovations * gains.weight[:, None]
    return -_product(update.innovations, white), _product(white.T, white), contraction


def invert(previous_root: Array, update: RootUpdate, step: Step) -> tuple[Array, Array]:
    """`M^-1` and `z`, from the response of the step's means to each entry of `b`."""
    (sources, scalars), U, gains = step.terms, previous_root, update.gains
    n, m = len(U), len(scalars.values)
    y, predicted, error = jnp.split(jnp.eye(m + 2 * n, dtype=U.dtype), [m, m + n])
    state, innovations = jax.vmap(update_mean, (1, None, None, 1), 1)(
        predicted + _product(step.motion.transition, error),
        gains,
        scalars.matrix,
        decorrelate(sources, y),
    )
    white = innovations * gains.weight[:, None]
    response = jnp.concatenate([state, error + _product(_product(gains.previous, U).T, white)])
    root = jnp.pad(update.root, ((0, len(update.previous.root) - n), (0, 0)))
    root = jnp.concatenate([root, _product(update.previous.root, U)], axis=1)
    inverse = jnp.block(
        [[_product(white.T, white), response.T], [response, -_product(root.T, root)]]
    )
    parts = _product(update.innovations, white), update.mean, matmul(update.previous.mean, U)
    return inverse, jnp.concatenate(parts)


def tangent(solution: Regression, dM: Array, db: Array) -> Regression:
    """The tangent of `solution`, given those of `M` and `[b, 0]`."""
    inverse, z, (predicted, x) = solution.inverse, solution.vector, _places(len(solution.mean))
    residual = db - _product(dM, z)
    columns = _product(dM, inverse[:, predicted])
    return Regression(
        mean=_product(inverse[x], residual),
        cov=symmetrize(_product(_product(inverse[x], dM), inverse[x].T)),
        log_det=(inverse * dM).sum(),
        nis=_product(z, db + residual),
        inverse=-_product(_product(inverse, dM), inverse),
        vector=_product(inverse, residual),
        sensitivities=(
            -_product(inverse[predicted], residual),
            -_product(inverse[predicted], columns),
            -_product(inverse[x], columns),
        ),
    )
