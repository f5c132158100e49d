"""From one table to its sensors, covariates and reference."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..messages import LogError, listed, option
from . import limits
from .choosing import choose_columns, evident_columns, no_readings
from .clock import NO_TIME
from .dates import SECOND
from .long_format import (
    RowLabels,
    assign_labels,
    choose_one,
    find_labels,
    label_attributes,
    matching_labels,
)
from .names import find_column, matching, split_list
from .readings import TimedReadings
from .times import TimedTable


@dataclass
class Roles:
    """What the logs hold.

    Attributes:
        used: The entries of the options `column` and `covariate` that named something.
    """

    sensors: list[TimedReadings] = field(default_factory=list)
    covariates: list[TimedReadings] = field(default_factory=list)
    references: list[TimedReadings] = field(default_factory=list)
    used: set[str] = field(default_factory=set)


def add_log(roles: Roles, timed: TimedTable, *, alone: bool) -> None:
    """Add the columns of one log to `roles`. `alone` says that there is no other log."""
    if (labels := find_labels(timed)) is not None:
        return _add_long_log(roles, timed, labels, alone=alone)
    columns = choose_columns(timed.table, timed.columns, roles.used, alone=alone)
    sensors, covariates, reference = _read(timed, columns)
    roles.sensors += [sensors] if sensors.names else []
    roles.covariates += [covariates] if covariates.names else []
    roles.references += [reference] if reference.names else []


def read_reference(timed: TimedTable) -> TimedReadings:
    """The reference, from a table of its own."""
    table, options, taken = timed.table, timed.table.options, timed.columns
    wanted, label = options.reference_column, None
    if (labels := find_labels(timed)) is not None:
        entries = [wanted] if wanted else options.column
        found = {i for entry in entries for i in matching_labels(table, labels, entry)}
        if len(found) != 1:
            raise LogError(f"{choose_one(timed, labels)}.")
        index = found.pop()
        label, wanted = labels.names[index], None
        timed = replace(timed, keep=labels.of_row == index)
        taken = taken + labels.columns + label_attributes(timed, labels)
    namesakes = {c for name in options.column for c in matching(table.names, name)} - set(taken)
    if wanted:
        columns = [find_column(table.names, wanted, option("reference_column"), table.source)]
    elif len(namesakes) == 1 and not options.column[0].isdigit():
        columns = list(namesakes)
    else:
        columns = evident_columns(table, taken, several=False)
    if not columns:
        raise no_readings(table)
    (reference,) = _read(timed, [columns])
    return replace(reference, names=[label]) if label else reference


def _add_long_log(roles: Roles, timed: TimedTable, labels: RowLabels, *, alone: bool) -> None:
    """Each label becomes a sensor, a covariate or the reference, with times of its own."""
    table, options = timed.table, timed.table.options
    sensors, explaining, truth, by_column = assign_labels(timed, labels, alone=alone)
    entries = split_list([*table.names, *labels.names], options.column + options.covariate)
    roles.used.update(set(entries) - set(by_column.column + by_column.covariate))
    wanted = [name for name in by_column.column + by_column.covariate if "*" not in name]
    named = {
        c
        for name in [*wanted, by_column.reference_column or ""]
        for c in matching(table.names, name)
    }
    taken = timed.columns + labels.columns
    taken += [column for column in label_attributes(timed, labels) if column not in named]
    table = replace(table, options=by_column)
    columns = choose_columns(table, taken, roles.used, alone=alone, several=False)
    timed = replace(timed, keep=np.isin(labels.of_row, sensors + explaining + truth))
    values, covariates, reference = _read(timed, columns)
    of_row = labels.of_row[timed.keep]

    def of_label(series: TimedReadings, index: int, *, rename: bool = True) -> TimedReadings:
        label, series = labels.names[index], series.rows(of_row == index)
        if series.clock.kind == "rows":
            series = replace(series, times=np.arange(len(series.times)) * SECOND)
        names = [label] if rename and len(series.names) == 1 else series.names
        return replace(series, label=label, names=names)

    if values.names:
        roles.sensors += [of_label(values, index) for index in sensors]
        roles.covariates += [of_label(values, index) for index in explaining]
        roles.references += [of_label(values, index).columns([0]) for index in truth]
    if covariates.names:
        by_time = pd.DataFrame(covariates.values).groupby(covariates.times)
        shared = by_time.ngroups < len(of_row) and (by_time.nunique() <= 1).all(axis=None)
        of_each = [of_label(covariates, index, rename=False) for index in sensors]
        roles.covariates += [covariates] if shared else of_each
    roles.references += [reference] if reference.names else []
    by = listed(table.names[column] for column in labels.columns)
    table.notes.append(f"{table.source}: long format, split by {by} ({option('split_by')}).")
    if unlabelled := np.count_nonzero((labels.of_row < 0) & (timed.times != NO_TIME)):
        table.notes.append(
            f"{table.source}: left out {unlabelled:,} of the rows, in which {by} is empty."
        )


def _read(timed: TimedTable, groups: list[list[int]]) -> list[TimedReadings]:
    """The kept rows of each group of columns, as numbers."""
    columns = list(dict.fromkeys(column for group in groups for column in group))
    if len(timed.times) * len(columns) > limits.MAX_READINGS:
        raise LogError(
            f"{timed.table.source} has more than the limit of {limits.MAX_READINGS:,} readings. "
            f"Split it, or choose fewer columns with {option('column')}."
        )
    table = timed.table if timed.keep.all() else timed.table.take(np.flatnonzero(timed.keep))
    series = TimedReadings(
        source=table.source,
        label=table.label,
        names=[table.names[column] for column in columns],
        clock=timed.clock,
        times=timed.times[timed.keep],
        values=table.numbers(columns),
        files=table.files,
        lines=table.lines,
    )
    return [series.columns([columns.index(column) for column in group]) for group in groups]
