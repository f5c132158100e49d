"""A weighted sum of Gaussians, one for each mode of a switching model."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.linalg.small import symmetrize
from jaxfusion.models.angles import Angles, wrap
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import AbstractPrior, Gaussian, unchecked_gaussian


@final
class Mixture(AbstractPrior):
    """The probability of each mode, and the estimate given that mode.

    It is the `.details` of an `IMM` estimate. Its last row is that estimate's `.final`, from which
    an `IMM` resumes exactly. Any other method takes its mean and covariance.

    Attributes:
        log_probabilities: These stay exact where the probabilities underflow to zero.
        means: The estimate given each mode.
        covs: Their covariances.
        names: Of the modes.
        angles: The states that are angles.
    """

    log_probabilities: Float[Array, "*batch mode"]
    means: Float[Array, "*batch mode state"]
    covs: Float[Array, "*batch mode state state"]
    names: tuple[str, ...] = eqx.field(static=True)
    angles: Angles = eqx.field(static=True)
    _origin: Origin | None = eqx.field(default=None, repr=False)

    @property
    def modes(self) -> Gaussian:
        """The estimate given each mode, with the modes on the last batch axis."""
        return unchecked_gaussian(self.means, self.covs)

    @property
    def origin(self) -> Origin | None:
        return self._origin

    @property
    def probabilities(self) -> Float[Array, "*batch mode"]:
        """The probability of each mode."""
        return jnp.exp(self.log_probabilities)

    @property
    def by_name(self) -> dict[str, Float[Array, "*batch"]]:
        """`probabilities` as a dict, with an entry for each mode."""
        return dict(zip(self.names, jnp.moveaxis(self.probabilities, -1, 0), strict=True))

    @property
    def mean(self) -> Float[Array, "*batch state"]:
        """The mean over all modes."""
        return self.gaussian().mean

    @property
    def cov(self) -> Float[Array, "*batch state state"]:
        """The covariance about `mean`, which includes the differences between the modes."""
        return self.gaussian().cov

    @property
    def std(self) -> Float[Array, "*batch state"]:
        """The standard deviation of each state."""
        return self.gaussian().std

    def last_row(self) -> "Mixture":
        """The mixture at the last step, of one whose last batch axis is time."""
        before = (slice(None),) * (self.log_probabilities.ndim - 2)
        return jax.tree.map(lambda array: array[*before, -1], self)

    def check(self, dynamics: Any) -> None:
        first = self.means[..., 0, :], self.covs[..., 0, :, :]
        unchecked_gaussian(*first).check(dynamics)

    def gaussian(self, dynamics: Any = None) -> Gaussian:
        return merge(self.probabilities, self.modes, self.angles)


def merge(weights: Float[Array, "*batch mode"], parts: Gaussian, angles: Angles) -> Gaussian:
    """The mean and covariance of the mixture of `N(m[i], P[i])`, whose weights sum to one.

        m = sum w[i] m[i]        P = sum w[i] (P[i] + (m[i] - m) (m[i] - m)')

    The means are averaged as differences from that of the heaviest part, so that a large mean
    costs no digits. Differences of `angles` are taken the short way round.
    """
    heaviest = jax.nn.one_hot(weights.argmax(-1), weights.shape[-1], dtype=bool)
    origin = jnp.where(heaviest[..., None], parts.mean, 0).sum(-2, keepdims=True)
    w, offsets = weights[..., None], wrap(parts.mean - origin, angles)
    shift = (w * offsets).sum(-2, keepdims=True)
    d = offsets - shift
    cov = (w[..., None] * parts.cov + (w * d)[..., None] * d[..., None, :]).sum(-3)
    return unchecked_gaussian(wrap(origin + shift, angles)[..., 0, :], symmetrize(cov))


def stack(trees: list[Any]) -> Any:
    """One pytree for each mode, as one whose arrays have a leading axis of modes."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
