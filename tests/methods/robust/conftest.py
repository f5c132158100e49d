from typing import NamedTuple

import numpy as np
import pytest

import jaxfusion as jf

STEPS = 250


class Measured(NamedTuple):
    cov: np.ndarray
    gain: float

    @property
    def variance(self):
        return np.trace(self.cov)


def _measure(method, truth, weights=(1, 1)):
    """The steady error of a method run as a black box, from its impulse responses."""
    F, H = np.asarray(truth.dynamics.transition), np.asarray(truth.sensor_matrix)
    S = np.zeros(H.T.shape) if truth.cross_cov is None else np.asarray(truth.cross_cov)
    values, vectors = np.linalg.eigh(
        np.block([[truth.dynamics.noise_cov, S], [S.T, truth.noise_cov]])
    )
    w, v = np.split(vectors * np.sqrt(np.maximum(values, 0)), [len(F)])
    states = np.stack([(np.linalg.matrix_power(F, t) @ w).T for t in range(STEPS)], axis=1)
    y = states @ H.T
    y[:, 0] += v.T
    blind = truth.replace(noise=np.eye(len(H)), cross_cov=None)
    errors = states - np.asarray(jf.filter(blind, y, method).mean)
    spectrum = np.fft.rfft(errors * np.sqrt(weights), 4096, axis=1)
    gain = np.linalg.svd(spectrum.swapaxes(0, 1), compute_uv=False).max()
    return Measured(np.einsum("kti,ktj->ij", errors, errors), gain)


@pytest.fixture(scope="session")
def measure():
    return _measure


@pytest.fixture(scope="session")
def model():
    """The computed example. Variations on it keep its shapes, and so its compiled programs."""
    nominal = jf.examples.identical_sensors()
    return nominal.replace(noise=nominal.noise_cov)


@pytest.fixture(scope="session")
def drifting():
    return lambda model: jf.sensor_vertices(
        model, gain_percent={"sensor0": 60}, variance_scale=(1, 2)
    )


@pytest.fixture(scope="session")
def vertices(model, drifting):
    return drifting(model)


@pytest.fixture(scope="session")
def robust(model, vertices):
    return jf.robust_filter(model, vertices)


@pytest.fixture(scope="session")
def tracker(model):
    return model.replace(dynamics=jf.Dynamics([[1, 1], [0, 1]], [[0.25, 0.5], [0.5, 1]]))
