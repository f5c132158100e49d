"""The linear model of a whole nonlinear run, once that run's estimates are known."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman import driver, linearize
from jaxfusion.kalman.linearize import linear_move, linear_step
from jaxfusion.kalman.predict import motion_of, moving_steps, predict
from jaxfusion.kalman.predictions import preceding, without_undetermined
from jaxfusion.linalg.small import matmul, semidefinite_whitener
from jaxfusion.models.angles import whole_turns
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import changed, index_steps, map_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


class LinearRun(NamedTuple):
    """A linear model with per-step arrays, its data, and whether every function was finite."""

    model: Model
    data: Data
    status: Status


class Path(NamedTuple):
    """Where a run is linearised: at its states, the state before them, and the process noise."""

    states: Float[Array, "time state"]
    before: Float[Array, " state"]
    noise: Float[Array, "time noise"]


def as_filtered(
    method: AbstractMethod, model: Model, data: Data, estimate: Estimate
) -> tuple[Model, Data]:
    """The linear model and data by which `method` predicts each row from the `estimate` before it.

    A reading that is missing is linearised too, wherever its function is finite. Each step starts
    from the estimate's wrapped angles, so the steps do not join into one run that can be filtered.
    """
    model, rule = driver.assumed_model(method, model, data.steps), linearize.rule_of(method)
    if model.is_linear:
        return model, data

    def at_step(model: Model, row: Data, moves: Array | None, mean: Array, cov: Array) -> Any:
        start, _ = without_undetermined(unchecked_gaussian(mean, cov))
        move = linear_move(rule, model, start, row.inputs, moves)
        moved = linearize.with_dynamics(model, move.dynamics)
        predicted = predict(start, motion_of(moved, None, moves, drift=move.drift))
        usable = None
        if row.observed is not None:
            everything = changed(row, observed=None, readings=jnp.zeros_like(row.readings))
            tried = linear_step(rule, *lax.stop_gradient((model, move, predicted, everything)))[0]
            usable = row.observed | jnp.isfinite(jnp.asarray(tried.offset))
        row = changed(row, observed=usable, readings=jnp.where(row.mask, row.readings, 0))
        return _varying(model, *linear_step(rule, model, move, predicted, row))

    moves = moving_steps(model, data.steps)
    return _run(model, data, map_steps(at_step, model, data, moves, *preceding(model, estimate)))[
        :2
    ]


def starting_path(model: Model, smoothed: Estimate) -> Path:
    """The path of the `smoothed` means, from the prior's mean and with no process noise."""
    before, states = _prior(model, smoothed).mean, _states(smoothed)
    states -= whole_turns(states[0] - before, model.dynamics.angles)[None]
    return Path(states, before, jnp.zeros((len(states), model.dynamics.noise_size), states.dtype))


def along(path: Path, model: Model, data: Data) -> LinearRun:
    """The run with every function replaced by its tangent on `path`."""

    def at(mean: Array) -> Gaussian:
        return unchecked_gaussian(mean, jnp.zeros(2 * mean.shape, mean.dtype))

    def at_step(model: Model, row: Data, moves: Any, before: Array, w: Array, x: Array) -> Any:
        move = linear_move(linearize.jacobian, model, at(before), row.inputs, moves, w)
        if angles := model.dynamics.angles:  # The move must end on the same turn as the path.
            moved = matmul(move.dynamics.transition, before) + move.drift
            move = move._replace(drift=move.drift + whole_turns(x - moved, angles))
        return _varying(model, *linear_step(linearize.jacobian, model, move, at(x), row))

    moves, befores = moving_steps(model, data.steps), _shifted(path.before, path.states)
    return _run(
        model, data, map_steps(at_step, model, data, moves, befores, path.noise, path.states)
    )


def smoothed_path(run: LinearRun, smoothed: Estimate, *, with_noise: bool) -> Path:
    """The most probable path of a linear run, of which its smoother has found the states.

    Given those, the state before the first row and each step's noise depend on their own step only.
    """
    (model, data, _), states = run, _states(smoothed)
    prior, moves = _prior(model, smoothed), moving_steps(model, data.steps)
    first: tuple[Model, Data, Any, Array] = index_steps((model, data, moves, states), 0)
    change, first_noise = _causes(*first, prior.mean, prior.cov)
    noise = jnp.zeros((data.steps, len(first_noise)), states.dtype)
    if with_noise:
        befores, known = _shifted(prior.mean, states), jnp.zeros_like(prior.cov)
        causes = functools.partial(_causes, P=known)
        noise = map_steps(causes, model, data, moves, states, befores)[1]
        noise = noise.at[0].set(first_noise)
    return Path(states, prior.mean + change, noise)


def _causes(
    model: Model, row: Data, moves: Bool[Array, ""] | None, x: Array, m: Array, P: Array
) -> tuple[Array, Array]:
    """For a step that goes from `N(m, P)` to `x`, the means of its start less `m`, and of its `w`.

    They are regressions on `x - F m - B u`, and with a `cross_cov` on the readings' noise too.
    """
    motion, Q, S = motion_of(model, row.inputs, moves), model.dynamics.noise_cov, model.cross_cov
    predicted = predict(unchecked_gaussian(m, P), motion)
    G = jnp.eye(len(m), dtype=m.dtype) if (G := model.dynamics.noise_gain) is None else G
    G = G if moves is None else jnp.where(moves, G, 0)
    seen, cov, of_noise = x - predicted.mean, predicted.cov, matmul(Q, G.T)
    if S is not None:
        S = jnp.where(row.mask[None], S, 0)
        R = jnp.where(row.mask[:, None] & row.mask[None], model.noise.matrix(len(S.T)), 0)
        v = jnp.where(row.mask, row.residuals(model) - matmul(model.sensor_matrix, x), 0)
        cov = jnp.block([[cov, matmul(G, S)], [matmul(G, S).T, R]])
        seen, of_noise = jnp.concatenate([seen, v]), jnp.hstack([of_noise, S])
    W = semidefinite_whitener(cov)
    weights = matmul(matmul(W, seen), W)
    return matmul(P, matmul(weights[: len(m)], motion.transition)), matmul(of_noise, weights)


def _prior(model: Model, estimate: Estimate) -> Gaussian:
    means, covs = preceding(model, estimate)
    return without_undetermined(unchecked_gaussian(means[0], covs[0]))[0]


def _states(estimate: Estimate) -> Array:
    """The means, with zero for an appended state that a `Diffuse` prior leaves undetermined."""
    return jnp.where(jnp.isinf(jnp.diagonal(estimate.cov, 0, 1, 2)), 0, estimate.mean)


def _shifted(before: Array, states: Array) -> Array:
    return jnp.concatenate([before[None], states[:-1]])


def _varying(model: Model, linear: Model, row: Data, code: Any) -> tuple[Any, ...]:
    """Those results of `linear_step` that may change from step to step."""
    fields = {name: getattr(linear, name) for name in ("dynamics", "sensor_matrix", "offset")}
    for name in ("noise", "cross_cov"):
        if getattr(linear, name) is not getattr(model, name):
            fields[name] = getattr(linear, name)
    return fields, row.inputs, jnp.asarray(code, jnp.int32)


def _run(model: Model, data: Data, varying: tuple[Any, ...]) -> LinearRun:
    fields, drift, codes = varying
    status = Status.first(data.counted(codes)).naming(model.sensor_names)
    return LinearRun(
        changed(model, sensor_functions=(), **fields), changed(data, inputs=drift), status
    )
