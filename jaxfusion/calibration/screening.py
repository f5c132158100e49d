"""Leaving out the sensors and reference values that would only harm a fit."""

import numpy as np

from jaxfusion.calibration.rows import FitRows
from jaxfusion.calibration.start import static_estimate
from jaxfusion.io.messages import LogError, counted, listed, option, quoted

_FEWEST_STEPS = 10
# An offset and a noise need this many readings. A sensor with fewer than the second is also left
# out if another has twice as many, since its own noise would be badly underestimated.
_FEWEST_READINGS, _FEW_READINGS = 3, 20
# A reference value is a glitch beyond this many standard deviations, as the 90% quantile of the
# errors gives them. If more than this share of the values lie so far off, they are no glitches.
_GLITCH, _MOST_GLITCHES = 10 / 1.645, 0.02


def usable_sensors(
    names: tuple[str, ...], readings: np.ndarray, where: str
) -> tuple[list[int], list[str]]:
    """The columns worth fitting, and a warning for each of the others. `where` names the rows."""
    if (steps := np.isfinite(readings).any(1).sum()) < _FEWEST_STEPS:
        raise LogError(
            f"Only {steps} steps have a reading, and a fit needs {_FEWEST_STEPS}. Give a longer "
            f"log, or read it with a shorter {option('resample')}."
        )
    kept, reasons = dict[int, int](), []
    fewest = np.clip(np.isfinite(readings).sum(0).max() / 2, _FEWEST_READINGS, _FEW_READINGS)
    for i, column in enumerate(readings.T):
        values = column[np.isfinite(column)]
        key = hash(column.tobytes())
        if len(values) < fewest:
            reasons.append(f"{quoted(names[i])} has only {counted(len(values), 'reading')}{where}")
        elif not np.ptp(values):
            reasons.append(f"{quoted(names[i])} is constant{where}")
        elif key in kept:
            reasons.append(f"{quoted(names[i])} is a copy of {quoted(names[kept[key]])}{where}")
        else:
            kept[key] = i
    if not kept:
        raise LogError(f"No sensor can be calibrated: {'; '.join(reasons)}. Check {listed(names)}.")
    return list(kept.values()), [f"{reason}, so it is left out." for reason in reasons]


def glitches(rows: FitRows) -> np.ndarray:
    """The rows in which the reference jumps far from what the sensors say, as in a dropout to 0."""
    known = np.flatnonzero(np.isfinite(rows.truth) & np.isfinite(rows.readings).any(1))
    truth, guess = rows.truth[known], static_estimate(rows)[known]
    errors, usual = np.abs(truth - guess - np.median(truth - guess)), np.median(truth)
    far = errors > _GLITCH * np.quantile(errors, 0.9)
    # Where it is a sensor that jumps, the fit must learn of it.
    far &= np.abs(truth - usual) > 2 * np.abs(guess - usual)
    return known[far] if far.mean() <= _MOST_GLITCHES else known[:0]
