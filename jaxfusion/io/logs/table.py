"""The rows of a file, and its columns as text or as numbers."""

import csv
import io
import itertools
import os
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..messages import LogError, counted, option, quoted
from . import limits
from .decoding import read_lines
from .kinds import column_kinds
from .layout import (
    HEAD_LINES,
    SEPARATOR,
    find_layout,
    records,
)
from .names import folded
from .numbers import MISSING, evident_decimal, is_number, parse_number, usual_decimal
from .options import LogOptions
from .rows import data_rows

_BLOCK_ROWS = 50_000
_ROW_END = f"{SEPARATOR}.\n"  # The extra field keeps pandas from skipping an empty row.
# Before 3.1, pandas drops all but 17 digits unless asked not to, leading zeros included.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True, kw_only=True)
class Table:
    """The data rows of one file, or of the parts of one log, all of one width.

    Attributes:
        source: The file or files, for messages.
        label: A short name for the log, such as the file's stem.
        files: The file of each row.
        lines: The line of each row in its file.
        blocks: The rows, in pieces that bound the memory needed to parse them.
        samples: For each column, cells from all over the file, missing ones left out.
        kinds: What each column holds: one of `VALUES`, 'text' or 'missing'.
        notes: Where to tell the user of a choice.
    """

    source: str
    label: str
    has_header: bool
    options: LogOptions
    delimiter: str
    names: list[str]
    files: np.ndarray
    lines: np.ndarray
    blocks: list[bytes]
    samples: list[list[str]]
    kinds: list[str]
    notes: list[str]

    def cell(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.files[row]}, line {self.lines[row]}, column {quoted(self.names[column])}"

    def is_among(self, paths: Sequence[Path]) -> bool:
        """Whether any of its files is one of `paths`."""
        return any(os.path.samefile(file, path) for path in paths for file in set(self.files))

    def rows(self) -> Iterator[str]:
        """Each row's fields, joined by `SEPARATOR`."""
        for block in self.blocks:
            yield from block.decode().split(_ROW_END)[:-1]

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these rising positions. The samples and kinds stay those of the whole."""
        wanted = np.zeros(rows.max(initial=-1) + 1, dtype=bool)
        wanted[rows] = True
        blocks = _blocks(itertools.compress(self.rows(), wanted.tolist()))
        return replace(self, files=self.files[rows], lines=self.lines[rows], blocks=blocks)

    def sampled_from(self, rows: np.ndarray) -> "Table":
        """The same table, with the samples of its numbers drawn from these rows alone."""
        fresh = _samples(self.take(rows).blocks, self.options)
        columns = zip(self.kinds, fresh, self.samples, strict=True)
        return replace(
            self, samples=[new if kind == "number" and new else old for kind, new, old in columns]
        )

    def text(self, column: int) -> np.ndarray:
        """A column as trimmed strings, empty where missing."""
        cells = (
            cell.strip()
            for frame in self._frames([column], dtype=object, na_filter=False)
            for cell in frame[column].to_numpy()
        )
        return np.array(["" if c.casefold() in MISSING else c for c in cells], dtype=object)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Columns as floats, NaN where missing. Anything else is an error."""
        marks = [self._decimal(column, self.samples[column]) for column in columns]
        usual = Counter(marks).most_common(1)[0][0]
        frames = self._frames(
            columns,
            decimal=usual,
            dtype={c: object for c, mark in zip(columns, marks, strict=True) if mark != usual},
            na_values=[form for word in MISSING for form in (word, word.upper(), "NaN")],
            **_EXACT_FLOATS,
        )
        values, start = np.empty((len(self.lines), len(columns))), 0
        for frame in frames:
            for index, column in enumerate(columns):
                cells = frame[column]
                if cells.dtype.kind not in "fiu":
                    cells = self._untidy_numbers(cells, column, start)
                values[start : start + len(frame), index] = cells
            start += len(frame)
        values[np.isinf(values)] = np.nan
        return values

    def _frames(self, columns: Sequence[int], **options: Any) -> Iterator[pd.DataFrame]:
        for block in self.blocks:
            yield pd.read_csv(
                io.BytesIO(block),
                sep=SEPARATOR,
                names=range(len(self.names) + 1),
                usecols=columns,
                quoting=csv.QUOTE_NONE,
                keep_default_na=False,
                low_memory=False,
                **options,
            )

    def _untidy_numbers(self, cells: pd.Series, column: int, start: int) -> np.ndarray:
        """Parse what pandas left as text, each distinct spelling once."""
        codes, spellings = pd.factorize(cells)
        spellings = [str(spelling) for spelling in spellings]
        mark = self._decimal(column, self.samples[column] + spellings[:1000])
        missing = MISSING | set(map(folded, self.options.missing))
        values = [parse_number(spelling, mark) for spelling in spellings]
        for code, (spelling, value) in enumerate(zip(spellings, values, strict=True)):
            if value is None and folded(spelling) not in missing:
                problem = (
                    f"does not fit the decimal mark {quoted(mark)}. Correct it, or give "
                    f"{option('decimal')}"
                    if is_number(spelling)
                    else "is not a number. Correct it, or, if it means that there is no reading, "
                    f"add {option('missing', spelling.strip())}"
                )
                row = start + int(np.argmax(codes == code))
                raise LogError(f"{self.cell(row, column)}: {quoted(spelling)} {problem}.")
        return np.array([*values, None], dtype=float)[codes]  # The code of NaN is -1.

    def _decimal(self, column: int, cells: list[str]) -> str:
        mark = (
            self.options.decimal
            or evident_decimal(cells)
            or evident_decimal(cell for sample in self.samples for cell in sample[:50])
        )
        if mark:
            return mark
        example = next((c for c in cells if is_number(c) and ("," in c or "." in c)), None)
        if (mark := usual_decimal(cells, self.delimiter)) is None:
            raise LogError(
                f"{self.source}, column {quoted(self.names[column])}: the mark in "
                f"{quoted(example)} "
                f"could set off decimals or thousands. Give {option('decimal', ',')} or "
                f"{option('decimal', '.')} to settle it."
            )
        if example and self.delimiter == ";":
            self.notes.append(
                f"{self.source}: took {quoted(mark)} for the decimal mark ({option('decimal')})."
            )
        return mark


