"""The backward pass under a diffuse start.

At step `t` the state is `m + A d[t] + e`, where `e` is the ordinary filter's error and `d[t]` the
diffuse vector in that step's basis. Write the last `d` as its estimate plus `W' z`, for a standard
normal `z`. Given `z` the model is an ordinary one, and every mean is linear in `z`. So the ordinary
smoother gives the covariance, its `r` gets a column for each derivative `R` in `z`, and `z` adds
`R R'` to the covariance.

If the belief collapsed, the last `d` is that of its collapse. To the later steps `B z`, for
`B = A W'`, is process noise, and the ordinary smoother is all that they need. Its `r` and `N` give

    E(z) = B' r        cov(z) = I - B' N B        cov(e, z) = -P N B

So `z` adds the symmetric part of `R Y'`, where the columns `Y` follow the same recursion as `R`,
from `d = W' cov(z)` and `r = -2 N B`. At the end of a run `N` is zero, and `Y` is `R`.

Going back, each step undoes its `absorb`, and then its change of basis. `absorb` moved the noise
`g = L e - w` into `d`, for an independent standard normal `w`, and left the error `e - U g`. That
noise is independent of the earlier readings, and reaches the later ones only through the new `e`.
With `G = cov(g, e)`, and the `r` and `N` of the ordinary smoother, all the readings give

    E(g) = G r        cov(g) <- cov(g) - G N G'        cov(g, d[t]) = G C

where `P C` is the covariance of `e` with `d[t]`. A scan carries `C` and `V = cov(d[t])`, given `z`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.loops import if_any
from jaxfusion.kalman import smoother
from jaxfusion.kalman.diffuse.basis import ROUNDINGS, clean_product
from jaxfusion.kalman.diffuse.belief import DiffuseBelief, DiffusePart, mark_undetermined
from jaxfusion.kalman.diffuse.update import absorb, absorption
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.kalman.smoother import Saved, Smoothed
from jaxfusion.kalman.step import StepResult
from jaxfusion.kalman.update import Update
from jaxfusion.linalg.products import (
    diagonal,
    from_diagonal,
    identity_like,
    matmul,
    sandwich,
    symmetrize,
)
from jaxfusion.linalg.tolerances import epsilon
from jaxfusion.models.priors import unchecked_gaussian
from jaxfusion.models.steps import scan_steps
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag


class DiffuseSaved(NamedTuple):
    """What a diffuse step saves, as the `extra` of its `Saved`.

    Attributes:
        inner: The `extra` of the wrapped method.
        shift: The move of the origin of `d` before the update.
        transform: The `T` of that change.
        read: `B` after it, with zeros in the unseen columns.
        part: The diffuse part after the update.
        selector: The `L` of the `absorb` that followed, or zero.
        augmented: Whether the step began before the collapse. If not, none of this matters.
    """

    inner: Any
    shift: Float[Array, "*time diffuse"]
    transform: Float[Array, "*time diffuse diffuse"]
    read: Float[Array, "*time state diffuse"]
    part: DiffusePart
    selector: Float[Array, "*time diffuse state"]
    augmented: Bool[Array, " *time"]

    @staticmethod
    def ordinary(inner: Any, part: DiffusePart) -> "DiffuseSaved":
        """What a step after the collapse saves."""
        A, T = jnp.zeros_like(part.sensitivity), identity_like(part.information)
        return DiffuseSaved(inner, jnp.zeros_like(part.score), T, A, part, A.T, jnp.array(False))


class Errors(NamedTuple):
    """The smoother's errors of `[e, d[t]]`, which are a Markov chain backwards in time.

    With `+` marking the next step, and leaving out independent noise,

        e = P carry_over+' P+^-1 e+ - P coupling+ d+        d = T+ (d+ - G+ P+^-1 e+)

    Attributes:
        cov: Their covariance.
        output: `[I, A]`, which gives the error of the state.
        filtered_cov: `P`.
        carry_over: What the step multiplies the ordinary filter's previous error by.
        coupling: `F' H' S^-1 H B`.
        transform: `T`, for all of the step's changes of basis.
        cross_cov: `G`.
    """

    cov: Float[Array, "*time both both"]
    output: Float[Array, "*time state both"]
    filtered_cov: Float[Array, "*time state state"]
    carry_over: Float[Array, "*time state state"]
    coupling: Float[Array, "*time state diffuse"]
    transform: Float[Array, "*time diffuse diffuse"]
    cross_cov: Float[Array, "*time diffuse state"]


class _Later(NamedTuple):
    """What the later readings say at the end of a step.

    Attributes:
        d: The mean of `d[t]`, then the columns for `R`, then those for `Y`.
        V: Its covariance given `z`.
        r: As in the ordinary smoother, with the same columns as `d`.
        C: `P C` is the covariance of `e` with `d[t]`, given `z`.
        never_seen: Its columns span the directions of `d[t]` that no reading sees.
        overflowed: The coordinates whose variance is too large for the dtype.
    """

    d: Float[Array, "diffuse columns"]
    V: Float[Array, "diffuse diffuse"]
    r: Float[Array, "state columns"]
    C: Float[Array, "state diffuse"]
    never_seen: Float[Array, "diffuse diffuse"]
    overflowed: Bool[Array, " diffuse"]


def smooth(saved: Saved, ends: Bool[Array, " time"] | None) -> StepResult:
    """Each state given all readings. The result's `saved` holds the `Errors`."""
    updates, F, extra = saved
    steps = len(updates.mean)
    is_end = jnp.arange(1, steps + 1) == steps if ends is None else ends.at[-1].set(True)
    absorbed = if_any(extra.selector.any(), lambda: jax.vmap(_absorbed)(saved), lambda: updates)
    ordinary = smoother.smooth(absorbed, F, ends)

    def step(later: _Later, now: Any) -> tuple[_Later, StepResult]:
        saved, absorbed, smoothed, is_end = now

        def augmented() -> tuple[_Later, StepResult]:
            known = _restarted(later, saved.extra.part, smoothed, is_end)
            earlier = _step_back(known, saved, smoothed.information)
            return earlier, _combine(known, saved, absorbed, smoothed)

        return if_any(saved.extra.augmented, augmented, lambda: (later, _as_it_is(saved, smoothed)))

    last = jax.tree.map(lambda a: a[-1], (extra.part, ordinary))
    unused = jax.tree.map(jnp.zeros_like, jax.eval_shape(_at_end, *last))
    return scan_steps(step, unused, (saved, absorbed, ordinary, is_end), reverse=True)[1]


