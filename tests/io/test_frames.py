import jax
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from tests.support.compiles import count_compilations
from tests.support.oracle import Oracle, assert_close

MODEL = jf.Model(
    jf.Dynamics(1.0, 1.0),
    {"gps": [[1], [2]], "gps_age": 3.0},
    jf.IndependentNoise([1, 2, 3]),
    jf.Gaussian(0.0, 1.0),
)
Y = np.array([[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
HOURS = pd.date_range("2024-01-01", periods=3, freq="h", tz="UTC", name="time")


def frame(index=HOURS):
    return pd.DataFrame(Y, index, ["gps_x", "gps_y", "gps_age"])


@pytest.mark.parametrize(
    "y",
    [
        frame()[["gps_age", "gps_x", "gps_y"]].assign(note="text"),
        frame().convert_dtypes(),
        pd.DataFrame(Y[:, ::-1], HOURS, ["gps_age", "gps[10]", "gps[9]"]),
        frame().set_axis(
            pd.MultiIndex.from_arrays([["gps", "gps", "gps_age"], list("yx ")]), axis=1
        ),
    ],
    ids=["reordered", "nullable", "numbered", "two levels"],
)
def test_columns_are_matched_by_name_and_the_index_comes_back(y):
    found, expected = jf.filter(MODEL, y).to_frame(["level"]), Oracle(MODEL, Y).filter()
    columns = {"level": expected.mean[:, 0], "level_std": expected.cov[:, 0, 0] ** 0.5}
    pd.testing.assert_frame_equal(found, pd.DataFrame(columns, HOURS), rtol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        jf.filter,
        jf.smooth,
        jf.log_likelihood,
        lambda model, y: jf.forecast(model, y, 2),
        lambda model, y: jf.filter(model.replace(prior=jf.filter(model, y).final), y),
    ],
    ids=["filter", "smooth", "likelihood", "forecast", "resumed"],
)
def test_another_index_compiles_nothing(call):
    def run(index):
        call(MODEL, frame(index))
        if call in (jf.filter, jf.smooth):
            call(MODEL.replace(dynamics=jf.random_walk(1.0, pd.Series(1.0, index))), frame(index))

    run(HOURS)
    with count_compilations() as compiled:
        run(HOURS + pd.Timedelta(days=1))
    assert not compiled


def test_the_index_is_a_static_field():
    estimate = jf.filter(MODEL, frame(list("abc")))
    assert list(jax.jit(lambda same: same)(estimate).index) == list("abc")
    assert jax.tree.structure(estimate) == jax.tree.structure(jf.filter(MODEL, frame(list("abc"))))
    assert jax.tree.structure(estimate) != jax.tree.structure(jf.filter(MODEL, frame()))


def test_masks_and_live_rows_are_matched_too():
    y, expected = frame().iloc[:, [2, 0, 1]], Oracle(MODEL, Y).filter().mean
    assert_close(jf.filter(MODEL, y.fillna(99), observed=y.notna()).mean, expected)
    assert_close(jf.update(MODEL, jf.predict(MODEL, MODEL.prior), y.iloc[0]).mean, expected[0])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-31", periods=5, freq="ME"),
        pd.period_range("2024", periods=5, freq="Y"),
        pd.RangeIndex(2, 12, 2),
    ],
)
def test_a_forecast_continues_a_regular_index(index):
    pd.testing.assert_index_equal(jf.forecast(MODEL, frame(index[:3]), 2).index, index[3:])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (frame().drop(columns="gps_age"), {}, "'gps_age' needs 1.*none"),
        (frame().assign(gps_z=0), {}, "'gps' needs 2.*'gps_z'"),
        (frame().assign(gps_x="high"), {}, "'gps_x' does not hold real numbers"),
        (frame().assign(gps_x=HOURS), {}, "'gps_x' does not hold real numbers"),
        (frame(HOURS[::-1]), {}, "sort_index"),
        (frame().gps_x, {}, "is a Series"),
        (frame(), {"observed": frame(list("abc")).notna()}, "different indexes"),
    ],
)
def test_bad_frames(y, options, message):
    with pytest.raises(ValueError, match=message):
        jf.filter(MODEL, y, **options)
