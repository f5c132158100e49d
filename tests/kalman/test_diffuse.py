import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxfusion as jf
from jaxfusion.kalman import driver
from jaxfusion.methods.multiscale.wavelets import transform_matrix
from jaxfusion.types.data import Data
from tests.support.flat_oracle import FlatOracle, assert_same
from tests.support.models import random_problem
from tests.support.oracle import assert_close

nan = np.nan
NILE = nile.load_pandas().data["volume"].to_numpy()


def trend(H, R, Q=(0.3, 0.1), dt=1.0):
    """A level and its slope, read by two sensors."""
    return jf.Model(jf.Dynamics([[1, dt], [0, 1]], np.diag(Q)), [H], R, jf.Diffuse())


def ragged():
    y = np.random.default_rng(0).normal(size=(6, 2))
    y[0], y[1, 1], y[2] = nan, nan, nan
    return y


def assert_matches_flat_oracle(model, y, inputs=None, method=None):
    oracle, smoothed = FlatOracle(model, y, inputs), jf.smooth(model, y, method, inputs=inputs)
    assert_same(jf.filter(model, y, method, inputs=inputs), oracle.filter())
    assert_same(smoothed, oracle.smooth())
    assert_close(smoothed.log_likelihood, oracle.log_likelihood())


@pytest.mark.slow
def test_partly_diffuse_prior_with_every_feature_equals_the_oracle():
    for seed in range(8):
        model, y, inputs = random_problem(seed, states=3)
        y[0, 1:] = nan
        prior = jf.Diffuse([0, 2], rest=jf.Gaussian(0.5, 2.0))
        assert_matches_flat_oracle(model.replace(prior=prior), y, inputs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("H", "R", "Q"),
    [
        ([[1, 0], [1, 0]], [[1, 0.5], [0.5, 2]], (0.3, 0.1)),
        ([[1, 0], [1, 0]], [[0, 0], [0, 2]], (0, 0.1)),
        ([[1, 0], [1, 1]], [[1, 1], [1, 1]], (0.3, 0.1)),
        ([[0, 1], [1, 0]], [[1, 0], [0, 1]], (0, 0)),
    ],
    ids=["correlated", "noiseless sensor", "equal noises", "slope first"],
)
def test_trend_equals_the_oracle(H, R, Q):
    assert_matches_flat_oracle(trend(H, R, Q), ragged(), method=jf.Centralized())


@pytest.mark.slow
def test_a_noiseless_line_is_found_and_a_point_off_it_refused():
    model, y = trend([[1, 0], [1, 0]], np.zeros((2, 2)), (0, 0)), ragged()
    y = np.where(np.isnan(y), nan, 5 + 2 * np.arange(6.0)[:, None])
    assert_close(jf.smooth(model, y).mean, [[5 + 2 * t, 2] for t in range(6)])
    y[5] += 1
    with pytest.raises(jf.FilterError, match=r"step 5.*contradicts"):
        jf.smooth(model, y)


@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-6, 1e6), (1e-6, 1e-6)])
def test_units_do_not_matter(units):
    u, H, R = np.array(units), np.array([[1.0, 0], [1, 0]]), np.diag([0.0, 2])
    expected = FlatOracle(trend(H, R, (0, 0.1)), ragged()).filter()
    found = jf.filter(trend(H / u, R, (0, 0.1) * u**2, u[0] / u[1]), ragged())
    assert_same(expected._replace(mean=found.mean / u, cov=found.cov / u / u[:, None]), expected)


@pytest.mark.slow
def test_a_state_that_is_never_seen_leaves_the_others_exact_and_no_likelihood():
    model, method = trend([[0, 1], [0, 1]], np.eye(2)), jf.Centralized()
    smoothed = jf.smooth(model, ragged(), method)
    assert_same(smoothed, FlatOracle(model, ragged()).smooth())
    assert np.isinf(smoothed.std[:, 0]).all() and np.isnan(smoothed.log_likelihood)
    with pytest.raises(jf.FilterError, match="never determine"):
        jf.log_likelihood(model, ragged(), method)


@pytest.mark.slow
def test_nile_equals_statsmodels_whatever_is_added():
    peer = UnobservedComponents(NILE, "lltrend", use_exact_diffuse=True)
    expected = peer.smooth([15099, 1469.1, 20.0])
    model = trend([[1, 0]], 15099.0, (1469.1, 20.0)).replace(predict_first=False)
    for shift in (0, 1e7, 1e11):
        found, rounding = jf.smooth(model, NILE + shift), 1e-9 + 1e-15 * shift
        mean = found.mean - np.array([shift, 0])
        np.testing.assert_allclose(mean, expected.smoothed_state.T, rtol=0, atol=rounding)
        np.testing.assert_allclose(found.log_likelihood, expected.llf, rtol=0, atol=rounding)
        assert_close(found.cov, expected.smoothed_state_cov.T)


