"""Finding the numbers, such as -200 or 9999, that a logger writes when it has no reading.

A code is one of a column's most extreme values, and lies far from its real readings. A spike or a
saturated reading may do so too, so a code must also look chosen: it has a customary form, or it
recurs exactly. Where that leaves doubt, the value is kept and a note names it.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..messages import LogError, counted, option, quoted
from .numbers import parse_number
from .options import LogOptions
from .readings import TimedReadings

_STANDARD = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999, 999.9, 9999, 99999)
"""So common that one far occurrence is enough, and a column of nothing else is empty."""

_CUSTOMARY = re.compile(
    r"-?(?:9{3,}(?:\.9+)?|([5-8])\1{3,}|[67]999|3276\.?[78]|327\.6[78]|6553\.?[56]|655\.35"
    r"|214748364[78]|4294967295|.*e\+[2-9]\d)|-(?:99(?:\.9+)?|12[78]|777|888|\d+00)"
)
"""Repeated digits, the limits of integer and float types, and negative hundreds."""

_MAY_BE_REAL = (0, *(2**bits - 1 for bits in range(8, 15)))
"""Night, or a machine at rest; and the full scale of a converter of 8 to 14 bits."""

_MAX_CODES = 3
"""How many distinct values are examined at each end of a column."""

_LARGE = 100
"""Below this size, equal values may be due to rounding."""

_VERY_FAR = 5
"""In units of the readings' range or size, whichever is larger."""


class _Suspect(NamedTuple):
    """An extreme value of one column, and how it stands to the less extreme ones.

    Attributes:
        far: The gap to them exceeds their range, and half their size.
        very_far: The gap exceeds `_VERY_FAR` times their range and their size.
        wrong_sign: It is a negative integer, cut off from readings that are hardly ever negative.
        varied: They take enough values to be a measurement, and not the other state of a switch.
    """

    series: TimedReadings
    column: int
    value: float
    rows: np.ndarray
    far: bool
    very_far: bool
    wrong_sign: bool
    varied: bool


def remove_codes(logs: Sequence[TimedReadings], options: LogOptions, notes: list[str]) -> None:
    """Replace the codes in `logs` with NaN, in place. The columns lend each other evidence."""
    given, real = _numbers(options.missing), _numbers(options.not_missing)
    if len(real) < len(options.not_missing):
        raise LogError(f"{option('not_missing')} takes numbers, such as -200.")
    columns = [(series, c) for series in logs for c in range(len(series.names))]

    def remove(series: TimedReadings, column: int, rows: np.ndarray) -> None:
        codes, counts = np.unique(series.values[rows, column], return_counts=True)
        for value, count in zip(codes, counts, strict=True):
            notes.append(
                f"{series.source}: took {_shown(value)} in {quoted(series.names[column])} for a "
                f"missing reading, in {counted(count, 'row')} ({option('not_missing')})."
            )
        series.values[rows, column] = np.nan

    standard = [code for code in _STANDARD if code not in real]
    for series, column in columns:
        values = series.values[:, column]
        values[np.isin(values, given)] = np.nan
        remove(series, column, _far_among(values, standard))

    suspects = defaultdict[float, list[_Suspect]](list)
    for series, column in columns:
        for suspect in _suspects(series, column):
            suspects[suspect.value].append(suspect)
    for value, found in suspects.items():
        if value in real:
            continue
        unexplained = [each for each in found if not _seen_by_others(each, columns)]
        if _is_code(value, unexplained):
            for series, column in columns:
                values = series.values[:, column]
                suspected = any(each.series is series and each.column == column for each in found)
                # In any other column it may lie among real readings, and then it is one.
                remove(
                    series, column, values == value if suspected else _far_among(values, [value])
                )
            continue
        typed = int(value) if _shown(value).lstrip("-").isdigit() else value
        for each in unexplained:
            if each.far and each.varied and (len(each.rows) > 1 or each.wrong_sign):
                name, count = quoted(each.series.names[each.column]), counted(len(each.rows), "row")
                notes.append(
                    f"{each.series.source}: kept {typed} in {name} ({count}), though it is far "
                    "from the other values. If it means that there is no reading, add "
                    f"{option('missing', typed)}."
                )


