"""`read_log`, and the `Log` that it returns."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..messages import LogError, counted, listed, option, quoted
from .aligning import TimeAxis, choose_axis
from .choosing import different_quantities
from .clock import Clock, parse_interval
from .dates import SECOND
from .loading import read_files
from .options import Columns, Conditions, Duration, LogOptions, Paths, Time, as_paths
from .quantities import names_differ, values_differ
from .readings import TimedReadings, in_order


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Log:
    """Sensors on one time axis. Printing it shows what was chosen and what was left out.

    Attributes:
        names: A distinct name for each sensor: its column, its label in long format, or its file.
        time: The time of each step, rising. Dates (with a zone if one is known), times since
            midnight, or numbers in the unit of the file; row numbers from 0 if it has no time.
        readings: Floats of shape (time, sensor), NaN where missing. No sensor is all NaN.
        dt: The seconds since the step before, of shape (time,). The first is the typical step.
            A row with no time counts as one second.
        step: The one value of `dt` if the axis is regular, else `None`.
        reference: The true values on the index `time`, NaN where unknown; or `None`.
        held_out: Likewise, the true values from `reference_end` on; or `None`.
        covariates: The columns that `covariate` named, on the index `time`; or `None`.
        notes: What was chosen or left out, as sentences of plain text.
        inputs: Every file that was read.
    """

    names: tuple[str, ...]
    time: pd.Index
    readings: np.ndarray
    dt: np.ndarray
    step: float | None
    reference: pd.Series | None
    held_out: pd.Series | None = None
    covariates: pd.DataFrame | None = None
    notes: tuple[str, ...]
    inputs: tuple[Path, ...]

    @property
    def sensors(self) -> pd.DataFrame:
        """A copy of the readings, with a column for each sensor, on the index `time`."""
        return pd.DataFrame(self.readings, self.time, list(self.names), copy=True)

    def __str__(self) -> str:
        return "\n".join(self.notes)

    def __repr__(self) -> str:
        return f"<Log of {list(self.names)}: {len(self.time):,} steps from {self.time[0]}>"


def read_log(
    paths: Paths,
    *,
    time: Columns | None = None,
    column: Columns | None = None,
    covariate: Columns | None = None,
    where: Conditions | None = None,
    split_by: Columns | None = None,
    join: str | Iterable[str] | None = None,
    start: Time | None = None,
    end: Time | None = None,
    resample: Duration | None = None,
    reference: Paths | None = None,
    reference_column: str | int | None = None,
    reference_end: Time | None = None,
    reference_time: Columns | None = None,
    reference_where: Conditions | None = None,
    reference_date_order: str | None = None,
    reference_time_unit: str | None = None,
    reference_timezone: str | datetime.tzinfo | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    not_missing: float | str | Iterable[float | str] | None = None,
    skip_bad_lines: bool = False,
    date_order: str | None = None,
    time_unit: str | None = None,
    timezone: str | datetime.tzinfo | None = None,
) -> Log:
    """Read sensor logs, and their reference if there is one, onto one time axis.

    This is how `jaxfusion fuse` reads, and each keyword is one of its flags: `date_order` is
    `--date-order`. What is left as `None` is worked out from the files. A column is given by its
    name (letter case and a unit in brackets may be left off) or by its position from 1.

    By default the sensors are the columns of numbers, except counters, constants and status codes.
    A reference column named like `ref` or `truth` is found unless sensors are chosen by name. A
    covariate has no say in the time axis, and may come from a file of its own. One that several
    sensors each have is named after them, as in `north: humidity`.

    Parts of a log may overlap where they hold the same rows, lack columns or be empty. Files with
    no time column are paired row for row, unless `join` names them. So is such a reference.

    In long format the column of labels is found if it tells apart the rows that share a time, and
    holds text or has a name such as `sensor`, `device` or `id`. With such a name it is also found
    where the sensors take turns. Labels that differ only in letter case are one.

    A number is a code for a missing reading if it is cut off from the column's other values, and is
    customary (`-999`, `-200`, `9999`, `32767`, `1e30`), or is a negative whole number that recurs
    among positive readings, or recurs further away than five times the readings' range and size. A
    limit that readings approach stays, and so does a value at which another sensor leaps too. Zero
    and a converter's full scale (`255`, `1023`, `4095`) stay, with a note if they stand apart.

    A time zone in a title line is ignored, and `UTC` in the name of the time column counts. Plain
    years are numbers like any other, so a year is a step of one second.

    Args:
        paths: Files of delimited text: one log, its parts, or the logs of several sensors.
        time: The time column, or a date and a time column, or `"none"` to count rows.
        column: The sensor columns; `*` is a wildcard.
        covariate: Columns that are not sensors but may explain their errors, such as humidity.
        where: The values that a row must have, as in `{"site": "roof"}` or `"site=roof"`.
        split_by: In long format, the column that says whose reading a row is; or `"none"`.
            `column`, `covariate` and `reference_column` may then name its values.
        join: Patterns such as `"roof_*"`, each matching the files that are parts of one log; or
            `"none"` to take every file for another sensor.
        start: Leave out readings before this time.
        end: Leave out readings from this time on.
        resample: An interval to average over, such as `"10min"`, or `"none"` to keep every time.
        reference: A file with the true values, or several that are parts of one.
        reference_column: Their column, in `reference` or else in the log.
        reference_end: Put the true values from this time on into `held_out`.
        reference_time: As `time`, for the reference file.
        reference_where: As `where`, for the reference file.
        reference_date_order: As `date_order`, where the reference file differs.
        reference_time_unit: As `time_unit`, where the reference file differs.
        reference_timezone: As `timezone`, where the reference file differs.
        encoding: The text encoding, such as `"cp1251"`.
        delimiter: One character, or `"tab"` or `"space"`.
        header_line: The line with the column names, from 1; 0 if there is none.
        decimal: The decimal mark, `"."` or `","`.
        missing: Further values that mean a missing reading, such as `"OFF"` or `-1`.
        not_missing: Numbers that are real readings, though they look like codes for a missing one.
        skip_bad_lines: Leave out lines with the wrong number of fields.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`.
        time_unit: The unit of numeric times: `"ns"`, `"us"`, `"ms"`, `"s"`, `"min"`, `"h"`, `"d"`,
            or `"excel"` for a spreadsheet's dates.
        timezone: The zone of times that carry none, and of the result: `"Europe/Paris"`,
            `"-05:00"`.

    Raises:
        LogError: If a file is unreadable, ambiguous or too large, or an option does not fit it.

    Example:
        ```python
        with open("site.csv", "w") as file:
            file.write("time,a,b,ref\\n10:00,20.1,20.6,20.3\\n10:01,20.4,20.8,20.5\\n")
        log = jf.read_log("site.csv")
        print(log)  # what was chosen, and what was left out
        errors = log.sensors.sub(log.reference, axis=0)
        ```
    """
    keywords = {name: value for name, value in locals().items() if name != "paths"}
    return assemble(as_paths(paths, "paths"), LogOptions(**keywords))


def assemble(logs: Sequence[Path], options: LogOptions) -> Log:
    """Put the sensors, the covariates and the reference of these files on one time axis."""
    notes = list[str]()
    keep_times = (options.resample or "").casefold() == "none"
    interval = None if options.resample is None or keep_times else parse_interval(options.resample)

    sensors, covariates, reference = read_files(logs, options, notes)
    clock = _common_clock(sensors + covariates, reference)
    covariates = [_between(in_order(s, notes), clock, options) for s in covariates]
    ordered = [in_order(series, notes) for series in sensors]
    sensors = [_between(series, clock, options) for series in ordered]
    if not any(len(series.times) for series in sensors):
        raise LogError(
            f"{option('start')} and {option('end')} leave no readings: {ordered[0].span()}."
        )
    sensors = _with_readings(sensors, notes)
    names = _sensor_names(sensors)
    later = None
    if reference is not None:
        reference, later = _known_values(in_order(reference, notes), clock, options.reference_end)
    elif options.reference_end is not None:
        raise LogError(
            f"{option('reference_end')} needs {option('reference')} or "
            f"{option('reference_column')}."
        )

    axis = choose_axis(sensors, reference, clock, interval, notes, keep_times=keep_times)
    readings = np.hstack([axis.place(series) for series in sensors])
    columns = [name for series in sensors for name in series.names]
    if not options.column and (reason := names_differ(columns) or values_differ(names, readings)):
        raise different_quantities(reason, columns)
    for name, count in zip(names, np.isnan(readings).sum(axis=0), strict=True):
        if count:
            notes.append(f"{quoted(name)} has no reading at {counted(count, 'step')}.")
    what = f", from {listed(dict.fromkeys(columns))}" if names != columns else ""
    notes.append(f"Sensors of one quantity: {listed(names)}{what} ({option('column')}).")

    truth = None
    if reference is not None:
        truth = axis.place_reference(reference)
        if not (known := np.isfinite(truth) & np.isfinite(readings).any(axis=1)).any():
            raise LogError(
                f"The reference has no value at the time of a reading: {reference.span()}, and "
                f"{sensors[0].span()}. Check {option('reference_time')}, {option('date_order')} "
                f"and {option('timezone')}, or give a longer {option('resample')}."
            )
        notes.append(
            f"The reference is {quoted(reference.names[0])} in {reference.source}, known at "
            f"{known.sum():,} of {counted(len(truth), 'step')} ({option('reference_column')})."
        )
    held_out = None
    if truth is not None and later is not None:
        held_out = np.where(np.isnan(truth), axis.place_reference(later), np.nan)
    gaps = np.diff(axis.times) / SECOND
    step = None if axis.step is None else axis.step / SECOND
    time = clock.index(axis.times).rename("time")
    label = reference.names[0] if reference else None
    return Log(
        names=tuple(names),
        time=time,
        readings=readings,
        dt=np.append(np.median(gaps), gaps) if step is None else np.full(len(readings), step),
        step=step,
        reference=None if truth is None else pd.Series(truth, time, name=label),
        held_out=None if held_out is None else pd.Series(held_out, time, name=label),
        covariates=_covariate_table(covariates, axis, time, notes) if covariates else None,
        notes=tuple(dict.fromkeys(notes)),
        inputs=(*logs, *options.reference),
    )


def _covariate_table(
    covariates: list[TimedReadings], axis: TimeAxis, time: pd.Index, notes: list[str]
) -> pd.DataFrame:
    """The covariates at the steps. A name that several files have gets its file before it."""
    columns = [name for series in covariates for name in series.names]
    names = [
        name if columns.count(name) == 1 else f"{label}: {name}"
        for label, series in zip(_labels(covariates), covariates, strict=True)
        for name in series.names
    ]
    values = np.hstack([axis.place(axis.within(series)) for series in covariates])
    table = pd.DataFrame(values, time, names)
    if empty := list(table.columns[table.isna().all()]):
        raise LogError(
            f"{option('covariate')}: {listed(empty)} has no value at the time of a reading."
        )
    notes.append(f"Covariates: {listed(names)} ({option('covariate')}).")
    return table


def _common_clock(sensors: list[TimedReadings], reference: TimedReadings | None) -> Clock:
    """The clock of the first log, after checking that the times of all can be compared."""
    kinds = {"dates": "dates", "elapsed": "times with no date", "rows": "no time column"}
    first = sensors[0]
    for other in sensors[1:] + ([reference] if reference else []):
        keyword = "reference_time" if other is reference else "time"
        if other.clock.kind != first.clock.kind:
            raise LogError(
                f"{first.source} has {kinds[first.clock.kind]}, but {other.source} has "
                f"{kinds[other.clock.kind]}. Choose columns of one kind with {option(keyword)}, or "
                f"pair the files row for row with {option(keyword, 'none')}."
            )
        if (other.clock.zone is None) != (first.clock.zone is None):
            bare, zoned = (first, other) if other.clock.zone else (other, first)
            raise LogError(
                f"The times in {zoned.source} have a time zone, but those in {bare.source} do not. "
                f"Give theirs with {option('timezone')}."
            )
        unequal = len(other.times) != len(first.times)
        if first.clock.kind == "rows" and other is not reference and unequal:
            raise LogError(
                f"With no time column, files are paired row for row, but {first.source} has "
                f"{len(first.times):,} rows and {other.source} has {len(other.times):,}. "
                f"Check {option('time')}."
            )
    return first.clock


def _between(series: TimedReadings, clock: Clock, options: LogOptions) -> TimedReadings:
    """The rows from `start` on and before `end`."""
    first, stop = (
        None if time is None else np.searchsorted(series.times, clock.parse(time, keyword))
        for keyword, time in (("start", options.start), ("end", options.end))
    )
    return series.rows(slice(first, stop))


def _with_readings(sensors: list[TimedReadings], notes: list[str]) -> list[TimedReadings]:
    """Leave out the sensors that have no reading."""
    kept = []
    for series in sensors:
        alive = np.isfinite(series.values).any(axis=0)
        if dead := [name for name, ok in zip(series.names, alive, strict=True) if not ok]:
            notes.append(f"{series.source}: left out {listed(dead)}, with no readings.")
        if alive.any():
            kept.append(series.columns(np.flatnonzero(alive).tolist()) if dead else series)
    if not kept:
        raise LogError(f"{sensors[0].source} has no readings in {listed(sensors[0].names)}.")
    return kept


def _known_values(
    reference: TimedReadings, clock: Clock, end: Time | None
) -> tuple[TimedReadings, TimedReadings | None]:
    """The values before `end`, and those from then on if there are any."""
    known = finite = np.isfinite(reference.values[:, 0])
    if end is not None:
        known = finite & (reference.times < clock.parse(end, "reference_end"))
    if not known.any():
        when = "" if end is None else f" before {option('reference_end')}"
        raise LogError(
            f"The reference {quoted(reference.names[0])} in {reference.source} has no values{when}."
        )
    later = finite & ~known
    return reference.rows(known), reference.rows(later) if later.any() else None


def _labels(logs: list[TimedReadings]) -> list[str]:
    """The shortest labels that tell the logs apart."""
    for labels in ([each.label for each in logs], [each.source for each in logs]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{each.source}: {each.label}" for each in logs]


def _sensor_names(sensors: list[TimedReadings]) -> list[str]:
    """The shortest names that tell the sensors apart."""
    if len(sensors) == 1:
        return sensors[0].names
    return [
        label if len(series.names) == 1 else f"{label}: {name}"
        for label, series in zip(_labels(sensors), sensors, strict=True)
        for name in series.names
    ]
