import collections

import jax
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from jaxfusion.api.inputs import as_data, as_inputs, as_reference
from tests.support.compiles import count_compilations
from tests.support.oracle import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HOURS = pd.date_range("2024-01-01", periods=4, freq="h")
Y = pd.DataFrame({"a": [0.0, 1, 2, 3], "b": [10.0, 11, 12, 13]}, HOURS)
R = pd.DataFrame(np.diag([100.0, 1.0]), ["b", "a"], ["b", "a"])
BACKWARDS = jf.Gaussian(pd.Series({"y": 1.0, "x": 2.0}), np.eye(2))


def pair(noise=((1, 0), (0, 100)), sensors=None, dt=1.0, **options):
    sensors = {"a": 1.0, "b": 1.0} if sensors is None else sensors
    return jf.Model(jf.random_walk(1.0, dt), sensors, noise, jf.Gaussian(0.0, 1e9), **options)


def plane(sensors=None, noise=((1, 0), (0, 1))):
    sensors = {"gps": np.eye(2)} if sensors is None else sensors
    prior = jf.Gaussian([0, 0], 1e9 * np.eye(2))
    return jf.Model(jf.random_walk(1.0, dimensions=2), sensors, noise, prior)


def named_states(prior, states="xy"):
    F = pd.DataFrame(np.eye(len(states)), list(states), list(states))
    return jf.Model(jf.Dynamics(F, F), [F.iloc[0]], 1.0, prior)


def reference_for(y, reference):
    return as_reference(pair(), as_data(pair(), y), reference, y)[:, 0]


@pytest.mark.slow
def test_a_reference_is_joined_on_its_index():
    rng, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=201, freq="h")
    level = pd.Series(rng.normal(size=201).cumsum(), hours)
    y = (level + 0.3 * rng.normal(size=201))[:-1]
    model = jf.Model(jf.random_walk(1.0), [1.0], jf.IndependentNoise(1.0), jf.Gaussian(0.0, 1.0))
    for reference in (level[1:], level[:-1][::-1]):
        fitted = jf.fit(model, y, "noise", reference=reference)
        assert_close(fitted.model.noise.variances, [((y - reference) ** 2).mean()], 2e-2)


@pytest.mark.slow
def test_a_fit_that_adds_an_offset_keeps_the_labels():
    model = pair(jf.IndependentNoise(Y + 1))
    fitted = jf.fit(model, Y, "offset[a]", max_steps=0).model
    with pytest.raises(ValueError, match="different indexes"):
        jf.filter(fitted, Y.shift(1, freq="D"))


@pytest.mark.parametrize(
    ("y", "index", "expected"),
    [
        (Y, HOURS + pd.Timedelta("1h"), [np.nan, 0, 1, 2]),
        (Y.tz_localize("UTC"), HOURS.tz_localize("CET"), [1, 2, 3, np.nan]),
        (Y.set_axis([5, 6, 7, 8]), [8, 7, 5, 4], [2, np.nan, 1, 0]),
        (Y, range(4), [0, 1, 2, 3]),
        (Y, range(10, 14), [0, 1, 2, 3]),
        (Y.set_axis([1, 2, 4, 7]), range(4), [0, 1, 2, 3]),
        (Y.reset_index(drop=True), HOURS, [0, 1, 2, 3]),
        (Y.to_numpy(), HOURS, [0, 1, 2, 3]),
        (Y.set_axis(HOURS[[0, 1, 1, 2]]), HOURS[[0, 1, 1, 2]], [0, 1, 2, 3]),
    ],
)
def test_rows_are_joined_unless_an_index_only_counts_them(y, index, expected):
    np.testing.assert_array_equal(reference_for(y, pd.Series(range(4), index)), expected)


@pytest.mark.parametrize(
    ("y", "index", "message"),
    [
        (Y, HOURS + pd.Timedelta("1s"), "without any in common"),
        (Y, HOURS.tz_localize("UTC"), "without any in common"),
        (Y, HOURS[[0, 1, 1, 2]], "repeats 2024-01-01 01:00"),
        (Y.to_numpy(), HOURS[::-1], "sort_index"),
        (Y.reset_index(drop=True), [3, 2, 1, 0], "not clear if those numbers are labels"),
        (Y.set_axis([3, 2, 1, 0]), range(4), "not clear if those numbers are labels"),
    ],
)
def test_rows_that_cannot_be_joined(y, index, message):
    with pytest.raises(ValueError, match=message):
        reference_for(y, pd.Series(range(4), index))


