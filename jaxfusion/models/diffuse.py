"""The diffuse prior, for states of which nothing is known at the start."""

from collections.abc import Iterable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.models import checks
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Axis, Labels
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import AbstractPrior, Gaussian, unchecked_gaussian


@final
class Diffuse(AbstractPrior):
    """A prior that says nothing: the exact limit of an infinite variance, for some states or all.

    Until the readings determine a state, its mean is NaN, its variance infinite and its covariances
    NaN. The other states are exact meanwhile. A long wait for the first reading, a sensor that
    starts late and a regressor far from zero need no care. If the dtype has too few digits for
    them, the status has a warning. A regressor `t0 + t` costs the digits of `t0` once: in float64,
    `t0 = 1e9` leaves about six, so subtract it.

    A prediction or innovation is NaN while it involves an undetermined state, even if it reads only
    a known combination, and so is an innovation beside a very large regressor. Going back through a
    wait against a decaying `F`, the smoother's variances grow: those near the dtype's limit are
    returned as infinite, with a warning.

    With `d` diffuse states of variance `k` at the first row, the log-likelihood is the limit of
    `log p(y) + d log(k) / 2`, as in statsmodels. Compare it only between models with the same
    diffuse states. It is NaN, and `log_likelihood` fails, if a state is never determined. If all
    states are diffuse, each empty row at the start adds `-log |det F|`, so drop such rows before
    you fit `F`. Derivatives are exact to second order, except along a change that would determine a
    state sooner or raise the rank of `H`. There only the gradient is exact, and only if no long
    wait came before.

    Every form of the Kalman filter takes this prior, also inside `Gated`, `Constrained` and
    `Multiscale`. `FixedGain`, `TrackFusion`, robust filters and `simulate` refuse it.

    Args:
        states: The positions of the diffuse states. By default all.
        rest: The prior of the other states, in their order: a `Gaussian`, or `Stationary()`.

    Example:
        ```python
        unknown = jf.Diffuse()
        level_only = jf.Diffuse([0], rest=jf.Stationary())
        ```
    """

    states: tuple[int, ...] | None = eqx.field(static=True)
    rest: AbstractPrior | None

    def __init__(
        self, states: Iterable[int] | None = None, *, rest: AbstractPrior | None = None
    ) -> None:
        if states is not None:
            listed = list(states) if isinstance(states, Iterable) else [states]
            for state in listed:
                checks.check_count(state, "Each of the Diffuse prior's states", least=0)
            if not listed or len(set(listed)) < len(listed):
                raise ValueError(f"states is {listed}. List each diffuse state once, as in [0, 1].")
            states = tuple(sorted(map(int, listed)))
        if isinstance(rest, Diffuse) or not isinstance(rest, AbstractPrior | None):
            raise ValueError(
                f"rest is a {type(rest).__name__}. Pass Gaussian(mean, cov) or Stationary()."
            )
        self.states, self.rest = states, rest

    @property
    def origin(self) -> Origin | None:
        return None if self.rest is None else self.rest.origin

    def flat(self, size: int) -> np.ndarray:
        """Which of `size` states are diffuse."""
        return np.ones(size, bool) if self.states is None else np.isin(np.arange(size), self.states)

    def check(self, dynamics: Dynamics) -> None:
        n = dynamics.state_size
        if self.states is not None and self.states[-1] >= n:
            raise ValueError(
                f"The prior makes state {self.states[-1]} diffuse, but the dynamics have {n} "
                "states. Count them from zero."
            )
        diffuse = self.flat(n)
        others = np.flatnonzero(~diffuse).tolist()
        if self.rest is None:
            if others:
                raise ValueError(
                    f"The Diffuse prior leaves out the states {others}. Give their prior as "
                    "rest=Gaussian(mean, cov) or rest=Stationary()."
                )
        elif not others:
            raise ValueError("Every state is diffuse, so rest describes none. List fewer states.")
        elif isinstance(self.rest, Gaussian):
            if self.rest.mean.shape != (len(others),):
                raise ValueError(
                    f"rest has a mean of shape {self.rest.mean.shape}, but it describes the states "
                    f"{others}: give it shape {(len(others),)}."
                )
            if (states := Labels.of(dynamics).state).labels is not None:
                Labels(state=Axis([states.labels[i] for i in others], states.source)).include(
                    self.rest
                )
        else:
            F = dynamics.transition
            if checks.is_concrete(F) and np.asarray(F)[..., others, :][..., diffuse].any():
                raise ValueError(
                    f"Diffuse states drive the states {others}, so these have no stationary "
                    "distribution. Make them diffuse too, or give rest=Gaussian(mean, cov)."
                )
            self.rest.check(_restricted(dynamics, ~diffuse))

    def gaussian(self, dynamics: Dynamics) -> Gaussian:
        raise ValueError(
            "A Diffuse prior has no mean or covariance, and this call needs them. Use an exact "
            "method, such as WeightedMeasurement(), or give the model a Gaussian(mean, cov) prior."
        )

    def proper(self, dynamics: Dynamics) -> Gaussian:
        """The Gaussian part: `rest` for its states, and zero for the diffuse ones."""
        n = dynamics.state_size
        kept = ~self.flat(n)
        with jax.ensure_compile_time_eval():
            if self.rest is None:
                dtype = dynamics.transition.dtype
                return unchecked_gaussian(jnp.zeros(n, dtype), jnp.zeros((n, n), dtype))
            rest = self.rest
            if not isinstance(rest, Gaussian):
                rest = rest.gaussian(_restricted(dynamics, kept))
            place = np.maximum(np.cumsum(kept) - 1, 0)  # Of each state within `rest`.
            return unchecked_gaussian(
                jnp.where(kept, rest.mean[place], 0),
                jnp.where(np.outer(kept, kept), rest.cov[np.ix_(place, place)], 0),
            )


def _restricted(dynamics: Dynamics, kept: np.ndarray) -> Dynamics:
    """The dynamics of the `kept` states alone."""
    rows, F, G = np.flatnonzero(kept), dynamics.transition, dynamics.noise_gain
    with jax.ensure_compile_time_eval():
        gain = np.eye(len(kept), dtype=F.dtype) if G is None else G
        control = None if dynamics.control is None else dynamics.control[..., rows, :]
        F, gain = F[..., rows[:, None], rows], gain[..., rows, :]
    return Dynamics(F, dynamics.noise_cov, noise_gain=gain, control=control)
