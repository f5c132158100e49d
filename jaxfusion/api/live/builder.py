"""The model for each step of a `Stream`.

Building and checking a `Model` takes a hundred times as long as a step. So while nothing that
`build` reads has changed, its results are reused, and it is traced once with `dt` as a variable.
"""

import math
from collections.abc import Callable
from typing import Any, final

from jaxfusion._warnings import warn
from jaxfusion.api.live.compiled import Setup, set_up
from jaxfusion.api.live.traced import trace_build
from jaxfusion.api.live.watch import Watch
from jaxfusion.methods.choice import makes_methods
from jaxfusion.models.model import Model
from jaxfusion.types.method import AbstractMethod

# Results are kept for this many lengths of step, which is plenty for sensors with fixed rates.
_MOST_RESULTS = 64
# Compiling a `build` takes about as long as calling it this many times.
_CALLS_PER_COMPILATION = 300
# Lengths that differ by less than this share are those of one sensor with a fixed rate.
_JITTER = 0.01


@final
class Builder:
    """A `build` function and a method, which may also be a function of the step's length.

    Attributes:
        example: The model for a step of length 1. Messages are read with its sensors and inputs.
        method: The method for such a step.
        method_varies: Whether that depends on the length.
    """

    def __init__(self, build: Callable[[float], Model], method: Any) -> None:
        self._build, self._method, self.method_varies = build, method, makes_methods(method)
        self._forget(wait=0)
        self.example, self.method = self._call(1.0), self.method_for(1.0)
        self._has_fixed_step = not self.method_varies and getattr(method, "has_own_dynamics", False)
        self._first_length: float | None = None

    def _forget(self, wait: float) -> None:
        """Drop all results, and trace `build` after it has been called `wait` more times."""
        watched: Any = (self._build, self._method) if self.method_varies else self._build
        # A traced `build` is compiled for one method, so it is not tried if that varies.
        self._watch, self._wait = Watch.of(watched), math.inf if self.method_varies else wait
        self._results: dict[float, Setup] = {}
        self._traced: Setup | None = None

    def method_for(self, dt: float) -> AbstractMethod | None:
        """The method for a step of this length."""
        return self._method(dt) if self.method_varies else self._method

    def check_length(self, dt: float) -> None:
        """Warn, once, if a method's own dynamics are used for moves of different lengths."""
        if not self._has_fixed_step:
            return
        if self._first_length is None:
            self._first_length = dt
        elif not math.isclose(dt, self._first_length, rel_tol=_JITTER):
            self._has_fixed_step = False
            warn(
                f"This stream has steps of lengths {self._first_length:g} and {dt:g}, but the "
                "modes of its IMM move and switch alike in each. Pass method= as a function from "
                "dt to the IMM for a step of that length."
            )

    def model(self, dt: float) -> Model:
        """The checked result of calling `build`."""
        model = self._call(dt)
        if _sizes(model) != _sizes(self.example):
            raise ValueError(
                f"build gave a model with (readings, inputs) = {_sizes(model)} for dt = {dt:g}, "
                f"and {_sizes(self.example)} for dt = 1. Keep the same sensors and inputs."
            )
        return model

    def setup(self, dt: float, inputs: Any) -> Setup:
        """The setup with what `build(dt)` would give now, for a step that has these `inputs`."""
        if self._watch is None:
            return self._called(dt)
        if self._watch.has_changed():
            self._forget(wait=_CALLS_PER_COMPILATION)
        if (setup := self._traced or self._results.get(dt)) is not None:
            return setup
        if len(self._results) >= _MOST_RESULTS:
            self._results.clear()
        setup = self._results[dt] = self._called(dt)
        self._wait -= 1
        # A step of length zero says too little to check the traced function against.
        if self._wait < 0 < dt and self._watch and not self._watch.has_changed():
            self._traced, self._wait = trace_build(self._call, inputs, setup, dt), math.inf
            if self._watch.has_changed():  # It stores its `dt`, and must not keep a traced one.
                self._call(dt)
                self._traced = None
        return self._traced or setup

    def _called(self, dt: float) -> Setup:
        return set_up(self.model(dt), self.method_for(dt))

    def _call(self, dt: Any) -> Model:
        model = self._build(dt)
        if not isinstance(model, Model):
            raise ValueError(f"build gave a {type(model).__name__}. Return a Model.")
        if model.steps is not None:
            raise ValueError(
                "build gave a model with per-step arrays, which a late reading would put out of "
                "step. Use predict and update for it."
            )
        return model


def _sizes(model: Model) -> tuple[int, int]:
    control = model.dynamics.control
    return model.reading_size, 0 if control is None else control.shape[-1]
