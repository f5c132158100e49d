"""Estimating an ARMA signal from sensors that share a disturbance."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfusion.api import series
from jaxfusion.api.forecast import forecast
from jaxfusion.models import checks
from jaxfusion.models.arma import Realization, cascade, companion
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Record
from jaxfusion.models.model import Model, check_linear
from jaxfusion.models.noise import AbstractNoise, BlockNoise, CommonModeNoise
from jaxfusion.models.priors import AbstractPrior, Gaussian, unchecked_gaussian
from jaxfusion.models.stationary import Stationary
from jaxfusion.models.steps import changed
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod


@final
class Signal(eqx.Module):
    """A model whose first states are a signal, with methods that return the signal alone.

    `arma` and `deconvolution` build one. Its methods take the arguments of the functions of the
    same names.

    Attributes:
        model: The state-space model, for any other call.
        channels: The size of the signal.

    Example:
        ```python
        signal = jf.arma([1, -0.9], [1], 0.5, sensor_covs=[1.0, 2.0])
        next_value = signal.forecast(y, 1).mean[0]
        ```
    """

    model: Model
    channels: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        check_linear(self.model, "Signal")
        checks.check_count(self.channels, "channels")
        if self.channels > self.model.state_size:
            raise ValueError(
                f"channels is {self.channels}, but the model has {self.model.state_size} states. "
                "Give at most that many."
            )

    def filter(self, y: Any, method: AbstractMethod | None = None, **options: Any) -> Estimate:
        """The signal at each step, given the readings up to it."""
        return self.extract(series.filter(self.model, y, method, **options))

    def smooth(self, y: Any, method: AbstractMethod | None = None, **options: Any) -> Estimate:
        """The signal at each step, given all readings, or those up to `lag=` rows later."""
        return self.extract(series.smooth(self.model, y, method, **options))

    def forecast(
        self, y: Any, steps: int, method: AbstractMethod | None = None, **options: Any
    ) -> Estimate:
        """The signal at each of the `steps` after the last row."""
        return self.extract(forecast(self.model, y, steps, method, **options))

    def extract(self, estimate: Any) -> Any:
        """The signal's part of an `Estimate`, or as a `Gaussian` that of a live `Belief`.

        The result cannot resume a run, which needs the whole state.
        """
        s = slice(self.channels)
        mean, cov = estimate.mean[..., s], estimate.cov[..., s, s]
        if not isinstance(estimate, Estimate):
            return unchecked_gaussian(mean, cov)
        predicted = None if estimate.predicted is None else self.extract(estimate.predicted)
        signal = dataclasses.replace(estimate, mean=mean, cov=cov, predicted=predicted)
        return changed(signal, _origin=None, _labels=Record(estimate.index))


def arma(
    ar: Any,
    ma: Any,
    noise_cov: Any,
    *,
    sensor_covs: Any,
    shared_cov: Any = None,
    prior: AbstractPrior | Literal["stationary", "rest"] = "stationary",
) -> Signal:
    """A multichannel ARMA signal, read by sensors that share a disturbance.

    ```text
    s[t] + A1 s[t-1] + ... + Ap s[t-p] = C0 w[t] + ... + Cq w[t-q]
    y_i[t] = s[t] + d[t] + e_i[t]
    ```

    Polynomials list their coefficients from lag zero up, as in `scipy.signal.lfilter`: scalars for
    one channel, or matrices.

    Args:
        ar: `[I, A1, ..., Ap]`. Note the sign: `s[t] = 0.9 s[t-1] + ...` is `[1, -0.9]`.
        ma: `[C0, ..., Cq]`, with a column for each entry of `w`.
        noise_cov: The covariance of `w`.
        sensor_covs: That of each sensor's own noise `e_i`, as a dict by name or a list.
        shared_cov: That of the disturbance `d`, if there is one.
        prior: `"stationary"` for a signal that has run for ever, which needs a stable `ar`;
            `"rest"` for one whose past is zero; or any prior on the block companion state.

    Raises:
        ValueError: If `ar` does not begin with the identity, or the shapes disagree.

    Example:
        ```python
        signal = jf.arma([1, -0.9], [1, 0.3], 0.5, sensor_covs=[1.0, 2.0], shared_cov=0.2)
        estimate = signal.smooth(y)
        ```
    """
    source = companion(ar, ma)
    return Signal(_model(source, noise_cov, sensor_covs, shared_cov, prior), len(source.output))


def deconvolution(
    ar: Any,
    ma: Any,
    noise_cov: Any,
    *,
    numerator: Any,
    denominator: Any = None,
    sensor_covs: Any,
    shared_cov: Any = None,
    prior: AbstractPrior | Literal["stationary", "rest"] = "stationary",
) -> Signal:
    """An ARMA signal `s`, read only after it has passed through a channel.

    ```text
    z[t] + P1 z[t-1] + ... = B0 s[t] + B1 s[t-1] + ...
    y_i[t] = z[t] + d[t] + e_i[t]
    ```

    The channel is never inverted, so it may delay, be non-minimum-phase or have any number of
    outputs. If it delays, the smoother knows much more of `s` than the filter. The state is that of
    the signal, then that of the channel. The other arguments and the failures are those of `arma`.

    Args:
        numerator: `[B0, B1, ...]`, with a column for each channel of the signal.
        denominator: `[I, P1, ...]`. By default the channel has a finite impulse response.

    Example:
        ```python
        signal = jf.deconvolution([1, -0.9], [1], 0.5, numerator=[1, 0.8], sensor_covs=[1.0, 2.0])
        estimate = signal.smooth(y)
        ```
    """
    source = companion(ar, ma)
    channel = companion(denominator, numerator, names=("denominator", "numerator"))
    channels, taken = len(source.output), channel.gain.shape[1]
    if taken != channels:
        raise ValueError(
            f"numerator takes {taken} channels, but the signal has {channels}. Give its "
            f"coefficients {channels} columns."
        )
    system = cascade(source, channel)
    return Signal(_model(system, noise_cov, sensor_covs, shared_cov, prior), channels)


def _model(
    system: Realization, noise_cov: Any, sensor_covs: Any, shared_cov: Any, prior: Any
) -> Model:
    size, width = len(system.output), system.gain.shape[1]
    noise_cov = checks.as_covariance(noise_cov, "noise_cov", width, f"ma has {width} columns")

    def reading_cov(value: Any, name: str) -> Array:
        return checks.as_covariance(value, name, size, f"each sensor gives {size} readings")

    covs = {
        name: reading_cov(cov, f"The covariance of sensor {name!r} in sensor_covs")
        for name, cov in _by_name(sensor_covs).items()
    }
    noise: AbstractNoise = BlockNoise(list(covs.values()))
    if shared_cov is not None:
        loading = np.tile(np.eye(size, dtype=system.gain.dtype), (len(covs), 1))
        noise = CommonModeNoise(noise, reading_cov(shared_cov, "shared_cov"), loading)
    dynamics = Dynamics(system.transition, noise_cov, noise_gain=system.gain)
    prior = _named_prior(prior, dynamics) if isinstance(prior, str) else prior
    return Model(dynamics, dict.fromkeys(covs, system.output), noise, prior)


def _named_prior(name: str, dynamics: Dynamics) -> AbstractPrior:
    if name == "rest":
        zeros = np.zeros(dynamics.transition.shape, dynamics.transition.dtype)
        return Gaussian(zeros[0], zeros)
    if name != "stationary":
        raise ValueError(f"prior is {name!r}. Pass 'stationary', 'rest' or a prior.")
    try:
        Stationary().check(dynamics)
    except ValueError as error:
        raise ValueError(
            "The difference equations are not stable, so they have no stationary state. Pass "
            f"prior='rest', Diffuse(), or a Gaussian on their {dynamics.state_size} states."
        ) from error
    return Stationary()


def _by_name(covs: Any) -> Mapping[str, Any]:
    is_array = isinstance(covs, np.ndarray | jax.Array)
    if isinstance(covs, list | tuple) or (is_array and covs.ndim > 0):
        covs = {f"sensor{i}": cov for i, cov in enumerate(covs)}
    if not isinstance(covs, Mapping) or not covs:
        raise ValueError(
            f"sensor_covs is {covs!r}. Give one covariance for each sensor, as a list or a dict."
        )
    return covs
