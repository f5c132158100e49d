"""Replacing a model's functions by linear ones, near a belief.

    f(x) ~ value + A (x - mean) + e,        cov(e) = residual

A *rule* finds these from a function and a belief. `jacobian` is that of the extended Kalman filter.
The result is an ordinary linear model, whose `control` is the identity and whose inputs are the
constant term of the move. So any method can take it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.predictions import without_undetermined
from jaxfusion.linalg.small import SMALL, diagonal, from_diagonal, matmul, sandwich, symmetrize
from jaxfusion.models.angles import Angles, whole_turns, wrap
from jaxfusion.models.dynamics import Dynamics, unchecked_dynamics
from jaxfusion.models.model import Model
from jaxfusion.models.noise import CommonModeNoise, DenseNoise
from jaxfusion.models.nonlinear import NonlinearDynamics
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import changed, index_steps
from jaxfusion.types.data import Data
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


class Residual(NamedTuple):
    """The covariance `loading diag(weights) loading'`."""

    loading: Float[Array, "output term"]
    weights: Float[np.ndarray, " term"]

    @property
    def cov(self) -> Float[Array, "output output"]:
        """The covariance written out."""
        return symmetrize(matmul(self.loading * self.weights[None], self.loading.T))


class Linear(NamedTuple):
    """The terms of the equation at the top of this file. A `residual` of `None` is zero."""

    value: Float[Array, " output"]
    matrix: Float[Array, "output input"]
    residual: Residual | None = None


# `rule(function, around, angles, turning)`. The function's results at `angles` may jump by whole
# turns. Of its arguments, those at `turning` can carry such a result over half a turn away.
Rule = Callable[[Callable[[Array], Array], Gaussian, Angles, Angles], Linear]


def jacobian(function: Callable[[Array], Array], around: Gaussian, *_: Any) -> Linear:
    """The rule that takes the function's value and derivative at the mean."""
    matrix, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(around.mean)
    return Linear(value, matrix)


def rule_of(method: Any) -> Rule:
    """The rule by which `method` linearises: its `linearize`, if it has one."""
    return getattr(method, "linearize", jacobian)


class LinearMove(NamedTuple):
    """The move of one step: `x <- F x + drift + G w`, and its `Failure`."""

    dynamics: Dynamics
    drift: Any
    code: Int[Array, ""] | int


def linear_move(
    rule: Rule,
    model: Model,
    start: Gaussian,
    inputs: Array | None,
    moves: Bool[Array, ""] | None,
    noise: Float[Array, " noise"] | None = None,
) -> LinearMove:
    """The dynamics of one step, linearised near the state `start` and the process `noise`.

    By default that noise is zero. The drift also wraps the angles of the moved mean.
    """
    dynamics, n, dtype = model.dynamics, model.state_size, start.mean.dtype
    eye = jnp.eye(n, dtype=dtype)
    if not isinstance(dynamics, NonlinearDynamics):
        B = dynamics.control
        drift = None if B is None or inputs is None else matmul(B, inputs)
        return LinearMove(changed(dynamics, control=None if drift is None else eye), drift, 0)

    k, q, rest = dynamics.own_states or 0, dynamics.own_noise, dynamics.linear_part
    Q, G, around = rest.noise_cov, rest.noise_gain, _first(start, k)
    if q:
        w = jnp.zeros(q, dtype) if noise is None else noise[:q]
        around = unchecked_gaussian(jnp.r_[around.mean, w], jsl.block_diag(around.cov, Q[:q, :q]))

    def move(z: Array) -> Array:
        moved = _only_if(moves, lambda z: dynamics.move(z[:k], inputs, z[k:]))(z)
        return moved if moves is None else jnp.where(moves, moved, z[:k])

    value, A, residual = found = rule(move, around, dynamics.angles, tuple(range(k + q)))
    code = flag(_is_finite(around) & ~_finite_rows(found).all(), Failure.DYNAMICS_NOT_FINITE)

    drift = _padded(wrap(value, dynamics.angles) - matmul(A, around.mean), n)
    F = A[:, :k] if k == n else jsl.block_diag(A[:, :k], dynamics.appended)
    if q:
        G = A[:, k:] if k == n or G is None else G + _padded(A[:, k:], n, len(Q))
    if residual is not None and model.cross_cov is None:
        added = _padded(residual.cov, n, n)
        Q, G = added + (Q if G is None else symmetrize(sandwich(G, Q))), None
    elif (
        residual is not None
    ):  # `cross_cov` refers to `w`, so the residual becomes further entries.
        Q, G = jsl.block_diag(Q, residual.cov), jnp.hstack([eye if G is None else G, eye[:, :k]])
    return LinearMove(unchecked_dynamics(F, Q, G, eye), drift, code)


def with_dynamics(model: Model, dynamics: Dynamics) -> Model:
    """The linear part of `model`, with the dynamics of a `LinearMove`."""
    S = model.cross_cov
    S = None if S is None else _padded(S, dynamics.noise_size, S.shape[1])
    return changed(model, dynamics=dynamics, cross_cov=S, sensor_functions=())


