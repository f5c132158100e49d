"""The options of `read_log`, checked and brought to one form."""

import datetime
import io
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..messages import LogError, listed, option, quoted

DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_UNITS = ("ns", "us", "ms", "s", "min", "h", "d", "excel")
_REPEATABLE = ("time", "column", "covariate", "where", "split_by", "join", "missing", "not_missing")

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Columns = str | int | Iterable[str | int]
Conditions = Mapping[str, object] | str | Iterable[str]
Duration = str | float | datetime.timedelta | np.timedelta64
Time = Duration | datetime.date | datetime.time | np.datetime64


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """The keywords of `read_log`, which describes them. `None` and `()` mean "work it out"."""

    time: tuple[str, ...] = ()
    column: tuple[str, ...] = ()
    covariate: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    split_by: tuple[str, ...] = ()
    join: tuple[str, ...] = ()
    start: Time | None = None
    end: Time | None = None
    resample: str | None = None
    reference: tuple[Path, ...] = ()
    reference_column: str | None = None
    reference_time: tuple[str, ...] = ()
    reference_where: tuple[str, ...] = ()
    reference_end: Time | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    skip_bad_lines: bool = False
    date_order: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    reference_date_order: str | None = None
    reference_time_unit: str | None = None
    reference_timezone: str | None = None
    of_reference: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _normalised(name, value))
        for name, choices in (
            ("decimal", (".", ",")),
            ("date_order", DATE_ORDERS),
            ("reference_date_order", DATE_ORDERS),
            ("time_unit", TIME_UNITS),
            ("reference_time_unit", TIME_UNITS),
        ):
            if (value := getattr(self, name)) not in (None, *choices):
                raise LogError(
                    f"{option(name)} must be one of {listed(choices)}, not {quoted(value)}."
                )
        for name in ("time", "where", "date_order", "time_unit", "timezone"):
            if getattr(self, f"reference_{name}") and not self.reference:
                raise LogError(
                    f"{option(f'reference_{name}')} needs a file: add {option('reference')}."
                )
        if self.header_line is not None and self.header_line < 0:
            raise LogError(
                f"{option('header_line')} counts from 1; give 0 for a file with no header."
            )

    def for_reference(self) -> "LogOptions":
        """The options of the reference file, which inherits how times are spelled."""
        return replace(
            self,
            of_reference=True,
            time=self.reference_time,
            where=self.reference_where,
            split_by=(),
            header_line=None,
            date_order=self.reference_date_order or self.date_order,
            time_unit=self.reference_time_unit or self.time_unit,
            timezone=self.reference_timezone or self.timezone,
        )

    def option(self, keyword: str, value: object = None) -> str:
        """For a message, an option that the reference file has a `reference_` version of."""
        return option("reference_" * self.of_reference + keyword, value)


def as_paths(given: Any, keyword: str) -> tuple[Path, ...]:
    """The one or several files of the argument `keyword`."""
    several = isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame | io.IOBase)
    paths = list(given) if several else [given]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise LogError(f"{option(keyword)} takes the names of files, not a {type(given).__name__}.")
    return tuple(map(Path, paths))


def _normalised(name: str, value: Any) -> Any:
    """An option as the command would give it, from whatever is natural in Python."""
    kind = name.removeprefix("reference_")
    if name == "reference":
        return () if value is None else as_paths(value, name)
    if isinstance(value, Mapping) and kind == "where":
        return tuple(f"{column}={wanted}" for column, wanted in value.items())
    if name != "reference_column" and kind in _REPEATABLE:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(map(str, value if several else [] if value is None else [value]))
    if value is None or (isinstance(value, str) and not value):
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64) and name == "resample":
        return f"{pd.Timedelta(value).value}ns"
    return str(value) if kind in ("column", "resample", "timezone") else value
