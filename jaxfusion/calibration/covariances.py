"""Covariances of the sensors' errors, in each structure that `noise=` can name.

| Structure     | Covariance                                                 |
| ------------- | ---------------------------------------------------------- |
| `full`        | any                                                        |
| `independent` | diagonal                                                   |
| `common`      | diagonal, plus one variance that all sensors share         |
| `identical`   | one variance, and one correlation for all pairs            |
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfusion.models.noise import (
    AbstractNoise,
    CommonModeNoise,
    DenseNoise,
    ExchangeableNoise,
    IndependentNoise,
)

STRUCTURES = ("full", "independent", "common", "identical")

# The least shared variance of `common`, and the least own one, as shares of the smallest variance.
# A variance of zero could not be scaled up again by the fit.
_LEAST_SHARE = 0.02


def second_moments(values: np.ndarray) -> np.ndarray:
    """The mean products of columns with gaps, made positive semidefinite.

    Pairs that share few rows are shrunk towards no correlation. Pairs that share different rows
    can contradict each other, which shows as a negative eigenvalue; shrinking then makes it as far
    above zero as it was below.
    """
    seen, filled = np.isfinite(values).astype(float), np.nan_to_num(values)
    counts = seen.T @ seen
    moments = filled.T @ filled / np.maximum(counts, 1)
    std = np.sqrt(np.diagonal(moments))
    scale, unit = np.outer(std, std), np.eye(len(std))
    correlation = np.clip(moments / np.where(scale > 0, scale, 1), -1, 1)
    correlation = np.where(unit, 1, correlation * counts / (counts + 1))
    ridge = 2 * max(-np.linalg.eigvalsh(correlation)[0], 0)
    return scale * (correlation + ridge * unit) / (1 + ridge)


def restricted(cov: np.ndarray, structure: str) -> np.ndarray:
    """A covariance of this structure that is like the positive definite `cov`."""
    if structure == "full":
        return cov
    variances, unit = np.diagonal(cov), np.eye(len(cov), dtype=bool)
    if structure == "independent":
        return np.diag(variances)
    between = cov[~unit].mean()
    if structure == "identical":
        return np.where(unit, variances.mean(), between)
    shared = np.clip(between / variances.min(), _LEAST_SHARE, 1 - _LEAST_SHARE) * variances.min()
    return np.where(unit, cov, shared)


def count_coordinates(sensors: int, structure: str) -> int:
    """How many numbers `moved` takes."""
    full = sensors * (sensors + 1) // 2
    return {"full": full, "independent": sensors, "common": sensors + 1, "identical": 2}[structure]


def moved(cov: Any, root: Any, structure: str, x: Any) -> Any:
    """`cov = root root'` after a relative change `x` that keeps its structure. Zero is none."""
    size, scales = len(cov), jnp.exp(2 * x)
    unit = np.eye(size)
    if structure == "independent":
        return cov * scales
    if structure == "common":
        return (cov - cov[0, 1]) * scales[1:] * unit + cov[0, 1] * scales[0]
    if structure == "identical":
        # The eigenvalues belong to the sensors' mean, and to the differences from it.
        mean = np.full((size, size), 1 / size)
        return cov[0].sum() * scales[0] * mean + (cov[0, 0] - cov[0, 1]) * scales[1] * (unit - mean)
    lower = jnp.zeros((size, size)).at[np.tril_indices(size)].set(x)
    factor = root @ jnp.where(unit, jnp.exp(unit * lower), lower)
    return factor @ factor.T


def as_noise(cov: Any, structure: str) -> AbstractNoise:
    """The noise class for `cov`, which lets the filter make use of its structure."""
    if structure == "independent":
        return IndependentNoise(cov.diagonal())
    if structure == "common":
        own = IndependentNoise(cov.diagonal() - cov[0, 1])
        return CommonModeNoise(own, cov[0, 1], np.ones((len(cov), 1)))
    if structure == "identical":
        return ExchangeableNoise(cov[0, 0], cov[0, 1])
    return DenseNoise(cov)
