"""`Stream`: its inputs, its methods, the kinds of `build`, and its file."""

import datetime
import functools
import gc
import json
import math
import time
import types
import zoneinfo
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfusion as jf
from jaxfusion.api.live.ticks import as_label, as_ticks
from jaxfusion.api.live.watch import Watch
from tests.support.compiles import count_compilations
from tests.support.fading import FadingMemory
from tests.support.oracle import Oracle, assert_close

nan, slow = np.nan, pytest.mark.slow
SAMPLE = Path(__file__).with_name("stream-v1.json")
NOISE, PRIOR = np.array([[1.0, 0.3], [0.3, 2.0]]), jf.Gaussian(0.0, 4.0)


def model_of(dynamics, prior=PRIOR):
    return jf.Model(dynamics, {"a": 1.0, "b": 1.0}, NOISE, prior)


def walk(dt):
    return model_of(jf.random_walk(0.5, dt))


def driven(dt):
    dt = jnp.asarray(dt)[..., None, None]
    return model_of(jf.Dynamics(1.0, 0.5 * dt, control=dt))


def log(seed=0, rows=14):
    """Uneven times, readings with gaps and an outlier, and inputs, NaN where none is given."""
    rng = np.random.default_rng(seed)
    times, y, u = np.cumsum(rng.uniform(0.1, 0.5, rows)), *rng.normal(size=(2, rows, 2))
    y[rng.random(rows) < 0.3, 1], y[5, 0], u[1:][rng.random(rows - 1) < 0.5] = nan, 60, nan
    return times - times[0], y, u[:, 0]


def messages(times, y, u=None, seed=0):
    """One for each reading and input, up to 1 late. The first row's come first."""
    found = [
        (t, y[i, j], j, None) for i, t in enumerate(times) for j in (0, 1) if y[i, j] == y[i, j]
    ]
    if u is not None:
        found += [
            (t, None, None, value) for t, value in zip(times, u, strict=True) if value == value
        ]
    rng = np.random.default_rng(seed)
    return sorted(found, key=lambda message: message[0] and message[0] + rng.random())


def feed(stream, arrivals):
    for now, y, sensor, inputs in arrivals:
        stream.update(now, y, sensor=sensor, inputs=inputs)
    return stream.belief


def assert_last(belief, expected):
    assert_close(belief.mean, expected.mean[-1])
    assert_close(belief.cov, expected.cov[-1])


def test_an_input_holds_until_the_next_also_when_it_is_late():
    times, y, u = log()
    held = pd.Series(u).ffill().shift(fill_value=0).to_numpy()[:, None]
    belief = feed(jf.Stream(driven, lag=1), messages(times, y, u))
    assert_last(belief, Oracle(driven(np.diff(times, prepend=0)), y, held).filter())


