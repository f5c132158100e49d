"""The search that both calls for fitting share, from checked parameters to a `Fit`."""

import dataclasses
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from jaxfusion._jax.devices import run_mesh
from jaxfusion._progress import progress_bar
from jaxfusion.identification.centring import find_centre
from jaxfusion.identification.dataset import as_dataset
from jaxfusion.identification.loss import COARSE, Loss, Point, all_rows, on_host, resolution
from jaxfusion.identification.objectives import Objective
from jaxfusion.identification.parameters.base import (
    Parameterization,
    Quantity,
)
from jaxfusion.identification.reference import choose_method
from jaxfusion.identification.result import Fit
from jaxfusion.kalman.exact import Centralized
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.methods.choice import makes_methods
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models import checks
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import FilterError

_COMPRESSION_FAILURES = {Failure.SINGULAR_NOISE, Failure.ILL_CONDITIONED}

_decode = eqx.filter_jit(Parameterization.decode)
_values = eqx.filter_jit(Parameterization.values)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `fit` that say what to maximise, and how."""

    objective: str
    penalty: float
    method: Any
    optimizer: Any
    max_steps: int
    mesh: Mesh | None
    progress: bool | None

    def check(self, reference: Any) -> None:
        """Raise if one is not valid."""
        checks.check_count(self.max_steps, "max_steps", least=0)
        given = self.optimizer
        if given is not None and not (hasattr(given, "init") and hasattr(given, "update")):
            raise ValueError(f"optimizer is {given!r}. Give one such as optax.adam(0.05), or None.")
        if self.objective not in ("likelihood", "estimate"):
            raise ValueError(f'objective is {self.objective!r}. Give "likelihood" or "estimate".')
        if self.objective == "estimate" and reference is None:
            raise ValueError(
                'objective="estimate" compares the estimate with true states. Give them as '
                "reference=, or leave objective out."
            )
        if not (isinstance(self.penalty, numbers.Real) and 0 <= float(self.penalty) < math.inf):
            raise ValueError(f"penalty is {self.penalty!r}. Give one finite number, zero or above.")


def search(
    parameterization: Parameterization,
    quantities: list[Quantity],
    start: Any,
    own: list[Any] | None,
    y: Any,
    reference: Any,
    inputs: Any,
    settings: Settings,
) -> Fit:
    """Maximise the objective. With a model for each run, `own` holds each one's `given`."""
    from jaxfusion.identification import lbfgs  # It imports optax, which is slow.

    settings.check(reference)
    method, optimizer, max_steps = settings.method, settings.optimizer, settings.max_steps
    of_estimate = settings.objective == "estimate"
    method_of = method if makes_methods(method) else None
    if method_of is not None:
        method = method_of(_decode(parameterization, parameterization.start)[0])
    batches, parts, known, gapless = as_dataset(
        start, without_labels(own), y, inputs, reference, method, of_estimate=of_estimate
    )
    first, readings = start[0] if isinstance(start, list) else start, all_rows(batches)
    dtype = readings.dtype
    local = on_host(without_labels(parameterization), dtype)

    # Compression fails near a boundary at which the plain filter is still right. That one costs a
    # second compilation, so it takes over only if the search has been stopped by such failures, or
    # has ended where the gradient is too inexact for standard errors and warnings.
    choices = [method, *([Centralized()] if isinstance(method, WeightedMeasurement | None) else [])]
    x, steps = local.start.astype(float), 0
    runs = sum(part.readings[..., 0, 0].size for part in parts)
    is_flat = isinstance(first.prior, Diffuse) and not of_estimate
    flat = first.prior.flat(first.state_size).sum() if is_flat else 0
    is_coarse = first.is_linear and resolution(readings) < COARSE
    centre = find_centre(first, readings) if is_coarse else None
    mesh = run_mesh(settings.mesh)
    shared, device = mesh if runs > 1 and mesh.size > 1 else None, (*mesh.local_devices, None)[0]
    with progress_bar("Evaluating the likelihood", None, settings.progress) as tick:
        for choice in choices:
            chosen = choose_method(choice, first, () if of_estimate else known, gapless)
            about = centre if chosen.shift_invariant else None
            function = Objective(local, chosen, known, of_estimate, about, shared, method_of)
            loss = Loss(function, batches, quantities, settings.penalty, flat * runs, device)
            loss.tick = tick
            point, converged = loss.at(x), False
            if point.loss < math.inf:
                if not first.is_linear and optimizer is None and steps == 0:
                    point, steps = lbfgs.approach(loss, point, max_steps)
                point, converged, taken = lbfgs.minimize(loss, point, optimizer, max_steps - steps)
                x, steps = point.x, steps + taken
            stopped = not converged and loss.failures & _COMPRESSION_FAILURES
            if choice is choices[-1] or not (stopped or _has_inexact_gradient(loss, point)):
                break
    loss.tick = lambda _: None
    if point.loss == math.inf:
        overflow = f"Its gradient overflows in {dtype}. Use units that make variances near one."
        if not first.is_linear:
            overflow += " If the filter diverges, start from other values or from more noise."
        cause = overflow if point.status.ok else point.status.naming(first.sensor_names).message
        raise FilterError(f"The fit cannot start from this model. {cause}")

    params, estimates = _decode(local, x.astype(dtype))
    used = choice if method_of is None else method_of(params)
    if own is None:
        model: Any = parameterization.build(parameterization.given, params)
    else:
        model, params = _of_each_run(parameterization, _values(local, x.astype(dtype)), own)
    public = (model, params, -loss.without_penalty(x).loss, converged, steps, loss.rows)
    return Fit(*public, np.asarray(estimates, float), local, quantities, loss, point, parts, used)


def _has_inexact_gradient(loss: Loss, point: Point) -> bool:
    """Whether a correlation near ±1 has cost the gradient half of its digits."""
    if not loss.saturated(point).any():
        return False
    # A change in the last digits of the coordinates changes only how the gradient is rounded.
    digit = loss.epsilon * (1 + np.abs(point.x))
    near = [loss.at(point.x + k * digit).gradient for k in (-64, -16, 16, 64)]
    error = np.abs(np.array(near) - point.gradient).max()
    return bool(error > loss.count * max(agreement_tolerance(loss), 1 / loss.resolution))


def _of_each_run(family: Parameterization, values: Any, own: list[Any]) -> tuple[list[Model], Any]:
    """The fitted model of each run, and `params`. NumPy saves compiling for each length."""
    values, hosted = jax.tree.map(np.asarray, (values, own))
    params = jax.device_put([family.assemble(given, values)[0] for given in hosted])
    models = list(map(family.build, own, params))
    return models, params if isinstance(own[0], Model) else params[0]
