"""statsmodels' compiled filter, called below the layer that builds result objects."""

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as sm

from benchmarks.workloads import Entry, each_on_host, on_host

_WAYS = (
    sm.FILTER_CONVENTIONAL,
    sm.FILTER_UNIVARIATE,
    sm.FILTER_CONVENTIONAL | sm.FILTER_COLLAPSED,
)
_LEAN = sm.MEMORY_NO_GAIN | sm.MEMORY_NO_SMOOTHING | sm.MEMORY_NO_STD_FORECAST


def _ways(s):
    """Collapsing needs more readings than states, and an H of full column rank."""
    collapses = len(s.H) > len(s.F) == np.linalg.matrix_rank(s.H)
    return _WAYS if collapses else _WAYS[:2]


def _filter(s, y, way, tolerance=1e-19):
    peer = sm.KalmanFilter(
        len(s.H), len(s.F), len(s.Q), filter_method=way, conserve_memory=_LEAN, tolerance=tolerance
    )
    peer.bind(np.ascontiguousarray(y))
    peer["transition"], peer["selection"], peer["state_cov"] = s.F, s.G, s.Q
    peer["design"], peer["obs_cov"] = s.H, s.R
    peer.initialize_known(s.m, s.P)
    return peer


def means(problem):
    s, count = on_host(problem), 64

    def entry(way):
        peers = [_filter(s, y, way) for y in problem.y[:count]]
        return Entry(
            lambda: np.array([np.asarray(peer._filter().filtered_state).T for peer in peers]),
            count / len(problem.y),
        )

    return map(entry, _ways(s))


def series(problem):
    s = on_host(problem)

    def entry(way):
        peer = _filter(s, problem.y[0], way)

        def call():
            result = peer._filter()
            mean, cov = np.asarray(result.filtered_state), np.asarray(result.filtered_state_cov)
            return mean.T, cov.T, np.sum(result.loglikelihood)

        return Entry(call)

    return map(entry, _ways(s))


def sweep(problem):
    systems = each_on_host(problem)

    def entry(way):
        peers = [_filter(s, problem.y[0], way) for s in systems]
        return Entry(lambda: np.array([np.sum(peer._filter().loglikelihood) for peer in peers]))

    return map(entry, _ways(systems[0]))


def gradient(problem):
    """By forward differences, the cheapest that statsmodels offers."""
    point, h = problem.parameters, 1e-6
    systems = each_on_host(problem._replace(parameters=point + h * np.eye(len(point) + 1)[:, 1:]))

    def entry(way):
        peers = [_filter(s, problem.y[0], way) for s in systems]

        def call():
            values = np.array([np.sum(peer._filter().loglikelihood) for peer in peers])
            return (values[1:] - values[0]) / h

        return Entry(call)

    return map(entry, _ways(systems[0]))
