"""A series as the sum of a level, a trend and seasons, and the joining of such parts.

These are the structural time series models of Harvey (1989). Each builder can be traced.
"""

import functools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.models import checks
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Axis, Labels, require
from jaxfusion.models.matrices import block_diagonal, namespace
from jaxfusion.models.motion import as_intervals, named


@allow_rank_promotion()
def local_level(variance: Any, dt: Any = 1.0) -> Dynamics:
    """A level that wanders: `level[t] = level[t-1] + w`. Its one state is named `level`.

    Args:
        variance: What the level's variance gains in a unit of time. Zero makes it constant.
        dt: The length of a step, or a vector with that of each step.

    Example:
        ```python
        level = jf.Model(jf.local_level(0.1), {"gauge": "level"}, 1.0, jf.Diffuse())
        ```
    """
    labels = Labels()
    xp, (q, dt) = _numbers(_as_variance(variance, "variance"), as_intervals(dt, labels))
    F, Q = xp.ones((1, 1), q.dtype), (q * dt)[..., None, None]
    return named(labels, F, Q, state_names=["level"], noise_names=["level"])


@allow_rank_promotion()
def local_trend(level_variance: Any, slope_variance: Any, dt: Any = 1.0) -> Dynamics:
    """A level with a slope, both of which wander. The states are named `level` and `slope`.

    ```text
    level[t] = level[t-1] + slope[t-1] dt + w1        var(w1) = level_variance dt
    slope[t] = slope[t-1] + w2                        var(w2) = slope_variance dt
    ```

    The slope changes only between steps. For one that changes all the time, so that the model is
    the same however time is cut into steps, use `constant_velocity`.

    Args:
        level_variance: Zero gives a smooth trend.
        slope_variance: Zero gives a constant slope.
        dt: The length of a step, or a vector with that of each step.

    Example:
        ```python
        trend = jf.Model(jf.local_trend(0.1, 0.001), {"gauge": "level"}, 1.0, jf.Diffuse())
        slope = jf.smooth(trend, y[:, 0]).to_frame()["slope"]
        ```
    """
    labels = Labels()
    xp, (level, slope, dt) = _numbers(
        _as_variance(level_variance, "level_variance"),
        _as_variance(slope_variance, "slope_variance"),
        as_intervals(dt, labels),
    )
    dt, names = dt[..., None, None], ["level", "slope"]
    F = np.eye(2, dtype=dt.dtype) + np.eye(2, k=1, dtype=dt.dtype) * dt
    Q = xp.diag(xp.stack([level, slope])) * dt
    return named(labels, F, Q, state_names=names, noise_names=names)


@allow_rank_promotion()
def seasonal(
    period: Any, variance: Any, *, harmonics: int | None = None, dt: Any = None
) -> Dynamics:
    """A pattern that repeats, and may slowly change. The state named `season` is its value.

    By default each step of the period has a value of its own, and a period's values sum to noise:

    ```text
    season[t] + season[t-1] + ... + season[t-period+1] = w        var(w) = variance
    ```

    With `harmonics` the season is a sum of waves, `a_1 + ... + a_harmonics`. That suits a long
    period, one that is no whole number, and uneven times. With `angle = 2 pi j dt / period`,

    ```text
    a_j[t] =  cos(angle) a_j[t-1] + sin(angle) b_j[t-1] + w        var(w) = variance dt,
    b_j[t] = -sin(angle) a_j[t-1] + cos(angle) b_j[t-1] + w        independent for each
    ```

    The further states, `season_1` and so on, hold the earlier values, or `b_1, a_2, b_2, ...`.

    Args:
        period: In steps, or in the unit of `dt` if that is given.
        variance: How fast the pattern changes. Zero makes it repeat exactly.
        harmonics: The number of waves. Steps of one tell at most `period / 2` of them apart.
        dt: With `harmonics`, the length of a step, or a vector with that of each step.

    Example:
        ```python
        week, year = jf.seasonal(7, 0.01), jf.seasonal(365.25, 1e-4, harmonics=2)
        dynamics = jf.join(jf.local_level(0.1), week=week, year=year)
        ```
    """
    labels, q = Labels(), _as_variance(variance, "variance")
    length = checks.as_floats(period, "period")
    if length.ndim or (checks.is_concrete(length) and not 0 < float(length) < math.inf):
        raise ValueError(f"period is {period}. Give one number above zero.")
    if harmonics is not None:
        F, Q, G = _waves(length, q, harmonics, None if dt is None else as_intervals(dt, labels))
    elif dt is None and checks.is_concrete(length) and float(length) % 1 == 0 and period >= 2:
        n = int(period) - 1
        F, G = np.eye(n, k=-1, dtype=q.dtype), np.eye(n, 1, dtype=q.dtype)
        F[0], Q = -1, namespace(q).asarray(q)[None, None]
    else:
        raise ValueError(
            "A season with a value for each step needs a whole period of 2 or more, and no dt. For "
            f"the period {period}, give a number of waves, such as harmonics=2."
        )
    states = ["season", *(f"season_{i}" for i in range(1, len(G)))]
    return named(labels, F, Q, G, state_names=states, noise_names=["season"] * G.shape[1])


