"""What a fit maximises, as pure functions of the model that can be compiled and differentiated."""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float

from jaxfusion._jax.broadcasting import allow_rank_promotion
from jaxfusion._jax.devices import RUNS
from jaxfusion.api.batches import Batch, over_batch
from jaxfusion.api.runs import over_runs
from jaxfusion.identification.centring import centred
from jaxfusion.identification.parameters.base import Coordinates, Parameterization
from jaxfusion.identification.reference import choose_method, known_angles, with_reference
from jaxfusion.linalg.small import diagonal, matmul, semidefinite_factors
from jaxfusion.linalg.tolerances import agreement_tolerance
from jaxfusion.models.angles import whole_turns
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import cast, changed, map_steps
from jaxfusion.types.data import Data
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status, flag


def reference_log_density(
    mean: Float[Array, "time state"],
    cov: Float[Array, "time state state"],
    reference: Float[Array, "time state"],
) -> Float[Array, " time"]:
    """The log-density of each row of true states under an estimate of them.

    With `e = reference - mean` and `P = cov`, both cut to the `k` states that count in that row,

        log p = -(e' P^-1 e + log det P + k log 2 pi) / 2

    A state does not count where the reference is NaN, or where its variance is infinite, as it is
    until the readings determine a `Diffuse` prior. A state that `P` fixes exactly adds nothing if
    the reference agrees, and gives minus infinity if it does not. The gaps are found when the
    program runs, so references with other gaps share one compilation.
    """

    def row(mean: Array, P: Array, reference: Array) -> Array:
        counts = ~jnp.isnan(reference) & ~jnp.isinf(diagonal(P))
        mean, reference = jnp.where(counts, mean, 0), jnp.where(counts, reference, 0)
        e, P = reference - mean, jnp.where(counts[:, None] & counts, P, 0)
        U, z, pivots = semidefinite_factors(P, e[:, None])  # P = U' diag(pivots) U and e = U' z.
        terms = z[:, 0] ** 2 / pivots + jnp.log(2 * math.pi * pivots)
        uncertain = diagonal(U) != 0
        tolerance = agreement_tolerance(e) * (jnp.abs(reference) + jnp.sqrt(jnp.abs(diagonal(P))))
        agrees = jnp.abs(e - matmul(z[:, 0], U)) <= tolerance
        return -jnp.where(uncertain, terms, jnp.where(agrees, 0, jnp.inf)).sum() / 2

    return jax.vmap(row)(mean, cov, reference)


