import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxfusion as jf
from tests.support.models import random_problem
from tests.support.oracle import assert_close, at


def autoregression(F):
    return jf.Model(jf.Dynamics(F, 1.0), 1.0, 0.5, jf.Stationary())


def test_is_the_lyapunov_solution_of_the_first_step():
    model = random_problem(0).model.replace(prior=jf.Stationary())
    F, G, Q = (at(getattr(model.dynamics, n), 0) for n in ("transition", "noise_gain", "noise_cov"))
    assert_close(model.initial.cov, scipy.linalg.solve_discrete_lyapunov(F, G @ Q @ G.T))
    np.testing.assert_array_equal(model.initial.mean, [0, 0])


def test_likelihood_and_its_slope_follow_the_autocovariance():
    y = np.array([1.0, -0.5, 2.0, 0.3])

    def exact(F):
        cov = scipy.linalg.toeplitz(F ** np.arange(4)) / (1 - F**2) + 0.5 * np.eye(4)
        return scipy.stats.multivariate_normal(cov=cov).logpdf(y)

    both = jax.jit(
        jax.value_and_grad(lambda F: jf.log_likelihood(autoregression(F), y, throw=False))
    )
    assert_close(both(0.8), [exact(0.8), (exact(0.8 + 1e-6) - exact(0.8 - 1e-6)) / 2e-6], 1e-8)
    assert np.isnan(both(1.1)[0])


@pytest.mark.parametrize("F", [1.0, -1.0, 1.5])
def test_an_unstable_transition_is_refused(F):
    with pytest.raises(ValueError, match=r"stable transition.*Diffuse"):
        autoregression(F)
