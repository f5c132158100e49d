"""The two transforms that make correlated noises independent, each from a model to a model."""

import dataclasses
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion.api.fused import as_readings_with_shared_gaps, transform_rows, with_labels_of
from jaxfusion.linalg.small import (
    diagonal,
    epsilon,
    identity_like,
    matmul,
    restrict,
    semidefinite_root,
    semidefinite_whitener,
    symmetrize,
    zero_where,
)
from jaxfusion.linalg.tolerances import rank_tolerance
from jaxfusion.methods.sequential.method import as_order, positions
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, check_linear
from jaxfusion.models.noise import BlockNoise, DenseNoise
from jaxfusion.models.priors import AbstractPrior, Gaussian, standard_deviations, unchecked_gaussian
from jaxfusion.models.steps import cast, index_steps, map_steps
from jaxfusion.types.data import Data


def decorrelate_process(model: Model) -> Model:
    """An equivalent model without `cross_cov`, whose state is the pair `(x[t], w[t])`.

    The reading noise is regressed on the process noise, and what is left is independent of it. With
    `C` for the `cross_cov`,

    ```text
    T = C' Q^-1        y = [H, T] [x; w] + (v - T w)        cov(v - T w) = R - T C
    ```

    `Q` may be singular. The readings, their likelihood and the estimates of `x`, which comes first
    in the state, stay as they are. The new noise is dense. A model without `cross_cov` is returned
    unchanged.

    Example:
        ```python
        pair = jf.filter(jf.decorrelate_process(model), y)
        mean = pair.mean[:, : model.state_size]
        ```
    """
    check_linear(model, "decorrelate_process")
    if model.cross_cov is None:
        return model
    return with_labels_of(_decorrelate_process(without_labels(model)), model)


@eqx.filter_jit
@allow_rank_promotion()
def _decorrelate_process(model: Model) -> Model:
    model = cast(model, model.dtype)
    dynamics = model.dynamics
    n, p = dynamics.state_size, dynamics.noise_size

    def regress(now: Model) -> tuple[Array, Array]:
        assert now.cross_cov is not None
        W, R = semidefinite_whitener(symmetrize(now.dynamics.noise_cov)), now.noise_cov
        white, std = matmul(W, now.cross_cov), standard_deviations(R)
        rest = _zero_below(R - matmul(white.T, white), 4 * p * epsilon(R) * (std[:, None] * std))
        return jnp.concatenate([now.sensor_matrix, matmul(white.T, W)], axis=1), symmetrize(rest)

    def pad(matrix: Array, columns: int = 0) -> Array:
        return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, p), (0, columns)])

    gain = jnp.eye(n, dtype=model.dtype) if dynamics.noise_gain is None else dynamics.noise_gain
    matrix, noise_cov = map_steps(regress, model)
    pair = Dynamics(
        pad(dynamics.transition, p),
        dynamics.noise_cov,
        noise_gain=pad(gain) + jnp.eye(n + p, p, -n, dtype=model.dtype),
        control=None if dynamics.control is None else pad(dynamics.control),
    )
    return _replace_fields(
        model,
        dynamics=pair,
        sensor_matrix=matrix,
        noise=DenseNoise(noise_cov),
        prior=_pair_prior(model),
        cross_cov=None,
    )


def _pair_prior(model: Model) -> AbstractPrior:
    # The prior of w is N(0, Q). With predict_first=False, the first row's noise needs that T w.
    Q, prior = index_steps(model.dynamics, 0).noise_cov, model.prior

    def joined(mean: Array, cov: Array) -> Gaussian:
        return unchecked_gaussian(jnp.pad(mean, (0, len(Q))), jsl.block_diag(cov, Q), prior.origin)

    if not isinstance(prior, Diffuse):
        return joined(model.initial.mean, model.initial.cov)
    diffuse, proper = prior.flat(model.state_size), prior.proper(model.dynamics)
    rest = joined(proper.mean[~diffuse], proper.cov[~diffuse][:, ~diffuse])
    return Diffuse(np.flatnonzero(diffuse), rest=rest)


@final
class Decorrelated(eqx.Module):
    """Readings whose noises are independent from one sensor to the next.

    Attributes:
        model: Their model, which has a `BlockNoise` and no offset.
        readings: `transform @ (row - offset)` for each row, with NaN in the same cells.
        transform: It has a time axis if the model or the gaps vary by step.
    """

    model: Model
    readings: Float[Array, "*runs time reading"]
    transform: Float[Array, "*time reading reading"]


