"""A calibration as a saved model, with the rest of it in the metadata under `"fuse"`.

`docs/saved-models.md` describes both versions of those notes.
"""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from jaxfusion.calibration.intervals import Widening
from jaxfusion.calibration.model import Process
from jaxfusion.calibration.report import Description
from jaxfusion.calibration.validation import Score
from jaxfusion.io.messages import LogError
from jaxfusion.io.storage import load_metadata, load_model, save_model
from jaxfusion.models.model import Model

VERSION = 2
_Path = str | os.PathLike[str]


class Covariates(NamedTuple):
    """The filter sees `readings - effects (covariates - centre) / std`."""

    names: tuple[str, ...]
    centre: np.ndarray
    std: np.ndarray
    effects: np.ndarray

    @classmethod
    def none(cls, sensors: int) -> "Covariates":
        """No covariates, for so many sensors."""
        return cls((), np.zeros(0), np.zeros(0), np.zeros((sensors, 0)))


def write(fields: dict[str, Any], path: _Path) -> None:
    """Save the fields of a `Calibration`."""
    if fields["motion"] is None:
        save_model(fields["model"], path)
        return

    def plain(part: Any) -> Any:
        return part and {key: np.asarray(value).tolist() for key, value in part._asdict().items()}

    notes = {
        "version": VERSION,
        "step_seconds": fields["step"],
        "trend": fields["motion"].trend,
        "mean": fields["motion"].mean,
        **{key: plain(fields[key]) for key in ("description", "covariates", "widening")},
        "validated_steps": fields["validated_steps"],
        "scores": [plain(score) for score in fields["scores"]],
        **{key: list(fields[key]) for key in ("ignored", "notes", "warnings")},
    }
    save_model(fields["model"], path, metadata={"fuse": notes})


def read(path: _Path) -> dict[str, Any]:
    """The fields of a `Calibration`, from its own file or from a constant model's."""
    try:
        model, notes = load_model(path), load_metadata(path).get("fuse")
    except ValueError as error:
        raise LogError(str(error)) from None
    constant = model.steps is None and model.dynamics.control is None
    if not constant or set(model.sensor_sizes) != {1}:
        raise LogError(
            f"{path} has inputs, per-step arrays or a sensor with several readings, which a "
            "calibration cannot have. Use it from Python, with `load_model` and `filter`."
        )
    if notes is None:
        return _of_model(model, None, None)
    version = notes.get("version", 1) if isinstance(notes, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise LogError(
            f"{path} is a calibration of version {version}, and this jaxfusion reads up to version "
            f"{VERSION}. Upgrade jaxfusion."
        )
    try:
        step = float(notes["step_seconds"])
        _require(0 < step < math.inf)
        fields = {1: _version_1, 2: _version_2}[version or 0](model, step, notes)
        return fields | {"warnings": _texts(notes["warnings"])}
    except (KeyError, TypeError, ValueError, OverflowError):
        raise LogError(f'{path} is damaged: its "fuse" metadata does not fit the model.') from None


def _of_model(model: Model, step: float | None, motion: Process | None) -> dict[str, Any]:
    return {
        "model": model,
        "step": step,
        "motion": motion,
        "description": Description.of(model, motion),
        "covariates": Covariates.none(model.reading_size),
    }


def _version_1(model: Model, step: float, notes: dict[str, Any]) -> dict[str, Any]:
    trend = {"level": False, "trend": True}[notes["dynamics"]]
    _require(model.state_size - 1 - trend in (0, model.reading_size))
    return _of_model(model, step, Process.of(model.dynamics, trend=trend, mean=None))


def _version_2(model: Model, step: float, notes: dict[str, Any]) -> dict[str, Any]:
    mean, trend = None if notes["mean"] is None else _array(notes["mean"], ()), notes["trend"]
    _require(isinstance(trend, bool) and model.state_size > trend + (mean is not None))
    names = _texts(notes["covariates"]["names"])
    m, c = model.reading_size, len(names)

    def arrays(key: str, fields: tuple[str, ...], usual: Any, **shapes: Any) -> list[Any]:
        return [_array(notes[key][name], shapes.get(name, usual)) for name in fields]

    shapes: dict[str, Any] = {"effects": (m, c), "cov": (m, m), "level": ()}
    description = arrays("description", Description._fields, (m,), **shapes)
    covariates = arrays("covariates", Covariates._fields[1:], (c,), effects=(m, c))
    _require((covariates[1] > 0).all())
    widening = None
    if notes["widening"] is not None:
        shapes = {"centre": (m + c,), "whitener": (m + c, m + c)}
        widening = Widening(*arrays("widening", Widening._fields, (), **shapes))
        _require(widening.last > widening.first and widening.drift >= 0)
    scores = [
        Score(str(s["name"]), float(s["rmse"]), float(s["coverage"])) for s in notes["scores"]
    ]
    _require(len(scores) in (0, 3))
    return {
        "model": model,
        "step": step,
        "motion": Process.of(model.dynamics, trend=trend, mean=mean),
        "description": Description(*description),
        "covariates": Covariates(names, *covariates),
        "widening": widening,
        "validated_steps": int(notes["validated_steps"]),
        "scores": tuple(scores),
        "ignored": _texts(notes["ignored"]),
        "notes": _texts(notes["notes"]),
    }


def _array(values: Any, shape: tuple[int, ...]) -> Any:
    array = np.asarray(values, float)
    _require(array.shape == shape and np.isfinite(array).all())
    return array if shape else float(array)


def _texts(values: Any) -> tuple[str, ...]:
    _require(isinstance(values, list))
    return tuple(map(str, values))


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError
