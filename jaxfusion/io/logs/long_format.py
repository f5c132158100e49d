"""Long format: a row for each reading, and a column of labels that says whose reading it is."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..messages import LogError, listed, option, quoted
from . import limits
from .choosing import check_sensor_count
from .clock import NO_TIME
from .columns import measurement_columns
from .names import (
    find_column,
    folded,
    matching,
    names_flag,
    names_label,
    names_truth,
    printable,
    split_list,
)
from .options import LogOptions
from .quantities import names_differ
from .table import Table
from .times import TimedTable

_MIN_REPEATS = 0.2
"""The share of rows that must repeat a time, or change the label, to suggest long format."""


class RowLabels(NamedTuple):
    """Whose reading each row is.

    Attributes:
        columns: The columns that say so.
        names: The distinct labels, in order of appearance.
        of_row: For each row its position in `names`, or -1 if it has no label or was left out.
    """

    columns: list[int]
    names: list[str]
    of_row: np.ndarray


def find_labels(timed: TimedTable) -> RowLabels | None:
    """The labels of a table in long format, or `None` if it has a column for each sensor."""
    table, wanted = timed.table, timed.table.options.split_by
    if [folded(name) for name in wanted] == ["none"] and not matching(table.names, "none"):
        return None
    if wanted:
        names = split_list(table.names, wanted)
        columns = [find_column(table.names, n, option("split_by"), table.source) for n in names]
        labels = _labels(timed, columns)
        if not labels.names:
            raise LogError(f"{option('split_by')}: {listed(names)} is empty in {table.source}.")
        return labels

    rows = timed.times != NO_TIME
    counts = np.unique(timed.times[rows], return_counts=True)[1]
    repeats = rows.sum() - len(counts)
    candidates = _candidates(timed)
    if repeats < _MIN_REPEATS * rows.sum():
        named = [] if table.options.of_reference else candidates
        found = (_labels(timed, [c]) for c in named if names_label(table.names[c]))
        return next((each for each in found if _take_turns(timed, each)), None)

    def explains_repeats(labels: RowLabels) -> bool:
        pairs = pd.DataFrame({"time": timed.times[rows], "label": labels.of_row[rows]})
        few = 1 < len(labels.names) <= 4 * counts.max()
        return few and pairs.duplicated().sum() < repeats / 10

    for column in candidates:
        if explains_repeats(labels := _labels(timed, [column])):
            name = table.names[column]
            if names_label(name) or (table.kinds[column] == "text" and not names_flag(name)):
                return labels
            # Whole numbers may be readings, unless the same few come round at every time.
            in_rounds = len(labels.names) == counts.max() and len(counts) >= 10
            if in_rounds or column not in measurement_columns(table, timed.columns):
                raise _doubt(timed, labels)
    named = [c for c in candidates if table.kinds[c] == "text" or names_label(table.names[c])]
    for pair in itertools.combinations(named[:8], 2):
        if explains_repeats(labels := _labels(timed, list(pair))):
            raise _doubt(timed, labels)
    return None


def assign_labels(
    timed: TimedTable, labels: RowLabels, *, alone: bool
) -> tuple[list[int], list[int], list[int], LogOptions]:
    """The labels of the sensors, the covariates and the reference.

    Options may name labels as if each were a column. The last result is the options without those
    entries, for choosing among the columns of values.
    """
    table, options = timed.table, timed.table.options

    def separate(keyword: str, given: Sequence[str]) -> tuple[list[int], tuple[str, ...]]:
        found, rest = [], []
        for entry in split_list([*table.names, *labels.names], given):
            if matches := matching_labels(table, labels, entry):
                found += matches
            elif matching(table.names, entry) or not alone:
                rest.append(entry)
            else:
                raise LogError(
                    f"{option(keyword)}: {table.source} has no column or label {quoted(entry)}, "
                    f"only {listed(table.names)} and {listed(labels.names)}."
                )
        return list(dict.fromkeys(found)), tuple(rest)

    chosen, column = separate("column", options.column)
    covariates, covariate = separate("covariate", options.covariate)
    rest, truth = replace(options, column=column, covariate=covariate), list[int]()
    if options.reference_column and not options.reference:
        truth, _ = separate("reference_column", [options.reference_column])
        rest = replace(rest, reference_column=None) if truth else rest
    elif not options.reference_column and not chosen:
        truth = [index for index, name in enumerate(labels.names) if names_truth(name)]
        truth = truth if len(truth) == 1 else []
    taken = truth + covariates + _reference_labels(timed, labels)
    sensors = [index for index in chosen or range(len(labels.names)) if index not in taken]
    check_sensor_count(len(sensors))
    reason = names_differ([labels.names[index] for index in sensors])
    if reason and not chosen and options.column != ("*",):
        raise LogError(
            f"{choose_one(timed, labels)}: {reason}. To fuse several, give "
            f"{option('column')} for each, as in {option('column', labels.names[sensors[0]])}."
        )
    return sensors, covariates, [] if options.reference else truth, rest


def matching_labels(table: Table, labels: RowLabels, entry: str) -> list[int]:
    """The labels that an option names. A label outranks a column's position, but not its name."""
    if not entry.isdigit() and matching(table.names, entry):
        return []
    found = matching(labels.names, entry)
    return [index for index in found if not entry.isdigit() or labels.names[index] == entry]


