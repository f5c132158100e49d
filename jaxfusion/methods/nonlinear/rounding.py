"""What a step loses to the rounding of its functions' values.

A value is off by about `eps / 2` of its size, however small the state is. A rule that takes a
weighted sum of values multiplies that by the sum of the weights' magnitudes, its `gain`.
"""

import jax.numpy as jnp
from jax import lax

from jaxfusion.kalman.rounding import Rounding, standard_deviations
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import SMALL, diagonal, matmul
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.models.noise import AbstractNoise

# A state that hardly moves gives the same error at every step, so averaging does not shrink it as
# it does the noise. A reading counts as averaged over at most this many steps.
_LONGEST_AVERAGE = 1000


def with_function_error(
    result: StepResult, linear: Step, noise: AbstractNoise, gain: float
) -> StepResult:
    """The result of a `linear` step, with those errors added. `noise` is the model's own.

    A reading's error moves the estimate by at most the share that it is of the reading's final
    uncertainty. The monitor already allows for storing the moved state once.
    """
    mean, cov, model, noise = lax.stop_gradient((result.mean, result.cov, linear.model, noise))
    std, H, unit = standard_deviations(cov), model.sensor_matrix, epsilon(mean) / 2
    size, std = (jnp.where(std < jnp.inf, jnp.abs(a), 0) for a in (mean, std))
    offset = 0 if model.offset is None else jnp.abs(model.offset)
    error = unit * gain * (offset + matmul(jnp.abs(H), size))
    # The structure needs a gather, which would keep a small loop from being one kernel.
    r = diagonal(noise.matrix(len(H))) if len(H) <= SMALL else noise.structure(len(H)).variances
    variance = matmul(H**2, std**2) + r / _LONGEST_AVERAGE
    share = jnp.where(linear.data.mask & (variance > 0), error * lax.rsqrt(variance), 0).max()
    own = result.rounding or Rounding.zero(mean)
    added = share * std + unit * (gain - 1) * size
    return result._replace(rounding=own._replace(mean=own.mean + added))
