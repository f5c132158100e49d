"""Drawing the initial state, the noises and the dropouts of a run."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxfusion._jax.loops import kernel
from jaxfusion.evaluation import variates
from jaxfusion.evaluation.variates import Part
from jaxfusion.linalg.small import matmul
from jaxfusion.models.model import Model
from jaxfusion.models.noise.base import correlate
from jaxfusion.models.steps import map_steps

# The numbers of some consecutive steps of a run.
Rows = UInt32[Array, " time"]


class Noise(NamedTuple):
    """`G w` and `v` at each step. For noise that is not additive, the first is `w` itself."""

    process: Float[Array, "time state"]
    reading: Float[Array, "time reading"]


@final
class Draws(eqx.Module):
    """All that is random in one run. A block of its steps can be drawn without the others.

    Attributes:
        steps: The length of the whole run. It may be traced if the key `is_counter_based`.
        float64: Whether the normal variates have float64 resolution.
    """

    initial_key: PRNGKeyArray
    noise_key: PRNGKeyArray
    dropout_key: PRNGKeyArray
    steps: Any
    float64: bool = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, steps: Any, float64: bool) -> None:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        self.initial_key, self.noise_key, self.dropout_key = jax.random.split(key, 3)
        if not variates.is_counter_based(key):  # The first keys then depend on how many there are.
            self.initial_key, self.noise_key = jax.random.split(key)
        self.steps, self.float64 = steps, float64

    def initial(self, model: Model) -> Float[Array, " state"]:
        """The initial state less its mean."""
        n = model.state_size
        normals = self._normals(self.initial_key, Part(0, n, n))
        return correlate(model.initial.cov, normals.astype(model.dtype))

    def noise(self, model: Model, rows: Rows) -> Noise:
        """The noise of these rows, to which the model's per-step arrays must have been cut."""
        if isinstance(self.steps, int):
            check_length(model, self.steps)
        width = _normals_per_step(model)
        normals = self._normals(self.noise_key, self._part(rows, width))
        normals = normals.reshape(len(rows), width)
        process, reading = kernel(
            lambda: map_steps(_correlated, model, normals.astype(model.dtype))
        )
        if not model.predict_first:
            process = jnp.where((rows[:, None] > 0) | model.moves_first, process, 0)
        return Noise(process, reading)

    def observed(
        self, model: Model, rows: Rows, dropout: Float[Array | np.ndarray, " sensor"]
    ) -> Bool[Array, "time reading"]:
        """Which readings arrive, if each sensor misses a step with the chance `dropout`."""
        sensors = len(dropout)
        chance = variates.uniforms(self.dropout_key, self._part(rows, sensors))
        arrives = chance.reshape(len(rows), sensors) >= dropout[None]
        return arrives[:, np.repeat(range(sensors), model.sensor_sizes)]

    def _normals(self, key: PRNGKeyArray, part: Part) -> Array:
        return (variates.normals64 if self.float64 else variates.normals32)(key, part)

    def _part(self, rows: Rows, width: int) -> Part:
        """Where `rows` lie in a flattened array of shape `(steps, width)`."""
        return Part(rows[0] * width, len(rows) * width, self.steps * width)


def check_length(model: Model, steps: int) -> None:
    """Raise unless the random numbers of a run can be counted in 32 bits."""
    if steps * max(_normals_per_step(model), len(model.sensor_names)) > np.iinfo(np.uint32).max:
        raise ValueError(
            f"A run of {steps:,} steps needs over 2^32 random numbers. Use shorter runs."
        )


def _normals_per_step(model: Model) -> int:
    p, m = model.dynamics.noise_size, model.reading_size
    return p + (model.noise.normals_needed(m) if model.cross_cov is None else m)


def _correlated(model: Model, normals: Array) -> tuple[Array, Array]:
    """One step's `G w` and `v`, where `[w; v] ~ N(0, [[Q, S], [S', R]])`."""
    Q, G, S = model.dynamics.noise_cov, model.dynamics.noise_gain, model.cross_cov
    p = len(Q)
    if S is None:
        w, v = correlate(Q, normals[:p]), model.noise.sample(normals[p:], model.reading_size)
    else:
        R = model.noise.matrix(model.reading_size)
        w, v = jnp.split(correlate(jnp.block([[Q, S], [S.T, R]]), normals), [p])
    return w if G is None or not model.dynamics.additive else matmul(G, w), v
