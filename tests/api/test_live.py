import copy
import gc
import itertools
import pickle
import weakref

import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.contract import HALF, two_sensors
from tests.support.models import random_problem
from tests.support.oracle import Moments, Oracle, assert_close, assert_moments


def row(moments, t):
    return Moments(moments.mean[t], moments.cov[t])


@pytest.mark.slow
@pytest.mark.parametrize("predict_first", [True, False])
def test_step_by_step(predict_first):
    problem = model, y, inputs = random_problem(0, predict_first=predict_first)
    belief, total, expected = model.prior, 0, problem.oracle.filter()
    for t in range(len(y)):
        if t or predict_first:
            belief = jf.predict(model, belief, inputs=inputs[t])
        belief = jf.update(model, belief, y[t])
        total += belief.log_likelihood
        assert_moments(belief, row(expected, t))
    assert_close(total, problem.oracle.log_likelihood())
    with pytest.raises(ValueError, match=r"step 6, but .* 6 rows"):
        jf.predict(model, belief, inputs=inputs[0])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_optimal_after_each_sensor_in_any_order(order):
    model, y, inputs = random_problem(0, gaps=False)
    belief, arrived = jf.predict(model, model.prior, inputs=inputs[0]), np.full((1, 5), np.nan)
    for index in order:
        columns = model.columns[f"sensor{index}"]
        arrived[0, columns] = y[0, columns]
        belief = jf.update(model, belief, y[0, columns], sensor=index)
        assert_moments(belief, row(Oracle(model, arrived, inputs).filter(), 0))


@pytest.mark.slow
def test_a_run_can_be_resumed_whole_or_in_a_scan():
    model, y = two_sensors(HALF), np.arange(8.0).reshape(4, 2)
    expected = row(Oracle(model, y).filter(), slice(2, None))
    final = jf.filter(model, y[:2]).final
    assert_moments(jf.filter(model.replace(prior=final), y[2:]), expected)

    def step(belief, readings):
        belief = jf.update(model, belief, readings)
        return jf.predict(model, belief), belief

    assert_moments(jax.lax.scan(step, jf.predict(model, final), y[2:])[1], expected)


@pytest.mark.parametrize(
    ("y", "sensor", "message"),
    [
        (1.0, "sensor0", "already arrived"),
        (1.0, "radar", "no sensor 'radar'.*sensor0, sensor1"),
        ([1, 2], "sensor1", "gives 1 readings"),
        ([1, 2, 3], None, "a row has 2"),
        (np.inf, "sensor1", "Use NaN"),
    ],
)
def test_bad_readings(y, sensor, message):
    model = two_sensors(HALF)
    belief = jf.update(model, model.prior, 1.0, sensor="sensor0")
    with pytest.raises(ValueError, match=message):
        jf.update(model, belief, y, sensor=sensor)


@pytest.mark.slow
def test_a_belief_is_an_ordinary_pytree():
    model, y = two_sensors(HALF), np.arange(4.0).reshape(2, 2)
    belief = jf.update(model, jf.predict(model, model.prior), y[0])
    expected = Oracle(model, y).filter()

    def step(belief, readings):
        return jf.update(model, jf.predict(model, belief), readings)

    for same in jax.jit(lambda b: b)(belief), pickle.loads(pickle.dumps(belief)), copy.copy(belief):
        assert same == belief and "mean=f64[1]" in repr(same)
        assert_moments(step(same, y[1]), row(expected, 1))
    assert_close(jax.vmap(step, (None, 0))(belief, y).mean[1], expected.mean[1])
    slope = jax.grad(lambda r: step(belief, r).mean[0])(y[1])
    assert_close(slope.sum(), step(belief, y[1] + 1).mean[0] - expected.mean[1, 0])


def test_a_call_inside_jit_without_throw_never_calls_the_host():
    model = two_sensors(HALF)
    program = jax.make_jaxpr(
        lambda: jf.update(model, jf.predict(model, model.prior), [1, 2], throw=False).mean
    )
    assert "callback" not in str(program())


def test_a_model_is_not_kept_alive():
    model = two_sensors(HALF)
    jf.predict(model, model.prior, method=jf.Assuming(model))
    watcher = weakref.ref(model)
    del model
    gc.collect()
    assert watcher() is None


@pytest.mark.slow
def test_float32_without_rank_promotion():
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):

        def build(dt):
            prior = jf.Gaussian([0, 0], [[4, 0], [0, 4]])
            return jf.Model(
                jf.constant_velocity(0.5, dt), {"a": [1, 0], "b": [1, 0]}, [[1, 0], [0, 1]], prior
            )

        model, y = build(1.0), [[1, 2], [3, 4], [5, 6]]
        stream, belief = jf.Stream(build, lag=0, start=0), model.prior
        for now, readings in enumerate(y):
            belief = jf.update(model, jf.predict(model, belief), readings)
            stream.update(now + 1, readings)
        assert jf.predict(model, belief, step=2**30 + 1).step == 2**30 + 1
        with pytest.warns(UserWarning, match="y loses digits"):
            jf.update(model, jf.predict(model, belief), [1e8 + 1.5, 0], throw=False)
    for each in belief, stream.belief:
        assert each.predicted.cov.dtype == np.float32
        assert_moments(each, row(Oracle(model, np.array(y, float)).filter(), -1), 1e-5)


@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["eager", "jit"])
def test_the_first_row_of_a_resumed_run_has_its_cross_cov(wrap):
    model = jf.Model(
        jf.Dynamics(1.0, 1.0), 1.0, 1.0, jf.Gaussian(0.0, 1.0), cross_cov=0.5, predict_first=False
    )
    resumed = model.replace(prior=jf.filter(model, [1.0]).final)
    belief = wrap(lambda model: jf.update(model, jf.Gaussian(0.0, 2.0), 4.0))(resumed)
    # The gain is (P + S) / (P + 2 S + R).
    assert_close(belief.mean, [4 * 2.5 / 4])
    assert belief.moved


def test_the_move_is_that_of_predict_and_the_noise_that_of_update():
    prior = jf.Gaussian(0.0, 1.0)
    first, second = (
        jf.Model(jf.Dynamics(1.0, q), 1.0, r, prior) for q, r in [(2.0, 9.0), (7.0, 1.0)]
    )
    belief = jf.update(second, jf.predict(first, prior), 4.0)
    assert_close(belief.mean, [3.0])
    assert_close(belief.predicted.cov, [[3.0]])
