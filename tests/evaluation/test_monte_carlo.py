import pickle
import warnings
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion._jax import threads
from jaxfusion.evaluation import sizes
from tests.support.compiles import count_compilations
from tests.support.contract import HALF, single, two_sensors
from tests.support.models import random_problem, small_model
from tests.support.oracle import assert_close

KEY = jax.random.key(0)


class Plain(jf.AbstractMethod):
    """The best filter, without the claim that lets `monte_carlo` work in moving coordinates."""

    def filter(self, model, data):
        return jf.Centralized().filter(model, data)


class Fragile(jf.AbstractRecursiveMethod):
    """A scalar filter of fixed gain whose estimate, and its derivative, are NaN once the first
    sensor reads more than 1."""

    gain: jax.Array

    def update(self, state, step):
        reading = step.values[0]
        mean = state.mean + self.gain * (reading - state.mean) * jnp.sqrt(jnp.sign(1 - reading))
        return eqx.tree_at(lambda g: g.mean, state, mean), jf.StepResult(mean, state.cov)


@pytest.fixture
def short_blocks(monkeypatch):
    """Blocks of four steps, which otherwise only very large studies have."""
    monkeypatch.setattr(sizes, "_CPU_BLOCKS", sizes._Budget(1, 4, 1))
    monkeypatch.setattr(sizes, "_ACCELERATOR_BLOCKS", sizes._Budget(1, 4, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "predict_first"),
    [
        (None, False),
        pytest.param(Plain(), True, marks=pytest.mark.slow),
        pytest.param(jf.Constrained(lower=[-0.5, -np.inf]), True, marks=pytest.mark.slow),
    ],
    ids=["blocks", "whole runs", "fixed coordinates"],
)
def test_scores_are_those_of_simulate_and_filter(other, predict_first, short_blocks):
    options = {"singular": False, "predict_first": predict_first}
    model, _, inputs = random_problem(0, **options)
    wrong = random_problem(1, "independent", cross=False, **options).model
    methods = {"best": jf.Centralized(), "wrong": jf.Assuming(wrong)}
    methods |= {} if other is None else {"other": other}
    study = jf.monte_carlo(KEY, model, methods, runs=21, steps=6, inputs=inputs, chunk_size=8)
    truth = jf.simulate(KEY, model, 6, inputs=inputs, runs=21)
    for name, method in methods.items():
        estimate = jf.filter(model, truth.readings, method, inputs=inputs)
        error = np.asarray(estimate.mean - truth.states)
        scores = study[name]
        assert_close(scores.rmse, np.sqrt(np.mean(error**2, 0)))
        assert_close(scores.bias, error.mean(0))
        if not isinstance(method, jf.Constrained):  # Its covariances are singular.
            nees = np.einsum("rti,rtij,rtj->rt", error, np.linalg.inv(estimate.cov), error)
            assert_close(scores.anees, nees.mean(0) / 2)
        margin = 1.959963984540054 * error.std(0, ddof=1) / np.sqrt(21)
        assert_close(scores.bias_band.upper, error.mean(0) + margin)
        assert (scores.runs, scores.failures) == (21, 0)
        assert (type(scores.rmse), type(scores.runs)) == (np.ndarray, int)


def study_of_pair(runs=4000, **options):
    model = two_sensors([[1, 0.9], [0.9, 1]])
    methods = {"right": jf.Centralized(), "wrong": jf.Assuming(two_sensors(np.eye(2)))}
    return jf.monte_carlo(KEY, model, methods, runs=runs, steps=200, **options)


@pytest.mark.slow
def test_bands_cover_the_truth_and_tell_methods_apart():
    study = study_of_pair()
    right = study["right"]
    # The pair is one sensor of variance r, and the steady variance solves P^2 + P = r.
    steady = np.sqrt((np.sqrt(1 + 4 * 0.95) - 1) / 2)
    for (lower, upper), value in [
        (right.rmse_band, steady),
        (right.bias_band, 0),
        (right.anees_band, 1),
        (right.anees_limits, right.anees),
    ]:
        assert 0.9 < np.mean(((lower < value) & (value < upper))[10:]) < 0.995
    assert (right.verdict, study["wrong"].verdict) == ("consistent", "overconfident")
    header, first, second = str(study).splitlines()
    assert header.split() == ["method", "RMSE", "x[0]", "ANEES", "covariance", "runs"]
    assert first.startswith("right")
    assert "overconfident" in second
    assert "<td>overconfident</td>" in study._repr_html_()


@pytest.mark.slow
def test_other_counts_and_fewer_methods_compile_nothing(capsys):
    model = small_model(H=(1.0, 1.0), R=np.eye(2), B=1.0)
    methods = {"wrong": jf.Assuming(model.replace(noise=2 * np.eye(2))), "right": None}

    def study(methods, runs, steps, **options):
        options |= {"runs": runs, "steps": steps, "inputs": np.ones((steps, 1)), "dropout": 0.2}
        return jf.monte_carlo(KEY, model, methods, **options)

    with count_compilations() as compilations:
        study(methods, 10, 3)
    assert compilations
    with count_compilations() as compilations:
        both = study(methods, 700, 300, progress=True)
        alone = study({"right": None}, 700, 300)
    assert compilations == []
    assert "700/700" in capsys.readouterr().err
    np.testing.assert_array_equal(alone["right"].rmse, both["right"].rmse)


