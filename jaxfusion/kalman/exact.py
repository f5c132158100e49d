"""The Kalman filter as a recursive method.

The methods of measurement fusion all give its result. They differ only in how they take in a row
of readings, and so in their cost.
"""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from jaxfusion.kalman.cross_cov import Sensors, augment_cross_cov, drop_cross_cov
from jaxfusion.kalman.diffuse.method import with_diffuse_start
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.safe_update import has_short_form, least_noise, safe_update
from jaxfusion.kalman.smoother import Saved
from jaxfusion.kalman.step import Step, StepResult, Taken
from jaxfusion.kalman.update import Update
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.steps import stepped

Values = Float[Array, "time reading"]
Observed = Bool[Array, "time reading"] | None


@final
class Stacked(eqx.Module):
    """All of a row's readings as one sensor: the arguments of `safe_update`."""

    matrix: Float[Array, "*time reading state"] = eqx.field(metadata=stepped(2))
    noise_cov: Float[Array, "*time reading reading"] = eqx.field(metadata=stepped(2))
    values: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))
    observed: Bool[Array, "*time reading"] | None = eqx.field(metadata=stepped(1))
    least: Float[Array, "*time reading"] | None = eqx.field(default=None, metadata=stepped(1))


class AbstractKalmanMethod(AbstractRecursiveMethod):
    """The Kalman filter on all readings, stacked.

    To take in a row in another way, override `precompute_update`, `condition` and
    `likelihood_terms`. They work on the state as `cross_cov` augments it, so none of them needs a
    case for noise that is correlated with the process noise.
    """

    is_kalman: ClassVar[bool] = True

    def precompute_update(self, sensors: Sensors, values: Values, observed: Observed) -> Any:
        """The terms that `condition` needs, for a block of steps."""
        R, least = sensors.noise.matrix(values.shape[-1]), None
        if has_short_form(sensors.matrix.shape[-1], values.shape[-1]) and not sensors.augmented:
            least = least_noise(R) if R.ndim == 2 else jax.vmap(least_noise)(R)
        return Stacked(sensors.matrix, R, values, observed, least)

    def condition(self, predicted: Gaussian, terms: Any) -> Update:
        """The update with the terms of one step."""
        reading = (terms.matrix, terms.noise_cov, terms.values, terms.observed)
        return safe_update(predicted, *reading, least=terms.least)

    def likelihood_terms(self, updates: Update, terms: Any) -> tuple[Any, Any]:
        """For a block of steps, the log-likelihood and the failures that `condition` left out."""
        return 0, 0

    def variant(self, model: Model) -> "AbstractKalmanMethod":
        """The method whose update suits this model."""
        return self

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        return with_diffuse_start(self.variant(model), model)

    def precompute(self, steps: Step) -> Any:
        return self.precompute_update(steps.sensors, steps.values, steps.data.observed)

    def update(self, state: Gaussian, step: Step) -> tuple[Gaussian, StepResult]:
        if step.terms is None:
            return self.update_alone(state, step)
        augmented = self.condition(augment_cross_cov(state, step.motion), step.terms)
        update = drop_cross_cov(augmented, len(state.mean))
        saved = Saved(update, step.motion.transition, augmented if step.sensors.augmented else None)
        result = StepResult(
            update.mean,
            update.cov,
            update.log_likelihood,
            update.code,
            saved=saved,
            rounding=update.rounding,
            contraction=update.contraction,
            taken=Taken(state, step),
        )
        return update.belief, result

    def deferred_terms(self, saved: Saved, steps: Step) -> tuple[Any, Any]:
        return self.likelihood_terms(saved.extra or saved.update, steps.terms)

    @property
    def shift_invariant(self) -> bool:
        return True


@final
class Centralized(AbstractKalmanMethod):
    """The Kalman filter on all readings, stacked.

    `R` may be singular. A step costs the cube of the number of readings.

    Example:
        ```python
        estimate = jf.filter(model, y, jf.Centralized())
        ```
    """
