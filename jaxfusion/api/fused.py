"""All sensors as one, for compressing readings in one place and filtering them in another."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api.inputs import as_data, check_steps
from jaxfusion.io.timestamps import Aligned
from jaxfusion.kalman.compression.compressed import Compressed, Precision
from jaxfusion.kalman.compression.factor import check_factor, divide, is_bad, lengths
from jaxfusion.kalman.cross_cov import Sensors, sensors_of
from jaxfusion.linalg.small import (
    diagonal,
    divider,
    matmul,
    restrict,
    semidefinite_root,
    symmetrize,
)
from jaxfusion.linalg.tolerances import accuracy_tolerance, epsilon
from jaxfusion.models import checks
from jaxfusion.models.labels import Axis, Labels, without_labels
from jaxfusion.models.model import Model, check_linear, labels_of
from jaxfusion.models.steps import cast, changed, index_steps, map_steps, stepped
from jaxfusion.types.data import Data
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import Status, flag, raise_on_failure


@final
class FusedSensor(eqx.Module):
    """One small sensor that says as much about the state as all the model's sensors.

    An array has a time axis if the sensors, the factor or the gaps vary by step.

    Attributes:
        model: The original model, with this sensor in place of the others.
        weights: What turns a row into a fused reading: `weights @ (row - offset)`. They are zero
            for a missing reading.
        readings: The fused readings, or `None` if no `y` was given.
        status: The first failure, if any.
    """

    model: Model
    weights: Float[Array, "*time fused reading"]
    readings: Float[Array, "*runs time fused"] | None
    status: Status

    @property
    def matrix(self) -> Float[Array, "*time fused state"]:
        """The sensor's matrix: the factor, unless gaps hide part of it."""
        return self.model.sensor_matrix

    @property
    def cov(self) -> Float[Array, "*time fused fused"]:
        """The covariance of its noise."""
        return self.model.noise_cov


def fused_sensor(
    model: Model, y: Any = None, *, factor: Any = None, observed: Any = None, throw: bool = True
) -> FusedSensor:
    """Replace the sensors by their weighted least-squares estimate of `C x`, where `H = M C`.

    ```text
    cov = (M' R^-1 M)^-1        weights = cov M' R^-1        matrix = C
    ```

    Filtering the result gives the estimates of `Centralized`. Its likelihood differs by a term that
    does not depend on `F`, `Q` or the prior. The cost is linear in the number of readings, unless
    `R` is a `DenseNoise`.

    Where gaps hide part of `C x`, the entries that add nothing are NaN, and that step's matrix says
    what the others read. With a `cross_cov` the readings also tell of the process noise, and the
    fused sensor has one more row for each entry of it.

    Args:
        model: The model.
        y: Readings, as for `filter`. Runs must share their gaps. Without them, the sensor is that
            of rows without gaps.
        factor: `C`, which may vary by step. By default the identity.
        observed: Declares the gaps, as for `filter`.
        throw: Whether a failure raises.

    Raises:
        ValueError: If no `M` gives `H = M C`, or `M' R^-1 M` is singular.
        FilterError: If `R` is singular, or the compression is ill-conditioned.

    Example:
        ```python
        fused = jf.fused_sensor(model, y)
        estimate = jf.filter(fused.model, fused.readings)
        ```
    """
    check_linear(model, "fused_sensor")
    identity = np.eye(model.state_size, dtype=model.dtype)
    C = checks.as_matrix(
        identity if factor is None else factor, "factor", (Axis(), labels_of(model).state)
    )
    if y is None and observed is not None:
        raise ValueError("observed was given without y. Pass the readings that it describes.")
    data = None if y is None else as_readings_with_shared_gaps(model, y, observed)
    if C.ndim > 2:
        check_steps(model, len(C), f"factor has {len(C)}")
        if data is not None and data.steps != len(C):
            raise ValueError(
                f"factor has {len(C)} steps, but y has {data.steps} rows. Give it one matrix for "
                "each step, or one for all."
            )
    check_factor(model, C, " (the default factor is the identity)" if factor is None else "")
    fused = _fuse(without_labels(model), data, C)
    fused = dataclasses.replace(fused, model=with_labels_of(fused.model, model))
    return raise_on_failure(fused, fused.status) if throw else fused


def with_labels_of(transformed: Model, original: Model) -> Model:
    """A model with other sensors, given the `original`'s labels for its steps and inputs."""
    known = Labels.of(original)
    labels, dynamics = Labels(time=known.time, input=known.input), changed(transformed.dynamics)
    if transformed.state_size == original.state_size:
        labels.state = known.state
    labels.attach(dynamics)
    labels.attach(transformed := changed(transformed, dynamics=dynamics))
    return transformed


