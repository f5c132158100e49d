"""Centralised fusion."""

from typing import final

from jaxfusion.kalman.rules import AbstractRule, Stacked
from jaxfusion.methods.exact import AbstractExactMethod
from jaxfusion.models.model import Model


@final
class Centralized(AbstractExactMethod):
    """The Kalman filter on all readings, stacked.

    It takes every model, a singular `R` included. A step costs the cube of the number of readings.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Centralized())
        ```
    """

    def rule(self, model: Model) -> AbstractRule:
        return Stacked()
