"""The model for each step of a `Stream`.

Building and checking a `Model` takes a hundred times as long as a step. So while nothing that
`build` reads has changed, its results are reused, and it is traced once with `dt` as a variable.
"""

import math
from collections.abc import Callable
from typing import Any, final

from jaxfusion._jax.tracing import Keyed
from jaxfusion._warnings import warn
from jaxfusion.api.live.compiled import Setup, set_up
from jaxfusion.api.live.traced import Programs, TracedBuild, trace_build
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

# The programs of the last few functions, for other streams whose `build` computes the same.
_PROGRAMS: dict[Keyed, Programs] = {}
_MOST_PROGRAMS = 16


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

    def source(self, dt: float, inputs: Any) -> Setup | TracedBuild:
        """What `build(dt)` would give now: its setup, or the traced function that gives it. The
        step has these `inputs`."""
        if self._watch is not None and self._watch.has_changed():
            self._forget(wait=_CALLS_PER_COMPILATION)
        if self._traced is not None:
            return self._traced
        if self._watch is None:
            return set_up(self.model(dt), self.method_for(dt))
        if (setup := self._results.get(dt)) is None:
            if len(self._results) >= _MOST_RESULTS:
                self._results.clear()
            setup = self._results[dt] = set_up(self.model(dt), self.method_for(dt))
            self._calls += 1
            # A step of length zero says too little to check the traced function against.
            if dt > 0 and not self._has_tried and not self._watch.has_changed():
                self._trace_if_due(self._watch, dt, inputs, setup)
        return self._traced or setup

    def _forget(self, wait: int) -> None:
        watched: Any = (self._build, self._method) if self.method_varies else self._build
        self._watch, self._wait = Watch.of(watched), wait
        # A traced `build` is compiled for one method, so it is not tried if that varies.
        self._calls, self._has_tried = 0, self.method_varies
        self._results: dict[float, Setup] = {}
        self._traced: TracedBuild | None = None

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

    def _trace_if_due(self, watch: Watch, dt: float, inputs: Any, called: Setup) -> None:
        """Trace at once, unless `build` has changed or the program has many different ones. Then
        wait until calling it has cost as much as compiling will."""
        if self._calls <= self._wait:
            return
        try:
            build = trace_build(self._call, inputs)
        except Exception:  # A real fault in `build` is raised when it is called with a number.
            build = None
        if watch.has_changed():  # It stores its `dt`, and must not be left with a traced one.
            self._call(dt)
            build = None
        if build is not None and build not in _PROGRAMS:
            if len(_PROGRAMS) >= _MOST_PROGRAMS:
                if self._calls <= _CALLS_PER_COMPILATION:
                    self._wait = _CALLS_PER_COMPILATION
                    return
                del _PROGRAMS[next(iter(_PROGRAMS))]
            _PROGRAMS[build] = Programs(build)
        self._has_tried = True
        if build is not None and (traced := TracedBuild(_PROGRAMS[build], called)).agrees(dt):
            self._traced = traced


def setup_from(source: Setup | TracedBuild, dt: float) -> Setup:
    """The setup for a step, from what `Builder.source` gave for it."""
    return source.setup(dt) if isinstance(source, TracedBuild) else source


def _sizes(model: Model) -> tuple[int, int]:
    control = model.dynamics.control
    return model.reading_size, 0 if control is None else control.shape[-1]
