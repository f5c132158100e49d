"""How time and memory grow: with steps, runs, sensors and states."""

import jax
import numpy as np

import jaxfusion as jf
from benchmarks.compare import duration
from benchmarks.timing import best_time, run_isolated, table, time_once
from benchmarks.workloads import SEVEN, dense, plane, readings, seven


def _everything(model, y):
    estimate = jf.filter(model, y)
    return estimate.mean, estimate.cov, estimate.log_likelihood


def _filter_call(model, runs, steps):
    y = readings(model, runs, steps, 0.2)
    call, args = jax.jit(_everything), jax.device_put((model, y[0] if runs == 1 else y))
    return lambda: call(*args)


def _tenfold():
    model = seven(SEVEN)
    pairs = {
        "steps, from 20,000": [(model, 1, steps) for steps in (20_000, 200_000)],
        "runs, from 100": [(model, runs, 500) for runs in (100, 1000)],
        "sensors, from 200": [(plane(np.zeros(count + 2)), 1, 1000) for count in (200, 2000)],
    }
    rows = []
    for name, sizes in pairs.items():
        # In turns, so that a drift in the machine's speed reaches both.
        calls = [_filter_call(*size) for size in sizes]
        small, large = np.min([[best_time(c, seconds=0.3) for c in calls] for _ in range(5)], 0)
        rows.append([name, duration(small), duration(large), f"{large / small:.1f}"])
    return table(["Ten times the", "Before", "After", "Ratio (target: at most 12)"], rows)


def _million_runs():
    def call():
        return jf.monte_carlo(jax.random.key(0), seven(SEVEN), runs=1_000_000, steps=500)["filter"]

    scores, seconds = time_once(call)
    assert abs(scores.anees.mean() - 1) < 1e-3
    return seconds


def _million_steps():
    model = seven(SEVEN)
    y = jax.device_put(readings(model, 1, 1_000_000, 0.2)[0])
    calls = jax.jit(jf.log_likelihood), jax.jit(jax.grad(jf.log_likelihood))
    return [best_time(lambda call=call: call(model, y)) for call in calls]


def _first_call(states, count):
    model = dense(states, count)
    y = readings(model, 1, 500, 0.2)[0]
    return time_once(lambda: jf.filter(model, y))[1]


def _first_calls():
    sizes = (1, 2, 4, 6, 8, 9, 16, 32, 64)
    kinds = {"half as many readings": lambda n: -(-n // 2), "twice as many": lambda n: 2 * n}
    rows = [
        [name, *(f"{run_isolated(_first_call, n, count(n))[0]:.1f} s" for n in sizes)]
        for name, count in kinds.items()
    ]
    return table(["First call (target: under 5 s), by states", *sizes], rows)


def main():
    seconds, study_megabytes = run_isolated(_million_runs)
    (value, slope), slope_megabytes = run_isolated(_million_steps)
    gradient = f"{duration(slope)}, {slope / value:.1f} times the likelihood's (target: at most 5)"
    millions = [
        [
            "Monte Carlo, a million runs of 500 steps",
            duration(seconds),
            f"{study_megabytes:.0f} MB",
        ],
        ["The likelihood's gradient, a million steps", gradient, f"{slope_megabytes:.0f} MB"],
    ]
    header = ["Work", "Time", "Peak memory (target: under 1 GB)"]
    return "\n\n".join([table(header, millions), run_isolated(_tenfold)[0], _first_calls()])


if __name__ == "__main__":
    print(main())
