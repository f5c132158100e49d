import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxfusion as jf
from jaxfusion.calibration import covariances, validation
from jaxfusion.calibration.delays import find_delays
from jaxfusion.calibration.model import Process
from jaxfusion.calibration.options import Options
from jaxfusion.calibration.report import settled
from jaxfusion.calibration.rows import FitRows, prefer_full, spread_stretches
from tests.support.sensor_logs import coloured, walk


def rows_of(y, truth=None):
    truth = np.full(len(y), np.nan) if truth is None else truth
    return FitRows(y, np.zeros((len(y), 0)), truth, np.ones(()))


@pytest.mark.parametrize("trend", [False, True])
def test_a_step_is_the_exact_solution_of_the_motion(trend):
    rates = np.array([0, 0, 0.5, 0.125] if trend else [0.1, 1, 0.5, 0.125])
    drive = scipy.linalg.block_diag(
        np.diag([0, 0.3]) if trend else np.ones((2, 2)), [[2, 1], [1, 3]]
    )
    A, dt = np.diag(-rates), 2.5
    A[0, 1] = trend
    # Van Loan's method.
    E = scipy.linalg.expm(np.block([[-A, drive], [0 * A, A.T]]) * dt)
    saved = Process(rates, drive, trend).dynamics(1.0)
    step = Process.of(saved, trend=trend, mean=None).dynamics(np.array([dt]))
    assert_allclose(step.transition, [E[4:, 4:].T], atol=1e-12)
    assert_allclose(step.noise_cov, [E[4:, 4:].T @ E[:4, 4:]], atol=1e-12)


@pytest.mark.parametrize("structure", covariances.STRUCTURES)
def test_a_covariance_keeps_its_structure_when_it_moves(structure):
    rng = np.random.default_rng(0)
    cov = covariances.restricted(np.cov(rng.normal(size=(3, 9)) + rng.normal(size=9)), structure)
    root, x = np.linalg.cholesky(cov), rng.normal(size=covariances.count_coordinates(3, structure))
    assert_allclose(covariances.moved(cov, root, structure, 0 * x), cov)
    moved = np.asarray(covariances.moved(cov, root, structure, x))
    assert np.linalg.eigvalsh(moved)[0] > 0
    assert_allclose(covariances.as_noise(moved, structure).matrix(3), moved)


def test_pairs_that_contradict_each_other_still_give_a_covariance():
    e, gap = np.random.default_rng(0).normal(size=50), np.full(50, np.nan)
    errors = np.vstack([np.c_[e, e, gap], np.c_[e, gap, e], np.c_[gap, e, -e]])
    assert np.linalg.eigvalsh(covariances.second_moments(errors))[0] > 0.1


def test_the_noise_is_as_rich_as_the_log_allows():
    y = np.random.default_rng(0).normal(size=(200, 17))
    staggered = np.where(np.arange(200)[:, None] % 2 == [0, 1], y[:, :2], np.nan)
    logs = [y[:, :1], y[:, :3], y, staggered, np.hstack([staggered, y[:, 2:3]])]
    expected = ["independent", "full", "common", "independent", "common"]
    assert [Options().completed(log, referenced=True).noise for log in logs] == expected


def test_gains_are_fitted_where_the_reference_shows_them():
    rng = np.random.default_rng(0)
    x, errors = walk(rng), 10 * coloured(rng, 0.7, 2)
    errors -= np.polyval(np.polyfit(x, errors, 1), x[:, None])
    for gain, asked, fitted in [(1, None, False), (0.5, None, True), (0.5, False, False)]:
        rows = rows_of(x[:, None] * [1, gain] + errors, x)
        assert validation.candidates(Options(gain=asked), rows)[0].options.gain == fitted


def test_a_rival_must_win_in_most_blocks():
    error = np.random.default_rng(0).choice([-1.0, 1.0], 400)
    usual, lucky, better = (
        validation.HeldOut(error * size, np.ones(400))
        for size in (1, np.where(np.arange(400) < 100, 0.3, 1.05), 0.97)
    )
    assert validation.choose([usual, lucky], np.zeros(400)) == 0
    assert validation.choose([usual, lucky, better], np.zeros(400)) == 2


def test_delays_are_found_through_gaps_and_not_invented():
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(1020) * 2 * np.pi / 24) + coloured(rng, 0.9, 2).ravel("F")[:1020]
    y = np.c_[x[10:-10], x[3:-17], x[12:-8], 0 * x[20:]] + 0.3 * rng.normal(size=(1000, 4))
    y[rng.random(y.shape) < 0.2] = np.nan
    truth = np.where(np.arange(1000) % 5, np.nan, x[10:-10])
    assert list(find_delays(y, truth)) == [0, 7, -2, 0]


def test_the_weights_of_white_errors_are_those_of_least_squares():
    R = np.array([[1, 1.2], [1.2, 4]])
    responses, variance = settled(jf.Model(jf.random_walk(0.25), [1.0, 1.0], R, jf.Diffuse()))
    weights = np.linalg.solve(R, np.ones(2))
    assert_allclose(responses, weights / weights.sum(), rtol=1e-5)
    assert_allclose(variance, (np.sqrt(0.25**2 + 1 / weights.sum()) - 0.25) / 2, rtol=1e-5)


def test_a_long_log_is_sampled_without_losing_a_sensor_or_the_reference():
    y, reference = np.ones((100_000, 3)), np.full(100_000, np.nan)
    y[:70_100, 2] = y[70_200:, 2] = np.nan
    reference[[123, 45_678]] = 1
    rows = spread_stretches(rows_of(y, reference), 2000)
    assert {123, 45_678, 70_150} <= set(rows)
    assert len(rows) <= 2250
    assert rows.max() > 90_000
    assert rows_of(y).take(rows).dt.sum() == rows[-1] - rows[0] + 1


def test_a_long_log_with_few_gaps_is_fitted_on_full_rows():
    y = np.where(np.random.default_rng(0).random((50_000, 8)) < 0.02, np.nan, 1)
    rows = prefer_full(y, spread_stretches(rows_of(y), 20_000))
    assert np.isfinite(y[rows]).all()
    assert 16_000 < len(rows) < 20_000