@pytest.mark.slow
def test_derivatives_of_the_likelihood_find_the_published_nile_variances():
    def likelihood(logs, y):
        R, Q = jnp.exp(logs)
        return jf.log_likelihood(jf.Model(jf.Dynamics(1.0, Q), 1.0, R, jf.Diffuse()), y)

    def slope(logs, y):
        return (jax.grad(likelihood)(logs, y),) * 2

    both = jax.jit(jax.jacfwd(slope, has_aux=True))
    for shift in (0, 1e9):
        logs = np.log([14000.0, 1200.0])
        for _ in range(6):
            hessian, gradient = both(logs, NILE + shift)
            logs = logs - np.linalg.solve(hessian, gradient)
        np.testing.assert_allclose(np.exp(logs), [15099, 1469.1], rtol=1e-4)
    steps = [both(logs + h, NILE)[1] - both(logs - h, NILE)[1] for h in 1e-5 * np.eye(2)]
    assert_close(hessian, np.array(steps) / 2e-5, 1e-6)


@pytest.mark.slow
def test_a_huge_bias_that_shows_only_in_a_later_block(monkeypatch):
    monkeypatch.setattr(driver, "_MOST_STEPS", 3)
    dynamics = jf.Dynamics(np.eye(2), np.diag([0.3, 0.01]))
    model = jf.Model(dynamics, [[[0.3, 0.7]], [[1, 0]]], np.eye(2), jf.Diffuse())
    y = np.random.default_rng(1).normal(size=(9, 2))
    y[:4, 1] = nan
    oracle, state = FlatOracle(model, y), np.array([3e7, -1e8])
    found = jf.smooth(model, y + model.sensor_matrix @ state)
    np.testing.assert_allclose(found.mean - state, oracle.smooth().mean, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.log_likelihood, oracle.log_likelihood(), rtol=0, atol=1e-6)
    assert_close(found.cov, oracle.smooth().cov)


@pytest.mark.slow
def test_innovations_and_forecast_follow_the_oracle():
    model, y = trend([[0, 1], [1, 0]], np.eye(2)), ragged()
    found = jf.filter(model, y, predictions=True, innovations=True)
    for t in range(6):
        earlier = np.where(np.arange(6)[:, None] < t, y, nan)
        expected = jax.tree.map(lambda a, t=t: a[t], FlatOracle(model, earlier).filter())
        assert_same(jax.tree.map(lambda a, t=t: a[t], found.predicted), expected)
        np.testing.assert_allclose(found.innovations.mean[t], y[t] - expected.mean[::-1])
    y[3:] = nan
    expected = jax.tree.map(lambda a: a[3:], FlatOracle(model, y).filter())
    assert_same(jf.forecast(model, y[:3], 3), expected)


@pytest.mark.slow
def test_live_use_equals_the_oracle_far_from_zero():
    model, y = trend([[1, 0], [1, 0]], [[1, 0.5], [0.5, 2]]), ragged()
    model = model.replace(dynamics=jf.Dynamics([[1, 1], [0, 0.8]], np.eye(2)))
    oracle, belief, total = FlatOracle(model, y), model.prior, 0
    for row, mean, cov in zip(y + 1e7, *oracle.filter(), strict=True):
        belief = jf.predict(model, belief)
        for sensor_row in ([nan, row[1]], [row[0], nan]):
            belief = jf.update(model, belief, sensor_row)
        np.testing.assert_allclose(belief.mean - np.array([1e7, 0]), mean, rtol=0, atol=1e-7)
        np.testing.assert_allclose(belief.cov, cov)
        total += belief.log_likelihood
    np.testing.assert_allclose(total, oracle.log_likelihood(), rtol=0, atol=1e-6)


