"""Outside `jit` a call is padded and cut into pieces. Under `jit` it is not, and gives the same."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from jaxfusion.api import padding
from tests.support.compiles import count_compilations
from tests.support.contract import HALF, two_sensors
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

PAIR = two_sensors(HALF)


class Fading(jf.AbstractRecursiveMethod):
    """It counts its steps, so a padded row that was not skipped would show."""

    def init(self, model):
        return model.initial, jnp.zeros((), int)

    def predict(self, state, step):
        return super().predict(state[0], step), state[1] + 1

    def update(self, state, step):
        belief, count = state
        belief, result = jf.Centralized().update(jf.Gaussian(belief.mean, 1.1 * belief.cov), step)
        return (belief, count), result._replace(details=count)

    def loss(self, state):
        return state[1] % 2


@pytest.fixture
def small_pieces(monkeypatch):
    """Segments of 16 rows, and chunks of a few runs."""
    monkeypatch.setattr(padding, "_FREE_NUMBERS", 100)


def readings(steps, gaps=True):
    y = np.random.default_rng(steps).normal(size=(steps, 2))
    if gaps:
        y[1, 0] = y[-1] = np.nan
    return y


def assert_same_as_unpadded(verb, model, y, method=None, **options):
    def call():
        return verb(model, y, method, throw=False, **options)

    found, expected = call(), jax.jit(call)()
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(a, jax.Array)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)
    return found


@pytest.mark.parametrize("verb", [jf.filter, jf.smooth, jf.log_likelihood])
def test_new_lengths_gaps_and_containers_compile_nothing(verb):
    verb(PAIR, readings(200, gaps=False))
    with count_compilations() as compilations:
        verb(PAIR, readings(201))
        verb(PAIR, readings(202, gaps=False), observed=True)
        verb(PAIR, readings(203), observed=~np.isnan(readings(203)))
        verb(PAIR, readings(204).tolist())
        verb(PAIR, readings(205).astype(np.float32))
        verb(PAIR, jax.device_put(readings(206)))
        verb(PAIR, np.ones((207, 2), int))
        verb(PAIR, pd.DataFrame(readings(512), columns=PAIR.sensor_names))
    assert compilations == []


@pytest.mark.parametrize(
    ("verb", "method"), [(jf.filter, Fading()), (jf.log_likelihood, jf.Gated()), (jf.smooth, None)]
)
def test_long_logs_share_a_program(verb, method):
    verb(PAIR, readings(5000), method)
    with count_compilations() as compilations:
        for steps in 6001, 8193, 15_000:
            verb(PAIR, readings(steps), method)
    assert compilations == []


def test_batches_of_other_sizes_share_a_program():
    y = np.stack([readings(40) * i for i in range(8)])
    jf.filter(PAIR, y[:5, :30])
    with count_compilations() as compilations:
        found = jf.filter(PAIR, y.reshape(2, 4, 40, 2))
    assert compilations == []
    assert_close(found.mean[1, 3], Oracle(PAIR, y[7]).filter().mean)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("states", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_a_run_goes_on_from_segment_to_segment(states):
    problem = random_problem(0, states=states, steps=35, predict_first=False)
    model, y, inputs = pickle.loads(pickle.dumps(problem))
    oracle = problem.oracle
    assert_moments(jf.filter(model, y, inputs=inputs), oracle.filter())
    assert_close(jf.log_likelihood(model, y, inputs=inputs), oracle.log_likelihood())


@pytest.mark.usefixtures("small_pieces")
def test_the_state_of_a_method_and_a_failure_cross_segments():
    found = assert_same_as_unpadded(jf.filter, PAIR, readings(35), Fading())
    np.testing.assert_array_equal(found.details, np.arange(1, 36))
    with pytest.raises(jf.FilterError, match="At step 20"):
        jf.filter(small_model(Q=0.0, R=0.0, P=0.0), np.arange(35) >= 20.0)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("states", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_chunks_of_runs_with_gaps_on_any_number_of_threads(states):
    model, _, inputs = random_problem(1, states=states, steps=9, cross=False)
    rng = np.random.default_rng(0)
    y = np.where(rng.random((7, 9, 5)) < 0.3, np.nan, rng.normal(size=(7, 9, 5)))
    found = []
    for threads in 1, 3, None:
        jf.set_threads(threads)
        found.append(jf.smooth(model, y, inputs=inputs))
    np.testing.assert_array_equal(found[0].mean, found[1].mean)
    for run, own in zip(found[1], y, strict=True):
        assert_moments(run, Oracle(model, own, inputs).smooth())


def test_vectors_inputs_and_unstable_dynamics_compile_nothing():
    model = small_model(F=30.0, B=1.0)  # Its variance would overflow after 105 empty rows.
    assert_same_as_unpadded(jf.smooth, model, np.ones(5), inputs=np.ones(5))
    with count_compilations() as compilations:
        jf.smooth(model, pd.Series(np.ones(6)), inputs=np.ones(6, np.float32)).to_frame()
        jf.smooth(model, jax.device_put(np.ones(7)), inputs=[1] * 7)
    assert compilations == []


def test_the_index_and_the_last_step_are_those_of_the_series():
    y = pd.DataFrame(readings(9), list("abcdefghi"), PAIR.sensor_names)
    estimate = jf.filter(PAIR, y)
    assert list(estimate.index) == list("abcdefghi")
    assert_close(estimate.final.cov, estimate.cov[7] + 1)


@pytest.mark.slow
def test_per_step_arrays_and_predictions():
    model, y, inputs = random_problem(0)
    assert model.steps is not None
    assert_same_as_unpadded(jf.filter, model, y, inputs=inputs, predictions=True, innovations=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (jf.filter, jf.Constrained(lower=0.0, method=jf.Gated())),
        (jf.filter, jf.Constrained(lower=np.linspace(0, 1, 7)[:, None])),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (jf.smooth, jf.SquareRoot()),
                (jf.smooth, jf.ParallelScan()),
                (jf.smooth, jf.Sequential()),
                (jf.smooth, jf.PeiRadman()),
                (jf.filter, jf.TrackFusion(joint=True)),
                (jf.filter, jf.FixedGain()),
                (jf.filter, jf.Multiscale(lower=0.0, block=4)),
            ]
        ),
    ],
)
def test_methods_and_their_details(verb, method):
    assert_same_as_unpadded(verb, PAIR, readings(7), method)


def test_a_user_s_method_for_whole_runs_sees_only_the_series():
    class Counting(jf.AbstractMethod):
        def filter(self, model, data):
            count = np.full((data.steps, 1), data.steps)
            return jf.Estimate(count, count[:, :, None], None, jf.Status.success())

    np.testing.assert_array_equal(jf.filter(PAIR, readings(7), Counting()).mean, np.full((7, 1), 7))
    wrapped = jf.filter(PAIR, np.stack([readings(7)] * 3), jf.Assuming(PAIR, Counting()))
    np.testing.assert_array_equal(wrapped.mean, np.full((3, 7, 1), 7))


@pytest.mark.slow
def test_a_failure_names_a_row_of_the_series():
    model = small_model().replace(prior=jf.Diffuse())
    with pytest.raises(jf.FilterError, match=r"At step 2, the readings never determine"):
        jf.log_likelihood(model, np.full(3, np.nan))
    assert_same_as_unpadded(jf.smooth, model, np.array([np.nan, 1.0, 2.0]))
