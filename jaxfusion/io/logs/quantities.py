"""Telling whether columns that nobody chose can be readings of one quantity."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..messages import quoted
from .names import unit_of, without_unit, words

_SYNONYMS = (
    "temp temperature temperatur température",
    "humidity hum rh feuchte",
    "pressure press druck",
    "voltage volt volts battery vbat",
    "current amps",
    "power",
    "speed velocity vel",
    "acc accel acceleration",
    "gyr gyro",
    "lat latitude",
    "lon lng longitude",
    "alt altitude height",
    *("x", "y", "z", "roll", "pitch", "yaw"),
    "o3 ozone",
    *("no2", "so2", "co2", "pm1", "pm2", "pm10"),
)
_QUANTITY_OF = {word: group for group in _SYNONYMS for word in group.split()}


def names_differ(names: Sequence[str]) -> str | None:
    """Why the names show different quantities, if they do."""
    for a, b in itertools.combinations(names, 2):
        units, quantities = (unit_of(a), unit_of(b)), (_quantities(a), _quantities(b))
        if all(units) and units[0] != units[1]:
            return f"{quoted(a)} and {quoted(b)} have different units"
        if quantities[0] - quantities[1] and quantities[1] - quantities[0]:
            return f"{quoted(a)} and {quoted(b)} name different quantities"
    return None


@np.errstate(all="ignore")  # A constant has no correlation; NaN fails every comparison below.
def values_differ(names: Sequence[str], readings: np.ndarray) -> str | None:
    """Why the values show different quantities, if they do.

    Sensors may have offsets and very unequal noise, so only gross disagreement counts.
    """
    for i, j in itertools.combinations(range(len(names)), 2):
        stride = 1 + len(readings) // 20_000
        pair = readings[::stride, [i, j]]
        pair = pair[np.isfinite(pair).all(axis=1)]
        if len(pair) < 10:
            continue
        low, level, high = np.percentile(pair, [5, 50, 95], axis=0)
        spread, pair = high - low, np.clip(pair, low, high)
        together = _correlation(pair[:, 0], pair[:, 1])
        if together > 0.5 and spread.max() < 10 * spread.min():
            continue
        who = f"{quoted(names[i])} and {quoted(names[j])}"
        if np.ptp(level) > max(3 * spread.max(), 0.25 * np.abs(level).max()):
            return f"{who} lie far apart, near {level[0]:.4g} and {level[1]:.4g}"
        if spread.max() > 30 * spread.min() > 0:
            return f"{who} vary on very different scales"
        smooth = all(_correlation(each[1:], each[:-1]) > 0.9 for each in pair.T)
        if smooth and len(pair) >= 50 and (together < 0.2 or spread.max() > 10 * spread.min()):
            return f"{who} do not move together"
    return None


def _quantities(name: str) -> set[str]:
    found = words(without_unit(name))
    found += [a + b for a, b in itertools.pairwise(found)]
    return {_QUANTITY_OF[word] for word in found if word in _QUANTITY_OF}


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.corrcoef(a, b)[0, 1])
