"""What is known of the state before any reading."""

import abc
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion._jax.host import as_jax, suits_numpy
from jaxfusion._warnings import warn
from jaxfusion.linalg.small import diagonal
from jaxfusion.models import checks, digits
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.origin import Loss, Origin


class AbstractPrior(eqx.Module):
    """A description of the initial state."""

    @abc.abstractmethod
    def check(self, dynamics: Dynamics) -> None:
        """Raise `ValueError` if this prior cannot go with these dynamics."""

    @abc.abstractmethod
    def gaussian(self, dynamics: Dynamics) -> "Gaussian":
        """The mean and covariance of the initial state."""

    @property
    def origin(self) -> Origin | None:
        """The run that this is the end of. It is `None` or blank if there was none."""
        return None


@final
class Gaussian(AbstractPrior):
    """A normal distribution. The covariance may be singular.

    It serves as a prior. Filters also return it, and it may then have leading axes, such as time.

    Example:
        ```python
        prior = jf.Gaussian([0.0, 1.0], [[4.0, 0.0], [0.0, 1.0]])
        ```
    """

    mean: Float[Array, "*batch state"]
    cov: Float[Array, "*batch state state"]
    _origin: Origin = eqx.field(default=None, repr=False, init=False)
    _labels: Record | None = labels_field()

    def __init__(self, mean: Any, cov: Any) -> None:
        labels, given_cov = Labels(), cov
        square = (labels.state, labels.state)
        mean, exact_mean = checks.convert(mean, "mean", axes=(labels.state,))
        cov = checks.as_floats(cov, "cov", axes=square)
        with jax.ensure_compile_time_eval():
            self.mean = mean.reshape(1) if mean.ndim == 0 else mean
            self.cov = cov.reshape(1, 1) if cov.ndim == 0 else cov
        expected = (*self.mean.shape, self.mean.shape[-1])
        if self.cov.shape != expected:
            raise ValueError(
                f"The Gaussian's cov has shape {self.cov.shape}, but its mean has shape "
                f"{self.mean.shape}: give cov the shape {expected}."
            )
        checks.check_finite(self.mean, "The Gaussian's mean")
        checks.check_finite(self.cov, "The Gaussian's cov")
        checks.check_covariance(self.cov, "The Gaussian's cov")
        checks.check_variances_survive(given_cov, self.cov, "The Gaussian's cov", square)
        if checks.is_concrete(self.cov):
            std = np.sqrt(np.diagonal(np.asarray(self.cov), axis1=-2, axis2=-1))
            digits.check_rounding(exact_mean, mean, "The Gaussian's mean", lambda: std)
        labels.attach(self)

    def __check_init__(self) -> None:
        # Set any earlier, it would draw Equinox's warning about arrays that are no arguments.
        object.__setattr__(self, "_origin", Origin.blank(self.mean))

    @property
    def std(self) -> Float[Array, "*batch state"]:
        """The standard deviation of each entry."""
        return standard_deviations(self.cov)

    def check(self, dynamics: Dynamics) -> None:
        if self.mean.shape != (dynamics.state_size,):
            raise ValueError(
                f"The prior's mean has shape {self.mean.shape}, but the dynamics have "
                f"{dynamics.state_size} states: give it shape {(dynamics.state_size,)}."
            )
        Labels.of(dynamics).include(self)

    def gaussian(self, dynamics: Dynamics) -> "Gaussian":
        return unchecked_gaussian(self.mean, self.cov)

    @property
    def origin(self) -> Origin:
        return self._origin


def unchecked_gaussian(mean: Array, cov: Array, origin: Origin | None = None) -> Gaussian:
    """A `Gaussian` that skips the checks: round-off can leave a computed `cov` indefinite."""
    gaussian = object.__new__(Gaussian)
    vars(gaussian).update(mean=mean, cov=cov, _origin=origin or Origin.blank(mean), _labels=None)
    return gaussian


def check_resumable(prior: Any) -> None:
    """Raise or warn if `prior` is the end of a run, and holds too little to continue it."""
    origin, cov = prior.origin, prior.cov if isinstance(prior, Gaussian) else 0.0
    if origin is None or not checks.is_concrete(origin) or not origin.row.any():
        return
    if checks.is_concrete(cov) and np.isinf(np.asarray(cov)).any():
        raise ValueError(
            "This estimate cannot resume its run, since a state that began as Diffuse is still "
            "undetermined. Filter more rows before you split the run, or use predict and update, "
            "whose beliefs can be resumed at any step."
        )
    if loss := origin.loss.max():
        warn(
            f"{_LOSSES[Loss(loss)]} To restart from this mean and covariance on purpose, pass "
            "Gaussian(mean, cov)."
        )


_LOSSES = {
    Loss.STATE: "The method of this estimate's run hands more than a mean and covariance from step "
    "to step, so resuming from them differs from the unbroken run. TrackFusion carries more, and "
    "Gated carries more while a sensor is failing. Use predict and update, or a Stream, "
    "throughout.",
    Loss.UNPROJECTED: "The run continues from its estimate before the projection, so resuming from "
    "this one differs from the unbroken run. Resume from estimate.details.unprojected.final.",
}


def standard_deviations(cov: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The square roots of the variances, with a finite derivative at zero."""
    if suits_numpy(cov):
        return as_jax(np.sqrt(np.maximum(np.asarray(cov).diagonal(0, -2, -1), 0)))
    variances = diagonal(cov)
    return jnp.where(variances <= 0, 0, jnp.sqrt(jnp.where(variances <= 0, 1, variances)))
