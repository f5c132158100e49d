"""A user's method or wrapper may edit its step, and gets all that the library's methods get."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from tests.evaluation.test_posterior import DRAWS, KEY, assert_drawn_from, joint
from tests.support.fading import Clipped, Distrusting, FadingMemory
from tests.support.flat_oracle import FlatOracle
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

nan, slow = np.nan, pytest.mark.slow
Y = np.array([0.3, 9.0, nan, 2.5, -7.0, 2.0])


def one_step(model, row):
    row = jnp.asarray(row, float)
    return jf.Step(model, jf.Data(row, ~jnp.isnan(row), None), None)


class Editing(jf.AbstractRecursiveMethod):
    edit: object = eqx.field(static=True)

    def update(self, state, step):
        return jf.Centralized().update(state, self.edit(step))


def clipped(step):
    return step.values.clip(-1, 1)


EDITS = {
    "replace": lambda step: step.replace(readings=clipped(step) + step.model.offset),
    "dataclasses": lambda step: dataclasses.replace(step, values=clipped(step)),
    "tree_at": lambda step: eqx.tree_at(lambda s: s.data.readings, step, clipped(step) + 2),
}


@pytest.mark.parametrize("way", EDITS)
def test_clipped_values_reach_the_update(way):
    model = small_model(offset=2.0)
    assert_moments(jf.filter(model, Y, Editing(EDITS[way])), Oracle(model, Y.clip(1, 3)).filter())


@pytest.mark.parametrize("name", ["values", "sensors", "motion"])
def test_tree_at_cannot_edit_what_is_derived(name):
    step = one_step(small_model(), [1.0])
    with pytest.raises(ValueError, match=f"step.{name} is computed"):
        eqx.tree_at(lambda s: getattr(s, name), step, getattr(step, name))


def test_an_edit_drops_what_was_prepared():
    model, other = small_model(), small_model(Q=5.0, H=(3.0,), R=7.0)
    steps = jf.Centralized().make_steps(model, jf.Data(jnp.ones((1, 1)), None, None), None)
    edited = dataclasses.replace(steps, model=other)
    assert steps.terms is not None and edited.terms is None and edited.motion.cov == 5
    assert steps.replace(noise=2.0).terms is None
    assert dataclasses.replace(steps, sensors=edited.sensors).model.noise_cov == 7


def test_replace_keeps_gaps_and_checks_shapes():
    step = one_step(small_model(H=(1.0, 1.0), R=np.eye(2)), [nan, 1.0])
    assert step.replace(observed=[True, True]).data.observed.tolist() == [False, True]
    assert step.replace(readings=[1.0, nan]).data.observed.tolist() == [False, False]
    assert step.replace(readings=[4.0, 5.0], observed=[True, False]).values.tolist() == [4, 0]
    for name in "readings", "observed", "noise":
        with pytest.raises(ValueError, match="shape"):
            step.replace(**{name: 1.0})


def test_the_innovation_and_its_covariance():
    model = small_model(H=(2.0, 1.0), R=np.eye(2), offset=[1.0, 0.0], cross_cov=[[0.5, 0.0]])
    innovation = one_step(model, [9.0, nan]).innovation(jf.Gaussian(3.0, 4.0))
    assert_close(innovation.mean, [9 - 1 - 2 * 3, 0])
    assert_close(innovation.cov, [[16 + 1 + 2 * 2 * 0.5, 8.5], [8.5, 5]])

    compass = jf.Sensor(lambda x, u: 2 * x, angles=(0,))
    innovation = one_step(small_model(H=(compass,)), [-3.0]).innovation(jf.Gaussian(1.5, 4.0))
    assert_close([innovation.mean[0], innovation.cov[0, 0]], [2 * np.pi - 6, 17])


INNER = {
    "default": None,
    "SquareRoot": jf.SquareRoot(),
    "Sequential": jf.Sequential(stages=True),
    "FixedGain": jf.FixedGain(np.full((2, 5), 0.05)),
    "TrackFusion": jf.TrackFusion(),
}


@slow
@pytest.mark.parametrize("name", INNER)
def test_every_update_accepts_an_edited_step(name):
    class Direct(jf.AbstractWrapper):
        method: jf.AbstractMethod | None

        def update(self, state, step):
            return self.method.update(state, step.replace(noise=4 * step.model.noise_cov))

    model, y, _ = random_problem(0, full=False, gaps=True)
    expected = jf.filter(model.replace(noise=4 * model.noise_cov), y, INNER[name])
    assert_moments(jf.filter(model, y, Direct(INNER[name])), expected)


@pytest.mark.parametrize("prior", [pytest.param(jf.Diffuse(), marks=slow), None])
def test_a_wrapper_smooths_samples_and_runs_live(prior):
    model, y, _ = random_problem(0, full=False, gaps=True, offset=True)
    model, method = model.replace(prior=prior or model.prior), Distrusting()
    edited = method.edited(model, y)
    oracle = (FlatOracle if prior else Oracle)(*edited)
    smoothed = jf.smooth(model, y, method)
    assert_moments(smoothed, oracle.smooth())
    assert_close(smoothed.log_likelihood, oracle.log_likelihood())
    assert_drawn_from(jf.sample(KEY, model, y, method, draws=DRAWS), *joint(*edited))

    belief = model.prior
    for row in y:
        belief = jf.update(model, jf.predict(model, belief, method=method), row)
        belief = pickle.loads(pickle.dumps(belief))
    assert_close(belief.mean, oracle.filter().mean[-1])


class Forgetting(jf.AbstractWrapper):
    method: jf.AbstractMethod | None = None

    def update(self, state, step):
        state, result = super().update(state, step)
        belief = self.belief(state)
        return self.reset(state, jf.Gaussian(belief.mean, 1.3 * belief.cov)), result


@slow
def test_a_wrapper_widens_a_diffuse_belief():
    model, wide = small_model().replace(prior=jf.Diffuse()), small_model(P=1e9)
    assert_moments(jf.smooth(model, Y, Forgetting()), jf.smooth(wide, Y, Forgetting()), 1e-6)


@slow
@pytest.mark.parametrize("method", [FadingMemory(1.3), Clipped(sigmas=1.0)], ids=type)
def test_a_diffuse_start_is_the_limit_of_a_wide_prior(method):
    # Three rows determine the states, and the second has one reading too many.
    F, H = np.eye(3) + np.eye(3, k=1), [[[1.0, 0, 0]]] * 2
    model = small_model(F, 0.1 * np.eye(3), H, np.eye(2), np.zeros(3), 1e9 * np.eye(3))
    y = 50 + 3 * np.random.default_rng(0).normal(size=(2, 8, 2))
    y[:, [0, 2], 1], y[0, 5] = nan, nan
    y[:, 1, 1] = y[:, 1, 0]
    for verb in jf.filter, jf.smooth:
        wide, found = verb(model, y, method), verb(model.replace(prior=jf.Diffuse()), y, method)
        assert_close(found.mean[:, 2:], wide.mean[:, 2:], 1e-5)
        assert_close(found.cov[:, 2:], wide.cov[:, 2:], 1e-5)


def test_fading_memory_smooths_and_samples_as_if_it_had_more_process_noise():
    variance, Q = 1.0, []
    for t, reading in enumerate(Y):
        predicted = 2 * (variance + (t > 0))
        Q.append(predicted - variance)
        variance = predicted if np.isnan(reading) else predicted / (predicted + 1)
    model, same = small_model(predict_first=False), small_model(Q=np.reshape(Q, (-1, 1, 1)))
    assert_moments(jf.smooth(model, Y, FadingMemory(2.0)), Oracle(same, Y).smooth())
    assert_drawn_from(jf.sample(KEY, model, Y, FadingMemory(2.0), draws=DRAWS), *joint(same, Y))


@slow
def test_fading_memory_samples_and_streams_from_a_diffuse_prior():
    model, method = small_model().replace(prior=jf.Diffuse()), FadingMemory(2.0)
    wide = jf.smooth(small_model(P=1e9), Y, method)
    paths = jf.sample(KEY, model, Y, method, draws=DRAWS)
    for t in range(len(Y)):
        assert_drawn_from(paths[:, t], np.asarray(wide.mean[t]), np.asarray(wide.cov[t]))
    stream = jf.Stream(lambda dt: model, method=method, lag=0)
    for t, reading in enumerate(Y):
        belief = stream.update(float(t), reading)
    assert_close(belief.cov, wide.cov[-1], 1e-6)


@slow
def test_a_wrapper_takes_a_nonlinear_model():
    linear = small_model()
    model = linear.replace(sensors=[jf.Sensor(lambda x, u: x)])
    expected = jf.smooth(linear, Y, Clipped(sigmas=1.0))
    assert abs(expected.mean - jf.smooth(linear, Y).mean).max() > 1
    assert_moments(jf.smooth(model, Y, jf.Unscented(Clipped(sigmas=1.0))), expected)


def test_a_method_without_a_kalman_update_is_refused_what_needs_one():
    class Constant(jf.AbstractRecursiveMethod):
        def update(self, state, step):
            return state, jf.StepResult(state.mean, state.cov)

    with pytest.raises(ValueError, match="Constant has no smoother"):
        jf.smooth(small_model(), Y, Constant())
    with pytest.raises(ValueError, match="sample cannot use Constant"):
        jf.sample(jax.random.key(0), small_model(), Y, Constant())
    with pytest.raises(ValueError, match="Constant reports no Kalman update"):
        jf.filter(small_model().replace(prior=jf.Diffuse()), Y, Constant())
