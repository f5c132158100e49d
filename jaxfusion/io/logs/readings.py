"""Columns of numbers with their times, before they share an axis."""

from dataclasses import dataclass, replace

import numpy as np

from ..messages import counted
from .clock import NO_TIME, Clock


@dataclass(frozen=True, kw_only=True)
class TimedReadings:
    """Columns of one log: `values` has a row for each of `times` and a column for each name.

    Attributes:
        source: The file or files, for messages.
        label: What tells these columns from those of the other logs, such as the file's stem.
        files: The file of each row.
        lines: The line of each row in its file.
    """

    source: str
    label: str
    names: list[str]
    clock: Clock
    times: np.ndarray
    values: np.ndarray
    files: np.ndarray
    lines: np.ndarray

    def rows(self, which: np.ndarray | slice) -> "TimedReadings":
        """Some of the rows."""
        by_row = ("times", "values", "files", "lines")
        return replace(self, **{name: getattr(self, name)[which] for name in by_row})

    def columns(self, which: list[int]) -> "TimedReadings":
        """Some of the columns."""
        return replace(self, names=[self.names[c] for c in which], values=self.values[:, which])

    def line(self, row: int | np.integer) -> str:
        """Where a row is, for a message that has named the source."""
        file = self.files[row]
        return f"line {self.lines[row]}" + ("" if file == self.source else f" of {file}")

    def span(self) -> str:
        """The first and the last time, for a message."""
        first, last = (self.clock.show(time) for time in self.times[[0, -1]])
        return f"{self.source} runs from {first} to {last}"


def in_order(series: TimedReadings, notes: list[str]) -> TimedReadings:
    """The rows that have a time, sorted, with the mean of those that share one."""
    source = series.source
    if (untimed := series.times == NO_TIME).any():
        if (lost := untimed & np.isfinite(series.values).any(axis=1)).any():
            count, line = counted(lost.sum(), "row"), series.line(lost.argmax())
            notes.append(f"{source}: left out {count} with no time, first at {line}.")
        series = series.rows(~untimed)
    if (back := np.diff(series.times) < 0).any():
        line = series.line(back.argmax() + 1)
        notes.append(f"{source}: sorted the rows by time, which runs back at {line}.")
        series = series.rows(np.argsort(series.times, kind="stable"))
    if (repeated := np.diff(series.times) == 0).any():
        count, line = counted(repeated.sum(), "row"), series.line(repeated.argmax() + 1)
        notes.append(f"{source}: averaged {count} with a repeated time, first at {line}.")
        first = np.append(True, ~repeated)
        values = means(np.cumsum(first) - 1, series.values, first.sum())
        series = replace(series.rows(first), values=values)
    return series


def means(steps: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Each column's mean over the rows that fall on each of `size` steps; NaN if none does."""
    result = np.full((size, values.shape[1]), np.nan)
    for column, out in zip(values.T, result.T, strict=True):
        seen = ~np.isnan(column)
        counts = np.bincount(steps[seen], minlength=size)
        np.divide(np.bincount(steps[seen], column[seen], size), counts, out=out, where=counts > 0)
    return result
