"""The results of a Monte Carlo study."""

import dataclasses
import html
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfusion.identification.summary import aligned
from jaxfusion.models import checks

# This many chi-square quantiles, interpolated, give all the others to about seven digits.
_TABLE_SIZE = 4096


class Band(NamedTuple):
    """The ends of an interval, at each step."""

    lower: np.ndarray
    upper: np.ndarray


class Sums(NamedTuple):
    """Sums over the runs that succeeded, at each step. `runs` is their number, `e` is the error,
    `q = e' P^-1 e` its normalised square, a digit is a power, and `rank` is that of `P`."""

    runs: Any
    e: Any
    e2: Any
    e4: Any
    q: Any
    q2: Any
    rank: Any


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scores:
    """How one method did at each step: in NumPy arrays, or in JAX arrays from a traced study.

    The bands are confidence intervals for each step by itself, from the central limit theorem.

    Attributes:
        rmse: The root mean square error of each state.
        bias: The mean of the estimate less the truth.
        anees: The mean of `e' P^-1 e` over the rank of `P`. It is 1 for a method whose covariance
            is right, and larger for an overconfident one.
        rmse_band: Where the true RMSE lies.
        bias_band: Where the true bias lies.
        anees_band: Where the true ANEES lies.
        anees_limits: Where the measured ANEES of a consistent method lies, by the chi-square law.
        runs: The number of runs scored.
        failures: The number of runs left out because the method failed, with `throw=False`.
    """

    rmse: Float[np.ndarray, "time state"]
    bias: Float[np.ndarray, "time state"]
    anees: Float[np.ndarray, " time"]
    rmse_band: Band
    bias_band: Band
    anees_band: Band
    anees_limits: Band
    runs: int
    failures: int

    @property
    def verdict(self) -> str:
        """Whether the ANEES, averaged over the steps, is within the limits of a single step."""
        anees, (lower, upper) = np.asarray(self.anees), map(np.asarray, self.anees_limits)
        known = np.isfinite(anees)
        if not known.any():
            return "unknown"
        if anees[known].mean() > upper[known].mean():
            return "overconfident"
        if anees[known].mean() < lower[known].mean():
            return "conservative"
        return "consistent"


def scores_of(sums: Sums, attempted: int, level: float) -> Scores:
    """Averages, and the intervals `mean +- z std / sqrt(runs)` at the confidence `level`.

    They are computed by NumPy from NumPy sums, and by JAX, with finite derivatives, from JAX ones.
    """
    xp: Any = np if isinstance(sums.e, np.ndarray) else jnp
    runs, tail = int(sums.runs[0]) if xp is np else sums.runs[0], (1 - level) / 2

    def divide(a: Any, b: Any, otherwise: float = np.nan) -> Any:
        return xp.where(b > 0, a / xp.where(b > 0, b, 1), otherwise)

    def root(a: Any) -> Any:
        return xp.where(a <= 0, 0, xp.sqrt(xp.where(a <= 0, 1, a)))

    def mean_and_margin(total: Any, squares: Any) -> tuple[Any, Any]:
        mean = divide(total, count)
        variance = divide(divide(squares, count) - mean**2, count - 1)
        return mean, NormalDist().inv_cdf(1 - tail) * root(variance)

    def positive_band(mean: Any, margin: Any) -> Band:
        ratio = xp.exp(divide(margin, mean, otherwise=0))  # An interval for the logarithm.
        return Band(mean / ratio, mean * ratio)

    count = xp.asarray(runs, sums.e.dtype)
    bias, bias_margin = mean_and_margin(sums.e, sums.e2)
    mse, mse_margin = mean_and_margin(sums.e2, sums.e4)
    anees, anees_margin = (divide(a * count, sums.rank) for a in mean_and_margin(sums.q, sums.q2))
    most = attempted * sums.e.shape[1]
    return Scores(
        rmse=root(mse),
        bias=bias,
        anees=anees,
        rmse_band=Band(*map(root, positive_band(mse, mse_margin))),
        bias_band=Band(bias - bias_margin, bias + bias_margin),
        anees_band=positive_band(anees, anees_margin),
        anees_limits=Band(*(_chi_square_ratio(sums.rank, most, p) for p in (1 - tail, tail))),
        runs=runs,
        failures=attempted - runs,
    )


def _chi_square_ratio(dof: Any, most: int, chance: float) -> Any:
    """The value that `chi2(dof) / dof` exceeds with this `chance`, for whole `dof` up to `most`.

    JAX has no such function, so it interpolates a table in `dof^-1/2`, which is nearly a line.
    """
    from scipy.special import chdtri

    if isinstance(dof, np.ndarray):
        return chdtri(dof, chance) / np.where(dof > 0, dof, np.nan)
    grid, dof = np.unique(np.geomspace(1, most, _TABLE_SIZE).round()), jax.lax.stop_gradient(dof)
    ratio = jnp.interp(-(dof**-0.5), -(grid**-0.5), chdtri(grid, chance) / grid)
    return jnp.where(dof > 0, ratio, jnp.nan)


@final
@jax.tree_util.register_pytree_with_keys_class
class Study(Mapping[str, Scores]):
    """The `Scores` of each method, by name. It prints as a table, and is a pytree."""

    def __init__(self, scores: Mapping[str, Scores]) -> None:
        self._scores = dict(scores)

    def __getitem__(self, name: str) -> Scores:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        """For JAX. Unlike a dict, a study keeps the order of its methods."""
        return [(jax.tree_util.DictKey(name), each) for name, each in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], scores: Any) -> "Study":
        """For JAX."""
        return cls(dict(zip(names, scores, strict=True)))

    def summary(self) -> str:
        """A table of each method's RMSE and ANEES over all steps."""
        return aligned(self._rows())

    def __repr__(self) -> str:
        is_table = checks.is_concrete(self) and all(np.ndim(s.rmse) == 2 for s in self.values())
        return self.summary() if is_table else f"Study({self._scores})"

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        header, *rows = self._rows()
        return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"

    def _rows(self) -> list[list[str]]:
        states = next(iter(self.values())).rmse.shape[1]
        rows = [["method", *(f"RMSE x[{i}]" for i in range(states)), "ANEES", "covariance", "runs"]]
        for name, scores in jax.device_get(self).items():
            rmse = np.sqrt(np.mean(scores.rmse**2, axis=0))
            known = scores.anees[np.isfinite(scores.anees)]
            anees = f"{known.mean():.3f}" if known.size else "-"
            runs = f"{scores.runs:,}" + (f" ({scores.failures:,} failed)" * bool(scores.failures))
            rows.append([name, *(f"{value:#.4g}" for value in rmse), anees, scores.verdict, runs])
        return rows
