"""One step of a recursive method: what the method is told, and what it reports."""

from typing import Any, NamedTuple, final

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.cross_cov import Sensors
from jaxfusion.kalman.predict import Motion
from jaxfusion.kalman.rounding import Rounding
from jaxfusion.models.model import Model
from jaxfusion.models.steps import STEPPED_TREE, stepped
from jaxfusion.types.data import Data


@final
class Step(eqx.Module):
    """All that a method is told about one step.

    For a block of steps, as `precompute` gets it, each array that varies has a leading time axis.

    Attributes:
        model: The model, with its per-step arrays at this step.
        data: This step's row: `.readings`, `.observed` and `.inputs`.
        moves: Whether the step begins with a move, or `None` if every step does. Only the first
            step of a model with `predict_first=False` does not.
        motion: The move: `.transition` is `F`, `.cov` is `G Q G'`, `.drift` is `B u` or `None`.
        sensors: `H` and `R`, in the form that the library's own updates take.
        values: The readings less the model's offset, with zero for those that are missing.
        terms: This step's part of what `precompute` returned. Only `update` may rely on it.
    """

    model: Model
    data: Data
    moves: Bool[Array, " *time"] | None = eqx.field(metadata=stepped(0))
    motion: Motion
    sensors: Sensors
    values: Float[Array, "*time reading"] = eqx.field(metadata=stepped(1))
    terms: Any = eqx.field(default=None, metadata=STEPPED_TREE)


class StepResult(NamedTuple):
    """What an update reports. A run stacks these, and never stores a field that goes unused.

    Attributes:
        mean: The estimate.
        cov: The covariance of its error.
        log_likelihood: The log-density of this row given the earlier ones, if the method has one.
        code: A `Failure`. A mean that is not finite is reported without it.
        details: Any pytree of arrays, for the `.details` of the estimate.
        saved: Any pytree of arrays, for the method's own `deferred_terms` and `backward`.
        diffuse: Whether a `Diffuse` prior may have left NaN in the mean, which is then no failure.
        rounding: The estimated errors of this step's arithmetic, if the method knows them.
        contraction: `I - K H`. With it, the errors of earlier steps are added to `rounding`.
        exact: True if the method itself can make a variance exactly zero, as a constraint does.
        warning: A negative `Failure`, if the result may be inaccurate.
        motion: The move that was made, if it is not that of the `Step`.
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]
    log_likelihood: Float[Array, " *time"] | None = None
    code: Int[Array, " *time"] | int = 0
    details: Any = None
    saved: Any = None
    diffuse: Bool[Array, " *time"] | None = None
    rounding: Rounding | None = None
    contraction: Float[Array, "*time state state"] | None = None
    exact: Bool[Array, " *time"] | None = None
    warning: Int[Array, " *time"] | None = None
    motion: Motion | None = None
