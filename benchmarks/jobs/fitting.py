"""Fits of noise variances, with their standard errors, beside those of statsmodels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfusion as jf
from benchmarks.jobs.ratios import ratio, unit_of_waiting
from benchmarks.timing import best_time, time_once

RECORDS = 8


class Plant(NamedTuple):
    """A system whose variances are all one, and the guess of those of Q and R to start from."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    guess: np.ndarray

    def model(self, variances):
        states, sources = self.G.shape
        return jf.Model(
            jf.Dynamics(self.F, jnp.diag(variances[:sources]), noise_gain=self.G),
            list(self.H[:, None]),
            jf.IndependentNoise(variances[sources:]),
            jf.Gaussian(np.zeros(states), np.eye(states)),
            predict_first=False,
        )


def _plants():
    small = [[0.8, 1], [-0.4, 0]], [[1], [0.5]], [[1, 0]], [0.3, 3]
    F = np.diag([0.75, 0.91, 0.95, 0.55, 0.905])
    F[0, 1:], F[1, [0, 2, 4]] = [-1.74, -0.3, 0, -0.15], [0.09, -0.0015, -0.008]
    G = np.eye(5, 3, -2) * [24.64, 0.835, 1.83]
    large = F, G, [[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]], [0.25, 0.5, 0.75, 0.4, 0.6]
    return [Plant(*(np.array(a, float) for a in arrays)) for arrays in (small, large)]


class _Peer(MLEModel):
    """A `Plant` in statsmodels. Its parameters are the logarithms of the variances."""

    def __init__(self, plant, y):
        states, sources = plant.G.shape
        super().__init__(y, states, k_posdef=sources)
        self.ssm.initialize_known(np.zeros(states), np.eye(states))
        self["transition"], self["selection"], self["design"] = plant[:3]

    def update(self, params, **options):
        variances = np.exp(super().update(params, **options))
        self["state_cov"], self["obs_cov"] = map(np.diag, np.split(variances, [self.ssm.k_posdef]))


def _fit_times(plant):
    """The seconds for one record: in statsmodels, and in jaxfusion."""
    build, truth = plant.model, plant.model(np.ones_like(plant.guess))
    records = np.asarray(jf.simulate(jax.random.key(0), truth, 1000, runs=RECORDS).readings)

    def theirs(y):
        fitted = _Peer(plant, y).fit(np.log(plant.guess), disp=False)
        return fitted.llf, fitted.bse

    def ours(y):
        fitted = jf.fit_parameters(build, jf.Positive(plant.guess), y)
        return fitted.log_likelihood, fitted.standard_errors

    assert ours(records[0])[0] > theirs(records[0])[0] - 1e-3
    return [
        best_time(lambda fit=fit: list(map(fit, records)), least=1) / RECORDS
        for fit in (theirs, ours)
    ]


def fits():
    row = "`fits`: statsmodels over `fit_parameters`, {} states"
    return [ratio(row.format(len(plant.F)), *_fit_times(plant), least=2) for plant in _plants()]


def monthly_model():
    """A trend and a value for each month, of which nothing is known at first: 13 states."""
    dynamics = jf.join(jf.local_trend(1.0, 0.1), jf.seasonal(12, 0.1))
    return jf.Model(dynamics, {"y": "level + season"}, 1.0, jf.Diffuse())


def seasonal():
    month, (jumps, noise) = np.arange(120), np.random.default_rng(0).normal(size=(2, 120))
    y = 50 + np.cumsum(0.2 + 0.5 * jumps) + 5 * np.sin(np.pi * month / 6) + noise
    model, unit = monthly_model(), unit_of_waiting()

    def ours():
        return jf.fit(model, y, ["noise", "dynamics.noise_cov"]).standard_errors

    def theirs():
        peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
        return peer.fit(disp=False).bse

    first, warm = time_once(ours)[1], time_once(ours)[1]
    return [
        ratio("`seasonal`: statsmodels over a warm `fit`", best_time(theirs), warm, least=1),
        ratio("`seasonal`: the first `fit` over the unit", first, unit, most=15),
    ]
