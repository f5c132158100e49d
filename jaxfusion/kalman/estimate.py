"""What a filter or smoother returns."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Array, Float

from jaxfusion.kalman.status import Status
from jaxfusion.models.priors import Gaussian, standard_deviations, unchecked_gaussian


@final
class Estimate(eqx.Module):
    """The state at each step. Every array has the leading run axes of the readings.

    Attributes:
        mean: The estimate.
        cov: The covariance of its error.
        log_likelihood: Of all the readings, or `None` from a method that has no likelihood.
        status: The first failure, if any.
        details: What only this method provides, such as local tracks.
        predicted: On request, the state given the earlier rows.
        innovations: On request, each row less its prediction (NaN in the gaps) as `.mean`, with
            the covariance of that difference as `.cov`.
    """

    mean: Float[Array, "*runs time state"]
    cov: Float[Array, "*runs time state state"]
    log_likelihood: Float[Array, "*runs"] | None
    status: Status
    details: Any = None
    predicted: Gaussian | None = None
    innovations: Gaussian | None = None

    @property
    def std(self) -> Float[Array, "*runs time state"]:
        """The standard deviation of each state."""
        return standard_deviations(self.cov)

    @property
    def final(self) -> Gaussian:
        """The last step's estimate. Use it as a prior, or in `predict`, to resume the run."""
        return unchecked_gaussian(self.mean[..., -1, :], self.cov[..., -1, :, :])