def test_calls_that_need_a_gaussian_refuse():
    with pytest.raises(ValueError, match=r"Diffuse.*Gaussian"):
        jf.simulate(jax.random.key(0), trend([[1, 0]], 1.0), 3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: jf.Diffuse([0, 0]), "each diffuse state once"),
        (lambda: jf.Diffuse([True, False]), "integer"),
        (lambda: jf.Diffuse([2]), "have 2 states"),
        (lambda: jf.Diffuse([0]), r"leaves out the states \[1\]"),
        (lambda: jf.Diffuse(rest=jf.Gaussian(0, 1)), "Every state is diffuse"),
        (lambda: jf.Diffuse([0], rest=jf.Gaussian([0, 0], np.eye(2))), r"shape \(1,\)"),
        (lambda: jf.Diffuse([0], rest=jf.Diffuse()), "rest is a Diffuse"),
        (lambda: jf.Diffuse([1], rest=jf.Stationary()), "Diffuse states drive"),
    ],
)
def test_bad_priors_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        trend([[1, 0]], 1.0).replace(prior=prior())


def test_the_rest_can_be_stationary():
    dynamics = jf.Dynamics(np.diag([0.6, 1]), np.diag([2.0, 1]))
    proper = jf.Diffuse([1], rest=jf.Stationary()).proper(dynamics)
    assert_close(proper.cov, np.diag([2 / (1 - 0.6**2), 0]))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jf.Sequential(), jf.PeiRadman()])
def test_other_rules_on_many_runs(method):
    noise = jf.ExchangeableNoise(1.0, 0.4)
    model = jf.Model(jf.Dynamics(0.9, 0.5), [2.0] * 3, noise, jf.Diffuse())
    y = np.random.default_rng(0).normal(size=(2, 5, 3))
    expected = [FlatOracle(model, run).log_likelihood() for run in y]
    assert_close(jf.log_likelihood(model, y, method), expected)


@pytest.mark.slow
def test_rounding_after_a_long_empty_start_does_not_count_as_a_reading():
    model = jf.Model(jf.constant_acceleration(1.0, 1e-3), [[[1, 0, 0]]], 1.0, jf.Diffuse())
    std = jf.filter(model, np.append(np.full(1000, nan), [1, 2, 4])).std
    np.testing.assert_array_equal(np.isinf(std[999:]).sum(1), [3, 2, 2, 0])
    assert_close(std[-1, 0], 1.0, 1e-6)


@pytest.mark.slow
def test_covariances_of_multiscale_coefficients():
    # With a rate of 0.05 the wait is long enough for noise to be absorbed, inside the first block.
    for rate, wait in [(0.8, 0), (0.05, 4), (1.0, 9)]:
        model = trend([[1, 0], [1, 0.5]], [[1, 0.5], [0.5, 2]])
        model = model.replace(dynamics=jf.Dynamics([[1, 1], [0, rate]], np.diag([0.3, 0.1])))
        y = np.random.default_rng(0).normal(size=(16, 2))
        y[:wait], y[wait, 1] = nan, nan
        found = jf.filter(model, y, jf.Multiscale(block=8)).details.coefficients()
        scales = [found.approximation, *found.details]
        mean, cov = (np.concatenate([getattr(s, n) for s in scales], 1) for n in ("mean", "cov"))
        for block in range(2):
            if wait > 8 * block + 6:
                assert np.isnan(mean[block]).all()
                continue
            expected = dense_coefficients(model, y[: 8 * block + 8], transform_matrix("haar", 8))
            np.testing.assert_allclose(mean[block], expected[0], rtol=1e-6, atol=1e-12)
            np.testing.assert_allclose(cov[block], expected[1], rtol=1e-6)


def dense_coefficients(model, y, W):
    """`W` times the last states, from the joint information matrix of all states. It has no term
    for the first state, which is what a diffuse prior means."""
    F, Q = np.asarray(model.dynamics.transition), np.asarray(model.dynamics.noise_cov)
    steps, seen = np.eye(len(y)), ~np.isnan(y.ravel())
    moves = np.kron(steps[1:], np.eye(2)) - np.kron(steps[:-1], F)
    H, R = np.kron(steps, model.sensor_matrix)[seen], np.kron(steps, model.noise_cov)
    white = np.linalg.inv(np.linalg.cholesky(R[np.ix_(seen, seen)]))
    design = np.vstack([white @ H, moves / np.tile(np.sqrt(Q.diagonal()), len(y) - 1)[:, None]])
    root = np.kron(W, np.eye(2)) @ np.linalg.pinv(design)[-2 * len(W) :]
    root = root.reshape(len(W), 2, -1)
    return root[..., : seen.sum()] @ white @ y.ravel()[seen], root @ root.transpose(0, 2, 1)


