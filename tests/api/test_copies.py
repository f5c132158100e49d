"""A copy of a model, a result or a belief behaves as the original."""

import copy
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from tests.support.compiles import count_compilations
from tests.support.models import random_problem
from tests.support.oracle import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COPIES = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "deepcopy": copy.deepcopy,
    "tree.map": lambda value: jax.tree.map(lambda a: a, value),
    "jit": jax.jit(lambda value: value),
}
PRIOR, Y = jf.Gaussian(0.0, 1.0), np.array([1.0, 2.0, 3.0])
AFTER_THREE = 41 / 52  # P <- (P + dt) / (P + dt + 1) from P = 1, for dt = 1, 2, 3.


@pytest.fixture(params=COPIES)
def copied(request):
    return COPIES[request.param]


def walk(dt, **options):
    return jf.Model(jf.random_walk(1.0, dt), {"y": 1.0}, 1.0, PRIOR, **options)


def test_inputs_are_matched_by_their_labels(copied):
    dynamics = jf.Dynamics(1.0, 1.0, control=pd.DataFrame([[1, 100]], columns=["u", "v"]))
    inputs = pd.DataFrame({"v": [0.0], "u": [1.0]})
    whole, from_parts = (jf.Model(each, 1.0, 1.0, PRIOR) for each in (dynamics, copied(dynamics)))
    for model in copied(whole), from_parts, copied(whole).replace(noise=1.0):
        assert_close(jf.filter(model, [0.0], inputs=inputs).mean, [[1 / 3]])


def test_per_step_arrays_keep_their_index(copied):
    times = pd.date_range("2024-01-01", periods=3)
    model = copied(walk(pd.Series([1.0, 2, 3], times)))
    assert_close(jf.filter(model, pd.Series(Y, times)).cov[-1], [[AFTER_THREE]])
    with pytest.raises(ValueError, match="different indexes"):
        jf.filter(model, pd.Series(Y, times + pd.Timedelta(days=1)))


def test_another_index_compiles_nothing():
    def run(start):
        times = pd.date_range(start, periods=3)
        return jf.filter(walk(pd.Series([1.0, 2, 3], times)), pd.Series(Y, times))

    run("2024-01-01")
    with count_compilations() as seen:
        assert run("2025-01-01").index[0].year == 2025
    assert not seen


def test_a_method_keeps_its_labels(copied):
    model = jf.Model(jf.random_walk(1.0), {"a": 1.0, "b": 1.0}, np.eye(2), PRIOR)
    method = copied(jf.FixedGain(pd.DataFrame([[0.1, 0.5]], columns=["b", "a"])))
    with pytest.raises(ValueError, match="in that order"):
        jf.filter(model, np.zeros((2, 2)), method)


def test_an_estimate_keeps_its_index_and_names(copied):
    model = jf.Model(jf.local_level(1.0), {"y": "level"}, 1.0, PRIOR)
    for start in "2024-01-01", "2025-01-01":
        estimate = jf.filter(model, pd.Series(Y, pd.date_range(start, periods=3)))
        pd.testing.assert_frame_equal(copied(estimate).to_frame(), estimate.to_frame())
        assert list(estimate.to_frame()) == ["level", "level_std"]


def test_final_keeps_its_row(copied):
    model = walk(np.array([1.0, 2, 3, 50]))
    estimate = jf.filter(copied(model.window(0, 3)), Y)
    for final in copied(estimate.final), copied(estimate).final:
        for second in model, copied(model), copied(model.window(2)), model.window(3):
            assert_close(jf.predict(second, final).cov, [[50 + AFTER_THREE]])
        assert_close(jf.update(model, final, 0.0).predicted.cov, [[50 + AFTER_THREE]])


def test_final_keeps_its_row_among_equal_rows(copied):
    model = walk(np.array([1.0, 1, 1, 1, 50]))
    belief = jf.predict(model, copied(jf.filter(model.window(0, 3), Y).final))
    assert belief.step == 3


def test_final_keeps_its_row_when_the_model_is_tuned():
    model = walk(np.array([1.0, 2, 3, 50]))
    final = jf.filter(model.window(0, 3), Y).final
    tuned = eqx.tree_at(lambda m: m.dynamics.noise_cov, model, replace_fn=lambda Q: 2 * Q)
    assert_close(jf.predict(tuned, final).cov, [[100 + AFTER_THREE]])


@pytest.mark.parametrize("states", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_final_keeps_its_move(copied, states):
    model, y, _ = problem = random_problem(
        0, "independent", full=False, gaps=True, states=states, predict_first=False
    )
    resumed = model.replace(prior=copied(jf.filter(model, y[:2]).final))
    for second in resumed, copied(resumed):
        assert_close(jf.filter(second, y[2:]).mean, problem.oracle.filter().mean[2:])


def test_a_scan_keeps_the_move():
    model = walk(1.0, predict_first=False)

    def segment(prior, y):
        return jf.filter(model.replace(prior=prior), y).final, None

    # P <- P / (P + 1) from P = 1, and then twice P <- (P + 1) / (P + 2).
    assert_close(jax.lax.scan(segment, model.prior, Y[:, None])[0].cov, [[8 / 13]])


def test_final_keeps_the_gaps_of_its_last_row(copied):
    model = walk(np.array([1.0, 2, 3, 50]))
    final = copied(jf.filter(model.window(0, 3), [1, 2, np.nan]).final)
    with pytest.warns(UserWarning, match="no move"):
        assert_close(jf.update(model, final, 3.0).cov, [[AFTER_THREE]])


def test_final_knows_what_its_method_carried(copied):
    final = copied(jf.filter(walk(1.0), Y, jf.Constrained(upper=1.0)).final)
    with pytest.warns(UserWarning, match="unprojected.final"):
        walk(1.0).replace(prior=final)


def test_a_belief_keeps_its_row(copied):
    model = walk(np.array([1.0, 2, 3, 50]))
    first, belief = model.window(0, 3), PRIOR
    for y in Y:
        belief = jf.update(first, jf.predict(first, belief), y)
    belief = copied(belief)
    for second in model, model.window(2), model.window(3):
        assert_close(jf.predict(second, belief).cov, [[50 + AFTER_THREE]])
    resumed = model.replace(prior=belief)
    assert_close(jf.predict(resumed, resumed.prior).cov, [[50 + AFTER_THREE]])


def test_the_file_of_a_resumed_model_keeps_the_move(tmp_path):
    model = walk(1.0, predict_first=False)
    jf.save_model(model.replace(prior=jf.filter(model, Y[:1]).final), tmp_path / "model.json")
    assert_close(jf.filter(jf.load_model(tmp_path / "model.json"), Y[1:]).cov[-1], [[8 / 13]])