def _absorbed(saved: Saved) -> Update:
    """The step's update and its `absorb` as one."""
    update, part, L = saved.update, saved.extra.part, saved.extra.selector
    given, keep = (
        absorb(DiffuseBelief(update.belief, part), L).given,
        absorption(part.sensitivity, L)[1],
    )
    contraction = matmul(keep, update.contraction)
    return update._replace(mean=given.mean, cov=given.cov, contraction=contraction)


def _absorbed_noise(saved: Saved) -> tuple[Array, Array]:
    """`cov(g) = L P L' + I` and `G = L P (I - U L)' - U'`, or zeros if the step absorbed none."""
    P, L = saved.update.cov, saved.extra.selector
    U, keep, _ = absorption(saved.extra.part.sensitivity, L)
    return sandwich(L, P) + matmul(L, U), matmul(matmul(L, P), keep.T) - U.T


def _at_end(part: DiffusePart, smoothed: Smoothed) -> _Later:
    """What is known at the collapse, or when no reading follows."""
    (n, k), W, r = part.sensitivity.shape, part.whitener(), smoothed.score
    B = matmul(part.sensitivity, W.T)
    NB = matmul(smoothed.information, B)
    mean = matmul(matmul(W, part.score) + matmul(r, B), W)
    d = jnp.concatenate([mean[:, None], W.T, W.T - matmul(W.T, matmul(B.T, NB))], axis=1)
    columns = jnp.concatenate([r[:, None], jnp.zeros_like(B), -2 * NB], axis=1)
    V, C = jnp.zeros((k, k), d.dtype), jnp.zeros((n, k), d.dtype)
    return _Later(d, V, columns, C, from_diagonal((~part.seen).astype(d.dtype)), jnp.zeros(k, bool))


def _restarted(later: _Later, part: DiffusePart, smoothed: Smoothed, is_end: Array) -> _Later:
    """`later`, or a new start if this is the last step with a `d`."""
    end = _at_end(part, smoothed)
    later = jax.tree.map(lambda a, b: jnp.where(is_end | part.collapsed, a, b), end, later)
    # If no later reading has seen anything new, the filter already knows what is never seen.
    nothing_new = later.never_seen.any(0).sum() == (~part.seen).sum()
    return later._replace(never_seen=jnp.where(nothing_new, end.never_seen, later.never_seen))


