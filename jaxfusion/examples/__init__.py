"""The systems of the papers that the methods come from, and a set of real readings."""

from jaxfusion.examples.airports import airport_pressure
from jaxfusion.examples.published import (
    constrained_motion,
    identical_sensors,
    motion_constraint,
    process_correlated_sensors,
    seven_sensors,
    ten_sensors,
    two_trackers,
    uncertain_sensors,
)

__all__ = [
    "airport_pressure",
    "constrained_motion",
    "identical_sensors",
    "motion_constraint",
    "process_correlated_sensors",
    "seven_sensors",
    "ten_sensors",
    "two_trackers",
    "uncertain_sensors",
]
