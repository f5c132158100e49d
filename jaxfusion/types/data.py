"""One run of readings, as methods receive it."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion.models.model import Model
from jaxfusion.models.steps import stepped


@final
class Data(eqx.Module):
    """The readings and inputs of one run, checked against the model and in its dtype.

    The gaps are kept apart from the readings. Runs that share them are vmapped over the readings
    alone, so whatever depends only on the gaps, such as a covariance, is computed once.

    Attributes:
        readings: As given. A missing cell may hold anything, so read them through `residuals`.
        observed: Which cells hold a reading, or `None` if it is known that all do.
        inputs: `u`, or `None` for a model without `control`.
        padding: Which rows only fill up the end of the run, or `None` if none does. The driver
            skips them. A method that overrides `filter` or the like is never given any.
        batch: How many runs are in memory together with this one, if they are very many.
    """

    readings: Float[Array, "time reading"] = eqx.field(metadata=stepped(1))
    observed: Bool[Array, "time reading"] | None = eqx.field(metadata=stepped(1))
    inputs: Float[Array, "time input"] | None = eqx.field(metadata=stepped(1))
    padding: Bool[Array, " time"] | None = eqx.field(
        default=None, metadata=stepped(0), kw_only=True
    )
    batch: int = eqx.field(default=1, static=True, kw_only=True)

    @property
    def steps(self) -> int:
        """The number of rows, with the padding."""
        return self.readings.shape[-2]

    @property
    def length(self) -> Any:
        """The number of rows before the padding."""
        return self.steps if self.padding is None else (~self.padding).sum(dtype=jnp.int32)

    def ends(self, others: Bool[Array, " time"] | None = None) -> Any:
        """The rows at which a smoother starts afresh: `others`, and the last before the padding."""
        if self.padding is None:
            return others
        last = jnp.arange(1, self.steps + 1) >= self.length
        return last if others is None else last | others

    def counted(self, values: Any) -> Any:
        """A term or a code for each row, with zero in the padding."""
        if self.padding is None or values is None:
            return values
        return jnp.where(self.padding, 0, values)

    @property
    def mask(self) -> Bool[Array, "time reading"]:
        """`observed` as an array in every case."""
        return jnp.ones(self.readings.shape, bool) if self.observed is None else self.observed

    def residuals(self, model: Model) -> Float[Array, "time reading"]:
        """The readings less the model's offset, with zero in the gaps."""
        values = self.readings if model.offset is None else self.readings - model.offset
        return values if self.observed is None else jnp.where(self.observed, values, 0)
