"""Oracles and a model for the methods that take constraints. NumPy only."""

import numpy as np

import jaxfusion as jf
from tests.support.oracle import Moments

HEADING = np.array([np.cos(0.6), np.sin(0.6)])
ROAD = np.kron(np.eye(2), [-HEADING[1], HEADING[0]]), np.array([5.0, 0.0])


def projected(moments, D, d, weight="identity"):
    """The textbook projection of one estimate, or a stack, onto independent rows `D x = d`."""
    mean, cov = map(np.asarray, (moments.mean, moments.cov))
    D, eye = np.asarray(D), np.eye(mean.shape[-1])
    M = cov if weight == "inverse_cov" else eye
    K = M @ D.mT @ np.linalg.inv(D @ M @ D.mT)
    move = K @ (np.asarray(d)[..., None] - D @ mean[..., None])
    return Moments(mean + move[..., 0], (eye - K @ D) @ cov @ (eye - K @ D).mT)


def vehicle(*, on_road):
    """Position and velocity in the plane. With `on_road`, nothing takes the vehicle off `ROAD`."""
    spread = np.outer(HEADING, HEADING) if on_road else np.eye(2)
    return jf.Model(
        jf.Dynamics(
            np.kron([[1, 1], [0, 1]], np.eye(2)), np.kron([[1 / 3, 0.5], [0.5, 1]], 0.2 * spread)
        ),
        [np.eye(2, 4)],
        [[4.0, 1.0], [1.0, 9.0]],
        jf.Gaussian(5 * ROAD[0][0] + np.r_[0, 0, 10 * HEADING], np.kron(np.diag([9, 1]), spread)),
    )


def drive(runs, steps):
    """The states and readings of `vehicle(on_road=True)`, from its motion along the road."""
    rng = np.random.default_rng(0)
    along, path = rng.normal([0, 10], [3, 1], (runs, 2)), []
    for _ in range(steps):
        push = rng.multivariate_normal([0, 0], 0.2 * np.array([[1 / 3, 0.5], [0.5, 1]]), runs)
        along = along @ [[1, 0], [1, 1]] + push
        path.append(np.kron(along, HEADING) + 5 * ROAD[0][0])
    states = np.stack(path, axis=1)
    noise = rng.multivariate_normal([0, 0], [[4, 1], [1, 9]], (runs, steps))
    return states, states[..., :2] + noise
