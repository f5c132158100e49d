"""Readings that arrive one step, one sensor or one message at a time.

    calls, stream    what users call
    belief           what they get
    step             one step through the driver, which every call runs
    compiled         the same step on packed arrays, for calls outside `jax.jit`
    messages, ticks  the readings, inputs and time of a call, read quickly
    builder          the model for each step of a `Stream`
    traced, watch    its `build` as a traced function, and when to trace it again
    smoothing        the last few steps, run again and smoothed
    saving           the file of a `Stream`

A small step takes a few microseconds, so what a call costs is the Python around it. Hence each
quick path handles only the plain case in which all goes well, and leaves any other to the general
code, which raises, warns or falls back.
"""

from jaxfusion.api.live.belief import Belief
from jaxfusion.api.live.calls import predict, update
from jaxfusion.api.live.smoothing import smooth_beliefs
from jaxfusion.api.live.stream import Stream

__all__ = ["Belief", "Stream", "predict", "smooth_beliefs", "update"]
