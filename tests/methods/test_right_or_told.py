"""Every method, on models of any scale, is right or says that it may not be.

Right means within half a standard deviation of the result in extended precision, with variances
right to 2%. The models are traced, so each method answers for itself, without its fallback.
Run with `-s` to see the counts.
"""

import functools
import warnings

import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.support import extended
from tests.support.oracle import Moments
from tests.support.scaled import Verdict, draws, error_of, model_of

COUNT = 200
slow = pytest.mark.slow
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])

# Each method, and what it needs of the models.
EXACT = {
    "default": (None, {}),
    "centralized": (jf.Centralized(), {}),
    "sequential": (jf.Sequential(), {}),
    "square root": (jf.SquareRoot(), {}),
    "parallel scan": (jf.ParallelScan(), {}),
    "Pei and Radman": (jf.PeiRadman(), {"identical": True}),
}


def stack(trees):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


@functools.cache
def exact(recursion, dtype, *args, **options):
    return stack([recursion(*drawn, *args) for drawn in draws(dtype, COUNT, **options)])


def run_all(call, dtype, **options):
    """`call(model, y)` for each draw, in one compiled program."""
    each = jax.vmap(lambda matrices, y: call(model_of(matrices), y))
    return jax.device_get(jax.jit(each)(*stack(draws(dtype, COUNT, **options))))


def assert_right_or_told(estimate, expected, *, any_units=True):
    verdict = Verdict(error_of(estimate, expected), ~estimate.status.ok)
    print(verdict)
    assert not verdict.silently_wrong.any(), np.flatnonzero(verdict.silently_wrong)
    # Errors within a factor of ten of the limit are common in float32, and are told.
    assert verdict.false_alarm.mean() <= (0.25 if estimate.mean.dtype == "float32" else 0.1)
    if any_units:
        assert verdict.told[: len(verdict.told) // 4].mean() <= 0.04  # The well-scaled models.


def test_the_default_filter_in_float32():
    estimate = run_all(functools.partial(jf.filter, throw=False), "float32")
    assert_right_or_told(estimate, exact(extended.filtered, "float32"))
    assert estimate.status.ok[: COUNT // 4].all()


@slow
@both_dtypes
@pytest.mark.parametrize("name", EXACT)
def test_exact_methods(name, dtype):
    method, options = EXACT[name]

    def both(model, y):
        return jf.filter(model, y, method, throw=False), jf.smooth(model, y, method, throw=False)

    filtered, smoothed = run_all(both, dtype, **options)
    assert_right_or_told(filtered, exact(extended.filtered, dtype, **options))
    assert_right_or_told(smoothed, exact(extended.smoothed, dtype, **options))


@slow
@both_dtypes
@pytest.mark.parametrize("rule", ["optimal", "scalar", "intersection", "naive", "information"])
def test_track_fusion(rule, dtype):
    options = {"independent": True} if rule == "optimal" else {}
    method = jf.TrackFusion(rule, weights=np.ones(2, dtype) if rule == "intersection" else None)
    estimate = run_all(lambda *given: jf.filter(*given, method, throw=False), dtype, **options)
    # Scalar weights add the variances of all states, so mixed units do make a model badly scaled.
    expected = exact(extended.fused, dtype, rule, **options)
    assert_right_or_told(estimate, expected, any_units=rule != "scalar")


@slow
@both_dtypes
def test_optimal_track_fusion_with_a_shared_noise(dtype):
    # The exact weights draw on differences between the tracks that are below round-off. Far below
    # it nothing shows of them, so the limit of 2% is on the standard deviations.
    estimate = run_all(lambda *given: jf.filter(*given, jf.TrackFusion(), throw=False), dtype)
    expected, untold = exact(extended.fused, dtype, "optimal"), estimate.status.ok
    std = np.sqrt(expected.cov.diagonal(0, -2, -1))[untold]
    assert untold[: COUNT // 4].mean() >= 0.96
    assert (abs(estimate.mean - expected.mean)[untold] <= 0.5 * std).all()
    assert (abs(estimate.std[untold] / std - 1) <= 0.02).all()


@slow
@both_dtypes
def test_fixed_gain(dtype):
    def gain(a):
        """The Kalman gain for the covariance `20 Q` that no reading has reduced."""
        PH = 20 * a.Q.astype(float) @ a.H.T
        scale = np.sqrt(np.diag(a.H @ PH + a.R))
        S = (a.H @ PH + a.R) / scale / scale[:, None]
        return (PH / scale @ np.linalg.pinv(S, 1e-6) / scale).astype(dtype)

    given = [(a, y, gain(a)) for a, y in draws(dtype, COUNT)]
    each = jax.vmap(lambda a, y, K: jf.filter(model_of(a), y, jf.FixedGain(K), throw=False))
    estimate = jax.device_get(jax.jit(each)(*stack(given)))
    assert_right_or_told(estimate, stack([extended.filtered(*one) for one in given]))


@slow
@both_dtypes
def test_wrappers(dtype):
    """The bound is never reached, and the gate is held to the readings that it kept."""

    def wrapped(model, y):
        inner = jf.Constrained(lower=np.array(-1e30, dtype), method=jf.Gated())
        return jf.filter(model, y, jf.Assuming(model, inner), throw=False)

    estimate = run_all(wrapped, dtype)
    pairs = zip(draws(dtype, COUNT), estimate.details.unprojected.details.used, strict=True)
    expected = [extended.filtered(a, np.where(used, y, np.nan)) for (a, y), used in pairs]
    assert_right_or_told(estimate, stack(expected))


@slow
def test_robust_filter():
    """It is linear with constant gains, so its own recursion in float64 is exact enough."""
    model = jf.examples.identical_sensors()
    model = model.replace(noise=model.noise_cov)
    method = jf.robust_filter(model, jf.sensor_vertices(model, gain_percent={"sensor0": 60}))
    rng = np.random.default_rng(0)
    origins = 10 ** np.linspace(0, 9, COUNT)[:, None, None]
    y = (origins + rng.normal(size=(COUNT, 50, model.reading_size))).astype("float32")
    short = jax.tree.map(lambda array: array.astype("float32"), model)
    estimate = jax.device_get(jf.filter(short, y, method, throw=False))
    assert estimate.mean.dtype == "float32"
    expected = jax.device_get(jf.filter(model, y.astype(float), method))
    assert_right_or_told(estimate, Moments(expected.mean, expected.cov))


@slow
@both_dtypes
def test_outside_jit_the_default_is_right_or_warns(dtype):
    """With its fallbacks it never fails, and tells only of what a square root cannot mend."""
    errors, told, expected = [], [], exact(extended.smoothed, dtype)
    for i, (a, y) in enumerate(draws(dtype, COUNT)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = jax.device_get(jf.smooth(model_of(a), y))
        errors.append(error_of(estimate, Moments(expected.mean[i], expected.cov[i])))
        told.append(bool(caught))
    verdict = Verdict(np.array(errors), np.array(told))
    print(verdict)
    assert not verdict.silently_wrong.any()
    assert not verdict.told[: COUNT // 4].any()
    assert verdict.false_alarm.mean() <= (0.15 if dtype == "float32" else 0.02)