@pytest.mark.slow
def test_the_number_of_threads_changes_no_digit(monkeypatch):
    monkeypatch.setattr(threads, "_chosen", None)
    studies = []
    for count in 1, 3:
        jf.set_threads(count)
        studies.append(study_of_pair())
    jax.tree.map(np.testing.assert_array_equal, *studies)


def assert_like_filter(scores, model, method, runs, steps):
    truth = jf.simulate(KEY, model, steps, runs=runs)
    error = np.asarray(jf.filter(model, truth.readings, method).mean - truth.states)
    assert_close(scores.bias, error.mean(0))
    assert_close(scores.rmse, np.sqrt(np.mean(error**2, 0)))


@pytest.mark.slow
def test_a_resumed_run_moves_in_its_first_row():
    fresh = small_model(F=0.5, mean=3.0, predict_first=False)
    resumed = fresh.replace(prior=jf.filter(fresh, [[2.0]]).final)
    methods = {"own": None, "fresh": jf.Assuming(fresh), "resumed": jf.Assuming(resumed)}
    for model in fresh, resumed:
        study = jf.monte_carlo(KEY, model, methods, runs=5, steps=3)
        for name, method in methods.items():
            assert_like_filter(study[name], model, method, 5, 3)


@pytest.mark.slow
def test_a_copied_model_of_twenty_states():
    F = 0.9 * np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    model = small_model(F, np.eye(20), [np.eye(3, 20)], np.eye(3), np.ones(20), np.eye(20))
    study = jf.monte_carlo(KEY, pickle.loads(pickle.dumps(model)), runs=40, steps=50)
    assert_like_filter(study["filter"], model, None, 40, 50)


@pytest.mark.slow
@pytest.mark.parametrize(("convert", "vague"), [(single, 1e6), (lambda model: model, 1e15)])
def test_a_study_warns_of_lost_digits_where_filter_does(convert, vague):
    def tracker(variance):
        prior = jf.Gaussian(np.zeros(2), variance * np.eye(2))
        return convert(jf.Model(jf.constant_velocity(0.1), [[1.0, 0.0]], 1e-2, prior))

    methods, options = {"plain": jf.Centralized()}, {"runs": 4, "steps": 10}
    readings = jf.simulate(KEY, tracker(vague), 10).readings
    status = jf.filter(tracker(vague), readings, methods["plain"], throw=False).status
    assert status.code == jf.Failure.ROUNDED_COVARIANCE
    with pytest.warns(UserWarning, match=f"'plain' lost digits in run 0. At step {status.step}"):
        jf.monte_carlo(KEY, tracker(vague), methods, **options)
    with warnings.catch_warnings(action="error"):
        jf.monte_carlo(KEY, tracker(vague), methods, throw=False, **options)
        jf.monte_carlo(KEY, tracker(1.0), methods, **options)


def test_a_few_very_long_runs_are_not_filled_up():
    experiment = SimpleNamespace(model=small_model(), steps=10**6, by_blocks=True)
    assert sizes.standard_sizes(experiment, 3, None, cpu=True).chunk == 3


@pytest.mark.slow
def test_dropouts_do_not_depend_on_the_chunks():
    model = small_model(F=0.0, H=(1.0, 1.0), R=np.eye(2))
    options = {"runs": 5000, "steps": 20, "dropout": {"sensor0": 0.25, "sensor1": 1.0}}
    small, large = (
        jf.monte_carlo(KEY, model, chunk_size=size, **options)["filter"] for size in (77, 5000)
    )
    assert_close(small.rmse, large.rmse, 1e-12)
    assert_close(small.anees, large.anees, 1e-12)
    # Without memory, the variance is 1 in a gap and 1/2 otherwise.
    assert np.mean(small.rmse**2) == pytest.approx(0.25 + 0.75 / 2, rel=0.015)
    assert small.verdict == "consistent"


@pytest.mark.slow
def test_float32_stays_accurate_when_the_state_is_large():
    model = jf.examples.seven_sensors()
    wrong = model.replace(noise=model.noise.own)

    def study(convert):
        methods = {"right": jf.WeightedMeasurement(), "wrong": jf.Assuming(convert(wrong))}
        return jf.monte_carlo(KEY, convert(model), methods, runs=16, steps=2000)

    assert np.abs(jf.simulate(KEY, model, 2000, runs=16).states).max() > 1e7
    exact, rough = study(lambda model: model), study(single)
    for name in exact:
        assert_close(rough[name].rmse, exact[name].rmse, 1e-4)
        assert_close(rough[name].anees, exact[name].anees, 1e-4)


