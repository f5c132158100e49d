"""Sequential fusion: make the sensors' noises independent, then update with one at a time.

Each kind of correlation is removed in the way that keeps the structure of `R`:

- That with the process noise, by the lifted state of `kalman.sensors`. Regressing on `w` instead
  would invert `Q` and fill in `R`.
- A shared disturbance, by carrying it beside the state for the length of a row.
- Any other between sensors, by Gram-Schmidt in their order of arrival.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.data import Data
from jaxfusion.kalman.estimate import Estimate
from jaxfusion.kalman.predict import Motion, motion_of, moving_steps, predict
from jaxfusion.kalman.rules import AbstractRule, Observed, Values
from jaxfusion.kalman.sensors import Sensors, lift, lower, sensors_of
from jaxfusion.kalman.status import Failure, flag
from jaxfusion.kalman.update import Update, no_update, update
from jaxfusion.linalg.small import diagonal, epsilon, matmul, restrict, symmetrize, whitener
from jaxfusion.methods.base import AbstractMethod
from jaxfusion.methods.centralized import Centralized
from jaxfusion.methods.exact import AbstractExactMethod
from jaxfusion.models.model import Model
from jaxfusion.models.noise import (
    AbstractNoise,
    BlockNoise,
    CommonModeNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import index_steps, map_steps
from jaxfusion.models.structure import Structure, is_nearly_singular, structure_of, widest_block


@final
class Sequential(AbstractExactMethod):
    """Decorrelate the sensors, then take them in one at a time.

    The result is that of `Centralized`, in any order. A step costs time linear in the number of
    sensors for every noise but `DenseNoise`, and the compiled program does not grow with it.

    Noiseless sensors are fine. A concrete singular `DenseNoise` is filtered as by `Centralized`;
    a traced one gives a status that names it.

    Args:
        order: Every sensor once, by name or position. By default the model's order.
        stages: Whether `filter` keeps the estimate after each sensor, which is optimal for the
            sensors so far. They go in `.details`, a `Gaussian` with the axes `(time, sensor)`.

    Example:
        ```python
        method = jf.Sequential(order=["right", "left"], stages=True)
        before_left = jf.filter(model, y, method).details.mean[:, 0]
        ```
    """

    order: tuple[str | int, ...] | None = eqx.field(static=True)
    stages: bool = eqx.field(static=True)

    def __init__(self, *, order: Iterable[str | int] | None = None, stages: bool = False) -> None:
        self.order, self.stages = as_order(order), bool(stages)

    def prepare(self, model: Model) -> AbstractMethod:
        positions(model, self.order)
        if not (
            _is_dense(model.noise, model.sensor_sizes)
            and is_nearly_singular(model.noise, model.reading_size)
        ):
            return self
        if self.stages:
            raise ValueError(
                "Sequential cannot keep stages for a singular DenseNoise. Write R as "
                "CommonModeNoise(IndependentNoise(zeros), R, identity), or use Centralized()."
            )
        return Centralized()

    def rule(self, model: Model) -> "OneByOne":
        return OneByOne(positions(model, self.order))

    def filter(self, model: Model, data: Data) -> Estimate:
        estimate = super().filter(model, data)
        if not self.stages:
            return estimate
        return dataclasses.replace(estimate, details=self._stages(model, data, estimate))

    def _stages(self, model: Model, data: Data, estimate: Estimate) -> Gaussian:
        rule, sensors, n = self.rule(model), sensors_of(model), model.state_size
        ends = rule.schedule(sensors).ends

        def step(mean: Array, cov: Array, motion: Motion, queue: Queue) -> Gaussian:
            predicted = lift(predict(unchecked_gaussian(mean, cov), motion), motion)
            _, after = _drain(predicted, queue)
            return unchecked_gaussian(after.mean[ends, :n], after.cov[ends, :n, :n])

        prior = model.initial
        return map_steps(
            step,
            jnp.concatenate([prior.mean[None], estimate.mean[:-1]]),
            jnp.concatenate([prior.cov[None], estimate.cov[:-1]]),
            motion_of(model, data.inputs, moving_steps(model, data.steps)),
            rule.condense(sensors, data.residuals(model), data.observed),
        )


def as_order(order: Any) -> tuple[str | int, ...] | None:
    """An `order` argument as a tuple of names and positions."""
    if order is None:
        return None
    if isinstance(order, str | set | frozenset) or not isinstance(order, Iterable):
        raise ValueError(f"order is {order!r}. Give a list of the sensors' names or positions.")
    return tuple(key.item() if hasattr(key, "item") else key for key in order)


def positions(model: Model, order: tuple[str | int, ...] | None) -> tuple[int, ...]:
    """The position in the model of each sensor of `order`, which must list each once."""
    names = model.sensor_names
    if order is None:
        return tuple(range(len(names)))
    known = {key: i for i, name in enumerate(names) for key in (name, i)}
    for key in order:
        if not isinstance(key, str | int) or key not in known:
            raise ValueError(f"There is no sensor {key!r}. Name one of {', '.join(names)}.")
    found = tuple(known[key] for key in order)
    counts = np.bincount(np.array(found, int), minlength=len(names))
    if (counts != 1).any():
        wrong = int(np.argmax(counts != 1))
        raise ValueError(
            f"order lists sensor {names[wrong]!r} {counts[wrong]} times. List every sensor once. "
            "To leave one out, set its readings to NaN."
        )
    return found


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


class Queue(NamedTuple):
    """One step's groups, as independent readings of the lifted state and the disturbance."""

    matrix: Float[Array, "group size carried"]
    noise_cov: Float[Array, "group size size"]
    values: Float[Array, "group size"]
    observed: Bool[Array, "group size"]
    shared_cov: Float[Array, "shared shared"]
    singular: Bool[Array, ""]


