"""Finding and checking the shapes of what a user's function returns."""

import contextlib
from typing import Any

import jax

from jaxfusion.models.angles import Angles
from jaxfusion.models.functions import MOST_INPUTS, Function
from jaxfusion.models.steps import index_steps


def with_size(result: Any, size: Any, subject: str, reason: str, remedy: str = "") -> Any:
    """A function's `result` as a vector of `size` entries. A scalar stands for one entry."""
    if size == 0 or (result.shape != (size,) and (result.shape, size) != ((), 1)):
        raise ValueError(
            f"{subject} returns shape {result.shape}, but {reason} shape {(size or 1,)}. Change "
            f"the function{remedy}."
        )
    return result.reshape(size)


def check_angles(angles: Angles, size: int, subject: str, entries: str) -> None:
    """Raise unless `angles` are positions in a vector of this size."""
    if max(angles, default=0) >= size:
        raise ValueError(
            f"{subject} {size} {entries}, but angles is {list(angles)}. Count them from zero."
        )


def shape_with_inputs(function: Function, owner: str, states: int, dtype: Any) -> tuple[int, ...]:
    """The shape of the result of a function that needs inputs, whose number is not known yet.

    A function that indexes its inputs works with too many, and one that uses them whole works only
    with the right number. Each call checks the shape again, with the real inputs.
    """

    def shape(inputs: int | None) -> tuple[int, ...]:
        x, u = (size and jax.ShapeDtypeStruct((size,), dtype) for size in (states, inputs))
        return jax.eval_shape(lambda f, x, u: index_steps(f, 0)(owner, x, u), function, x, u).shape

    if not function.shapes:
        try:
            return shape(None)
        except ValueError as error:
            error.add_note(f"If it needs over {MOST_INPUTS} inputs, pass Sensor(function, size=).")
            raise
    widest = []
    with contextlib.suppress(ValueError):
        widest = [shape(MOST_INPUTS), shape(MOST_INPUTS + 1)]
    if len(set(widest)) > 1:
        raise ValueError(
            f"{function.describe(owner)} returns more readings for more inputs. Give their "
            "number, as in Sensor(function, size=2)."
        )
    return [*widest, *function.shapes.values()][0]
