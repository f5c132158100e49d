"""A model keeps what its functions computed when it was built."""

import copy
import functools
import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from tests.support.compiles import count_compilations
from tests.support.oracle import assert_close

SPEED, DT = 1.0, 1.0
NOTHING, X = np.full(5, np.nan), jnp.array([2.0, 3.0])


@pytest.fixture
def change(monkeypatch):
    """Sets a global of this module."""
    return functools.partial(monkeypatch.setattr, sys.modules[__name__])


def moving(function, states=1):
    eye = np.eye(states)
    dynamics = jf.NonlinearDynamics(function, eye)
    return jf.Model(dynamics, eye[0], 1.0, jf.Gaussian(0 * eye[0], eye))


def drift(x, u):
    return x + SPEED


def driven(x, u):
    return x + SPEED * u[1]


class Robot:
    speed, dt = 1.0, 1.0

    def move(self, x, u):
        return x + self.speed * self.dt


class Scaled(eqx.Module):
    scale: jax.Array
    order: jax.Array
    power: float = 1.0

    def __call__(self, x, u):
        return self.scale * x[self.order] ** self.power


def plain(x, u, scale):
    return scale * x


def nested(scale):
    table = {"scale": scale, "unit": "metre"}

    def inner(x):
        return table["scale"] * x

    return lambda x, u: inner(x)


def recursive(scale):
    def again(x, u, depth=2):
        return again(x, u, depth - 1) if depth else scale * x

    return again


@pytest.mark.parametrize(("function", "inputs"), [(drift, None), (driven, np.ones((5, 2)))])
def test_a_new_model_sees_a_changed_global_and_an_old_one_does_not(change, function, inputs):
    def ends(model):
        calls = jf.filter, jf.smooth, jitted
        return [float(call(model, NOTHING, inputs=inputs).mean[-1, 0]) for call in calls]

    jitted, old, unused = jax.jit(jf.filter), moving(function), moving(function)
    assert jf.filter(old, NOTHING, inputs=inputs).mean[-1, 0] == 5
    change("SPEED", 2.0)
    assert ends(moving(function)) == [10] * 3
    assert ends(old) == ends(copy.deepcopy(unused)) == [5] * 3


def test_a_change_that_came_too_early_to_be_traced_is_told(change):
    model = moving(driven)
    change("SPEED", 2.0)
    with pytest.raises(ValueError, match=r"has changed since.*Build the Model again"):
        jf.filter(model, NOTHING, inputs=np.ones((5, 7)))


def test_a_pickle_tells_of_a_change(change):
    saved = pickle.dumps(moving(drift))
    assert jax.tree.structure(pickle.loads(saved)) == jax.tree.structure(moving(drift))
    change("SPEED", 2.0)
    with pytest.warns(UserWarning, match="has changed since the model was built"):
        assert jf.filter(pickle.loads(saved), NOTHING).mean[-1, 0] == 10


def test_a_numpy_array_is_copied():
    shift = np.ones(1)
    model = moving(lambda x, u: x + shift)
    shift[:] = 2
    assert jf.smooth(model, NOTHING).mean[-1, 0] == 5


def test_the_attribute_of_a_method_has_a_gradient():
    robot = Robot()

    def likelihood(speed):
        robot.speed = speed
        return jf.log_likelihood(moving(robot.move), [3.0])

    # The reading has the mean `speed` and the variance 3.
    assert_close(likelihood(2.0) - likelihood(1.0), (4 - 1) / 6)
    assert_close(jax.grad(likelihood)(1.0), 2 / 3)


def test_equal_functions_share_a_program():
    def run(gain):
        return jf.filter(moving(lambda x, u: gain * jnp.sin(jnp.clip(x, 0)) + 1), NOTHING).mean[
            1, 0
        ]

    three = jnp.array(3.0)
    run(jnp.array(2.0))
    with count_compilations() as seen:
        assert_close(run(three), 3 * np.sin(1) + 1)
    assert not seen


