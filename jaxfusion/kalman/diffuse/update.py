"""What an update does to the diffuse part, and the changes of basis before and after it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.diffuse.basis import (
    ROUNDINGS,
    echelon,
    is_round_off,
    orthonormalize,
    separate_unseen,
)
from jaxfusion.kalman.diffuse.belief import Change, DiffuseBelief, DiffusePart, with_value
from jaxfusion.kalman.rounding import MEAN_LIMIT, VARIANCE_LIMIT
from jaxfusion.kalman.update import Update
from jaxfusion.linalg.factorizations.ldl import semidefinite_factors, semidefinite_root
from jaxfusion.linalg.products import diagonal, from_diagonal, identity_like, matmul, sandwich
from jaxfusion.linalg.tolerances import coarse_tolerance, epsilon
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.types.failure import Failure
from jaxfusion.types.status import flag

# The origin of `d` stays where it is if the estimate is within this many standard deviations.
# Moving it to a very uncertain estimate would only add round-off to the mean.
_NEAR = 8
# While `A J^-1 A'` is at most this many times `P`, their sum rounds away at most four bits of `P`.
_DOMINANT = 16
# A reading is in doubt if the round-off allowed in its terms is this share of it.
_DOUBTFUL = 0.05


def choose_change(
    predicted: DiffuseBelief, H: Array, C: Array, score: Array
) -> tuple[Change, Float[Array, "diffuse state"]]:
    """The substitution after which an update leaves `J = I`, a small `s`, and the unseen columns
    in echelon form. Also the `L` for `absorb`, which is zero unless that is due.

    Args:
        predicted: The belief before the update.
        H: The sensor matrix, with zero rows for missing readings.
        C: A root of the update's information: `C' C = H' S^-1 H`.
        score: `H' S^-1 e`.
    """
    part, old = predicted.part, predicted.part.coordinates
    basis, L = echelon(part.sensitivity, old.seen, old.scale, old.age)
    has_pivot, A = L.any(-1), basis.sensitivity
    # Round-off must not turn a subspace that F leaves alone, or a reading would come to see it.
    unturned = matmul(old.projector, A)
    A = jnp.where(has_pivot[None] & is_round_off(A - unturned, jnp.abs(A)), unturned, A)
    # Columns that stay as they were, like those of a long wait or a regressor, gain no error.
    rounded = (has_pivot[None] & (unturned != A)).any()
    growth = jnp.where(has_pivot[None], matmul(old.growth, basis.transform), 0)

    basis, seen = separate_unseen(basis._replace(sensitivity=A), H, old.seen, old.scale, old.age)
    # The new J is X' X, where X stacks a root of the old J on C A.
    root = matmul(matmul(part.whitener(), part.information), basis.transform)
    basis = orthonormalize(basis, jnp.concatenate([root, matmul(C, basis.sensitivity)]), seen)
    z = matmul(part.score, basis.transform) + matmul(score, basis.sensitivity)
    shift = matmul(basis.transform, jnp.where(seen & (jnp.abs(z) > _NEAR), z, 0))

    # `absorb` is due well before a variance or a product of T has grown enough to cost digits. It
    # waits a step if this row has seen a new coordinate, since L is then out of date.
    size = jnp.maximum(jnp.abs(growth), sandwich(L, predicted.given.cov)).max()
    due = (size > 1 / coarse_tolerance(A)) & (seen == old.seen).all()
    rank = jnp.maximum(old.rank, (old.seen | has_pivot).sum(dtype=A.dtype))
    growth = jnp.where(due, identity_like(L), growth)
    coordinates = old._replace(
        seen=seen, rank=rank, projector=matmul(A, L), growth=growth, age=old.age + rounded
    )
    return Change(shift, basis, coordinates), jnp.where(due, L, 0)


def updated(part: DiffusePart, update: Update) -> DiffusePart:
    """`A`, `s` and `J` after an update of the ordinary filter. `part.seen` is that after it.

    With `H' S^-1 H = U' D U`, the new information is summed as `(U B)' D (U B)`. The digits that
    cancel in `H B` are then lost once, where `B' (H' S^-1 H) B` would lose them twice.
    """
    B, seen = part.sensitivity, part.seen
    U, _, D = semidefinite_factors(update.information, B)
    X, score, A = matmul(U, B), matmul(update.score, B), matmul(update.contraction, B)
    # H B is zero in the unseen columns, so all that the update would add to them is round-off.
    X, score, A = (
        with_value(new, jnp.where(jnp.broadcast_to(seen, new.shape), new, old))
        for new, old in ((X, 0), (score, 0), (A, B))
    )
    return part._replace(
        sensitivity=A,
        score=part.score + score,
        information=part.information + matmul(X.T * D[None], X),
    )


def warning(
    part: DiffusePart, change: Change, H: Array, information: Array, mean: Array
) -> Int[Array, ""]:
    """The warning code, if round-off in `H A` may spoil the mean or the covariance.

    Each entry of `information = H' S^-1 H` is off by about `eps h[i] h[j]`, for `h` the root of its
    diagonal. With `size = h' |A| |T|`, that changes the new `J = I` by about `eps size` if the
    root `C` of the information is well conditioned, and by up to `eps size^2` if it is not.
    """
    eps, h = epsilon(mean), jnp.sqrt(jnp.abs(diagonal(information)))
    C, W = semidefinite_root(information, identity_like(information))
    terms = matmul(h, jnp.abs(part.sensitivity))
    _, basis, after = change
    size = jnp.where(after.seen, matmul(terms, jnp.abs(basis.transform)), 0).max()
    X = jnp.where(after.seen[None], matmul(C, basis.sensitivity), 0)
    amplification = matmul(matmul(jnp.abs(W), h), jnp.abs(X)).max()
    # C omits the directions in which the information is round-off. If H does read them, by the
    # share `leak` of its row, then real information has been lost.
    omitted = jnp.where((diagonal(C) == 0)[None], identity_like(C) - matmul(W.T, C), 0)
    row_size = jnp.where(h[None] > 0, jnp.abs(H) / h[None], 0).max(1)
    read = jnp.abs(matmul(H, omitted))
    leak = jnp.where(read > 0, read / row_size[:, None] / h[None], 0).max()
    rounding = 4 * len(h) * eps  # The bound below which the root drops a pivot.
    error = rounding * size * amplification + jnp.minimum(leak**2, rounding) * size**2
    mean_error = eps * (matmul(h, jnp.abs(mean)) + matmul(terms, jnp.abs(change.shift)))
    uncertain = is_round_off(after.variation, jnp.full_like(after.age, 4), after.age)
    # What is read of a column is `1 / size` of its terms. Near their round-off, it may be no more.
    doubtful = is_round_off(jnp.full_like(size, _DOUBTFUL), size, after.age)
    lost = ~(error < VARIANCE_LIMIT) | doubtful | (uncertain & H.any() & ~after.seen.all())
    return jnp.minimum(
        flag(lost, Failure.ROUNDED_COVARIANCE), flag(mean_error > MEAN_LIMIT, Failure.ROUNDED_MEAN)
    )


def can_collapse(belief: DiffuseBelief, integrated: Gaussian) -> Bool[Array, ""]:
    """Whether every state is determined, and the `integrated` belief has all the digits of this.

    After a noiseless reading, a state's variance may be zero and its row of `A` round-off.
    """
    part, P = belief.part, diagonal(belief.given.cov)
    round_off = (ROUNDINGS * epsilon(P) * part.coordinates.scale) ** 2
    small = diagonal(integrated.cov) - P <= _DOMINANT * jnp.abs(P) + round_off
    return (small & ~part.undetermined).all()


def absorb(belief: DiffuseBelief, L: Float[Array, "diffuse state"]) -> DiffuseBelief:
    """The same belief, with all that lies along the unseen columns moved into `d`.

    An infinite variance hides whatever is added to it. So this changes no result, but it keeps `P`
    and the derivatives from growing during a wait. With `U` the unseen columns, and `L U = I`:

        m <- m - U L m        P <- (I - U L) P (I - U L)' + U U'        A <- A T

    where `T = I - (L A - I)` in the rows of the unseen coordinates, and `I` in the others.
    """
    given, part = belief.given, belief.part
    U, keep, E = absorption(part.sensitivity, L)
    # det T = 1, and this series gives log det T its first and second derivatives.
    log_det = -(E * (identity_like(E) + E.T / 2)).sum()
    part = part._replace(
        sensitivity=part.sensitivity - matmul(U, E),
        # The derivatives of s and J in the unseen coordinates grow with each T. They are round-off,
        # except along a change of the model that would have ended the wait.
        score=jnp.where(part.seen, part.score, 0),
        information=jnp.where(part.seen[:, None] & part.seen[None], part.information, 0),
        log_likelihood=part.log_likelihood + log_det,
    )
    cov = sandwich(keep, given.cov) + matmul(U, U.T)
    return DiffuseBelief(unchecked_gaussian(matmul(keep, given.mean), cov), part)


def absorption(A: Array, L: Array) -> tuple[Array, Array, Array]:
    """`U`, `I - U L` and `I - T`, for `absorb` and for the smoother, which undoes it."""
    has_pivot = L.any(-1)
    U = jnp.where(has_pivot[None], A, 0)
    E = matmul(L, A) - from_diagonal(has_pivot.astype(A.dtype))
    return U, identity_like(A) - matmul(U, L), E
