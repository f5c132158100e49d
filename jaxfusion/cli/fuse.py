"""`jaxfusion fuse`: its options. The work is in `fusing`."""

import dataclasses
import enum
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfusion.types.status import FilterError

Dynamics = enum.StrEnum("Dynamics", ["reverting", "level", "trend"])
Noise = enum.StrEnum("Noise", ["full", "independent", "common", "identical"])
Text = str | None
Texts = list[str] | None
File = Path | None


def _panel(title: str) -> Any:
    def option(help: str, metavar: str | None = None, *flags: str, **more: Any) -> Any:
        return typer.Option(
            *flags, help=help, metavar=metavar, rich_help_panel=title, show_default=False, **more
        )

    return option


_output, _model, _rows = _panel("Output"), _panel("Model"), _panel("Columns and rows")
_truth, _format = _panel("Reference"), _panel("File format")


def fuse(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="One wide file, or one for each sensor.")
    ],
    out: Annotated[
        Path, _output("CSV of time, estimate and standard deviation.", "FILE", "--out", "-o")
    ],
    smooth: Annotated[bool, _output("Use later readings too.", None, "--smooth")] = False,
    plot: Annotated[File, _output("Draw the result as PNG, SVG or PDF.", "FILE")] = None,
    save_model: Annotated[File, _output("Save the fitted model as JSON.", "FILE")] = None,
    model: Annotated[File, _model("Use a saved model, and fit nothing.", "FILE", "--model")] = None,
    dynamics: Annotated[
        Dynamics | None, _model("The level reverts, wanders, or has a trend.")
    ] = None,
    noise: Annotated[Noise | None, _model("How the sensors' errors are correlated.")] = None,
    coloured: Annotated[
        bool | None,
        _model("Whether errors persist in time.", None, "--coloured/--white"),
    ] = None,
    gain: Annotated[bool | None, _model("Whether to fit a gain for each sensor.")] = None,
    fit_rows: Annotated[int | None, _model("The most steps to fit on.", "N", min=100)] = None,
    time: Annotated[
        Texts, _rows("Time column, or 'none'. Repeat for date and time.", "NAME")
    ] = None,
    column: Annotated[
        Texts, _rows("A sensor column. Repeat it, or use *.", "NAME", "--column", "--sensor")
    ] = None,
    covariate: Annotated[
        Texts, _rows("A column that is no sensor, such as humidity.", "NAME")
    ] = None,
    where: Annotated[Texts, _rows("Keep only these rows.", "NAME=VALUE")] = None,
    split_by: Annotated[Texts, _rows("In long format, the column of labels.", "NAME")] = None,
    join: Annotated[Texts, _rows("Files that are parts of one log, as 'a_*'.", "PATTERN")] = None,
    start: Annotated[Text, _rows("Leave out earlier readings.", "TIME")] = None,
    end: Annotated[Text, _rows("Leave out readings from then on.", "TIME")] = None,
    resample: Annotated[Text, _rows("Average over 10min, 1h, ..., or 'none'.", "STEP")] = None,
    reference: Annotated[File, _truth("True values, for all or part of the time.", "FILE")] = None,
    reference_column: Annotated[Text, _truth("Their column, there or in the log.", "NAME")] = None,
    reference_end: Annotated[Text, _truth("Fit before this time, score after.", "TIME")] = None,
    follow_reference: Annotated[
        bool, _truth("Let each value correct the later estimates.", None, "--follow-reference")
    ] = False,
    reference_time: Annotated[Texts, _truth("Its own --time.", "NAME")] = None,
    reference_where: Annotated[Texts, _truth("Its own --where.", "NAME=VALUE")] = None,
    reference_date_order: Annotated[Text, _truth("Its own --date-order.", "ORDER")] = None,
    reference_time_unit: Annotated[Text, _truth("Its own --time-unit.", "UNIT")] = None,
    reference_timezone: Annotated[Text, _truth("Its own --timezone.", "ZONE")] = None,
    encoding: Annotated[Text, _format("Such as cp1251.", "NAME")] = None,
    delimiter: Annotated[Text, _format("One character, 'tab' or 'space'.", "CHAR")] = None,
    header_line: Annotated[int | None, _format("The line of names, or 0 for none.", "N")] = None,
    decimal: Annotated[Text, _format("The decimal mark: . or ,", "MARK")] = None,
    missing: Annotated[Texts, _format("A further spelling of a missing value.", "TEXT")] = None,
    not_missing: Annotated[Texts, _format("A reading that looks like a code.", "NUMBER")] = None,
    skip_bad_lines: Annotated[
        bool, _format("Skip lines with the wrong number of fields.", None, "--skip-bad-lines")
    ] = False,
    date_order: Annotated[Text, _format("dmy, mdy or ymd.", "ORDER")] = None,
    time_unit: Annotated[Text, _format("ns, us, ms, s, min, h, d or excel.", "UNIT")] = None,
    timezone: Annotated[Text, _format("Of times without one, and of the output.", "ZONE")] = None,
) -> None:
    """Calibrate several sensors of one quantity, and fuse them into one estimate."""
    given = locals()
    # These import pandas, which would slow down --help.
    from jaxfusion.calibration.options import Options
    from jaxfusion.cli.fusing import Files, run
    from jaxfusion.io.logs import LogError, LogOptions

    def gathered(kind: Any) -> Any:
        return kind(**{f.name: given[f.name] for f in dataclasses.fields(kind) if f.name in given})

    try:
        files = Files(logs, out, plot, save_model, model)
        run(files, gathered(LogOptions), gathered(Options), smooth=smooth, follow=follow_reference)
    except LogError as error:
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    except FilterError as error:
        cause = str(error).partition(". ")[0]
        print(
            f"Error: the filter failed. {cause}. Look for absurd values, and name them with "
            "--missing if they stand for missing ones.",
            file=sys.stderr,
        )
        raise typer.Exit(1) from None
