"""Track fusion by brute force, in NumPy: every error as a map of all the sources of noise."""

import numpy as np

from tests.support.oracle import Oracle


def local_tracks(model, y, inputs=None):
    """The means `(time, track, state)` given each sensor alone, and their joint covariance."""
    oracle = Oracle(model, y, inputs)
    C, residuals = oracle.source_cov, oracle.y - oracle.reading_mean
    means, errors = [], []
    for t, (mean, A) in enumerate(zip(oracle.state_mean, oracle.state_map, strict=True)):
        for columns in model.columns.values():
            seen = np.zeros(residuals.shape, bool)
            seen[: t + 1, columns] = ~np.isnan(residuals[: t + 1, columns])
            B = oracle.reading_map[seen]
            gain = A @ C @ B.T @ np.linalg.pinv(B @ C @ B.T, rcond=1e-12, hermitian=True)
            means.append(mean + gain @ residuals[seen])
            errors.append(A - gain @ B)
    errors = np.reshape(errors, (len(residuals), -1, len(C)))
    return np.reshape(means, (len(residuals), -1, model.state_size)), errors @ C @ errors.mT


def best_fusion(means, joint_cov):
    """The unbiased combination of least covariance, from its Lagrange equations."""
    tracks, n = means.shape
    E = np.tile(np.eye(n), (tracks, 1))
    inverse = np.linalg.pinv(np.block([[joint_cov, E], [E.T, np.zeros((n, n))]]), rcond=1e-12)
    return inverse[-n:, :-n] @ means.ravel(), -inverse[-n:, -n:]


def weighted_information(means, covs, weights):
    """The textbook's sum of inverses."""
    informations = np.asarray(weights)[:, None, None] * np.linalg.inv(covs)
    cov = np.linalg.inv(informations.sum(0))
    return cov @ np.einsum("ijk,ik->j", informations, means), cov


def each_step(function, *arrays):
    """The results of `function` on each row of the arrays, stacked."""
    results = [function(*row) for row in zip(*map(np.asarray, arrays), strict=True)]
    return tuple(map(np.array, zip(*results, strict=True)))