def _waves(period: Array, variance: Array, harmonics: int, dt: Any) -> tuple[Any, Any, np.ndarray]:
    """`F`, `Q` and `G` of a sum of waves, whose first state is that sum in the place of `a_1`."""
    checks.check_count(harmonics, "harmonics")
    n = 2 * harmonics
    if dt is None and checks.is_concrete(period):
        if n > float(period):
            raise ValueError(
                f"harmonics is {harmonics}, but steps of one cannot tell more than "
                f"{int(float(period) / 2)} waves apart in a period of {period}. Give fewer."
            )
        n -= n == float(period)  # This wave only changes its sign, so its b would never be seen.
    xp, (period, variance, dt) = _numbers(period, variance, 1.0 if dt is None else dt)
    eye, state, dt = np.eye(n, dtype=dt.dtype), np.arange(n), dt[..., None, None]
    angle = (2 * np.pi * (state[:, None] // 2 + 1)).astype(eye.dtype) * dt / period
    turn = np.kron(np.eye(harmonics), [[0, 1], [-1, 0]])[:n, :n].astype(eye.dtype)
    F = xp.cos(angle) * eye + xp.sin(angle) * turn
    if xp is np:  # A `Diffuse` start would take the round-off of cos(pi / 2) for a real coupling.
        F = np.where(np.abs(F) < 2 * np.finfo(F.dtype).eps * np.abs(angle), 0, F)
    # The change of basis G adds the other a_j to the first state, and F becomes G F G^-1.
    others = ((state % 2 == 0) & (state > 0)).astype(eye.dtype)
    F = F + eye[:, :1] * (others[:, None] * F).sum(-2, keepdims=True)
    return F - F[..., :1] * others, variance * dt * eye, eye + eye[:, :1] * others


def join(*parts: Dynamics, **named_parts: Dynamics) -> Dynamics:
    """Independent dynamics side by side: their states, noises and inputs follow one another.

    The states keep their names, so a sensor can be given as `"level + season"`, and the columns of
    `Estimate.to_frame` are named after them. `fit` gives `"dynamics.noise_cov"` one value for each
    source of noise, such as `dynamics.noise_cov.std[season]`. The sources stay independent, and
    one that starts at zero stays there.

    Args:
        parts: Dynamics whose states have names, such as those of `local_trend` and `seasonal`.
        named_parts: Any dynamics. The keyword becomes the name of the first state, and starts those
            of the others. Dynamics without `noise_names` count as one source of noise.

    Example:
        ```python
        dynamics = jf.join(jf.local_trend(0.1, 0.0), jf.seasonal(4, 0.01), ar=jf.Dynamics(0.5, 1.0))
        sales = jf.Model(dynamics, {"sales": "level + season + ar"}, 1.0, jf.Diffuse())
        components = jf.smooth(sales, y[:, 0]).to_frame(["level", "season"])
        ```
    """
    given = [(None, part) for part in parts] + list(named_parts.items())
    if not given or not all(isinstance(part, Dynamics) for _, part in given):
        raise ValueError("Give join some linear Dynamics, as in join(local_level(1), ar=...).")
    names = [_names(part, keyword, i) for i, (keyword, part) in enumerate(given)]
    for kind in zip(*names, strict=True):
        every = [name for own in kind for name in dict.fromkeys(own)]
        if repeated := [name for name in every if every.count(name) > 1]:
            raise ValueError(
                f"Two parts use the name {repeated[0]!r}. Name them apart by keyword, as in "
                "join(week=seasonal(...), year=seasonal(...))."
            )
    states, sources = ([name for own in kind for name in own] for kind in zip(*names, strict=True))
    return side_by_side([part for _, part in given], states, sources)


def side_by_side(parts: list[Dynamics], state_names: Any, noise_names: Any) -> Dynamics:
    """The block-diagonal dynamics of independent parts. Steps and inputs keep their labels."""
    lengths = {len(a) for part in parts for a in jax.tree.leaves(part) if a.ndim > 2}
    if len(lengths) > 1:
        raise ValueError(f"The parts have {sorted(lengths)} steps. Give each the same dt.")

    def diagonal(field: str, default: Any = None) -> Any:
        blocks = [getattr(part, field) for part in parts]
        if all(block is None for block in blocks):
            return None
        filled = [
            default(part.state_size, dtype=part.transition.dtype) if block is None else block
            for part, block in zip(parts, blocks, strict=True)
        ]
        return functools.reduce(block_diagonal, filled)

    labels = Labels()
    for part in parts:
        require(labels.time, Labels.of(part).time)
    inputs = [Labels.of(part).input.labels for part in parts if part.control is not None]
    if inputs and all(inputs):
        labels.input = Axis([label for own in inputs for label in own or ()], "control (B)")
    G, B = diagonal("noise_gain", np.eye), diagonal("control", functools.partial(np.eye, M=0))
    F, Q = diagonal("transition"), diagonal("noise_cov")
    return named(labels, F, Q, G, B, state_names=state_names, noise_names=noise_names)


def _names(part: Dynamics, keyword: str | None, position: int) -> tuple[list[str], list[str]]:
    """The names that the states and the noise of a part get in `join`."""
    if part.state_names is not None:
        states = list(part.state_names)
    elif keyword is not None:
        states = [keyword, *(f"{keyword}_{i}" for i in range(1, part.state_size))]
    else:
        raise ValueError(
            f"The states of part {position} have no names. Pass it by keyword, as in join(ar=...)."
        )
    stem = re.sub(r"_\d+$", "", states[0]) if part.state_names else states[0]
    sources = list(part.noise_names or [stem] * part.noise_size)

    def renamed(name: str) -> str:
        if keyword is None:
            return name
        of_first = re.fullmatch(rf"{stem}(_\d+)?", name)
        return keyword + (name[len(stem) :] if of_first else f"_{name}")

    return list(map(renamed, states)), list(map(renamed, sources))


def _as_variance(value: Any, name: str) -> Array:
    variance = checks.as_floats(value, name)
    if variance.ndim or (checks.is_concrete(variance) and not 0 <= float(variance) < math.inf):
        raise ValueError(f"{name} is {value}. Give one finite number, zero or above.")
    return variance


def _numbers(*values: Any) -> tuple[Any, list[Any]]:
    """NumPy or `jnp`, as `namespace` chooses, and the values as its arrays of one dtype."""
    xp, dtype = namespace(values), jnp.result_type(*values)
    return xp, [xp.asarray(value, dtype) for value in values]
