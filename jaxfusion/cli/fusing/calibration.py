"""From a log and the user's choices to a fitted model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxfusion as jf
from jaxfusion.cli.fusing.family import ORDERS, Family, Motion
from jaxfusion.cli.fusing.doubts import reworded
from jaxfusion.cli.fusing.rows import rows_to_fit
from jaxfusion.cli.logs import Log, LogError
from jaxfusion.cli.logs.errors import listed

FEWEST_STEPS = 10
MOST_FULL, MOST_COLOURED = 16, 7
MOST_COVARIANCES = 25_000_000
"""Steps times the square of the number of states."""

_STRUCTURES = {
    "full": "each sensor has its own noise, and each pair its own correlation",
    "independent": "each sensor has its own noise, independent of the others'",
    "common": "each sensor has its own noise, and all share one more",
    "identical": "all sensors have the same noise, and all pairs the same correlation",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Choices:
    """The options that shape the model. `None` means "work it out"."""

    dynamics: str | None = None
    noise: str | None = None
    coloured: bool = False
    gain: bool = False
    fit_rows: int | None = None


class Calibration(NamedTuple):
    """A model for one step of `step` seconds, and the doubts about it.

    Attributes:
        model: Its first state is the quantity.
        step: `None` for a model from Python, which takes each row as one step.
        dynamics: "level" or "trend", for a model of the command's own.
        warnings: Sentences for the user.
    """

    model: jf.Model
    step: float | None
    dynamics: str
    warnings: list[str]

    def for_log(self, log: Log) -> jf.Model:
        """The model with the steps of this log."""
        if self.step is None or log.step == self.step:
            return self.model
        motion = Motion.of(self.model.dynamics, ORDERS[self.dynamics])
        return self.model.replace(dynamics=motion.dynamics((log.step or log.dt) / self.step))


def check_size(log: Log, states: int) -> None:
    """Refuse a log whose covariances would not fit in memory."""
    if len(log.readings) > (most := MOST_COVARIANCES // states**2):
        raise LogError(
            f"This model has {states} states, for which the limit is {most:,} steps, but the log "
            f"has {len(log.readings):,}. Give a longer --resample, or --start and --end."
        )


def calibrate(log: Log, choices: Choices, say: Callable[[str], None]) -> Calibration:
    """Fit a model, and `say` what is chosen on the way."""
    count, dynamics = len(log.names), choices.dynamics or "level"
    order = ORDERS[dynamics]
    states = order + count * choices.coloured
    _check_choices(log, choices)
    check_size(log, states)
    most = choices.fit_rows or int(np.clip(800_000 // (count + states) ** 2, 1000, 20_000))
    rows, note = rows_to_fit(log, most)
    y, truth = log.readings[rows], None if log.reference is None else log.reference[rows]
    structure, why = _structure(y, choices.noise)
    walker = "level" if order == 1 else "slope"
    say(f"Dynamics: {dynamics}, with a {walker} that is a random walk (--dynamics).")
    say(f"Noise: {structure}{why}: {_STRUCTURES[structure]} (--noise).")
    say(
        f"Errors are {'coloured' if choices.coloured else 'white'} (--coloured), and gains are "
        f"{'fitted' if choices.gain else '1'} (--gain)."
        + (" The offsets average zero, for want of a reference." if truth is None else "")
    )
    say(note)

    step = log.step or float(np.median(log.dt))
    dt: Any = np.diff(np.cumsum(log.dt / step)[rows], prepend=np.nan)
    dt[0] = 1
    level, spread = np.nanmedian(y), np.nanmax(y) - np.nanmin(y) or 1.0
    if truth is not None:
        spread += np.nanmax(np.abs(truth - level))
    vague = jf.Gaussian(np.eye(order)[0] * level, np.eye(order) * (10 * spread) ** 2)
    family = Family(count, order, structure, truth is None, 1.0 if (dt == 1).all() else dt, vague)
    params = _starting_values(family, y, truth, dt, choices)
    # Without a reference, one offset and one gain only define the scale of the level.
    fixed = [f"{name}[0]" for name in ("offset", "gain") if name in params and truth is None]
    reference = None if truth is None else np.where(np.arange(states) == 0, truth[:, None], np.nan)
    fitted = jf.fit_parameters(family, params, y, fixed=fixed, reference=reference)
    say(
        f"Fitted {len(fitted.estimates)} parameters in {fitted.steps} steps: log-likelihood "
        f"{fitted.log_likelihood:,.1f}, AIC {fitted.aic:,.1f}. Checking the fit..."
    )
    warnings = reworded(fitted.warnings, log, coloured=choices.coloured)
    return Calibration(family.finished(fitted.params, log.names), step, dynamics, warnings)


def _check_choices(log: Log, choices: Choices) -> None:
    count, readings = len(log.names), np.isfinite(log.readings).sum(0)
    if (steps := np.isfinite(log.readings).any(1).sum()) < FEWEST_STEPS:
        raise LogError(
            f"Only {steps} steps have a reading, and a fit needs {FEWEST_STEPS}. Give a longer "
            "log, a shorter --resample, or a saved --model."
        )
    if rare := [name for name, n in zip(log.names, readings, strict=True) if n < 3]:
        raise LogError(
            f"{listed(rare)}: fewer than 3 readings cannot give an offset and a noise. Choose the "
            "other sensors with --column."
        )
    if choices.noise == "full" and count > MOST_FULL:
        raise LogError(
            f"--noise full takes at most {MOST_FULL} sensors, and there are {count}. Use --noise "
            "common."
        )
    if choices.coloured and count > MOST_COLOURED:
        raise LogError(
            f"--coloured takes at most {MOST_COLOURED} sensors, and there are {count}. Choose some "
            "with --column, or average the colour out with a longer --resample."
        )


def _structure(y: np.ndarray, asked: str | None) -> tuple[str, str]:
    """The structure of the noise, and the reason if it is not the usual one."""
    count, seen = y.shape[1], np.isfinite(y).astype(float)
    together = (seen.T @ seen)[~np.eye(count, dtype=bool)]
    if count == 1:
        return "independent", ", as there is one sensor"
    if asked is not None:
        return asked, ""
    if together.max() < 20:
        return "independent", ", as too few steps have several readings to show a correlation"
    if count > 10:
        return "common", ", as there are many sensors"
    if together.min() < max(20, 5 * count):
        return "common", ", as some pairs share too few steps for a correlation of their own"
    return "full", ""


def _starting_values(
    family: Family, y: np.ndarray, truth: Any, dt: np.ndarray, choices: Choices
) -> dict[str, Any]:
    """Rough values from moments, which save the search most of its steps."""
    rows = np.arange(len(y))

    def filled(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        return np.interp(rows, rows[known], values[known])

    def variance(values: np.ndarray) -> float:
        return float(np.var(values[np.isfinite(values)]))

    guess = np.mean([filled(column) for column in y.T], axis=0)
    if truth is not None:
        guess += np.nanmean(truth - guess)
    errors = y - guess[:, None]
    changes = variance(np.diff(guess) / np.sqrt(dt[1:])) or np.nanvar(y) or 1.0
    variances = np.array([variance(column) for column in errors.T]) + changes / 4
    params = {
        "offset": np.nanmean(errors, axis=0),
        "signal": jf.Positive(changes / 2 / 10 ** (family.order - 1)),
        "noise": family.starting_noise(variances / (1 + choices.coloured)),
    }
    if choices.gain:
        params["gain"] = np.ones(family.count)
    if choices.coloured:
        params["coloured"] = family.starting_noise(variances / 2)
        one = family.structure == "identical"
        params["memory"] = jf.Positive(5.0 if one else np.full(family.count, 5.0))
    return params
