"""The smoother's backward pass, on covariances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.rounding import Rounding, standard_deviations
from jaxfusion.kalman.update import Update
from jaxfusion.linalg.small import (
    diagonal,
    from_diagonal,
    matmul,
    sandwich,
    semidefinite_whitener,
    symmetrize,
)
from jaxfusion.linalg.tolerances import coarse_tolerance, epsilon, rank_margin
from jaxfusion.models.steps import scan_steps


class Saved(NamedTuple):
    """What a step of the Kalman filter saves for the smoother.

    Attributes:
        update: The step's update.
        transition: Its `F`.
        extra: Whatever else the method needs later.
    """

    update: Update
    transition: Float[Array, "*time state state"]
    extra: Any = None


class Smoothed(NamedTuple):
    """Each state given all readings, the estimated errors of the backward pass, `r` and `N`."""

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    rounding: Rounding
    score: Float[Array, "time state"]
    information: Float[Array, "time state state"]


def smooth(
    updates: Update,
    transition: Float[Array, "*time state state"],
    ends: Bool[Array, " time"] | None = None,
    *,
    branch: bool = True,
) -> Smoothed:
    """Each state given all readings, from the updates of a forward pass.

    This is the recursion of Bryson and Frazier. With `r` and `N` the gradient and minus the Hessian
    of the later readings' log-likelihood in the filtered mean, the result is `m + P r` and
    `P - P N P`. It inverts nothing, so singular covariances and `cross_cov` need no special case.
    With `L = (I - K H) F`, one step back is

        r <- F' H' S^-1 e + L' r                  N <- F' H' S^-1 H F + L' N L

    Args:
        updates: The forward pass.
        transition: `F`.
        ends: Steps that count as the last one for those before them, to smooth within blocks.
        branch: Whether to skip work by a `cond`. Within a derivative rule, JAX cannot transpose
            one that has been vmapped.
    """
    F = jnp.broadcast_to(transition, updates.cov.shape)

    def step(later: Any, now: Any) -> tuple[Any, Any]:
        u, F, end = now
        # The terms that were summed to make N are at most `size size'`, and those of r `r_size`.
        r, N, size, r_size = later if end is None else (jnp.where(end, 0, part) for part in later)
        m, P, L = u.mean, u.cov, matmul(u.contraction, F)
        terms = Rounding(jnp.abs(m) + matmul(jnp.abs(P), r_size), matmul(jnp.abs(P), size) ** 2)
        earlier = (
            matmul(u.score, F) + matmul(r, L),
            sandwich(F.T, u.information) + sandwich(L.T, N),
            _bound(u.information, F) + _bound(N, L),
            matmul(jnp.abs(u.score), jnp.abs(F)) + matmul(jnp.abs(r), jnp.abs(L)),
        )
        return earlier, (m + matmul(P, r), symmetrize(P - sandwich(P, N)), terms, r, N)

    zero = jnp.zeros_like(updates.mean[0])
    nothing = (zero, jnp.zeros_like(updates.cov[0]), zero, zero)
    _, (mean, cov, terms, r, N) = scan_steps(step, nothing, (updates, F, ends), reverse=True)
    eps, terms = epsilon(cov), lax.stop_gradient(terms)

    # After a vague prior the terms of P N P are of the order of P squared. Redo a step if their
    # round-off is both well above the filter's own, and more than `rank_tolerance` of the result.
    filtered = standard_deviations(updates.cov) ** 2
    beyond_filter = terms.variance > 16 * filtered
    lost = (beyond_filter & (terms.variance > rank_margin(cov) * diagonal(cov))).any(-1)
    given = (cov, eps * (terms.variance + filtered), lost, updates, F, ends)
    cov, error = (
        lax.cond(lost.any(), _redo, lambda *given: given[:2], *given) if branch else _redo(*given)
    )
    return Smoothed(mean, cov, Rounding(eps * terms.mean, error + updates.rounding.variance), r, N)


def _bound(N: Array, L: Array) -> Array:
    """`|L|' sqrt(diag(N))`, which bounds `sqrt(diag(L' N L))` and in which nothing cancels."""
    return matmul(standard_deviations(N), jnp.abs(lax.stop_gradient(L)))


def _size(A: Array, P: Array) -> Array:
    """`diag(A diag(P) A')`, the typical size of the terms on the diagonal of `A P A'`."""
    return ((lax.stop_gradient(A) * standard_deviations(P)[None]) ** 2).sum(1)


def _redo(
    cov: Array, error: Array, lost: Array, updates: Update, F: Array, ends: Array | None
) -> tuple[Array, Array]:
    """The covariances and their errors, with those of the `lost` steps taken from the next step.

    With `+` marking the next step, and `C = P F' (I - K H)+' P+^-1`, the smoothed covariance is

        P - P F' (H' S^-1 H)+ F P + C (smoothed+ - P+) C'

    This is the recursion of Rauch, Tung and Striebel. It loses about as much as the filter, but can
    amplify errors over many steps, and so is used only where it is needed.
    """

    def step(later: tuple[Array, Array], now: Any) -> tuple[Any, Any]:
        (later_cov, later_lost), (cov, error, lost, end, P, after, F) = later, now
        later_lost = later_lost if end is None else later_lost & ~end
        FP = matmul(F, P)
        W = semidefinite_whitener(after.cov)
        C = matmul(matmul(W, matmul(after.contraction, FP)).T, W)
        redone = P - sandwich(FP.T, after.information) + sandwich(C, later_cov - after.cov)
        # An error in N affects all earlier steps at which the filtered variance is far above the
        # smoothed one. It grows as the square of that ratio.
        lost |= later_lost & (diagonal(P) * coarse_tolerance(P) ** 0.5 > diagonal(redone)).any()
        cov = jnp.where(lost, symmetrize(redone), cov)
        terms = standard_deviations(P) ** 2 + _size(FP.T, after.information) + _size(C, after.cov)
        passed_on = _size(C, from_diagonal(after.rounding.variance))
        return (cov, lost), (cov, jnp.where(lost, epsilon(P) * terms + passed_on, error))

    following = jax.tree.map(lambda a: jnp.roll(a, -1, axis=0), (updates, F))
    last, steps = (cov[-1], jnp.array(False)), (cov, error, lost, ends, updates.cov, *following)
    return scan_steps(step, last, steps, reverse=True)[1]
