"""Filtering and smoothing in exact arithmetic, for problems that defeat float64 too."""

from fractions import Fraction

import numpy as np

from tests.support.oracle import Moments

rational = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


def is_semidefinite(matrix):
    """Whether a symmetric matrix is semidefinite exactly as it is stored."""
    rest = rational(np.asarray(matrix))
    while rest.size:
        pivot, row = rest[0, 0], rest[0, 1:]
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        rest = rest[1:, 1:] - np.outer(row, row) / (pivot or 1)
    return True


def exact_moments(model, y):
    """The filtered and smoothed moments, for a constant model with independent noise and no G."""
    d = model.dynamics
    F, Q, H, R, m, P = (
        rational(np.asarray(a))
        for a in (
            d.transition,
            d.noise_cov,
            model.sensor_matrix,
            model.noise_cov,
            model.prior.mean,
            model.prior.cov,
        )
    )
    n, filtered = len(m), []
    for row in np.reshape(y, (-1, len(H))):
        # Every state so far is kept, the newest first.
        m, P = np.concatenate([F @ m[:n], m]), np.concatenate([F @ P[:n], P])
        P = np.concatenate([P[:, :n] @ F.T, P], axis=1)
        P[:n, :n] += Q
        for h, r, value in zip(H, R.diagonal(), row, strict=True):
            if not np.isnan(value):
                c = P[:, :n] @ h
                gain = c / (h @ c[:n] + r)
                m, P = m + gain * (Fraction(float(value)) - h @ m[:n]), P - np.outer(gain, c)
        filtered.append((m[:n], P[:n, :n]))
    places = [slice(t * n, (t + 1) * n) for t in reversed(range(len(filtered)))]
    smoothed = [(m[at], P[at, at]) for at in places]
    return tuple(
        Moments(*(np.array(part, float) for part in zip(*pairs, strict=True)))
        for pairs in (filtered, smoothed)
    )


def assert_within_std(actual, expected, tolerance):
    """Errors within `tolerance` of each state's own standard deviation."""
    std = np.sqrt(expected.cov.diagonal(0, 1, 2))
    np.testing.assert_array_less(abs(actual.mean - expected.mean) / std, tolerance)
    error = abs(actual.cov - expected.cov) / std[:, :, None] / std[:, None]
    np.testing.assert_array_less(error, tolerance)
