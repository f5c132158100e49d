import numpy as np
import pytest
import scipy.linalg

from jaxfusion.methods.robust.systems import System, envelope, output_covariance, peak_gain


@pytest.mark.parametrize("seed", range(5))
def test_sizes_match_scipy_and_a_fine_grid_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in [(4, 4), (4, 3), (2, 4), (2, 3)])
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    shifts = np.exp(1j * np.linspace(0, np.pi, 5000))[:, None, None] * np.eye(4)
    grid = np.linalg.norm(C @ np.linalg.inv(shifts - A) @ B + D, 2, axis=(1, 2)).max()
    cov = C @ scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T
    units = np.array([1e-9, 1, 1e9, 1e4])
    system = System(units[:, None] * A / units, units[:, None] * B, C / units, D)
    np.testing.assert_allclose(output_covariance(system), cov, rtol=1e-10)
    assert grid <= peak_gain(system) <= grid * (1 + 1e-5)


def test_a_resonance_too_narrow_for_a_grid_is_found():
    # 1 / ((z - p)(z - conj p)) peaks at 1 / (sin(angle) (1 - |p|^2)).
    radius, angle = 1 - 1e-6, 1.2345
    A = np.array([[2 * radius * np.cos(angle), -(radius**2)], [1, 0]])
    gain = peak_gain(System(A, np.eye(2, 1), np.eye(1, 2, 1), np.zeros((1, 1))))
    assert gain == pytest.approx(1 / (np.sin(angle) * (1 - radius**2)), rel=1e-7)


def test_envelope_covers_every_covariance_and_is_tight_when_one_does():
    roots = np.random.default_rng(0).normal(size=(6, 3, 2))
    covs = roots @ roots.mT
    assert np.linalg.eigvalsh(envelope(covs) - covs).min() > -1e-12
    np.testing.assert_allclose(envelope(np.stack([covs[0], 3 * covs[0]])), 3 * covs[0])
