"""Pictures of estimates and studies. Each function draws on `ax`, or a new figure, and returns it."""

from jaxfusion.plotting.series import ellipses, estimate
from jaxfusion.plotting.studies import anees, rmse

__all__ = ["anees", "ellipses", "estimate", "rmse"]
