"""A `build` function that is traced once, so that it is compiled together with the step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfusion._jax import loops
from jaxfusion._jax.packing import Packed, aligned, in_calling_thread, pack, uses_x64
from jaxfusion._jax.tracing import Keyed
from jaxfusion.api.live import compiled
from jaxfusion.api.live.belief import Belief, PackedBelief, lazy_belief
from jaxfusion.api.live.step import next_step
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
        return compiled.with_dtype(model, model.dtype), _is_valid(model)

    try:
        traced = called._replace(build=compiled.on_device(Keyed(model_for, 1.0).replay))
    except Exception:  # A real fault in `build` is raised when it is called with a number.
        return None
    # A closure holds `dt` as an array only when it is traced, so functions are not compared.
    ours, theirs = (each.at(dt).model.unpack()[0].linear_part for each in (traced, called))
    if pack(ours).layout is not pack(theirs).layout:
        return None
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    agrees = all(np.allclose(a, b, rtol=epsilon(a) ** 0.5, atol=0) for a, b in pairs)
    return traced if agrees else None


def advance(
    setup: compiled.Setup, last: Belief, dt: float, inputs: Any, row: np.ndarray
) -> Belief | None:
    """The belief one step after `last`, or `None` unless `setup` is traced and all goes well."""
    if setup.build is None or row.dtype != setup.dtype:
        return None
    if inputs is not None and inputs.dtype != setup.dtype:
        return None
    earlier: Any = last._deferred
    if earlier is not None and earlier.setup.build is setup.build:
        before, step, setup = earlier.state, earlier.step + 1, earlier.setup
    elif last.mean.shape == setup.shape and setup.steps is None:
        before, step = pack(_state_of(last, np.True_)), int(last.step) + 1
        setup = setup.continuing(last)
    else:
        return None
    message = [dt, *row.tolist()]
    if inputs is not None:
        message += inputs[0].tolist()
    real = np.float64 if uses_x64() else np.float32
    mean, state = _step(setup.packed_method, setup.build, before, aligned(message, real))
    if np.asarray(state.vectors[0]).item(0) != 1:  # The state begins with whether it went well.
        return None
    deferred = Deferred(state, before, dt, setup, step, inputs, row)
    return lazy_belief(mean=mean, _deferred=deferred, _method=setup.kept)


@jax.jit
def _step(method: Packed, build: Packed, state: Packed, message: Array) -> tuple[Array, Packed]:
    """The mean and the state after a step, which is `_state_of` packed."""
    message, (_, mean, cov, end) = in_calling_thread(message), state.unpack()
    start = end or compiled.unpack_carry((mean, cov))
    unpacked, model_for = method.unpack(), build.unpack()

    def run(message: Array) -> tuple[Any, ...]:
        model, valid = model_for(message[0])
        row, inputs = jnp.split(message[1:].astype(model.dtype), [model.reading_size])
        given = inputs[None] if inputs.size else None
        belief = next_step(unpacked, model, start, jnp.int32(0), given, row)
        return _state_of(belief, valid & belief.status.ok)

    after = loops.run_once(run, message)
    return after[1], pack(after)


class Deferred(NamedTuple):
    """The result of a step, and what is needed to run it again for the fields that it left out."""

    state: Packed
    before: Packed
    dt: float
    setup: compiled.Setup
    step: int
    inputs: np.ndarray | None
    row: np.ndarray

    def cov(self) -> Array:
        """The covariance."""
        return _cov_of(self.state)

    def packed(self) -> PackedBelief:
        """The other fields."""
        (_, mean, cov, start), end = self.before.unpack(), self.state.unpack()[-1]
        setup = self.setup.at(self.dt)
        carry = (mean, cov) if start is None else pack(start)
        rest = compiled.advance_packed(setup, carry, self.step, self.inputs, self.row)[2]
        end = None if end is None else pack(end)
        return PackedBelief(rest, end, self.step, self.row, setup.packed_method)


def _state_of(belief: Belief, went_well: Any) -> tuple[Any, ...]:
    """All that the next step needs of a belief."""
    return went_well, belief.mean, belief.cov, belief._end


@jax.jit
def _cov_of(state: Packed) -> Array:
    return state.unpack()[2]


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
