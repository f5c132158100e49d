"""Choosing the time columns, the candidates for sensors, and the rows of a table."""

import numpy as np
import pandas as pd

from ..messages import LogError, listed, quoted
from .dates import HOURS_AND_MINUTES
from .kinds import VALUES
from .names import (
    find_column,
    folded,
    matching,
    may_name_time,
    names_label,
    names_time,
    split_list,
    without_unit,
    words,
)
from .numbers import evident_decimal, parse_number
from .table import Table

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_COUNTERS = {"index", "idx", "row", "record", "sample", "step", "no", "nr", "n", "k", "seq", "year"}
_BOOKKEEPING = {"id", "flag", "flags", "status", "qc", "code", "serial"}


def time_columns(table: Table) -> list[int]:
    """The columns that give the time; none if rows are to be counted."""
    options, flag = table.options, table.options.option("time")
    if options.time:
        if folded(options.time[0]) == "none" and not matching(table.names, "none"):
            return []
        wanted = split_list(table.names, options.time)
        return [find_column(table.names, name, flag, table.source) for name in wanted]

    of_kind, by_name, dates, choices = _timestamp_columns(table)
    if choices:
        return choices[0]
    if all(name in by_name for name in _CALENDAR[:3]):
        count = next((i for i, name in enumerate(_CALENDAR) if name not in by_name), 6)
        return [by_name[name] for name in _CALENDAR[:count]]

    numeric = of_kind["number"]
    regular = [c for c in numeric if _counts_up(table.samples[c])] if len(numeric) > 1 else []
    days = [c for c in dates if len(set(table.samples[c])) > 1 or len(table.lines) == 1]
    named = [c for c in numeric if names_time(table.names[c]) and c not in dates]
    if dates and named and _is_hours_and_minutes(table.samples[named[0]], dated=bool(days)):
        return [dates[0], named[0]]
    if days and named:
        both = [table.names[days[0]], table.names[named[0]]]
        dotted = all(map(HOURS_AND_MINUTES.fullmatch, table.samples[named[0]]))
        remedy = (
            f"give {options.option('time', both)} if they are hours and minutes"
            if dotted
            else "write times as HH:MM:SS"
        )
        raise LogError(
            f"{table.source} has dates in {quoted(table.names[days[0]])} and plain numbers in "
            f"{quoted(table.names[named[0]])}. Choose one with {flag}, or {remedy}."
        )
    found = (
        days
        + of_kind["time_of_day"]
        + named
        + [c for c in numeric if may_name_time(table.names[c]) and _like_times(table.samples[c])]
        + [c for c in regular if c == 0 or folded(table.names[c]) in _COUNTERS]
        + [c for c in numeric if _counts_rounds(table, c)]
        # Unreadable times must cause an error, not turn into row numbers.
        + [c for c in of_kind["text"] if names_time(table.names[c])]
    )
    doubtful = [table.names[c] for c in numeric if may_name_time(table.names[c])]
    if len(numeric) > 1 and numeric[0] == 0 and len(first := _values(table.samples[0])) >= 20:
        doubtful += [table.names[0]] if (np.diff(first) > 0).all() else []
    if doubtful and not found:
        raise LogError(
            f"{table.source}: {quoted(doubtful[0])} could be the time or a reading. "
            f"Give {options.option('time', doubtful[0])}, or {options.option('time', 'none')} to "
            "count rows."
        )
    return found[:1]


def refuse_several_times(table: Table) -> None:
    """Stop if a table has several timestamps and the user has not chosen one.

    The first will do for a single file. Between files, taking UTC for local time would pair the
    wrong readings.
    """
    options, choices = table.options, _timestamp_columns(table)[-1]
    if len(choices) > 1 and not options.time:
        advice = (options.option("time", [table.names[c] for c in each]) for each in choices)
        raise LogError(f"{table.source} has several times. Choose one: {' or '.join(advice)}.")


def _timestamp_columns(
    table: Table,
) -> tuple[dict[str, list[int]], dict[str, int], list[int], list[list[int]]]:
    """Columns by kind, those of numbers by name, those of dates, and each way to a timestamp."""
    of_kind = {
        kind: [column for column, found in enumerate(table.kinds) if found == kind]
        for kind in (*VALUES, "text")
    }
    by_name = {folded(table.names[column]): column for column in of_kind["number"]}
    dates = of_kind["date"] or [by_name[name] for name in ("date", "datum") if name in by_name]
    # -05:00 is an offset from UTC.
    times = [c for c in of_kind["time_of_day"] if not table.samples[c][0].startswith(("+", "-"))]
    times = times or [by_name[name] for name in ("hour",) if name in by_name]
    choices = [[column] for column in of_kind["timestamp"]]
    choices += [list(pair) for pair in zip(dates, times, strict=False)]
    return of_kind, by_name, dates, choices