@pytest.mark.slow
def test_what_follows_from_a_determined_combination_is_right_or_undetermined():
    # The sum of two walks is read, and moves into a third state.
    F = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0.5]])
    prior = jf.Diffuse([0, 1], rest=jf.Gaussian(0.0, 1.0))
    model = jf.Model(jf.Dynamics(F, np.eye(3)), [[[1, 1, 0], [0, 0, 1]]], np.eye(2), prior)
    y = np.random.default_rng(0).normal(size=(4, 2))
    expected = FlatOracle(model, np.pad(y, ((0, 2), (0, 0)), constant_values=nan)).filter()
    ahead = jf.forecast(model, y, 2)
    assert_same(ahead, jax.tree.map(lambda a: a[4:], expected))
    assert np.isfinite(ahead.mean[:, 2]).all()
    found = jf.filter(model, y, predictions=True, innovations=True)
    for belief in found.predicted, found.innovations:
        assert np.isnan(belief.mean).all() and np.isinf(belief.std).all()


@pytest.mark.slow
def test_a_belief_with_undetermined_states_resumes_a_run():
    model, y = trend([[1, 0], [1, 0]], np.eye(2)), ragged()
    belief = model.prior
    for row in y[:2]:
        belief = jf.update(model, jf.predict(model, belief), row)
    resumed = model.replace(prior=belief.diffuse)
    padded = np.pad(y, ((0, 1), (0, 0)), constant_values=nan)
    expected = FlatOracle(model, padded).filter()
    found = jf.filter(resumed, y[2:], innovations=True)
    assert_same(found, jax.tree.map(lambda a: a[2:6], expected))
    assert_close(found.innovations.mean[-1], y[5] - expected.mean[4].sum())
    assert_same(jf.forecast(resumed, y[2:], 1), jax.tree.map(lambda a: a[6:], expected))


@pytest.mark.slow
def test_a_state_that_the_first_move_forgets_leaves_a_likelihood():
    F, y = np.array([[0.9, 0], [1, 0]]), ragged()[1:]
    model = trend([[1, 0], [1, 1]], np.eye(2)).replace(dynamics=jf.Dynamics(F, np.eye(2)))
    partly = model.replace(prior=jf.Diffuse([0], rest=jf.Gaussian(0.0, 1.0)))
    found, oracle = jf.smooth(model, y), FlatOracle(partly, y)
    assert_same(found, oracle.smooth())
    assert_close(found.log_likelihood, oracle.log_likelihood() - np.log(0.9))


@pytest.mark.slow
def test_runs_that_collapse_at_different_rows_equal_statsmodels():
    y = np.random.default_rng(0).normal(size=(3, 60, 1)).cumsum(1)
    y[1, 3:20], y[2, ::5] = nan, nan
    dynamics = jf.join(jf.local_trend(1.0, 0.1), jf.seasonal(12, 0.1))
    found = jf.smooth(jf.Model(dynamics, {"y": "level + season"}, 1.0, jf.Diffuse()), y)
    for run in range(3):
        peer = UnobservedComponents(y[run], "lltrend", seasonal=12, use_exact_diffuse=True)
        expected = peer.smooth([1, 1, 0.1, 0.1])
        assert_close(found.mean[run], expected.smoothed_state.T, 1e-8)
        assert_close(found.cov[run], expected.smoothed_state_cov.T, 1e-8)
        assert_close(found.log_likelihood[run], expected.llf)


@pytest.mark.parametrize(("origin", "collapses"), [(0, True), (1e9, False)])
def test_the_belief_collapses_unless_that_would_cost_digits(origin, collapses):
    H = np.stack([np.ones(30), origin + np.arange(30.0)], axis=1)[:, None]
    model = jf.Model(jf.Dynamics(np.eye(2), np.diag([0.01, 0])), [H], 1.0, jf.Diffuse())
    run = jax.jit(lambda model, y: driver.run(jf.Centralized(), model, Data(y, None, None)).end)
    assert run(model, np.ones((30, 1))).state[1].collapsed == collapses


@pytest.mark.slow
def test_a_resumed_rest_moves_first_even_if_the_model_does_not():
    y, dynamics = ragged()[3:], jf.Dynamics(np.diag([0.5, 0.9]), np.eye(2))
    earlier = jf.Model(jf.Dynamics(0.9, 1.0), 1.0, 1.0, jf.Gaussian(0.0, 1.0), predict_first=False)
    rest = jf.filter(earlier, y[:, 0]).final
    model = jf.Model(dynamics, np.eye(2), np.eye(2), jf.Diffuse([0], rest=rest))
    found = jf.log_likelihood(model.replace(predict_first=False), y)
    assert_close(found, FlatOracle(model, y).log_likelihood())
