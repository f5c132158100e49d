"""What every recursive method must do. To hold a new one to it, list it in `METHODS`."""

import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.fading import Clipped, FadingMemory
from tests.support.flat_oracle import FlatOracle
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments
from tests.support.sensors import identical_problem

slow = pytest.mark.slow
PLANE = [[1.0, 1.0]], np.linspace(-1, 1, 6)[:, None]  # A constraint that varies by step.
MODES = [identical_problem(0).model]
MODES += [identical_problem(1).model.replace(prior=MODES[0].prior)]

METHODS = {
    "WeightedMeasurement": jf.WeightedMeasurement(),
    "Sequential": jf.Sequential(stages=True),
    "PeiRadman": jf.PeiRadman(),
    "ParallelScan": jf.ParallelScan(),
    "SquareRoot": jf.SquareRoot(),
    "FixedGain": jf.FixedGain(np.full((2, 6), 0.05)),
    "TrackFusion": jf.TrackFusion(),
    "TrackFusion information": jf.TrackFusion("information"),
    "Gated": jf.Gated(),
    "Constrained": jf.Constrained(*PLANE),
    "Constrained feedback": jf.Constrained(*PLANE, feedback=True, method=jf.SquareRoot()),
    "Assuming": jf.Assuming(identical_problem(1).model, jf.FixedGain(np.full((2, 6), 0.05))),
    "Gated Constrained": jf.Gated(jf.Constrained(lower=0.0, feedback=True)),
    "IMM": jf.IMM(MODES, [[0.9, 0.1], [0.3, 0.7]]),
    "a user's": FadingMemory(1.2),
    "a user's wrapper": Clipped(jf.SquareRoot(), sigmas=1.0),
}
QUICK = {"WeightedMeasurement", "SquareRoot", "TrackFusion", "Gated", "Constrained", "a user's"}


def listed(names, quick=QUICK):
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


def spiky():
    model, y, inputs = identical_problem(0)
    y[4, :2] = 80
    return model, y, inputs


def assert_live_equals_whole(model, y, inputs, method):
    whole, belief, total = jf.filter(model, y, method, inputs=inputs), model.prior, 0
    for t, row in enumerate(y):
        if t or model.predict_first:
            u = None if inputs is None else inputs[t]
            belief = jf.predict(model, belief, inputs=u, method=method)
        belief = jf.update(model, belief, row, method)
        found, expected = ((e.mean, e.cov, e.details) for e in (belief, whole))
        if isinstance(method, jf.Constrained):  # The totals of a run have no step to compare.
            found, expected = ((*each[:2], each[2].active) for each in (found, expected))
        for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(a, b[t], rtol=1e-8, atol=1e-9)
        total += belief.log_likelihood or 0
    assert_close(total, whole.log_likelihood or 0)


@pytest.mark.parametrize("name", listed(METHODS))
def test_live_equals_the_whole_run(name):
    assert_live_equals_whole(*spiky(), METHODS[name])


@slow
@pytest.mark.parametrize("method", [jf.SquareRoot(), jf.Gated()], ids=["SquareRoot", "Gated"])
def test_live_without_a_first_move_and_from_a_diffuse_prior(method):
    model, y, inputs = spiky()
    model = model.replace(predict_first=False, prior=jf.Diffuse())
    assert_live_equals_whole(model, y, inputs, method)


@slow
def test_the_steady_and_robust_filters_run_live():
    model = jf.examples.identical_sensors()
    y = np.random.default_rng(0).normal(size=(5, model.reading_size))
    for method in jf.FixedGain(), jf.robust_filter(model, jf.examples.uncertain_sensors()):
        assert_live_equals_whole(model, y, None, method)


def test_a_belief_keeps_its_method_and_takes_a_new_one():
    model, y, inputs = spiky()
    whole, belief = jf.filter(model, y, jf.Gated(), inputs=inputs), model.prior
    for t, row in enumerate(y):
        belief = jf.predict(model, belief, inputs=inputs[t])
        belief = jf.update(model, belief, row, None if t else jf.Gated())
    assert whole.details.rejected[4, 0]
    assert_close(belief.mean, whole.mean[-1])


