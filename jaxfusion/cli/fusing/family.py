"""The models of the command: several sensors of one quantity.

    y[i] = gain[i] level + offset[i] + coloured[i] + white[i]

The state is the level, its slope if there is a trend, and the coloured errors if there are any. All
move in continuous time, which is counted in typical steps of the log. So one fit serves uneven
steps, rows picked from a long log, and a later log with another rate.
"""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

import jaxfusion as jf
from jaxfusion.models.noise import AbstractNoise

ORDERS = {"level": 1, "trend": 2}


@final
class Motion(eqx.Module):
    """How the state moves in continuous time.

    Attributes:
        order: 1 for a level that is a random walk, 2 if its slope is one.
        intensity: Of that random walk.
        rates: The reciprocal of each coloured error's time constant. It may be empty.
        drive: The intensity of the white noise that drives those errors.
    """

    order: int = eqx.field(static=True)
    intensity: Float[Array, ""]
    rates: Float[Array, " coloured"]
    drive: Float[Array, "coloured coloured"]

    @classmethod
    def of(cls, dynamics: jf.Dynamics, order: int) -> "Motion":
        """The motion whose `dynamics(1)` these are."""
        F, Q = np.asarray(dynamics.transition), np.asarray(dynamics.process_cov)
        rates = -np.log(np.maximum(np.diagonal(F)[order:], np.finfo(F.dtype).tiny))
        drive = Q[order:, order:] / _decayed(rates, 1.0)
        return cls(order, jnp.asarray(Q[order - 1, order - 1]), jnp.asarray(rates), drive)

    @property
    def coloured_cov(self) -> Float[Array, "coloured coloured"]:
        """The covariance at which the coloured errors settle."""
        return self.drive / (self.rates + self.rates[:, None])

    def dynamics(self, dt: Any) -> jf.Dynamics:
        """The exact step of length `dt`, or one for each entry of it."""
        signal = (jf.random_walk, jf.constant_velocity)[self.order - 1](self.intensity, dt)
        if not len(self.rates):
            return signal
        dt = jnp.asarray(dt)[..., None, None]
        F = jnp.exp(-self.rates * dt) * np.eye(len(self.rates))
        Q = self.drive * _decayed(self.rates, dt)
        join = jnp.vectorize(block_diag, signature="(a,a),(b,b)->(c,c)")
        return jf.Dynamics(join(signal.transition, F), join(signal.noise_cov, Q))


def _decayed(rates: Any, dt: Any) -> Array:
    """The integral of `exp(-(rates[i] + rates[j]) t)` over a step."""
    both = rates + rates[:, None]
    return jnp.where(both > 0, -jnp.expm1(-both * dt) / both, dt)


@final
class Family(eqx.Module):
    """Builds the model of a set of parameters, for `fit_parameters`.

    Attributes:
        count: The number of sensors.
        order: That of `Motion`.
        structure: Of the errors' covariance: "full", "independent", "common" or "identical".
        centred: Whether the offsets average zero and the gains one, for want of a reference.
        dt: The length of the rows' steps.
        vague: A wide prior for the level and slope. It compiles faster than `Diffuse`.
    """

    count: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    dt: Any
    vague: jf.Gaussian

    def __call__(self, params: dict[str, Any]) -> jf.Model:
        motion = self._motion(params)
        mean = jnp.pad(self.vague.mean, (0, len(motion.rates)))
        prior = jf.Gaussian(mean, block_diag(self.vague.cov, motion.coloured_cov))
        return self._model(params, motion.dynamics(self.dt), prior, range(self.count))

    def finished(self, params: dict[str, Any], names: tuple[str, ...]) -> jf.Model:
        """The model for one typical step, with a prior that suits any log."""
        motion, prior = self._motion(params), jf.Diffuse()
        if len(motion.rates):
            settled = jf.Gaussian(np.zeros(self.count), motion.coloured_cov)
            prior = jf.Diffuse(range(self.order), rest=settled)
        return self._model(params, motion.dynamics(1.0), prior, names)

    def starting_noise(self, variances: np.ndarray) -> Any:
        """The parameters of uncorrelated errors with about these variances."""
        match self.structure:
            case "full":
                return jf.Covariance(np.diag(variances))
            case "common":
                return {"own": jf.Positive(variances), "shared": jf.Positive(variances.min() / 2)}
            case "identical":
                correlation = jf.Bounded(0.0, -1 / (self.count - 1), 1)
                return {"variance": jf.Positive(variances.mean()), "corr": correlation}
        return jf.Positive(variances)

    def _noise(self, values: Any) -> AbstractNoise:
        match self.structure:
            case "full":
                return jf.DenseNoise(values)
            case "common":
                own = jf.IndependentNoise(values["own"])
                return jf.CommonModeNoise(own, values["shared"], np.ones((self.count, 1)))
            case "identical":
                return jf.ExchangeableNoise(values["variance"], values["variance"] * values["corr"])
        return jf.IndependentNoise(values)

    def _motion(self, params: dict[str, Any]) -> Motion:
        if "coloured" not in params:
            return Motion(self.order, params["signal"], jnp.zeros(0), jnp.zeros((0, 0)))
        rates = 1 / jnp.broadcast_to(params["memory"], self.count)
        # This drive leaves each error the variance that its parameter states.
        root = jnp.sqrt(2 * rates)
        drive = self._noise(params["coloured"]).matrix(self.count) * (root * root[:, None])
        return Motion(self.order, params["signal"], rates, drive)

    def _model(self, params: Any, dynamics: jf.Dynamics, prior: Any, names: Any) -> jf.Model:
        gain, offset = params.get("gain", np.ones(self.count)), params["offset"]
        if self.centred:
            gain = gain / gain.mean()
            offset = offset - gain * offset.mean()
        rest = np.eye(self.count, dynamics.state_size - self.order)
        H = jnp.hstack([gain[:, None] * np.eye(1, self.order), rest])
        sensors = {str(name): H[i : i + 1] for i, name in enumerate(names)}
        noise = self._noise(params["noise"])
        return jf.Model(dynamics, sensors, noise, prior, offset=offset, predict_first=False)
