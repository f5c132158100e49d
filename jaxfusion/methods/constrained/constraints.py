"""Constraints on the state as users give them, and what can be wrong with them."""

from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion.linalg.tolerances import agreement_tolerance, epsilon
from jaxfusion.models import checks
from jaxfusion.models.labels import Axis, Labels, Record, labels_field
from jaxfusion.models.steps import count_steps, split_steps, stepped

Weight = Literal["identity", "inverse_cov"]

_A, _B = "The inequalities' matrix (A)", "The inequalities' value (b)"


@final
class Constraints(eqx.Module):
    """`D x = d`, `A x <= b` and `lower <= x <= upper`, and the weight of the projection onto them.

    Any of them may be absent, or vary by step. See `Constrained` for the arguments.
    """

    matrix: Float[Array, "*time equality state"] | None = eqx.field(metadata=stepped(2))
    value: Float[Array, "*time equality"] | None = eqx.field(metadata=stepped(1))
    inequality_matrix: Float[Array, "*time inequality state"] | None = eqx.field(
        metadata=stepped(2)
    )
    inequality_value: Float[Array, "*time inequality"] | None = eqx.field(metadata=stepped(1))
    lower: Float[Array, "*time state"] | None = eqx.field(metadata=stepped(1))
    upper: Float[Array, "*time state"] | None = eqx.field(metadata=stepped(1))
    weight: Weight = eqx.field(static=True)
    _labels: Record | None = labels_field()

    def __init__(
        self, matrix: Any, value: Any, inequalities: Any, lower: Any, upper: Any, weight: Weight
    ) -> None:
        if not isinstance(weight, str) or weight not in ("identity", "inverse_cov"):
            raise ValueError(f'weight must be "identity" or "inverse_cov", not {weight!r}.')
        self.weight = weight
        self.matrix, self.value = _as_equalities(matrix, value)
        self.inequality_matrix, self.inequality_value = _as_inequalities(inequalities)
        self.lower = None if lower is None else _as_limit(lower, "lower", -np.inf)
        self.upper = None if upper is None else _as_limit(upper, "upper", np.inf)
        labels = Labels().note(lower, "lower", "time", "state")
        labels.note(upper, "upper", "time", "state")
        for (A, b), name in (
            ((matrix, value), "equalities"),
            (inequalities or (None, None), "inequalities"),
        ):
            rows = Axis()
            labels.note(A, f"The matrix of the {name}", rows, "state")
            labels.note(b, f"The value of the {name}", "time", rows)
        labels.attach(self)

    def __check_init__(self) -> None:
        lengths = {len(array) for array in split_steps(self)[0]}
        if len(lengths) > 1:
            raise ValueError(
                f"The constraints' per-step arrays have time axes of lengths {sorted(lengths)}. "
                "Give each one row for each step."
            )
        if self.matrix is not None and self.value is not None:
            _check_consistent(self.matrix, self.value)
        if self.lower is not None and self.upper is not None:
            _check_ordered(self.lower, self.upper)

    @property
    def has_inequalities(self) -> bool:
        """Whether there are inequalities or bounds."""
        return any(part is not None for part in (self.inequality_value, self.lower, self.upper))

    def check(self, states: int, steps: int | None = None) -> None:
        """Raise unless the constraints fit a run of this size."""
        reason = f"the model has {states} states"
        for name, matrix in ("matrix (D)", self.matrix), (_A, self.inequality_matrix):
            if matrix is not None:
                checks.check_shape(matrix, name, (matrix.shape[-2], states), reason)
        for name, bound in ("lower", self.lower), ("upper", self.upper):
            if bound is not None and bound.ndim > 0:
                checks.check_shape(bound, name, (states,), reason)
        if steps is not None and count_steps(self) not in (None, steps):
            raise ValueError(
                f"The constraints' per-step arrays have {count_steps(self)} rows, but y has "
                f"{steps}. Give them one row for each step."
            )


