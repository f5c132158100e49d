"""Drawing states and readings from a model."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api.inputs import as_inputs, check_steps
from jaxfusion.evaluation.draws import Draws, Noise
from jaxfusion.kalman.linearize import read_functions
from jaxfusion.kalman.predict import Motion, motion_of, moving_steps
from jaxfusion.linalg.small import matmul
from jaxfusion.models import checks
from jaxfusion.models.angles import wrap
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.nonlinear import NonlinearDynamics
from jaxfusion.models.steps import cast, map_steps, scan_steps


@final
class Simulation(eqx.Module):
    """True states and their readings. Row `t` of each belongs to step `t`."""

    states: Float[Array, "*runs time state"]
    readings: Float[Array, "*runs time reading"]


def simulate(
    key: PRNGKeyArray,
    model: Model,
    steps: int,
    *,
    inputs: Any = None,
    runs: int | None = None,
    float64_normals: bool = False,
) -> Simulation:
    """Draw a run from the model. Any of its covariances may be singular.

    Args:
        key: A JAX random key.
        model: The model. A `Diffuse` prior cannot be drawn from.
        steps: The number of rows.
        inputs: `u`, of shape `(steps, input)`.
        runs: If given, the length of a leading axis of independent runs. Run `i` is the run of
            `jax.random.fold_in(key, i)`.
        float64_normals: Whether the normal variates have float64 resolution, and reach 8.2 standard
            deviations, for rare events. By default they have that of float32 in either dtype, and
            reach 5.4, which is several times faster. The two choices give different runs.

    Example:
        ```python
        truth = jf.simulate(jax.random.key(0), model, steps=100)
        estimate = jf.filter(model, truth.readings)
        ```
    """
    check_model(model)
    checks.check_count(steps, "steps")
    check_steps(model, steps, f"steps is {steps}")
    if runs is not None:
        checks.check_count(runs, "runs")
        runs = int(runs)
    check_normals(float64_normals)
    inputs = as_inputs(model, inputs, steps)
    return _simulate(key, without_labels(model), int(steps), inputs, runs, bool(float64_normals))


def check_normals(float64_normals: bool) -> None:
    """Raise if float64 normals are asked for and JAX has no float64."""
    if float64_normals and not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "float64_normals needs float64. Start your program with "
            'jax.config.update("jax_enable_x64", True).'
        )


@eqx.filter_jit
@allow_rank_promotion()
def _simulate(
    key: PRNGKeyArray,
    model: Model,
    steps: int,
    inputs: Array | None,
    runs: int | None,
    float64: bool,
) -> Simulation:
    model, inputs = cast((model, inputs), jnp.result_type(*jax.tree.leaves((model, inputs))))

    def one(key: PRNGKeyArray) -> Simulation:
        draws = Draws(key, steps, float64)
        initial = model.initial.mean + draws.initial(model)
        noise = draws.noise(model, jnp.arange(steps, dtype=jnp.uint32))
        return respond(model, initial, noise, inputs, moving_steps(model, steps))

    if runs is None:
        return one(key)
    return jax.vmap(lambda run: one(jax.random.fold_in(key, run)))(jnp.arange(runs))


def respond(
    model: Model, state: Array, noise: Noise, inputs: Array | None, moves: Array | None
) -> Simulation:
    """The states and readings that follow `state`, given their noise and inputs.

    x[t] = F x[t-1] + B u[t] + G w[t]        y[t] = H x[t] + offset + v[t]
    """
    if not model.is_linear:
        return _respond_by_functions(model, state, noise, inputs, moves)
    motion = motion_of(model, inputs, moves)
    forcing = noise.process if motion.drift is None else noise.process + motion.drift

    def step(state: Array, now: tuple[Motion, Array]) -> tuple[Array, Array]:
        state = matmul(now[0].transition, state) + now[1]
        return state, state

    _, states = scan_steps(step, state, (motion, forcing))
    readings = map_steps(lambda m, x: matmul(m.sensor_matrix, x), model, states) + noise.reading
    if model.offset is not None:
        readings += jnp.atleast_2d(model.offset)
    return Simulation(states, readings)


def _respond_by_functions(
    model: Model, state: Array, noise: Noise, inputs: Array | None, moves: Array | None
) -> Simulation:
    """`respond` for a nonlinear model. Its angles lie in `[-pi, pi]`."""

    def step(state: Array, now: Any) -> tuple[Array, Simulation]:
        model, (w, v), u, moves = now
        dynamics, motion = model.dynamics, motion_of(model, u, None)
        moved = matmul(motion.transition, state) + (0 if motion.drift is None else motion.drift)
        if isinstance(dynamics, NonlinearDynamics):
            k = dynamics.own_states
            moved = jnp.r_[dynamics.move(state[:k], u, w[: dynamics.own_noise]), moved[k:]]
        moved += w if dynamics.additive else matmul(dynamics.linear_part.noise_gain, w)
        state = wrap(moved if moves is None else jnp.where(moves, moved, state), dynamics.angles)
        readings = matmul(model.sensor_matrix, state) + read_functions(model, state, u, None) + v
        readings += 0 if model.offset is None else model.offset
        return state, Simulation(state, wrap(readings, model.reading_angles))

    return scan_steps(step, state, (model, noise, inputs, moves))[1]