def test_the_inputs_of_a_forecast_follow_the_rows_of_y():
    model = pair().replace(dynamics=jf.Dynamics(1.0, 1.0, control=1.0))

    def inputs(index, order):
        y = Y.set_axis(index)
        return as_inputs(model, y.a.iloc[order], 4, (), y.iloc[:2], 2).ravel().tolist()

    assert inputs([0.1, 0.2, 0.5, 0.7], [3, 2, 1, 0]) == [0, 1, 2, 3]
    assert inputs(list("zayb"), [0, 1, 2, 3]) == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="which rows of inputs come next"):
        inputs(list("zayb"), [3, 2, 1, 0])


def test_a_reference_may_use_the_columns_of_to_frame():
    y, reference = np.zeros((1, 2)), pd.DataFrame({"x1": [2.0], "x1_std": 9.0, "x0": 1.0})
    assert as_reference(plane(), as_data(plane(), y), reference, y).tolist() == [[1, 2]]


def test_noise_is_matched_to_the_sensors():
    assert_close(jf.filter(pair(R), Y).mean[0], [10 / 101], 1e-8)
    assert_close(pair(pd.DataFrame(R.to_numpy(), columns=R.columns)).noise_cov, np.diag([1, 100]))
    assert_close(pair(jf.BlockNoise(pd.Series({"b": 100, "a": 1}))).noise_cov, np.diag([1, 100]))
    plain = pair(np.diag([1.0, 100.0]))
    jf.filter(plain, Y)
    with count_compilations() as compiled:
        jf.filter(pair(R), Y)
    assert not compiled and jax.tree.structure(pair(R)) != jax.tree.structure(plain)


def test_default_labels_go_by_position():
    model = pair(pd.DataFrame(R.to_numpy()), offset=pd.Series([1.0, 2.0]))
    assert_close(model.noise_cov, R.to_numpy())
    assert model.offset.tolist() == [1, 2]
    assert_close(as_data(model, pd.DataFrame(Y.to_numpy())).readings, Y.to_numpy())


def test_labels_of_no_sensor_go_by_position_with_a_warning():
    with pytest.warns(UserWarning, match=r"\['B', 'A'\], but the sensors are \['a', 'b'\]"):
        model = pair(R.rename(index=str.upper, columns=str.upper))
    assert_close(model.noise_cov, R.to_numpy())


def test_sensors_without_names_hold_their_arguments_to_one_order():
    model = pair(R, [1.0, 1.0])
    assert_close(as_data(model, Y[["b", "a"]]).readings, Y.to_numpy()[:, ::-1])
    for each in (model, model.replace(prior=jf.Diffuse()), jf.with_bias(model, 1.0)):
        with pytest.raises(ValueError, match=r"y is labelled \['a', 'b'\], but noise \['b', 'a'\]"):
            jf.filter(each, Y)


def test_numbered_columns_have_one_order_in_every_call():
    model, frame = plane(), pd.DataFrame({"gps_1": [2.0], "gps_0": [1.0]})
    means = [
        jf.filter(model, frame).mean[0],
        jf.filter(model, jf.align({"gps": frame})).mean[0],
        jf.filter(model, jf.align({"gps": ([0.0], frame)})).mean[0],
        jf.update(model, model.prior, frame.iloc[0], sensor="gps").mean,
    ]
    assert_close(means, [[1, 2]] * 4, 1e-8)


def test_align_pairs_a_series_of_times_with_its_values():
    aligned = jf.align({"a": (pd.Series([1, 2], ["p", "q"]), pd.Series([20, 10], ["q", "p"]))})
    assert aligned.readings["a"].tolist() == [[10], [20]]