@pytest.mark.slow
def test_failed_runs_raise_or_are_counted():
    model = two_sensors(HALF)
    methods = {"deluded": jf.Assuming(two_sensors(np.zeros((2, 2))))}
    options = {"runs": 400, "steps": 1, "dropout": 0.5}
    with pytest.raises(jf.FilterError, match=r"'deluded' failed in run \d+\. At step 0.*no noise"):
        jf.monte_carlo(KEY, model, methods, **options)
    scores = jf.monte_carlo(KEY, model, methods, throw=False, **options)["deluded"]
    assert scores.runs + scores.failures == 400
    assert 70 < scores.failures < 130  # when both sensors report
    assert np.isfinite(scores.rmse).all()


@pytest.mark.slow
def test_a_run_that_fails_late_is_left_out_of_every_step(short_blocks):
    model, method = small_model(), Fragile(jnp.array(0.5))
    options = {"runs": 30, "steps": 7, "float64_normals": True}
    study = jf.monte_carlo(KEY, model, {"a": method}, chunk_size=8, throw=False, **options)
    truth = jf.simulate(KEY, model, **options)
    estimate = jf.filter(model, truth.readings, method, throw=False)
    good = (np.asarray(truth.readings) < 1).all((1, 2))
    assert np.max(estimate.status.step) >= 4
    assert (study["a"].runs, study["a"].failures) == (good.sum(), (~good).sum())
    assert_close(study["a"].bias, np.asarray(estimate.mean - truth.states)[good].mean(0))


@pytest.mark.slow
def test_a_study_passes_out_of_jit_as_it_is_outside():
    def study(key, model):
        methods = {"z": jf.Centralized(), "a": jf.FixedGain([[0.2, 0.2]])}
        return jf.monte_carlo(key, model, methods, runs=3001, steps=3, dropout=0.2, chunk_size=512)

    model = two_sensors(HALF)
    outside, inside = study(KEY, model), jax.jit(study)(KEY, model)
    assert list(inside) == ["z", "a"]
    assert str(inside) == str(outside)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), inside, outside)


@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [pytest.param(16, marks=pytest.mark.slow), 2])
def test_gradients_match_differences_although_runs_fail(chunk_size, short_blocks):
    """With two runs to a chunk, there are chunks in which all fail."""

    def loss(x):
        model = small_model(F=x[0], Q=x[1], R=x[2])
        options = {"chunk_size": chunk_size, "progress": False, "throw": False}
        scores = jf.monte_carlo(KEY, model, {"a": Fragile(x[3])}, runs=31, steps=6, **options)["a"]
        return scores.rmse.sum() + scores.anees.sum() + scores.rmse_band.upper.sum(), scores.runs

    both, x = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.array([0.9, 0.5, 0.7, 0.4])
    (_, runs), gradient = both(x)
    assert 2 < runs < 15
    differences = [(both(x + h)[0][0] - both(x - h)[0][0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


@pytest.mark.slow
def test_gradients_in_moving_coordinates_with_a_state_that_is_known_exactly(short_blocks):
    def loss(x):
        def model(f, r):
            known = np.diag([1.0, 0.0])
            F = jnp.diag(jnp.array([f, 1]))
            return small_model(F, known, [[[1.0, 1.0]]], r, np.zeros(2), known)

        methods = {"right": None, "wrong": jf.Assuming(model(x[2], x[3]))}
        study = jf.monte_carlo(KEY, model(x[0], x[1]), methods, runs=20, steps=4, dropout=0.2)
        return sum(a.sum() for a in jax.tree.leaves(eqx.filter(study, eqx.is_inexact_array)))

    both, x = jax.jit(jax.value_and_grad(loss)), np.array([0.9, 0.5, 0.7, 1.4])
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-6)


def test_a_traced_study_raises_for_a_failed_run_and_for_a_progress_bar():
    def study(key, **options):
        methods = {"a": Fragile(jnp.array(0.5))}
        return jf.monte_carlo(key, small_model(), methods, runs=30, steps=2, **options)["a"].rmse

    with pytest.raises(RuntimeError, match=r"At step \d of run \d+, the estimate is not finite"):
        jax.block_until_ready(jax.jit(study)(KEY))
    with pytest.raises(ValueError, match="progress=False"):
        jax.jit(lambda: study(KEY, progress=True))()


@pytest.mark.slow
def test_memory_is_far_below_runs_times_steps():
    runs = steps = 20_000

    def rmse(key):
        study = jf.monte_carlo(key, small_model(), runs=runs, steps=steps, throw=False)
        return study["filter"].rmse

    scratch = jax.jit(rmse).lower(KEY).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 8 * runs * steps / 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1}, "runs must be.*at least 2"),
        ({"runs": 1e3}, "runs must be a Python integer"),
        ({"dropout": 20}, "probability"),
        ({"dropout": {"radar": 0.1}}, "radar.*sensor0"),
        ({"methods": [jf.Centralized()]}, "dict by name"),
        ({"methods": {"a": jf.Centralized}}, "instance"),
        ({"level": 95}, "between 0 and 1"),
        ({"mesh": 2}, "Mesh"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jf.monte_carlo(KEY, small_model(), **{"runs": 10, "steps": 5} | options)