def _as_equalities(matrix: Any, value: Any) -> tuple[Array | None, Array | None]:
    if matrix is None and value is None:
        return None, None
    if matrix is None or value is None:
        raise ValueError("An equality D x = d needs both matrix (D) and value (d). Give both.")
    D, d = checks.as_matrix(matrix, "matrix (D)"), checks.as_vector(value, "value (d)")
    _check_one_for_each_row(d, "value (d)", D)
    return D, d


def _as_inequalities(pair: Any) -> tuple[Array | None, Array | None]:
    if pair is None:
        return None, None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("inequalities must be a pair (A, b), which stands for A x <= b.")
    A, b = checks.as_matrix(pair[0], _A), _as_limit(pair[1], _B, np.inf)
    with jax.ensure_compile_time_eval():
        b = jnp.atleast_1d(b)
    _check_one_for_each_row(b, _B, A)
    return A, b


def _check_one_for_each_row(value: Array, name: str, matrix: Array) -> None:
    rows = matrix.shape[-2]
    if value.shape[-1] != rows:
        raise ValueError(
            f"{name} has shape {value.shape}, but its matrix has {rows} rows: give it shape "
            f"({rows},), or (time, {rows}) to vary it by step."
        )


def _as_limit(value: Any, name: str, absent: float) -> Array:
    """One side of some inequalities. The infinity `absent` switches one of them off."""
    limit = checks.as_floats(value, name)
    if limit.ndim > 2 or limit.size == 0:
        raise ValueError(
            f"{name} has shape {limit.shape}. Give a number, a vector, or one vector for each step."
        )
    if checks.is_concrete(limit):
        values = np.atleast_1d(np.asarray(limit))
        if (bad := ~np.isfinite(values) & (values != absent)).any():
            index = checks.first_index(bad)
            raise ValueError(
                f"{name} holds {values[index]} at index {index}. Use {absent} for no limit."
            )
    return limit


def _check_ordered(lower: Array, upper: Array) -> None:
    if lower.ndim and upper.ndim:
        checks.check_shape(upper, "upper", lower.shape[-1:], f"lower has shape {lower.shape}")
    if checks.is_concrete((lower, upper)):
        low, high = np.broadcast_arrays(*np.atleast_1d(np.asarray(lower), np.asarray(upper)))
        if (low > high).any():
            index = checks.first_index(low > high)
            raise ValueError(
                f"The bounds contradict each other at index {index}: lower is {low[index]:.10g}, "
                f"and upper {high[index]:.10g}. Give a lower bound that is not above the upper."
            )


def _check_consistent(matrix: Array, value: Array) -> None:
    """Raise if concrete equalities have no solution, in any units of their rows and states."""
    if not checks.is_concrete((matrix, value)):
        return

    def largest(array: np.ndarray, axis: int) -> np.ndarray:
        size = np.abs(array).max(axis, keepdims=True)
        return np.where(size > 0, size, 1)

    coarser = max(matrix, value, key=epsilon)
    D = np.asarray(matrix, float)
    D = D / largest(D, -2)
    D, d = D / largest(D, -1), np.asarray(value, float)[..., None] / largest(D, -1)
    # There is a solution if d equals its projection onto the range of D.
    basis, singular, _ = np.linalg.svd(D, full_matrices=False)
    nonzero = singular > 4 * max(D.shape[-2:]) * epsilon(coarser) * singular[..., :1]
    basis = basis * nonzero[..., None, :]
    residual = np.abs(d - basis @ (basis.mT @ d))
    unmet = (residual > agreement_tolerance(coarser) * largest(d, -2))[..., 0]
    if unmet.any():
        step = checks.first_index(unmet)[:-1]
        raise ValueError(
            f"The constraints contradict each other{f' at step {step[0]}' if step else ''}: no "
            f"state satisfies rows {np.flatnonzero(unmet[step]).tolist()} of D x = d. Correct "
            "their values, or remove one of them."
        )
