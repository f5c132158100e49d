"""A belief with diffuse directions, kept beside an ordinary filter (de Jong's augmentation).

Write the initial state as a Gaussian plus `A d`, where the columns of `A` pick the diffuse states
and `d` has an infinite variance. The sum is diffuse along `A`, whatever that Gaussian is. Given
`d`, the ordinary filter has the mean `m + A d`, a covariance `P` that does not depend on `d`, and
the log-likelihood `l + s' d - d' J d / 2`. With `B = F A`, each step gives

    A <- (I - K H) B        s <- s + B' H' S^-1 e        J <- J + B' H' S^-1 H B

so the filter itself needs no change. Integrating `d` out leaves

    mean = m + A J^-1 s       cov = P + A J^-1 A'      l + (s' J^-1 s - log det J) / 2

As they stand, these formulas lose digits: powers of `F` make the columns of `A` parallel, a large
regressor makes `J` nearly singular, and a `d` far from zero makes the likelihood a difference of
huge terms. The substitution `d = shift + T d_new` changes none of the results, and is used to keep
`J` near the identity, `s` small, and the columns that no reading has seen far from parallel.

Once every state is determined, and `A J^-1 A'` is not much larger than `P`, the two sums can be
formed without losing digits. The belief then *collapses*: they become `m` and `P`, `A` becomes
zero, and each later step is the ordinary filter's alone.
"""

from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.loops import if_any
from jaxfusion.kalman.diffuse.basis import Basis, is_round_off
from jaxfusion.linalg.factorizations.ldl import whitener
from jaxfusion.linalg.products import (
    diagonal,
    from_diagonal,
    identity_like,
    matmul,
    restrict,
    sandwich,
    zero_where,
)
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.model import Model, with_prior
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import AbstractPrior, Gaussian, unchecked_gaussian
from jaxfusion.models.steps import cast, map_steps

# How far process noise may lower the scale of a state. A noise that tends to zero, as in a fit,
# would otherwise make its square underflow.
_MOST_REFINEMENT = 2.0**20


def with_value(x: Array, value: Array) -> Array:
    """`value`, which is `x` less some round-off, with the derivatives of `x`."""
    return lax.stop_gradient(value) + (x - lax.stop_gradient(x))


class Coordinates(NamedTuple):
    """The record that the choice of a basis for `d` keeps. None of it has a derivative.

    Attributes:
        seen: The coordinates that a reading has depended on.
        rank: How many coordinates reached the first row. The likelihood needs that many seen.
        scale: A typical small change of each state, so that pivots are chosen free of units.
        projector: `A L` from the last `echelon`, which projects onto the unseen columns.
        growth: The product of each step's `T` since the last `absorb`.
        variation: The least share by which an entry of `H` changes over time. If that passes for
            round-off, a coordinate that counts as unseen may have been seen.
        age: How many steps have rounded the unseen columns. No reading corrects their errors.
    """

    seen: Bool[Array, " diffuse"]
    rank: Float[Array, ""]
    scale: Float[Array, " state"]
    projector: Float[Array, "state state"]
    growth: Float[Array, "diffuse diffuse"]
    variation: Float[Array, ""]
    age: Float[Array, ""]


class Change(NamedTuple):
    """The substitution `d = shift + T d_new`, and the coordinates of `d_new`."""

    shift: Float[Array, " diffuse"]
    basis: Basis
    coordinates: Coordinates


