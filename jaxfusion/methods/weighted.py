"""Weighted measurement fusion."""

from typing import Any, final

from jaxtyping import Array, Float

from jaxfusion.kalman.compression.compressed import Compressed
from jaxfusion.kalman.compression.factor import Factored, check_factor
from jaxfusion.kalman.exact import AbstractKalmanMethod, Centralized
from jaxfusion.methods.square_root import SquareRoot
from jaxfusion.models import checks
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.model import Model
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod

FAILED_COMPRESSION = (Failure.SINGULAR_NOISE, Failure.ILL_CONDITIONED)


@final
class WeightedMeasurement(AbstractKalmanMethod):
    """The default: compress each row of readings to at most state size, then filter.

    A row enters only through `H' R^-1 y` and `H' R^-1 H`, which are computed ahead of the loop.

    The result is that of `Centralized`, and the loop never sees the number of sensors. Compression
    needs the inverse of `R`. A concrete singular `R` is filtered uncompressed; a traced one gives a
    status that names `Centralized`. If rounding loses a variance, as after a very vague prior, the
    call is repeated with `SquareRoot`; inside `jax.jit` the status has a warning instead.

    Args:
        factor: A matrix `C` such that `H = M C`. Each row of readings is then compressed to the
            weighted least-squares estimate of `C x`, of covariance `(M' R^-1 M)^-1`. This is
            algorithm I of Ran, Hui, Gu and Deng (2008), and the identity gives algorithm II. Gaps
            may hide any part of `C x`. Derivatives are those along changes that keep `H = M C`.

    Raises:
        ValueError: If no `M` gives `H = M C`, or `M' R^-1 M` is singular. Traced values give
            a status instead.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.WeightedMeasurement())
        same = jf.filter(model, y, jf.WeightedMeasurement(factor=[[1.0]]))
        ```
    """

    factor: Float[Array, "fused state"] | None
    _labels: Record | None = labels_field()

    def __init__(self, *, factor: Any = None) -> None:
        self.factor = None if factor is None else checks.as_matrix(factor, "factor")
        Labels().note(factor, "factor", "state").attach(self)
        if self.factor is not None and self.factor.ndim > 2:
            raise ValueError(
                f"factor has shape {self.factor.shape}, but this method takes one factor for all "
                "steps. For one that varies, filter the result of fused_sensor(model, y, factor=)."
            )

    def prepare(self, model: Model) -> AbstractMethod:
        if self.factor is not None and not check_factor(model, self.factor, ", or leave it out"):
            return self  # Only the compiled program can tell whether the factor is bad.
        return Centralized() if model.noise.is_nearly_singular(model.reading_size) else self

    def fallback(self, failure: Failure) -> AbstractMethod | None:
        if failure == Failure.ROUNDED_COVARIANCE:
            return SquareRoot()
        return Centralized() if failure in FAILED_COMPRESSION else None

    def variant(self, model: Model) -> AbstractKalmanMethod:
        if self.factor is not None:
            return Factored(model, self.factor)
        size = model.state_size + (0 if model.cross_cov is None else model.dynamics.noise_size)
        return Compressed() if model.reading_size > size else Centralized()
