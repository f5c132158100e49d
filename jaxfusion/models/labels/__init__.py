"""Matching labelled arguments by their labels.

`arrange` opens any container (a DataFrame, Series, dict or masked array, or a list of them), and
asks one object for each of its axes where each entry belongs:

- `Readings` finds the sensors by name.
- `Rows` joins on the index of the readings.
- `Axis` serves the states, the inputs and whatever else only the arguments themselves name.

`Labels` holds these for one model, which keeps them in a static field as a `Record`. The default
labels of pandas, 0 to n - 1, mean "by position".
"""

from jaxfusion.models.labels.axes import Axis, Rows
from jaxfusion.models.labels.containers import arrange, as_numbers, is_labelled, is_pandas, select
from jaxfusion.models.labels.readings import Readings
from jaxfusion.models.labels.record import (
    Labels,
    Record,
    SensorLabels,
    labels_field,
    require,
    without_labels,
)

__all__ = [
    "Axis",
    "Labels",
    "Readings",
    "Record",
    "Rows",
    "SensorLabels",
    "arrange",
    "as_numbers",
    "is_labelled",
    "is_pandas",
    "labels_field",
    "require",
    "select",
    "without_labels",
]
