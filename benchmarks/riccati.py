"""Steady states of 10,000 variants of the seven-sensor example, against SciPy."""

import jax
import numpy as np
import scipy.linalg

import jaxfusion as jf
from benchmarks.timing import best_time, table

MODELS = 10_000
SCIPY_MODELS = 500
TARGET = 150


def main() -> str:
    jax.config.update("jax_enable_x64", True)
    # Both the process noise and the common disturbance vary, so no model shares its compression.
    variances = jax.device_put(list(10 ** np.random.default_rng(0).uniform(-1, 1, (2, MODELS))))

    @jax.jit
    @jax.vmap
    def ours(process_variance, shared_variance):
        return jf.steady_state(jf.examples.seven_sensors(process_variance, shared_variance))

    @jax.jit
    @jax.vmap
    def written_out(process_variance, shared_variance):
        model = jf.examples.seven_sensors(process_variance, shared_variance)
        dynamics = model.dynamics
        return dynamics.transition.T, model.sensor_matrix.T, dynamics.process_cov, model.noise_cov

    stacks = [np.asarray(stack[:SCIPY_MODELS]) for stack in written_out(*variances)]

    def peer():
        return [scipy.linalg.solve_discrete_are(*system) for system in zip(*stacks, strict=True)]

    found = np.asarray(ours(*variances).predicted_cov)
    np.testing.assert_allclose(found[:SCIPY_MODELS], peer(), rtol=1e-10)
    own, other = best_time(lambda: ours(*variances)), best_time(peer) * MODELS / SCIPY_MODELS
    return table(
        ["Workload", "Peer", "Peer (ms)", "jaxfusion (ms)", "Ratio", "Target"],
        [
            [
                f"riccati: {MODELS:,} steady states",
                f"SciPy, timed on {SCIPY_MODELS} and scaled",
                f"{other * 1e3:,.0f}",
                f"{own * 1e3:.1f}",
                f"{other / own:.0f}x",
                f"{TARGET}x",
            ]
        ],
    )


if __name__ == "__main__":
    print(main())
