import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfusion as jf
from jaxfusion.identification.summary import Summary, rounded


def kinds(fitted):
    return {warning.kind: set(warning.parameters) for warning in fitted.warnings}


@pytest.mark.slow
def test_standard_errors_equal_their_closed_forms(pair):
    x, y = pair.draw(0)
    fitted, n = jf.fit(pair.model(), y, pair.free, reference=x), len(x)
    errors = y - x[:, None]
    std, rho = errors.std(0), np.corrcoef(errors.T)[0, 1]
    moves = np.mean(np.diff(x, prepend=0) ** 2) ** 0.5
    expected = [*std, *std / 2**0.5, 1 - rho**2, moves / 2**0.5] / np.sqrt(n)
    assert list(fitted.standard_errors) == list(pair.truth)
    assert_allclose(list(fitted.standard_errors.values()), expected, rtol=1e-5)
    fisher = np.tanh(np.arctanh(rho) + np.array([-1, 1]) * 1.6448536 / n**0.5)
    assert_allclose(fitted.intervals(0.9)["noise.corr[a,b]"], fisher, rtol=1e-5)
    assert fitted.warnings == []
    line = next(line for line in fitted.summary().splitlines() if line.startswith("noise.corr"))
    assert line.split()[1:3] == [f"{rho:.3f}", f"{expected[4]:.3f}"]
    with pytest.raises(ValueError, match="between 0 and 1"):
        fitted.intervals(95)


@pytest.mark.slow
def test_intervals_cover_the_truth(pair):
    hits = []
    for seed in range(200):
        x, y = pair.draw(seed)
        x[60:] = np.nan
        start = pair.model(0.25, (1, 4), (2, -1))
        intervals = jf.fit(start, y, pair.free, reference=x).intervals()
        hits.append([low < pair.truth[name] < high for name, (low, high) in intervals.items()])
    # Three standard errors of a share of 200, and of 600: the six quantities are not independent.
    assert np.abs(np.mean(hits, axis=0) - 0.95).max() < 0.047
    assert abs(np.mean(hits) - 0.95) < 0.027


def test_a_short_search_and_coloured_errors_are_reported(pair):
    x, y = pair.draw(0)
    short = jf.fit(pair.model(Q=1e-3), y, pair.free, reference=x, max_steps=1)
    assert (short.converged, short.steps) == (False, 1)
    assert "dynamics.noise_cov.std" in kinds(short)["not converged"]
    assert "NOT converged" in short.summary()
    x, y = pair.draw(0, memory=0.8)
    coloured = jf.fit(pair.model(), y, pair.free, reference=x)
    assert {"noise.std[a]", "noise.std[b]"} <= kinds(coloured)["not white"]


class TestWithoutReference:
    free = ("gain", "noise", "dynamics.noise_cov")

    def test_a_ridge_and_a_shared_error(self, pair):
        x, y = pair.draw(0)
        y[:, 1] += x
        fitted = jf.fit(pair.model(offset=(2, -1)), y, self.free)
        ridge = {"gain[a]", "gain[b]", "dynamics.noise_cov.std"}
        assert fitted.converged
        assert kinds(fitted)["not identifiable"] == ridge
        assert "noise.corr[a,b]" in kinds(fitted)["shared error"]
        assert {name for name, error in fitted.standard_errors.items() if np.isnan(error)} == ridge
        assert fitted.estimates["gain[b]"] / fitted.estimates["gain[a]"] == pytest.approx(
            2, abs=0.1
        )

    @pytest.mark.parametrize("seed", range(8))
    def test_a_boundary(self, pair, seed):
        # The first sensor reads a path smoother than any random walk in noise.
        x, y = pair.draw(seed)
        smooth = np.convolve(x, np.ones(5) / 5)[: len(x)]
        y = np.stack([smooth, y[:, 1] - x + smooth + 1], axis=1)
        fitted = jf.fit(pair.model(), y, self.free)
        assert fitted.converged
        (name,) = kinds(fitted)["boundary"]
        assert name in ("noise.std[a]", "noise.corr[a,b]")
        assert np.isnan(fitted.standard_errors[name])
        # The nearly singular noise hides neither the ridge nor what the data do determine.
        assert kinds(fitted)["not identifiable"] >= {"gain[a]", "gain[b]", "dynamics.noise_cov.std"}
        assert np.isfinite(fitted.standard_errors["noise.std[b]"])

    @pytest.mark.slow
    def test_identical_columns_are_degenerate(self, pair):
        y = pair.draw(0)[1][:, [0, 0]]
        fitted = jf.fit(pair.model(), y, self.free)
        assert np.isfinite([fitted.log_likelihood, *fitted.estimates.values()]).all()
        assert not fitted.converged
        assert {name[:5] for name in kinds(fitted)["degenerate"]} == {"noise"}
        # The noise stays clear of rounding error, so the model still works.
        assert min(fitted.estimates["noise.std[a]"], fitted.estimates["noise.std[b]"]) > 1e-14


def test_the_summary_is_text_and_html():
    rows = [("offset[<b>]", 1013.2561, 0.031, 1013.2, 1013.32), ("q", 2e-9, *[np.nan] * 3)]
    summary = Summary.of("Title", {"AIC": 1234.5}, rows, 0.95, ["Mind <b>."])
    assert repr(summary) == summary
    assert summary.splitlines()[4].split() == "offset[<b>] 1013.256 0.031 1013.200 1013.320".split()
    assert summary.splitlines()[5].split() == ["q", "2e-09", "-", "-", "-"]
    assert "offset[&lt;b&gt;]" in summary._repr_html_()
    assert "Mind &lt;b&gt;." in summary._repr_html_()
    assert rounded(1.23456e-12, 2e-15) == "1.2346e-12"


@pytest.mark.slow
def test_a_fit_tells_of_digits_that_its_filter_loses():
    def build(std, origin):
        prior = jf.Gaussian(np.float32([origin, 1]), np.eye(2, dtype="float32"))
        motion = jf.Dynamics(np.float32([[1, 0.01], [0, 1]]), np.diag(np.float32([0, 1e-6])))
        return jf.Model(motion, np.float32([1, 0]), std**2, prior)

    path = 0.01 * np.arange(500) + 5 * np.random.default_rng(0).normal(size=500)
    far, y = build(np.float32(5), 5e6), np.float32(5e6 + path)
    with pytest.warns(UserWarning, match="too large"):
        jf.filter(far, y)
    assert "lost digits" in kinds(jf.fit(far, y, "noise"))
    assert "lost digits" not in kinds(jf.fit(build(np.float32(5), 0), np.float32(path), "noise"))
    fitted = jf.fit_parameters(lambda std: build(std, 5e6), jf.Positive(np.float32(5)), y)
    assert "Subtract an origin" in fitted.summary()
