import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.compiles import count_compilations
from tests.support.contract import HALF, single, two_sensors
from tests.support.models import random_problem, small_model
from tests.support.oracle import assert_close

KEY = jax.random.key(0)


class Plain(jf.AbstractMethod):
    """The best filter, without the claim that lets `monte_carlo` work in moving coordinates."""

    def filter(self, model, data):
        return jf.Centralized().filter(model, data)


def test_scores_are_those_of_simulate_and_filter():
    model, _, inputs = random_problem(0, singular=False)
    wrong = random_problem(1, "independent", cross=False, singular=False).model
    methods = {"best": jf.Centralized(), "plain": Plain(), "wrong": jf.Assuming(wrong)}
    study = jf.monte_carlo(KEY, model, methods, runs=21, steps=6, inputs=inputs, chunk_size=8)
    truth = jf.simulate(KEY, model, 6, inputs=inputs, runs=21)
    for name, method in methods.items():
        estimate = jf.filter(model, truth.readings, method, inputs=inputs)
        error = np.asarray(estimate.mean - truth.states)
        nees = np.einsum("rti,rtij,rtj->rt", error, np.linalg.inv(estimate.cov), error)
        scores = study[name]
        assert_close(scores.rmse, np.sqrt(np.mean(error**2, 0)))
        assert_close(scores.bias, error.mean(0))
        assert_close(scores.anees, nees.mean(0) / 2)
        margin = 1.959963984540054 * error.std(0, ddof=1) / np.sqrt(21)
        assert_close(scores.bias_band.upper, error.mean(0) + margin)
        assert (scores.runs, scores.failures) == (21, 0)


def study_of_pair(runs=4000, **options):
    model = two_sensors([[1, 0.9], [0.9, 1]])
    methods = {"right": jf.Centralized(), "wrong": jf.Assuming(two_sensors(np.eye(2)))}
    return jf.monte_carlo(KEY, model, methods, runs=runs, steps=200, **options)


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


def test_second_call_does_not_compile_and_shows_progress(capsys):
    with count_compilations() as compilations:
        study_of_pair(chunk_size=500)
    assert compilations
    with count_compilations() as compilations:
        study_of_pair(runs=3000, chunk_size=500, progress=True)
    assert compilations == []
    assert "3000/3000" in capsys.readouterr().err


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
