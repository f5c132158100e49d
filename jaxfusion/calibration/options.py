"""The options that shape the model, and what they are when the user leaves them open."""

import dataclasses
import numbers

import numpy as np

from jaxfusion.calibration.covariances import STRUCTURES
from jaxfusion.io.messages import LogError, listed, option

DYNAMICS = ("reverting", "level", "trend")
FEWEST_FIT_ROWS = 100

# A full covariance has a parameter for each pair, and coloured errors a state for each sensor.
_MOST_FULL = _USUAL_COLOURED = 16
# Correlations are much harder to tell without a reference.
_USUAL_FULL_WITHOUT_REFERENCE = 10
# The rows that two sensors must share before their correlation means anything.
_FEWEST_SHARED_ROWS = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `calibrate` of the same names. `None` leaves the choice to the fit."""

    dynamics: str | None = None
    noise: str | None = None
    coloured: bool | None = None
    gain: bool | None = None
    fit_rows: int | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("dynamics", DYNAMICS), ("noise", STRUCTURES)):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise LogError(f"{option(name)} must be one of {listed(allowed)}, not {value!r}.")
        for name in ("coloured", "gain"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise LogError(f"{option(name)} must be True, False or None, not {value!r}.")
        rows = FEWEST_FIT_ROWS if self.fit_rows is None else self.fit_rows
        if not isinstance(rows, numbers.Integral) or rows < FEWEST_FIT_ROWS:
            raise LogError(
                f"{option('fit_rows')} must be a whole number from {FEWEST_FIT_ROWS} up, not "
                f"{rows!r}."
            )

    def completed(self, readings: np.ndarray, *, referenced: bool) -> "Options":
        """With `noise` and `coloured` chosen for these readings."""
        count = readings.shape[1]
        if self.noise == "full" and count > _MOST_FULL:
            raise LogError(
                f"{option('noise', 'full')} takes at most {_MOST_FULL} sensors, and there are "
                f"{count}. Use {option('noise', 'common')}."
            )
        most_full = _MOST_FULL if referenced else _USUAL_FULL_WITHOUT_REFERENCE
        noise = "independent" if count == 1 else self.noise or _structure(readings, most_full)
        usual = referenced and count <= _USUAL_COLOURED
        coloured = usual if self.coloured is None else bool(self.coloured)
        return dataclasses.replace(self, noise=str(noise), coloured=coloured)


def _structure(readings: np.ndarray, most_full: int) -> str:
    """The richest structure of the noise that the rows which sensors share can support."""
    count, seen = readings.shape[1], np.isfinite(readings).astype(np.float32)
    shared = (seen.T @ seen)[~np.eye(count, dtype=bool)]
    if shared.max() < _FEWEST_SHARED_ROWS:
        return "independent"
    enough = shared.min() >= max(_FEWEST_SHARED_ROWS, 5 * count)
    return "full" if enough and count <= most_full else "common"
