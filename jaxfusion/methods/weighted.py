"""Weighted measurement fusion."""

from typing import final

from jaxfusion.kalman.compression import Compressed
from jaxfusion.kalman.rules import AbstractRule, Stacked
from jaxfusion.methods.base import AbstractMethod
from jaxfusion.methods.centralized import Centralized
from jaxfusion.methods.exact import AbstractExactMethod
from jaxfusion.models.model import Model
from jaxfusion.models.structure import is_nearly_singular


@final
class WeightedMeasurement(AbstractExactMethod):
    """The default: compress each row of readings to at most state size, then filter.

    The result is that of `Centralized`, and the loop never sees the number of sensors. Compression
    needs the inverse of `R`. A concrete singular `R` is filtered uncompressed; a traced one gives a
    status that names `Centralized`.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.WeightedMeasurement())
        ```
    """

    def prepare(self, model: Model) -> AbstractMethod:
        return Centralized() if is_nearly_singular(model.noise) else self

    def rule(self, model: Model) -> AbstractRule:
        lifted = model.state_size + (0 if model.cross_cov is None else model.dynamics.noise_size)
        return Compressed() if model.reading_size > lifted else Stacked()
