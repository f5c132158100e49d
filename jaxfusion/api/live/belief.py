"""What the live calls return."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfusion.kalman.diffuse.belief import DiffuseBelief
from jaxfusion.models import checks
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.mixture import Mixture
from jaxfusion.models.origin import Origin
from jaxfusion.models.priors import AbstractPrior, Gaussian, standard_deviations, unchecked_gaussian
from jaxfusion.models.steps import changed
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import Status


class Carry(NamedTuple):
    """What one step hands to the next: a belief, and the method's state if that holds more."""

    belief: Any
    state: Any


class Move(NamedTuple):
    """How a step began: from where, in which row of the model, and by which move."""

    start: Carry
    step: Int[Array, ""]
    moves: Bool[Array, ""]
    dynamics: Dynamics
    inputs: Float[Array, "1 input"] | None


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Belief:
    """The estimate within one step, and what that step has received so far. It is a pytree.

    Outside `jax.jit`, the first look at a field other than `mean` and `cov` runs the step again.

    Attributes:
        mean: The estimate.
        cov: The covariance of its error.
        log_likelihood: Of this step's readings so far, or `None` from a method that has none.
        status: The failure or warning of this step, if any.
        predicted: The estimate before any of this step's readings.
        readings: This step's row, with NaN where nothing has arrived.
        details: What only this method provides, as in an `Estimate`, for this step.
    """

    mean: Float[Array, " state"]
    cov: Float[Array, "state state"]
    log_likelihood: Float[Array, ""] | None
    status: Status
    predicted: Gaussian
    readings: Float[Array, " reading"]
    details: Any
    _move: Move
    _end: Carry | None  # `None` if it is `mean` and `cov`.
    _method: AbstractMethod | None  # `None` for the Kalman filter.
    _origin: Origin

    # These only save time, so they are no fields.
    _deferred = None  # A `compiled.Deferred`, which gives the fields that have not been read yet.
    _prepared: ClassVar[Any] = ()  # What the last few calls worked out from their arguments.

    @property
    def std(self) -> Float[Array, " state"]:
        """The standard deviation of each state."""
        return standard_deviations(self.cov)

    @property
    def step(self) -> Int[Array, ""]:
        """The row of the model's per-step arrays that this step uses."""
        return self._move.step

    @property
    def moved(self) -> Bool[Array, ""]:
        """Whether the step began with a move, so that `cross_cov` applies."""
        return self._move.moves

    @property
    def diffuse(self) -> DiffuseBelief | None:
        """After a `Diffuse` prior, the estimate with its undetermined directions kept apart."""
        belief = None if self._end is None else self._end.belief
        return belief if isinstance(belief, DiffuseBelief) else None

    def as_prior(self) -> AbstractPrior:
        """The prior of a run that begins with the next step. `Model` calls this for a belief."""
        determined = checks.is_concrete(self.mean) and np.isfinite(self.mean).all()
        if self.diffuse is not None and not determined:
            return changed(self.diffuse, given=changed(self.diffuse.given, _origin=self._origin))
        if self._end is not None and isinstance(self._end.state, Mixture):
            return changed(self._end.state, _origin=self._origin.without_loss())
        return unchecked_gaussian(self.mean, self.cov, self._origin)

    if not TYPE_CHECKING:  # A type checker would take this to mean that any name is valid.

        def __getattr__(self, name: str) -> Any:
            if self._deferred is None or name not in self.__dataclass_fields__:
                raise AttributeError(f"A Belief has no attribute {name!r}.")
            vars(self).update(self._deferred.fields(name))
            return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Belief, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def __eq__(self, other: object) -> Any:
        return eqx.tree_equal(self, other)

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        shown = ", ".join(f"{name}={eqx.tree_pformat(getattr(self, name))}" for name in names)
        return f"Belief({shown})"
