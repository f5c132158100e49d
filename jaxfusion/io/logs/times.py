"""The time of each row of a table."""

import datetime
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..messages import LogError, listed, quoted
from .clock import LATEST, NO_TIME, UNITS, Clock
from .columns import selected_rows, time_columns
from .dates import (
    DAY,
    DOTTED_TIME,
    HOURS_AND_MINUTES,
    SECOND,
    find_zone,
    possible_days,
    split_stamp,
    stamp_kind,
    zone_offset,
)
from .names import names_date, time_unit_of
from .options import DATE_ORDERS, LogOptions
from .table import Table

_ISO = r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00)?|12:00(?::00)? AM)$")
_EXCEL_1970 = 25_569


@dataclass(frozen=True)
class TimedTable:
    """A table with the time of each row.

    Attributes:
        columns: The columns that give the time.
        keep: Which rows meet the conditions of `where`.
        times: `NO_TIME` for the other rows, and for those whose time is empty.
        notes: How the times were read, for the user if this table is used as it is.
    """

    table: Table
    columns: list[int]
    keep: np.ndarray
    times: np.ndarray
    clock: Clock
    notes: list[str]

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and the last time."""
        times = self.times[self.times != NO_TIME]
        return (int(times.min()), int(times.max())) if times.size else (0, -1)

    def part(self, file: str, label: str) -> "TimedTable":
        """The rows that came from one file."""
        rows = np.flatnonzero(self.table.files == file)
        table = replace(self.table.take(rows), source=file, label=label)
        return replace(self, table=table, keep=self.keep[rows], times=self.times[rows])


@dataclass(frozen=True)
class _TimeCells:
    """The cells that times are being read from, for the errors and notes that point to them."""

    table: Table
    columns: Sequence[int]
    rows: np.ndarray
    options: LogOptions
    notes: list[str]

    @property
    def name(self) -> str:
        return " ".join(self.table.names[column] for column in self.columns)

    def error(self, index: int | np.integer, message: str) -> LogError:
        return LogError(f"{self.table.cell(self.rows[index], self.columns[0])}: {message}.")

    def note(self, message: str) -> None:
        names = listed(self.table.names[column] for column in self.columns)
        self.notes.append(f"{self.table.source}: the time is {names}, {message}.")

    def check_range(self, times: np.ndarray, cells: np.ndarray) -> None:
        if (far := ~(np.abs(times) < LATEST)).any():
            raise self.error(
                far.argmax(),
                f"{quoted(cells[far.argmax()])} is out of range: dates run from 1825 to 2114, and "
                f"elapsed time to 145 years. Correct it, or check "
                f"{self.options.option('time_unit')}",
            )


def with_times(table: Table) -> TimedTable:
    """Find the time columns of a table, and read them in the rows that `where` keeps."""
    columns, keep, notes = time_columns(table), selected_rows(table), list[str]()
    times, clock = _read_times(table, columns, keep, notes)
    if not keep.all():  # What is constant in the kept rows is no reading.
        table = table.sampled_from(np.flatnonzero(keep))
    return TimedTable(table, columns, keep, times, clock, notes)


def _read_times(
    table: Table, columns: Sequence[int], keep: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, Clock]:
    """The time of each row in `keep`, with `NO_TIME` for the others and for empty cells."""
    times, options = np.full(len(keep), NO_TIME), table.options
    if not columns:
        notes.append(
            f"{table.source}: no time column, so each row is a step ({options.option('time')})."
        )
        times[keep] = np.arange(keep.sum()) * SECOND
        return times, Clock("rows", unit=SECOND)
    sample = table.samples[columns[0]]
    compact = all(stamp_kind(cell) and cell[:2] in ("19", "20") for cell in sample)
    numeric = len(columns) == 1 and table.kinds[columns[0]] == "number"
    numeric = numeric and (options.time_unit is not None or not compact)
    cells = table.numbers(columns)[:, 0] if numeric else _timestamp_texts(table, columns)
    rows = np.flatnonzero(keep & (~np.isnan(cells) if numeric else cells != ""))
    if not rows.size:
        raise LogError(
            f"{table.source}: the time column {quoted(table.names[columns[0]])} is empty. "
            f"Choose another with {options.option('time')}, or give it 'none' to count rows."
        )
    source = _TimeCells(table, columns, rows, options, notes)
    times[rows], clock = (_from_numbers if numeric else _from_text)(cells[rows], source)
    return times, clock


def _timestamp_texts(table: Table, columns: Sequence[int]) -> np.ndarray:
    """One text per row from a timestamp, a date and a time, or year, month, day and so on."""
    if len(columns) == 2 and table.kinds[columns[0]] == "time_of_day":
        columns = columns[::-1]
    parts = [table.text(column) for column in columns]
    last = table.samples[columns[-1]]
    numbered = table.kinds[columns[-1]] == "number"
    dotted = HOURS_AND_MINUTES if numbered and len(parts) == 2 else DOTTED_TIME
    if table.kinds[columns[-1]] != "date" and last and all(map(dotted.fullmatch, last)):
        parts[-1] = np.array([cell.replace(".", ":", 2) for cell in parts[-1]], dtype=object)
        numbered = False
    if len(parts) == 1:
        return parts[0]
    if len(parts) == 2 and all(
        len(cell) == 4 and cell.isdigit() for cell in table.samples[columns[0]]
    ):
        form = "{}-{}-1"  # A year and a month.
    elif len(parts) > 2:
        parts += [np.full(len(parts[0]), "0", dtype=object)] * (6 - len(parts))
        form = "{}-{}-{} {}:{}:{}"
    else:
        dates = {date: _MIDNIGHT.sub("", date) for date in set(parts[0])}
        parts[0] = np.array([dates[date] for date in parts[0]], dtype=object)
        form = "{} {}:00" if numbered else "{} {}"
    rows = zip(*parts, strict=True)
    return np.array([form.format(*row) if all(row) else "" for row in rows], dtype=object)


@np.errstate(over="ignore")  # What overflows is then reported as out of range.
def _from_numbers(numbers: np.ndarray, source: _TimeCells) -> tuple[np.ndarray, Clock]:
    flag = source.options.option("time_unit")
    unit = source.options.time_unit or time_unit_of(source.name)
    typical = float(np.median(numbers))
    if unit is None and 32_874 < typical < 55_000:  # The serial numbers of 1990 to 2050.
        if not names_date(source.name):
            raise source.error(
                0,
                f"{numbers[0]:g} could be seconds or a spreadsheet's date. "
                f"Give {source.options.option('time_unit', 's')} or "
                f"{source.options.option('time_unit', 'excel')} to settle it",
            )
        unit = "excel"
    if unit == "excel":
        source.note(f"as a spreadsheet's serial dates ({flag})")
        milliseconds = np.round((numbers - _EXCEL_1970) * (DAY // 10**6))
        source.check_range(milliseconds * 10**6, numbers)
        times = milliseconds.astype(np.int64) * 10**6
        return _in_zone(times, np.full(len(times), NO_TIME), numbers, source)

    candidates = [unit] if unit else ["s", "ms", "us", "ns"]
    unix = next((u for u in candidates if 6e17 < typical * UNITS[u] < 4e18), None)  # 1989 on.
    size = UNITS[unit := unix or candidates[0]]
    source.check_range(numbers * size, numbers)
    whole = np.floor(numbers)
    # A float holds a Unix time to a quarter of a microsecond; the digits beyond are noise.
    part = np.round((numbers - whole) * size, -3 if unix else 0)
    times = whole.astype(np.int64) * size + part.astype(np.int64)
    if not unix:
        source.note(f"counted in {unit} ({flag})")
        return times, Clock("elapsed", unit=size)
    source.note(f"as Unix time in {unit} ({flag})")
    return (times + 500) // 1000 * 1000, Clock(
        "dates", find_zone(source.options) or datetime.UTC, size
    )


def _from_text(cells: np.ndarray, source: _TimeCells) -> tuple[np.ndarray, Clock]:
    for suffix in ("", r"(?:Z|[+-]\d\d:\d\d)"):
        if all(map(re.compile(_ISO + suffix).fullmatch, cells)):
            parsed = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if not parsed.hasnans:
                source.note("as ISO dates")
                times = parsed.as_unit("ns").tz_localize(None).to_numpy().astype(np.int64)
                return _in_zone(times, np.full(len(cells), 0 if suffix else NO_TIME), cells, source)

    # pandas guesses the order of day and month, and drops zones that it does not know.
    dates, zones = dict[str, int](), dict[str | None, int]()
    parts = array("q")
    for date, time_of_day, zone in map(split_stamp, cells):
        parts.append(dates.setdefault(date, len(dates)))
        parts.append(time_of_day or 0)
        parts.append(zones.setdefault(zone, len(zones)))
    date_codes, times_of_day, zone_codes = np.array(parts).reshape(-1, 3).T
    if list(dates) == [""]:
        return _past_midnight(times_of_day, source), Clock("elapsed")
    if "" in dates and np.mean(dated := date_codes != dates[""]) < 0.5:
        problem = "is not a time of day like the others. Correct or remove the line"
        raise source.error(dated.argmax(), f"{quoted(cells[dated.argmax()])} {problem}")
    days = _days(list(dates), date_codes, cells, source)[date_codes]
    source.check_range(days * float(DAY), cells)
    offsets = []
    for code, zone in enumerate(zones):
        offset = zone_offset(zone) if zone else None
        if zone and offset is None and not source.options.timezone:
            raise source.error(
                np.argmax(zone_codes == code),
                f"the time zone {quoted(zone)} is unknown or has several meanings. "
                f"Give {source.options.option('timezone')}, such as America/Chicago",
            )
        offsets.append(NO_TIME if offset is None else offset)
    return _in_zone(days * DAY + times_of_day, np.array(offsets)[zone_codes], cells, source)


def _days(dates: list[str], codes: np.ndarray, cells: np.ndarray, source: _TimeCells) -> np.ndarray:
    """The day of each distinct date, under the one order that reads them all."""
    flag, given = source.options.option("date_order"), source.options.date_order
    orders, readings = [given] if given else list(DATE_ORDERS), []
    for code, date in enumerate(dates):
        readings.append(days := possible_days(date))
        if not (remaining := [order for order in orders if order in days]):
            index = np.argmax(codes == code)
            if not days:
                problem = f"is not a time. Correct it, or choose {source.options.option('time')}"
            elif given:
                problem = f"is not a date in the order {given}. Check {flag}"
            else:
                problem = f"is not in the order of the dates above it ({orders[0]}). Correct it"
            raise source.error(index, f"{quoted(cells[index])} {problem}")
        orders = remaining
    options = {order: np.array([days[order] for days in readings]) for order in orders}
    # 13/03/24, 14/03/24 are two days in a row, not two years with the year first.
    if len(options) > 1 and np.ptp(options.get("ymd", 0)) > 100 * np.ptp(options[orders[0]]) > 0:
        del options["ymd"]
    order, *others = options
    for other in others:
        if (differs := options[order] != options[other]).any():
            code = int(differs.argmax())
            meanings = (
                f"{np.datetime64(int(days[code]), 'D')} "
                f"({source.options.option('date_order', name)})"
                for name, days in options.items()
            )
            raise source.error(
                np.argmax(codes == code),
                f"the date {quoted(dates[code])} is ambiguous, and no other date settles it. "
                f"It could be {' or '.join(meanings)}",
            )
    source.note("as dates" if others else f"as dates in the order {order} ({flag})")
    return options[order]


def _past_midnight(times_of_day: np.ndarray, source: _TimeCells) -> np.ndarray:
    """Times of day, running on into the next day if that puts them all in order."""
    days = np.cumsum(np.diff(times_of_day, prepend=times_of_day[0]) < -DAY // 2)
    source.check_range(days * float(DAY), times_of_day)
    times = times_of_day + days * DAY
    if days[-1] and np.mean(np.diff(times) < 0) < 0.02:
        source.note("as times of day that run past midnight")
        return times
    source.note("as times of day")
    return times_of_day


def _in_zone(
    times: np.ndarray, offsets: np.ndarray, cells: np.ndarray, source: _TimeCells
) -> tuple[np.ndarray, Clock]:
    """Turn local times into UTC, unless nothing at all says where they are."""
    flag, zone = source.options.option("timezone"), find_zone(source.options)
    bare = offsets == NO_TIME
    named = re.search(r"(?<![A-Z])(?:UTC|GMT)([+-][\d:]+)?(?![A-Z])", source.name.upper())
    if named and (offset := zone_offset(named[0])) is not None:
        offsets, bare = np.where(bare, offset, offsets), np.zeros_like(bare)
    if zone is None and bare.all():
        return times, Clock("dates")
    times = times - np.where(bare, 0, offsets)
    if not bare.any():
        return times, Clock("dates", zone or datetime.UTC)
    if zone is None:
        index = bare.argmax()
        raise source.error(
            index, f"{quoted(cells[index])} has no time zone, but other rows do. Give {flag}"
        )
    local = pd.DatetimeIndex(times[bare].astype("M8[ns]"))
    placed = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed.hasnans:
        try:  # The order of the rows can tell the two passes through an autumn hour apart.
            turn = -1 if local[0] > local[-1] else 1
            placed = local[::turn].tz_localize(zone, ambiguous="infer", nonexistent="NaT")[::turn]
        except Exception:  # pandas 2 raises an error of pytz, and pandas 3 a ValueError.
            pass
    if placed.hasnans:
        index = np.flatnonzero(bare)[placed.isna().argmax()]
        raise source.error(
            index,
            f"{quoted(cells[index])} occurs twice or never in {zone}, as the clocks change then. "
            f"If the logger ignores summer time, give its fixed offset, such as "
            f"{source.options.option('timezone', '+01:00')}",
        )
    times[bare] = placed.tz_convert(None).to_numpy().astype(np.int64)
    return times, Clock("dates", zone)
