import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxfusion as jf
from jaxfusion.types.status import Failure
from tests.support.contract import assert_gradient
from tests.support.models import random_problem, small_model
from tests.support.oracle import Moments, Oracle, assert_close, assert_moments
from tests.support.rational import assert_within_std, exact_moments

METHOD = jf.ParallelScan()
STEPS = 23  # Five stretches of five steps, the last of them short.
Y = np.random.default_rng(0).normal(size=STEPS).cumsum()


def tracker(Q, R=1.0, P=1.0, F=((1.0, 1.0), (0.0, 1.0))):
    return small_model(F, np.diag(Q), [[[1.0, 0.0]]], R, [0.0, 0.0], P * np.eye(2))


def smooth(model, y=Y, **options):
    """Uncompressed, so that singular and regular models share one compilation."""
    return jf.smooth(model, y, jf.ParallelScan(compress=False), **options)


@pytest.mark.slow
def test_every_feature_over_several_levels():
    for seed in range(3):
        problem = model, y, inputs = random_problem(seed, steps=STEPS, predict_first=False)
        y[4:11] = np.nan
        smoothed = jf.smooth(model, y, METHOD, inputs=inputs)
        assert_moments(smoothed, problem.oracle.smooth())
        assert_close(smoothed.log_likelihood, problem.oracle.log_likelihood())


@pytest.mark.slow
def test_a_long_series_equals_the_recursion():
    model, y, _ = random_problem(0, full=False, states=1, gaps=True, steps=5001)
    found, expected = jf.filter(model, y, METHOD), jf.filter(model, y)
    assert_moments(found, expected, 1e-12)
    assert_close(found.log_likelihood, expected.log_likelihood, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("Q", "R"), [([0.0, 0.0], 1.0), ([1.0, 0.5], 0.0)])
def test_singular_covariances(Q, R):
    model = tracker(Q, R)
    smoothed, oracle = smooth(model), Oracle(model, Y)
    assert_moments(smoothed, oracle.smooth())
    assert_close(smoothed.log_likelihood, oracle.log_likelihood())


def test_a_vague_prior_outlasts_a_stretch():
    model, y = tracker([0.25, 0.5], P=2.0**20), np.full(STEPS, np.nan)
    y[7:12] = Y[7:12]
    smoothed = smooth(model, y)
    found = Moments(smoothed.mean[:12], smoothed.cov[:12])
    assert_within_std(found, exact_moments(model, y[:12])[1], 1e-6)


@pytest.mark.slow
def test_a_reading_that_the_previous_state_determines_is_refused():
    with pytest.raises(jf.FilterError, match=r"step 11.*parallel scan.*Centralized"):
        smooth(tracker([0.0, 1.0], R=0.0))


@pytest.mark.parametrize("R", [1e-6, 1e-10, 1e-14, 1e-18, 1e-24])
def test_a_nearly_determined_reading_is_right_or_refused(R):
    model = tracker([0.0, 1.0], R)
    smoothed = smooth(model, throw=False)
    if smoothed.status.code != Failure.UNJOINABLE or R == 1e-6:
        # The check of rounding is cautious, and may warn of the sharpest readings.
        assert smoothed.status.ok or (R < 1e-10 and not smoothed.status.failed)
        assert_moments(smoothed, Oracle(model, Y).smooth(), 1e-6)


def test_overflow_within_the_scan_is_refused():
    # Under jit the run is not padded, so its segments are short enough for a join to overflow.
    model = tracker([0.0, 0.0], F=np.diag([1e10, 1.0]))
    status = jax.jit(lambda model: smooth(model, throw=False).status)(model)
    assert status.code == Failure.UNJOINABLE


def test_only_a_singular_noise_turns_compression_off():
    assert METHOD.prepare(tracker([1.0, 1.0])).compress
    assert not METHOD.prepare(tracker([1.0, 1.0], R=0.0)).compress


def test_a_diffuse_prior_starts_at_the_first_reading():
    estimate = jf.filter(small_model(R=2.0).replace(prior=jf.Diffuse()), [3.0], METHOD)
    assert_close([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [3, 2])


@pytest.mark.slow
def test_gradient_through_the_scan():
    def loss(model):
        return jf.log_likelihood(model, Y[:10], METHOD, throw=False)

    assert_gradient(loss, small_model(F=0.9))


@pytest.mark.slow
def test_neither_the_program_nor_its_depth_grows_with_the_series():
    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "scan":
                yield equation.params["length"]
            for inner in jaxprs_in_params(equation.params):
                yield from loops(inner)

    def lengths(steps):
        def cov(y):
            return jf.smooth(small_model(), y, METHOD, observed=True, throw=False).cov

        # out_axes=None holds only if the runs share their covariances.
        y = jax.ShapeDtypeStruct((2, steps), float)
        return list(loops(jax.make_jaxpr(jax.vmap(cov, out_axes=None))(y).jaxpr))

    short, long = lengths(100), lengths(1_000_000)
    assert len(short) == len(long)
    assert max(long) <= 21
