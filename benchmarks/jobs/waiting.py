"""What people wait for: first calls, and calls that differ only in size from an earlier one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfusion as jf
from benchmarks.jobs.ratios import ratio, unit_of_waiting
from benchmarks.timing import time_once


def _tracker():
    """A position and a velocity, read by three sensors."""
    sensors = {"a": [1.0, 0.0], "b": [1.0, 0.0], "c": [1.0, 1.0]}
    noise, prior = jf.IndependentNoise([1.0, 4.0, 2.0]), jf.Gaussian([0.0, 1.0], np.eye(2))
    return jf.Model(jf.constant_velocity(0.1), sensors, noise, prior)


def _report(model, methods, runs, steps):
    key = jax.random.key(0)
    return str(jf.monte_carlo(key, model, methods, runs=runs, steps=steps, progress=False))


def notebook():
    def sitting():
        model = _tracker()
        y = np.asarray(jf.simulate(jax.random.key(0), model, 200).readings)
        fitted = jf.fit(model, y, ["noise", "dynamics.noise_cov.scale"])
        return (
            jf.filter(model, y),
            jf.smooth(model, y),
            jf.filter(model.replace(noise=np.eye(3) + 0.3), y),
            str(fitted.summary()),
            str(jf.diagnose(model, y)),
            jf.steady_state(model),
            _report(model, None, 500, 100),
        )

    unit = unit_of_waiting()
    return [
        ratio("`notebook`: nine first calls over the unit", time_once(sitting)[1], unit, most=30)
    ]


def study():
    unit, model = unit_of_waiting(), _tracker()
    three = {"central": jf.WeightedMeasurement()}
    three |= {rule: jf.TrackFusion(rule) for rule in ("optimal", "scalar")}
    four = three | {"intersection": jf.TrackFusion("intersection")}
    first, resized, fewer = (
        time_once(partial(_report, model, *work))[1]
        for work in [(four, 200, 100), (four, 300, 120), (three, 300, 120)]
    )
    return [
        ratio("`study`: four methods over the unit", first, unit, most=15),
        ratio("`study`: other numbers of runs and steps, over the first", resized, first, most=0.1),
        ratio("`study`: one method less, over the first", fewer, first, most=0.1),
    ]


def lengths():
    eye = np.eye(3)
    dynamics = jf.NonlinearDynamics(lambda x, u: jnp.sin(x), eye)
    model = jf.Model(
        dynamics, [eye], jf.IndependentNoise(np.ones(3)), jf.Gaussian(np.zeros(3), eye)
    )
    logs = [np.zeros((5000 + 1001 * i, 3)) for i in range(10)]
    times = [time_once(partial(jf.filter, model, y))[1] for y in logs]
    return [ratio("`lengths`: ten logs over the first", sum(times), times[0], most=2)]


def imm():
    unit = unit_of_waiting()
    modes = [jf.constant_velocity(intensity) for intensity in (0.01, 0.1, 1.0, 10.0)]
    method = jf.IMM(modes, 0.88 * np.eye(4) + 0.03)
    y = np.random.default_rng(0).normal(size=(1200, 100, 3))
    first = time_once(partial(jf.filter, _tracker(), y, method))[1]
    return [ratio("`imm`: the first call over the unit", first, unit)]
