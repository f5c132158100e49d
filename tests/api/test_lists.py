"""Lists of runs of different lengths."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from jaxfusion.api import runs as chunks
from jaxfusion.api.batches import group_runs
from tests.support.compiles import count_compilations
from tests.support.flat_oracle import FlatOracle, assert_same
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

LENGTHS = (4, 7, 1, 5)
rng = np.random.default_rng(0)
RUNS = [rng.normal(size=n) for n in LENGTHS]


@pytest.mark.slow
def test_runs_with_their_own_models_inputs_and_gaps():
    problems = [random_problem(i, steps=n) for i, n in enumerate(LENGTHS)]
    models, y, inputs = map(list, zip(*problems, strict=True))
    for found, problem in zip(jf.smooth(models, y, inputs=inputs), problems, strict=True):
        assert_moments(found, problem.oracle.smooth())
        np.testing.assert_allclose(found.log_likelihood, problem.oracle.log_likelihood())


def test_one_model_labels_and_resuming():
    model = small_model(F=0.9)
    series = [pd.Series(y, pd.date_range("2024", periods=len(y))) for y in RUNS]
    for found, y in zip(jf.filter(model, series), series, strict=True):
        assert_moments(found, Oracle(model, y).filter())
        assert found.to_frame().index.equals(y.index)
        assert_close(found.final.mean, found.mean[-1])


@pytest.mark.slow
def test_a_diffuse_start():
    model = small_model(F=0.9).replace(prior=jf.Diffuse())
    for found, y in zip(jf.smooth(model, RUNS), RUNS, strict=True):
        assert_same(found, FlatOracle(model, y).smooth())


@pytest.mark.slow
def test_a_fixed_lag_and_a_nonlinear_model():
    model = small_model(F=0.9)
    for found, y in zip(jf.smooth(model, RUNS, lag=2), RUNS, strict=True):
        assert_moments(found, Oracle(model, y).states(lambda t: t + 3))
    by_function = model.replace(dynamics=jf.NonlinearDynamics(lambda x, u: 0.9 * x, 1.0))
    for found, y in zip(jf.smooth(by_function, RUNS), RUNS, strict=True):
        assert_moments(found, Oracle(model, y).smooth())


def test_gradient_under_jit_with_uneven_times_in_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CPU_CHUNK", 21)

    def models(q):
        return [small_model().replace(dynamics=jf.random_walk(q, y**2)) for y in RUNS]

    def expected(q):
        return sum(Oracle(*run).log_likelihood() for run in zip(models(q), RUNS, strict=True))

    total = jax.jit(jax.value_and_grad(lambda q, y: jf.log_likelihood(models(q), y).sum()))
    slope = (expected(2 + 1e-5) - expected(2 - 1e-5)) / 2e-5
    assert_close(total(2.0, RUNS), [expected(2.0), slope], 1e-8)


def test_many_lengths_compile_a_few_times():
    y = [rng.normal(size=n) for n in range(20, 220)]
    with count_compilations() as compiled:
        models = [small_model().replace(dynamics=jf.random_walk(1.0, run**2)) for run in y]
        found = jf.filter(models, y)
    assert len(compiled) < 10
    assert_moments(found[3], Oracle(models[3], y[3]).filter())


def test_a_long_run_does_not_stretch_the_short_ones():
    lengths = [50] * 100 + [10**6] + list(range(10, 109))
    runs = [jf.Data(np.empty((n, 1)), None, None) for n in lengths]
    long, short = group_runs(runs, [None] * len(runs), may_pad=True)
    assert long == [100] and len(short) == 199


def test_a_fixed_gain():
    found = jf.filter(small_model(), [RUNS[0], RUNS[2], -RUNS[0]], jf.FixedGain([[1.0]]))
    assert_close(
        np.vstack([each.mean for each in found]).ravel(), np.r_[RUNS[0], RUNS[2], -RUNS[0]]
    )


def test_what_is_one_array_stays_one():
    model = small_model()
    rows = [[1.0], [2.0], [3.0]]
    for y in rows, list(np.array(rows)), [pd.Series({"sensor0": v, "other": 0}) for (v,) in rows]:
        assert jf.filter(model, y).mean.shape == (3, 1)
    stacked = jf.filter(model, [rows, rows[::-1]])
    assert stacked.mean.shape == (2, 3, 1)
    assert_moments(list(stacked)[1], Oracle(model, rows[::-1]).filter())
    with pytest.raises(ValueError, match="give it shape"):
        jf.filter(model, [[1.0, 2.0], [3.0, 4.0]])


def test_a_failure_names_its_run():
    exact = small_model(Q=0.0, R=0.0, P=0.0)
    y = [np.zeros(3), np.array([0.0, 1.0])]
    with pytest.raises(jf.FilterError, match="In run 1: At step 1"):
        jf.log_likelihood(exact, y)
    assert np.isnan(jf.log_likelihood(exact, y, throw=False)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ([small_model()] * 3, {}, "y has 4 entries, but there are 3 runs"),
        (small_model(B=1.0), {"inputs": np.ones(4)}, "inputs is a ndarray, but there are 4 runs"),
        (small_model(B=1.0), {"inputs": [np.ones(4)] * 4}, "In run 1: inputs has shape"),
        (small_model(Q=np.ones((4, 1, 1))), {}, "In run 1: .* a list of models"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        jf.filter(model, RUNS, **options)
