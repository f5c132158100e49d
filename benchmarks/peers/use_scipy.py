"""SciPy's Riccati solver."""

import numpy as np
from scipy.linalg import solve_discrete_are

from benchmarks.workloads import Entry, each_on_host


def steady(problem):
    systems = each_on_host(problem, 500)

    def call():
        return np.array([solve_discrete_are(s.F.T, s.H.T, s.W, s.R) for s in systems])

    return [Entry(call, len(systems) / len(problem.parameters))]
