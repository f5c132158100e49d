"""Dynamics that are given by a function.

`with_bias` and the like append states to a model. Those move linearly, and the function does not
see them.
"""

from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxfusion._jax.host import as_jax
from jaxfusion.models import checks
from jaxfusion.models.angles import Angles, as_indexes
from jaxfusion.models.dynamics import Dynamics, unchecked_dynamics
from jaxfusion.models.functions import Function
from jaxfusion.models.labels import Labels, Record, labels_field
from jaxfusion.models.matrices import block_diagonal
from jaxfusion.models.shapes import check_angles, with_size
from jaxfusion.models.steps import changed, stepped


@final
class NonlinearDynamics(eqx.Module):
    """A state that moves by a function.

    ```text
    x[t] = function(x[t-1], u[t]) + G w[t]       cov(w) = Q
    x[t] = function(x[t-1], u[t], w[t])          with additive=False
    ```

    `u` is a row of the call's `inputs`, or `None` if it has none. Whatever else changes from step
    to step, such as the step's length, can be a column of the inputs.

    Args:
        function: Any function that JAX can trace: a plain one, a closure, a method or an Equinox
            module. A `Model` keeps what it computes when that model is built. The arrays of a
            module, and any JAX arrays that the function reads, are leaves of the model, so they can
            be differentiated.
        noise_cov: `Q`, which may be singular and may have a leading time axis.
        noise_gain: `G`, for additive noise. By default the noise adds to the state directly.
        additive: If false, the function takes the noise as its third argument.
        angles: The positions of the states that are angles, in radians. Their estimates lie in
            `[-pi, pi]`, whether or not the function wraps them.

    Example:
        ```python
        def swing(x, u):
            return x + 0.05 * jnp.array([x[1], -9.81 * jnp.sin(x[0])])

        pendulum = jf.NonlinearDynamics(swing, 0.01, noise_gain=[[0], [1]], angles=[0])
        ```
    """

    callable: Function
    noise_cov: Float[Array, "*time noise noise"] = eqx.field(metadata=stepped(2))
    noise_gain: Float[Array, "*time state noise"] | None = eqx.field(metadata=stepped(2))
    # The transition of the appended states.
    appended: Float[Array, "*time more more"] | None = eqx.field(metadata=stepped(2))
    angles: Angles = eqx.field(static=True)
    # How many of the first states, and of the first entries of `w`, the function takes.
    own_states: int | None = eqx.field(static=True)
    own_noise: int = eqx.field(static=True)
    _labels: Record | None = labels_field()

    def __init__(
        self,
        function: Callable[..., Any],
        noise_cov: Any,
        *,
        noise_gain: Any = None,
        additive: bool = True,
        angles: Sequence[int] = (),
    ) -> None:
        if not callable(function):
            raise ValueError(
                f"function is a {type(function).__name__}. Give a function of (x, u), or for a "
                "matrix use Dynamics(F, Q)."
            )
        if noise_gain is not None and not additive:
            raise ValueError(
                "noise_gain is for additive noise. With additive=False, multiply w by it inside "
                "the function."
            )
        self.callable, self.angles = Function.of(function), as_indexes(angles, "angles")
        labels, size, reason = Labels(), None, ""
        self.noise_gain = self.appended = None
        if noise_gain is not None:
            axes = (labels.state, labels.noise)
            self.noise_gain = checks.as_matrix(noise_gain, "noise_gain (G)", axes)
            size = self.noise_gain.shape[-1]
            reason = f"noise_gain has {size} columns"
        elif additive:
            labels.noise = labels.state
        self.noise_cov = checks.as_covariance(
            noise_cov, "noise_cov (Q)", size, reason, axis=labels.noise
        )
        rows = (self.noise_cov if self.noise_gain is None else self.noise_gain).shape[-2]
        self.own_states, self.own_noise = (rows, 0) if additive else (None, rows)
        if additive:
            self.callable = self.callable.traced(self.noise_cov.dtype, rows)
        labels.attach(self)

    @property
    def function(self) -> Callable[..., Any]:
        """The function, with the present values of its arrays."""
        return self.callable.joined

    @property
    def additive(self) -> bool:
        """Whether the noise is added to the function's result."""
        return self.own_noise == 0

    @property
    def control(self) -> None:
        """There is no control matrix: the function takes the inputs."""

    @property
    def state_size(self) -> int:
        """The number of states. With `additive=False`, the prior of a `Model` tells it."""
        if self.own_states is None:
            raise ValueError(
                "With additive=False, only the prior tells the number of states. Put these "
                "dynamics in a Model with a Gaussian(mean, cov) prior."
            )
        return self.own_states + (0 if self.appended is None else self.appended.shape[-1])

    @property
    def noise_size(self) -> int:
        """The number of entries of the process noise."""
        return self.noise_cov.shape[-1]

    @property
    def linear_part(self) -> Dynamics:
        """These dynamics if the function left its states as they are."""
        dtype, G = self.noise_cov.dtype, self.noise_gain
        F = np.eye(self.own_states or 0, dtype=dtype)
        if self.appended is not None:
            F = block_diagonal(F, self.appended)
        if G is None and not self.additive:
            G = as_jax(np.zeros((self.state_size, self.noise_size), dtype))
        return unchecked_dynamics(as_jax(F), self.noise_cov, G)

    def move(self, x: Array, u: Array | None, w: Array) -> Array:
        """The function at one step, for the states and the entries of `w` that it takes."""
        result = self.callable("the dynamics", x, u, *(() if self.additive else (w,)))
        return with_size(result, len(x), self.callable.describe("the dynamics"), "the state has")

    def with_linear_part(self, linear: Dynamics) -> "NonlinearDynamics":
        """These dynamics with the noise, and the appended states, of a larger `linear_part`."""
        k = self.own_states
        with jax.ensure_compile_time_eval():
            appended = linear.transition[..., k:, k:]
        return changed(
            self, appended=appended, noise_cov=linear.noise_cov, noise_gain=linear.noise_gain
        )

    def for_states(self, states: int | None) -> "NonlinearDynamics":
        """These dynamics in a model whose prior has this many states, if that is known. The
        function is traced as it is now, and checked."""
        if self.appended is not None or self.additive or states is None:
            states = self.own_states or self.state_size
        check_angles(self.angles, states, "The dynamics have", "states")
        noise = () if self.additive else (self.own_noise,)
        function = self.callable.traced(self.noise_cov.dtype, states, *noise)
        if (shape := function.shapes.get(None)) is not None:
            with_size(np.zeros(shape), states, function.describe("the dynamics"), "the state has")
        return changed(self, callable=function, own_states=states)