def test_functions_that_differ_only_in_a_derivative_rule_do_not():
    def variance(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return jf.filter(moving(lambda x, u: same(x)), NOTHING).cov[0, 0, 0]

    assert (variance(1.0), variance(2.0)) == (2, 5)


@pytest.mark.parametrize(
    "make",
    [
        lambda scale: Scaled(scale, jnp.arange(2)),
        lambda scale: Scaled(scale, np.arange(2)).__call__,
        lambda scale: lambda x, u: scale * x,
        lambda scale: lambda x, u, factor=scale: factor * x,
        lambda scale: lambda x, u, *, factor=scale: factor * x,
        lambda scale: functools.partial(plain, scale=scale),
        nested,
        recursive,
    ],
)
def test_the_arrays_are_its_leaves(make):
    dynamics = moving(make(jnp.array(5.0)), 2).dynamics
    assert jax.tree.leaves(dynamics.callable) == list(dynamics.callable.parameters.values()) == [5]
    gradient = jax.jit(jax.grad(lambda d: d.function(X, None).sum()))(dynamics)
    assert jax.tree.leaves(gradient.callable) == [5.0]
    doubled = jax.tree.map(lambda a: 2 * a, dynamics)
    for each in doubled, moving(doubled.function, 2).replace().dynamics:
        assert_close(each.function(X, None), [20, 30])


def test_a_model_that_was_built_in_a_trace_outlives_it():
    models = jax.vmap(lambda speed: moving(lambda x, u: x + speed * u[0]))(jnp.array([1.0, 2.0]))
    second = jax.tree.map(lambda a: a[1], models).replace(noise=2.0)
    assert jf.filter(second, NOTHING, inputs=np.ones(5)).mean[-1, 0] == 10


def test_a_closure_may_apply_numpy_to_its_numpy_arrays():
    A = np.diag([2.0, 4.0])
    dynamics = moving(lambda x, u: np.linalg.inv(A) @ x, 2).dynamics
    assert_close(jax.jit(lambda d: d.move(X, None, X[:0]))(dynamics), [1, 0.75])


def test_a_module_survives_copying_and_pickling():
    model = moving(Scaled(X, np.array([1, 0]), 2.0), 2)
    for same in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert jax.tree.structure(same) == jax.tree.structure(model)
        assert_close(same.dynamics.move(X, None, X[:0]), [2 * 9, 3 * 4])


def test_an_index_past_the_inputs_is_told():
    with pytest.raises(ValueError, match="index 2 is out of bounds for an axis of length 2"):
        jf.filter(moving(lambda x, u: x + u[2]), NOTHING, inputs=np.ones((5, 2)))


def test_a_product_of_booleans():
    links = np.array([[True, False], [True, True]])
    model = moving(lambda x, u: x + 1 + links @ (x > 0), 2)
    for y in NOTHING[:2], np.full((20, 2, 1), np.nan):
        assert_close(jf.filter(model, y).mean.reshape(-1, 2)[-1], [3, 3])


def test_an_ordered_print_comes_once_for_each_row(capsys):
    def noisy(x, u):
        jax.debug.print("at {}", x[0], ordered=True)
        return x + 1

    jf.filter(moving(noisy), NOTHING[:3])
    jax.effects_barrier()
    assert capsys.readouterr().out.split("\n") == ["at 0.0", "at 1.0", "at 2.0", ""]


@pytest.mark.slow
def test_a_fit_sees_a_changed_global(change):
    def build(q):
        return jf.Model(jf.Dynamics(1.0, q * DT), 1.0, 0.5, jf.Gaussian(0.0, 1.0))

    y = jf.simulate(jax.random.key(0), build(1.0), 200).readings
    first = jf.fit_parameters(build, jf.Positive(1.0), y).params
    change("DT", 0.1)
    assert_close(jf.fit_parameters(build, jf.Positive(1.0), y).params, 10 * first, 1e-4)


def positions(stream, times):
    return [float(stream.update(time, np.nan).mean[0]) for time in times]


@pytest.mark.slow
def test_a_stream_sees_a_changed_global(change):
    stream = jf.Stream(lambda dt: moving(drift), lag=0, start=0)
    assert positions(stream, [1, 2, 3]) == [1, 2, 3]
    change("SPEED", 2.0)
    assert positions(stream, [4, 5]) == [5, 7]


@pytest.mark.slow
def test_a_stream_whose_build_stores_its_step():
    robot = Robot()

    def build(dt):
        robot.dt = dt
        return moving(robot.move)

    assert positions(jf.Stream(build, lag=0, start=0), [1, 1.5, 4]) == [1, 1.5, 4]
    assert robot.dt == 2.5


@pytest.mark.slow
def test_a_stream_whose_function_applies_numpy_to_its_step():
    def build(dt):
        return moving(lambda x, u: x * np.exp(-dt)).replace(prior=jf.Gaussian(1.0, 1.0))

    assert_close(positions(jf.Stream(build, lag=0, start=0), [1, 1.5]), np.exp([-1, -1.5]))
