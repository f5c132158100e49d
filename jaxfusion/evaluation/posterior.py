"""Drawing whole paths of the state, given the readings.

This is the simulation smoother of Durbin and Koopman (2002). The smoother's error does not depend
on the readings. So a draw is the smoothed path, plus the error that the smoother makes on a run
that is simulated from the model.

The states of that run may grow far beyond its errors, which rounding would then lose. They are
never formed. Seen from the true path the state is zero: the prior's mean is off by a draw `a`, each
move is off by `G w`, and the readings are `-v`. The smoother's estimate of that is the error.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.chunks import map_chunks
from jaxfusion._jax.devices import with_auto_axes
from jaxfusion.api.inputs import as_data
from jaxfusion.api.lists import is_run_list
from jaxfusion.evaluation.draws import Draws
from jaxfusion.io.frames import check_step_labels
from jaxfusion.kalman import linear_run
from jaxfusion.kalman.diffuse.belief import DiffuseBelief
from jaxfusion.kalman.exact import Centralized
from jaxfusion.linalg.small import matmul
from jaxfusion.methods.choice import with_fallback
from jaxfusion.methods.delegating import layers
from jaxfusion.methods.recording import as_taken, starting_belief
from jaxfusion.methods.shadowed import with_any_start
from jaxfusion.models import checks
from jaxfusion.models.angles import wrap
from jaxfusion.models.labels import Labels, without_labels
from jaxfusion.models.model import Model, check_model, with_prior
from jaxfusion.models.priors import AbstractPrior, unchecked_gaussian
from jaxfusion.models.steps import cast, changed
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag, raise_on_failure

# Draws are made in chunks of about this many numbers, which bounds the memory. Each chunk computes
# the covariances again, so it has at least a few draws to share them.
_CHUNK_NUMBERS, _FEWEST_DRAWS = 2**20, 32


@with_auto_axes
def sample(
    key: PRNGKeyArray,
    model: Model,
    y: Any,
    method: AbstractMethod | None = None,
    *,
    draws: int | None = None,
    inputs: Any = None,
    observed: Any = None,
    throw: bool = True,
) -> Float[Array, "*runs draws time state"]:
    """Draw paths of the state from their joint distribution, given all readings.

    At each step the draws have the mean and covariance of `smooth`. They are also correlated over
    time as they should be, so they answer questions about a whole path, such as its highest point.
    Any covariance may be singular. A state that a `Diffuse` prior leaves undetermined is NaN. For a
    fixed key, the draws can be differentiated in the model and the readings.

    For a nonlinear model the draws are approximate. They come from the Gaussian posterior of the
    model as `Extended` or `Unscented` linearises it, so they follow the linearised dynamics and
    cannot show a second mode. Angles lie in `[-pi, pi]`.

    The arguments that are not listed here, and the failures, are those of `filter`.

    Args:
        key: A JAX random key.
        model: The model.
        y: The readings. Leading axes are runs, and their draws are independent.
        method: A form of the Kalman filter, or a method that edits each step and hands it to one,
            as `Unscented` and `Gated` do. The draws are given the steps as they were edited.
        draws: The number of paths for each run. By default one, without an axis for it. With the
            same key, asking for more keeps the first ones.
        throw: Whether a failure raises. If not, the draws of a failed run are NaN.

    Returns:
        An array of shape `(*runs, draws, time, state)`, with time in the order of the rows of `y`.

    Example:
        ```python
        paths = jf.sample(jax.random.key(1), model, y, draws=1000)
        chance_of_ever_passing_one = (paths[:, :, 0].max(1) > 1).mean()
        ```
    """
    _check_key(key)
    if is_run_list(model, y):
        raise ValueError(
            "sample takes one model, and runs of one length. Call it for each run, with a key of "
            "its own, or pad the shorter runs with rows of NaN and stack them."
        )
    check_model(model)
    if draws is not None:
        checks.check_count(draws, "draws")
    data = as_data(model, y, inputs, observed)
    for steps in Labels.times_within(method):
        check_step_labels(steps, y)

    def attempt(chosen: AbstractMethod) -> tuple[Array, Status]:
        return _sample(
            key, *without_labels((chosen, model)), data, None if draws is None else int(draws)
        )

    paths, status = with_fallback(attempt, method, model)
    return raise_on_failure(paths, status) if throw else paths


def _check_key(key: Any) -> None:
    typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = eqx.is_array(key) and not typed and key.dtype == "uint32"
    if not ((typed and key.ndim == 0) or (raw and key.ndim == 1)):
        raise ValueError(
            "key must be one JAX random key, and comes first: "
            "sample(jax.random.key(0), model, y, draws=100)."
        )


@eqx.filter_jit
@allow_rank_promotion()
def _sample(
    key: PRNGKeyArray, method: AbstractMethod, model: Model, data: Data, draws: int | None
) -> tuple[Array, Status]:
    method, model = cast((method, model), data.readings.dtype)
    innermost = layers(method)[-1]
    kalman = innermost if innermost.is_kalman else Centralized()
    runs, count = data.readings.shape[:-2], draws or 1
    numbers = math.prod(runs) * data.steps * (model.state_size + model.reading_size)
    chunks = -(-count // max(_CHUNK_NUMBERS // numbers, _FEWEST_DRAWS))

    def of_run(key: PRNGKeyArray, data: Data) -> tuple[Array, Status]:
        linear, used = as_taken(method, model, data)
        smoothed = method.smooth(model, data)
        if method.smoother_iterates:
            run = _last_iteration(method.assumed_model(model), data, smoothed)
            last = with_any_start(innermost, run.model)
            linear, used = as_taken(last, run.model, changed(run.data, observed=used))

        def error(draw: Array) -> Array:
            return _smoother_error(jax.random.fold_in(key, draw), kalman, linear, used, data.steps)

        errors = map_chunks(jax.vmap(error), jnp.arange(count), -(-count // chunks))
        lost = (~jnp.isfinite(errors).all(0) & jnp.isfinite(smoothed.mean)).any(-1)
        status = smoothed.status.otherwise(Status.first(flag(lost, Failure.NOT_FINITE)))
        paths = wrap(smoothed.mean[None] + errors, method.assumed_model(model).dynamics.angles)
        paths *= jnp.where(status.failed, jnp.nan, 1)
        return paths[0] if draws is None else paths, status

    if not runs:
        return of_run(key, data)
    data = jax.tree.map(lambda a: lax.collapse(a, 0, a.ndim - 2) if a.ndim > 2 else a, data)
    own, shared = eqx.partition(data, lambda a: a.ndim > 2)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(math.prod(runs)))
    results = jax.vmap(lambda key, own: of_run(key, eqx.combine(own, shared)))(keys, own)
    return jax.tree.map(lambda a: a.reshape(runs + a.shape[1:]), results)


def _last_iteration(model: Model, data: Data, smoothed: Estimate) -> linear_run.LinearRun:
    """The linear run in which an iterated smoother has found the `smoothed` covariances."""
    assumed = model.window(0, data.steps)
    # The iterations end on the smoothed states. The start and the noise of that path follow.
    path = linear_run.starting_path(assumed, smoothed)
    run, on_path = linear_run.along(path, assumed, data), changed(smoothed, mean=path.states)
    path = linear_run.smoothed_path(run, on_path, with_noise=not assumed.dynamics.additive)
    return linear_run.along(path, assumed, data)


def _smoother_error(
    key: PRNGKeyArray, kalman: AbstractMethod, model: Model, observed: Array | None, steps: int
) -> Float[Array, "time state"]:
    """A draw of the error, as at the top of this file. Under `vmap` over the key, only the means
    are computed for each draw."""
    draws = Draws(key, steps, float64=False)
    noise = draws.noise(model, jnp.arange(steps, dtype=jnp.uint32))
    parts = jnp.eye(model.state_size, dtype=model.dtype), None, _drawn_prior(draws, model)
    moved = eqx.tree_at(
        lambda m: (m.dynamics.control, m.offset, m.prior), model, parts, is_leaf=lambda a: a is None
    )
    return kalman.smooth(moved, Data(-noise.reading, observed, noise.process)).mean


def _drawn_prior(draws: Draws, model: Model) -> AbstractPrior:
    """The model's prior, with a draw of its own error for a mean.

    Where it is diffuse any mean gives the same estimate, so only its finite covariance is drawn.
    """

    def drawn(cov: Array) -> Array:
        return draws.initial(with_prior(model, unchecked_gaussian(jnp.zeros_like(cov[0]), cov)))

    prior = starting_belief(model)
    if not isinstance(prior, DiffuseBelief):
        return unchecked_gaussian(drawn(prior.cov), prior.cov)
    P, part = prior.given.cov, prior.part
    root = matmul(part.sensitivity, part.whitener().T)
    given = unchecked_gaussian(drawn(P + matmul(root, root.T)), P)
    return DiffuseBelief(given, part._replace(score=jnp.zeros_like(part.score)))
