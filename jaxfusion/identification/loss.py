"""The loss as the optimiser sees it: NumPy values on the host, from one compiled gradient."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np

from jaxfusion._jax.devices import place
from jaxfusion.api.batches import Batch
from jaxfusion.identification.objectives import Objective
from jaxfusion.identification.parameters.base import Quantity
from jaxfusion.models.steps import cast
from jaxfusion.types.data import Data
from jaxfusion.types.status import Status

# The longest step in a logarithm. A longer one could land where a variance is too small to matter,
# and where the gradient no longer leads back.
MAX_STEP = 2.0
# Toward a boundary the derivative by a logarithm vanishes, or else stays near one for each reading
# that is fitted exactly. This value tells the two apart.
STEEP = 0.1
# Values of `resolution`. Below the first, the steps of a slow filter come near its round-off. Below
# the second, the readings themselves are mostly round-off.
COARSE, UNRESOLVED = 1e5, 4
# The gradient through a diverging filter grows with each step. The search squares it, so a point
# beyond this, where that could overflow, counts as a failure of the filter.
_LARGEST_GRADIENT = 1e150


class Point(NamedTuple):
    """Coordinates with their loss, which is infinite where the filter fails."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    status: Status


@final
class Loss:
    """`-objective(x) + penalty |x - start|^2`, for the free coordinates `x`.

    Attributes:
        readings: The rows of all runs, one below the other, on the host.
        count: The number of values whose density the objective is.
        rows: The number of rows that hold one.
        diffuse_states: The number of states with a flat prior in the likelihood, over all runs.
        nonlinear: Which coordinates act through `exp` or `tanh`. A change of one is a large change
            of these, while the unit of a linear coordinate is only a guess.
        bounded: Which act through `tanh`.
        identifiable: Whether the data are known to determine every direction.
        resolution: See the function of that name.
        failures: The codes of all failures so far.
        tick: Called with 1 after each evaluation.
    """

    def __init__(
        self,
        objective: Objective,
        batches: list[Batch],
        quantities: Sequence[Quantity],
        penalty: float,
        diffuse_states: int,
        device: Any,
    ) -> None:
        self.readings = all_rows(batches)
        self.dtype = self.readings.dtype
        self.epsilon = float(np.finfo(self.dtype).eps)
        self.penalty, self.diffuse_states = float(penalty), diffuse_states
        self.start = objective.parameterization.start
        scored = self.readings[..., -len(objective.known) if objective.of_estimate else 0 :]
        seen = np.isfinite(scored)
        self.count, self.rows = int(seen.sum()), int(seen.any(-1).sum())
        transforms = np.array([quantity.transform for quantity in quantities])
        self.nonlinear, self.bounded = transforms != "linear", transforms == "tanh"
        self.identifiable, self.resolution = False, resolution(self.readings)
        self.failures: set[int] = set()
        self.tick: Callable[[int], None] = lambda _: None

        self._mesh, self._device = objective.mesh, device
        self.objective = jax.tree.map(self._place, on_host(objective, self.dtype))
        self._shapes = [batch.data.readings.shape for batch in batches]
        self.arguments = (
            [jax.tree.map(self._place_runs, batch, batch.has_run_axis) for batch in batches],
            # The runs that fill up the last device have no weight.
            [self._place_runs(np.ones(s[:-2], self.dtype), True, "constant") for s in self._shapes],
        )

    def at(self, x: np.ndarray) -> Point:
        """The loss and its gradient."""
        point, moved = self.without_penalty(x), x - self.start
        if point.loss == math.inf:
            self.failures.add(int(point.status.code))
        return point._replace(
            loss=point.loss + self.penalty * float(moved @ moved),
            gradient=point.gradient + 2 * self.penalty * moved,
        )

    def without_penalty(self, x: np.ndarray, readings: np.ndarray | None = None) -> Point:
        """`-objective(x)` and its gradient, with other `readings` if they are given."""
        batches, weights = self.arguments
        if readings is not None:
            ends = np.cumsum([math.prod(shape[:-1]) for shape in self._shapes])
            parts = np.split(readings.astype(self.dtype), ends[:-1])
            batches = list(map(self._with_readings, batches, map(np.reshape, parts, self._shapes)))
        results = self.objective.value_and_grad(x.astype(self.dtype), batches, weights)
        (value, status), gradient = jax.tree.map(np.asarray, results)
        self.tick(1)
        gradient = -gradient.astype(float)
        usable = np.isfinite(value) and (abs(gradient) < _LARGEST_GRADIENT).all()
        valid = status.code == 0 and usable
        return Point(x, -float(value) if valid else math.inf, gradient, status)

    def moved(self, point: Point, coordinate: int, distance: float) -> Point:
        """The point at this distance along one coordinate."""
        return self.at(point.x + distance * (np.arange(len(point.x)) == coordinate))

    def round_off(self, point: Point) -> float:
        """The change of the loss that round-off can explain: a few eps for each of its terms."""
        return 8 * self.epsilon * (abs(point.loss) + self.count)

    def near_boundary(self, point: Point) -> np.ndarray:
        """Which coordinates have come closer to an end of their range by a factor `eps^(1/5)`."""
        outward = np.where(self.bounded, np.abs(point.x), -point.x)
        return self.nonlinear & (outward > -math.log(self.epsilon) / 5)

    def saturated(self, point: Point) -> np.ndarray:
        """Which coordinates act through a `tanh` that is within 0.001 of its limit."""
        return self.bounded & (np.abs(point.x) > 4)

    def inward(self, point: Point, coordinate: int) -> float:
        """The sign of a step that leads a nonlinear coordinate away from its nearest boundary."""
        return -1.0 if self.bounded[coordinate] and point.x[coordinate] > 0 else 1.0

    def walk_inward(self, point: Point, coordinate: int) -> Iterator[Point]:
        """Points ever further from the boundary, far enough to cross any plateau beside it."""
        reach = -math.log(self.epsilon)
        if self.bounded[coordinate]:
            reach = abs(point.x[coordinate]) + MAX_STEP
        for distance in np.arange(1, reach, MAX_STEP / 2):
            yield self.moved(point, coordinate, self.inward(point, coordinate) * distance)

    def _with_readings(self, batch: Batch, readings: np.ndarray) -> Batch:
        placed = self._place_runs(readings, readings.ndim > 2)
        return batch._replace(data=Data(placed, batch.data.observed, batch.data.inputs))

    def _place_runs(self, array: np.ndarray, has_run_axis: bool, fill: Any = "edge") -> Any:
        if self._mesh is not None and has_run_axis:
            widths = [(0, -len(array) % self._mesh.size)] + [(0, 0)] * (array.ndim - 1)
            array = np.pad(array, widths, fill)
        return self._place(array, split=has_run_axis)

    def _place(self, leaf: Any, split: bool = False) -> Any:
        if self._mesh is not None:
            return place(leaf, self._mesh, split=split)
        return jax.device_put(leaf, self._device) if eqx.is_array(leaf) else leaf


def all_rows(batches: list[Batch]) -> np.ndarray:
    """The readings of all runs, one below the other."""
    tables = [np.asarray(batch.data.readings) for batch in batches]
    rows = [table.reshape(-1, table.shape[-1]) for table in tables]
    return rows[0] if len(rows) == 1 else np.concatenate(rows)


def column_sizes(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the RMS change from one value to the next, and the RMS value."""
    columns = [c[~np.isnan(c)].astype(float) for c in readings.reshape(-1, readings.shape[-1]).T]

    def rms(a: np.ndarray) -> float:
        return math.sqrt(a @ a / max(len(a), 1))

    return np.array([rms(np.diff(c)) for c in columns]), np.array([rms(c) for c in columns])


def resolution(readings: np.ndarray) -> float:
    """The typical change of the readings in units of their round-off, for the worst column."""
    changes, values = column_sizes(readings)
    ratios = changes[changes > 0] / values[changes > 0]
    return float(ratios.min(initial=math.inf) / np.finfo(readings.dtype).eps)


def on_host(tree: Any, dtype: Any) -> Any:
    """The tree with NumPy arrays of one precision. A weakly typed array would compile anew."""
    return cast(jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, tree), dtype)
