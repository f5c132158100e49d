"""One step of a recursive method: what the method is told, and what it reports."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.cross_cov import Sensors, sensors_of
from jaxfusion.kalman.diffuse.belief import DiffuseBelief, resolved
from jaxfusion.kalman.linearize import LinearMove, jacobian, linear_step
from jaxfusion.kalman.predict import Motion, motion_of
from jaxfusion.kalman.predictions import predict_readings
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.linalg.small import diagonal, from_diagonal
from jaxfusion.models.labels import Labels
from jaxfusion.models.model import Model
from jaxfusion.models.noise import AbstractNoise, DenseNoise
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import STEPPED_TREE, cast, changed, stepped
from jaxfusion.types.data import Data


@final
class Step(eqx.Module):
    """All that a method is told about one step. Edit it with `replace`.

    Everything follows from `model`, `data` and `moves`. For a block of steps, as `precompute` gets
    it, each array that varies has a leading time axis.

    Attributes:
        model: The model, with its per-step arrays at this step.
        data: This step's row: `.readings`, `.observed` and `.inputs`.
        moves: Whether the step begins with a move, or `None` if every step does. Only the first
            step of a model with `predict_first=False` does not.
    """

    model: Model
    data: Data
    moves: Bool[Array, " *time"] | None = eqx.field(metadata=stepped(0))
    # Work that was done ahead of the loop, for a method that has a `precompute`.
    _motion: Motion | None
    _terms: Any = eqx.field(metadata=STEPPED_TREE)

    def __init__(
        self,
        model: Model,
        data: Data,
        moves: Bool[Array, " *time"] | None,
        motion: Motion | None = None,
        sensors: Sensors | None = None,
        values: Float[Array, "*time reading"] | None = None,
        terms: Any = None,
        *,
        _motion: Any = None,
        _terms: Any = None,
    ) -> None:
        # `dataclasses.replace` passes the last two. They belong to the step before the edit.
        if sensors is not None:
            H, cross = jnp.split(sensors.matrix, [model.state_size], axis=-1)
            cross_cov = cross.mT if cross.size else None
            model = changed(model, sensor_matrix=H, noise=sensors.noise, cross_cov=cross_cov)
        if values is not None:
            data = changed(data, readings=values if model.offset is None else values + model.offset)
        self.model, self.data, self.moves = model, data, moves
        self._motion, self._terms = motion, terms

    @property
    def motion(self) -> Motion:
        """The move: `.transition` is `F`, `.cov` is `G Q G'`, `.drift` is `B u` or `None`."""
        return self._motion or motion_of(self._source("motion"), self.data.inputs, self.moves)

    @property
    def sensors(self) -> Sensors:
        """`H` and `R`, in the form that the library's own updates take."""
        return sensors_of(self._source("sensors"))

    @property
    def values(self) -> Float[Array, "*time reading"]:
        """The readings less the model's offset, with zero for those that are missing."""
        return self.data.residuals(self._source("values"))

    @property
    def terms(self) -> Any:
        """This step's part of what `precompute` returned. It is `None` in an edited step, and
        `update` should then return `self.update_alone(state, step)`."""
        return self._terms

    def _source(self, name: str) -> Model:
        if not eqx.is_array(self.data.readings):  # `tree_at` is searching for a leaf.
            raise ValueError(
                f"step.{name} is computed from step.model and step.data, so tree_at cannot edit "
                f"it. Use step.replace(...), or dataclasses.replace(step, {name}=...)."
            )
        return self.model

    def replace(self, *, noise: Any = None, readings: Any = None, observed: Any = None) -> "Step":
        """This step with other readings, or another `R`. The `update` of any method accepts it.

        Args:
            noise: `R`, as a matrix or as a noise structure such as `IndependentNoise`.
            readings: A row of `y`, which includes the model's offset. NaN marks a missing reading.
            observed: Which readings to use. One that is missing stays so, unless both this and
                `readings` are given.
        """
        model, data, dtype = self.model, self.data, self.data.readings.dtype
        if noise is not None:
            noise = noise if isinstance(noise, AbstractNoise) else DenseNoise(noise)
            noise = cast(noise.in_order(Labels.of(model).readings), dtype)
            noise.check(model.sensor_sizes)
            model = changed(model, noise=noise)
        if observed is not None:
            seen = self._row(observed, "observed").astype(bool)
            data = changed(data, observed=seen & data.mask if readings is None else seen)
        if readings is not None:
            row = self._row(readings, "readings").astype(dtype)
            data = changed(data, readings=row, observed=data.mask & ~jnp.isnan(row))
        return Step(model, data, self.moves, self._motion)

    def _row(self, given: Any, name: str) -> Array:
        row, shape = jnp.asarray(given), self.data.readings.shape
        if row.shape != shape:
            raise ValueError(
                f"{name} has shape {row.shape}. Give one entry for each reading: shape {shape}."
            )
        return row

    def innovation(self, predicted: Gaussian | DiffuseBelief) -> Gaussian:
        """The innovation `e = y - offset - H m` as `.mean`, and `S = H P H' + R` as `.cov`.

        A missing reading has the innovation zero. So has one that a `Diffuse` prior cannot yet
        predict, and its variance is infinite. `S` includes the terms of a `cross_cov`. A sensor's
        function is replaced by its tangent at `m`, and the innovation of an angle is wrapped.

        Args:
            predicted: The belief after the move, which in `update` is `self.belief(state)`.
        """
        model, row = self.model, self.data
        if not model.is_linear:
            move = LinearMove(model.dynamics.linear_part, None, 0)
            model, row, _ = linear_step(jacobian, model, move, resolved(predicted), row)
        expected = predict_readings(predicted, self.motion, sensors_of(model))
        unknown = jnp.isinf(diagonal(expected.cov))
        infinite = from_diagonal(jnp.where(unknown, diagonal(expected.cov), 0))
        return unchecked_gaussian(
            jnp.where(row.mask & ~unknown, row.residuals(model) - expected.mean, 0),
            jnp.where(unknown[:, None] | unknown[None], infinite, expected.cov),
        )


