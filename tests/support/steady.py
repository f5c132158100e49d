"""Steady states by SciPy, and filters with a given gain by brute force."""

import numpy as np
import scipy.linalg

from tests.support.models import random_problem
from tests.support.oracle import Moments, at, dense_noise


def constant_problem(seed, noise="common", **options):
    """A random problem with every feature but a time axis."""
    return random_problem(seed, noise, varying=False, **options)


def steady_by_scipy(model):
    """The filtered and predicted covariances, and the gain."""
    d, H = model.dynamics, np.asarray(model.sensor_matrix, float)
    F, G = at(d.transition, 0), np.eye(H.shape[1]) if d.noise_gain is None else at(d.noise_gain, 0)
    Q, R = G @ at(d.noise_cov, 0) @ G.T, dense_noise(model.noise, len(H))
    GS = 0 * H.T if model.cross_cov is None else G @ at(model.cross_cov, 0)
    # A row reads the state before it through H F, with the noise H G w + v.
    S = Q @ H.T + GS
    R = H @ S + GS.T @ H.T + R
    C = H @ F
    P = scipy.linalg.solve_discrete_are(F.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=S)
    return P, F @ P @ F.T + Q, np.linalg.solve(C @ P @ C.T + R, C @ P @ F.T + S.T).T


def error_of_linear_filter(estimate, oracle):
    """The moments of `estimate(y)` less the states, where `estimate` is affine in `y`.

    It is probed with one reading at a time, and the oracle's model supplies the rest.
    """
    seen = ~np.isnan(oracle.y)
    centre = np.where(seen, oracle.reading_mean, np.nan)
    base, errors = np.asarray(estimate(centre)), -oracle.state_map
    for t, i in np.argwhere(seen):
        probe = centre.copy()
        probe[t, i] += 1
        errors = errors + (np.asarray(estimate(probe)) - base)[..., None] * oracle.reading_map[t, i]
    return Moments(base - oracle.state_mean, errors @ oracle.source_cov @ errors.mT)
