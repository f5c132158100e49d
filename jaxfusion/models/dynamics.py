"""How the state moves."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxfusion.linalg.small import sandwich, symmetrize
from jaxfusion.models import checks
from jaxfusion.models.labels import Axis, Labels, Record, labels_field
from jaxfusion.models.names import as_names
from jaxfusion.models.steps import stepped


@final
class Dynamics(eqx.Module):
    """The state equation `x[t] = F x[t-1] + B u[t] + G w[t]`, with `cov(w) = Q`.

    Each matrix may have a leading time axis.

    Args:
        transition: `F`.
        noise_cov: `Q`, which may be singular.
        noise_gain: `G`. By default the noise adds to the state directly.
        control: `B`. A model that has it needs `inputs=` in every call.
        state_names: A name for each state. A sensor can then be given by the states that it adds
            up, as in `"level + season"`, and `Estimate.to_frame` uses the names.
        noise_names: For each entry of `w`, the name of its source. `fit` then scales the entries of
            a source together, and leaves all correlations as they are.

    Example:
        ```python
        dynamics = jf.Dynamics([[1, 1], [0, 1]], 0.1, noise_gain=[[0.5], [1]])
        ```
    """

    transition: Float[Array, "*time state state"] = eqx.field(metadata=stepped(2))
    noise_cov: Float[Array, "*time noise noise"] = eqx.field(metadata=stepped(2))
    noise_gain: Float[Array, "*time state noise"] | None = eqx.field(metadata=stepped(2))
    control: Float[Array, "*time state input"] | None = eqx.field(metadata=stepped(2))
    state_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    noise_names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _labels: Record | None = labels_field()

    angles: ClassVar[tuple[int, ...]] = ()
    additive: ClassVar[bool] = True

    def __init__(
        self,
        transition: Any,
        noise_cov: Any,
        *,
        noise_gain: Any = None,
        control: Any = None,
        state_names: Any = None,
        noise_names: Any = None,
    ) -> None:
        labels = Labels()
        self.transition = checks.as_matrix(transition, "transition (F)", (labels.state,) * 2)
        n = self.transition.shape[-1]
        checks.check_shape(self.transition, "transition (F)", (n, n), "it must be square")
        reason = f"the transition has {n} states"

        def into_state(value: Any, name: str, columns: Axis) -> Array | None:
            if value is None:
                return None
            matrix = checks.as_matrix(value, name, (labels.state, columns))
            checks.check_shape(matrix, name, (n, matrix.shape[-1]), reason)
            return matrix

        self.noise_gain = into_state(noise_gain, "noise_gain (G)", labels.noise)
        self.control = into_state(control, "control (B)", labels.input)
        if self.noise_gain is None:
            size, labels.noise = n, labels.state
        else:
            size = self.noise_gain.shape[-1]
            reason = f"noise_gain has {size} columns"
        self.noise_cov = checks.as_covariance(
            noise_cov, "noise_cov (Q)", size, reason, axis=labels.noise
        )
        self.state_names = as_names(state_names, "state_names", n, distinct=True)
        self.noise_names = as_names(noise_names, "noise_names", size, distinct=False)
        if self.state_names is not None:
            labels.state.positions(self.state_names, "state_names")
        labels.attach(self)

    @property
    def state_size(self) -> int:
        """The number of states."""
        return self.transition.shape[-1]

    @property
    def noise_size(self) -> int:
        """The number of entries of the process noise."""
        return self.noise_cov.shape[-1]

    @property
    def linear_part(self) -> "Dynamics":
        """These dynamics. `NonlinearDynamics` has the same property."""
        return self

    @property
    def process_cov(self) -> Float[Array, "*time state state"]:
        """`G Q G'`, the covariance that a step adds to the state."""
        if self.noise_gain is None:
            return symmetrize(self.noise_cov)
        G, Q = self.noise_gain, self.noise_cov
        if G.ndim == Q.ndim == 2:
            return symmetrize(sandwich(G, Q))
        return symmetrize(jax.vmap(sandwich, [0 if a.ndim > 2 else None for a in (G, Q)])(G, Q))


def unchecked_dynamics(F: Array, Q: Array, G: Array | None, B: Array | None = None) -> Dynamics:
    """`Dynamics` of arrays that the library has computed, and that need no checks."""
    dynamics = object.__new__(Dynamics)
    vars(dynamics).update(transition=F, noise_cov=Q, noise_gain=G, control=B)
    vars(dynamics).update(state_names=None, noise_names=None, _labels=None)
    return dynamics
