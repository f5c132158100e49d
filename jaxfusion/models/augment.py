"""Sensor errors that are not white, as further states of the model.

The new states come after the old ones, and the new entries of the process noise likewise. Each
builder can be traced, so a function that calls them can be fitted by `fit_parameters`.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfusion.linalg.equations.stein import spectral_radius
from jaxfusion.models import checks
from jaxfusion.models.arma import companion
from jaxfusion.models.components import side_by_side
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import Axis, Labels, Readings, require, select
from jaxfusion.models.labels.axes import Matcher
from jaxfusion.models.matrices import beside, block_diagonal, namespace, pad, product
from jaxfusion.models.model import Model, check_linear, check_model, labels_of
from jaxfusion.models.motion import random_walk
from jaxfusion.models.names import with_more
from jaxfusion.models.priors import AbstractPrior, Gaussian, unchecked_gaussian
from jaxfusion.models.stationary import Stationary

SensorChoice = str | Iterable[str] | None


def with_bias(
    model: Model,
    intensity: Any,
    *,
    sensors: SensorChoice = None,
    dt: Any = 1.0,
    prior: AbstractPrior | None = None,
) -> Model:
    """Add a drifting bias to each reading of some sensors.

    ```text
    y[t] = H x[t] + b[t] + v[t]        b[t] = b[t-1] + e[t]        cov(e) = intensity dt
    ```

    Unknown biases on every sensor cannot be told from an unknown level, and all stay undetermined.
    Leave one sensor without, or give the biases a `prior`.

    Args:
        model: The model.
        intensity: The variance that a bias gains in a unit of time: one number for all, one for
            each biased reading, or their covariance. Zero makes the bias constant.
        sensors: The names of the biased sensors, in the order of the new states. By default all.
        dt: The length of a step, or a vector with that of each step.
        prior: Of the biases. By default `Diffuse()`.

    Example:
        ```python
        biased = jf.with_bias(model, 1e-4, sensors="right")
        bias = jf.smooth(biased, y).mean[:, -1]
        ```
    """
    loading, channels = _selection(model, sensors)
    intensity = _channel_cov(intensity, "intensity", loading.shape[1], channels)
    prior = Diffuse() if prior is None else prior
    if not isinstance(prior, Gaussian | Diffuse):
        raise ValueError(f"prior is a {type(prior).__name__}. Pass Gaussian(...) or Diffuse().")
    require(channels, Labels.of(prior).state)
    return _append(model, random_walk(intensity, dt), loading, prior)


def with_coloured_noise(
    model: Model,
    ar: Any,
    variance: Any,
    *,
    ma: Any = None,
    sensors: SensorChoice = None,
    shared: Any = False,
) -> Model:
    """Add stationary ARMA noise to the readings, on top of the model's white noise.

    ```text
    c[t] + a1 c[t-1] + ... + ap c[t-p] = b0 e[t] + ... + bq e[t-q]      var(e) = variance
    ```

    A lag is one row. The first new states are `c[t]`, one for each channel: a channel is a reading
    of the chosen sensors, or a shared disturbance. The white noise may be zero.

    Args:
        model: The model.
        ar: `[1, a1, ..., ap]`, as in `scipy.signal.lfilter`: `[1, -0.9]` is `c[t] = 0.9 c[t-1] +
            e[t]`. Give one list for all channels, one for each, or a list of matrices.
        variance: Of `e`: one number for all channels, one for each, or their covariance.
        ma: `[b0, ..., bq]`, in the same forms as `ar`. By default `[1]`.
        sensors: The names of the sensors that have this noise. By default all.
        shared: `True` for one disturbance that enters all their readings alike, or a loading matrix
            with a row for each of their readings and a column for each disturbance.

    Raises:
        ValueError: If a concrete `ar` is not stationary. A traced one gives a NaN prior.

    Example:
        ```python
        own = jf.with_coloured_noise(model, [[1, -0.9], [1, -0.5]], [0.1, 0.2])
        both = jf.with_coloured_noise(own, [1, -0.99], 0.01, shared=True)
        ```
    """
    channels: Matcher
    loading, channels = _selection(model, sensors)
    if shared is not False:
        count, readings, channels = loading.shape[1], channels, Axis()
        U = checks.as_matrix(
            np.ones((count, 1), loading.dtype) if shared is True else shared,
            "shared",
            (readings, channels),
        )
        reason = f"the chosen sensors give {count} readings"
        checks.check_shape(U, "shared", (count, U.shape[-1]), reason)
        loading = product(loading, U)
    count = loading.shape[-1]
    ar, ma = _per_channel(ar, "ar", count, channels), _per_channel(ma, "ma", count, channels)
    F, G, output = companion(ar, ma)
    if checks.is_concrete(F) and (radius := spectral_radius(F)) >= 1:
        raise ValueError(
            f"ar has a root of modulus {radius:.6g}, so the noise is not stationary. Check its "
            "signs (c[t] = 0.9 c[t-1] + e[t] is [1, -0.9]), or use with_bias for a random walk."
        )
    noise = Dynamics(F, _channel_cov(variance, "variance", G.shape[1], channels), noise_gain=G)
    return _append(model, noise, product(loading, output), Stationary())


def with_lagged_cross_cov(model: Model, cross_cov: Any) -> Model:
    """Correlate each row's sensor noise with the next step's process noise: MATLAB's `N`.

    ```text
    cov(w[t+1], v[t]) = N
    ```

    The new states hold `w[t+1]`. As the process noise of step `t`, it has an ordinary `cross_cov`:

    ```text
    [x; w+][t] = [[F, G], [0, 0]] [x; w+][t-1] + [0; I] w[t+1]
    ```

    `R` keeps its structure and may be singular. Add biases and coloured noise afterwards.

    Args:
        model: A model with `predict_first=True` and no `cross_cov`.
        cross_cov: `N`, with a row for each entry of `w` and a column for each reading.

    Example:
        ```python
        lagged = jf.with_lagged_cross_cov(model, [[0.1, 0.0]])
        ```
    """
    check_linear(model, "with_lagged_cross_cov")
    if model.cross_cov is not None:
        raise ValueError(
            "The model already has a cross_cov, and the process noise can be correlated with one "
            "row of readings only. Remove it with model.replace(cross_cov=None)."
        )
    if not (model.predict_first or (checks.is_concrete(model.prior) and model.moves_first)):
        raise ValueError(
            "With predict_first=False the first row's noise is correlated with nothing, so N would "
            "be lost there. Use predict_first=True, with a prior for the step before the first row."
        )
    old, labels = model.dynamics, labels_of(model)
    N = checks.as_matrix(cross_cov, "cross_cov (N)", (labels.noise, labels.readings))
    n, p, m, dtype = model.state_size, old.noise_size, model.reading_size, model.dtype
    reason = f"the process noise has {p} entries and the sensors give {m} readings"
    checks.check_shape(N, "cross_cov (N)", (p, m), reason)
    xp = namespace(old, N)
    first = Q = xp.asarray(old.noise_cov)
    if Q.ndim > 2:
        # Row t now needs Q[t+1]. The last row repeats its own Q, with N = 0, as w[T] is never used.
        first, Q = Q[0], xp.concatenate([Q[1:], Q[-1:]])
        if N.shape[:-2] not in ((), (len(Q),)):
            raise ValueError(f"cross_cov (N) has {len(N)} rows in time, but Q has {len(Q)}.")
        N = xp.where(np.arange(len(Q))[:, None, None] < len(Q) - 1, xp.asarray(N), 0)
    G = _noise_gain(old)
    dynamics = Dynamics(
        pad(beside(old.transition, G), rows=p),
        Q,
        noise_gain=np.eye(n + p, p, -n, dtype),
        control=None if old.control is None else pad(old.control, rows=p),
        state_names=with_more(old.state_names, "x", p),
        noise_names=old.noise_names,
    )
    first_noise = Gaussian(np.zeros(p, dtype), first)
    return _extended(
        model,
        labels,
        dynamics=dynamics,
        sensors={name: pad(H, columns=p) for name, H in model.sensors.items()},
        prior=_joint_prior((model.prior, old), (first_noise, Dynamics(first, first))),
        cross_cov=N,
    )


def _append(model: Model, new: Dynamics, loading: Any, prior: AbstractPrior) -> Model:
    """`model` with independent further states, of which the readings gain `loading @ states`."""
    prior.check(new)
    for name, steps in (("dt", new.transition.shape[:-2]), ("shared", loading.shape[:-2])):
        if steps and model.steps not in (None, *steps):
            raise ValueError(f"{name} has {steps[0]} steps, but the model has {model.steps}.")
    old, H, S = model.dynamics.linear_part, beside(model.sensor_matrix, loading), model.cross_cov
    states = with_more(old.state_names, "x", new.state_size)
    dynamics = side_by_side([old, new], states, with_more(old.noise_names, "w", new.noise_size))
    labels = Labels.of(model)
    labels.include(new)
    return _extended(
        model,
        labels,
        dynamics=dynamics if old is model.dynamics else model.dynamics.with_linear_part(dynamics),
        sensors=model.sensors_with(H),
        prior=_joint_prior((model.prior, old), (prior, new)),
        cross_cov=None if S is None else pad(S, rows=new.noise_size),
    )


def _extended(model: Model, labels: Labels, **changes: Any) -> Model:
    """`model.replace` for changes that only append states, so that the labels still hold."""
    extended = model.replace(**changes)
    labels.sensors = None
    labels.attach(extended)
    return extended


def _joint_prior(*parts: tuple[AbstractPrior, Dynamics]) -> AbstractPrior:
    """The prior of two independent groups of states, each given with its dynamics."""
    flat = np.concatenate(
        [
            prior.flat(d.state_size) if isinstance(prior, Diffuse) else np.zeros(d.state_size, bool)
            for prior, d in parts
        ]
    )
    if flat.all():
        return Diffuse()
    joined: AbstractPrior = Stationary()
    rests = [prior.rest if isinstance(prior, Diffuse) else prior for prior, _ in parts]
    if not all(isinstance(rest, Stationary | None) for rest in rests):
        a, b = (p.proper(d) if isinstance(p, Diffuse) else p.gaussian(d) for p, d in parts)
        mean = namespace(a, b).concatenate([a.mean, b.mean])[~flat]
        cov = block_diagonal(a.cov, b.cov)[np.ix_(~flat, ~flat)]
        with jax.ensure_compile_time_eval():
            joined = unchecked_gaussian(jnp.asarray(mean), jnp.asarray(cov), parts[0][0].origin)
    return Diffuse(np.flatnonzero(flat), rest=joined) if flat.any() else joined


def _selection(model: Model, sensors: SensorChoice) -> tuple[Any, Readings]:
    """The columns of the identity that belong to these sensors, and the axis of their readings."""
    check_model(model)
    known, columns = model.sensor_names, model.columns
    names = [sensors] if isinstance(sensors, str | int) else known if sensors is None else sensors
    names = list(names)
    if not names or len(set(names)) < len(names) or not set(names) <= set(known):
        raise ValueError(f"sensors is {names}. Name some of {', '.join(known)}, each once.")
    eye = np.eye(model.reading_size, dtype=model.dtype)
    return np.hstack([eye[:, columns[name]] for name in names]), labels_of(model).readings.only(
        names
    )


def _channel_cov(value: Any, name: str, channels: int, matcher: Matcher) -> Array:
    """A covariance of the channels, from one variance for all, one for each, or a matrix."""
    axis = Axis(definitive=True)
    cov = checks.as_floats(value, name, axes=(axis, axis), rank=1)
    cov = select(cov, matcher, axis.labels, name, *range(cov.ndim))
    if cov.shape not in ((), (channels,), (channels, channels)):
        raise ValueError(
            f"{name} has shape {cov.shape}, but there are {channels} channels. Give one number, "
            f"{channels} numbers, or a covariance of shape {(channels, channels)}."
        )
    if cov.ndim < 2:
        cov = namespace(cov).asarray(cov).reshape(1, -1) * np.eye(channels, dtype=cov.dtype)
    return checks.as_covariance(cov, name)


def _per_channel(value: Any, name: str, channels: int, matcher: Matcher) -> Any:
    """The coefficients of a polynomial as `(lag, channel, channel)`, from any of their forms."""
    if value is None:
        return None
    # A table has a row for each channel. In a list of tables, each is the matrix of one lag.
    of_matrices = isinstance(value, list | tuple) and any(getattr(a, "ndim", 0) == 2 for a in value)
    array = checks.as_floats(value, name, axes=(matcher, matcher if of_matrices else Axis()))
    if array.ndim == 3 and array.shape[1] == channels:
        return array
    if array.ndim == 0 or array.shape[:-1] not in ((), (channels,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {channels} channels. List the "
            f"coefficients from lag zero up, in the shape (lags,), ({channels}, lags) or "
            f"(lags, {channels}, {channels})."
        )
    lags = namespace(array).asarray(array).T.reshape(array.shape[-1], -1, 1)
    return lags * np.eye(channels, dtype=array.dtype)[None]


def _noise_gain(dynamics: Dynamics) -> Any:
    """`G`, which is the identity if the dynamics have none."""
    G = dynamics.noise_gain
    return np.eye(dynamics.state_size, dtype=dynamics.transition.dtype) if G is None else G
