"""The unscented Kalman filter, as linear regression on sigma points."""

import math
import numbers
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfusion.kalman.linearize import Linear, Residual, jacobian
from jaxfusion.linalg.small import diagonal, identity_like, matmul, semidefinite_root
from jaxfusion.methods.nonlinear.step import AbstractLinearizing
from jaxfusion.models.angles import Angles, whole_turns, wrap
from jaxfusion.models.priors import Gaussian
from jaxfusion.types.method import AbstractMethod


@final
class Unscented(AbstractLinearizing):
    """The unscented Kalman filter: fit a linear function to sigma points, and run `method`.

    For `n` states, and with `c = alpha^2 (n + kappa)`, the sigma points are the mean and the `2 n`
    points `mean +- sqrt(c) L[:, j]`, where `L` is the Cholesky factor of the covariance. Each of
    those has the weight `1 / (2 c)`. The mean has the weight `1 - n / c`, and in covariances
    `1 - alpha^2 + beta` more (Wan and van der Merwe, 2000).

    The covariance that the fit leaves unexplained is added to `Q` or to `R`. With the default
    `method` this gives exactly the usual unscented filter and smoother, with new sigma points for
    each update. Noise that is not additive counts among the `n` states. Covariances may be
    singular, and nothing is added to them.

    Args:
        method: Any recursive method. By default `WeightedMeasurement()`.
        alpha: The spread of the points. The defaults give no negative weight, so every covariance
            stays semidefinite.
        beta: The further weight of the mean in covariances. With 0, and the other defaults, this is
            the cubature filter.
        kappa: Another setting of the spread.

    Example:
        ```python
        swing = jf.NonlinearDynamics(lambda x, u: x - 0.5 * jnp.sin(x), 0.1)
        estimate = jf.filter(model.replace(dynamics=swing), y, jf.Unscented(jf.SquareRoot()))
        ```
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(
        self,
        method: AbstractMethod | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
    ) -> None:
        super().__init__(method)
        for name, value in {"alpha": alpha, "beta": beta, "kappa": kappa}.items():
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise ValueError(f"{name} is {value!r}. Give a finite Python number.")
        if alpha <= 0:
            raise ValueError(f"alpha is {alpha}. Give a number above zero, such as 1.")
        self.alpha, self.beta, self.kappa = float(alpha), float(beta), float(kappa)

    def _gain(self, states: int) -> float:
        outer = states / (self.alpha**2 * (states + self.kappa))  # The weight of all but the mean.
        return outer + abs(1 - outer)

    def linearize(
        self, function: Callable[[Array], Array], around: Gaussian, angles: Angles, turning: Angles
    ) -> Linear:
        """The regression of the function on the sigma points.

        Let `d+` and `d-` be its change from the mean to the two points along `L[:, j]`. Their odd
        part is explained by `A`, and their even part `s[j] = (d+ + d-) / 2` is not:

            A L[:, j] = (d+ - d-) / (2 sqrt(c))         value = f(mean) + b,  b = sum of s[j] / c
            residual = w0 b b' + sum of (s[j] - b) (s[j] - b)' / c

        `w0` is the weight of the mean in covariances.
        """
        mean, n = around.mean, len(around.mean)
        c = self.alpha**2 * (n + self.kappa)
        if c <= 0:
            raise ValueError(f"kappa is {self.kappa} for {n} states. Give more than {-n}.")
        root, inverse = semidefinite_root(around.cov, identity_like(around.cov))
        steps = math.sqrt(c) * jnp.stack([root, -root])
        centre, slope, _ = jacobian(function, around)
        slope = lax.stop_gradient(jnp.where(jnp.isfinite(slope), slope, 0))
        changes = jax.vmap(jax.vmap(lambda step: function(mean + step) - centre))(steps)
        if angles and turning:
            # A wide belief can put a point over half a turn away, and the slope tells how far.
            slope_of_turning = jnp.where(np.isin(np.arange(n), turning)[None], slope, 0)
            expected = matmul(steps[0], slope_of_turning.T)
            changes -= whole_turns(changes - jnp.stack([expected, -expected]), angles)
        else:
            changes = wrap(changes, angles)

        odd, even = (changes[0] - changes[1]) / (2 * math.sqrt(c)), (changes[0] + changes[1]) / 2
        exact = diagonal(root) == 0
        unexplored = jnp.where(exact[:, None], identity_like(root) - matmul(root.T, inverse), 0)
        matrix = _completed(matmul(odd.T, inverse), matmul(slope, unexplored))

        bias = even.sum(0) / c
        weights = np.array([2 - n / c - self.alpha**2 + self.beta, *[1 / c] * n], mean.dtype)
        loading = jnp.concatenate([bias[None], even - bias[None]]).T
        return Linear(centre + bias, matrix, Residual(loading, weights))


@jax.custom_jvp
def _completed(matrix: Array, unexplored: Array) -> Array:
    """`matrix`, and within a derivative `matrix + unexplored`.

    The points say nothing of a direction that has no variance, so the slope stands in there. That
    changes no estimate, and is left out of them to save time. But it makes the derivative by that
    variance right if the function is linear.
    """
    return matrix


@_completed.defjvp
def _completed_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0] + primals[1], tangents[0] + tangents[1]
