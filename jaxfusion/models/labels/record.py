"""What a model, or a part of one, remembers of the labels that it was built from."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import numpy as np

from jaxfusion.models.labels.axes import Axis, Matcher, Rows, brief, is_default
from jaxfusion.models.labels.containers import arrange
from jaxfusion.models.labels.readings import Readings
from jaxfusion.models.steps import changed

Tree = TypeVar("Tree")


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Labels as the value of a static field. Records of equal labels are equal.

    Attributes:
        index: The labels of the rows, if there are any.
        others: All other labels, in a form whose `repr` shows them in full.
    """

    index: Any
    others: Any = None

    def __hash__(self) -> int:
        return hash(repr(self.others))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Record) or repr(self.others) != repr(other.others):
            return False
        if hasattr(self.index, "identical"):
            return self.index.identical(other.index)
        return type(self.index) is type(other.index) and np.array_equal(self.index, other.index)


def labels_field() -> Any:
    """The declaration of the field `_labels`, in which a module keeps its `Record`."""
    return eqx.field(static=True, default=None, repr=False, init=False)


def without_labels(tree: Tree) -> Tree:
    """`tree` for a compiled call, which would otherwise be compiled again for each new index."""

    def strip(node: Any) -> Any:
        if not isinstance(node, eqx.Module):
            return node
        parts = {k: v for k, v in vars(node).items() if isinstance(v, eqx.Module | tuple)}
        inner = (
            k for k, v in parts.items() if any(map(_is_module, v if type(v) is tuple else [v]))
        )
        fields: dict[str, Any] = {name: without_labels(parts[name]) for name in inner}
        if getattr(node, "_labels", None) is not None:
            fields["_labels"] = None
        return changed(node, **fields) if fields else node

    return jax.tree.map(strip, tree, is_leaf=_is_module)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


class SensorLabels(NamedTuple):
    """The labels on the sensors' own matrices: each one's rows, and the columns of all."""

    rows: dict[str, list[Any]]
    columns: Axis


@final
@dataclasses.dataclass
class Labels:
    """The rule for each axis of a model, with the labels that it has seen so far.

    Attributes:
        time: The steps of the per-step arrays.
        state: The states.
        input: The columns of `B`.
        noise: The entries of the process noise.
        readings: The readings, given the sensors.
        unmatched: The readings, for a part that does not know the sensors.
        per_sensor: Likewise the sensors themselves, for an argument with one entry for each.
        sensors: Those on the matrices of the `sensors` argument, if it had any.
        arguments: The names of those of `noise`, `offset` and `cross_cov` that had labels.
    """

    time: Rows = dataclasses.field(default_factory=Rows)
    state: Axis = dataclasses.field(default_factory=Axis)
    input: Axis = dataclasses.field(default_factory=Axis)
    noise: Axis = dataclasses.field(default_factory=Axis)
    readings: Readings = dataclasses.field(default_factory=lambda: Readings({}))
    unmatched: Axis = dataclasses.field(default_factory=Axis)
    per_sensor: Axis = dataclasses.field(default_factory=Axis)
    sensors: SensorLabels | None = None
    arguments: tuple[str, ...] = ()

    @staticmethod
    def of(module: Any) -> "Labels":
        """A copy of the labels of `module`, or empty ones."""
        if (record := getattr(module, "_labels", None)) is None:
            return Labels()
        labels = copy.deepcopy(record.others)
        labels.time.labels = record.index
        return labels

    @staticmethod
    def times_within(module: Any) -> Iterator[Rows]:
        """The index of the per-step arrays of `module`, and of each module inside it."""
        if isinstance(module, eqx.Module):
            if getattr(module, "_labels", None) is not None:
                yield Labels.of(module).time
            for part in vars(module).values():
                yield from Labels.times_within(part)

    def note(self, value: Any, name: str, *axes: str | Axis) -> "Labels":
        """Learn the labels of an argument that is used as it stands. `axes` names its last axes."""
        arrange(
            value,
            name,
            *(getattr(self, axis) if isinstance(axis, str) else axis for axis in axes),
            rank=1,
        )
        return self

    def attach(self, module: Any) -> None:
        """Make these the labels of `module`, which must still be under construction."""
        if self.time.labels is not None and is_default(self.time.labels):
            self.time = Rows()
        axes = (self.time, self.state, self.input, self.noise, self.unmatched, self.per_sensor)
        record = None
        if self.sensors or self.arguments or any(axis.labels is not None for axis in axes):
            others = dataclasses.replace(self, time=Rows(None, self.time.source))
            record = Record(self.time.labels, copy.deepcopy(others))
        object.__setattr__(module, "_labels", record)

    def include(self, part: Any) -> None:
        """Take over the labels of a part that is already built, or refuse it if they differ."""
        if getattr(part, "_labels", None) is not None:
            other = Labels.of(part)
            require(self.time, other.time)
            require(self.state, other.state)
            require(self.input, other.input)
            require(self.readings, other.unmatched)
            require(Readings(dict.fromkeys(self.readings.sizes, 1)), other.per_sensor)

    def inherit(self, old: "Labels", arguments: set[str], *, same_sensors: bool) -> None:
        """Take over those labels of another model that came from these of its arguments."""
        self.arguments = tuple(sorted({*self.arguments, *arguments}))
        # Of the noises, only `IndependentNoise(variances)` can have an index of times.
        if {"variances": "noise"}.get(old.time.source, old.time.source) in arguments:
            require(self.time, old.time)
        for matcher, axis in self.readings.paired_with(old.readings) if same_sensors else ():
            if any(name in axis.source for name in arguments):
                require(matcher, axis)


def require(matcher: Matcher, given: Axis | Rows) -> None:
    """Raise unless the labels of `given`, if it has any, are already in the order of `matcher`."""
    if given.labels is None:
        return
    order = matcher.positions(given.labels, given.source)
    if order is not None and list(order) != list(range(len(given.labels))):
        wanted = [given.labels[i] for i in order[:13]]
        raise ValueError(
            f"{given.source} is labelled {brief(list(given.labels[:13]))}, but is needed for "
            f"{brief(wanted)}. Select those, in that order, with reindex."
        )
