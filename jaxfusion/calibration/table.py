"""What the user passes, as arrays on one time axis."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfusion.io.logs import Log
from jaxfusion.io.messages import LogError, listed, option

# Times that stay within this many steps of an even grid are regular, as rounded timestamps are.
_JITTER = 0.2
# Squares of larger numbers, multiplied together, overflow.
_LARGEST = 1e30


@dataclasses.dataclass(frozen=True, kw_only=True)
class SensorTable:
    """Readings in order of time.

    Attributes:
        index: The label of each row.
        names: Of the sensors.
        readings: Of shape (time, sensor), NaN where missing.
        dt: The seconds since the row before. The first is the typical step.
        step: The one value of `dt` if the rows are evenly spaced, else `None`.
        covariates: On the same index, each gap filled with the last value before it.
    """

    index: pd.Index
    names: tuple[str, ...]
    readings: np.ndarray
    dt: np.ndarray
    step: float | None
    covariates: pd.DataFrame

    @property
    def typical_step(self) -> float:
        """The median step, in seconds."""
        return self.step or float(np.median(self.dt))

    @property
    def times(self) -> np.ndarray:
        """The time of each row in seconds, counted from 1970 for dates."""
        return _seconds(self.index[:1])[0] + np.cumsum(self.dt) - self.dt[0]

    def select(self, names: Sequence[str]) -> np.ndarray:
        """The readings of these sensors. One that the table lacks is all NaN."""
        if tuple(names) == self.names:
            return self.readings
        frame = pd.DataFrame(self.readings, columns=list(self.names), copy=False)
        return frame.reindex(columns=list(names)).to_numpy(float)

    def joined(self, reference: Any) -> np.ndarray:
        """The reference at each row, NaN where it has no value."""
        frame = _joined(reference, self.index, "reference")
        if frame.shape[1] != 1:
            raise LogError(f"The reference has {frame.shape[1]} columns. Give one, as a Series.")
        return np.array(frame.iloc[:, 0], float)


def as_table(sensors: Any, covariates: Any = None) -> SensorTable:
    """Check a `Log`, DataFrame, Series or array, and join the covariates to it."""
    if isinstance(sensors, Log):
        frame = pd.DataFrame(sensors.readings, sensors.time, list(sensors.names), copy=False)
        frame, dt, step = _numbers(frame, "sensors"), sensors.dt, sensors.step
        covariates = sensors.covariates if covariates is None else covariates
    else:
        frame = _numbers(_as_frame(sensors, "sensors"), "sensors")
        if frame.empty:
            raise LogError(f"sensors has shape {frame.shape}. Give a column for each sensor.")
        _seconds(frame.index)
        frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
        dt, step = _steps(_seconds(frame.index, since_first=True))
    extra = pd.DataFrame(index=frame.index)
    if covariates is not None:
        extra = _joined(covariates, frame.index, "covariates").ffill()
    return SensorTable(
        index=frame.index,
        names=tuple(frame.columns),
        readings=frame.to_numpy(),
        dt=dt,
        step=step,
        covariates=extra,
    )


def _as_frame(values: Any, what: str) -> pd.DataFrame:
    if not isinstance(values, pd.Series | pd.DataFrame):
        if np.ndim(values) not in (1, 2):
            raise LogError(f"{what} is a {type(values).__name__}. Give a DataFrame or a Series.")
        masked = np.ma.isMaskedArray(values)
        values = np.ma.filled(values.astype(float), np.nan) if masked else np.asarray(values)
    frame = pd.DataFrame(values).rename(columns=str)
    for labels, kind in ((frame.index, "time"), (frame.columns, "column")):
        if not labels.is_unique:
            raise LogError(
                f"{what} has the {kind} {labels[labels.duplicated()][0]} more than once. Drop the "
                "repeats, or average them."
            )
    return frame


def _numbers(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    if others := [n for n in frame.columns if not pd.api.types.is_numeric_dtype(frame[n])]:
        raise LogError(
            f"In {what}, {listed(others)} holds something other than numbers. Leave it out, or "
            "make it the index if it is the time."
        )
    values = frame.to_numpy(float, na_value=np.nan)
    if (huge := np.abs(values) > _LARGEST).any():
        raise LogError(
            f"In {what}, {listed(frame.columns[huge.any(0)])} has a value of {values[huge][0]:.6g}"
            f", which is too large. If it stands for a missing one, read the log with "
            f"{option('missing')}."
        )
    return pd.DataFrame(values, frame.index, frame.columns, copy=False)


def _joined(values: Any, index: pd.Index, what: str) -> pd.DataFrame:
    """`values` on `index`: by their labels if they have any, else row for row."""
    frame = _numbers(_as_frame(values, what), what)
    if not isinstance(values, pd.Series | pd.DataFrame):
        if len(frame) != len(index):
            raise LogError(
                f"{what} has {len(frame):,} rows and the sensors have {len(index):,}. Give it an "
                "index of times, or one row for each of theirs."
            )
        return frame.set_axis(index)
    if frame.index.equals(index):
        return frame
    zoned = [getattr(each, "tz", None) is not None for each in (frame.index, index)]
    if len(frame) and (zoned[0] != zoned[1] or not frame.index.isin(index).any()):
        raise LogError(
            f"No time of {what} is a time of the sensors: it starts at {frame.index[0]}, and they "
            f"at {index[0]}. Give both the same time zone and steps, as `read_log` does."
        )
    return frame.reindex(index)


def _seconds(index: pd.Index, *, since_first: bool = False) -> np.ndarray:
    """Dates, periods or durations in seconds. Numbers are taken to be seconds already."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind not in "Mmiuf" or index.hasnans:
        raise LogError(
            "The index of sensors must hold a date, a duration or a number in every row. Convert "
            "it with pd.to_datetime, or count the rows with reset_index(drop=True)."
        )
    if index.dtype.kind in "Mm":
        counts = index.asi8
        unit = np.timedelta64(1, index.unit) / np.timedelta64(1, "s")
        return (counts - counts[0] * since_first) * unit
    return np.asarray(index - index[0] * since_first, float)


def _steps(seconds: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The length of each step, and their one length if the times are regular."""
    step = float(seconds[-1] / (len(seconds) - 1)) if len(seconds) > 1 else 1.0
    if np.ptp(seconds - step * np.arange(len(seconds))) <= _JITTER * step:
        return np.full(len(seconds), step), step
    gaps = np.diff(seconds)
    return np.append(np.median(gaps), gaps), None


def interpolated(values: np.ndarray) -> np.ndarray:
    """Each column with its gaps bridged by straight lines, and its ends held."""
    rows = np.arange(len(values))
    if values.ndim == 2:
        return np.stack([interpolated(column) for column in values.T], axis=1)
    known = np.isfinite(values)
    return np.interp(rows, rows[known], values[known])


def low_pass(values: np.ndarray, weight: float) -> np.ndarray:
    """`out[t] = (1 - weight) out[t-1] + weight values[t]`, starting at the first value."""
    return pd.Series(values).ewm(alpha=weight, adjust=False).mean().to_numpy()
