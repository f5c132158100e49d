"""The readings of a forecast."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfusion as jf
from tests.support.flat_oracle import FlatOracle, assert_same
from tests.support.models import random_problem, small_model
from tests.support.oracle import Moments, Oracle, assert_close, assert_moments

Y = np.array([[1.0, 2.0], [np.nan, 1.5], [0.5, 2.5]])


def expected_readings(model, y, inputs, rows):
    oracle = Oracle(model, y, inputs)
    pairs = zip(oracle.reading_mean[rows:], oracle.reading_map[rows:], strict=True)
    moments = [oracle.given(mean, A, rows) for mean, A in pairs]
    return Moments(*map(np.array, zip(*moments, strict=True)))


def two_sensors(R=(1.0, 2.0)):
    return jf.Model(
        jf.Dynamics(0.9, 0.1), {"a": 1.0, "b": 2.0}, jf.IndependentNoise(R), jf.Gaussian(0.0, 1.0)
    )


def test_readings_follow_the_oracle():
    model, y, inputs = random_problem(0)
    found = jf.forecast(model, y[:4], 2, inputs=inputs).readings
    assert_moments(found, expected_readings(model, y, inputs, 4))


@pytest.mark.slow
def test_readings_of_runs_in_float32_under_jit():
    model, y, inputs = random_problem(1, varying=False, predict_first=False)
    runs = np.stack([y, y[::-1]])
    single = jax.tree.map(lambda a: a.astype("float32"), (model, runs[:, :4], inputs))
    found = jax.jit(lambda m, y, u: jf.forecast(m, y, 2, inputs=u))(*single).readings
    assert found.mean.dtype == found.cov.dtype == np.float32
    for i, run in enumerate(runs):
        own = jax.tree.map(lambda a, i=i: a[i], found)
        assert_moments(own, expected_readings(model, run, inputs, 4), 1e-4)


def test_readings_are_labelled_like_y():
    index = pd.date_range("2024-01-01", periods=5, freq="D")
    frame = pd.DataFrame(Y, index[:3], ["a", "b"])
    table = jf.forecast(two_sensors(), frame[["b", "a"]], 2).readings.to_frame()
    assert list(table) == ["a", "a_std", "b", "b_std"] and table.index.equals(index[3:])
    mean, cov = expected_readings(two_sensors(), np.pad(Y, ((0, 2), (0, 0))), None, 3)
    assert_close(table[["a", "b"]], mean)
    assert_close(table["b_std"], np.sqrt(cov[:, 1, 1]))
    assert list(jf.forecast(two_sensors(), Y, 2).readings.to_frame()) == list(table)
    series = frame["a"].rename("sales")
    assert list(jf.forecast(small_model(), series, 2).readings.to_frame()) == ["sales", "sales_std"]


def test_readings_can_be_left_out_and_huge_ones_are():
    assert jf.forecast(two_sensors(), Y, 2, readings=False).readings is None
    noise = jf.IndependentNoise(np.ones(4000))
    model = jf.Model(jf.Dynamics(1.0, 1.0), np.ones((4000, 1)), noise, jf.Gaussian(0.0, 1.0))
    with pytest.warns(UserWarning, match="readings=True"):
        assert jf.forecast(model, np.zeros((1, 4000)), 10).readings is None


def test_runs_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="Call it for each run"):
        jf.forecast(two_sensors(), [Y, Y[:2]], 2)


@pytest.mark.slow
def test_gradient_of_the_band():
    def upper(r):
        readings = jf.forecast(two_sensors(r * np.ones(2)), Y, 2).readings
        return (readings.mean + 2 * readings.std).sum()

    assert_close(jax.grad(upper)(1.0), (upper(1 + 1e-6) - upper(1 - 1e-6)) / 2e-6, 1e-7)


@pytest.mark.slow
def test_diffuse_readings_agree_with_statsmodels():
    y = np.random.default_rng(0).normal(size=12).cumsum()
    y[[0, 5]] = np.nan
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).filter([1.0, 0.5, 0.1])
    dynamics = jf.Dynamics([[1.0, 1.0], [0.0, 1.0]], np.diag([0.5, 0.1]))
    found = jf.forecast(jf.Model(dynamics, np.eye(1, 2), 1.0, jf.Diffuse()), y, 3).readings
    assert_close(found.mean[:, 0], peer.get_forecast(3).predicted_mean)
    assert_close(found.std[:, 0], peer.get_forecast(3).se_mean)


@pytest.mark.slow
def test_a_reading_can_be_determined_although_its_states_are_not():
    # Only the sum of two walks has been read. That sum is itself a walk, of variance 3.
    dynamics, H = jf.Dynamics(np.eye(2), np.diag([1.0, 2.0])), np.array([[1.0, 1.0], [1.0, 0.0]])
    model = jf.Model(dynamics, H, np.eye(2), jf.Diffuse(), offset=[5.0, 0.0])
    y = Y * [1, np.nan]
    walk = jf.Model(jf.Dynamics(1.0, 3.0), 1.0, 1.0, jf.Diffuse(), offset=5.0)
    mean, cov = FlatOracle(walk, np.append(y[:, 0], [np.nan] * 2)).filter()
    ahead = jf.forecast(model, y, 2)
    assert np.isnan(ahead.mean).all() and np.isinf(ahead.readings.std[:, 1]).all()
    found = Moments(ahead.readings.mean[:, :1], ahead.readings.cov[:, :1, :1])
    assert_same(found, Moments(mean[3:] + 5, cov[3:] + 1))


@pytest.mark.slow
def test_months_that_are_never_read_leave_the_others_a_forecast():
    month = np.arange(120) % 12
    for harmonics, missing in itertools.product([None, 6], [(0, 1), (6, 7), (3, 9), (2, 5)]):
        dynamics = jf.join(jf.local_trend(1.0, 0.1), jf.seasonal(12, 0.1, harmonics=harmonics))
        model = jf.Model(dynamics, {"y": "level + season"}, 1.0, jf.Diffuse())
        y = 50 + 5 * np.sin(month) + np.random.default_rng(0).normal(size=120).cumsum()
        y[np.isin(month, missing)] = np.nan
        ahead, read = jf.forecast(model, y, 12), ~np.isin(range(12), missing)
        assert ahead.status.code == 0 and np.isinf(ahead.readings.std[~read]).all()

        F, Q = np.asarray(dynamics.transition), np.asarray(dynamics.process_cov)
        wide = KalmanFilter(1, 13, transition=F, selection=np.eye(13), state_cov=Q, tolerance=0)
        wide["design"], wide["obs_cov"] = np.asarray(model.sensor_matrix), np.eye(1)
        wide.bind(np.append(y, [np.nan] * 12))
        wide.initialize_approximate_diffuse(1e8)
        expected = wide.filter()
        assert_close(ahead.readings.mean[read], expected.forecasts.T[120:][read], 1e-6)
        assert_close(ahead.readings.cov[read], expected.forecasts_error_cov.T[120:][read], 1e-6)


@pytest.mark.slow
def test_round_off_that_passes_for_a_reading_of_a_missing_month_is_told():
    dynamics = jf.join(jf.local_trend(1.0, 0.1), jf.seasonal(12, 0.1, harmonics=6))
    model = jf.Model(dynamics, {"y": "level + season"}, 1.0, jf.Diffuse())
    for rng in map(np.random.default_rng, range(40)):
        missing = np.isin(np.arange(600) % 12, rng.choice(12, 3)) | (rng.random(600) < 0.15)
        found = jf.filter(model, np.where(missing, np.nan, 1.0), throw=False)
        assert np.isnan(found.mean[:, 0]).all() or found.status.code != 0