def decorrelate_sensors(
    model: Model, y: Any, *, order: Iterable[str | int] | None = None, observed: Any = None
) -> Decorrelated:
    """Take from each sensor's noise what those before it predict: block Gram-Schmidt.

    ```text
    v*[i] = v[i] - sum over earlier j of cov(v[i], v*[j]) cov(v*[j])^-1 v*[j]
    ```

    The readings, `H` and `cross_cov` are transformed alike. A sensor's new reading needs only those
    that came before it, and the estimates and the likelihood stay as they are. `R` may be singular.
    It is written out, so for thousands of sensors use `Sequential`, which keeps its structure.

    Args:
        model: The model. After `decorrelate_process`, all noises of the result are independent.
        y: Readings, as for `filter`. Runs must share their gaps.
        order: Every sensor once, by name or position. The columns keep their places.
        observed: Declares the gaps, as for `filter`.

    Example:
        ```python
        white = jf.decorrelate_sensors(jf.decorrelate_process(model), y)
        estimate = jf.filter(white.model, white.readings)
        ```
    """
    check_linear(model, "decorrelate_sensors")
    arrival = positions(model, as_order(order))
    data = as_readings_with_shared_gaps(model, y, observed)
    white = _decorrelate_sensors(without_labels(model), data, arrival)
    return dataclasses.replace(white, model=with_labels_of(white.model, model))


@eqx.filter_jit
@allow_rank_promotion()
def _decorrelate_sensors(model: Model, data: Data, order: tuple[int, ...]) -> Decorrelated:
    model = cast(model, data.readings.dtype)
    turn = np.repeat(np.argsort(order), model.sensor_sizes)
    blocks = BlockNoise([np.eye(size, dtype=model.dtype) for size in model.sensor_sizes])

    def step(now: Model, seen: Array | None) -> Any:
        R = now.noise_cov
        T, cov, error = _gram_schmidt(R if seen is None else restrict(R, seen), turn)

        def apply(A: Array) -> Array:
            A = A if seen is None else jnp.where(seen[:, None], A, 0)
            return _zero_below(matmul(T, A), matmul(error, jnp.abs(A)))

        cross = None if now.cross_cov is None else apply(now.cross_cov.T).T
        stacks = tuple(cov[rows[:, :, None], rows[:, None, :]] for rows in blocks.rows)
        return T, error, apply(now.sensor_matrix), cross, stacks

    T, error, matrix, cross, stacks = map_steps(step, model, data.observed)
    values = data.residuals(model)
    size = jnp.abs(values) if model.offset is None else jnp.abs(values) + jnp.abs(model.offset)
    readings = _zero_below(transform_rows(T, values), transform_rows(error, size))
    noise = eqx.tree_at(lambda noise: noise.stacks, blocks, stacks)
    return Decorrelated(
        _replace_fields(model, sensor_matrix=matrix, noise=noise, cross_cov=cross, offset=None),
        jnp.where(data.mask, readings, jnp.nan),
        T,
    )


def _gram_schmidt(R: Array, turn: np.ndarray) -> tuple[Array, Array, Array]:
    """The transform `T`, `T R T'`, and a bound on the rounding in the noiseless rows of `T`.

    With the readings sorted by their sensor's `turn`, let `v = L e` for a lower triangular `L` and
    a white `e = W v`. Earlier sensors explain the blocks of `L` left of its diagonal.
    """
    forward = np.argsort(turn, kind="stable")
    back = np.argsort(forward)
    root, W = semidefinite_root(R[forward][:, forward], identity_like(R))
    L, W = root.T[back][:, back], W[back][:, back]
    earlier = turn < turn[:, None]
    T = identity_like(R) - matmul(jnp.where(earlier, L, 0), W)
    own = jnp.where(turn == turn[:, None], L, 0)
    noiseless = ((own**2).sum(1) <= 4 * len(R) * epsilon(R) * diagonal(R))[:, None]
    own = jnp.where(noiseless, 0, own)
    # A redundant reading leaves pure rounding, which a filter would take for an exact measurement.
    std = standard_deviations(R)
    ratio = jnp.where(earlier & (std > 0), std[:, None] / jnp.where(std > 0, std, 1), 0)
    error = jnp.where(noiseless, rank_tolerance(R) * (jnp.abs(T) + ratio), 0)
    return T, matmul(own, own.T), error


def _zero_below(values: Array, rounding: Array) -> Array:
    """Zero in place of the values below `rounding`. Their derivatives are kept."""
    return zero_where(jnp.abs(values) < rounding, values)


def _replace_fields(model: Model, **fields: Any) -> Model:
    # Unlike `model.replace`, this does not trace each sensor's matrix separately.
    return eqx.tree_at(
        lambda model: [getattr(model, name) for name in fields],
        model,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )
