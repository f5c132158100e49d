"""What a second core gains on a large study, with nothing configured."""

import os

import jax

import jaxfusion as jf
from benchmarks.jobs.ratios import ratio
from benchmarks.timing import best_time, run_isolated


def _study_time():
    key, model = jax.random.key(0), jf.examples.seven_sensors()
    options = {"runs": 20_000, "steps": 300, "dropout": 0.2, "progress": False}
    return best_time(lambda: str(jf.monte_carlo(key, model, **options)))


def cores():
    """There is a figure only on Linux, which can hold a process to one of several cores."""
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(allowed) < 2:
        return []
    times = []
    for count in (1, 2):
        os.sched_setaffinity(0, allowed[:count])  # A new process inherits this.
        times.append(run_isolated(_study_time)[0])
    return [ratio("`cores`: one core over two", *times, least=1.6)]
