"""A `Stream` as a JSON file. `docs/saved-models.md` describes the format.

The file holds the result of the last step that is too old to change, and the messages and models of
the steps since. Loading runs those again, which restores the beliefs to the last bit.
"""

import dataclasses
import datetime
import json
import math
import os
import zoneinfo
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.api.live import ticks
from jaxfusion.api.live.belief import Belief
from jaxfusion.api.live.builder import Builder
from jaxfusion.api.live.calls import predict
from jaxfusion.api.live.compiled import Setup, set_up, step_of
from jaxfusion.io.clock import Times
from jaxfusion.io.files import atomic_replace
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.origin import Origin
from jaxfusion.types.failure import Failure

FORMAT = "jaxfusion-stream"
VERSION = 1

# `build` is recognised by its models for a step of 1 and for up to this many recent lengths.
_RECENT_LENGTHS = 2
# On another machine the same `build` may round differently, by up to this many units of roundoff.
_ROUNDOFF = 256

_CLOCKS = {"f": ticks.NUMBERS, "M": ticks.DATES, "m": ticks.DURATIONS}


class Record(NamedTuple):
    """A step as it is saved. One that is too old to change has its `belief`, and no other does."""

    time: Any
    dt: float
    row: np.ndarray
    inputs: np.ndarray | None
    setup: Setup
    belief: Belief | None


class SavedStream(NamedTuple):
    """The contents of a file."""

    lag: float
    start: Any
    clock: Times | None
    records: list[Record]


def write(path: str | os.PathLike[str], builder: Builder, saved: SavedStream) -> None:
    """Write the file in one step."""
    recent = dict.fromkeys(
        record.dt for record in reversed(saved.records) if record.dt not in (0, 1)
    )
    lengths = [1.0, *list(recent)[:_RECENT_LENGTHS]]
    document = {
        "format": FORMAT,
        "version": VERSION,
        "lag": _number(saved.lag),
        "start": saved.start,
        "clock": None if saved.clock is None else _encode_clock(saved.clock),
        "method": _describe(builder.method or WeightedMeasurement()),
        "models": [{"dt": dt, "model": _describe(builder.model(dt))} for dt in lengths],
        "steps": [_encode_record(record) for record in saved.records],
    }
    with atomic_replace(path) as scratch:
        scratch.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def read(path: str | os.PathLike[str], builder: Builder) -> SavedStream:
    """The contents of a file, if it was saved with the same `build` and method."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). It is damaged, or not written by Stream.save."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved stream: it lacks "format": "{FORMAT}".')
    if (version := document.get("version")) != VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this jaxfusion reads version {VERSION}. "
            "Upgrade jaxfusion."
        )
    try:
        if (mismatch := _mismatch(document, builder)) is None:
            return _decode(document, builder)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged, or does not fit this build: {error!r}") from error
    raise ValueError(f"{path} was saved with another {mismatch}. Pass the same one to load.")


def _mismatch(document: dict[str, Any], builder: Builder) -> str | None:
    method = _describe(builder.method or WeightedMeasurement())
    if place := _difference(document["method"], method, "method"):
        return f"method: {place}"
    for each in document["models"]:
        if place := _difference(each["model"], _describe(builder.model(each["dt"])), "model"):
            return f"build: for dt = {each['dt']:g}, {place}"
    return None


def _describe(value: Any) -> Any:
    """The classes and public fields of a model or a method, in a form that JSON can hold."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        return {"class": type(value).__name__} | {n: _describe(getattr(value, n)) for n in names}
    if eqx.is_array(value):
        return _encode_array(value)
    if isinstance(value, dict):
        return {str(key): _describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, int | float | str | None):
        return _number(value) if isinstance(value, float) else value
    return getattr(value, "__name__", type(value).__name__)


def _difference(saved: Any, given: Any, name: str) -> str | None:
    """The first place at which two descriptions differ by more than rounding."""
    if (
        isinstance(saved, dict)
        and isinstance(given, dict)
        and "dtype" in saved
        and "dtype" in given
    ):
        old, new = _decode_array(saved), _decode_array(given)
        if (old.dtype, old.shape) != (new.dtype, new.shape):
            return f"{name} was {old.dtype}{list(old.shape)} and is {new.dtype}{list(new.shape)}"
        tolerance = _ROUNDOFF * np.finfo(old.dtype).eps if old.dtype.kind == "f" else 0
        same = np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)
        return None if same else f"{name} has other values"
    if isinstance(saved, dict) and isinstance(given, dict):
        parts = [(item, given.get(key), f"{name}.{key}") for key, item in saved.items()]
    elif isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        parts = [(item, given[i], f"{name}[{i}]") for i, item in enumerate(saved)]
    else:
        return None if saved == given else f"{name} was {saved!r:.60} and is {given!r:.60}"
    return next(filter(None, (_difference(*part) for part in parts)), None)


def _encode_record(record: Record) -> dict[str, Any]:
    encoded = {
        "time": record.time,
        "dt": record.dt,
        "readings": _encode_array(record.row),
        "inputs": None if record.inputs is None else _encode_array(record.inputs),
    }
    if (belief := record.belief) is None:
        return encoded | {"model": _encode_leaves(record.setup.model_at(record.dt).unpack()[0])}
    method = None if belief._method is None else _classes(belief._method)
    state = _encode_leaves((belief.mean, belief.cov, belief._end))
    return encoded | {"step": int(step_of(belief)), "method": method, "state": state}


