"""The flat prior by brute force: generalised least squares on the joint Gaussian. NumPy only."""

import numpy as np
import scipy.linalg

import jaxfusion as jf
from tests.support.oracle import Moments, Oracle


class FlatOracle:
    """The readings are `X d + noise`, and the states `Z d + noise`, for a flat `d`."""

    def __init__(self, model, y, inputs=None):
        n, rest = model.state_size, model.prior.rest
        self.flat = np.arange(n) if model.prior.states is None else np.array(model.prior.states)
        others, mean, cov = np.setdiff1d(np.arange(n), self.flat), np.zeros(n), np.zeros((n, n))
        if rest is not None:
            mean[others], cov[np.ix_(others, others)] = rest.mean, rest.cov
        self.joint = Oracle(model.replace(prior=jf.Gaussian(mean, cov)), y, inputs)

    def _given(self, t, rows):
        # The best linear unbiased predictor, from the bordered system. R may be singular.
        joint, C = self.joint, self.joint.source_cov
        (e, B), A = joint._seen(rows), joint.state_map[t]
        X, Z = B[:, self.flat], A[:, self.flat]
        bordered = np.block([[B @ C @ B.T, X], [X.T, np.zeros((len(self.flat),) * 2)]])
        inverse = np.linalg.pinv(bordered, rcond=1e-12)
        gain = (np.hstack([A @ C @ B.T, Z]) @ inverse)[:, : len(e)]
        mean, cov = joint.state_mean[t] + gain @ e, (A - gain @ B) @ C @ (A - gain @ B).T
        unknown = np.abs(Z - gain @ X).max(1) > 1e-7
        mean[unknown], cov[unknown], cov[:, unknown] = np.nan, np.nan, np.nan
        cov[unknown, unknown] = np.inf
        return mean, cov

    def _states(self, rows):
        moments = [self._given(t, rows(t)) for t in range(len(self.joint.y))]
        return Moments(*map(np.array, zip(*moments, strict=True)))

    def filter(self):
        return self._states(lambda t: t + 1)

    def smooth(self):
        return self._states(lambda t: len(self.joint.y))

    def log_likelihood(self):
        """The density of the contrasts that are free of `d`, with the flat states' Jacobian."""
        e, B = self.joint._seen(len(self.joint.y))
        X = B[:, self.flat] @ np.linalg.inv(self.joint.state_map[0][np.ix_(self.flat, self.flat)])
        N = scipy.linalg.null_space(X.T)
        V = N.T @ B @ self.joint.source_cov @ B.T @ N
        log_det = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ X)[1]
        return -(len(e) * np.log(2 * np.pi) + log_det + e @ N @ np.linalg.solve(V, N.T @ e)) / 2


def assert_same(actual, expected, tolerance=1e-8):
    """Equal moments, with NaN and infinity in the same places."""
    for name in ("mean", "cov"):
        a, b = getattr(actual, name), np.asarray(getattr(expected, name))
        scale = np.abs(b[np.isfinite(b)]).max(initial=0)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * scale)
