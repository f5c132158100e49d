"""simdkalman, vectorised over runs. It drops a whole row for one gap, so it gets none."""

import numpy as np
import simdkalman

from benchmarks.workloads import Entry, on_host


def means(problem):
    if np.isnan(problem.y).any():
        return []
    s, y = on_host(problem), problem.y[:256]
    peer = simdkalman.KalmanFilter(s.F, s.W, s.H, s.R)
    options = {"smoothed": False, "filtered": True, "covariances": False, "observations": False}

    def call():
        return peer.compute(y, 0, s.m, s.P, **options).filtered.states.mean

    return [Entry(call, len(y) / len(problem.y))]
