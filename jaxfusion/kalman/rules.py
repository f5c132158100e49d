"""Ways to take in a row of readings. They give the same result, at different costs."""

import abc
from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.sensors import Sensors
from jaxfusion.kalman.update import Update, update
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


@final
class Stacked(AbstractRule):
    """All readings at once. It takes any `R`, at a cost cubic in their number."""

    def condense(self, sensors: Sensors, values: Values, observed: Observed) -> Rows:
        return Rows(sensors.matrix, sensors.noise.matrix(values.shape[-1]), values, observed)

    def assimilate(self, belief: Gaussian, evidence: Rows) -> Update:
        return update(
            belief, evidence.matrix, evidence.noise_cov, evidence.values, evidence.observed
        )
