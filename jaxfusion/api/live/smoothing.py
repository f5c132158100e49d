"""Smoothing the last few live steps.

A belief holds what its step started from, its move and its readings. So the steps can be run again
for what the smoother needs, and a caller who never smooths pays nothing.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.host import is_tracing
from jaxfusion._jax.packing import Packed
from jaxfusion.api.live.belief import Belief, Carry, Move
from jaxfusion.api.live.step import begin_step
from jaxfusion.kalman import driver
from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.recursive import check_recursive
from jaxfusion.kalman.step import StepResult
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.methods.choice import with_fallback
from jaxfusion.models import checks
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import cast, index_steps
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, raise_on_failure

# Run again, a step may differ by rounding, but not by this share of a standard deviation.
_LARGEST_DIFFERENCE = 0.01
# Steps are padded to a power of two, and to at least this many, so that few lengths are compiled.
_FEWEST_STEPS = 8


def smooth_beliefs(model: Model, beliefs: Iterable[Belief], *, throw: bool = True) -> Estimate:
    """The state at each of the last few live steps, given all the readings so far.

    This is the live fixed-lag smoother. Keep the beliefs of the last `k + 1` steps, and the first
    row of the result is what `smooth(model, y, lag=k)` gives for that step. The work of a call
    grows as `k`. A `Stream` keeps its own steps: see `Stream.smooth`.

    Args:
        model: The model that made the beliefs. Only its dynamics may have differed between them.
        beliefs: The last belief of each of some consecutive steps, oldest first. The method that
            made them must have a smoother.
        throw: Whether a failure raises.

    Returns:
        An estimate with a row for each belief, and no likelihood.

    Raises:
        ValueError: If the beliefs do not follow one another under this model. Inside `jax.jit`
            that cannot be seen.

    Example:
        ```python
        import collections

        belief, recent = model.prior, collections.deque(maxlen=4)
        for row in y:
            belief = jf.update(model, jf.predict(model, belief), row)
            recent.append(belief)
            oldest = jf.smooth_beliefs(model, recent).mean[0]  # Three steps ago, once there is one.
        ```
    """
    check_model(model)
    beliefs = list(beliefs) if isinstance(beliefs, Iterable) else []
    if not beliefs or not all(isinstance(each, Belief) and each.mean.ndim == 1 for each in beliefs):
        raise ValueError(
            "beliefs must be a list or deque of results of update or predict, one for each step. "
            "For a table of readings use smooth(model, y, lag=)."
        )
    method = beliefs[-1]._method
    assumed = model if method is None else method.assumed_model(model)
    sizes = (assumed.state_size, assumed.reading_size)
    if other := {(len(each.mean), len(each.readings)) for each in beliefs} - {sizes}:
        raise ValueError(
            f"A belief has (states, readings) = {other.pop()}, and the model {sizes}. Pass the "
            "model that made the beliefs."
        )
    estimate, filtered = smooth_steps(model, method, beliefs)
    if checks.is_concrete(filtered) and not np.any(estimate.status.warning.code):
        _check_same(filtered, beliefs)
    return raise_on_failure(estimate, estimate.status) if throw else estimate


def smooth_steps(
    model: Model,
    method: AbstractMethod | None,
    beliefs: Sequence[Belief],
    models: Sequence[Packed] = (),
) -> tuple[Estimate, Gaussian]:
    """The smoothed and the filtered estimates of the steps of `beliefs`.

    If each step has a model of its own, `models` holds the `model` of the `Setup` of each.
    """
    count, start = len(beliefs), beliefs[0]._move.start
    steps = [
        jax.tree.flatten((each._move._replace(start=Carry(None, None)), each.readings, own))
        for each, own in itertools.zip_longest(beliefs, models)
    ]
    on_host = checks.is_concrete((model, [leaves for leaves, _ in steps])) and not is_tracing()
    if on_host:
        steps = [([np.asarray(a) for a in leaves], structure) for leaves, structure in steps]
        steps += steps[-1:] * (max(_FEWEST_STEPS, 1 << (count - 1).bit_length()) - count)
    # Steps are stacked while their arrays are alike. A first one without a move may differ.
    stacks, stack = [], np.array if on_host else jnp.stack
    for (structure, _), alike in itertools.groupby(steps, _form):
        columns = zip(*(leaves for leaves, _ in alike), strict=True)
        stacks.append(jax.tree.unflatten(structure, [stack(column) for column in columns]))

    def attempt(chosen: AbstractMethod) -> tuple[Any, Status]:
        return _rerun(
            *without_labels((check_recursive(chosen), model)), start, stacks, np.int32(count - 1)
        )

    results, status = with_fallback(attempt, method, model)
    if on_host:
        results = jax.device_put(jax.tree.map(lambda a: np.asarray(a)[:count], results))
    (smoothed, filtered), newest = results, beliefs[-1]
    return Estimate(smoothed.mean, smoothed.cov, None, status, _origin=newest._origin), filtered


def _form(flattened: tuple[list[Any], Any]) -> tuple[Any, list[tuple[int, ...]]]:
    return flattened[1], [leaf.shape for leaf in flattened[0]]


@eqx.filter_jit
@allow_rank_promotion()
def _rerun(
    method: Any, model: Model, start: Carry, stacks: list[Any], last: Any
) -> tuple[list[Gaussian], Status]:
    """Filter the `stacks` of steps from `start`, and smooth back from row `last`."""

    def begin(step: tuple[Move, Array, Packed | None]) -> Any:
        move, row, own = step
        now = model if own is None else own.unpack()[0]
        return begin_step(method, now, move._replace(start=start), row)

    def advance(state: Any, step: Any) -> tuple[Any, StepResult]:
        bound, _, block, _ = begin(step)
        state, results = driver.run_block(bound, state, block, step[0].step)
        result = jax.tree.map(lambda a: a[0], results._replace(details=None))
        motion = result.motion or index_steps(block.motion, 0)
        drift = jnp.zeros_like(result.mean) if motion.drift is None else motion.drift
        return state, result._replace(motion=Motion(motion.transition, motion.cov, drift, None))

    _, state, first, _ = begin(jax.tree.map(lambda a: a[0], stacks[0]))
    parts = []
    for steps in stacks:
        state, results = lax.scan(advance, state, steps)
        parts.append(results)
    try:
        filtered = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
    except (TypeError, ValueError):
        raise ValueError(
            "The models of these steps differ in form, as when only one has a cross_cov, so they "
            "cannot be smoothed together. Let only the values of their arrays change."
        ) from None
    numbers, dtype = jnp.concatenate([steps[0].step for steps in stacks]), filtered.mean.dtype
    bound = cast(index_steps(method, numbers), dtype).bind(first.model)
    rows = jnp.arange(len(numbers))
    smoothed = bound.backward(filtered.saved, rows >= last)._replace(motion=filtered.motion)

    # Copies of the last row replace the padding, so that it has no effect on the status.
    filtered, smoothed = jax.tree.map(
        lambda a: a[jnp.minimum(rows, last)] if jnp.ndim(a) else a,
        (filtered._replace(saved=None), smoothed._replace(saved=None)),
    )
    data = Data(jnp.concatenate([steps[1] for steps in stacks]), None, None)
    status = driver.first_failure(filtered).naming(model.sensor_names)
    status = status.otherwise(driver.check_run(smoothed, first.model, data, smoothed=True))
    return [unchecked_gaussian(each.mean, each.cov) for each in (smoothed, filtered)], status


def _check_same(filtered: Gaussian, beliefs: Sequence[Belief]) -> None:
    """Raise unless running the steps again, one after another, has given the same beliefs."""
    mean, std = np.asarray(filtered.mean), np.asarray(filtered.std)
    given = np.stack([each.mean for each in beliefs])
    # The prediction sets the scale of round-off in a state that a reading makes known exactly.
    predicted = np.sqrt(np.abs([np.asarray(each.predicted.cov).diagonal() for each in beliefs]))
    round_off = agreement_tolerance(mean) * (np.abs(mean) + predicted)
    differs = np.abs(mean - given) > _LARGEST_DIFFERENCE * std + round_off
    if differs.any():
        raise ValueError(
            f"Belief {checks.first_index(differs)[0]} is not what this model gives after those "
            "before it. Pass the last belief of each step, oldest first, with the model that made "
            "them. If the sensors or the method changed, begin the list afresh there."
        )