class DiffusePart(NamedTuple):
    """What the readings so far say of `d`, and how the state depends on it.

    Attributes:
        sensitivity: `A`.
        score: `s`.
        information: `J`. Like `s`, it is zero for the coordinates that are not `seen`.
        log_likelihood: With `marginal()`, the part of the log-likelihood not yet reported.
        coordinates: What is known of the basis of `d`.
        collapsed: Whether `d` has been integrated out for good.
    """

    sensitivity: Float[Array, "state diffuse"]
    score: Float[Array, " diffuse"]
    information: Float[Array, "diffuse diffuse"]
    log_likelihood: Float[Array, ""]
    coordinates: Coordinates
    collapsed: Bool[Array, ""]

    @property
    def seen(self) -> Bool[Array, " diffuse"]:
        """The coordinates of `d` that a reading has depended on."""
        return self.coordinates.seen

    @property
    def undetermined(self) -> Bool[Array, " state"]:
        """The states that depend on a coordinate that no reading has seen."""
        return ((self.sensitivity != 0) & ~self.seen[None]).any(-1)

    def whitener(self) -> Float[Array, "diffuse diffuse"]:
        """`W`, with `W' W = J^-1` on the seen coordinates and zero elsewhere."""
        return jnp.where(self.seen[None], whitener(restrict(self.information, self.seen))[0], 0)

    def estimate(self) -> Float[Array, " diffuse"]:
        """The most likely `d`, which is `J^-1 s`."""
        W = self.whitener()
        return matmul(matmul(W, self.score), W)

    def marginal(self) -> Float[Array, ""]:
        """`(s' J^-1 s - log det J) / 2`, over the seen coordinates."""
        W, pivots = whitener(restrict(self.information, self.seen))
        z = matmul(W, jnp.where(self.seen, self.score, 0))
        return (z * z - jnp.log(pivots)).sum() / 2

    def predicted(self, transition: Float[Array, "state state"]) -> "DiffusePart":
        """After a move: `A <- F A`."""
        B = matmul(transition, self.sensitivity)
        size = matmul(jnp.abs(transition), jnp.abs(self.sensitivity))
        cancelled = ~self.seen[None] & is_round_off(B, size, self.coordinates.age)
        return self._replace(sensitivity=zero_where(cancelled, B))

    def changed(self, change: Change) -> "DiffusePart":
        """In terms of `d_new`, where `d = shift + T d_new`. The caller adds `A shift` to `m`.

        A <- A T      s <- T' (s - J shift)      J <- T' J T
        l <- l + s' shift - shift' J shift / 2 + log |det T|
        """
        shift, basis, coordinates = change
        T, pull = basis.transform, matmul(self.information, shift)
        terms = matmul(self.score - pull / 2, shift) + basis.log_det
        return self._replace(
            sensitivity=with_value(matmul(self.sensitivity, T), basis.sensitivity),
            score=matmul(self.score - pull, T),
            information=sandwich(T.T, self.information),
            log_likelihood=self.log_likelihood + terms,
            coordinates=coordinates,
        )


@final
class DiffuseBelief(AbstractPrior):
    """A belief that may still have diffuse directions. It can start a run, as a prior does.

    Attributes:
        given: The ordinary filter's belief, given `d = 0`.
        part: What is known of `d`.
    """

    given: Gaussian
    part: DiffusePart

    @property
    def mean(self) -> Float[Array, " state"]:
        """That of `resolved`, so that a wrapper can read any belief in one way."""
        return self.resolved().mean

    @property
    def cov(self) -> Float[Array, "state state"]:
        """That of `resolved`."""
        return self.resolved().cov

    def resolved(self) -> Gaussian:
        """The belief as users see it: `d` is integrated out, and undetermined states are NaN."""

        def given() -> Gaussian:
            return unchecked_gaussian(self.given.mean, self.given.cov)

        belief = if_any(~self.part.collapsed, self.integrated, given)
        return mark_undetermined(belief, self.part.undetermined)

    def integrated(self) -> Gaussian:
        """The belief with the seen coordinates of `d` integrated out, and the others at zero."""
        part, W = self.part, self.part.whitener()
        root = matmul(part.sensitivity, W.T)
        mean = self.given.mean + matmul(root, matmul(W, part.score))
        return unchecked_gaussian(mean, self.given.cov + matmul(root, root.T))

    def shifted(self, new: Gaussian, old: Gaussian) -> "DiffuseBelief":
        """This belief with `new - old` added to its mean and covariance."""
        mean, cov = self.given.mean + (new.mean - old.mean), self.given.cov + (new.cov - old.cov)
        return DiffuseBelief(unchecked_gaussian(mean, cov), self.part)

    @property
    def origin(self) -> Origin:
        return self.given.origin

    def check(self, dynamics: Dynamics) -> None:
        self.given.check(dynamics)

    def gaussian(self, dynamics: Dynamics) -> Gaussian:
        return Diffuse().gaussian(dynamics)


def resolved(belief: Gaussian | DiffuseBelief) -> Gaussian:
    """A method's belief as users see it."""
    return belief.resolved() if isinstance(belief, DiffuseBelief) else belief


def mark_undetermined(belief: Gaussian, unknown: Bool[Array, "*batch n"]) -> Gaussian:
    """`belief` with an infinite variance for the `unknown` states, and NaN for the rest of them."""
    marks = np.where(np.eye(unknown.shape[-1]), np.inf, np.nan).astype(belief.cov.dtype)
    either = unknown[..., :, None] | unknown[..., None, :]
    return unchecked_gaussian(
        jnp.where(unknown, jnp.nan, belief.mean),
        jnp.where(either, jnp.broadcast_to(marks, either.shape), belief.cov),
    )