def test_masks_inside_lists_hide_their_cells():
    gappy = Y.mask(Y == 11).to_numpy()
    masked = np.ma.masked_equal(np.nan_to_num(gappy, nan=-999), -999)
    for y in (list(masked), [masked], [list(masked)], [list(row) for row in masked]):
        np.testing.assert_array_equal(as_data(pair(), y).readings.reshape(4, 2), gappy)
    aligned = jf.align({"a": (range(4), list(masked))})
    np.testing.assert_array_equal(aligned.readings["a"], gappy)
    observed = np.ma.masked_array(np.ones((4, 2), bool), masked.mask)
    np.testing.assert_array_equal(as_data(pair(), Y, observed=observed).observed, ~masked.mask)


def test_an_aligned_entry_that_the_model_lacks_is_reported():
    with pytest.warns(UserWarning, match=r"no sensor for the aligned readings of \['c'\]"):
        data = as_data(pair(), jf.align({"c": Y.a, "b": Y.b, "a": Y.a}))
    assert_close(data.readings, Y.to_numpy())


def test_forms_that_keep_the_order_through_jit():
    def readings(sensors, y):
        model = pair(sensors=sensors)
        return model.sensor_matrix[:, 0], as_data(model, y).readings

    sensors = collections.OrderedDict(b=2.0, a=1.0)
    H, y = jax.jit(readings)(sensors, {name: Y[name].to_numpy() for name in "ba"})
    assert H.tolist() == [2, 1]
    assert_close(y, Y[["b", "a"]].to_numpy())


def test_a_vector_is_a_sensor_of_one_row():
    assert plane([[1, 0]], 1.0).sensor_matrix.tolist() == [[1, 0]]
    assert plane({"x": [1, 0], "y": [0, 1]}).sensor_sizes == (1, 1)


def test_named_tuples_and_the_tables_of_other_libraries():
    class Table:
        columns = ("b", "a")

        def __getitem__(self, key):
            return Y[key].tolist()

    for y in (Table(), list(Y[["b", "a"]].itertuples(index=False))):
        assert_close(as_data(pair(), y).readings, Y.to_numpy())


def test_the_index_of_a_per_step_array_is_checked_but_compiles_nothing():
    jf.filter(pair(dt=pd.Series(1.0, HOURS)), Y)
    later = HOURS + pd.Timedelta("1h")
    model = pair(dt=pd.Series(1.0, later))
    with count_compilations() as compiled:
        jf.filter(model, Y.set_axis(later))
    assert not compiled
    as_data(model.window(0, 3), Y[1:])
    for each in (model, jf.with_bias(model, 1.0), pair(offset=Y.set_axis(later)).replace(noise=R)):
        with pytest.raises(ValueError, match="different indexes"):
            jf.filter(each, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pair(R.rename(index={"a": "c"}, columns={"a": "c"})), "'a' needs 1 of the labels"),
        (lambda: pair({"a": 1, "b": 2}), "is a dict. Give a matrix"),
        (lambda: pair(R).replace(sensors={"b": 1.0, "a": 1.0}), "noise had been matched"),
        (lambda: jf.filter(pair(sensors=[1.0, 1.0]), dict(Y)), "no names for its keys"),
        (lambda: jf.update(pair(), pair().prior, Y.iloc[0][["b"]], sensor="a"), "'a' needs 1"),
        (lambda: jf.mismatch(pair(), pair(sensors={"b": 1.0, "a": 1.0})), "in the same order"),
        (lambda: jf.predict(named_states(jf.Diffuse()), BACKWARDS), "same order"),
        (lambda: named_states(jf.Diffuse([0], rest=BACKWARDS), "wxy"), "same order"),
        (lambda: jf.filter(pair(), Y, jf.Constrained(lower=Y[["a"]].shift(freq="h"))), "indexes"),
        (lambda: jf.filter(pair(), Y, jf.Assuming(pair(dt=Y.a.shift(freq="h")))), "indexes"),
        (lambda: jf.filter(pair(), Y, observed=Y), "boolean mask"),
        (lambda: jf.filter(pair(), Y, observed=Y[1:] > 0), "without 2024-01-01 00:00:00 in both"),
        (lambda: jf.filter(pair(), [[Y], [Y[1:]]]), "not a rectangular array"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
