"""Putting sorted readings on one time axis. `docs/log-files.md` lists the rules in order."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..messages import LogError, counted, option
from . import limits
from .clock import Clock
from .readings import TimedReadings, means

_JITTER = 0.1
"""How far from a regular grid, in steps, a time may lie and still count as on it."""


@dataclass(frozen=True)
class TimeAxis:
    """The times of the steps.

    Attributes:
        step: Their spacing, or `None` if they are irregular.
        averaged: Whether a step is the interval that starts at its time, or else an instant.
    """

    times: np.ndarray
    step: float | None
    averaged: bool = False

    def place(self, series: TimedReadings) -> np.ndarray:
        """The readings of a sensor file on this axis."""
        if self.averaged:
            steps = np.searchsorted(self.times, series.times, side="right") - 1
        else:
            steps = _nearest(self.times, series.times)
        return means(steps, series.values, len(self.times))

    def within(self, series: TimedReadings) -> TimedReadings:
        """The rows that fall on a step, leaving out those before the first and after the last."""
        step = self.step or _typical_step(self.times)
        after_first, after_last = series.times - self.times[0], series.times - self.times[-1]
        if self.averaged:
            return series.rows((after_first >= 0) & (after_last < step))
        return series.rows((after_first >= -step / 2) & (after_last <= step / 2))

    def place_reference(self, reference: TimedReadings) -> np.ndarray:
        """The reference on this axis, NaN where it has no value."""
        step = self.step or _typical_step(self.times)
        if self.averaged and not _same_rate(reference, step):
            return self.place(self.within(reference))[:, 0]
        # Each value serves one step at most, so that none counts twice in a calibration.
        steps = _nearest(self.times, reference.times)
        distance = np.abs(self.times[steps] - reference.times)
        close = np.flatnonzero(distance <= step / 2)
        close = close[np.argsort(distance[close], kind="stable")]
        steps, best = np.unique(steps[close], return_index=True)
        values = np.full(len(self.times), np.nan)
        values[steps] = reference.values[close[best], 0]
        return values


def choose_axis(
    sensors: Sequence[TimedReadings],
    reference: TimedReadings | None,
    clock: Clock,
    interval: int | None,
    notes: list[str],
    *,
    keep_times: bool,
) -> TimeAxis:
    """Means over `interval` if given, every time if `keep_times`, or else what suits the times."""
    times = np.sort(np.concatenate([series.times for series in sensors]), kind="stable")
    times = times[np.append(True, np.diff(times) > 0)]
    if len(times) < 2:
        raise LogError(
            f"{sensors[0].source} has readings at only one time, {clock.show(times[0])}. "
            f"Fusing needs more; check {option('time')}."
        )
    _refuse_disjoint(sensors)
    steps = [_typical_step(s.times) for s in sensors if len(s.times) > 1] or [_typical_step(times)]
    if not keep_times:
        _refuse_stray(sensors, times, interval or min(steps))

    def intervals(step: float, why: str) -> TimeAxis:
        if reference is not None and _same_rate(reference, step):
            origin = int(reference.times[0])
        else:  # Whole hours and days of local time.
            local = pd.Timestamp(times[0], tz="UTC").tz_convert(clock.zone or "UTC")
            origin = -int(local.utcoffset().total_seconds()) * 10**9
        grid = _grid(sensors, times, origin, step, clock)
        notes.append(
            f"Took means over intervals of {clock.show_interval(step)}{why}, each labelled by its "
            f"start: {counted(len(grid), 'step')} ({option('resample')})."
        )
        return TimeAxis(grid, step, averaged=True)

    if interval is not None:
        return intervals(interval, "")
    if not keep_times:
        rate = _steady_step(reference) if reference is not None else None
        if rate is not None and rate > 1.5 * min(steps):
            return intervals(rate, ", the rate of the reference")
        if (axis := _regular_axis(sensors, times, min(steps))) is not None:
            notes.append(
                f"The times are regular: {counted(len(axis.times), 'step')} of "
                f"{clock.show_interval(axis.step or 0)} ({option('resample')})."
            )
            return axis
        # Errors can be correlated only between readings that share a step, so sensors that take
        # turns are averaged into common intervals.
        staggered = len(times) > 1.5 * max(len(series.times) for series in sensors)
        step = float(f"{max(steps):.2g}") if max(steps) % 10**9 else max(steps)
        room = min(_max_steps(sensors), 10 * len(times))
        if staggered and max(steps) <= 2 * min(steps) and np.ptp(times) / step < room:
            return intervals(step, ", as the sensors have their own clocks")
    _refuse_size(sensors, times, len(times), "Keeping every time")
    gaps = np.diff(times)
    notes.append(
        f"Kept the times as they are: {counted(len(times), 'step')}, typically "
        f"{clock.show_interval(float(np.median(gaps)))} apart ({option('resample')})."
    )
    return TimeAxis(times, None if np.ptp(gaps) else float(gaps[0]))


def _typical_step(times: np.ndarray) -> float:
    gaps = np.diff(times)
    median = float(np.quantile(gaps, 0.5, method="lower"))
    # The mean undoes rounded timestamps: 120 Hz in milliseconds has gaps of 8, 8 and 9.
    return float(gaps[np.abs(gaps - median) <= 0.3 * median].mean())


def _fit_grid(times: np.ndarray, guess: float) -> tuple[np.ndarray, float] | None:
    """The position of each time on a regular grid, and its step, if there is such a grid."""
    positions = np.append(0, np.cumsum(np.round(np.diff(times) / guess)))
    if not positions[-1]:
        return None
    step = float(times[-1] - times[0]) / positions[-1]
    errors = times - times[0] - positions * step
    # A handful of times fits some grid by chance, so it has to fit better.
    tolerance = 2 * _JITTER * step * min(1, len(times) / 20) ** 2
    return (positions.astype(np.int64), step) if np.ptp(errors) <= tolerance else None


def _regular_axis(
    sensors: Sequence[TimedReadings], times: np.ndarray, guess: float
) -> TimeAxis | None:
    """The times with their gaps filled in, unless that would be mostly gaps."""
    if (fitted := _fit_grid(times, guess)) is None:
        return None
    positions, step = fitted
    crowded = any((np.diff(series.times) < step / 2).any() for series in sensors)
    if crowded or positions[-1] >= min(_max_steps(sensors), 10 * len(times)):
        return None
    grid = times[0] + _multiples(np.arange(positions[-1] + 1), step)
    positions, first = np.unique(positions, return_index=True)
    grid[positions] = times[first]
    return TimeAxis(grid, step)


def _steady_step(reference: TimedReadings) -> float | None:
    """The step of a reference that reports steadily, as opposed to spot checks."""
    if len(reference.times) < 10:
        return None
    fitted = _fit_grid(reference.times, _typical_step(reference.times))
    return fitted[1] if fitted and np.mean(np.diff(fitted[0]) == 1) > 0.5 else None


def _same_rate(reference: TimedReadings, step: float) -> bool:
    """Whether the reference stays on a grid of `step` from its first time to its last."""
    if len(reference.times) < 2:
        return False
    fitted = _fit_grid(reference.times, _typical_step(reference.times))
    return fitted is not None and abs(fitted[1] - step) * fitted[0][-1] <= _JITTER * step


def _multiples(counts: np.ndarray, step: float) -> np.ndarray:
    """`counts * step` in whole nanoseconds. A product of floats would lose the last digits."""
    return counts * int(step) + np.round(counts * (step % 1)).astype(np.int64)


def _grid(
    sensors: Sequence[TimedReadings], times: np.ndarray, origin: int, step: float, clock: Clock
) -> np.ndarray:
    first, last = ((int(time) - origin) // step for time in times[[0, -1]])
    _refuse_size(sensors, times, int(last - first) + 1, f"A grid of {clock.show_interval(step)}")
    # One step to spare at each end absorbs rounding in the division.
    grid = origin + _multiples(np.arange(int(first) - 1, int(last) + 2), step)
    start, stop = np.searchsorted(grid, times[[0, -1]], side="right")
    if stop == start:
        raise LogError(
            f"The whole log falls into one interval of {clock.show_interval(step)}. "
            f"Give a shorter {option('resample')}."
        )
    return grid[start - 1 : stop]


def _nearest(axis: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted(axis[:-1] + np.diff(axis) // 2, times)


def _max_steps(sensors: Sequence[TimedReadings]) -> int:
    return min(limits.MAX_ROWS, limits.MAX_READINGS // sum(len(s.names) for s in sensors))


def _locate(sensors: Sequence[TimedReadings], time: int) -> str:
    series = next(series for series in sensors if time in series.times)
    row = np.searchsorted(series.times, time)
    return f"{series.clock.show(time)} ({series.files[row]}, line {series.lines[row]})"


def _refuse_size(sensors: Sequence[TimedReadings], times: np.ndarray, size: int, what: str) -> None:
    if size > (most := _max_steps(sensors)):
        raise LogError(
            f"{what} from {_locate(sensors, times[0])} to {_locate(sensors, times[-1])} "
            f"makes {size:,} steps, and the limit for these sensors is {most:,}. "
            f"Give a longer {option('resample')}, or a shorter span with {option('start')} and "
            f"{option('end')}."
        )


def _refuse_stray(sensors: Sequence[TimedReadings], times: np.ndarray, step: float) -> None:
    """Stop at a time so far from the bulk that a grid would be nearly all gap."""
    trim = max(1, len(times) // 100)
    if len(times) < 2 * trim + 2:
        return
    first, last = int(times[trim]), int(times[-1 - trim])
    for time, distance, keyword in (
        (times[0], first - int(times[0]), "start"),
        (times[-1], int(times[-1]) - last, "end"),
    ):
        too_many = distance > max(last - first, _max_steps(sensors) * step)
        if too_many or distance > max(10 * (last - first), 10_000 * step):
            clock = sensors[0].clock
            raise LogError(
                f"The time {_locate(sensors, time)} is {distance / step:,.0f} steps away from "
                f"the bulk of the log, {clock.show(first)} to {clock.show(last)}. Correct it, "
                f"leave it out with {option(keyword)}, or keep it with "
                f"{option('resample', 'none')}."
            )


def _refuse_disjoint(sensors: Sequence[TimedReadings]) -> None:
    """Stop if some files end before all the others begin: no offset could be found."""
    ordered = sorted(sensors, key=lambda series: series.times[0])
    ends = itertools.accumulate((series.times[-1] for series in ordered), max)
    for end, (before, after) in zip(ends, itertools.pairwise(ordered), strict=False):
        if after.times[0] > end and after.source != before.source:
            raise LogError(
                f"The files do not overlap in time: {before.span()}, and {after.span()}. If they "
                f"are parts of one log, give {option('join', '*')}, or a pattern for the files of "
                f"each sensor. Otherwise check {option('date_order')} and {option('timezone')}."
            )
