"""Filtering by brute force: condition the joint Gaussian of all states and readings. NumPy only."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats

import jaxfusion as jf


class Moments(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray


def at(array, t, rank=2):
    array = np.asarray(array, float)
    return array[t] if array.ndim > rank else array


def dense_noise(noise, m, t=0):
    """R at step t, from the fields of the noise structure."""
    match noise:
        case jf.IndependentNoise():
            return np.diag(at(noise.variances, t, 1))
        case jf.BlockNoise():
            return scipy.linalg.block_diag(*(at(block, t) for block in noise.blocks))
        case jf.CommonModeNoise():
            U = at(noise.loading, t)
            return dense_noise(noise.own, m, t) + U @ at(noise.shared_cov, t) @ U.T
        case jf.ExchangeableNoise():
            D, C = at(noise.variance, t), at(noise.covariance, t)
            count = m // len(D)
            return np.kron(np.eye(count), D - C) + np.kron(np.ones((count, count)), C)
    return at(noise.cov, t)


class Oracle:
    """Each state and reading as an affine map of the initial state and all the noise."""

    def __init__(self, model, y, inputs=None):
        d = model.dynamics
        n, p, m = model.state_size, d.noise_size, model.reading_size
        self.y = np.asarray(y, float).reshape(-1, m)
        steps = len(self.y)
        blocks = [np.asarray(model.prior.cov, float)]
        mean, x = np.asarray(model.prior.mean, float), np.eye(n, n + steps * (p + m))
        states, readings = [], []
        for t in range(steps):
            noise = np.eye(p + m, x.shape[1], n + t * (p + m))
            S = np.zeros((p, m)) if model.cross_cov is None else at(model.cross_cov, t)
            blocks.append(
                np.block([[at(d.noise_cov, t), S], [S.T, dense_noise(model.noise, m, t)]])
            )
            if t > 0 or model.predict_first:
                F, G = at(d.transition, t), np.eye(n) if d.noise_gain is None else d.noise_gain
                mean, x = F @ mean, F @ x + at(G, t) @ noise[:p]
                if d.control is not None:
                    mean = mean + at(d.control, t) @ np.atleast_1d(np.asarray(inputs)[t])
            H = at(model.sensor_matrix, t)
            offset = 0 if model.offset is None else at(model.offset, t, 1)
            states.append((mean, x))
            readings.append((H @ mean + offset, H @ x + noise[p:]))
        self.source_cov = scipy.linalg.block_diag(*blocks)
        self.state_mean, self.state_map = map(np.array, zip(*states, strict=True))
        self.reading_mean, self.reading_map = map(np.array, zip(*readings, strict=True))

    def _seen(self, rows):
        seen = ~np.isnan(self.y) & (np.arange(len(self.y)) < rows)[:, None]
        return (self.y - self.reading_mean)[seen], self.reading_map[seen]

    def given(self, mean, A, rows):
        """The moments of `mean + A @ sources` given the first `rows` rows of readings."""
        e, B = self._seen(rows)
        C = self.source_cov
        gain = A @ C @ B.T @ np.linalg.pinv(B @ C @ B.T, rcond=1e-12, hermitian=True)
        return mean + gain @ e, (A - gain @ B) @ C @ (A - gain @ B).T

    def states(self, rows):
        """Each state t given the first `rows(t)` rows."""
        pairs = enumerate(zip(self.state_mean, self.state_map, strict=True))
        moments = [self.given(mean, A, rows(t)) for t, (mean, A) in pairs]
        return Moments(*map(np.array, zip(*moments, strict=True)))

    def filter(self):
        return self.states(lambda t: t + 1)

    def smooth(self):
        return self.states(lambda t: len(self.y))

    def log_likelihood(self):
        e, B = self._seen(len(self.y))
        if not len(e):
            return 0.0
        return scipy.stats.multivariate_normal(cov=B @ self.source_cov @ B.T).logpdf(e)


def assert_close(actual, expected, tolerance=1e-9):
    """Equal shapes, and errors within `tolerance` of the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected, float)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(abs(expected)))


def assert_moments(actual, expected, tolerance=1e-9):
    assert_close(actual.mean, expected.mean, tolerance)
    assert_close(actual.cov, expected.cov, tolerance)
