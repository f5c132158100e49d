"""Telling the rows of data from the lines among and below them."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..messages import LogError, counted, option
from .kinds import cell_kind, has_value
from .layout import SEPARATOR, TableLayout
from .names import folded, may_name_time
from .options import LogOptions

Record = tuple[int, str]
"""A row's line number, and its fields joined by `SEPARATOR`."""

_MAX_CLOSING_LINES = 200
_TOTALS = re.compile(
    r"\W*(?:(?:grand |sub)?totals?|summe?|gesamt|average|avg|mean|mittelwert|median|count"
    r"|min(?:imum)?|max(?:imum)?|std(?:ev)?)\b",
    re.IGNORECASE,
)


def data_rows(
    records: Iterable[Record],
    layout: TableLayout,
    path: Path,
    options: LogOptions,
    notes: list[str],
) -> Iterator[Record]:
    """The rows of data, each of exactly the header's width.

    This is not left to pandas, which would silently pad or cut a row of another width.
    """
    width = len(layout.names)
    only_first_field = SEPARATOR * max(1, width - 1)
    skipped = defaultdict[str, list[int]](list)
    short: tuple[int, int] | None = None  # The line and the width of a row that lacks fields.
    labelled = None  # Whether rows begin with text, in which case "Total" may be a label.
    body = itertools.dropwhile(lambda record: record[0] < layout.first_line, records)
    for number, row in _without_closing(body, layout, options, skipped):
        usual = row[:1].isdigit() and row.count(SEPARATOR) == width - 1
        if usual and not short and not row.endswith(only_first_field):
            labelled = False
            yield number, row
            continue
        cells = [cell.strip() for cell in row.split(SEPARATOR)]
        if cells == [""] and width > 1:
            continue
        if labelled is None:
            labelled = cell_kind(cells[0]) == "text" and not _is_padded_remark(cells, layout)
        fits = len(cells) >= layout.least_width and not any(cells[width:])
        if cells == layout.header:
            skipped["repeating the header"].append(number)
        elif row.startswith("```") or (row.startswith("#") and cell_kind(cells[0]) == "text"):
            skipped["of comment"].append(number)
        elif _TOTALS.match(row) and not labelled:
            skipped["of totals"].append(number)
        elif (not fits and not has_value(cells)) or _is_padded_remark(cells, layout):
            skipped["of text"].append(number)
        elif short:
            raise _width_error(path, *short, width)
        elif fits:
            yield number, SEPARATOR.join((cells + [""] * width)[:width])
        elif options.skip_bad_lines:
            skipped["with the wrong number of fields"].append(number)
        elif len(cells) > width:
            raise _width_error(path, number, len(cells), width)
        else:
            short = number, len(cells)  # Forgiven if it is the last: the logger was stopped.
    if short:
        skipped["cut short at the end"].append(short[0])
    for reason, numbers in skipped.items():
        count = counted(len(numbers), "line")
        notes.append(f"{path}: left out {count} {reason}, first at line {numbers[0]}.")


def _without_closing(
    records: Iterator[Record],
    layout: TableLayout,
    options: LogOptions,
    skipped: dict[str, list[int]],
) -> Iterator[Record]:
    """All but the remarks below the last row of data, whose lines are added to `skipped`."""
    tail = list[Record]()
    while more := list(itertools.islice(records, _MAX_CLOSING_LINES)):
        tail += more
        yield from tail[:-_MAX_CLOSING_LINES]
        del tail[:-_MAX_CLOSING_LINES]
    missing, remarks = set(map(folded, options.missing)), list[int]()
    for index, (number, row) in reversed(list(enumerate(tail))):
        cells = ["" if folded(cell) in missing else cell.strip() for cell in row.split(SEPARATOR)]
        if any(cells) and _is_closing_remark(cells, layout):
            remarks.insert(0, number)
        elif any(cells):
            if remarks:
                skipped["of closing remarks"] = remarks
                tail = tail[: index + 1]
            break
    yield from tail


def _is_closing_remark(cells: list[str], layout: TableLayout) -> bool:
    """Whether a line at the end of a file has words where the table has times or numbers."""
    if not has_value(cells):
        return any(cell_kind(cell) == "text" for cell in cells)
    first, *others = [cells[c] if c < len(cells) else "" for c in layout.kinds] or [""]
    complete = len(cells) >= layout.least_width and all(others)
    if cells[0].endswith(":"):  # Samples:,3
        return True
    if _has_words(first):  # Stopped at,09:25:05
        return _begins_with_time(layout) or not complete
    # 09:25:05,Recording ended
    words = [cell for cell in others if cell_kind(cell) != "missing"]
    return _begins_with_time(layout) and bool(words) and not re.search(r"\d", "".join(words))


def _is_padded_remark(cells: list[str], layout: TableLayout) -> bool:
    """Whether a line is words in the first column, filled up with delimiters by a spreadsheet."""
    if len(layout.names) < 2 or 0 not in layout.kinds or any(cells[1:]):
        return False
    # Without a time, a single word such as OFF may be a missing reading, and its row a step.
    return _has_words(cells[0]) and (_begins_with_time(layout) or " " in cells[0])


def _has_words(cell: str) -> bool:
    return cell_kind(cell) == "text" and bool(re.search(r"[^\W\d_]{2}|^\D+$", cell))


def _begins_with_time(layout: TableLayout) -> bool:
    """Whether the first column of values holds times, by its cells or by its name."""
    column, kind = next(iter(layout.kinds.items()), (0, "number"))
    return kind != "number" or may_name_time(layout.names[column])


def _width_error(path: Path, line: int, found: int, width: int) -> LogError:
    return LogError(
        f"{path}, line {line}: {counted(found, 'field')} where the table has {width}. "
        f"Correct the line, check {option('delimiter')}, or leave such lines out with "
        f"{option('skip_bad_lines', True)}."
    )
