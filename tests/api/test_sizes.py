"""Several runs with gaps, on models too large for plain array arithmetic."""

import numpy as np
import pytest

import jaxfusion as jf
from tests.support.oracle import Oracle, assert_close, assert_moments


def test_two_runs_of_thirteen_states():
    eye = np.eye(13)
    prior = jf.Gaussian(np.zeros(13), eye)
    model = jf.Model(jf.Dynamics(0.9 * eye, eye), eye, jf.IndependentNoise(np.ones(13)), prior)
    y = np.random.default_rng(0).normal(size=(2, 4, 13))
    y[0, 1, 2] = np.nan
    estimate = jf.filter(model, y)
    for run in range(2):
        assert_moments(estimate[run], Oracle(model, y[run]).filter())


@pytest.mark.slow
def test_a_list_of_two_seasonal_series():
    sm = pytest.importorskip("statsmodels.api")
    dynamics = jf.join(jf.local_trend(1.0, 0.1), jf.seasonal(12, 0.1))
    model = jf.Model(dynamics, {"y": "level + season"}, 1.0, jf.Diffuse())
    runs = [np.random.default_rng(rows).normal(size=rows).cumsum() for rows in (30, 40)]
    for y, estimate in zip(runs, jf.filter(model, runs), strict=True):
        peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
        assert_close(estimate.mean[-1], peer.filter([1, 1, 0.1, 0.1]).filtered_state[:, -1], 1e-8)


@pytest.mark.slow
def test_runs_of_thirteen_sensors_with_biases():
    noise, prior = jf.IndependentNoise(np.ones(13)), jf.Gaussian(0.0, 1.0)
    model = jf.Model(jf.random_walk(1.0), [1.0] * 13, noise, prior)
    model = jf.with_bias(model, 0.1, prior=jf.Gaussian(np.zeros(13), np.eye(13)))
    y = np.random.default_rng(0).normal(size=(2, 4, 13))
    y[1, 2, 5] = np.nan
    estimate = jf.filter(model, y)
    for run in range(2):
        assert_moments(estimate[run], Oracle(model, y[run]).filter())
