"""What a call computes for one run.

A task takes a method, a model and the data of one run. It returns a result and its status. Tasks
that are equal share a compiled program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array

from jaxfusion.kalman.linear_run import as_filtered
from jaxfusion.kalman.predictions import one_step_ahead
from jaxfusion.methods.imm.predictions import predictions_of
from jaxfusion.models.model import Model
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status

Task = Callable[[AbstractMethod, Model, Data], tuple[Any, Status]]


@final
@dataclasses.dataclass(frozen=True)
class Filter:
    """The task of `filter`."""

    predictions: bool = False
    innovations: bool = False

    def __call__(self, method: AbstractMethod, model: Model, data: Data) -> tuple[Estimate, Status]:
        estimate = method.filter(model, data)
        if not (self.predictions or self.innovations):
            return estimate, estimate.status
        if method.has_own_dynamics:
            predicted, _, residuals, _ = predictions_of(method, model, data)
        else:
            causal = method.causal(estimate)
            predicted, residuals = one_step_ahead(*as_filtered(method, model, data, causal), causal)
        estimate = dataclasses.replace(
            estimate,
            predicted=predicted if self.predictions else None,
            innovations=residuals if self.innovations else None,
        )
        return estimate, estimate.status


@final
@dataclasses.dataclass(frozen=True)
class Smooth:
    """The task of `smooth`."""

    lag: int | None = None

    def __call__(self, method: AbstractMethod, model: Model, data: Data) -> tuple[Estimate, Status]:
        if self.lag is None:
            estimate = method.smooth(model, data)
        else:
            estimate = method.smooth_fixed_lag(model, data, self.lag)
        return estimate, estimate.status


@final
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The task of `log_likelihood`."""

    def __call__(self, method: AbstractMethod, model: Model, data: Data) -> tuple[Array, Status]:
        return unless_failed(*method.log_likelihood(model, data))


def unless_failed(value: Array, status: Status) -> tuple[Array, Status]:
    """The value, which is NaN after a failure, and the status."""
    return value * jnp.where(status.failed, jnp.nan, 1), status


def for_length(task: Task, steps: int) -> Task:
    """The task for a run of `steps`. A lag that spans all of it is no lag."""
    spans = isinstance(task, Smooth) and task.lag is not None and task.lag >= steps - 1
    return Smooth() if spans else task