def _decode(document: dict[str, Any], builder: Builder) -> SavedStream:
    records = [_decode_record(each, builder) for each in document["steps"]]
    times, lag = [record.time for record in records], float(document["lag"])
    if not (lag >= 0 and all(map(math.isfinite, times)) and times == sorted(times)):
        raise ValueError("its lag or its times are not valid")
    start, clock = document["start"], document["clock"]
    if clock is not None or times or start is not None:
        clock = _decode_clock(clock)
    return SavedStream(lag, None if start is None else start + 0, clock, records)


def _decode_record(encoded: dict[str, Any], builder: Builder) -> Record:
    dt, row = float(encoded["dt"]), _decode_array(encoded["readings"])
    inputs = None if encoded["inputs"] is None else _decode_array(encoded["inputs"])
    control = builder.example.dynamics.control
    fits = inputs is None or (control is not None and inputs.shape == (1, control.shape[-1]))
    fits |= control is None and not builder.example.is_linear
    if row.shape != (builder.example.reading_size,) or not fits:
        raise ValueError("a step has the wrong number of readings or inputs")
    setup = builder.setup(dt, inputs)
    if "model" not in encoded:
        belief = _decode_belief(encoded, builder, setup.method, inputs)
        return Record(encoded["time"], dt, row, inputs, setup, belief)
    model = setup.model_at(dt).unpack()[0]
    if _encode_leaves(model) != encoded["model"]:  # `build` has changed since this step.
        setup = set_up(_with_leaves(model, encoded["model"]), builder.method_for(dt))
    return Record(encoded["time"], dt, row, inputs, setup, None)


def _decode_belief(encoded: dict[str, Any], builder: Builder, method: Any, held: Any) -> Belief:
    """A belief for the next step to start from. Only its result and its number were saved."""
    fallbacks = (each for failure in Failure if (each := method.fallback(failure)) is not None)
    method = next((m for m in (method, *fallbacks) if _classes(m) == encoded["method"]), method)
    model, control = builder.example, builder.example.dynamics.control
    inputs = None if control is None else np.zeros(control.shape[-1], model.dtype)
    inputs = inputs if held is None else held[0]
    like = predict(model, model.prior, inputs=inputs, step=0, method=method)
    mean, cov, end = _with_leaves((like.mean, like.cov, like._end), encoded["state"])
    move = like._move._replace(step=jnp.asarray(encoded["step"], jnp.int32))
    return dataclasses.replace(like, mean=mean, cov=cov, _end=end, _move=move)


def _classes(method: Any) -> list[str]:
    """The names of a method and of those that it wraps."""
    inner = getattr(method, "method", None)
    return [type(method).__name__, *([] if inner is None else _classes(inner))]


def _encode_leaves(tree: Any) -> list[Any]:
    return [_encode_array(a) for a in jax.tree.leaves(tree, _is_origin) if not _is_origin(a)]


def _with_leaves(like: Any, encoded: list[Any]) -> Any:
    arrays = [_decode_array(each) for each in encoded]
    if [list(a.shape) for a in arrays] != [each["shape"] for each in _encode_leaves(like)]:
        raise ValueError("a step has arrays of the wrong shapes")
    return jax.tree.map(lambda a: a if _is_origin(a) else arrays.pop(0), like, is_leaf=_is_origin)


def _is_origin(node: Any) -> bool:
    """A stream has no per-step arrays to find its place in, so its file needs no origins."""
    return isinstance(node, Origin)


def _encode_array(array: Any) -> dict[str, Any]:
    array = np.asarray(array)
    values = [_number(value) for value in array.ravel().tolist()]
    return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}


def _decode_array(encoded: dict[str, Any]) -> np.ndarray:
    if (dtype := np.dtype(encoded["dtype"])).kind not in "biuf":
        raise ValueError(f"an array has the dtype {dtype}")
    values = [float(value) if isinstance(value, str) else value for value in encoded["values"]]
    return np.array(values, dtype).reshape(encoded["shape"])


def _number(value: float) -> float | str:
    """JSON has no NaN or infinity, so these are written as text."""
    return value if math.isfinite(value) else str(value)


def _encode_clock(clock: Times) -> dict[str, Any]:
    """The kind of time, and the zone by its name or else as an offset from UTC in seconds."""
    zone: Any = None
    if clock.zone is not None:
        offset = clock.zone.utcoffset(None) or datetime.timedelta(0)
        name = getattr(clock.zone, "key", None) or getattr(clock.zone, "zone", None)
        zone = name or offset.total_seconds()
    return {"kind": clock.values.dtype.kind, "zone": zone}


def _decode_clock(encoded: dict[str, Any]) -> Times:
    clock, zone = _CLOCKS[encoded["kind"]], encoded["zone"]
    if zone is None:
        return clock
    if isinstance(zone, str):
        return Times(clock.values, zoneinfo.ZoneInfo(zone))
    return Times(clock.values, datetime.timezone(datetime.timedelta(seconds=zone)))
