"""Writing results without putting any existing file at risk."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..files import atomic_replace, check_replaceable
from ..messages import LogError
from .log import Log

_Path = str | os.PathLike[str]
_BLOCK_ROWS = 100_000


def check_outputs(outputs: Mapping[str, _Path | None], inputs: Iterable[_Path | None]) -> None:
    """Refuse outputs that cannot be written, or are an input or each other, by any link.

    Call this before the work starts, so that a slip costs no time.

    Args:
        outputs: The path given for each flag, as in `{"--out": out, "--plot": None}`.
        inputs: The files that the run reads. `None` is ignored here too.
    """
    taken = [(path, f"the input {path}") for path in inputs if path is not None]
    for flag, path in outputs.items():
        if path is None:
            continue
        for other, what in taken:
            if _same_file(path, other):
                raise LogError(f"{flag} {path} would overwrite {what}. Choose another name.")
        with _reported(path, flag):
            check_replaceable(path)
        taken.append((path, f"the file of {flag}"))


@contextmanager
def output_file(path: _Path, *, flag: str, inputs: Iterable[_Path | None]) -> Iterator[Path]:
    """Yield a scratch file that replaces `path` if the block succeeds, and never an input.

    Nest these blocks, with `write_estimate` innermost, so that no output is replaced until all
    have been written.

    Example:
        ```python
        with output_file(plot, flag="--plot", inputs=log.inputs) as scratch:
            figure.savefig(scratch)
            write_estimate(out, log, mean, deviation)
        ```
    """
    check_outputs({flag: path}, inputs)
    with _reported(path, flag), atomic_replace(path) as scratch:
        yield scratch


def write_estimate(
    path: _Path, log: Log, estimate: ArrayLike, standard_deviation: ArrayLike
) -> None:
    """Write `time,estimate,standard_deviation` as UTF-8 CSV, in full precision and atomically.

    Args:
        path: The file of `--out`.
        log: The source of the times, and of the inputs that must not be overwritten.
        estimate: A value for each step. NaN is written as an empty cell.
        standard_deviation: Likewise.
    """
    times = _time_cells(log.time)
    columns = [np.asarray(a, float).reshape(len(times)) for a in (estimate, standard_deviation)]
    with (
        output_file(path, flag="--out", inputs=log.inputs) as scratch,
        scratch.open("w", encoding="utf-8", newline="") as file,
    ):
        file.write("time,estimate,standard_deviation\n")
        for start in range(0, len(times), _BLOCK_ROWS):
            block = (column[start : start + _BLOCK_ROWS] for column in (times, *columns))
            frame = pd.DataFrame(dict(enumerate(block)))
            frame.to_csv(file, header=False, index=False, lineterminator="\n")


def _time_cells(time: pd.Index) -> np.ndarray:
    """Numbers as they are, and times in ISO 8601 with as many decimals as they need."""
    if not isinstance(time, pd.DatetimeIndex | pd.TimedeltaIndex):
        return time.to_numpy()
    zoned = getattr(time, "tz", None) is not None
    local = (time.tz_localize(None) if zoned else time).to_numpy()
    counts = local.astype(np.int64)
    digits = next(n for n in (0, 3, 6, 9) if not (counts % 10 ** (9 - n)).any())
    unit = ("s", "ms", "us", "ns")[digits // 3]
    # Bytes take a quarter of the room of NumPy's strings.
    stamps = counts.astype("M8[ns]").astype(f"M8[{unit}]").astype("S29")
    if isinstance(time, pd.TimedeltaIndex):
        hours = counts // (3600 * 10**9)
        cells = [f"{hour:02}{s[13:].decode()}" for hour, s in zip(hours, stamps, strict=True)]
    elif zoned:
        minutes = (counts - time.tz_convert(None).to_numpy().astype(np.int64)) // (60 * 10**9)
        offsets = {
            m: f"{'+-'[m < 0]}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes.tolist())
        }
        cells = [s.decode() + offsets[m] for s, m in zip(stamps, minutes.tolist(), strict=True)]
    else:
        cells = [stamp.decode() for stamp in stamps]
    return np.array(cells, dtype=object)


def _same_file(a: _Path, b: _Path) -> bool:
    try:
        return os.path.samefile(a, b)
    except OSError:
        return os.path.realpath(a) == os.path.realpath(b)


@contextmanager
def _reported(path: _Path, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LogError(f"Cannot write {flag} {path}: {error.strerror or error}.") from error
