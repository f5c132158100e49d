"""A job's figure is the ratio of two times, so that it means much the same on any machine."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.page import Figure
from benchmarks.timing import duration, time_once


def ratio(row, time, baseline, *, least=None, most=None):
    """The figure for `time / baseline`, which should be at `least` or at `most` some value."""
    value = time / baseline
    text = f"**{value:.3g}**: {duration(time)} over {duration(baseline)}"
    if least is not None:
        return Figure("jobs", row, text, value >= least, f"at least {least}")
    if most is not None:
        return Figure("jobs", row, text, value <= most, f"at most {most}")
    return Figure("jobs", row, text, about="-")


def unit_of_waiting():
    """The first call of a textbook filter of 2 states and 3 readings, in seconds."""

    def textbook(F, Q, H, R, y):
        def step(belief, reading):
            mean, cov = F @ belief[0], F @ belief[1] @ F.T + Q
            gain = jnp.linalg.solve(H @ cov @ H.T + R, H @ cov).T
            belief = mean + gain @ (reading - H @ mean), cov - gain @ H @ cov
            return belief, belief

        return jax.lax.scan(step, (jnp.zeros(2), jnp.eye(2)), y)[1]

    def first_call(steps):
        arrays = np.eye(2), np.eye(2), np.ones((3, 2)), np.eye(3), np.zeros((steps, 3))
        return time_once(lambda: jax.jit(textbook)(*arrays))[1]

    first_call(100)  # This one also starts JAX.
    return np.median([first_call(steps) for steps in range(200, 208)])
