"""Finding the table in a text: its delimiter, its header and its first row."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..messages import LogError, counted, option, quoted
from . import limits
from .kinds import VALUES, cell_kind, column_kind, has_value
from .names import folded, is_unit, names_time, printable
from .numbers import MISSING
from .options import LogOptions

SEPARATOR = "\x1f"
"""What stands between the fields of a row once its delimiters and quotes are gone."""

HEAD_LINES = 400
"""How many lines are read to find the layout."""

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

Row = tuple[int, list[str]]


class EmptyFileError(LogError):
    """A file holds a header at most, as that of a day without readings does."""


@dataclass(frozen=True)
class TableLayout:
    """Where the table is.

    Attributes:
        delimiter: A space stands for any run of white space.
        header: The fields of the header as they are written; empty if there is none.
        names: A distinct name for each column.
        first_line: The line at which the data start.
        least_width: How many fields a row needs. Remarks at the end of a row are optional.
        kinds: For each column that holds values, one of `VALUES`.
    """

    delimiter: str
    header: list[str]
    names: list[str]
    first_line: int
    least_width: int
    kinds: dict[int, str]


def records(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[tuple[int, str]]:
    """Each row's line number, and its fields joined by `SEPARATOR`."""
    lines, number = iter(lines), 0
    for line in lines:
        number += 1
        if '"' not in line:
            if delimiter == " ":
                yield number, SEPARATOR.join(line.split())
            else:
                yield number, line.rstrip("\n").replace(delimiter, SEPARATOR)
            continue
        # A field may span lines, but only if its quotes are in perfect order.
        spans = line.count('"') % 2 == 1
        source = itertools.chain([line], lines) if spans else [line]
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=spans)
        try:
            fields = next(reader)
        except csv.Error:
            raise LogError(
                f"{path}, line {number}: a quotation mark is not closed. Close or remove it."
            ) from None
        yield number, SEPARATOR.join(fields).replace("\n", " ")
        number += reader.line_num - 1


def find_layout(head: list[str], path: Path, options: LogOptions, notes: list[str]) -> TableLayout:
    """Work out the layout from the first lines of a file."""
    if not any(line.strip() for line in head):
        raise EmptyFileError(f"{path} is empty.")
    delimiter = _delimiter(head, path, options)
    rows = _rows(head, delimiter, path)
    if max(len(cells) for _, cells in rows) > limits.MAX_COLUMNS:
        raise LogError(f"{path} has more than the limit of {limits.MAX_COLUMNS:,} columns.")
    body = [row for row in rows if row[0] > (options.header_line or 0) and has_value(row[1])]
    if not body:
        raise (EmptyFileError if len(rows) == 1 else LogError)(
            f"{path} has no rows of numbers in its first {counted(len(head), 'line')}. "
            f"If it does hold a table, give its {option('delimiter')} and {option('header_line')}."
        )
    width, kinds = _body_shape([cells for _, cells in body])
    if options.header_line is None:
        line, header = _header(rows, width, kinds)
    else:
        line = options.header_line
        header = dict(rows).get(line, [])
    if not header:
        first = next(number for number, cells in body if len(cells) == width)
        names = [f"column {column + 1}" for column in range(width)]
        notes.append(
            f"{path}: no header found; the data start at line {first} ({option('header_line')})."
        )
        return TableLayout(delimiter, [], names, first, width, kinds)

    least_width = max(kinds, default=0) + 1
    if delimiter == " " and len(header) == width - 1 and kinds.get(1) == "time_of_day":
        header = ["date", *header]  # One name stood for a timestamp with a space in it.
    if len(header) < least_width:
        raise LogError(
            f"{path}: the header on line {line} has {counted(len(header), 'name')}, but the rows "
            f"have {width} fields. If numbers have decimal commas, save the file with semicolons; "
            f"otherwise check {option('delimiter')} and {option('header_line')}."
        )
    if rows[0][0] < line:
        notes.append(f"{path}: the header is on line {line} ({option('header_line')}).")
    names, first = header, line + 1
    missing = MISSING | set(map(folded, options.missing))
    for number, cells in [row for row in rows if row[0] > line][:2]:
        if has_value(cells) or missing.issuperset(map(folded, cells)) or cells == header:
            break
        notes.append(f"{path}: line {number} is taken as part of the header.")
        if number == line + 1:
            units = itertools.chain((cell.strip("()[]") for cell in cells), itertools.repeat(""))
            names = [f"{n} ({u})" if is_unit(u) else n for n, u in zip(names, units, strict=False)]
        first = number + 1
    return TableLayout(delimiter, header, _distinct(names), first, least_width, kinds)