def test_a_given_prediction_keeps_its_cross_covariance():
    problem = model, y, inputs = identical_problem(0)
    predicted = jf.predict(model, model.prior, inputs=inputs[0]).predicted
    belief = jf.update(model, predicted, y[0], jf.SquareRoot())
    assert_moments(belief, jax.tree.map(lambda a: a[0], problem.oracle.filter()), 1e-8)


GATED = ["WeightedMeasurement", "SquareRoot", "FixedGain", "TrackFusion", "Constrained", "a user's"]
GATED += ["IMM"]


@pytest.mark.parametrize("name", listed(GATED, {"SquareRoot"}))
def test_gated_is_the_method_without_the_rejected_readings(name):
    (model, y, inputs), method = spiky(), METHODS[name]
    gated = jf.filter(model, y, jf.Gated(method), inputs=inputs)
    assert gated.details.rejected[4, 0]
    assert_moments(gated, jf.filter(model, y, method, inputs=inputs, observed=gated.details.used))


def test_fading_memory_inflates_each_prediction():
    # P = 2 (1 + 1) = 4 before the first reading, so K = 4 / 5. Then P = 2 (0.8 + 1) = 3.6.
    estimate = jf.filter(small_model(), [5.0, 4.0], FadingMemory(2.0))
    assert_close(estimate.mean[:, 0], [4, 4])
    assert_close(estimate.cov[:, 0, 0], [0.8, 3.6 / 4.6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: jf.Assuming(model),
        lambda model: jf.Gated(),
        lambda model: jf.Constrained(lower=-1e9),
        pytest.param(lambda model: jf.Constrained(lower=-1e9, feedback=True), marks=slow),
        pytest.param(lambda model: jf.Multiscale(block=1), marks=slow),
    ],
    ids=["Assuming", "Gated", "Constrained", "feedback", "Multiscale"],
)
def test_wrappers_fall_back_from_a_failed_compression(wrap):
    model = small_model(
        [[1, 1], [0, 1]],
        np.eye(2),
        [[[1, 0]], [[1, 0]], [[1, 1]]],
        jf.IndependentNoise([1, 2, 1e-24]),
        [0, 0],
        np.eye(2),
    )
    y = np.random.default_rng(0).normal(size=(4, 3))
    assert_moments(jf.filter(model, y, wrap(model)), Oracle(model, y).filter())


@pytest.mark.slow
@pytest.mark.parametrize("name", listed(["SquareRoot", "ParallelScan"], {"SquareRoot"}))
def test_diffuse_start(name):
    model, y, _ = random_problem(0, full=False, gaps=True)
    model = model.replace(prior=jf.Diffuse())
    oracle, smoothed = FlatOracle(model, y), jf.smooth(model, y, METHODS[name])
    assert_moments(smoothed, oracle.smooth())
    assert_close(smoothed.log_likelihood, oracle.log_likelihood())
    assert_moments(jf.filter(model, y, METHODS[name]), oracle.filter())


@slow
def test_diffuse_start_of_each_multiscale_block():
    model, y, _ = random_problem(0, full=False, gaps=True)
    model = model.replace(prior=jf.Diffuse())
    blocks = [FlatOracle(model, y[: end + 2]).smooth() for end in range(0, 6, 2)]
    expected = jax.tree.map(lambda *parts: np.concatenate([a[-2:] for a in parts]), *blocks)
    assert_moments(jf.filter(model, y, jf.Multiscale(block=2)), expected)


@slow
def test_feedback_from_a_diffuse_prior_is_the_limit_of_a_vague_one():
    model, y, _ = random_problem(0, full=False)
    method = jf.Constrained([[1, 1]], 0.5, feedback=True)
    vague = model.replace(prior=jf.Gaussian(np.zeros(2), 1e9 * np.eye(2)))
    found = jf.filter(model.replace(prior=jf.Diffuse()), y, method)
    assert_moments(found, jf.filter(vague, y, method), 1e-5)
