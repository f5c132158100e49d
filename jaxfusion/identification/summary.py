"""The report of a fit, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, final

_WIDTH = 88


@final
class Summary(str):
    """Plain text, which a prompt shows without quotes and a notebook as a table."""

    _html: str

    @classmethod
    def of(
        cls,
        title: str,
        scores: Mapping[str, float],
        rows: Sequence[tuple[str, float, float, float, float]],
        level: float,
        warnings: Sequence[str],
    ) -> "Summary":
        """The report of rows that hold a name, an estimate, its error and its interval."""
        line = "   ".join(f"{name} {value:,.2f}" for name, value in scores.items())
        percent = f"{100 * level:g}%"
        table = [["", "estimate", "std. error", f"{percent} from", "to"]]
        table += [[name, *(rounded(n, numbers[1]) for n in numbers)] for name, *numbers in rows]
        notes = [paragraph(f"Warning: {warning}") for warning in warnings]
        summary = cls("\n\n".join([f"{title}\n{line}", aligned(table), *notes]))
        summary._html = _as_html(title, line, table, warnings)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def rounded(value: float, error: float) -> str:
    """`value` to the second digit of its error, or to four digits if it has none."""
    if math.isnan(value):
        return "-"
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g}"
    last, first = math.floor(math.log10(error)) - 1, math.floor(math.log10(abs(value)))
    if last >= -7 and first < 9:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{min(max(first - last, 1), 15)}e}"


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Rows of cells as lines: the first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        return "  ".join([row[0].ljust(widths[0]), *cells[1:]]).rstrip()

    return "\n".join(map(line, table))


def paragraph(text: str) -> str:
    """`text` wrapped between words, with a hanging indent."""
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", **options)


def _as_html(title: str, line: str, table: list[list[str]], warnings: Sequence[str]) -> str:
    def row(cells: list[str], tag: str) -> str:
        first, *rest = map(html.escape, cells)
        others = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in rest)
        return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

    body = "".join(row(cells, "td") for cells in table[1:])
    notes = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings)
    return (
        f"<p><b>{title}</b><br>{line.replace('   ', ' &emsp; ')}</p>"
        f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>{notes}"
    )