@final
class OneByOne(AbstractRule):
    """A loop over the sensors, in the order of these positions."""

    order: tuple[int, ...] = eqx.field(static=True)

    def schedule(self, sensors: Sensors) -> Schedule:
        """Which readings go in at each turn of the loop."""
        readings = sum(sensors.sizes)
        if _is_dense(sensors.noise, sensors.sizes):
            stacks = [np.arange(readings)[:, None]]
        else:
            stacks = structure_of(index_steps(sensors.noise, 0), readings).rows
        width = max(stack.shape[1] for stack in stacks)
        rows = np.concatenate(
            [np.pad(s, ((0, 0), (0, width - s.shape[1])), constant_values=-1) for s in stacks]
        )
        turn = np.repeat(np.argsort(self.order), sensors.sizes)[rows[:, 0]]
        blocks = np.argsort(turn, kind="stable")
        return Schedule(rows[blocks], blocks, np.cumsum(np.bincount(turn)) - 1)

    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Queue:
        schedule = self.schedule(sensors)
        return map_steps(lambda *now: _enqueue(schedule, *now), sensors, values, observed)

    def assimilate(self, belief: Gaussian, evidence: Queue) -> Update:
        result = lower(_drain(belief, evidence)[0], len(belief.mean))
        singular = flag(evidence.singular, Failure.SINGULAR_NOISE)
        return result._replace(code=jnp.maximum(result.code, singular))

    def footprint(self, sensors: Sensors) -> int:
        readings, states = sensors.matrix.shape[-2:]
        # A gradient keeps a covariance for each turn.
        return readings * (states * states + widest_block(sensors.noise))


def _is_dense(noise: AbstractNoise, sizes: tuple[int, ...]) -> bool:
    """Whether the sensors stay correlated once the shared disturbances are known."""
    if isinstance(noise, CommonModeNoise):
        return _is_dense(noise.own, sizes)
    separate = isinstance(noise, IndependentNoise | BlockNoise | ExchangeableNoise)
    return len(sizes) > 1 and not separate


def _enqueue(schedule: Schedule, sensors: Sensors, y: Array, observed: Array | None) -> Queue:
    noise, rows = structure_of(sensors.noise, len(y)), schedule.rows
    matrix = jnp.concatenate([sensors.matrix, noise.loading], axis=1)[rows]
    seen = jnp.asarray(rows >= 0) if observed is None else (rows >= 0) & observed[rows]
    if not _is_dense(sensors.noise, sensors.sizes):
        covs = _padded_blocks(noise, rows.shape[1])[schedule.blocks]
        return Queue(matrix, covs, y[rows], seen, noise.shared_cov, jnp.array(False))
    # Gram-Schmidt on the noises is Cholesky's elimination on their covariance.
    own = restrict(symmetrize(noise.stacks[0][0])[rows, rows.T], seen[:, 0])
    W, variances = whitener(own)
    T = W * jnp.sqrt(variances)[:, None]
    singular = ~(variances > 8 * len(y) * epsilon(own) * diagonal(own)).all()
    matrix, values = matmul(T, matrix[:, 0])[:, None], matmul(T, y[rows])
    return Queue(matrix, variances[:, None, None], values, seen, noise.shared_cov, singular)


def _padded_blocks(noise: Structure, width: int) -> Float[Array, "block size size"]:
    def pad(stack: Array) -> Array:
        margin = (0, width - stack.shape[-1])
        return jnp.pad(symmetrize(stack), ((0, 0), margin, margin))

    return jnp.concatenate([pad(stack) for stack in noise.stacks])


def _drain(belief: Gaussian, queue: Queue) -> tuple[Update, Gaussian]:
    """The update with all groups, and the belief after each. Both include the disturbance."""

    def turn(so_far: Update, group: Any) -> tuple[Update, Gaussian]:
        latest = update(so_far.belief, *group)
        # Noiseless sensors can leave a covariance that is pure rounding, which the next would take
        # for information. Drop the value, keep the slope.
        P = latest.cov
        reach = matmul(jnp.abs(latest.contraction), jnp.sqrt(jnp.abs(diagonal(so_far.cov))))
        rounding = 2 * len(P) * epsilon(P) * (reach[:, None] * reach)
        P -= lax.stop_gradient(jnp.where(jnp.abs(P) < rounding, P, 0))
        so_far = so_far.then(latest._replace(cov=P))
        return so_far, so_far.belief

    carried = unchecked_gaussian(
        jnp.pad(belief.mean, (0, len(queue.shared_cov))),
        jsl.block_diag(belief.cov, queue.shared_cov),
    )
    groups = queue.matrix, queue.noise_cov, queue.values, queue.observed
    return lax.scan(turn, no_update(carried), groups)
