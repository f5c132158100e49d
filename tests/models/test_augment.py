"""The builders, against the covariances that the difference equations themselves give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import jaxfusion as jf
from tests.support.models import random_problem, small_model
from tests.support.oracle import Oracle, assert_close

STEPS = 6


def joint_cov(model):
    """The covariance of all readings, row after row."""
    if isinstance(model.prior, jf.Stationary):
        model = model.replace(prior=model.initial)
    control = model.dynamics.control
    inputs = None if control is None else np.zeros((STEPS, control.shape[-1]))
    oracle = Oracle(model, np.zeros((STEPS, model.reading_size)), inputs)
    B = oracle.reading_map.reshape(-1, len(oracle.source_cov))
    return B @ oracle.source_cov @ B.T


def arma_cov(ar, ma, variance):
    responses = lfilter(ma, ar, np.eye(400))[:, -STEPS:]
    return variance * responses.T @ responses


def pair(**options):
    return small_model(H=(1.0, 1.0), R=np.diag([0.5, 0.0]), **options)


def test_own_and_shared_noise_have_the_covariance_of_the_filtered_signals():
    ar, ma = [[1, -0.9, 0.2], [1, 0.5, 0]], [[1, 0.4], [2, 0]]
    own = jf.with_coloured_noise(pair(), ar, [0.1, 0.2], ma=ma)
    both = jf.with_coloured_noise(own, [1, -0.7], 0.3, shared=True)
    expected = joint_cov(pair()) + np.kron(arma_cov([1, -0.7], [1], 0.3), np.ones((2, 2)))
    for i, variance in enumerate([0.1, 0.2]):
        expected += np.kron(arma_cov(ar[i], ma[i], variance), np.diag(np.eye(2)[i]))
    assert_close(joint_cov(both), expected)


def test_bias_and_loaded_noise_on_chosen_sensors_keep_every_feature_of_the_model():
    model, dt = random_problem(0).model, np.array([1, 2, 0.5, 0, 1, 3])
    prior = jf.Gaussian(np.zeros(3), np.diag([1.0, 2, 3]))
    built = jf.with_bias(model, [0.1, 0.2, 0], sensors=["sensor2", "sensor1"], dt=dt, prior=prior)
    built = jf.with_coloured_noise(built, [1, -0.5], 2.0, sensors="sensor0", shared=[[1], [-2]])
    elapsed, loading = np.minimum.outer(dt.cumsum(), dt.cumsum()), [1, -2, 0, 0, 0]
    expected = (
        joint_cov(model)
        + np.kron(np.ones_like(elapsed), np.diag([0, 0, 3, 1, 2]))
        + np.kron(elapsed, np.diag([0, 0, 0, 0.1, 0.2]))
        + np.kron(arma_cov([1, -0.5], [1], 2.0), np.outer(loading, loading))
    )
    assert_close(joint_cov(built), expected)


@pytest.mark.parametrize("Q", [np.ones(STEPS), np.linspace(1, 2, STEPS)])
def test_lagged_correlation_follows_its_difference_equations(Q):
    N, R = np.array([0.3, -0.5]), np.diag([0.5, 1.0])
    model = small_model(0.8, 1.0 if Q[-1] == 1 else Q[:, None, None], (1.0, 2.0), R)
    # The sources are x[-1], then w[t] and v[t] for each step.
    sources = np.eye(1 + 3 * STEPS)
    cov, x, rows = sources.copy(), sources[0], []
    for t in range(STEPS):
        w, v = 1 + 3 * t, slice(2 + 3 * t, 4 + 3 * t)
        cov[w, w], cov[v, v] = Q[t], R
        if t + 1 < STEPS:
            cov[w + 3, v] = cov[v, w + 3] = N
        x = 0.8 * x + sources[w]
        rows += [x + sources[v][0], 2 * x + sources[v][1]]
    expected = np.array(rows) @ cov @ np.array(rows).T
    assert_close(joint_cov(jf.with_lagged_cross_cov(model, N[None])), expected)


def test_builders_can_be_traced_filtered_and_differentiated():
    y = np.random.default_rng(0).normal(size=(STEPS, 2))

    def build(p):
        model = jf.with_lagged_cross_cov(pair(), p[0] * np.array([[1.0, 0]]))
        model = jf.with_bias(model, p[1], sensors="sensor0", prior=jf.Gaussian(0.0, 1.0))
        return jf.with_coloured_noise(model, [1, p[2]], p[3], sensors="sensor1")

    def dense(p):
        return multivariate_normal(cov=joint_cov(build(p))).logpdf(y.ravel())

    def likelihood(p):
        return jf.log_likelihood(build(p), y, jf.Centralized())

    p, direction = np.array([0.3, 0.1, -0.6, 0.4]), np.array([1, -2, 0.5, 3])
    value, slope = jax.jit(lambda p: jax.jvp(likelihood, (p,), (jnp.asarray(direction),)))(p)
    assert_close(value, dense(p))
    assert_close(slope, (dense(p + 1e-6 * direction) - dense(p - 1e-6 * direction)) / 2e-6, 1e-6)


def test_priors_keep_their_kind():
    coloured = jf.with_coloured_noise(pair().replace(prior=jf.Diffuse()), [1, -0.5], 1.0)
    prior = jf.with_bias(coloured, 0.0, sensors="sensor1").prior
    assert prior.states == (0, 3) and isinstance(prior.rest, jf.Stationary)
    prior = jf.with_bias(pair(mean=3.0, P=2.0), 0.0).prior
    assert (prior.states, prior.rest.mean.item(), prior.rest.cov.item()) == ((1, 2), 3, 2)


def test_float32_stays_float32():
    single = jax.tree.map(lambda a: a.astype(np.float32), pair())
    assert jf.with_coloured_noise(single, np.float32([1, -0.5]), np.float32(1)).dtype == np.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jf.with_bias(pair(), 1.0, sensors="gps"), "Name some of sensor0, sensor1"),
        (lambda: jf.with_bias(pair(), [1.0, 2, 3]), "2 channels"),
        (lambda: jf.with_bias(pair(), 1.0, prior=jf.Gaussian(0, 1)), r"shape \(2,\)"),
        (lambda: jf.with_bias(random_problem(0).model, 1.0, dt=[1, 2]), "dt has 2 steps"),
        (lambda: jf.with_coloured_noise(pair(), [0.9], 1.0), "lag zero"),
        (lambda: jf.with_coloured_noise(pair(), 0.9, 1.0), "lag zero"),
        (lambda: jf.with_coloured_noise(pair(), [1, -1], 1.0), "not stationary"),
        (lambda: jf.with_coloured_noise(pair(), [1, 0.5], 1.0, shared=[[1]]), "2 readings"),
        (lambda: jf.with_lagged_cross_cov(pair(), [[2.0, 0]]), "Reduce cross_cov"),
        (lambda: jf.with_lagged_cross_cov(pair(predict_first=False), [[0, 0]]), "predict_first"),
        (lambda: jf.with_lagged_cross_cov(pair(cross_cov=[[0, 0]]), [[0, 0]]), "already has"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
