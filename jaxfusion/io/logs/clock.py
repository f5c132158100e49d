"""What a time means. Every time is a 64-bit count of nanoseconds on some `Clock`."""

import datetime
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..messages import LogError, option
from .dates import DAY, SECOND, possible_days, split_stamp, zone_offset
from .names import TIME_UNIT_OF
from .numbers import parse_number
from .options import Time

NO_TIME = np.iinfo(np.int64).min
LATEST = 4.6e18
"""The largest size of a time, about 145 years: the difference of any two still fits 64 bits."""

UNITS = {"d": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND}
UNITS |= {"ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Clock:
    """How to read counts of nanoseconds.

    Attributes:
        kind: Dates count from 1970, and elapsed times from zero or midnight. Rows count as
            one second each.
        zone: If given, dates count in UTC and are shown in this zone.
        unit: Nanoseconds in one unit, if the file gives times as numbers.
    """

    kind: Literal["dates", "elapsed", "rows"]
    zone: datetime.tzinfo | None = None
    unit: int | None = None

    def index(self, times: np.ndarray) -> pd.Index:
        """Dates, or numbers in the file's unit, or times since midnight."""
        if self.unit is not None:
            whole, part = np.divmod(times, self.unit)
            if not part.any():
                return pd.Index(whole)
            small = np.abs(times) < 2**53  # Here one division rounds correctly.
            return pd.Index(np.where(small, times / self.unit, whole + part / self.unit))
        if self.kind == "elapsed":
            return pd.TimedeltaIndex(times.astype("m8[ns]"))
        dates = pd.DatetimeIndex(times.astype("M8[ns]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def show(self, time: int) -> str:
        """One time, for a message."""
        return str(self.index(np.array([time]))[0]).removeprefix("0 days ")

    def show_interval(self, length: float) -> str:
        """A length of time, for a message."""
        if self.kind == "rows":
            return f"{length / SECOND:g}"
        for name, size in UNITS.items():
            if length >= size and (size <= SECOND or length % size == 0):
                return f"{length / size:g} {name}"
        return "0 s"

    def parse(self, given: Time, keyword: str) -> int:
        """The time that the user gave for the option `keyword`."""
        if isinstance(given, datetime.timedelta | np.timedelta64) and self.kind != "dates":
            return pd.Timedelta(given).value
        text = str(given)
        time: float | None = None
        date, time_of_day, zone = split_stamp(text.strip())
        days = set(possible_days(date).values())
        if self.unit and (number := parse_number(text, ".")) is not None:
            time = number * self.unit
        elif self.kind == "elapsed" and not date:
            time = time_of_day
        elif self.kind == "dates" and len(days) == 1:
            time = days.pop() * DAY + (time_of_day or 0)
            if zone:
                offset = zone_offset(zone)
                time = None if offset is None or self.zone is None else time - offset
            elif self.zone and abs(time) < LATEST:
                local = pd.Timestamp(time)
                time = local.tz_localize(self.zone, True, "shift_forward").value
        if time is None or not abs(time) < LATEST:
            example = self.show(0 if self.kind != "dates" else 19_786 * DAY)
            raise LogError(f"{option(keyword, text)} is not a time of this log, such as {example}.")
        return round(time)


def parse_interval(text: str) -> int:
    """The nanoseconds in `resample`: '10min', '1 h', '50Hz', or '0.5' for seconds."""
    match = re.fullmatch(r"([\d.]+(?:e-?\d+)?)?\s*([^\W\d]*)", text.strip().casefold())
    if match and match[0] and (number := parse_number(match[1] or "1", ".")):
        unit = UNITS.get(TIME_UNIT_OF.get(match[2] or "s", ""), 0)
        length = SECOND / number if match[2] == "hz" else number * unit
        if 1 <= length < LATEST / 2:
            return round(length)
    raise LogError(
        f"{option('resample', text)} is not an interval. Examples: 100ms, 30s, 10min, 1h, 1d, none."
    )
