"""Comparing the parts of a log where they overlap, and making one table of them."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..messages import LogError, listed, option
from .columns import is_counter
from .dates import DAY
from .names import folded
from .table import Table, concatenate
from .times import TimedTable


def conflict(a: TimedTable, b: TimedTable) -> bool:
    """Whether two files cannot be parts of one log."""
    if a.clock.kind == "rows" or a.clock.kind != b.clock.kind or a.span == b.span:
        return True
    start, end = max(a.span[0], b.span[0]), min(a.span[1], b.span[1])
    if start > end or (start == end and a.span[0] < a.span[1] and b.span[0] < b.span[1]):
        return False  # At most they touch, as when both hold midnight.
    # An export may begin or end with the mean of an unfinished interval, so the ends may differ.
    rows = [np.flatnonzero((each.times > start) & (each.times < end)) for each in (a, b)]
    if not rows[0].size and not rows[1].size:
        rows = [np.flatnonzero((each.times >= start) & (each.times <= end)) for each in (a, b)]
    if not np.array_equal(np.sort(a.times[rows[0]]), np.sort(b.times[rows[1]])):
        return True
    names = set(_content_columns(a)) & set(_content_columns(b))
    # Different sensors differ at once, so a look at the first rows saves comparing them all.
    soon = np.sort(a.times[rows[0]])[:100][-1]
    early = [some[each.times[some] <= soon] for each, some in zip((a, b), rows, strict=True)]
    return any(
        set(_contents(a, in_a, names)) != set(_contents(b, in_b, names))
        for in_a, in_b in (early, rows)
    )


def _content_columns(part: TimedTable) -> dict[str, int]:
    """The columns by name, without the time and the row numbers, which an export counts anew."""
    table = part.table
    return {
        folded(name): column
        for column, name in enumerate(table.names)
        if column not in part.columns and not is_counter(table, column)
    }


def _contents(part: TimedTable, rows: np.ndarray, names: set[str]) -> Iterator[tuple[object, ...]]:
    """The time and the cells of each of `rows`, for comparing them between files."""
    table, columns = part.table.take(rows), _content_columns(part)
    cells = [_comparable(table, columns[name]) for name in sorted(names)]
    return zip(part.times[rows].tolist(), *cells, strict=True)


def _comparable(table: Table, column: int) -> np.ndarray:
    """A column in which 1.50 equals 1,5, and one missing value equals another."""
    with suppress(LogError):
        if table.kinds[column] != "text":
            return np.nan_to_num(table.numbers([column])[:, 0], nan=np.inf)
    return table.text(column)


def _without_known_rows(part: TimedTable, earlier: list[TimedTable]) -> Table:
    """The table of `part`, without the rows that are also in one of the `earlier` parts."""
    keep, names = np.ones(len(part.times), dtype=bool), set(_content_columns(part))
    for other in earlier:
        start, end = max(part.span[0], other.span[0]), min(part.span[1], other.span[1])
        if start <= end and names <= set(_content_columns(other)):
            own, theirs = (
                np.flatnonzero((t.times >= start) & (t.times <= end)) for t in (part, other)
            )
            known = set(_contents(other, theirs, names))
            keep[own] &= np.array([row not in known for row in _contents(part, own, names)], bool)
    return part.table if keep.all() else part.table.take(np.flatnonzero(keep))


def merged(parts: list[TimedTable]) -> Table:
    """The parts in order of time, without the rows that an earlier part already has."""
    if len({part.clock.kind for part in parts}) > 1:
        raise LogError(
            f"{option('join')}: {listed(part.table.source for part in parts)} do not all have the "
            f"same kind of time. Choose columns of one kind with {option('time')}."
        )
    if parts[0].clock.kind == "rows":
        return concatenate([part.table for part in parts])
    parts = sorted(parts, key=lambda part: part.span)
    if parts[0].clock.kind == "elapsed" and parts[0].clock.unit is None:
        # Times of day that run past midnight: the log begins after the long pause.
        pauses = [b.span[0] - a.span[1] for a, b in itertools.pairwise(parts)]
        if max(pauses) > DAY // 2:
            first = int(np.argmax(pauses)) + 1
            parts = parts[first:] + parts[:first]
    tables = list[Table]()
    for index, part in enumerate(parts):
        table = _without_known_rows(part, parts[:index])
        # The time columns line up whatever each file calls them.
        time_names = (parts[0].table.names[column] for column in parts[0].columns)
        renamed = dict(zip(part.columns, time_names, strict=False))
        if table.has_header and parts[0].table.has_header:
            table = replace(
                table, names=[renamed.get(c, name) for c, name in enumerate(table.names)]
            )
        tables.append(table)
    whole = concatenate(tables)
    # Row numbers start again in each part, so only the sample of a single part shows what they are.
    longest = max(parts, key=lambda part: len(part.times))
    counters = {
        name: longest.table.samples[column]
        for column, name in enumerate(longest.table.names)
        if column not in longest.columns and is_counter(longest.table, column)
    }
    return replace(whole, samples=list(map(counters.get, whole.names, whole.samples)))