def _is_hours_and_minutes(sample: list[str], *, dated: bool) -> bool:
    """Whether numbers such as 18.30 can only be times of day, and not decimal hours or seconds."""
    matches = [HOURS_AND_MINUTES.fullmatch(cell) for cell in sample]
    if not all(matches):
        return False
    hours, minutes = ({match[group] for match in matches if match} for group in (1, 2))
    if minutes == {"00"}:
        return dated
    # A decimal that passes a whole number would also show fractions from .60 on.
    return len(hours) > 1 and not minutes <= {"00", "25", "50"}


def _counts_rounds(table: Table, column: int) -> bool:
    """Whether a column such as 'Year' or 'step' is the time of a table in long format."""
    if folded(table.names[column]) not in _COUNTERS:
        return False
    labels = [
        c for c, kind in enumerate(table.kinds) if kind == "text" or names_label(table.names[c])
    ]
    if not labels or (counts := pd.Series(table.text(column))).nunique() > 0.8 * len(counts):
        return False
    pairs = (pd.DataFrame({"count": counts, "label": table.text(c)}) for c in labels)
    return any(
        each.label.nunique() <= len(each) / 2 and not each.duplicated().any() for each in pairs
    )


def is_counter(table: Table, column: int) -> bool:
    """Whether a column numbers the rows."""
    name = table.names[column]
    likely = column == 0 or folded(without_unit(name)) in _COUNTERS or may_name_time(name)
    return likely and _counts_up(table.samples[column])


def measurement_columns(table: Table, taken: list[int]) -> list[int]:
    """The columns that may hold readings: not text, times, counters or status codes."""

    def is_bookkeeping(column: int) -> bool:
        name, sample = table.names[column], table.samples[column]
        years = folded(name) == "year" and all(len(cell) == 4 for cell in sample)
        named = years or names_time(name) or bool(_BOOKKEEPING & set(words(name)[-1:]))
        return named or is_counter(table, column)

    free = [c for c, k in enumerate(table.kinds) if k in ("number", "missing") and c not in taken]
    return [column for column in free if not is_bookkeeping(column)] or free


def selected_rows(table: Table) -> np.ndarray:
    """Which rows meet every condition of `where`."""
    flag, keep = table.options.option("where"), np.ones(len(table.lines), dtype=bool)
    for condition in table.options.where:
        name, equals, value = condition.rpartition("=")
        if not equals:
            raise LogError(f"{flag} takes COLUMN=VALUE, not {quoted(condition)}.")
        codes, cells = pd.factorize(table.text(find_column(table.names, name, flag, table.source)))
        number = parse_number(value, ".")
        hits = [
            folded(cell) == folded(value)
            or (number is not None and parse_number(cell, ".") == number)
            for cell in cells
        ]
        present = cells[np.unique(codes[keep])]
        keep &= np.array(hits)[codes]
        if not keep.any():
            raise LogError(
                f"{flag}: no row of {table.source} has {quoted(condition)}, only {listed(present)}."
            )
    return keep


def _values(sample: list[str]) -> np.ndarray:
    mark = evident_decimal(sample) or "."
    values = np.array([parse_number(cell, mark) for cell in sample], dtype=float)
    return values[np.isfinite(values)]


def _counts_up(sample: list[str]) -> bool:
    """Whether the values rise by one fixed step, for the most part, as no measurement does."""
    steps = np.diff(_values(sample))
    if len(steps) < 2 or (steps <= 0).any():
        return False
    return np.mean(np.abs(steps - np.median(steps)) < 0.01 * np.median(steps)) > 0.8


def _like_times(sample: list[str]) -> bool:
    """Whether the values run one way, or would be evenly spaced if they were sorted."""
    values = _values(sample)
    steps, gaps = np.diff(values), np.diff(np.unique(values))
    if not gaps.size:
        return False
    if max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9:
        return True
    return len(gaps) > 0.8 * len(steps) and np.mean(gaps < 1.01 * gaps.min()) > 0.8
