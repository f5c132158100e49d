"""filterpy's two functions, in a Python loop that leaves out the missing readings."""

import numpy as np
from filterpy.kalman import predict, update

from benchmarks.workloads import Entry, on_host


def _filter(s, y):
    m, P, steps = s.m, s.P, []
    for row in y:
        seen = ~np.isnan(row)
        if seen.any():
            m, P = update(m, P, row[seen], s.R[np.ix_(seen, seen)], s.H[seen])
        steps.append((m, P))
        m, P = predict(m, P, s.F, s.W)
    return tuple(map(np.array, zip(*steps, strict=True)))


def means(problem):
    s = on_host(problem)
    return [Entry(lambda: np.array([_filter(s, y)[0] for y in problem.y[:8]]), 8 / len(problem.y))]


def series(problem):
    s, y = on_host(problem), problem.y[0][: problem.y.shape[1] // 20]
    return [Entry(lambda: _filter(s, y), 0.05)]