def _reference_labels(timed: TimedTable, labels: RowLabels) -> list[int]:
    """The labels that are the reference, if this log is also given as the reference file."""
    table, options = timed.table, timed.table.options
    if not table.is_among(options.reference):
        return []
    wanted = [folded(each.rpartition("=")[2]) for each in options.reference_where]
    wanted += [folded(options.reference_column or "")]
    return [index for index, name in enumerate(labels.names) if folded(name) in wanted]


def label_attributes(timed: TimedTable, labels: RowLabels) -> list[int]:
    """The columns that never change within a label, such as a station's latitude."""
    table = timed.table
    columns, rows = measurement_columns(table, timed.columns + labels.columns), labels.of_row >= 0
    if len(columns) < 2:
        return []
    constant = [
        column
        for column in columns
        if pd.Series(table.text(column)[rows]).groupby(labels.of_row[rows]).nunique().max() == 1
    ]
    return constant if len(constant) < len(columns) else []


def choose_one(timed: TimedTable, labels: RowLabels) -> str:
    """A message that the table is in long format, and how to keep the rows of one label."""
    table, row = timed.table, np.argmax(labels.of_row >= 0)
    names = [table.names[column] for column in labels.columns]
    example = {table.names[c]: table.text(c)[row] for c in labels.columns}
    if len(names) > 1 and not table.options.of_reference:  # The other then names the sensors.
        del example[names[0]]
    return (
        f"{table.source} has a row for each {' and '.join(map(quoted, names))} "
        f"({listed(labels.names)}) at each time. Choose one, as in "
        f"{table.options.option('where', example)}"
    )


def _doubt(timed: TimedTable, labels: RowLabels) -> LogError:
    message = choose_one(timed, labels)
    if timed.table.options.of_reference:
        return LogError(f"{message}.")
    names = [timed.table.names[column] for column in labels.columns]
    table, average = timed.table, option("split_by", "none")
    if not table.options.column and labels.columns[0] in measurement_columns(table, timed.columns):
        values = measurement_columns(table, timed.columns + labels.columns)
        average += " and " + option("column", [table.names[column] for column in values])
    return LogError(
        f"{message}; take each for a sensor with {option('split_by', names)}; or average the rows "
        f"of each time with {average}."
    )


def _candidates(timed: TimedTable) -> list[int]:
    """The columns of text or of whole numbers that could hold labels, the likeliest first."""
    table, options = timed.table, timed.table.options
    wanted = split_list(table.names, [*options.column, *options.covariate])
    chosen = [c for name in wanted if name in table.names for c in matching(table.names, name)]
    columns = [
        column
        for column, (kind, sample) in enumerate(zip(table.kinds, table.samples, strict=True))
        if column not in timed.columns + chosen
        and (kind == "text" or (kind == "number" and all(map(str.isdigit, sample))))
        and len(set(sample)) <= 4 * limits.MAX_SENSORS
    ]
    return sorted(
        columns, key=lambda c: (not names_label(table.names[c]), table.kinds[c] != "text")
    )


def _labels(timed: TimedTable, columns: list[int]) -> RowLabels:
    first, *others = (timed.table.text(column) for column in columns)
    for cells in others:
        first = first + " " + cells
    indices, spellings = pd.factorize(np.where(timed.times != NO_TIME, first, ""))
    # North, NORTH and north. are one label, which keeps its commonest spelling.
    keys = [folded(each).rstrip(".") or None for each in spellings]
    merged, distinct = pd.factorize(np.array(keys, dtype=object))
    by_count = np.argsort(np.bincount(indices)[::-1], kind="stable")
    names = {merged[index]: printable(spellings[index]) for index in len(spellings) - 1 - by_count}
    return RowLabels(columns, [names[index] for index in range(len(distinct))], merged[indices])


def _take_turns(timed: TimedTable, labels: RowLabels) -> bool:
    """Whether a few labels alternate in time, as those of sensors with their own clocks do."""
    rows = np.flatnonzero(labels.of_row >= 0)
    if not 1 < len(labels.names) <= min(limits.MAX_SENSORS, len(rows) / 2):
        return False
    indices = labels.of_row[rows[np.argsort(timed.times[rows], kind="stable")]]
    counts = np.sort(np.bincount(indices))
    if timed.clock.kind == "rows" and counts[0] != counts[-1]:
        return False
    table, period = timed.table, len(labels.names)
    values = measurement_columns(table, timed.columns)
    # Whole numbers under the name "sensor" are its readings, unless they go round in order.
    if labels.columns[0] in values and not np.array_equal(indices[period:], indices[:-period]):
        return False
    # Several sensors side by side are the wide format, whatever else the rows are marked with.
    others = labels.columns + label_attributes(timed, labels)
    others += [c for name in table.options.covariate for c in matching(table.names, name)]
    values = [c for c in values if c not in others and not names_truth(table.names[c])]
    if wanted := split_list(table.names, table.options.column):
        values = [c for c in values if any(c in matching(table.names, name) for name in wanted)]
    if len(values) > 1:
        return False
    changes = np.count_nonzero(np.diff(indices))
    # A slow sensor beside a fast one changes the label seldom, but at each of its readings.
    return bool(changes >= max(3, min(_MIN_REPEATS * len(rows), max(counts[-2], 10))))
