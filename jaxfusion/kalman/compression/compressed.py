"""Compressing readings to the size of the state, for all steps at once.

Write a row of readings as `y = U c + H x + e`, with `c ~ N(0, C)` the shared disturbance and `e`
the sensors' own noise, of block-diagonal covariance `D`. Form the normal equations of `[c, x]`:

    [[G, X], [X', J]] = [U, H]' D^-1 [U, H]        [g, b] = [U, H]' D^-1 y

Given `x`, the disturbance is a small Kalman update of `N(0, C)` with information `G`. Its
covariance `N` eliminates it, which is Woodbury's identity:

    H' R^-1 H = J - X' N X                         H' R^-1 y = b - X' N g
"""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.compression import weighting
from jaxfusion.kalman.compression.information import update_information
from jaxfusion.kalman.cross_cov import Sensors
from jaxfusion.kalman.exact import AbstractKalmanMethod, Centralized, Observed, Values
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.kalman.update import Update, log_density
from jaxfusion.linalg.small import SMALL, diagonal, matmul
from jaxfusion.linalg.tolerances import accuracy_tolerance, epsilon, rank_tolerance
from jaxfusion.models.model import Model
from jaxfusion.models.noise import Structure
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import map_steps, stepped
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


@final
class Precision(eqx.Module):
    """The part of the compression that depends on the gaps, but not on the values read.

    Attributes:
        matrix: `H' R^-1 H`.
        magnitude: The diagonal of `J`, which bounds the rounding error of `matrix`.
        cross: `X`.
        absorbed: `N X`, the part of a change in the state that the disturbance would explain.
        contraction: `(I + C G)^-1`, which is `I - K H` in the disturbance's update.
        log_det: `log det R`.
        dof: The number of readings.
        singular: Whether `R` or `D` is not positive definite. The rest then means nothing.
    """

    matrix: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    magnitude: Float[Array, "*time state"] = eqx.field(metadata=stepped(1))
    cross: Float[Array, "*time shared state"] = eqx.field(metadata=stepped(2))
    absorbed: Float[Array, "*time shared state"] = eqx.field(metadata=stepped(2))
    contraction: Float[Array, "*time shared shared"] = eqx.field(metadata=stepped(2))
    log_det: Float[Array, " *time"] = eqx.field(metadata=stepped(0))
    dof: Float[Array, " *time"] = eqx.field(metadata=stepped(0))
    singular: Bool[Array, " *time"] = eqx.field(metadata=stepped(0))


@final
class Information(eqx.Module):
    """Compressed readings: `precision.matrix = H' R^-1 H` and `vector = H' R^-1 y`.

    The likelihood also needs `shared`, which is `g`, and the readings as they were given.
    """

    precision: Precision
    vector: Float[Array, "*time state"] = eqx.field(metadata=stepped(1))
    shared: Float[Array, "*time shared"] = eqx.field(metadata=stepped(1))
    sensors: Sensors
    values: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))
    observed: Bool[Array, "*time reading"] | None = eqx.field(metadata=stepped(1))


@final
class Compressed(AbstractKalmanMethod):
    """Readings compressed ahead of the loop. It needs the inverse of the sensors' own noise."""

    def precompute_update(
        self, sensors: Sensors, values: Values, observed: Observed
    ) -> Information:
        precision = map_steps(_precision, sensors, observed)
        vector, shared = map_steps(_project, sensors, observed, values, precision)
        return Information(precision, vector, shared, sensors, values, observed)

    def condition(self, predicted: Gaussian, terms: Information) -> Update:
        update = update_information(predicted, terms.precision.matrix, terms.vector)
        return with_compression_error(update, terms.precision.magnitude)

    def likelihood_terms(self, updates: Update, terms: Information) -> tuple[Array, Array]:
        precision = terms.precision
        nis = map_steps(_residual_nis, terms, updates.mean)
        singular = flag(precision.singular, Failure.SINGULAR_NOISE)
        return log_density(precision.dof, precision.log_det, nis), singular

    def update_alone(self, state: Gaussian, step: Step) -> tuple[Gaussian, StepResult]:
        # Compressing a few readings pays only when many rows are compressed at once.
        if step.model.reading_size <= SMALL:
            return Centralized().update_alone(state, step)
        return super().update_alone(state, step)

    def numbers_per_step(self, model: Model) -> int:
        m, n = model.reading_size, model.state_size
        return m * (n + model.noise.widest_block(m)) + n**2


def with_compression_error(update: Update, magnitude: Float[Array, " state"]) -> Update:
    """The update, with the errors of the compression added to its `rounding` and its `code`.

    With `j = sqrt(magnitude)`, the errors are `dJ = eps j j'` and `db = dJ |m|`. They change the
    covariance by the fraction `trace(dJ P)` of itself, and the mean by `P db`.
    """
    m, P, magnitude = lax.stop_gradient((update.mean, update.cov, magnitude))
    eps, j, variances = epsilon(P), jnp.sqrt(magnitude), jnp.abs(diagonal(P))
    loss = eps * matmul(magnitude, variances)
    rounding = Rounding(
        update.rounding.mean + eps / 2 * matmul(jnp.abs(P), j) * matmul(j, jnp.abs(m)),
        update.rounding.variance + loss * variances,
    )
    code = flag(loss > accuracy_tolerance(P), Failure.ILL_CONDITIONED)
    return update._replace(code=code, rounding=rounding)


def _joint(sensors: Sensors) -> tuple[Structure, Array]:
    noise = sensors.noise.structure(len(sensors.matrix))
    return noise, jnp.concatenate([noise.loading, sensors.matrix], axis=1)


def _precision(sensors: Sensors, observed: Array | None) -> Precision:
    noise, joint = _joint(sensors)
    gram, log_det, dof, singular = weighting.normal(noise, observed, joint)
    k = len(noise.shared_cov)
    G, X, J = gram[:k, :k], gram[:k, k:], gram[k:, k:]
    if k == 0:
        return Precision(J, diagonal(J), X, X, G, log_det, dof, singular)
    zero = jnp.zeros(k, G.dtype)
    disturbance = update_information(unchecked_gaussian(zero, noise.shared_cov), G, zero)
    A, absorbed = disturbance.contraction, matmul(disturbance.cov, X)
    # A negative shared covariance can make R singular. The contraction is then huge, or NaN.
    singular |= ~(jnp.abs(diagonal(A)) < 1 / rank_tolerance(A)).all()
    singular |= disturbance.code != 0  # Testing `log_det` would take a logarithm in every step.
    log_det += disturbance.log_det
    return Precision(J - matmul(X.T, absorbed), diagonal(J), X, absorbed, A, log_det, dof, singular)


def _project(sensors: Sensors, observed: Array | None, y: Array, precision: Precision) -> Any:
    noise, joint = _joint(sensors)
    g, b = jnp.split(weighting.project(noise, observed, joint, y), [len(noise.shared_cov)])
    return b - matmul(g, precision.absorbed), g


def _residual_nis(terms: Information, mean: Array) -> Array:
    """`r' R^-1 r` for `r = y - H mean`, split between the disturbance and the own noise."""
    noise, joint = _joint(terms.sensors)
    precision = terms.precision
    score = matmul(terms.shared - matmul(precision.cross, mean), precision.contraction)
    disturbance = matmul(noise.shared_cov, score)
    fitted = jnp.dot(jnp.concatenate([disturbance, mean]), joint.T, precision=lax.Precision.HIGHEST)
    own = weighting.nis(noise, terms.observed, terms.values - fitted)
    return matmul(score, disturbance) + own
