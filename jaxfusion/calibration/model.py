"""The model of a calibration: several sensors of one quantity `x`.

    reading[i] = offset[i] + gain[i] x - lag[i] change + effects[i] . covariates
                 + coloured[i] + white[i]

`change` is how far `x` has moved from a low-pass copy of itself, so a sensor with a positive `lag`
responds late or slowly. With a trend it is the slope of `x`. The state is `x`, a state that gives
`change`, and the coloured errors. All move in continuous time, counted in typical steps of the log.
So one fit serves uneven steps, rows picked from a long log, and a later log with another rate.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import numpy as np

from jaxfusion.calibration.covariances import as_noise
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.matrices import block_diagonal, namespace, pad
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian


class Process(NamedTuple):
    """States that decay at their own rates towards `mean`, driven by correlated white noise.

        ds[i] = -rates[i] (s[i] - mean[i]) dt + dw[i]        cov(dw) = drive dt

    Attributes:
        rates: The reciprocals of the time constants. Zero gives a random walk.
        drive: The intensity of the noise.
        trend: Whether the first state is instead the integral of the second, a random walk.
        mean: That of the first state; the others have mean zero. Unless it is `None`, a last state
            that is always 1 carries it, so that the model needs no inputs.
    """

    rates: Any
    drive: Any
    trend: bool
    mean: float | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, *, trend: bool, mean: float | None) -> "Process":
        """The motion whose `dynamics(1)` these are."""
        size = dynamics.state_size - (mean is not None)
        F = np.asarray(dynamics.transition, float)[:size, :size]
        Q = np.asarray(dynamics.process_cov, float)[:size, :size]
        rates = -np.log(np.maximum(np.diagonal(F), np.finfo(float).tiny))
        drive = Q / _decay_integral(rates, 1.0, np)
        if trend:
            drive[0] = drive[:, 0] = 0
        return cls(rates, drive, trend, mean)

    def dynamics(self, dt: Any, *, scale: Any = 1.0) -> Dynamics:
        """The exact step of length `dt`, or one for each entry of it.

        F = diag(exp(-rates dt))        Q[i, j] = drive[i, j] (1 - exp(-r dt)) / r

        where `r = rates[i] + rates[j]`. `Q` is multiplied by `scale`, which may vary by step.
        """
        xp = namespace(self, dt, scale)
        dt, unit = xp.asarray(dt)[..., None, None], np.eye(len(self.rates))
        F = xp.exp(-self.rates * dt) * unit
        Q = self.drive * _decay_integral(self.rates, dt, xp)
        if self.trend:
            first, cross = np.outer(unit[0], unit[0]), np.outer(unit[0], unit[1])
            F = F + dt * cross
            Q = Q + self.drive[1, 1] * (dt**3 / 3 * first + dt**2 / 2 * (cross + cross.T))
        if self.mean is not None:
            F, Q = (pad(a, rows=1, columns=1) for a in (F, Q))
            F[..., -1, -1], F[..., 0, -1] = 1, (1 - F[..., 0, 0]) * self.mean
        return Dynamics(F, Q * xp.asarray(scale)[..., None, None])


def _decay_integral(rates: Any, dt: Any, xp: Any) -> Any:
    """The integral of `exp(-(rates[i] + rates[j]) t)` over a step."""
    both = rates + rates[:, None]
    safe = xp.where(both > 0, both, 1)
    return xp.where(both > 0, -xp.expm1(-safe * dt) / safe, dt)


@final
class SensorArray(eqx.Module):
    """The parameters of the equation above, with `x` counted from `mean`.

    Attributes:
        mean: Of the quantity.
        variance: Of the quantity, which is the prior's.
        rate: At which the quantity reverts to its mean. Zero lets it wander.
        intensity: Of the noise that drives the quantity, or its slope.
        offset: Each sensor's reading when the quantity is at its mean.
        gain: Each sensor's response to a lasting change.
        lag: See above.
        lag_rate: The rate of the low-pass copy, or `None` if there is no such state.
        effects: Of each covariate on each sensor.
        white: The covariance of the white errors.
        coloured: That of the coloured errors, or `None` if there are none.
        rates: The reciprocal of each coloured error's time constant.
        trend: Whether the slope is a random walk.
        noise: The structure of both covariances.
    """

    mean: Any
    variance: Any
    rate: Any
    intensity: Any
    offset: Any
    gain: Any
    lag: Any
    lag_rate: Any
    effects: Any
    white: Any
    coloured: Any
    rates: Any
    trend: bool = eqx.field(static=True)
    noise: str = eqx.field(static=True)

    def scaled(self, factor: Any) -> "SensorArray":
        """With every covariance times `factor`, which leaves the estimate's mean as it is."""
        return dataclasses.replace(
            self,
            variance=factor * self.variance,
            intensity=factor * self.intensity,
            white=factor * self.white,
            coloured=None if self.coloured is None else factor * self.coloured,
        )

    def for_fitting(self, dt: Any) -> Model:
        """The model of `x - mean` and of readings less their covariates' effects. It traces."""
        motion, H, cov = self._parts()
        prior = Gaussian(np.zeros(len(cov)), cov)
        dynamics, noise = motion.dynamics(dt), as_noise(self.white, self.noise)
        sensors = [H[i : i + 1] for i in range(len(H))]
        return Model(dynamics, sensors, noise, prior, offset=self.offset, predict_first=False)

    def finished(self, names: Sequence[str]) -> tuple[Model, Process]:
        """The model of `x` itself for one typical step, with a prior that suits any log."""
        motion, H, cov = self._parts()
        offset, size = self.offset - H[:, 0] * self.mean, len(cov)
        if self.rate > 0:
            motion, H = motion._replace(mean=float(self.mean)), pad(H, columns=1)
            mean = np.concatenate([[self.mean], np.zeros(size - 1), [1]])
            prior: Any = Gaussian(mean, np.pad(cov, (0, 1)))
        elif size > (flat := 1 + self.trend):
            prior = Diffuse(range(flat), rest=Gaussian(np.zeros(size - flat), cov[flat:, flat:]))
        else:
            prior = Diffuse()
        sensors = {name: H[i : i + 1] for i, name in enumerate(names)}
        dynamics, noise = motion.dynamics(1.0), as_noise(self.white, self.noise)
        return Model(dynamics, sensors, noise, prior, offset=offset, predict_first=False), motion

    def _parts(self) -> tuple[Process, Any, Any]:
        """The motion, the sensor matrix, and the covariance of the state at the first row."""
        xp, q, one = namespace(self), self.intensity, np.ones((1, 1))
        if self.trend:
            rates, columns = [0.0, 0.0], [self.gain, -self.lag]
            drive, cov = q * np.diag([0.0, 1.0]), self.variance * np.eye(2)
        elif self.lag_rate is None:
            rates, columns, drive, cov = [self.rate], [self.gain], q * one, self.variance * one
        else:
            # The second state `u` has the noise of `x` and decays at its own rate. Then
            # `change = u - x rate / lag_rate` is a high-pass copy of `x`.
            rates, drive = [self.rate, self.lag_rate], q * np.ones((2, 2))
            columns = [self.gain + self.lag * self.rate / self.lag_rate, -self.lag]
            cov = xp.diag(xp.asarray([self.variance, q / (2 * self.lag_rate)]))
        rates, H = xp.asarray(rates), xp.stack(columns, axis=1)
        if self.coloured is not None:
            # This drive leaves each error the variance that `coloured` states.
            root = xp.sqrt(2 * self.rates)
            own = self.coloured * root * root[:, None]
            drive = block_diagonal(drive, own)
            cov = block_diagonal(cov, own / (self.rates + self.rates[:, None]))
            rates, H = xp.concatenate([rates, self.rates]), xp.hstack([H, np.eye(len(H))])
        return Process(rates, drive, self.trend), H, cov
