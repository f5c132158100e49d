"""The IMM against references that share no code with it."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import jaxfusion as jf
from tests.methods.imm.oracle import imm, moments
from tests.support.contract import assert_gradient, single
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

slow = pytest.mark.slow
SWITCHING, INITIAL = np.array([[0.9, 0.1], [0.3, 0.7]]), [0.8, 0.2]
MODEL = small_model(F=0.9, Q=0.1)
MODES = {"calm": MODEL.dynamics, "rough": jf.Dynamics(0.5, 9.0)}
MODELS = [MODEL.replace(dynamics=each) for each in MODES.values()]
METHOD = jf.IMM(MODES, SWITCHING, initial=INITIAL)
Y = np.array([0.3, -0.5, 6.0, np.nan, -4.0, 0.2])[:, None]


def assert_matches(estimate, expected, tolerance=1e-9):
    assert_moments(estimate, expected, tolerance)
    assert_close(estimate.details.probabilities, expected.probabilities, tolerance)
    assert_close(estimate.log_likelihood, expected.log_likelihood, tolerance)


def random_modes(count=2, **options):
    model, y, inputs = random_problem(0, **options)
    others = [random_problem(i, **options).model for i in range(1, count)]
    return model, [model, *(each.replace(prior=model.prior) for each in others)], y, inputs


def test_equals_the_textbook_filter_and_only_switches_in_a_gap():
    estimate = jf.filter(MODEL, Y, METHOD)
    assert_matches(estimate, imm(MODEL, MODELS, SWITCHING, INITIAL, Y))
    p = estimate.details.probabilities
    assert_close(p[3], p[2] @ SWITCHING)
    assert_close(estimate.details.by_name["rough"], p[:, 1])
    assert_moments(estimate.details, estimate)


@slow
@pytest.mark.parametrize(
    ("predict_first", "method"),
    [(True, None), (False, None), (False, [jf.SquareRoot(), jf.Sequential(), jf.Centralized()])],
)
def test_modes_that_differ_in_everything_and_vary_by_step(predict_first, method):
    model, modes, y, inputs = random_modes(3)
    model = model.replace(predict_first=predict_first)
    switching = softmax(np.random.default_rng(0).normal(size=(6, 3, 3)), axis=-1)
    estimate = jf.filter(model, y, jf.IMM(modes, switching, method=method), inputs=inputs)
    assert_matches(estimate, imm(model, modes, switching, [1 / 3] * 3, y, inputs))


@slow
def test_enough_readings_to_be_compressed():
    model, modes, y, inputs = random_modes(sizes=(5, 4, 5), varying=False)
    method = jf.IMM(modes, SWITCHING, initial=INITIAL, method=[None, jf.SquareRoot()])
    expected = imm(model, modes, SWITCHING, INITIAL, y, inputs)
    assert_matches(jf.filter(model, y, method, inputs=inputs), expected)


@slow
def test_modes_of_two_forms_in_any_order_with_twenty_states_and_several_runs():
    rng, eye = np.random.default_rng(0), np.eye(20)
    model = small_model(0.9 * eye, eye, [np.eye(2, 20)], np.eye(2), np.zeros(20), eye)
    narrow = jf.Dynamics(0.5 * eye, 3.0, noise_gain=np.ones((20, 1)))
    modes = [model.dynamics, narrow, jf.Dynamics(0.8 * np.roll(eye, 1, 0), 4 * eye)]
    switching = softmax(rng.normal(size=(3, 3)), axis=-1)
    y = np.where(rng.random((2, 4, 2)) < 0.3, np.nan, rng.normal(size=(2, 4, 2)))
    estimate = jf.filter(model, y, pickle.loads(pickle.dumps(jf.IMM(modes, switching))))
    models = [model.replace(dynamics=mode) for mode in modes]
    for run in range(2):
        expected = imm(model, models, switching, [1 / 3] * 3, y[run])
        assert_close(estimate.mean[run], expected.mean)
        assert_close(estimate.details.probabilities[run], expected.probabilities)


def test_a_method_may_restart_by_editing_its_state_but_not_keep_a_part_of_it():
    class Editing(jf.AbstractRecursiveMethod):
        keeps: bool

        def update(self, state, step):
            return jf.Centralized().update(state, step)

        def reset(self, state, belief):
            cov = (state.cov + belief.cov) / 2 if self.keeps else belief.cov
            return eqx.tree_at(lambda g: (g.mean, g.cov), state, (belief.mean, cov))

    estimate = jf.filter(MODEL, Y, jf.IMM(MODES, SWITCHING, initial=INITIAL, method=Editing(False)))
    assert_matches(estimate, imm(MODEL, MODELS, SWITCHING, INITIAL, Y))
    with pytest.raises(ValueError, match="carries more than"):
        jf.filter(MODEL, Y, jf.IMM(MODES, SWITCHING, method=Editing(True)))


def test_equals_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    filters = [kalman.KalmanFilter(1, 1) for _ in MODES]
    for each, mode in zip(filters, MODES.values(), strict=True):
        each.F, each.Q, each.H = np.array(mode.transition), np.array(mode.noise_cov), np.eye(1)
    theirs = kalman.IMMEstimator(filters, np.array(INITIAL), SWITCHING)
    ours = jf.filter(MODEL, Y, METHOD)
    for t in range(3):
        theirs.predict()
        theirs.update(Y[t])
        assert_close(ours.mean[t], theirs.x[:, 0])
        assert_close(ours.cov[t], theirs.P)
        assert_close(ours.details.probabilities[t], theirs.mu)


def test_identical_modes_give_the_kalman_filter():
    same = jf.IMM(dict.fromkeys(MODES, MODEL.dynamics), SWITCHING, initial=INITIAL)
    estimate, oracle = jf.filter(MODEL, Y, same), Oracle(MODEL, Y)
    assert_moments(estimate, oracle.filter())
    assert_close(estimate.log_likelihood, oracle.log_likelihood())
    assert_close(estimate.details.probabilities[-1], INITIAL @ np.linalg.matrix_power(SWITCHING, 6))


def test_no_switching_gives_the_bayesian_model_average():
    estimate = jf.filter(MODEL, Y, jf.IMM(MODES, np.eye(2), initial=INITIAL))
    oracles = [Oracle(each, Y) for each in MODELS]
    joint = np.log(INITIAL) + [each.log_likelihood() for each in oracles]
    means, covs = zip(*((f.mean[-1], f.cov[-1]) for f in map(Oracle.filter, oracles)), strict=True)
    mean, cov = moments(softmax(joint), means, covs)
    assert_close(estimate.log_likelihood, logsumexp(joint))
    assert_close(estimate.details.log_probabilities[-1], joint - logsumexp(joint))
    assert_close(estimate.mean[-1], mean)
    assert_close(estimate.cov[-1], cov)


def simulate(runs, steps):
    rng = np.random.default_rng(0)
    rough, x, rows = rng.random(runs) < INITIAL[1], rng.normal(size=runs), []
    for _ in range(steps):
        rough = rng.random(runs) < SWITCHING[rough.astype(int), 1]
        w = rng.normal(size=runs)
        x = np.where(rough, 0.5 * x + 3 * w, 0.9 * x + 0.1**0.5 * w)
        rows.append((rough, x, x + rng.normal(size=runs)))
    return (np.array(each).T for each in zip(*rows, strict=True))


def test_probabilities_and_variances_are_calibrated_over_runs():
    rough, x, y = simulate(400, 100)
    estimate = jf.filter(MODEL, y[..., None], METHOD)
    p = np.asarray(estimate.details.by_name["rough"])
    for low, high in (0, 0.1), (0.1, 0.3), (0.3, 0.6), (0.6, 0.9), (0.9, 1.01):
        chosen = (low <= p) & (p < high)
        standard_error = np.sqrt((p * (1 - p))[chosen].sum()) / chosen.sum()
        assert abs(rough[chosen].mean() - p[chosen].mean()) < 4 * standard_error
    assert abs(np.mean((estimate.mean[..., 0] - x) ** 2 / estimate.cov[..., 0, 0]) - 1) < 0.04
    assert_close(estimate.final.probabilities, estimate.details.probabilities[:, -1])
    assert_close(estimate.mean[7], imm(MODEL, MODELS, SWITCHING, INITIAL, y[7, :, None]).mean)


@slow
def test_fit_parameters_recovers_a_mode_and_the_switching():
    def method(params):
        leave, back = params["switches"]
        modes = [MODEL.dynamics, jf.Dynamics(0.5, params["variance"])]
        return jf.IMM(modes, jnp.array([[1 - leave, leave], [back, 1 - back]]), initial=INITIAL)

    start = {"switches": jf.Bounded([0.3, 0.5], 0, 1), "variance": jf.Positive(3.0)}
    y = list(simulate(4, 1000))[2][..., None]
    fitted = jf.fit_parameters(lambda params: MODEL, start, y, method=method)
    assert fitted.converged and not fitted.warnings
    errors = np.array(list(fitted.standard_errors.values()))
    assert (abs(np.array(list(fitted.estimates.values())) - [0.1, 0.3, 9]) < 3 * errors).all()
    assert (errors < [0.02, 0.05, 1]).all()
    assert_close(fitted.log_likelihood, jf.log_likelihood(MODEL, y, method(fitted.params)).sum())


def test_a_mode_comes_back_from_below_the_smallest_float():
    model, y = small_model(F=0.0, Q=0.0), np.array([0.0, 0, 0, 100, 100, 100, 100, 100])
    modes = [model, model.replace(offset=100.0)]
    log_p = jf.filter(model, y, jf.IMM(modes, np.eye(2))).details.log_probabilities
    assert_close(log_p[:, 1] - log_p[:, 0], 5000 * np.array([-1, -2, -3, -2, -1, 0, 1, 2]))


@jax.jit
@jax.value_and_grad
def loss_and_gradient(arguments, y):
    estimate = jf.filter(arguments[0], y, arguments[1], throw=False)
    total = estimate.mean.sum() + estimate.cov.sum() + estimate.details.probabilities[:, 0].sum()
    return estimate.log_likelihood + total


@slow
@pytest.mark.parametrize("cast", [lambda tree: tree, single], ids=["float64", "float32"])
@pytest.mark.parametrize("outlier", [6.0, 1e6])
@pytest.mark.parametrize("initial", [[1.0, 0.0], [0.0, 1.0], INITIAL])
@pytest.mark.parametrize("switching", [np.eye(2), [[0.0, 1], [1, 0]], [[1, 0], [0.5, 0.5]]])
def test_zeros_and_outliers_give_no_nan(cast, outlier, initial, switching):
    method = jf.IMM(MODES, switching, initial=initial)
    found = loss_and_gradient(*cast(((MODEL, method), np.where(Y == 6, outlier, Y))))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@slow
def test_the_derivative_at_a_zero_of_switching_is_the_one_sided_one():
    method = jf.IMM(MODES, np.eye(2), initial=INITIAL)
    y, direction, h = Y / 3, np.array([[-1, 1], [0, 0]]), 1e-8
    value, (_, gradient) = loss_and_gradient((MODEL, method), y)
    moved = jf.IMM(MODES, np.eye(2) + h * direction, initial=INITIAL)
    difference = (loss_and_gradient((MODEL, moved), y)[0] - value) / h
    assert_close((gradient.switching * direction).sum(), difference, 1e-5)


@slow
def test_gradient_in_the_modes_and_the_probabilities():
    model, modes, y, inputs = random_modes(varying=False, singular=False)

    def loss(point):
        model, modes, logits = point
        p = jax.nn.softmax(logits)
        method = jf.IMM(modes, p[:2], initial=p[2])
        estimate = jf.filter(model, y, method, inputs=inputs, throw=False)
        return estimate.log_likelihood + jnp.sin(estimate.mean).sum() + estimate.cov.sum()

    assert_gradient(loss, (model, [model.dynamics, modes[1]], np.arange(6.0).reshape(3, 2) ** 0.5))


def test_float32():
    estimate = jf.filter(single(MODEL), Y.astype(np.float32), METHOD)
    assert {a.dtype for a in jax.tree.leaves((estimate.mean, estimate.details))} == {np.dtype("f4")}
    assert_matches(estimate, imm(MODEL, MODELS, SWITCHING, INITIAL, Y), 1e-5)


def test_a_reading_that_is_impossible_in_one_mode_rules_it_out():
    model = small_model(F=0.0, Q=0.0, R=0.0, P=0.0)
    modes = [model.dynamics, jf.Dynamics(0.0, 1.0)]
    estimate = jf.filter(model, [2.0], jf.IMM(modes, SWITCHING))
    assert_close(estimate.details.probabilities, [[0, 1]])
    assert_close(estimate.log_likelihood, np.log(0.4) - 2 - np.log(2 * np.pi) / 2)
    with pytest.raises(jf.FilterError, match="contradicts"):
        jf.filter(model, [2.0], jf.IMM(modes, [[1.0, 0], [1, 0]]))


def test_labels_are_matched_by_name():
    names, index = ["rough", "calm"], pd.date_range("2024-01-01", periods=6)
    switching = pd.DataFrame(SWITCHING[::-1, ::-1], names, names)
    method = jf.IMM(MODES, switching, initial={"rough": 0.2, "calm": 0.8})
    estimate = jf.filter(MODEL, pd.DataFrame(Y, index, ["sensor0"]), method)
    assert_matches(estimate, imm(MODEL, MODELS, SWITCHING, INITIAL, Y))
    assert estimate.index.equals(index)


def test_forecast_goes_on_switching():
    ahead = jf.forecast(MODEL, Y[:3], 3, METHOD)
    expected = imm(MODEL, MODELS, SWITCHING, INITIAL, np.vstack([Y[:3], np.full((3, 1), np.nan)]))
    assert_close(ahead.mean, expected.mean[3:])
    assert_close(ahead.cov, expected.cov[3:])
    assert_close(ahead.details.probabilities, expected.probabilities[3:])
    assert_close(ahead.readings.mean, expected.predicted.mean[3:])
    assert_close(ahead.readings.cov, expected.predicted.cov[3:] + 1)


@slow
def test_predictions_and_innovations_are_those_of_the_mixture():
    model, modes, y, inputs = random_modes()
    options = {"inputs": inputs, "predictions": True, "innovations": True}
    estimate = jf.filter(model, y, jf.IMM(modes, SWITCHING), **options)
    expected = imm(model, modes, SWITCHING, [0.5, 0.5], y, inputs)
    assert_moments(estimate.predicted, expected.predicted)
    assert_close(estimate.innovations.mean, expected.innovations.mean)
    seen = ~np.isnan(expected.innovations.cov)
    assert_close(estimate.innovations.cov[seen], expected.innovations.cov[seen])


@slow
def test_a_gate_keeps_what_any_possible_mode_expects():
    y = np.array([0, 0, 0, 9, 0, 0, 60, 0.0])[:, None]
    for switching, dropped in ([[0.999, 0.001], [0.5, 0.5]], [6]), (np.eye(2), [3, 6]):
        gated = jf.filter(MODEL, y, jf.Gated(jf.IMM(MODES, switching, initial=[1.0, 0.0])))
        assert np.flatnonzero(gated.details.rejected).tolist() == dropped


@slow
def test_monte_carlo_scores_the_runs_of_simulate():
    key = jax.random.key(0)
    study = jf.monte_carlo(key, MODEL, {"imm": METHOD}, runs=4, steps=6)
    truth = jf.simulate(key, MODEL, 6, runs=4)
    means = np.array([imm(MODEL, MODELS, SWITCHING, INITIAL, y).mean for y in truth.readings])
    assert_close(study["imm"].rmse, np.sqrt(((means - truth.states) ** 2).mean(0)))


@slow
def test_constraints_on_the_estimate_and_on_each_mode():
    free = jf.filter(MODEL, Y, METHOD)
    outside = jf.filter(MODEL, Y, jf.Constrained(lower=0.0, method=METHOD))
    assert_close(outside.mean, np.maximum(free.mean, 0))
    inner = jf.Constrained(lower=0.0, feedback=True)
    inside = jf.filter(MODEL, Y, jf.IMM(MODES, SWITCHING, method=inner))
    assert free.details.modes.mean.min() < -1 < -1e-12 < inside.details.modes.mean.min()


@slow
def test_a_mode_falls_back_from_a_failed_compression():
    sensors, noise = [[[1, 0]]] * 12 + [[[1, 1]]], jf.IndependentNoise([1] * 12 + [1e-24])
    model = small_model([[1, 1], [0, 1]], np.eye(2), sensors, noise, [0, 0], np.eye(2))
    y = np.random.default_rng(0).normal(size=(4, 13))
    modes = [model.replace(noise=np.eye(13)), model]
    method = jf.IMM(modes, SWITCHING, initial=INITIAL)
    assert jax.jit(lambda y: jf.filter(model, y, method, throw=False).status)(y).failed
    assert_matches(jf.filter(model, y, method), imm(model, modes, SWITCHING, INITIAL, y), 1e-8)
