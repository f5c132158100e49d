"""Making the sensors' noises independent, and updating with one sensor at a time.

Each kind of correlation is removed in the way that keeps the structure of `R`:

- Correlation with the process noise, by the augmented state of `kalman.cross_cov`. Regressing on
  `w` instead would invert `Q` and fill in `R`.
- A shared disturbance, by adding it to the state until the row's last sensor is in.
- Any other correlation between sensors, by Gram-Schmidt in their order of arrival.
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.kalman.cross_cov import Sensors, augment_cross_cov, drop_cross_cov
from jaxfusion.kalman.exact import AbstractKalmanMethod, Observed, Values
from jaxfusion.kalman.safe_update import safe_update
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.kalman.update import Update, no_update
from jaxfusion.linalg.small import diagonal, epsilon, matmul, restrict, symmetrize, whitener
from jaxfusion.models import checks
from jaxfusion.models.model import Model
from jaxfusion.models.noise import Structure
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import count_steps, index_steps, map_steps
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


class Schedule(NamedTuple):
    """The groups of readings that are taken in together. None spans two sensors.

    Attributes:
        rows: The readings of each group, in turn, padded with -1 to the size of the widest.
        blocks: The place of each group among the blocks of the noise's `Structure`.
        ends: The last group of each sensor.
    """

    rows: np.ndarray
    blocks: np.ndarray
    ends: np.ndarray


class Groups(NamedTuple):
    """One step's groups, as independent readings of the augmented state and the disturbance."""

    matrix: Float[Array, "group size carried"]
    noise_cov: Float[Array, "group size size"]
    values: Float[Array, "group size"]
    observed: Bool[Array, "group size"]
    shared_cov: Float[Array, "shared shared"]
    singular: Bool[Array, ""]


@final
class OneByOne(AbstractKalmanMethod):
    """A loop over the sensors, in the order of these positions. See `Sequential` for `stages`."""

    order: tuple[int, ...] = eqx.field(static=True)
    stages: bool = eqx.field(static=True, default=False)

    def schedule(self, sensors: Sensors) -> Schedule:
        """Which readings go in at each turn of the loop."""
        readings = sum(sensors.sizes)
        if _is_dense(sensors):
            stacks = [np.arange(readings)[:, None]]
        else:
            stacks = index_steps(sensors.noise, 0).structure(readings).rows
        width = max(stack.shape[1] for stack in stacks)
        rows = np.concatenate(
            [np.pad(s, ((0, 0), (0, width - s.shape[1])), constant_values=-1) for s in stacks]
        )
        turn = np.repeat(np.argsort(self.order), sensors.sizes)[rows[:, 0]]
        blocks = np.argsort(turn, kind="stable")
        return Schedule(rows[blocks], blocks, np.cumsum(np.bincount(turn)) - 1)

    def precompute_update(self, sensors: Sensors, values: Values, observed: Observed) -> Groups:
        schedule = self.schedule(sensors)
        return map_steps(
            lambda *now: _independent_groups(schedule, *now), sensors, values, observed
        )

    def condition(self, predicted: Gaussian, terms: Groups) -> Update:
        result = drop_cross_cov(update_in_turn(predicted, terms)[0], len(predicted.mean))
        singular = flag(terms.singular, Failure.SINGULAR_NOISE)
        return result._replace(code=jnp.maximum(result.code, singular))

    def update(self, state: Gaussian, step: Step) -> tuple[Gaussian, StepResult]:
        if step.terms is None:
            return self.update_alone(state, step)
        updated, result = super().update(state, step)
        # Only the errors of the variances pass from turn to turn, so they get a wider margin.
        errors: Any = result.rounding
        result = result._replace(rounding=errors._replace(variance=4 * errors.variance))
        if not self.stages:
            return updated, result
        _, after = update_in_turn(augment_cross_cov(state, step.motion), step.terms)
        ends, n = self.schedule(step.sensors).ends, len(state.mean)
        stages = unchecked_gaussian(after.mean[ends, :n], after.cov[ends, :n, :n])
        return updated, result._replace(details=stages)

    def numbers_per_step(self, model: Model) -> int:
        m, n = model.reading_size, model.state_size
        # A gradient keeps a covariance for each turn.
        return m * (n * n + model.noise.widest_block(m))