def test_inputs_are_checked():
    stream = jf.Stream(driven, lag=1)
    stream.update(0, [1, 2])
    for arguments, message in [
        ({"y": [1, 2]}, "no inputs are known"),
        ({}, "empty"),
        ({"inputs": [1, 2]}, "shape"),
        ({"inputs": nan}, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(1, **arguments)
    with pytest.raises(ValueError, match="the model has none"):
        jf.Stream(walk, lag=1).update(0, inputs=1.0)
    before = stream.update(0, inputs=5.0).mean
    stream.update(0, inputs=3.0)
    assert_close(stream.predict(2).mean, before + 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jf.Gated(),
        *(
            pytest.param(method, marks=slow)
            for method in (
                jf.SquareRoot(),
                jf.TrackFusion(),
                jf.Constrained(lower=0.0),
                jf.FixedGain([[0.2, 0.1]]),
                FadingMemory(1.2),
            )
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_with_late_readings_and_a_break(method, tmp_path):
    times, y, _ = log()
    arrivals = messages(times, y)
    for cut in 0, 2, 13:
        stream = jf.Stream(walk, lag=1, method=method)
        feed(stream, arrivals[:cut])
        stream.save(tmp_path / "stream.json")
        resumed = jf.Stream.load(tmp_path / "stream.json", walk, method=method)
        beliefs = [feed(each, arrivals[cut:]) for each in (stream, resumed)]
        for ours, theirs in zip(*map(jax.tree.leaves, beliefs), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    assert_last(stream.belief, jf.filter(walk(np.diff(times, prepend=0)), y, method))


@slow
def test_a_diffuse_start_is_saved_too(tmp_path):
    def build(dt):
        return jf.Model(jf.constant_velocity(0.5, dt), np.eye(2)[0], 1.0, jf.Diffuse())

    stream, y = jf.Stream(build, lag=0), [1.0, nan, 4.0, 5.0]
    for now, reading in enumerate(y):
        stream.update(now, reading)
        stream.save(tmp_path / "stream.json")
        stream = jf.Stream.load(tmp_path / "stream.json", build)
    assert_last(stream.belief, jf.filter(build([0, 1, 1, 1]), y))


@pytest.mark.slow
def test_the_fields_that_are_made_on_demand():
    stream, y = jf.Stream(walk, lag=0, start=0), np.array([[1.0, 2.0], [3.0, nan]])
    beliefs = [stream.update(now, row) for now, row in zip((1, 3), y, strict=True)]
    total = jax.jit(lambda: beliefs[0].log_likelihood + beliefs[1].log_likelihood)()
    assert_close(total, Oracle(walk([1, 2]), y).log_likelihood())
    assert beliefs[1].step == 1 and beliefs[1].status.ok
    assert_close(beliefs[1].predicted.cov, beliefs[0].cov + 1)


@pytest.mark.parametrize(
    "variance",
    [lambda dt: dt if dt < 0.3 else 5 * dt, math.sqrt, lambda dt: dt * isinstance(dt, float)],
    ids=["branch", "math", "type"],
)
def test_a_build_that_needs_the_value_of_dt(variance):
    times, y, _ = log()
    stream = jf.Stream(lambda dt: model_of(jf.Dynamics(1.0, variance(dt))), lag=1)
    Q = np.array([variance(dt) for dt in np.diff(times, prepend=0)])[:, None, None]
    assert_last(feed(stream, messages(times, y)), Oracle(model_of(jf.Dynamics(1.0, Q)), y).filter())


def test_a_change_to_what_build_reads_takes_effect_and_is_saved(tmp_path):
    settings, y = {"intensity": 0.5}, log()[1][:5]

    def build(dt):
        return model_of(jf.random_walk(settings["intensity"], dt))

    stream = jf.Stream(build, lag=9, start=0)
    for now, intensity in enumerate(intensities := [0.5, 0.5, 0.5, 7.0, 2.0]):
        settings["intensity"] = intensity
        stream.update(now + 1, y[now])
    stream.save(tmp_path / "stream.json")
    for each in stream, jf.Stream.load(tmp_path / "stream.json", build):
        assert_last(each.belief, Oracle(walk(2 * np.array(intensities)), y).filter())


def test_streams_that_differ_only_in_their_arrays_share_a_program():
    (times, y, _), arrivals = log(), messages(*log()[:2])

    def build(intensity, mean, dt):
        return model_of(jf.random_walk(intensity, dt), jf.Gaussian(mean, 4.0))

    feed(jf.Stream(functools.partial(build, 0.5, 0.0), lag=1), arrivals)
    with count_compilations() as compiled:
        belief = feed(jf.Stream(functools.partial(build, 2.0, 3.0), lag=1), arrivals)
    assert not compiled
    assert_last(belief, Oracle(build(2.0, 3.0, np.diff(times, prepend=0)), y).filter())


def test_a_build_with_side_effects_is_called_once_for_each_step():
    calls = []
    stream = jf.Stream(lambda dt: calls.append(dt) or walk(dt), lag=0, start=0)
    feed(stream, [(now, [1, 2], None, None) for now in (2, 4, 7)])
    assert calls == [1.0, 2.0, 2.0, 3.0]


class Tuning:
    scale = 1.0

    def __init__(self):
        self.values, self.unrelated = [np.ones(2)], 0

    @property
    def level(self):
        return self.scale * self.values[0][1]

    def build(self, dt):
        return self.level * dt


@pytest.mark.parametrize(
    "change",
    [
        lambda tuning: setattr(tuning, "scale", 2.0),
        lambda tuning: setattr(tuning, "values", []),
        lambda tuning: tuning.values.clear(),
        lambda tuning: tuning.values[0].fill(3),
    ],
)
@pytest.mark.parametrize(
    "reach",
    [
        lambda tuning: tuning.build,
        lambda tuning: functools.partial(Tuning.build, tuning),
        lambda tuning: lambda dt, held=types.SimpleNamespace(t=tuning): held.t.build(dt),  # noqa: B008
    ],
)
def test_a_change_is_noticed_wherever_it_is(change, reach):
    tuning = Tuning()
    watch = Watch.of(reach(tuning))
    tuning.unrelated += 1
    assert not watch.has_changed()
    change(tuning)
    assert watch.has_changed()


def test_what_cannot_be_watched_is_opaque():
    rng, counter, series = np.random.default_rng(0), iter(range(9)), pd.Series([1.0])
    for build in (
        lambda dt: rng.normal(),
        lambda dt: np.random.normal(),
        lambda dt: time.time(),
        lambda dt: datetime.datetime.now(),
        lambda dt: next(counter),
        lambda dt: series.iloc[0],
        lambda dt: jf.load_model("model.json"),
        lambda dt: SAMPLE.stat(),
    ):
        assert Watch.of(build) is None
    assert Watch.of(walk) is not None and Watch.of(driven) is not None


def test_a_traced_build_is_still_checked():
    stream = jf.Stream(lambda dt: model_of(jf.Dynamics(1.0, 2.0 - dt)), lag=9)
    belief = feed(stream, [(now, [1, 2], None, None) for now in (0, 1, 2.5)])
    with pytest.raises(ValueError, match=r"noise_cov \(Q\) is not positive semidefinite"):
        stream.update(4.6, [1, 2])
    assert stream.belief is belief and stream.time == 2.5


@pytest.mark.slow
def test_a_failure_raises_and_changes_nothing():
    stream = jf.Stream(lambda dt: jf.Model(jf.random_walk(0.0, dt), 1.0, 0.0, PRIOR), lag=9)
    belief = feed(stream, [(0, 1.0, None, None), (1, 1.0, None, None)])
    for now in 2, 0.5:
        with pytest.raises(jf.FilterError, match="no noise contradicts"):
            stream.update(now, 2.0)
    assert stream.belief is belief


@pytest.mark.slow
def test_memory_is_flat():
    stream, sizes = jf.Stream(walk, lag=1), []
    for now in range(1600):
        stream.update(now * 0.3 - 0.5 * (now % 8 == 4), [1.0, 2.0])
        if now % 800 == 799:
            gc.collect()
            sizes.append(len(gc.get_objects()))
    assert sizes[1] - sizes[0] < 200


def sample_messages():
    start = datetime.datetime(2024, 1, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris"))
    times, y, u = log()
    times = times.round(3)
    return [(start + datetime.timedelta(seconds=t), *rest) for t, *rest in messages(times, y, u)]


@slow
def test_the_sample_of_format_1_resumes():
    """It was saved after the first 20 messages."""
    resumed, arrivals = jf.Stream.load(SAMPLE, driven, method=jf.Gated()), sample_messages()
    unbroken = jf.Stream(driven, lag=1, method=jf.Gated())
    assert_close(feed(resumed, arrivals[20:]).mean, feed(unbroken, arrivals).mean)
    assert resumed.time == unbroken.time and str(resumed.time.tz) == "Europe/Paris"


@pytest.mark.parametrize(
    ("build", "method", "edit", "message"),
    [
        (driven, None, {}, "another method: method.class was 'Gated'"),
        (driven, jf.Gated(patience=2), {}, "method.patience was 5 and is 2"),
        (walk, jf.Gated(), {}, "another build"),
        (lambda dt: driven(dt**2), jf.Gated(), {}, "noise_cov has other values"),
        (driven, jf.Gated(), {"version": 2}, "Upgrade"),
        (driven, jf.Gated(), {"format": "other"}, "not a saved stream"),
        (driven, jf.Gated(), {"steps": [{}]}, "damaged"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(build, method, edit, message, tmp_path):
    (path := tmp_path / "stream.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | edit))
    with pytest.raises(ValueError, match=message):
        jf.Stream.load(path, build, method=method)


@pytest.mark.parametrize(
    "stamp",
    [
        2**60 + 1,
        np.float32(0.5),
        datetime.datetime(1600, 1, 2, 3, 4, 5, 6),
        datetime.datetime(2024, 7, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Paris")),
        pd.Timestamp("2024-07-01 00:00:00.000000001", tz="Asia/Tokyo"),
        np.datetime64("2024-07-01"),
        np.datetime64("2024-07-01T12:00:00.123"),
        pd.Timedelta(seconds=1.5),
    ],
    ids=str,
)
def test_a_timestamp_survives_as_ticks(stamp):
    assert as_label(*as_ticks(stamp, "time")) == stamp
