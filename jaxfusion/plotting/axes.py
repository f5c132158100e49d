"""What all the pictures share."""

from statistics import NormalDist
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 3.6), layout="constrained")[1]


def check_level(level: float) -> None:
    """Raise unless `level` is a probability."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")


def half_width(level: float) -> float:
    """How many standard deviations each way hold this share of a normal distribution."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def check_state(state: int, states: int) -> None:
    """Raise unless `state` indexes one of `states`."""
    if not 0 <= state < states:
        raise ValueError(f"There is no state {state}. Choose one from 0 to {states - 1}.")


def time_axis(ax: Axes, time: Any, steps: int) -> np.ndarray:
    """The position of each step, after labelling the axis for it."""
    if time is None:
        ax.set_xlabel("step")
        return np.arange(steps)
    if len(time) != steps:
        raise ValueError(f"time has {len(time)} entries. Give one for each of the {steps} steps.")
    zone = getattr(time, "tz", None)
    positions = np.asarray(time if zone is None else time.tz_localize(None))
    ax.set_xlabel("time" if zone is None else f"time ({zone})")
    if positions.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    return positions


def plain(text: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
