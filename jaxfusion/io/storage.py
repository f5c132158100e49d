"""Models as JSON files. `docs/saved-models.md` describes the format."""

import inspect
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfusion.io.files import atomic_replace
from jaxfusion.models import checks, noise
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.model import Model, check_model
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.stationary import Stationary

FORMAT = "jaxfusion-model"
VERSION = 1

# A real model nests its parts a few levels deep. Hundreds would exhaust Python's stack.
_MAX_DEPTH = 50

# The only classes that loading may construct. Each keeps its constructor's arguments as attributes
# of the same names, which is how saving finds them.
_TYPES = {
    kind.__name__: kind
    for kind in (
        *(Model, Dynamics, Gaussian, Diffuse, Stationary),
        *(noise.IndependentNoise, noise.DenseNoise, noise.BlockNoise),
        *(noise.CommonModeNoise, noise.ExchangeableNoise),
    )
}


def save_model(
    model: Model, path: str | os.PathLike[str], *, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write a model as readable JSON, from which `load_model` recovers every bit.

    The file is replaced in one step, so a failure leaves an existing one as it was.

    Args:
        model: The model.
        path: The file.
        metadata: Anything that JSON can hold, for `load_metadata` to return.

    Raises:
        ValueError: If the model is traced or not valid, or has a noise or prior of your own class.
        OSError: If the file cannot be written.

    Example:
        ```python
        jf.save_model(model, "model.json", metadata={"unit": "ppb"})
        ```
    """
    check_model(model)
    if not model.is_linear:
        raise ValueError(
            "A nonlinear model holds functions, and a saved model holds no code. Save its arrays "
            "with eqx.tree_serialise_leaves, and load them into the model that your code builds."
        )
    if not checks.is_concrete(model):
        raise ValueError("The model is being traced. Save it outside jit, vmap and grad.")
    try:
        notes = json.loads(json.dumps(dict(metadata or {}), allow_nan=False))
        _as_json(notes)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"metadata cannot be written as JSON ({error}). Give a dict of strings, finite Python "
            "numbers, lists and dicts."
        ) from None
    encoded = _encode(model, model.dtype) | {"predict_first": bool(model.moves_first)}
    _decode(encoded, "model")  # Never write what could not be read back.
    document = {"format": FORMAT, "version": VERSION, "metadata": notes, "model": encoded}
    with atomic_replace(path) as scratch:
        scratch.write_text(_as_json(document) + "\n", encoding="utf-8")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save_model` wrote. It is checked like any other, and runs no code.

    Raises:
        ValueError: If the file is damaged, is not a model, or is in a newer format.
        OSError: If the file cannot be read.

    Example:
        ```python
        jf.save_model(model, "model.json")
        model = jf.load_model("model.json")
        ```
    """
    document = _read(path)
    try:
        model = _decode(document.get("model"), "model")
        check_model(model)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return model


def load_metadata(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `metadata` that was saved with a model. The failures are those of `load_model`."""
    metadata = _read(path).get("metadata", {})
    if not isinstance(metadata, dict):
        raise ValueError(f"{path} is damaged: its metadata is not a JSON object.")
    return metadata


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        document = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). It is damaged, or was not written by save_model."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved model: it lacks "format": "{FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its version is {version!r}, not a number from 1 up.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxfusion reads up to version "
            f"{VERSION}. Upgrade jaxfusion."
        )
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"the key {key!r} is repeated")
        entries[key] = value
    return entries


def _parameters(kind: type) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(vars(kind)["__init__"]).parameters.items())[1:])


def _encode(value: Any, dtype: np.dtype) -> Any:
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, jax.Array | np.ndarray):
        # What began as a Python number has no dtype of its own, and takes the model's.
        array = np.asarray(value, dtype if getattr(value, "weak_type", False) else None)
        return {"dtype": array.dtype.name, "values": _short_decimals(array).tolist()}
    if isinstance(value, list | tuple):
        return [_encode(each, dtype) for each in value]
    if isinstance(value, dict):
        return [{"name": name, "matrix": _encode(H, dtype)} for name, H in value.items()]
    kind = type(value)
    if _TYPES.get(kind.__name__) is not kind:
        raise ValueError(
            f"A {kind.__name__} cannot be saved. Replace it with a built-in noise or prior, such "
            "as DenseNoise(model.noise_cov) or model.initial."
        )
    arguments = {name: getattr(value, name) for name in _parameters(kind)}
    given = {name: _encode(each, dtype) for name, each in arguments.items() if each is not None}
    return {"type": kind.__name__, **given}


def _short_decimals(array: np.ndarray) -> np.ndarray:
    """Float64 values with few digits that round back to `array`: 0.1 for 0.10000000149."""
    if array.dtype == np.float64:
        return array
    short = array.astype(str).astype(float)
    return np.where(short.astype(array.dtype) == array, short, array)


def _decode(node: Any, place: str) -> Any:
    """The object that `node` describes. `place` is its path for errors, such as `model.noise`."""
    if place.count(".") > _MAX_DEPTH:
        raise ValueError(f"its parts are nested more than {_MAX_DEPTH} deep.")
    if isinstance(node, dict) and set(node) == {"dtype", "values"}:
        return _array(node, place)
    if not isinstance(node, dict) or not isinstance(node.get("type"), str):
        raise ValueError(f'{place} needs a "type", or else "dtype" and "values".')
    if node["type"] not in _TYPES:
        raise ValueError(f"{place} has the type {node['type']!r}, not one of {', '.join(_TYPES)}.")
    kind, arguments = _TYPES[node["type"]], {k: v for k, v in node.items() if k != "type"}
    parameters = _parameters(kind)
    for name in arguments.keys() - parameters.keys():
        raise ValueError(f"{place} has the entry {name!r}, which a {kind.__name__} does not take.")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ValueError(f"{place} lacks the entry {name!r}.")
    return kind(**{k: _argument(k, v, f"{place}.{k}") for k, v in arguments.items()})


def _argument(name: str, node: Any, place: str) -> Any:
    expected = {"sensors": list, "blocks": list, "states": list, "predict_first": bool}.get(name)
    expected = list if name.endswith("_names") else expected
    if expected is None:
        value = _decode(node, place)
        if isinstance(value, np.ndarray) == (name in ("dynamics", "noise", "prior", "own", "rest")):
            raise ValueError(f"{place} cannot be a {type(value).__name__}.")
        return value
    if type(node) is not expected:
        raise ValueError(f"{place} is not a {expected.__name__}.")
    if name == "blocks":
        return _blocks(node, place)
    return _sensors(node, place) if name == "sensors" else node


def _blocks(node: Any, place: str) -> list[np.ndarray]:
    return [_argument("block", each, f"{place}[{i}]") for i, each in enumerate(node)]


def _sensors(node: Any, place: str) -> dict[str, np.ndarray]:
    sensors = {}
    for i, each in enumerate(node):
        if not isinstance(each, dict) or set(each) != {"name", "matrix"}:
            raise ValueError(f'{place}[{i}] needs a "name" and a "matrix".')
        if not isinstance(each["name"], str) or each["name"] in sensors:
            raise ValueError(f"{place}[{i}] needs a name of its own, not {each['name']!r}.")
        sensors[each["name"]] = _argument("matrix", each["matrix"], f"{place}[{i}].matrix")
    return sensors


def _array(node: dict[str, Any], place: str) -> np.ndarray:
    if node["dtype"] not in ("float32", "float64"):
        raise ValueError(f"{place} has the dtype {node['dtype']!r}, not float32 or float64.")
    try:
        array = np.asarray(node["values"])
    except ValueError:
        array = None
    if array is None or array.dtype.kind not in "if":
        raise ValueError(f"{place} does not hold a rectangular array of numbers.")
    return array.astype(node["dtype"])


def _as_json(node: Any, indent: str = "") -> str:
    """Indented JSON, but with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(node, dict) and node:
        lines = [f"{inner}{_as_json(key)}: {_as_json(each, inner)}" for key, each in node.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(node, list) and any(isinstance(each, list | dict) for each in node):
        return "[\n" + ",\n".join(inner + _as_json(each, inner) for each in node) + f"\n{indent}]"
    return json.dumps(node, ensure_ascii=False)
