"""A sensor that is given by a function, and the `sensors` argument of a model."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfusion.models import checks
from jaxfusion.models.angles import Angles, as_indexes
from jaxfusion.models.functions import Function
from jaxfusion.models.labels import (
    Axis,
    Labels,
    Readings,
    Record,
    SensorLabels,
    is_pandas,
    labels_field,
    require,
)
from jaxfusion.models.shapes import check_angles, shape_with_inputs, with_size
from jaxfusion.models.steps import changed, stepped


@final
class Sensor(eqx.Module):
    """A sensor that reads a function of the state: `y = function(x, u) + offset + v`.

    `u` is as for `NonlinearDynamics`. In a `Model`, these mix freely with matrices.

    Args:
        function: Returns the sensor's readings as a vector, or a single one as a scalar. It may be
            of any kind that `NonlinearDynamics` takes. A matrix stands for `H x`, for a linear
            sensor that reads an angle.
        angles: The positions, among its readings, of those that are angles in radians. They may be
            given in any range, since only their difference from the prediction is used.
        size: The number of its readings. Give it only if the model cannot tell, as when the
            function returns one reading for each input.

    Example:
        ```python
        def polar(x, u):
            return jnp.array([jnp.linalg.norm(x[:2]), jnp.arctan2(x[1], x[0])])

        radar = jf.Sensor(polar, angles=[1])
        ```
    """

    callable: Function | None
    # What is added to the function, as `matrix @ x`. A `Model` moves it into its `sensor_matrix`.
    matrix: Any = eqx.field(metadata=stepped(2))
    angles: Angles = eqx.field(static=True)
    size: int | None = eqx.field(static=True)
    # How many of the first states the function takes, or `None` for all.
    own_states: int | None = eqx.field(static=True)
    _labels: Record | None = labels_field()

    def __init__(
        self, function: Any, *, angles: Sequence[int] = (), size: int | None = None
    ) -> None:
        if size is not None:
            checks.check_count(size, "size")
        self.callable = Function.of(function) if callable(function) else None
        self.matrix, labels = None, Labels()
        if self.callable is None:
            self.matrix = checks.as_floats(function, "The sensor's H", axes=(Axis(), labels.state))
        labels.attach(self)
        self.angles, self.own_states = as_indexes(angles, "angles"), None
        self.size = None if size is None else int(size)

    @property
    def function(self) -> Callable[..., Any] | None:
        """The function, with the present values of its arrays."""
        return None if self.callable is None else self.callable.joined

    def read(self, name: str, x: Array, u: Array | None) -> Array:
        """The function at one step, for the sensor that a model calls `name`."""
        function: Any = self.callable
        result = function(f"sensor {name!r}", x[: self.own_states], u)
        subject = function.describe(f"sensor {name!r}")
        return with_size(result, self.size, subject, "the sensor's readings have", ", or size=")

    def for_states(self, name: str, states: int, dtype: Any) -> "Sensor":
        """This sensor, checked, with its `size` and its `matrix`, in a model of `states`."""
        function, owner = self.callable, f"sensor {name!r}"
        if function is None:
            size = np.shape(self.matrix)[-2] if np.ndim(self.matrix) > 1 else 1
        else:
            function = function.traced(dtype, self.own_states or states)
            shape = function.shapes.get(None)
            if shape is None and self.size is None:
                shape = shape_with_inputs(function, owner, self.own_states or states, dtype)
            size = self.size or math.prod(shape or ())
            if shape is not None:
                with_size(np.zeros(shape), size, function.describe(owner), "its readings have")
        check_angles(self.angles, size, f"Sensor {name!r} has", "readings")
        matrix = np.zeros((size, states), dtype) if self.matrix is None else self.matrix
        return changed(self, callable=function, size=size, matrix=matrix)

    def with_matrix(self, matrix: Array, states: int) -> "Sensor":
        """This sensor of a model with `states`, on its own again with its rows of a `matrix`."""
        if self.callable is not None and self.own_states is None and matrix.shape[-1] == states:
            return self  # Its rows are zero, and it fits a model of any size.
        return changed(self, matrix=matrix, own_states=self.own_states or states)

    def describe(self, name: str) -> str:
        """A sentence that gives the shape of the function's result."""
        function: Any = self.callable
        return f"{function.describe(f'sensor {name!r}')} returns shape {(self.size,)}."


@final
class KeptSensors(dict):
    """The sensors of a model as an argument for another, with the labels that they had."""

    def __init__(self, sensors: dict[str, Any], labels: SensorLabels) -> None:
        super().__init__(sensors)
        self.labels = labels


def split_sensors(
    sensors: Any, dynamics: Any, labels: Labels
) -> tuple[dict[str, Array], tuple[Sensor | None, ...]]:
    """The matrix of each sensor by name, and the `sensor_functions` of a `Model`.

    `labels` learns the sensors, and their own labels.
    """
    states, functions = dynamics.state_size, list[Sensor | None]()
    if is_pandas(sensors) and sensors.ndim == 1:
        raise ValueError("sensors is a Series. Give a dict of matrices by name, or a DataFrame.")
    if not isinstance(sensors, Mapping):
        listed = sensors if isinstance(sensors, list | tuple) else [sensors]
        sensors = {f"sensor{i}": matrix for i, matrix in enumerate(listed)}
    if not sensors:
        raise ValueError("sensors is empty. Give the matrix of at least one sensor.")
    kept = sensors.labels if isinstance(sensors, KeptSensors) else SensorLabels({}, Axis())
    matrices, rows = {}, {name: Axis(kept.rows.get(name)) for name in sensors}
    columns = copy.copy(kept.columns)
    for name, value in sensors.items():
        if not isinstance(name, str):
            raise ValueError(f"The sensor name {name!r} is not a string. Use {str(name)!r}.")
        if callable(value):
            raise ValueError(f"Sensor {name!r} is a function. Wrap it, as in Sensor(function).")
        sensor = None
        if isinstance(value, Sensor):
            require(columns, Labels.of(value).state)
            sensor = value.for_states(name, states, dynamics.noise_cov.dtype)
            value, sensor = sensor.matrix, changed(sensor, matrix=None, _labels=None)
        functions.append(sensor)
        label = f"The matrix (H) of sensor {name!r}"
        matrix = checks.as_floats(value, label, axes=(rows[name], columns))
        if matrix.ndim == 1:
            with jax.ensure_compile_time_eval():
                matrix = matrix[None]
        matrix = matrices[name] = checks.as_matrix(matrix, label)
        reason = f"the dynamics have {states} states"
        checks.check_shape(matrix, label, (matrix.shape[-2], states), reason)
    require(labels.state, columns)
    named = {name: axis.labels for name, axis in rows.items() if axis.labels}
    labels.readings = Readings({name: matrix.shape[-2] for name, matrix in matrices.items()})
    labels.readings.define(named)
    labels.sensors = SensorLabels(named, columns) if named or columns.labels else None
    return matrices, tuple(functions) if any(functions) else ()