def _is_dense(sensors: Sensors) -> bool:
    """Whether the sensors stay correlated once the shared disturbances are known."""
    separate = sensors.noise.without_common_mode().independent_sensors
    return len(sensors.sizes) > 1 and not separate


def needs_stacking(model: Model) -> bool:
    """Whether the noise is concrete, and too singular to take one sensor at a time."""
    own, readings = model.noise.without_common_mode(), model.reading_size
    if not (checks.is_concrete(own) and own.is_nearly_singular(readings)):
        return False
    with jax.ensure_compile_time_eval():
        no_matrix = jnp.asarray(np.zeros((readings, 1), model.dtype))
        return bool(_is_singular(Sensors(no_matrix, own, model.sensor_sizes)))


@jax.jit
@allow_rank_promotion()
def _is_singular(sensors: Sensors) -> Bool[Array, ""]:
    values = jnp.zeros((count_steps(sensors) or 1, sum(sensors.sizes)), sensors.matrix.dtype)
    method = OneByOne(tuple(range(len(sensors.sizes))))
    return method.precompute_update(sensors, values, None).singular.any()


def _independent_groups(
    schedule: Schedule, sensors: Sensors, y: Array, observed: Array | None
) -> Groups:
    """One step's readings in the order of `schedule`, decorrelated if they need to be."""
    noise, rows = sensors.noise.structure(len(y)), schedule.rows
    matrix = jnp.concatenate([sensors.matrix, noise.loading], axis=1)[rows]
    real = jnp.asarray(rows >= 0)
    seen = real if observed is None else real & observed[rows]
    if _is_dense(sensors):
        own = symmetrize(noise.stacks[0][0])[rows, rows.T]
        T, variances, singular = _gram_schmidt(own, seen[:, 0])
        matrix, values = matmul(T, matrix[:, 0])[:, None], matmul(T, y[rows])
        return Groups(matrix, variances[:, None, None], values, seen, noise.shared_cov, singular)
    covs = _padded_blocks(noise, rows.shape[1])[schedule.blocks]
    noiseless = jax.vmap(_gram_schmidt)(lax.stop_gradient(covs), real)[2] & seen.any(1)
    return Groups(matrix, covs, y[rows], seen, noise.shared_cov, noiseless.sum() > 1)


def _gram_schmidt(cov: Array, seen: Array) -> tuple[Array, Array, Array]:
    """The unit triangular `T` and the `d` with `T cov T' = diag(d)`, and whether any `d` is 0."""
    cov = restrict(cov, seen)
    W, variances = whitener(cov)
    singular = ~(variances > 8 * len(cov) * epsilon(cov) * diagonal(cov)).all()
    return W * jnp.sqrt(variances)[:, None], variances, singular


def _padded_blocks(noise: Structure, width: int) -> Float[Array, "block size size"]:
    def pad(stack: Array) -> Array:
        margin = (0, width - stack.shape[-1])
        return jnp.pad(symmetrize(stack), ((0, 0), margin, margin))

    return jnp.concatenate([pad(stack) for stack in noise.stacks])


def update_in_turn(belief: Gaussian, groups: Groups) -> tuple[Update, Gaussian]:
    """The update with all groups, and the belief after each. Both include the disturbance."""

    def turn(so_far: Update, group: Any) -> tuple[Update, Gaussian]:
        so_far = so_far.then(safe_update(so_far.belief, *group))
        return so_far, so_far.belief

    carried = unchecked_gaussian(
        jnp.pad(belief.mean, (0, len(groups.shared_cov))),
        jsl.block_diag(belief.cov, groups.shared_cov),
    )
    readings = groups.matrix, groups.noise_cov, groups.values, groups.observed
    return lax.scan(turn, no_update(carried), readings)
