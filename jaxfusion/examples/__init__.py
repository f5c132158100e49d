"""Ready-made models: the systems of the papers that the methods come from."""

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
    "constrained_motion",
    "identical_sensors",
    "motion_constraint",
    "process_correlated_sensors",
    "seven_sensors",
    "ten_sensors",
    "two_trackers",
    "uncertain_sensors",
]
