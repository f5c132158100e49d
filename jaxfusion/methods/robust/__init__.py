"""Filters with guaranteed errors for sensors whose matrices and noise are uncertain."""

from jaxfusion.methods.robust.analysis import WorstCase, worst_case
from jaxfusion.methods.robust.design import robust_filter
from jaxfusion.methods.robust.method import RobustFilter
from jaxfusion.methods.robust.vertices import sensor_vertices

__all__ = ["RobustFilter", "WorstCase", "robust_filter", "sensor_vertices", "worst_case"]
