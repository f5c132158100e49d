"""Where an estimate came from, so that a run can be resumed from it.

Every `Gaussian` has an `Origin`, which is blank unless it is the end of a run. So a loop can carry
a prior first, and `estimate.final` after it.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfusion._jax.host import as_jax
from jaxfusion.models.matrices import namespace

# The bits of a whole number that float32 holds exactly.
_BITS = 24


class Loss(enum.IntEnum):
    """What a method hands from step to step besides its estimate, and so what resuming loses."""

    NONE = 0
    STATE = 1
    UNPROJECTED = 2


class Origin(NamedTuple):
    """The end of a run, as a few whole numbers. They are floats, since `jax.grad` takes no others.

    A model with per-step arrays has one too: the end of the rows that come before its own.
    """

    numbers: Float[Array, "*batch 5"]

    @staticmethod
    def of(
        dtype: Any, row: Any, model: Any = 0, moves: Any = 0, loss: Any = 0, missing: Any = 0
    ) -> "Origin":
        """The origin with these properties, which may have run axes."""
        xp = namespace(row, model, moves, loss, missing)
        numbers = (
            xp.asarray(number).astype(dtype) for number in (row, model, moves, loss, missing)
        )
        return Origin(as_jax(xp.stack(xp.broadcast_arrays(*numbers), axis=-1)))

    @staticmethod
    def blank(mean: Any) -> "Origin":
        """That of a Gaussian which is the end of no run."""
        shape = (*mean.shape[:-1], 5)
        if not getattr(mean, "weak_type", False):
            return Origin(np.broadcast_to(np.zeros((), mean.dtype), shape))  # type: ignore[arg-type]
        with jax.ensure_compile_time_eval():  # Like a Python float, it adapts to any dtype.
            return Origin(jnp.full(shape, 0.0))

    @property
    def row(self) -> Any:
        """The row that comes next, counted in the uncut model. It is zero if there was no run."""
        return self._number(0)

    @property
    def model(self) -> Any:
        """The `checksum` of the uncut model's per-step arrays."""
        return self._number(1)

    @property
    def moves(self) -> Any:
        """Whether the next row begins with a move even under `predict_first=False`."""
        return self._number(2) > 0

    @property
    def loss(self) -> Any:
        """A `Loss`."""
        return self._number(3)

    @property
    def missing(self) -> Any:
        """The readings that the last row lacked, `as_bits`."""
        return self._number(4)

    @property
    def earlier(self) -> Any:
        """For a model, which has no `missing`: the `checksum` of the rows before its own."""
        return self._number(4)

    def without_loss(self) -> "Origin":
        """The origin of a prior that holds all that the method carried."""
        return Origin.of(self.numbers.dtype, self.row, self.model, self.moves, 0, self.missing)

    def after(self, arrays: Sequence[Any], rows: int) -> "Origin":
        """That of a model with these per-step `arrays`, once they are cut to `[rows:]`."""
        rows = range(len(arrays[0]))[rows:].start
        earlier = checksum(arrays, self, rows)
        return Origin.of(self.numbers.dtype, self.row + rows, self.model, missing=earlier)

    def _number(self, place: int) -> Any:
        xp = namespace(self)
        return xp.round(xp.asarray(self.numbers)[..., place]).astype(np.int32)


def as_bits(flags: Any) -> Any:
    """The last axis of a mask as one number. Beyond 24 entries, several share a bit."""
    xp, count = namespace(flags), flags.shape[-1]
    return xp.bitwise_or.reduce(
        xp.where(flags, 1 << np.arange(count, dtype=np.int32) % _BITS, 0), -1
    )


def checksum(arrays: Sequence[Any], start: Origin, rows: Any = None) -> Any:
    """A number that tells the rows of one model's per-step arrays from those of another.

    It covers the rows before `start`, at which `arrays` begin, and the first `rows` of `arrays`.
    """
    xp, total = namespace(arrays, start, rows), np.uint32(0)
    for array in arrays if xp is np else jax.lax.stop_gradient(arrays):
        bits = xp.asarray(array).astype(np.float32).reshape(len(array), -1).view(np.uint32)
        numbers = xp.arange(len(array), dtype=np.uint32)
        weights = 2 * (numbers + start.row.astype(np.uint32)) + 1
        weights = weights if rows is None else weights * (numbers < rows)
        part = ((bits ^ bits >> 16).sum(1, dtype=np.uint32) * weights).sum(dtype=np.uint32)
        total = (31 * total + part % 2**_BITS) % 2**_BITS
    return (total.astype(np.int32) + start.earlier) % 2**_BITS