def linear_step(
    rule: Rule, model: Model, move: LinearMove, around: Gaussian, row: Data
) -> tuple[Model, Data, Int[Array, ""] | int]:
    """The linear model and data of one step, with its sensors linearised near `around`.

    The third result is the step's `Failure`. The offset of an angle gains the whole turns that put
    its innovation in `[-pi, pi]`. A missing reading is not evaluated, and its row of `H` is zero.
    """
    linear, code = with_dynamics(model, move.dynamics), move.code
    H, noise, dtype = model.sensor_matrix, model.noise, around.mean.dtype
    offset = jnp.zeros(len(H), dtype) if model.offset is None else model.offset
    angles, k = model.reading_angles, model.states_read_by_functions
    if k:
        seen, turning = _first(around, k), tuple(i for i in model.dynamics.angles if i < k)
        read = functools.partial(read_functions, model, u=row.inputs, observed=row.observed)
        value, A, residual = found = rule(read, seen, angles, turning)
        H, offset = H + _padded(A, *H.shape), offset + (value - matmul(A, seen.mean))
        noise = noise if residual is None else _with_residual(model, residual)
        code = jnp.maximum(code, jnp.where(_is_finite(seen), _sensor_code(model, found), 0))
    if angles:
        innovation = row.readings - offset - matmul(H, without_undetermined(around)[0].mean)
        offset += whole_turns(lax.stop_gradient(jnp.where(row.mask, innovation, 0)), angles)
    linear = changed(linear, sensor_matrix=H, offset=offset, noise=noise)
    return linear, changed(row, inputs=move.drift), code


def read_functions(model: Model, x: Array, u: Array | None, observed: Array | None) -> Array:
    """What the sensors' functions add to one step's readings, with zero in the gaps."""
    parts, functions = [], dict(zip(model.sensor_names, model.sensor_functions, strict=False))
    for name, columns in model.columns.items():
        if (sensor := functions.get(name)) is None or sensor.callable is None:
            parts.append(jnp.zeros(columns.stop - columns.start, x.dtype))
        else:
            needed = None if observed is None else observed[columns]
            parts.append(_only_if(needed, functools.partial(sensor.read, name, u=u))(x))
    return jnp.concatenate(parts)


def trace_functions(model: Model, u: Any) -> None:
    """Call a model's functions with inputs like `u`, so that it has their programs from then on."""

    def call(model: Model, x: Array) -> None:
        if isinstance(dynamics := model.dynamics, NonlinearDynamics):
            dynamics.move(x[: dynamics.own_states], u, jnp.zeros(dynamics.own_noise, x.dtype))
        read_functions(model, x, u, None)

    if not model.is_linear:
        jax.eval_shape(call, index_steps(model, 0), jnp.zeros(model.state_size, model.dtype))


def _only_if(needed: Array | None, function: Callable[..., Array]) -> Callable[[Array], Array]:
    """`function` where it is `needed`, and zero elsewhere.

    Masking its result is not enough for a gradient, in which zero times NaN is NaN. So if none of
    the result is needed, the derivative is also cut off from all that the function depends on.
    """
    if needed is None:
        return function

    def masked(x: Array) -> Array:
        explicit, captured = jax.closure_convert(lambda x: function(x), x)
        cut = (jnp.where(needed.any(), a, lax.stop_gradient(a)) for a in (x, *captured))
        return jnp.where(needed, explicit(*cut), 0)

    return masked


def _with_residual(model: Model, residual: Residual) -> Any:
    """The model's noise plus the `residual`. For many readings the noise keeps its structure."""
    m = model.reading_size
    if m <= SMALL or (residual.weights < 0).any():
        return DenseNoise(model.noise.matrix(m) + residual.cov)
    weights = jnp.asarray(residual.weights, residual.loading.dtype)
    return CommonModeNoise(model.noise, from_diagonal(weights), residual.loading)


def _sensor_code(model: Model, found: Linear) -> Int[Array, ""]:
    """`SENSOR_NOT_FINITE` plus the position of the last sensor that it applies to, or zero."""
    owner = np.repeat(np.arange(len(model.sensor_sizes), dtype=np.int32), model.sensor_sizes)
    return jnp.where(_finite_rows(found), 0, np.int32(Failure.SENSOR_NOT_FINITE) + owner).max()


def _finite_rows(found: Linear) -> Bool[Array, " output"]:
    return jnp.isfinite(found.value) & jnp.isfinite(found.matrix).all(1)


def _is_finite(belief: Gaussian) -> Bool[Array, ""]:
    return jnp.isfinite(belief.mean).all() & jnp.isfinite(diagonal(belief.cov)).all()


def _first(belief: Gaussian, states: int) -> Gaussian:
    return unchecked_gaussian(belief.mean[:states], belief.cov[:states, :states])


def _padded(array: Array, *shape: int) -> Array:
    """`array` with zeros after its entries, up to this shape."""
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return array if shape == array.shape else jnp.pad(array, widths)