@final
class Objective(eqx.Module):
    """The log-density that a fit maximises, as a function of the coordinates.

        likelihood:  sum over runs of           log p(readings, reference)
        estimate:    sum over runs and rows of  log N(reference[t]; mean[t], cov[t])

    Attributes:
        parameterization: The models.
        method: The filter.
        known: The states that the reference ever gives.
        of_estimate: Which of the two objectives this is.
        centre: A state to filter about, or `None` for zero.
        mesh: The devices that share the runs, or `None` for one device.
        method_of: Gives the filter from `params`, if it depends on them.
    """

    parameterization: Parameterization
    method: AbstractMethod
    known: tuple[int, ...] = eqx.field(static=True)
    of_estimate: bool = eqx.field(static=True)
    centre: Any
    mesh: Mesh | None = eqx.field(static=True)
    method_of: Callable[[Any], AbstractMethod] | None = eqx.field(static=True, default=None)

    @eqx.filter_jit
    @allow_rank_promotion()
    def value_and_grad(
        self, x: Coordinates, batches: list[Batch], weights: list[Float[Array, "*runs"]]
    ) -> tuple[tuple[Array, Status], Coordinates]:
        """The weighted sum over all runs, the failure with the highest code, and the gradient.

        A batch has at most one run axis, and the known states are the last columns of its readings.
        """
        if self.mesh is None:
            return jax.value_and_grad(self._all_runs, has_aux=True)(x, batches, weights)
        arrays, rest = eqx.partition(self, eqx.is_array)

        def combine(part: Array) -> Array:
            return lax.psum(part, RUNS) if eqx.is_inexact_array(part) else lax.pmax(part, RUNS)

        def on_device(arrays: Objective, *args: Any) -> Any:
            function = jax.value_and_grad(eqx.combine(arrays, rest)._all_runs, has_aux=True)
            return jax.tree.map(combine, function(*args))

        whole, split = PartitionSpec(), PartitionSpec(RUNS)
        by_run = [batch.has_run_axis for batch in batches]
        specs = (whole, whole, jax.tree.map(lambda has: split if has else whole, by_run), split)
        return jax.shard_map(
            on_device, mesh=self.mesh, in_specs=specs, out_specs=whole, check_vma=False
        )(arrays, x, batches, weights)

    def _all_runs(
        self, x: Array, batches: list[Batch], weights: list[Array]
    ) -> tuple[Array, Status]:
        results = [self._one_batch(x, batch) for batch in batches]
        values, codes, steps = map(jnp.hstack, zip(*results, strict=True))
        worst = jnp.argmax(codes)
        status = Status(codes[worst], jnp.maximum(steps[worst], 0))
        return (jnp.hstack(weights) * values).sum(), status

    def _one_batch(self, x: Array, batch: Batch) -> tuple[Array, Array, Array]:
        """The objective of each run, and the code and step of its failure."""

        def checked_model(own: Any) -> tuple[Model, Array]:
            model = cast(self.parameterization.model(x, own), x.dtype)
            return model, flag(~is_valid(model), Failure.NOT_FINITE)

        shared = checked_model(None) if batch.own is None else None

        def one(run: Batch) -> tuple[Array, Array, Array]:
            model, invalid = shared or checked_model(run.own)
            method = self._method_at(x, model)
            value, status = self._one_run(method, model, run.padded)
            return value, jnp.maximum(status.failure.code, invalid), status.failure.step

        if batch.own is None and not batch.has_run_axis.padding:
            return over_runs(lambda data: one(batch._replace(data=data)), batch.data)
        return over_batch(one, batch)

    def _method_at(self, x: Array, model: Model) -> AbstractMethod:
        if self.method_of is None:
            return self.method
        method = self.method_of(self.parameterization.decode(x)[0])
        seen = () if self.of_estimate else self.known
        return cast(choose_method(method, model, seen, gapless=False), x.dtype)

    def _one_run(self, method: AbstractMethod, model: Model, run: Data) -> tuple[Array, Status]:
        if self.centre is not None:
            model, run = centred(model, run, self.centre, self.known)
        if not self.of_estimate:
            joint = with_reference(model, self.known) if self.known else model
            return method.log_likelihood(joint, run)
        m, known = model.reading_size, np.array(self.known)
        estimate = method.filter(model, changed(run, readings=run.readings[:, :m]))
        mean, cov = estimate.mean[:, known], estimate.cov[:, known][:, :, known]
        reference = run.readings[:, m:]
        if angles := known_angles(model, self.known):
            reference -= whole_turns(lax.stop_gradient(jnp.nan_to_num(reference - mean)), angles)
        terms = reference_log_density(mean, cov, reference)
        codes, last = flag(jnp.isinf(terms), Failure.IMPOSSIBLE_READING), run.length - 1
        codes = codes.at[last].max(flag(jnp.isinf(cov[last]).any(), Failure.UNDETERMINED))
        return terms.sum(), estimate.status.merge(Status.first(codes))


def is_valid(model: Model) -> Bool[Array, ""]:
    """Whether all covariances of a traced model are positive semidefinite.

    An indefinite one can still give a finite likelihood, and often a higher one. The search can
    reach one with plain numbers in `fit_parameters`, or with `Q` and `R` beside a held `cross_cov`.
    """

    def joint(model: Model) -> Array:
        S = jnp.asarray(model.cross_cov)
        return jnp.block([[model.dynamics.noise_cov, S], [S.T, model.noise_cov]])

    def is_semidefinite(cov: Array) -> Array:
        n, variances = cov.shape[-1], diagonal(cov)
        if n == 1:
            return (variances >= 0).all()
        # Half the tolerance of the constructors, so that they accept whatever passes here.
        tolerance = agreement_tolerance(cov) / 2 * variances
        shift = jnp.where(variances == 0, jnp.finfo(cov.dtype).tiny, tolerance)
        shifted = cov + np.eye(n, dtype=cov.dtype) * shift[..., None]
        return jnp.isfinite(jnp.linalg.cholesky(shifted)).all()

    model = lax.stop_gradient(model)
    covs = [model.dynamics.noise_cov, *model.noise.covariances(model.reading_size)]
    if isinstance(model.prior, Gaussian):
        covs.append(model.prior.cov)
    if model.cross_cov is not None:
        covs.append(map_steps(joint, model))
    return jnp.stack([is_semidefinite(cov) for cov in covs]).all()