def initial_belief(model: Model, prior: Diffuse, dtype: Any) -> DiffuseBelief:
    """The belief that `prior` stands for.

    Given `d`, each diffuse state has the variance `scale^2`. It must be positive, or a noiseless
    reading would have a singular `S`.
    """
    diffuse, F = prior.flat(model.state_size), model.dynamics.transition
    places, proper = np.flatnonzero(diffuse), cast(prior.proper(model.dynamics), dtype)
    scale = _resolution(lax.stop_gradient(model)).astype(dtype)
    A = jnp.asarray(np.eye(len(diffuse), dtype=dtype)[:, places])
    zero = jnp.zeros(len(places), dtype)
    log_likelihood, moves = zero[0], with_prior(model, prior).moves_first
    if moves is not False:
        volume = _log_volume((F[0] if F.ndim > 2 else F)[np.ix_(places, places)])
        log_likelihood = jnp.where(moves, volume, 0)
    cov = proper.cov + from_diagonal(jnp.where(diffuse, scale**2, 0))
    growth = from_diagonal(1 / scale[places])
    coordinates = Coordinates(
        zero != 0,
        zero[0],
        scale,
        matmul(A, A.T),
        growth,
        _least_variation(model).astype(dtype),
        zero[0],
    )
    part = DiffusePart(
        A, zero, from_diagonal(zero), log_likelihood.astype(dtype), coordinates, jnp.array(False)
    )
    return DiffuseBelief(unchecked_gaussian(proper.mean, cov), part)


def _least_variation(model: Model) -> Float[Array, ""]:
    """The least range of an entry of `H` that changes over time, as a share of its size."""
    H = lax.stop_gradient(model.sensor_matrix).reshape(-1, model.reading_size, model.state_size)
    change, size = H.max(0) - H.min(0), jnp.abs(H).max(0)
    return jnp.where(change > 0, change / size, 1).min()


def _log_volume(F: Array) -> Array:
    """`log |det F|`, or zero if `F` is singular.

    Adding it to the log-likelihood makes the diffuse density equal to one at the first row, and not
    a step earlier. Otherwise a fit could raise the likelihood just by shrinking `F`.
    """
    invertible = jnp.isfinite(jnp.linalg.slogdet(lax.stop_gradient(F))[1])
    return jnp.linalg.slogdet(jnp.where(invertible, F, identity_like(F)))[1]


def _resolution(model: Model) -> Float[Array, " state"]:
    """For each state, about the smallest change that a reading would notice.

    That is the least `std(innovation) / |H|` over readings and steps, for a known previous state.
    Any positive value gives the same result. This one is in the units of the state, and is never so
    large that a variance of its square would cost digits. It is a power of two, so that scaling by
    it is exact.
    """
    n, m = model.state_size, model.reading_size

    def largest(array: Array, rank: int) -> Array:
        return array.max(0) if array.ndim > rank else array

    H, F = jnp.abs(model.sensor_matrix), largest(jnp.abs(model.dynamics.transition), 2)
    q = diagonal(model.dynamics.process_cov)
    moving = (H**2 * q[..., None, :]).sum(-1)
    variance = map_steps(lambda noise: noise.structure(m).variances, model.noise) + moving
    weight = largest(jnp.where(variance > 0, lax.rsqrt(variance), 0), 1)
    gain = (largest(H, 2) * jnp.where(weight > 0, weight, 1)[:, None]).max(0)
    # A state that no sensor reads is noticed through those that it drives. It may drive them for
    # many short steps between two readings, so their process noise is the safer yardstick.
    q, read = largest(q, 1), gain > 0
    of_noise = jnp.where(q > 0, lax.rsqrt(q), 0)
    gain, finer = lax.fori_loop(
        1,
        n,
        lambda _, s: jnp.where(s > 0, s, (s[..., None] * F[None]).max(1)),
        jnp.stack([gain, jnp.where(read, jnp.maximum(gain, of_noise), 0)]),
    )
    gain = jnp.where(read, gain, jnp.clip(finer, gain, _MOST_REFINEMENT * gain))
    return jnp.ldexp(jnp.ones_like(gain), -jnp.frexp(gain)[1])
