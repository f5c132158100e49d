"""What a fit returns."""

import dataclasses
import math
from functools import cached_property
from typing import Any, final

import numpy as np

from jaxfusion._jax.devices import outside_mesh
from jaxfusion.identification import uncertainty, warnings
from jaxfusion.identification.loss import COARSE, UNRESOLVED, Loss, Point
from jaxfusion.identification.parameters.base import Parameterization, Quantity
from jaxfusion.identification.summary import Summary
from jaxfusion.identification.uncertainty import Interval
from jaxfusion.identification.warnings import FitWarning
from jaxfusion.types.data import Data


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how far to trust it.

    Quantities are reported in natural units, in dicts by name: `noise.std[radar]`,
    `noise.corr[radar,camera]`. Standard errors and warnings are computed when first read.

    Attributes:
        model: The fitted model, or a list of them if each run has its own.
        params: The fitted pytree of `fit_parameters`, or the fields that `fit` changed, by path.
            For a list of models, `fit` gives a list of those.
        log_likelihood: Of all runs, and of the reference too if there is one. For
            `objective="estimate"` it is the sum of the log-densities of the reference under the
            estimate, which is no likelihood. A penalty is not included.
        converged: Whether less than 0.001 of the objective is left to gain nearby.
        steps: The number of steps of the optimiser.
        rows: The number of rows that enter the objective, which is the sample size in `bic`.
    """

    model: Any
    params: Any
    log_likelihood: float
    converged: bool
    steps: int
    rows: int
    _estimates: np.ndarray
    _parameterization: Parameterization
    _quantities: list[Quantity]
    _loss: Loss
    _point: Point
    _parts: list[Data]
    _method: Any

    @property
    def estimates(self) -> dict[str, float]:
        """The value of each fitted quantity."""
        return self._named(self._estimates.tolist())

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each. It is NaN at a boundary, and where not identifiable.

        A quantity is not identifiable if it changes along a direction that leaves the distribution
        of the data as it is, with or without a penalty. The search does not move that way, so two
        offsets that start with equal noise fit their difference and keep their mean. The test is
        whether the gradient responds to changes of the data by more than round-off, so units do not
        matter. float32 gives up sooner: it cannot place an offset that only a very vague prior
        determines, nor a gain from two reference values some 10,000 noise deviations from zero.
        """
        return self._named(np.sqrt(np.diagonal(self.cov)).tolist())

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in their order.

        With `H` the Hessian of the loss, it is `H^-1`, carried to natural units by the delta
        method. For `objective="estimate"` it is the sandwich `H^-1 C H^-1`, where `C` is the
        covariance of the gradient, estimated from blocks of rows. That allows for a wrong model
        and for errors that persist for less than a block. The `n` rows with a reference make
        `sqrt(n)` blocks, and at most 30.

        `H` comes from central differences of the exact gradient. A penalty `p` enters it as a
        Gaussian prior of variance `1 / (2 p)` would. The bias that a penalty causes is left out.
        """
        B, masks = self._examined
        root = self._jacobian @ B
        if self._loss.objective.of_estimate:
            root = root @ (self._block_scores @ B).T
        cov, without = root @ root.T, np.any(list(masks.values()), axis=0)
        cov[without] = cov[:, without] = np.nan
        return cov

    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        """Confidence intervals, by the normal law or for `objective="estimate"` by Student's t.

        They are formed on the logarithm of a standard deviation and on Fisher's z of a correlation,
        and so stay within the range of each.
        """
        from scipy.special import ndtri, stdtrit

        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
        factor = ndtri((1 + level) / 2)
        if self._loss.objective.of_estimate:  # Student's t allows for the few blocks.
            factor = stdtrit(len(self._block_scores) - 1, (1 + level) / 2)
        rows = zip(
            self.estimates.values(), self.standard_errors.values(), self._quantities, strict=True
        )
        return self._named([uncertainty.interval(v, factor * e, q.limits) for v, e, q in rows])

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 k - 2 log_likelihood` for `k` quantities. Lower is better.

        It holds only at a maximum of the likelihood, so with a penalty or with
        `objective="estimate"` it is NaN, as is `bic`. Compare such fits on held-out rows.
        """
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, `k log(rows) - 2 log_likelihood`."""
        return self._criterion(math.log(self.rows))

    @cached_property
    @outside_mesh()
    def warnings(self) -> list[FitWarning]:
        """Reasons to doubt the fit, as sentences that also have a `kind` and `parameters`.

        "not white" needs an autocorrelation beyond 0.05 that fails the test of Ljung and Box at 1%,
        in the first 100,000 rows at most. It is not tested for `objective="estimate"` or an `IMM`.
        """
        loss, names, masks = self._loss, np.array(list(self.estimates)), dict(self._examined[1])
        steepness, digits = np.abs(self._point.gradient), loss.resolution
        # If the data determine every direction, only the Hessian can have found a flat one.
        unsettled = not self.converged or (loss.identifiable and masks["not identifiable"].any())
        if digits < UNRESOLVED or (digits < COARSE and unsettled):
            # Round-off is the likely cause. A true copy would add to the slope with every row.
            masks["round-off"] = names != ""
            masks["degenerate"] = masks["degenerate"] & (steepness > self.rows / 10)
        if loss.identifiable and (not self.converged or "round-off" in masks):
            del masks["not identifiable"]
        if not ((degenerate := masks["degenerate"].any()) or self.converged):
            masks = {"not converged": steepness >= steepness.max() / 3} | masks
        found = warnings.of_search(loss, names, masks, self.steps)
        models = self.model if isinstance(self.model, list) else [self.model] * len(self._parts)
        if not (degenerate or "round-off" in masks):
            of_estimate = loss.objective.of_estimate
            found += warnings.of_rounding(
                models, self._parts, self._method, names, of_estimate=of_estimate
            )
        # The sandwich does not take the innovations to be white, and those of the model alone say
        # nothing about an IMM.
        untested = loss.objective.of_estimate or loss.objective.method.has_own_dynamics
        if not (degenerate or "round-off" in masks or untested):
            found += warnings.of_innovations(models, self._parts, self._quantities)
        if not loss.objective.known:
            x = self._point.x.astype(loss.dtype)
            found += warnings.of_shared_error(self._parameterization, x, models[0], names)
        return found

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, intervals and warnings, as text that a notebook shows as a table."""
        kind, score = "Maximum likelihood", "Log-likelihood"
        if self._loss.objective.of_estimate:
            kind, score = "Fit of the estimate", "Log-density of the reference"
        title = (
            f"{kind}{' with a penalty' if self._loss.penalty else ''} on {self.rows:,} rows: "
            f"{'converged' if self.converged else 'NOT converged'} after {self.steps} steps"
        )
        scores = {score: self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        scores = {name: value for name, value in scores.items() if not math.isnan(value)}
        errors, intervals = self.standard_errors, self.intervals(level)
        rows = [(n, value, errors[n], *intervals[n]) for n, value in self.estimates.items()]
        return Summary.of(title, scores, rows, level, self.warnings)

    def __repr__(self) -> str:
        return (
            f"Fit(log_likelihood={self.log_likelihood:.3f}, converged={self.converged}, "
            f"steps={self.steps}, quantities={len(self._quantities)})"
        )

    def _criterion(self, cost: float) -> float:
        if self._loss.penalty or self._loss.objective.of_estimate:
            return math.nan
        return cost * len(self._quantities) - 2 * self.log_likelihood

    def _named(self, values: list[Any]) -> dict[str, Any]:
        return {q.name: value for q, value in zip(self._quantities, values, strict=True)}

    @cached_property
    @outside_mesh()
    def _jacobian(self) -> np.ndarray:
        x = self._point.x.astype(self._loss.dtype)
        return np.asarray(self._parameterization.jacobian(x), float)

    @cached_property
    @outside_mesh()
    def _examined(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return uncertainty.examine(self._loss, self._point, self.converged, self._jacobian)

    @cached_property
    @outside_mesh()
    def _block_scores(self) -> np.ndarray:
        return uncertainty.block_scores(self._loss, self._point.x)
