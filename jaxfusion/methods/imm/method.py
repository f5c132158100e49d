"""The interacting multiple model filter, as a step."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfusion.kalman.recursive import AbstractRecursiveMethod, check_recursive
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.small import identity_like
from jaxfusion.methods.choice import prepare
from jaxfusion.methods.imm import probabilities
from jaxfusion.methods.imm.groups import Group, groups_of, in_order
from jaxfusion.methods.imm.inner import comparable, restart, step_of
from jaxfusion.methods.imm.modes import (
    Mode,
    as_modes,
    check_prior,
    check_steps,
    checked_model_of,
    model_of,
)
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models import checks
from jaxfusion.models.angles import Angles, wrap
from jaxfusion.models.labels import Axis, Labels, Record, labels_field, require
from jaxfusion.models.mixture import Mixture, merge, stack
from jaxfusion.models.model import Model
from jaxfusion.models.priors import Gaussian, unchecked_gaussian
from jaxfusion.models.steps import cast, changed, stepped
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import flag


class AfterSwitch(NamedTuple):
    """The state between `predict` and `update`. Between steps it is a `Mixture`.

    Attributes:
        log_probabilities: Of the modes, after the switch.
        states: Those of the modes' methods after the move, stacked for each `Group`.
    """

    log_probabilities: Float[Array, " mode"]
    states: tuple[Any, ...]


@final
class IMM(AbstractRecursiveMethod):
    """The interacting multiple model filter of Blom and Bar-Shalom (1988), for a system that
    switches between modes, such as a target that flies straight and then turns.

    It runs a filter for each mode. With `p` the probabilities of the modes, a step is

    ```text
    switch    c[j] = sum_i switching[i, j] p[i]
    mix       filter j restarts from all estimates, weighted by switching[i, j] p[i] / c[j]
    filter    it moves and measures under mode j, and gives the row the likelihood L[j]
    weigh     p[j] = c[j] L[j] / sum_k c[k] L[k]
    ```

    The estimate is the mean and covariance of the filters' estimates, weighted by `p`. Its
    `.details` has `.probabilities` of shape `(time, mode)`, the same as a dict in `.by_name`, their
    `.log_probabilities`, and the estimate given each mode as `.modes`. There is no smoother.

    The model that the call is given supplies the prior of every mode, `predict_first`, and the
    names of the readings and inputs. Its dynamics move no mode.

    A row has the likelihood `sum_k c[k] L[k]`, and a row without readings only switches and moves.
    Predictions, innovations and forecast readings hold the mean and covariance of a mixture. A
    state that any mode declares an angle is averaged on the circle. With a dict of modes, labels on
    `switching` and `initial` are matched by name. A resumed run does not use `initial`.

    `Gated` inside the IMM is refused, since modes that drop different readings have likelihoods
    that cannot be compared. A `reference` in the likelihood of a fit needs modes that are dynamics
    alone. If no mode leads to some mode, the derivative in those zeros is given as zero.

    Args:
        modes: A list, or a dict by name. Each is a `Model`, or dynamics alone, which take their
            sensors and noise from the call's model. They may be linear or not, but all have the
            same states and readings.
        switching: Entry `[i, j]` is the probability of going from mode `i` to mode `j` in one
            step, so each row sums to 1. It may have a leading time axis.
        initial: The probabilities of the modes at the time of the prior, by default equal. That is
            before the first switch. With `predict_first=False` the first row has no switch.
        method: The filter of every mode, or a list with one for each. It needs a likelihood. By
            default each mode gets the one that `filter` would choose for it.

    Raises:
        ValueError: If the modes do not fit each other or the call's model, or probabilities do not
            sum to 1. If those are traced, the run fails with `Failure.BAD_PROBABILITIES`.

    Example:
        ```python
        modes = {"calm": jf.Dynamics(0.9, 0.1), "rough": jf.Dynamics(0.9, 4.0)}
        estimate = jf.filter(model, y, jf.IMM(modes, [[0.95, 0.05], [0.2, 0.8]]))
        rough = estimate.details.by_name["rough"]
        ```
    """

    modes: tuple[Mode, ...]
    switching: Float[Array, "*time mode mode"] = eqx.field(metadata=stepped(2))
    initial: Float[Array, " mode"] | None
    methods: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    # Once bound, the states that any mode, or the call's model, takes for angles.
    _angles: Angles = eqx.field(static=True, repr=False)
    _labels: Record | None = labels_field()

    takes_functions: ClassVar[bool] = True

    def __init__(
        self, modes: Any, switching: Any, *, initial: Any = None, method: Any = None
    ) -> None:
        named = as_modes(modes)
        self.modes, self.names, count = tuple(named.values()), tuple(named), len(named)
        self._angles = ()
        listed, reason = isinstance(modes, list | tuple), f"there are {count} modes"
        axis = Axis() if listed else Axis(list(named), "modes", definitive=True)

        self.switching = checks.as_matrix(switching, "switching", (axis, axis))
        checks.check_shape(self.switching, "switching", (count, count), reason)
        probabilities.check_switching(self.switching)
        self.initial = None if initial is None else checks.as_vector(initial, "initial", (axis,))
        if self.initial is not None:
            if self.initial.shape != (count,):
                raise ValueError(
                    f"initial has shape {self.initial.shape}, but {reason}. Give one probability "
                    "for each."
                )
            probabilities.check_initial(self.initial)
        self.methods = tuple(method) if isinstance(method, list | tuple) else (method,) * count
        if len(self.methods) != count:
            raise ValueError(
                f"method has {len(self.methods)} entries, but {reason}. Give one method for all, "
                "or one for each."
            )

        check_steps(named | ({"switching": self.switching} if self.switching.ndim > 2 else {}))
        labels = Labels()
        for mode in self.modes:
            require(labels.time, Labels.of(mode).time)
        labels.attach(self)

    def map_inner(self, function: Callable[[Any], AbstractMethod]) -> "IMM":
        """This IMM with `function` of each mode's method, as `Unscented(IMM(...))` needs."""
        methods = (function(each or WeightedMeasurement()) for each in self.methods)
        return changed(self, methods=tuple(methods))

    def prepare(self, model: Model) -> AbstractMethod:
        modes, methods = [], []
        for name, mode, method in zip(self.names, self.modes, self.methods, strict=True):
            own = checked_model_of(name, mode, model)
            method = check_recursive(prepare(method, own))
            if method.has_own_dynamics or method.assumed_model(own) is not own:
                raise ValueError(
                    f"{type(method).__name__} has a model of its own, so it would not filter the "
                    f"mode {name!r}. Pass that model as a mode, and leave method out."
                )
            # Dynamics whose noise is not additive learn the number of states from the model.
            modes.append(mode if isinstance(mode, Model) else own.dynamics)
            methods.append(method)
        return changed(self, modes=tuple(modes), methods=tuple(methods))

    def fallback(self, failure: Failure) -> AbstractMethod | None:
        offers = [(each or WeightedMeasurement()).fallback(failure) for each in self.methods]
        methods = tuple(a or b for a, b in zip(offers, self.methods, strict=True))
        return changed(self, methods=methods) if any(offers) else None

    def bind(self, model: Model) -> AbstractRecursiveMethod:
        check_prior(model.prior, self.names)
        bound = cast(self, model.dtype)
        filters = bound._filters(model)
        angles = set(model.dynamics.angles).union(*(own.dynamics.angles for _, own in filters))
        methods = tuple(method.bind(own) for method, own in filters)
        return changed(bound, methods=methods, _angles=tuple(sorted(angles)))

    def _filters(self, model: Model) -> list[tuple[Any, Model]]:
        """The method and the model of each mode."""
        pairs = zip(self.methods, self.modes, strict=True)
        return [(method, model_of(mode, model)) for method, mode in pairs]

    def groups(self) -> list[Group]:
        """The pairs of a method and its mode, in the groups that are filtered side by side."""
        return groups_of(list(zip(self.methods, self.modes, strict=True)))

    def _by_group(self, function: Callable[[Any, Any], Any], state: AfterSwitch) -> Any:
        """`function` of each of those pairs and its state, stacked."""
        groups = self.groups()
        pairs = zip(groups, state.states, strict=True)
        return in_order(groups, [group.map(function, own) for group, own in pairs])

    def _mixture(self, log_probabilities: Array, modes: Gaussian) -> Mixture:
        means = wrap(modes.mean, self._angles)
        return Mixture(log_probabilities, means, modes.cov, self.names, self._angles)

    def init(self, model: Model) -> Mixture:
        if isinstance(model.prior, Mixture):
            return self._mixture(model.prior.log_probabilities, model.prior.modes)
        modes = stack([model.initial] * len(self.modes))
        p = jnp.ones(len(self.modes), modes.mean.dtype) if self.initial is None else self.initial
        return self._mixture(probabilities.logarithms(p / p.sum()), modes)

    def predict(self, state: Mixture, step: Step) -> AfterSwitch:
        switching = self.switching / self.switching.sum(1, keepdims=True)
        if step.moves is not None:
            switching = jnp.where(step.moves, switching, identity_like(switching))
        log_c, weights = probabilities.switch(state.log_probabilities, switching)
        mixed = merge(weights.T, jax.tree.map(lambda a: a[None], state.modes), self._angles)

        def move(pair: tuple[Any, Mode], start: tuple[Array, Array]) -> Any:
            method, own = pair[0], step_of(*pair, step)
            return method.predict(restart(method, own.model, unchecked_gaussian(*start)), own)

        starts = mixed.mean, mixed.cov
        return AfterSwitch(
            log_c, tuple(each.map(move, each.rows(starts)) for each in self.groups())
        )

    def update(self, state: AfterSwitch, step: Step) -> tuple[Mixture, StepResult]:
        def measure(pair: tuple[Any, Mode], predicted: Any) -> tuple[Gaussian, StepResult]:
            method, own = pair[0], step_of(*pair, step)
            updated, result = method.update_alone(predicted, own)
            return method.belief(updated), comparable(method, result, own)

        beliefs, each = self._by_group(measure, state)

        # A reading that is impossible in one mode only rules that mode out.
        ruled_out = each.code == Failure.IMPOSSIBLE_READING
        log_likelihoods = jnp.where(ruled_out, -jnp.inf, each.log_likelihood)
        log_p, log_likelihood = probabilities.reweigh(state.log_probabilities, log_likelihoods)
        code = jnp.where(ruled_out & (log_likelihood > -jnp.inf), 0, each.code).max()

        mixture = self._mixture(log_p, beliefs)
        p = mixture.probabilities
        estimate = merge(p, unchecked_gaussian(each.mean, each.cov), self._angles)
        # The driver judges the rounding of one filter, so it is given the average of the modes.
        rounding, contraction, motion = jax.tree.map(
            lambda a: (p.reshape(-1, *(1,) * (a.ndim - 1)) * a).sum(0),
            (each.rounding, each.contraction, each.motion),
        )
        return mixture, StepResult(
            estimate.mean,
            estimate.cov,
            log_likelihood,
            jnp.maximum(code, self._probabilities_code()),
            details=mixture,
            rounding=rounding,
            contraction=contraction,
            motion=motion,
            exact=each.exact.any(),
            warning=each.warning.min(),
        )

    def _probabilities_code(self) -> Array:
        """The failure for probabilities that were traced, and so have not been checked."""
        valid = probabilities.are_valid(self.switching).all()
        if self.initial is not None:
            valid &= probabilities.are_valid(self.initial)
        return flag(~valid, Failure.BAD_PROBABILITIES)

    def belief(self, state: Mixture | AfterSwitch) -> Gaussian:
        if isinstance(state, AfterSwitch):
            modes = self._by_group(lambda pair, own: pair[0].belief(own), state)
            state = self._mixture(state.log_probabilities, modes)
        return state.gaussian()

    def reset(self, state: Any, belief: Gaussian) -> Any:
        raise ValueError(
            "IMM cannot restart from one estimate, since it keeps one for each mode. Use "
            "IMM(..., method=Constrained(..., feedback=True)), which constrains each of them."
        )

    def numbers_per_step(self, model: Model) -> int:
        return sum(method.numbers_per_step(own) for method, own in self._filters(model))

    @property
    def has_own_dynamics(self) -> bool:
        return True

    def lacks(self, feature: str) -> ValueError:
        return ValueError(f"IMM has no {feature}. Use filter, or smooth under a single model.")
