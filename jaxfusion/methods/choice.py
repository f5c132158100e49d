"""Deciding which method runs."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfusion.kalman.exact import AbstractKalmanMethod
from jaxfusion.methods.nonlinear import Extended
from jaxfusion.methods.shadowed import with_any_start
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models import checks
from jaxfusion.models.model import Model, check_model, labels_of
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


def prepare(method: AbstractMethod | None, model: Model) -> AbstractMethod:
    """The method to run for `model`, given the user's `method` argument."""
    check_model(model)
    if method is None:
        method = WeightedMeasurement()
    if not isinstance(method, AbstractMethod):
        raise ValueError(
            f"method must be an instance of a method, such as Centralized(), not {method!r}."
        )
    labels_of(model).include(method)
    if not (model.is_linear or method.takes_functions):
        method = Extended(method)
    return with_any_start(method.prepare(model), model)


def with_fallback(
    attempt: Callable[[Any], tuple[Any, Status]], method: AbstractMethod | None, model: Model
) -> tuple[Any, Status]:
    """`attempt` with the prepared method, and then with its fallbacks for as long as the status
    can be read and holds a failure or a warning that one of them may cure."""
    chosen = prepare(method, model)
    result, status = attempt(chosen)
    # The user's method is asked too, since it may have handed over to one that has no fallback.
    given = WeightedMeasurement() if method is None else method
    tried: set[int] = set()
    while (fallback := _fallback([chosen, given], status, tried)) is not None:
        chosen = prepare(fallback, model)
        retried, retried_status = attempt(chosen)
        if np.any(retried_status.failure.code) and not np.any(status.failure.code):
            break  # A result with a warning is better than none.
        result, status = retried, retried_status
    return result, status


def _fallback(
    methods: list[AbstractMethod], status: Status, tried: set[int]
) -> AbstractMethod | None:
    """What one of `methods` offers for a code in `status`. Each code is `tried` only once."""
    if not checks.is_concrete(status):
        return None
    # Lost digits can be the cause of a failure, so a warning counts even beside one.
    found = (np.asarray(event.code) for event in (status.failure, status.warning))
    found = (each.clip(max=max(Failure)) for each in found if each.any())
    codes = [int(code) for each in found for code in np.unique(each) if code]
    for code, method in itertools.product(codes, methods):
        if code not in tried and (fallback := method.fallback(Failure(code))) is not None:
            tried.add(code)
            return fallback
    return None


def makes_methods(method: Any) -> bool:
    """Whether a `method` argument is a function that returns one. A class is only a mistake."""
    return callable(method) and not isinstance(method, type | AbstractMethod)


def check_kalman(method: AbstractMethod) -> AbstractKalmanMethod:
    """`method`, if a Kalman gain can be taken from its update."""
    if not isinstance(method, AbstractKalmanMethod):
        raise ValueError(
            f"{type(method).__name__} has no Kalman gain to take. Leave method out, or pass "
            "WeightedMeasurement() or Centralized()."
        )
    return method