def _is_code(value: float, found: list[_Suspect]) -> bool:
    """Whether the columns in which `value` stands apart show it to be a code."""
    if value in _MAY_BE_REAL or not found:
        return False
    instants = len(np.unique(np.concatenate([each.series.times[each.rows] for each in found])))
    recurs = sum(len(each.rows) for each in found) > 1
    customary = bool(_CUSTOMARY.fullmatch(_shown(value)))

    def convinces(each: _Suspect) -> bool:
        if customary:
            return each.very_far or sum([each.far, each.wrong_sign, recurs]) >= 2
        if abs(value) < _LARGE:
            return each.varied and instants > 2 and (each.very_far or each.wrong_sign)
        if each.wrong_sign:
            return recurs and (each.far or instants > 2)
        return each.very_far and instants > 1  # A spike that sensors share is one instant.

    return any(map(convinces, found))


def _far_among(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which values are one of `codes`, and far from all that are not."""
    coded = np.isin(values, codes)
    others = values[~coded & np.isfinite(values)]
    if not others.size:
        return coded
    low, high = float(others.min()), float(others.max())
    margin = max(high - low, 0.5 * max(abs(low), abs(high)))
    return coded & ((values < low - margin) | (values > high + margin))


def _suspects(series: TimedReadings, column: int) -> Iterator[_Suspect]:
    """The values at either end of a column that a gap cuts off from the rest."""
    values = series.values[:, column]
    distinct = np.unique(values[np.isfinite(values)])
    seen = set[float]()
    for ordered in (distinct, distinct[::-1]):
        for count in range(min(_MAX_CODES, (len(distinct) - 1) // 2), 0, -1):
            rest = _without_far_end(ordered[count:])
            edge = float(rest[0])
            span, size = abs(float(rest[-1]) - edge), max(abs(edge), abs(float(rest[-1])))
            # A real tail thins out gradually, and its values are a few rounding steps apart.
            rounding = 4 * min(abs(float(rest[1]) - edge), 1)
            tail = max(abs(float(rest[len(rest) // 20]) - edge), rounding)
            for value in ordered[count - 1 :: -1].tolist():
                gap = abs(value - edge)
                far = gap > max(span, 0.5 * size, rounding)
                very_far = far and gap > _VERY_FAR * max(span, size)
                wrong_sign = value < 0 and value.is_integer() and edge > value / 10 and gap > tail
                if not (far or wrong_sign):
                    break  # It belongs to the rest, which a smaller count will include.
                if value not in seen:
                    seen.add(value)
                    rows, varied = np.flatnonzero(values == value), len(rest) >= 5
                    yield _Suspect(series, column, value, rows, far, very_far, wrong_sign, varied)


def _without_far_end(ordered: np.ndarray) -> np.ndarray:
    """Distinct values without the codes or spikes at their end, which would inflate their range."""
    for stop in range(max(5, len(ordered) - _MAX_CODES), len(ordered)):
        first, last, beyond = ordered[[0, stop - 1, stop]].tolist()
        if abs(beyond - last) > abs(last - first):
            return ordered[:stop]
    return ordered


def _seen_by_others(suspect: _Suspect, columns: list[tuple[TimedReadings, int]]) -> bool:
    """Whether another column leaps the same way at those times, to values that vary."""
    times = suspect.series.times[suspect.rows]
    upwards = suspect.value > np.nanmedian(np.unique(suspect.series.values[:, suspect.column]))
    for series, column in columns:
        values = series.values[:, column] * (1 if upwards else -1)
        usable = np.isfinite(values) & (series.values[:, column] != suspect.value)
        during = np.isin(series.times, times)
        then, otherwise = values[usable & during], values[usable & ~during]
        if len(np.unique(then)) > 1 and otherwise.size:
            low, high = np.percentile(otherwise, [5, 95])
            if np.median(then) > high + 2 * (high - low):
                return True
    return False


def _numbers(spellings: Sequence[str]) -> list[float]:
    numbers = (parse_number(spelling.replace(",", "."), ".") for spelling in spellings)
    return [number for number in numbers if number is not None]


def _shown(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
