"""Finding the readings that the prediction and the other sensors contradict.

With innovations `e` of covariance `S`, let `L = S^-1` and `u = L e`. Given the prediction and all
other sensors, the innovation of sensor `s` is off by `L_ss^-1 u_s`, with covariance `L_ss^-1`. So

    u_s' L_ss^-1 u_s

is chi-squared, with a degree of freedom for each of its readings. Unlike the sensor's own NIS, this
does not blame it for a disturbance that the others share, and sees an outlier that such a
disturbance would hide. An outlier raises the others' statistics too, though less than its own, so
only the worst sensor is dropped before the test is made again. Sensors that are all wrong alike
agree with each other, so the worst is also dropped if the whole row's `e' L e` is too large.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxfusion._jax.loops import if_any
from jaxfusion.kalman.cross_cov import augment_cross_cov
from jaxfusion.kalman.diffuse.belief import DiffuseBelief
from jaxfusion.kalman.diffuse.update import choose_change
from jaxfusion.kalman.step import Step
from jaxfusion.linalg.factorizations.ldl import semidefinite_whitener
from jaxfusion.linalg.products import diagonal, matmul, sandwich
from jaxfusion.linalg.tolerances import rank_margin
from jaxfusion.models.priors import Gaussian


class _ChiSquared(NamedTuple):
    statistic: Array
    dof: Array


def ownership(sizes: tuple[int, ...]) -> Bool[np.ndarray, "sensor reading"]:
    """Which readings belong to each sensor."""
    return np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)


def readings_of(sensors: Bool[Array, " sensor"], sizes: tuple[int, ...]) -> Bool[Array, " reading"]:
    """Which readings belong to the chosen sensors."""
    return (ownership(sizes) & sensors[:, None]).any(0)


def failing_sensors(
    predicted: Gaussian | DiffuseBelief, step: Step, level: float
) -> Bool[Array, " sensor"]:
    """The sensors whose readings at this step fail the tests."""
    from scipy.special import chdtri

    sizes = step.model.sensor_sizes
    # The two tests share the level. With no degree of freedom there is nothing to fail.
    limits = np.append(np.inf, chdtri(np.arange(1, sum(sizes) + 1), level / 2))
    limits = limits.astype(step.values.dtype)

    def excess(test: _ChiSquared) -> Array:
        chosen = jnp.equal(*jnp.broadcast_arrays(test.dof[..., None], np.arange(len(limits))))
        return test.statistic - jnp.where(chosen, limits, 0).sum(-1)

    def drop_worst(search: tuple[Array, Array]) -> tuple[Array, Array]:
        failed, _ = search
        seen = step.data.mask & ~readings_of(failed, sizes)
        each, whole = map(excess, _tests(predicted, step, seen))
        worst = (np.arange(len(sizes)) == jnp.argmax(each)) & (each > -jnp.inf)
        worst &= (each > 0) | (whole > 0)
        return failed | worst, worst.any()

    start = jnp.zeros(len(sizes), bool), jnp.array(True)
    return lax.while_loop(lambda search: search[1], drop_worst, start)[0]


def _tests(
    predicted: Gaussian | DiffuseBelief, step: Step, seen: Array
) -> tuple[_ChiSquared, _ChiSquared]:
    """The test of each sensor, and that of the whole row, among the `seen` readings."""
    given = predicted.given if isinstance(predicted, DiffuseBelief) else predicted
    given, owns = augment_cross_cov(given, step.motion), ownership(step.model.sensor_sizes)
    H, R = step.sensors.matrix, step.sensors.noise.matrix(len(seen))
    W = semidefinite_whitener(jnp.where(seen[:, None] & seen[None], sandwich(H, given.cov) + R, 0))
    z = matmul(W, jnp.where(seen, step.values - matmul(H, given.mean), 0))
    L = matmul(W.T, W)
    magnitude = diagonal(L) * rank_margin(L)
    whole = _ChiSquared(matmul(z, z), _rank(W))
    if isinstance(predicted, DiffuseBelief):
        nothing = jnp.zeros((len(z), len(predicted.part.seen)), z.dtype)
        z, root, whole = if_any(
            ~predicted.part.collapsed,
            lambda: _without_diffuse(predicted, step, seen, W, z),
            lambda: (z, nothing, whole),
        )
        L -= matmul(root, root.T)
    own = semidefinite_whitener(jnp.where(owns.T @ owns, L, 0), magnitude)
    statistic = jnp.where(owns, matmul(own, matmul(z, W))[None] ** 2, 0).sum(1)
    return _ChiSquared(statistic, (owns & (diagonal(own) > 0)[None]).sum(1)), whole


def _without_diffuse(
    predicted: DiffuseBelief, step: Step, seen: Array, W: Array, z: Array
) -> tuple[Array, Array, _ChiSquared]:
    """Integrate the diffuse vector `d` out of the whitened innovations `z = X d + noise`.

    This is least squares on `z` and on what earlier rows say of `d`, in a basis where the design is
    orthonormal. Returns the residual of `z`, a root of what `S^-1` loses, and the test of the whole
    row. Each direction that this row is the first to see takes away a degree of freedom.
    """
    part, H = predicted.part, jnp.where(seen[:, None], step.model.sensor_matrix, 0)
    C, earlier = matmul(W, H), part.whitener()
    (_, basis, after), _ = choose_change(predicted, H, C, matmul(z, C))
    rows = matmul(C, basis.sensitivity), matmul(matmul(earlier, part.information), basis.transform)
    X = jnp.where(after.seen[None], jnp.concatenate(rows), 0)
    residual = jnp.concatenate([z, matmul(earlier, part.score)])
    for _ in range(2):  # The second pass removes the round-off that a large d leaves.
        residual -= matmul(X, matmul(residual, X))
    dof = _rank(W) + part.seen.sum() - after.seen.sum()
    whole = _ChiSquared(matmul(residual, residual), dof)
    return residual[: len(z)], matmul(W.T, X[: len(z)]), whole


def _rank(triangle: Array) -> Array:
    return (diagonal(triangle) > 0).sum()
