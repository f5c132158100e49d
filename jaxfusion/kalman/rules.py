"""Ways to take in a row of readings. They give the same result, at different costs."""

import abc
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.precision import AbstractPrecision, precision_of, widest_block
from jaxfusion.kalman.sensors import Sensors
from jaxfusion.kalman.status import Failure, flag
from jaxfusion.kalman.update import Update, update, update_information
from jaxfusion.linalg.small import diagonal, epsilon, matmul
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import map_steps, stepped

Values = Float[Array, "time reading"]
Observed = Bool[Array, "time reading"] | None


class AbstractRule(eqx.Module):
    """An exact update, split into its work before, inside and after the loop over a block of steps.

    `values` are the readings less their offset, zero in the gaps. The state is the lifted one.
    """

    @abc.abstractmethod
    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Any:
        """The evidence of all steps, as a pytree that `scan_steps` can run over."""

    @abc.abstractmethod
    def assimilate(self, belief: Gaussian, evidence: Any) -> Update:
        """Update with the evidence of one step."""

    def complete(
        self, updates: Update, sensors: Sensors, values: Values, observed: Observed
    ) -> Update:
        """Add to the updates of all steps what `condense` left out of the likelihood."""
        return updates

    def footprint(self, sensors: Sensors) -> int:
        """About how many numbers `condense` needs for each step. It sets the size of a block."""
        return sensors.matrix.shape[-2] ** 2


@final
class Rows(eqx.Module):
    """A sensor written out, with its readings."""

    matrix: Float[Array, "*time reading state"] = stepped(2)
    noise_cov: Float[Array, "*time reading reading"] = stepped(2)
    values: Float[Array, "*time reading"] = stepped(1)
    observed: Bool[Array, "*time reading"] | None = stepped(1)


@final
class Stacked(AbstractRule):
    """All readings at once. It takes any `R`, at a cost cubic in their number."""

    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Rows:
        return Rows(sensors.matrix, sensors.noise.matrix(values.shape[-1]), values, observed)

    def assimilate(self, belief: Gaussian, evidence: Rows) -> Update:
        return update(
            belief, evidence.matrix, evidence.noise_cov, evidence.values, evidence.observed
        )


@final
class Information(eqx.Module):
    """Compressed readings: `matrix = H' R^-1 H` and `vector = H' R^-1 y`.

    `magnitude` is the size of the terms that made the diagonal, and so bounds its rounding error.
    """

    matrix: Float[Array, "*time state state"] = stepped(2)
    vector: Float[Array, "*time state"] = stepped(1)
    magnitude: Float[Array, "*time state"] = stepped(1)


@final
class Compressed(AbstractRule):
    """Readings compressed to state size ahead of the loop. It needs the inverse of `R`."""

    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Information:
        def project(sensors: Sensors, observed: Array | None, values: Array) -> Array:
            return _precision(sensors, observed).project(sensors.matrix, values)

        matrix, magnitude = map_steps(
            lambda s, o: _precision(s, o).gram(s.matrix), sensors, observed
        )
        return Information(matrix, map_steps(project, sensors, observed, values), magnitude)

    def assimilate(self, belief: Gaussian, evidence: Information) -> Update:
        result = update_information(belief, evidence.matrix, evidence.vector)
        # An error dJ in the matrix changes the covariance by the fraction dJ P of itself.
        eps = epsilon(result.cov)
        loss = eps * (evidence.magnitude * jnp.abs(diagonal(result.cov))).sum()
        return result._replace(code=flag(loss > eps ** (1 / 3), Failure.ILL_CONDITIONED))

    def complete(
        self, updates: Update, sensors: Sensors, values: Values, observed: Observed
    ) -> Update:
        def rest(sensors: Sensors, observed: Array | None, values: Array, mean: Array) -> Any:
            precision = _precision(sensors, observed)
            misfit = precision.misfit(values - matmul(sensors.matrix, mean))
            return precision.log_det(), misfit, precision.exists()

        log_det, misfit, exists = map_steps(rest, sensors, observed, values, updates.mean)
        used = values.shape[-1] if observed is None else observed.sum(-1, dtype=values.dtype)
        return updates._replace(
            log_det=updates.log_det + log_det,
            misfit=updates.misfit + misfit,
            used=updates.used + used,
            code=jnp.maximum(updates.code, flag(~exists, Failure.SINGULAR_NOISE)),
        )

    def footprint(self, sensors: Sensors) -> int:
        readings, states = sensors.matrix.shape[-2:]
        return readings * (states + widest_block(sensors.noise))


def _precision(sensors: Sensors, observed: Array | None) -> AbstractPrecision:
    return precision_of(sensors.noise, len(sensors.matrix), observed)