def _step_back(later: _Later, saved: Saved, N: Array) -> _Later:
    """What the readings from this step on say at the end of the step before."""
    (update, F, extra), (d, V, r, C, never_seen, overflowed) = saved, later

    def first_column(vector: Array) -> Array:
        return jnp.pad(vector[:, None], ((0, 0), (0, 2 * len(V))))

    # Back through `absorb`.
    L, (g_cov, G) = extra.selector, _absorbed_noise(saved)
    _, keep, E = absorption(extra.part.sensitivity, L)
    d = matmul(identity_like(E) - E, d - matmul(G, r) - first_column(matmul(L, update.mean)))
    V += g_cov - sandwich(G, N) - 2 * symmetrize(matmul(G, C))
    C = matmul(keep.T, C + matmul(N, G.T)) - L.T
    # Back through the update, the change of basis and the move.
    score = first_column(update.score) - matmul(matmul(update.information, extra.read), d)
    d = matmul(extra.transform, d) + first_column(extra.shift)
    T, M = matmul(extra.transform, identity_like(E) - E), matmul(update.contraction, F)
    V, C, M = sandwich(T, V), matmul(matmul(M.T, C), T.T), matmul(keep, M)
    r = matmul(F.T, score) + matmul(M.T, r)

    never_seen = clean_product(T, never_seen, extra.part.coordinates.age)
    never_seen /= jnp.where(never_seen.any(0), jnp.abs(never_seen).max(0), 1)[None]
    # Going back against a decay, a variance grows without bound. Drop it a little before it
    # overflows, since infinity times zero would make NaN of the other coordinates.
    too_large = ~(diagonal(V) + (d**2).sum(1) < jnp.finfo(V.dtype).max * epsilon(V))
    overflowed = too_large | ((T != 0) & overflowed[None]).any(1)
    d, C = jnp.where(overflowed[:, None], 0, d), jnp.where(overflowed[None], 0, C)
    V = jnp.where(overflowed[:, None] | overflowed[None], 0, V)
    return _Later(d, V, r, C, never_seen, overflowed)


def _combine(later: _Later, saved: Saved, absorbed: Update, smoothed: Smoothed) -> StepResult:
    """One step's results, from the ordinary smoother's and what is known of `d`."""
    (update, F, extra), P, k = saved, absorbed.cov, len(later.V)
    U, _, E = absorption(extra.part.sensitivity, extra.selector)
    A, PC, e = extra.part.sensitivity - matmul(U, E), matmul(P, later.C), matmul(P, later.r)

    def from_z(columns: Array) -> Array:
        return symmetrize(matmul(columns[:, 1 : k + 1], columns[:, k + 1 :].T))

    x, noise = e + matmul(A, later.d), sandwich(A, later.V)
    cov = smoothed.cov + symmetrize(2 * matmul(PC, A.T) + noise) + from_z(x)
    overflowed = ((A != 0) & later.overflowed[None]).any(1) | jnp.isinf(diagonal(cov))
    # The absorbed noise cancels in that sum, and so does the variance that `z` had before the later
    # readings. Either may be far larger than what is left.
    cancelled = ROUNDINGS * jnp.abs(diagonal(noise)) + (x[:, 1 : k + 1] ** 2).sum(1)
    error = smoothed.rounding.variance + epsilon(cov) * cancelled
    undetermined = clean_product(A, later.never_seen, extra.part.coordinates.age).any(1)
    unknown = undetermined | overflowed
    result = mark_undetermined(unchecked_gaussian(absorbed.mean + x[:, 0], cov), unknown)

    both = jnp.block([[smoothed.cov, PC], [PC.T, later.V]])
    errors = Errors(
        cov=both + from_z(jnp.concatenate([e, later.d])),
        output=jnp.concatenate([identity_like(A), A], axis=1),
        filtered_cov=P,
        carry_over=matmul(absorbed.contraction, F),
        coupling=matmul(F.T, matmul(update.information, extra.read)),
        transform=matmul(extra.transform, identity_like(E) - E),
        cross_cov=_absorbed_noise(saved)[1],
    )
    return StepResult(
        result.mean,
        result.cov,
        saved=_collapsed_if_due(errors, cov, extra.part),
        diffuse=unknown.any(),
        rounding=Rounding(smoothed.rounding.mean, error),
        warning=flag((overflowed & ~undetermined).any(), Failure.ROUNDED_COVARIANCE),
    )


def _collapsed_if_due(errors: Errors, cov: Array, part: DiffusePart) -> Errors:
    """The `errors` of a step that ends in the collapse. Its `e` is then the whole error, of
    covariance `cov`, and has the covariance `G = J^-1 A'` with the `d` that it took in."""
    A, W = part.sensitivity, part.whitener()
    G = matmul(W.T, matmul(W, A.T))
    collapsed = errors._replace(
        cov=jnp.pad(cov, (0, len(W))),
        filtered_cov=errors.filtered_cov + matmul(A, G),
        carry_over=errors.carry_over - matmul(errors.coupling, G).T,
        cross_cov=-G,
    )
    return jax.tree.map(lambda a, b: jnp.where(part.collapsed, a, b), collapsed, errors)


def _as_it_is(saved: Saved, smoothed: Smoothed) -> StepResult:
    """The ordinary smoother's result, for a step after the collapse."""
    update, F, extra = saved
    zero, k = jnp.zeros_like(extra.read), len(extra.shift)
    errors = Errors(
        cov=jnp.pad(smoothed.cov, (0, k)),
        output=jnp.concatenate([identity_like(zero), zero], axis=1),
        filtered_cov=update.cov,
        carry_over=matmul(update.contraction, F),
        coupling=zero,
        transform=identity_like(zero.T),
        cross_cov=zero.T,
    )
    mean, cov, rounding, *_ = smoothed
    return StepResult(
        mean, cov, saved=errors, diffuse=jnp.array(False), rounding=rounding, warning=jnp.int32(0)
    )