def as_readings_with_shared_gaps(model: Model, y: Any, observed: Any) -> Data:
    """Readings to be transformed, which need no inputs, and one pattern of gaps for all runs."""
    unforced = eqx.tree_at(lambda m: m.dynamics.control, model, None, is_leaf=lambda a: a is None)
    y = dataclasses.replace(y, inputs=None) if isinstance(y, Aligned) else y
    data = as_data(unforced, y, None, observed)
    if data.observed is not None and data.observed.ndim > 2:
        raise ValueError(
            "The runs of y are not known to share their gaps, and each pattern of gaps has its own "
            "transform. Declare shared gaps with observed=, or use jax.vmap over the runs."
        )
    return data


@final
class _FactoredSensors(eqx.Module):
    sensors: Sensors
    factor: Float[Array, "*time fused state"] = eqx.field(metadata=stepped(2))


@eqx.filter_jit
@allow_rank_promotion()
def _fuse(model: Model, data: Data | None, factor: Array) -> FusedSensor:
    dtype = model.dtype if data is None else data.readings.dtype
    model, factor = cast((model, factor), dtype)
    observed = None if data is None else data.observed
    weights, matrix, cov, kept, codes = map_steps(
        _weigh, _FactoredSensors(sensors_of(model), factor), observed
    )
    bad = is_bad(model.sensor_matrix, factor)
    codes = jnp.where(bad.any(), flag(bad, Failure.BAD_FACTOR), codes)
    readings = None
    if data is not None:
        readings = jnp.where(kept, transform_rows(weights, data.residuals(model)), jnp.nan)
    H, cross = jnp.split(matrix, [model.state_size], axis=-1)
    fused = Model(
        model.dynamics,
        {"fused": H},
        cov,
        model.prior,
        cross_cov=None if model.cross_cov is None else cross.mT,
        predict_first=model.predict_first,
    )
    return FusedSensor(fused, weights, readings, Status.first(jnp.atleast_1d(codes)))


def transform_rows(
    matrix: Float[Array, "*time new reading"], rows: Float[Array, "*runs time reading"]
) -> Float[Array, "*runs time new"]:
    """Each row times the matrix of its step."""
    subscripts = ("ij" if matrix.ndim == 2 else "tij") + ",...tj->...ti"
    return jnp.einsum(subscripts, matrix, rows, precision=lax.Precision.HIGHEST)


def _weigh(now: _FactoredSensors, observed: Array | None) -> tuple[Array, ...]:
    """One step's weights, matrix and covariance, the entries that it reads, and its failure."""
    M, C = divide(now.sensors.matrix, now.factor)
    sensors = Sensors(M, now.sensors.noise, now.sensors.sizes)
    seen = jnp.ones(len(M), bool) if observed is None else observed

    def compress(row: Array) -> tuple[Array, Precision]:
        information = Compressed().precompute_update(
            sensors, jnp.where(seen, row, 0)[None], seen[None]
        )
        return information.vector[0], index_steps(information.precision, 0)

    # The compressed reading is M' R^-1 y, so its Jacobian is M' R^-1 without an inverse of R.
    projection, precision = jax.jacrev(compress, has_aux=True)(jnp.zeros(len(M), M.dtype))
    J, kept = precision.matrix, _independent_columns(jnp.where(seen[:, None], M, 0))
    invert, _ = divider(restrict(symmetrize(J), kept))
    cov = symmetrize(invert(jnp.diag(kept.astype(J.dtype))))
    # If gaps make a column of M depend on the others, its entry of C x is dropped. The entries that
    # are kept then estimate `mixing @ C x`, which includes a share of it.
    mixing = jnp.where(kept, jnp.diag(kept.astype(J.dtype)), matmul(cov, J))
    round_off = epsilon(J) * (precision.magnitude * diagonal(cov)).sum()
    code = jnp.maximum(
        flag(~(round_off <= accuracy_tolerance(J)), Failure.ILL_CONDITIONED),
        flag(precision.singular, Failure.SINGULAR_NOISE),
    )
    return matmul(cov, projection), matmul(mixing, C), cov, kept, code


def _independent_columns(M: Array) -> Bool[Array, " fused"]:
    """The columns of `M` that are not combinations of the earlier ones, in any units."""
    M = lax.stop_gradient(M / lengths(M, 0))
    M /= lengths(M, 1)
    gram = matmul(M.T, M)
    return diagonal(semidefinite_root(gram, gram[:, :0], 16 * diagonal(gram))[0]) > 0
