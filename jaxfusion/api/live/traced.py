"""A `build` function that is traced once, so that it is compiled together with the step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfusion._jax.packing import pack
from jaxfusion._jax.tracing import Keyed
from jaxfusion.api.live import compiled
from jaxfusion.kalman.linearize import trace_functions
from jaxfusion.linalg.small import SMALL, diagonal, epsilon
from jaxfusion.models import checks
from jaxfusion.models.labels import without_labels
from jaxfusion.models.model import Model, joint_cov


def trace_build(
    build: Callable[[Any], Model], inputs: np.ndarray | None, called: compiled.Setup, dt: float
) -> compiled.Setup | None:
    """The setup for steps of any length with such `inputs`, from what `build` computes now.

    It is `None` if `build` needs the value of `dt`, or if tracing does not give the model of
    `called`, which is what `build(dt)` gave.
    """

    def model_for(dt: Array) -> tuple[Model, Array]:
        model = without_labels(build(dt))
        trace_functions(model, None if inputs is None else inputs[0])
        return compiled.with_dtype(model, model.dtype, jnp), _is_valid(model)

    try:
        traced = called._replace(
            model=compiled.on_device(Keyed(model_for, 1.0).replay), varies=True
        )
    except Exception:  # A real fault in `build` is raised when it is called with a number.
        return None
    # A closure holds `dt` as an array only when it is traced, so functions are not compared.
    ours, theirs = (each.model_at(dt).unpack()[0].linear_part for each in (traced, called))
    if pack(ours).layout is not pack(theirs).layout:
        return None
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    agrees = all(np.allclose(a, b, rtol=epsilon(a) ** 0.5, atol=0) for a, b in pairs)
    return traced if agrees else None


def _is_valid(model: Model) -> Bool[Array, ""]:
    """Whether the traced arrays pass the checks that `Model` can make only of known values."""
    covariances = [model.dynamics.noise_cov]
    if not checks.is_concrete(model.noise):
        covariances += model.noise.covariances(model.reading_size)
    if model.cross_cov is not None:
        covariances.append(joint_cov(model))
    tests = [jnp.isfinite(a).all() for a in jax.tree.leaves(model) if not checks.is_concrete(a)]
    tests += [_is_semidefinite(cov) for cov in covariances if not checks.is_concrete(cov)]
    return jnp.array(tests, bool).all()


def _is_semidefinite(cov: Array) -> Bool[Array, ""]:
    """The test of `check_covariance` with half its tolerance, which leaves it the close cases."""
    tolerance, std = epsilon(cov) ** 0.5 / 2, jnp.sqrt(diagonal(cov))
    bound = std[..., :, None] * std[..., None, :]
    bounded = (abs(cov - cov.mT) <= tolerance * bound) & (abs(cov) <= (1 + tolerance) * bound)
    eye = jnp.broadcast_to(jnp.eye(cov.shape[-1], dtype=cov.dtype), cov.shape)
    rest, valid = cov / jnp.where(bound > 0, bound, 1) + tolerance * eye, bounded.all()
    if cov.shape[-1] > SMALL:
        return valid & jnp.isfinite(jnp.linalg.cholesky(rest)).all()
    while rest.shape[-1]:  # A matrix is definite if elimination meets only positive pivots.
        pivot = rest[..., :1, :1]
        valid &= (pivot > 0).all()
        rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * rest[..., :1, 1:] / pivot
    return valid
