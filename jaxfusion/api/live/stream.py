"""Timestamped readings that arrive live, and not always in order."""

import datetime
import itertools
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np

from jaxfusion.api.live import compiled, saving
from jaxfusion.api.live.belief import Belief
from jaxfusion.api.live.builder import Builder
from jaxfusion.api.live.calls import predict, update
from jaxfusion.api.live.messages import Reader
from jaxfusion.api.live.smoothing import smooth_steps
from jaxfusion.api.live.step import start_of
from jaxfusion.api.live.ticks import as_label, as_labels, as_ticks, elapsed
from jaxfusion.io.clock import Times, check_comparable
from jaxfusion.models.model import Model
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import raise_on_failure

# Steps that are too old to change are dropped this many at a time, which makes most calls quicker.
_DROPPED_TOGETHER = 8


class _Step(NamedTuple):
    """One step of a stream. The first three fields are what has arrived for it.

    Attributes:
        time: In ticks.
        row: The readings.
        inputs: Those that were given at this time, if any.
        setup: The model and the method.
        held: The inputs that hold from this time on, if any have been given.
        belief: The result.
    """

    time: Any
    row: np.ndarray
    inputs: np.ndarray | None
    setup: compiled.Setup
    held: np.ndarray | None
    belief: Belief


@final
class Stream:
    """A live filter that takes each reading with its time, and may get them out of order.

    It keeps the steps of the last `lag`, and redoes those after a late reading. The result is that
    of `align` and `filter` on all readings so far. A call that raises changes nothing.

    Building a `Model` costs far more than a step, so `build` is called as seldom as is safe. One
    that accepts a traced `dt` is compiled with the step, and one that needs the value of `dt` is
    called once for each new value. If a global, closure or attribute that it reads has changed, it
    is called again, and compiled anew after 300 further calls. The change affects new steps, and
    the step after a late reading. One that uses what cannot be watched (a clock, a file, a random
    generator, `try`, `import`, `print`) is called for every step.

    Readings with labels, and steps whose status is not ok, take a slower path.

    Args:
        build: Gives the model for a step of length `dt`, in seconds if times are dates. The model
            has no per-step arrays. Any function will do; the fastest is one that `jax.jit` accepts.
        lag: How much older than the newest a reading may be: a number, or a `timedelta`. It is
            also how far back `smooth` reaches.
        start: The time that the prior describes. By default that of the earliest reading.
        method: Any recursive method. By default `WeightedMeasurement()`. For one that depends on
            the length of the step, as the modes of an `IMM` do, give a function of `dt`.

    Example:
        ```python
        def build(dt):
            return jf.Model(jf.random_walk(1.0, dt), {"gps": 1.0}, 1.0, jf.Diffuse())

        stream = jf.Stream(build, lag=2.0)
        for time, value in [(1.0, 0.9), (3.0, 3.2), (2.0, 1.8)]:
            belief = stream.update(time, value, sensor="gps")
        ```
    """

    def __init__(
        self,
        build: Callable[[float], Model],
        *,
        lag: Any,
        start: Any = None,
        method: AbstractMethod | Callable[[float], AbstractMethod] | None = None,
    ) -> None:
        if not callable(build):
            raise ValueError(
                f"build is a {type(build).__name__}. Pass a function from the length of a step to "
                "the Model for it."
            )
        if isinstance(lag, datetime.timedelta | np.timedelta64):
            lag = lag / np.timedelta64(1_000_000, "us")
        if not lag >= 0:
            raise ValueError(f"lag is {lag}. Give zero or more.")
        self._lag = float(lag)
        self._start: Any
        self._clock: Any
        self._start, self._clock = (None, None) if start is None else as_ticks(start, "start")
        self._builder = Builder(build, method)
        self._reader = Reader(self._builder.example)
        # The last step that is too old to change is always kept, for the next one to start from.
        self._steps: list[_Step] = []

    @property
    def belief(self) -> Belief | None:
        """The estimate at `time` from all readings so far, or `None` before the first."""
        return self._steps[-1].belief if self._steps else None

    @property
    def time(self) -> Any:
        """That of the newest reading or input, or `None` before the first."""
        return as_label(self._steps[-1].time, self._clock) if self._steps else None

    def update(
        self, time: Any, y: Any = None, *, sensor: str | int | None = None, inputs: Any = None
    ) -> Belief:
        """Take in readings, inputs or both, and return the belief at the newest time.

        Args:
            time: A number or a date.
            y: One sensor's reading, or a whole row with NaN for a missing one.
            sensor: The name or position of the sensor that `y` is from.
            inputs: `u`, which holds from `time` until the next is given. So it moves the state
                after `time`, and not before.

        Raises:
            ValueError: If the message is older than `lag` allows, or does not fit the model.
            FilterError: If the update fails.
        """
        (now, clock), steps, example = self._as_ticks(time), self._steps, self._builder.example
        if y is None and inputs is None:
            raise ValueError("The message is empty. Pass readings as y, inputs=, or both.")
        row = self._reader.nothing if y is None else self._reader.row(example, y, sensor)
        inputs = None if inputs is None else self._reader.inputs(example, inputs)
        if steps and (dt := elapsed(steps[-1].time, now, clock)) > 0:
            steps.append(self._step(steps[-1], dt, now, row, inputs))
        elif steps and self._is_past(now):
            raise ValueError(
                f"The reading at {time} is {-dt:g} older than the newest, but the lag is "
                f"{self._lag:g}. It was not used. Give the Stream a longer lag."
            )
        else:
            self._insert(clock, now, row, inputs)
            self._clock = self._clock or clock
        if len(steps) > _DROPPED_TOGETHER + 1 and self._is_past(steps[_DROPPED_TOGETHER].time):
            del steps[:_DROPPED_TOGETHER]
        return steps[-1].belief

    def predict(self, time: Any) -> Belief:
        """The estimate at a time that is not before the newest reading. It changes nothing."""
        (now, clock), last = self._as_ticks(time), self._steps[-1] if self._steps else None
        if last and elapsed(last.time, now, clock) < 0:
            raise ValueError(
                f"{time} is before the newest reading, at {self.time}. For past times use align "
                "and smooth."
            )
        return self._step(
            last, self._length(last, now, clock), now, self._reader.nothing, None
        ).belief

    def smooth(self, *, throw: bool = True) -> Estimate:
        """The state at each step of the last `lag`, given all readings so far. It changes nothing.

        This is the live fixed-lag smoother. With a step at each whole time and `lag=k`, the first
        row is what `smooth(model, y, lag=k)` gives for it. The result's `.index` holds the times.

        Raises:
            ValueError: Before the first message, or if the method has no smoother.
            FilterError: If the smoother fails, unless `throw` is false.

        Example:
            ```python
            def build(dt):
                return jf.Model(jf.random_walk(1.0, dt), {"gps": 1.0}, 1.0, jf.Diffuse())

            stream = jf.Stream(build, lag=2)
            for time, value in enumerate([0.9, 1.8, 3.2, 3.9]):
                stream.update(time, value)
            recent = stream.smooth().to_frame(["position"])  # At the times 1, 2 and 3.
            ```
        """
        if not self._steps:
            raise ValueError("The Stream has nothing to smooth yet. Call update first.")
        steps, models = [], []
        for before, step in itertools.pairwise([None, *self._steps]):
            if step is not None and not self._is_past(step.time):
                steps.append(step)
                models.append(step.setup.model_at(self._length(before, step.time, self._clock)))
        beliefs = [step.belief for step in steps]
        method = beliefs[-1]._method or self._builder.method
        estimate = smooth_steps(self._builder.example, method, beliefs, models)[0]
        estimate = raise_on_failure(estimate, estimate.status) if throw else estimate
        return estimate.with_index(as_labels([step.time for step in steps], self._clock))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `Stream.load` needs to go on as if there had been no break.

        The file is JSON. It is replaced in one step, so a failure leaves an existing one as it was.

        Raises:
            OSError: If the file cannot be written.
        """
        records, before = [], None
        for step in self._steps:
            dt = self._length(before, step.time, self._clock)
            record = saving.Record(step.time, dt, step.row, step.inputs, step.setup, None)
            if self._is_past(step.time):  # Only its result is needed, and no earlier step.
                records = [record._replace(dt=1.0, inputs=step.held, belief=step.belief)]
            else:
                records.append(record)
            before = step
        saving.write(
            path, self._builder, saving.SavedStream(self._lag, self._start, self._clock, records)
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        build: Callable[[float], Model],
        *,
        method: AbstractMethod | Callable[[float], AbstractMethod] | None = None,
    ) -> "Stream":
        """Resume a stream that `save` wrote. The file holds no code, so pass `build` and `method`.

        It agrees with the unbroken stream to the last bit, unless `build` has recently changed: a
        compiled `build` may round differently.

        Raises:
            ValueError: If the file is damaged or in a newer format, or `build` or `method` is not
                the one that it was saved with.
            OSError: If the file cannot be read.
        """
        stream = cls(build, lag=0, method=method)
        stream._lag, stream._start, stream._clock, records = saving.read(path, stream._builder)
        steps = stream._steps
        for time, dt, row, inputs, setup, belief in records:
            if belief is not None:
                steps.append(_Step(time, row, inputs, setup, inputs, belief))
            else:
                before = steps[-1] if steps else None
                steps.append(stream._step(before, dt, time, row, inputs, setup))
        return stream

    def _insert(self, clock: Times, now: Any, row: np.ndarray, inputs: np.ndarray | None) -> None:
        """Put a message among the kept steps, and redo those from there on."""
        steps, at = self._steps, self._place(now, row, inputs)
        later: list[Any] = [step[:4] for step in steps[at:]]
        if later and elapsed(now, steps[at].time, clock) == 0:
            time, earlier, given, setup = later[0]
            row = np.where(np.isnan(row), earlier, row)
            later[0] = time, row, given if inputs is None else inputs, setup
        else:
            # The step after the new one has become shorter, so it needs a new model too.
            later[:1] = [(now, row, inputs), *(each[:3] for each in later[:1])]
        redone, before = [], steps[at - 1] if at else None
        for each in later:
            redone.append(before := self._step(before, self._length(before, each[0], clock), *each))
        steps[at:] = redone

    def _place(self, now: Any, row: np.ndarray, inputs: np.ndarray | None) -> int:
        """The first step at `now` that has room for the message, or else the first after `now`."""
        at = len(self._steps)
        for i in reversed(range(at)):
            step = self._steps[i]
            ahead = elapsed(now, step.time, self._clock)
            replaces_inputs = ahead == 0 and inputs is not None and step.inputs is not None
            if ahead < 0 or replaces_inputs or self._is_past(step.time):
                break
            if ahead > 0 or (np.isnan(row) | np.isnan(step.row)).all():
                at = i
        return at

    def _step(
        self,
        before: _Step | None,
        dt: float,
        time: Any,
        row: np.ndarray,
        inputs: np.ndarray | None,
        setup: compiled.Setup | None = None,
    ) -> _Step:
        last, held = (before.belief, before.held) if before else (None, None)
        moving = self._first_inputs(dt, inputs) if held is None else held
        setup = setup or self._builder.setup(dt, moving)
        if before or dt > 0:
            self._builder.check_length(dt)
        belief = None
        if last is not None and setup.steps is None:
            chosen = setup if self._builder.method_varies else setup.continuing(last)
            belief = compiled.advance(
                chosen, last, int(compiled.step_of(last)) + 1, moving, row, dt
            )
        if belief is None or not compiled.went_well(belief):
            belief = self._checked_step(last, dt, setup, moving, row)
        return _Step(time, row, inputs, setup, held if inputs is None else inputs, belief)

    def _checked_step(
        self, last: Belief | None, dt: float, setup: compiled.Setup, inputs: Any, row: np.ndarray
    ) -> Belief:
        """The first step, or one that raises, warns or falls back as `update` does."""
        model, valid = setup.model_at(dt).unpack()
        if not valid:  # The checks of `Model` say why, when `build` is called with a number.
            model = self._builder.model(dt)
        if last is None and model.moves_first:
            start = start_of(setup.method, model, model.prior)
            belief = compiled.advance(setup, start, 0, inputs, row, dt)
            if belief is not None and compiled.went_well(belief):
                return belief
        kept = None if last is None or self._builder.method_varies else last._method
        method, before = kept or self._builder.method_for(dt), model.prior if last is None else last
        if last is not None or model.moves_first:
            given = None if inputs is None else inputs[0]
            before = predict(model, before, inputs=given, method=method)
        return update(model, before, row, method)

    def _length(self, before: _Step | None, time: Any, clock: Times) -> float:
        since = before.time if before else time if self._start is None else self._start
        return elapsed(since, time, clock)

    def _first_inputs(self, dt: float, given: np.ndarray | None) -> np.ndarray | None:
        """The inputs for a step that no earlier ones reach into."""
        size = self._reader.input_size if given is None else given.shape[-1]
        if size is None:
            return None
        if dt > 0:
            raise ValueError(
                "The model has inputs, and no inputs are known for the time before this "
                "message. Give the first ones at the start, with update(time, inputs=)."
            )
        return np.zeros((1, size), self._reader.nothing.dtype) if given is None else given

    def _is_past(self, time: Any) -> bool:
        """Whether `time` is more than the lag before the newest."""
        newest = self._steps[-1].time
        if (excess := elapsed(time, newest, self._clock) - self._lag) <= 0:
            return False
        # A float that is exactly `lag` old may look older by rounding.
        return not isinstance(time, float) or excess > 2 * math.ulp(max(abs(time), abs(newest)))

    def _as_ticks(self, time: Any) -> tuple[Any, Times]:
        now, clock = as_ticks(time, "time")
        if self._clock is not None and clock is not self._clock:
            check_comparable({"this stream": self._clock, "this call": clock})
        if self._start is not None and now < self._start and elapsed(self._start, now, clock) < 0:
            raise ValueError(f"{time} is before the start of the Stream. Give an earlier start.")
        return now, clock