def read_table(path: Path, options: LogOptions, notes: list[str]) -> Table:
    """Read the table in a file, leaving out whatever surrounds it."""
    text = read_lines(path, options.encoding, notes)
    head = list(itertools.islice(text, HEAD_LINES + (options.header_line or 0)))
    layout = find_layout(head, path, options, notes)

    lines = array("q")

    def rows() -> Iterator[str]:
        every = records(itertools.chain(head, text), layout.delimiter, path)
        for number, row in data_rows(every, layout, path, options, notes):
            lines.append(number)
            yield row

    if not (blocks := _blocks(rows())):
        raise LogError(f"{path} has no data rows.")
    samples = _samples(blocks, options)
    return Table(
        source=str(path),
        label=path.stem,
        has_header=bool(layout.header),
        options=options,
        delimiter=layout.delimiter,
        names=layout.names,
        files=np.broadcast_to(np.array(str(path), dtype=object), len(lines)),
        lines=np.array(lines),
        blocks=blocks,
        samples=samples,
        kinds=column_kinds(layout.names, samples),
        notes=notes,
    )


def concatenate(tables: Sequence[Table]) -> Table:
    """The rows of all `tables`, with columns matched by name. A column that one lacks is empty."""
    if len(tables) == 1:
        return tables[0]
    source = f"{tables[0].source} and {counted(len(tables) - 1, 'more file')}"
    if sum(len(table.lines) for table in tables) > limits.MAX_ROWS:
        raise LogError(f"{source} have more than the limit of {limits.MAX_ROWS:,} rows.")
    names = dict[str, str]()
    for table in [table for table in tables if table.has_header] or tables:
        for name in table.names:
            names.setdefault(name if _differ_only_in_case(table.names) else folded(name), name)
    blocks = list[bytes]()
    marks = [evident_decimal(c for sample in t.samples for c in sample[:50]) for t in tables]
    for table, mark in zip(tables, marks, strict=True):
        if mark == "," and "." in marks and not table.options.decimal:
            table = _with_decimal_points(table)
        keys = table.names if _differ_only_in_case(table.names) else list(map(folded, table.names))
        keys = keys if table.has_header else list(names)[: len(keys)]
        if keys == list(names):
            blocks += table.blocks
        else:
            rows = (dict(zip(keys, row.split(SEPARATOR), strict=False)) for row in table.rows())
            blocks += _blocks(SEPARATOR.join(row.get(key, "") for key in names) for row in rows)
    samples = _samples(blocks, tables[0].options)
    return replace(
        tables[0],
        source=source,
        has_header=any(table.has_header for table in tables),
        names=list(names.values()),
        files=np.concatenate([table.files for table in tables]),
        lines=np.concatenate([table.lines for table in tables]),
        blocks=blocks,
        samples=samples,
        kinds=column_kinds(list(names.values()), samples),
    )


def _with_decimal_points(table: Table) -> Table:
    """A table with decimal commas, written again with points."""

    def rewritten(cell: str, kind: str) -> str:
        number = parse_number(cell, ",") if kind == "number" else None
        return cell if number is None else repr(number).removesuffix(".0")

    rows = (map(rewritten, row.split(SEPARATOR), table.kinds) for row in table.rows())
    return replace(table, blocks=_blocks(map(SEPARATOR.join, rows)))


def _differ_only_in_case(names: list[str]) -> bool:
    """Whether two names, such as t and T, are the same but for letter case."""
    return len(set(map(folded, names))) < len(names)


def _blocks(rows: Iterable[str]) -> list[bytes]:
    rows, blocks = iter(rows), []
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        blocks.append((_ROW_END.join(block) + _ROW_END).encode())
    return blocks


def _samples(blocks: list[bytes], options: LogOptions) -> list[list[str]]:
    """For each column, up to 500 evenly spread cells, without the missing ones."""
    sample = list[str]()
    for block in blocks:
        rows = block.decode().split(_ROW_END)[:-1]
        sample += rows[:: max(1, len(rows) // 200)]
    missing = MISSING | set(map(folded, options.missing))
    cells = zip(*(row.split(SEPARATOR) for row in sample[:: 1 + len(sample) // 500]), strict=True)
    return [[c.strip() for c in column if folded(c) not in missing] for column in cells]
