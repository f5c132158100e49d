"""Ways to take in a row of readings. They give the same result, at different costs."""

import abc
from typing import Any, final

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.sensors import Sensors
from jaxfusion.kalman.update import Update, update
from jaxfusion.linalg.small import SMALL, whitener
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import stepped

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

    def complete(self, updates: Update, evidence: Any) -> Update:
        """Add to the updates of all steps what `condense` left out of the likelihood."""
        return updates

    def footprint(self, sensors: Sensors) -> int:
        """About how many numbers `condense` needs for each step. It sets the size of a block."""
        return sensors.matrix.shape[-2] ** 2


@final
class Rows(eqx.Module):
    """A sensor written out, with its readings."""

    matrix: Float[Array, "*time reading state"] = eqx.field(metadata=stepped(2))
    noise_cov: Float[Array, "*time reading reading"] = eqx.field(metadata=stepped(2))
    values: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))
    observed: Bool[Array, "*time reading"] | None = eqx.field(metadata=stepped(1))
    least_pivots: Float[Array, " reading"] | None = None


@final
class Stacked(AbstractRule):
    """All readings at once. It takes any `R`, at a cost cubic in their number."""

    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Rows:
        R, least = sensors.noise.matrix(values.shape[-1]), None
        if max(sensors.matrix.shape[-2:]) > SMALL and R.ndim == 2 and not sensors.lifted:
            # S >= R, and no gap can take a reading's variance below that given all the others.
            least = 1 / (whitener(lax.stop_gradient(R))[0] ** 2).sum(0)
        return Rows(sensors.matrix, R, values, observed, least)

    def assimilate(self, belief: Gaussian, evidence: Rows) -> Update:
        reading = (evidence.matrix, evidence.noise_cov, evidence.values, evidence.observed)
        return update(belief, *reading, least_pivots=evidence.least_pivots)
