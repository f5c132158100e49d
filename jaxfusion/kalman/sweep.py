"""The forward pass: predict and update, over all steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.kalman.data import Data
from jaxfusion.kalman.predict import motion_of, moving_steps, predict
from jaxfusion.kalman.rules import AbstractRule
from jaxfusion.kalman.sensors import lift, lower, sensors_of
from jaxfusion.kalman.status import Status
from jaxfusion.kalman.update import Update
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import scan_blocks, scan_steps

# A block is long enough to make its set-up negligible, and short enough to stay in the cache.
_MOST_STEPS = 2048
_MOST_NUMBERS = 2**21


class Sweep(NamedTuple):
    """The update of each step, stacked, and the totals. What goes unused is never stored."""

    updates: Update
    log_likelihood: Float[Array, ""]
    status: Status


def sweep(
    rule: AbstractRule,
    model: Model,
    data: Data,
    *,
    adjust: Callable[[Gaussian, Any], Gaussian] | None = None,
    extra: Any = None,
) -> Sweep:
    """Filter one run.

    Args:
        rule: How to update.
        model: The model.
        data: The run.
        adjust: Called with each updated belief and that step of `extra`. Its result starts the
            next step, while `updates` holds the belief before it.
        extra: A pytree that `scan_steps` can run over.
    """
    n = model.state_size

    def step(belief: Gaussian, now: Any) -> tuple[Gaussian, Update]:
        motion, evidence, extra = now
        update = rule.assimilate(lift(predict(belief, motion), motion), evidence)
        belief = lower(update, n).belief
        return belief if adjust is None else adjust(belief, extra), update

    def block(carry: Any, now: Any) -> tuple[Any, Update]:
        belief, total, status, start = carry
        model, data, moves, extra = now
        evidence = rule.condense(sensors_of(model), data.residuals(model), data.observed)
        steps = (motion_of(model, data.inputs, moves), evidence, extra)
        belief, updates = scan_steps(step, belief, steps, length=data.steps)
        updates = lower(rule.complete(updates, evidence), n)
        status = status.merge(Status.first(updates.failure, start))
        return (belief, total + updates.log_likelihood.sum(), status, start + data.steps), updates

    size = _MOST_NUMBERS // (rule.footprint(sensors_of(model)) + n * n)
    init = (model.initial, jnp.zeros((), data.readings.dtype), Status.success(), np.int32(0))
    everything = (model, data, moving_steps(model, data.steps), extra)
    (_, total, status, _), updates = scan_blocks(
        block, init, everything, size=min(max(size, 1), _MOST_STEPS)
    )
    return Sweep(updates, total, status)
