"""From a file's bytes to lines of text."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from ..messages import LogError, option
from . import limits

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save or unpack it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1\x15": "a Parquet file. Export it as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> Iterator[str]:
    """A file's lines. A byte-order mark outranks `encoding`, which outranks a guess."""
    data = _read_bytes(path)
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise LogError(f"{path} is not a text file: it is {what}.")
    if max(data.count(b"\n"), data.count(b"\r")) > limits.MAX_ROWS + 1:
        raise LogError(f"{path} has more than the limit of {limits.MAX_ROWS:,} rows. Split it.")

    declared = _evident_encoding(data) or encoding
    for candidate in [declared] if declared else ["utf-8", "cp1252", "latin-1"]:
        if _decodes(data, candidate):
            break
    else:
        raise LogError(
            f"{path} is not valid {declared} text. It is damaged, or needs another "
            f"{option('encoding')}."
        )
    start_of_text = io.TextIOWrapper(io.BytesIO(data), candidate).read(4096)
    if sum(c < "\t" or "\x0e" <= c < "\x1a" for c in start_of_text.replace("\0", "")) > 16:
        raise LogError(
            f"{path} is not a text file. Export it as CSV, or give its {option('encoding')}."
        )
    if not declared and candidate != "utf-8":
        notes.append(
            f"{path}: not UTF-8, so read as {candidate}. If names look wrong, give "
            f"{option('encoding')}."
        )
    for line in io.TextIOWrapper(io.BytesIO(data), candidate):
        # Joined files have marks in the middle, a power cut leaves NULs, DOS adds Ctrl-Z.
        yield line.lstrip("\ufeff\0\x1a").replace("\0", "\ufffd")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size to ask for, so the read is bounded too.
            if (size := path.stat().st_size) <= limits.MAX_BYTES:
                data = file.read(size if path.is_file() else limits.MAX_BYTES + 1)
                if len(data) <= limits.MAX_BYTES:
                    return data
    except OSError as error:
        raise LogError(f"Cannot read {path}: {error.strerror}.") from error
    raise LogError(f"{path} is larger than the limit of {limits.MAX_BYTES:,} bytes. Split it.")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        stream = io.TextIOWrapper(io.BytesIO(data), encoding)
        while stream.read(1 << 20):
            pass
    except LookupError:
        raise LogError(
            f"{option('encoding', encoding)} is unknown. Examples: utf-8, cp1251, shift_jis."
        ) from None
    except UnicodeError:
        return False
    return True
