"""The update of a large state, which leaves out Joseph's term where nothing cancels."""

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.linalg.small import TINY
from tests.support.contract import assert_gradient
from tests.support.extended import Matrices, filtered
from tests.support.models import small_model
from tests.support.oracle import Oracle, assert_close, assert_moments

STATES, READINGS = TINY + 1, 4


def problem(variance):
    """Sensors that each read one state, and so shrink its variance to about their own."""
    rng = np.random.default_rng(0)
    F, eye = np.linalg.qr(rng.normal(size=(STATES, STATES)))[0], np.eye(STATES)
    H, own = eye[:READINGS], variance * rng.uniform(1, 2, READINGS)
    y = rng.normal(size=(4, READINGS))
    y[1, 0] = np.nan
    model = small_model(F, eye, list(H[:, None]), np.diag(own), np.zeros(STATES), eye)
    return model, y, Matrices(F, eye, H, own, eye[:1, :1], 0 * H[:, :1], np.zeros(STATES), eye)


# From the short form, through Joseph's term, to the decorrelated update.
@pytest.mark.parametrize("variance", [10, 0.5, 1e-2, 1e-4, 1e-10])
def test_variances_keep_their_digits_at_any_precision_of_the_readings(variance):
    model, y, matrices = problem(variance)
    found, expected = jf.filter(model, y), filtered(matrices, y)
    std = np.sqrt(expected.cov.diagonal(0, 1, 2))
    # Joseph's form loses the ratio of the standard deviations, and the short form its square.
    tolerance = 20 * np.finfo(float).eps / np.sqrt(min(variance, 1))
    assert abs((found.cov - expected.cov) / std[:, None] / std[..., None]).max() < tolerance
    np.testing.assert_array_equal(found.cov, found.cov.mT)
    assert_close(found.mean, expected.mean, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [10, 1e-2])
def test_smoother_likelihood_and_gradient(variance):
    model, y, _ = problem(variance)
    smoothed, oracle = jf.smooth(model, y), Oracle(model, y)
    assert_moments(smoothed, oracle.smooth())
    assert_close(smoothed.log_likelihood, oracle.log_likelihood())
    assert_gradient(jax.jit(lambda model: jf.log_likelihood(model, y)), model)


def test_a_batch_is_right_where_only_one_run_needs_the_careful_update():
    model, y, _ = problem(1.0)
    variances = np.array([1.0, 1e-2, 0.0])

    def with_variance(variance):
        return model.replace(noise=variance * np.eye(READINGS))

    found = jax.vmap(lambda variance: jf.filter(with_variance(variance), y).mean)(variances)
    for mean, variance in zip(found, variances, strict=True):
        assert_close(mean, Oracle(with_variance(variance), y).filter().mean)