class Taken(NamedTuple):
    """What a Kalman update was given, after all the edits of the methods around it."""

    predicted: Gaussian
    step: Step


class StepResult(NamedTuple):
    """What an update reports. A run stacks these, and never stores a field that goes unused.

    Attributes:
        mean: The estimate.
        cov: The covariance of its error.
        log_likelihood: The log-density of this row given the earlier ones, if the method has one.
        code: A `Failure`. A mean that is not finite is reported without it.
        details: Any pytree of arrays, for the `.details` of the estimate.
        saved: Any pytree of arrays, for the method's own `deferred_terms` and `backward`.
        diffuse: Whether a `Diffuse` prior may have left NaN in the mean, which is then no failure.
        rounding: The estimated errors of this step's arithmetic, if the method knows them.
        contraction: `I - K H`. With it, the errors of earlier steps are added to `rounding`.
        exact: True if the method itself can make a variance exactly zero, as a constraint does.
        warning: A negative `Failure`, if the result may be inaccurate.
        motion: The move that was made, if it is not that of the `Step`.
        taken: What the Kalman update was given, if the estimate is its result. `sample` needs it.
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]
    log_likelihood: Float[Array, " *time"] | None = None
    code: Int[Array, " *time"] | int = 0
    details: Any = None
    saved: Any = None
    diffuse: Bool[Array, " *time"] | None = None
    rounding: Rounding | None = None
    contraction: Float[Array, "*time state state"] | None = None
    exact: Bool[Array, " *time"] | None = None
    warning: Int[Array, " *time"] | None = None
    motion: Motion | None = None
    taken: Taken | None = None

    def plus(self, term: Any, code: Any) -> "StepResult":
        """This result with a further term of the log-likelihood, and a further `Failure`."""
        total = None if self.log_likelihood is None else self.log_likelihood + term
        return self._replace(log_likelihood=total, code=jnp.maximum(self.code, code))
