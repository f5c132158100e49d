"""One small problem, whose shapes most tests share."""

from typing import ClassVar

import numpy as np
import pytest

import jaxfusion as jf

STEPS = 150


class Pair:
    """Two sensors of a random walk, drawn in NumPy."""

    free = ("offset", "noise", "dynamics.noise_cov")
    truth: ClassVar = {
        "offset[a]": 2.0,
        "offset[b]": -1.0,
        "noise.std[a]": 1.0,
        "noise.std[b]": 2.0,
        "noise.corr[a,b]": 0.6,
        "dynamics.noise_cov.std": 0.5,
    }

    @staticmethod
    def draw(seed, memory=0.0):
        rng = np.random.default_rng(seed)
        x = np.cumsum(0.5 * rng.normal(size=STEPS))
        errors = rng.multivariate_normal([0, 0], [[1, 1.2], [1.2, 4]], STEPS)
        for t in range(1, STEPS):
            errors[t] += memory * errors[t - 1]
        return x, x[:, None] + [2, -1] + errors

    @staticmethod
    def model(Q=1.0, R=(1.0, 1.0), offset=(0.0, 0.0), unit=1.0):
        return jf.Model(
            jf.Dynamics(1.0, Q * unit**2),
            {"a": 1.0, "b": 1.0},
            np.diag(R) * unit**2,
            jf.Gaussian(0.0, 0.0),
            offset=np.multiply(offset, unit),
        )


@pytest.fixture(scope="session")
def pair():
    return Pair