def _rows(head: list[str], delimiter: str, path: Path) -> list[Row]:
    """The line number and the cells of each row that is not blank."""
    rows = []
    try:
        for number, row in records(head, delimiter, path):
            if row.strip():
                rows.append((number, [cell.strip() for cell in row.split(SEPARATOR)]))
    except LogError:
        pass  # The head may end inside quotes. A real fault is reported when all is read.
    return rows or [(1, [""])]


def _delimiter(head: list[str], path: Path, options: LogOptions) -> str:
    """The delimiter that the user or the file declares, or else the one that yields most values."""
    if options.delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(options.delimiter, options.delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise LogError(
                f"{option('delimiter')} must be one character, 'tab' or 'space', not "
                f"{quoted(delimiter)}."
            )
        return delimiter
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', head[0]):
        return declared[1]

    def score(delimiter: str) -> int:
        """How much of the text this delimiter turns into values."""
        rows = [cells for _, cells in _rows(head, delimiter, path)[-40:] if len(cells) > 1]
        return sum(len(c) for cells in rows for c in cells[:100] if cell_kind(c) in VALUES)

    def has_header(delimiter: str) -> bool:
        """Whether it splits a line of text into as many fields as the rows of values."""
        rows = [cells for _, cells in _rows(head, delimiter, path) if len(cells) > 1]
        widths = Counter(len(cells) for cells in rows if has_value(cells))
        texts = {len(cells) for cells in rows if not has_value(cells)}
        return bool(widths) and widths.most_common(1)[0][0] in texts

    lines = [line.strip().strip('"') for line in head if line.strip()]
    first = next((i for i, line in enumerate(lines) if cell_kind(line) == "number"), len(lines))
    lone = [cell_kind(line) in ("number", "missing") for line in lines[first:]]
    if lone and sum(lone) > 0.9 * len(lone):
        # Whole lines are numbers. Then 1,5 is one column, unless the header has two.
        above = lines[first - 1] if first else lines[0]
        if "," not in above and not (first == 0 and " " in above):
            return ";"
        if first == 0 and "," in above:
            raise LogError(
                f"{path} has no header, so {quoted(above)} could be one number or two. "
                f"Give {option('delimiter', ',')} for two, or {option('delimiter', ';')} for one."
            )
    best = max("\t;|,", key=score)
    # Spaces also occur inside fields, so they need better evidence.
    if has_header(best) or not score(" "):
        return best
    return " " if has_header(" ") or score(" ") > 2 * score(best) else best


def _body_shape(body: list[list[str]]) -> tuple[int, dict[int, str]]:
    """The usual width of a row, and the kind of each column that holds values."""
    body = body[-100:][::-1]  # Later rows win ties, since titles come first.
    widths = Counter[int]()
    for cells in body:
        widths[len(cells)] += sum(cell_kind(cell) in VALUES for cell in cells)
    width = widths.most_common(1)[0][0]
    kinds = map(column_kind, zip(*(cells for cells in body if len(cells) == width), strict=True))
    return width, {column: kind for column, kind in enumerate(kinds) if kind in VALUES}


def _header(rows: list[Row], width: int, kinds: dict[int, str]) -> Row:
    """The row above the data that best names the columns of values, or `(0, [])`."""
    candidates = []
    for number, cells in rows:
        found = {c: cell_kind(cells[c]) for c in kinds if c < len(cells)}
        texts = [c for c, kind in found.items() if kind == "text"]
        values = [c for c, kind in found.items() if kind in VALUES]
        alike = [c for c in values if (found[c] == "number") == (kinds[c] == "number")]
        if not texts and len(found) == len(kinds) and len(alike) >= min(2, len(kinds)):
            break
        if any(found[c] != "number" for c in values):
            continue
        # Numbers can be names too, if there is a name above the times: time,101,102.
        numbered = any(names_time(cells[c]) or kinds[c] != "number" for c in texts)
        named = [cells[c] for c in (texts + values if numbered else texts)]
        if len(named) > (0 if numbered else len(values)) and (len(cells) > 1 or width == 1):
            units = sum(map(is_unit, named)) > len(named) / 2
            # Prefer a row of full width, then distinct names, then names that are not units.
            rank = (len(cells) >= width, len(set(named)) > len(kinds) / 2, not units)
            candidates.append((*rank, numbered or not values, len(set(named)), number))
    if not candidates:
        return 0, []
    line = max(candidates)[-1]
    return line, dict(rows)[line]


def _distinct(header: list[str]) -> list[str]:
    """A name for each column, with its position added where names are missing or repeated."""
    names = list(map(printable, header))
    names[0] = names[0].removeprefix("# ")
    names = [name or f"column {column + 1}" for column, name in enumerate(names)]
    counts = Counter(names)
    return [n if counts[n] == 1 else f"{n} (column {c + 1})" for c, n in enumerate(names)]
