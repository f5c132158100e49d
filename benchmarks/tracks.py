"""Track fusion against Stone Soup, and its growth with the number of sensors."""

import datetime
import time

import jax
import numpy as np
from scipy.optimize import minimize_scalar

import jaxfusion as jf
from benchmarks.timing import best_time, table

STEPS = 200


def plane(sensors):
    """Constant velocity in two dimensions, and position sensors that differ along each axis."""
    dynamics = jf.Dynamics(
        np.kron(np.eye(2), [[1, 1], [0, 1]]), np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
    )
    variances = np.column_stack([np.linspace(1, 9, sensors), np.linspace(16, 2, sensors)])
    noise, prior = jf.IndependentNoise(variances.ravel()), jf.Gaussian(np.zeros(4), np.eye(4))
    return jf.Model(dynamics, [np.eye(4)[::2]] * sensors, noise, prior)


def compile_filter(model, y, method):
    """The compiled call that gives the fused means and covariances."""

    def fused(model, y):
        estimate = jf.filter(model, y, method)
        return estimate.mean, estimate.cov

    return jax.jit(fused).lower(model, y).compile()


def stone_soup(model, y, weights):
    """Stone Soup's filters and its intersection, which must be given the weights of each step."""
    from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    F, Q, R = map(np.array, (model.dynamics.transition, model.dynamics.noise_cov, model.noise_cov))
    motion = LinearGaussianTimeInvariantTransitionModel(transition_matrix=F, covariance_matrix=Q)
    predictor, columns = KalmanPredictor(motion), list(model.columns.values())
    updaters = [KalmanUpdater(LinearGaussian(4, (0, 2), R[own, own])) for own in columns]
    times = [
        datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=t) for t in range(STEPS + 1)
    ]
    mean, cov = np.empty((*y.shape[:2], 4)), np.empty((*y.shape[:2], 4, 4))
    start = time.perf_counter()
    for run, rows in enumerate(y):
        tracks = [GaussianState(np.zeros(4), np.eye(4), times[0])] * len(columns)
        for t, (row, now) in enumerate(zip(rows, times[1:], strict=True)):
            tracks = [
                updater.update(
                    SingleHypothesis(predictor.predict(track, now), Detection(row[own], now))
                )
                for track, updater, own in zip(tracks, updaters, columns, strict=True)
            ]
            fused = CovarianceIntersection.merge_components(*tracks, weights=weights[t])
            mean[run, t], cov[run, t] = fused.state_vector.ravel(), fused.covar
    return mean, cov, time.perf_counter() - start


def least_determinant(first, second):
    """The first of two weights, by SciPy."""
    J1, J2 = np.linalg.inv(first), np.linalg.inv(second)
    return minimize_scalar(lambda w: -np.linalg.det(w * J1 + (1 - w) * J2), bounds=(0, 1)).x


def against_stone_soup(runs=100):
    """The row of the comparison. Only our time includes the search for the weights."""
    model, method = plane(2), jf.TrackFusion("intersection")
    y = jf.simulate(jax.random.key(0), model, STEPS, runs=runs).readings
    details = jax.tree.map(np.asarray, jf.filter(model, y[0], method).details)
    best = [least_determinant(*covs) for covs in details.cov]
    np.testing.assert_allclose(details.weights[:, 0], best, atol=1e-4)
    *expected, theirs = stone_soup(model, np.asarray(y), details.weights)
    call = compile_filter(model, y, method)
    for found, wanted in zip(call(model, y), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-8)
    ours = best_time(lambda: call(model, y))
    workload = f"2 sensors, {runs} runs x {STEPS} steps, intersection"
    return [workload, f"{theirs:.1f} s", f"{1e3 * ours:.1f} ms", f"{theirs / ours:,.0f}x", "30x"]


def growth(sensors, rule):
    """Seconds for one run, and the megabytes of working memory and results that XLA plans."""
    model = plane(sensors)
    y = jax.numpy.zeros((STEPS, 2 * sensors))
    call = compile_filter(model, y, jf.TrackFusion(rule))
    memory = call.memory_analysis()
    seconds = best_time(lambda: call(model, y), seconds=0.2, least=2)
    return seconds, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for rule in ("optimal", "intersection", "information"):
        seconds, megabytes = zip(*(growth(sensors, rule) for sensors in (4, 40)), strict=True)
        rows.append([rule, *(f"{1e3 * s:.1f}" for s in seconds), *(f"{m:.2f}" for m in megabytes)])
    header = [f"Rule, {STEPS} steps", "4 sensors, ms", "40 sensors, ms", "4, MB", "40, MB"]
    peer = table(["Workload", "Stone Soup", "jaxfusion", "Ratio", "Target"], [against_stone_soup()])
    return f"{peer}\n\n{table(header, rows)}"


if __name__ == "__main__":
    print(main())
