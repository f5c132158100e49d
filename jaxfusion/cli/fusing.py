"""One run of `jaxfusion fuse`, from the files to the files."""

import contextlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxfusion.calibration import Calibration, CalibrationWarning, calibrate, load_calibration
from jaxfusion.calibration.options import Options
from jaxfusion.calibration.report import printable, score_table, sentence
from jaxfusion.io.logs import (
    Log,
    LogError,
    LogOptions,
    check_outputs,
    output_file,
    write_estimate,
)
from jaxfusion.io.logs.log import assemble

_PICTURES = (".png", ".svg", ".pdf")


class Files(NamedTuple):
    """What a run reads and writes, besides the reference."""

    logs: Sequence[Path]
    out: Path
    plot: Path | None
    save_model: Path | None
    model: Path | None


def run(files: Files, reading: LogOptions, options: Options, *, smooth: bool, follow: bool) -> None:
    """Read, fit, fuse, report and write."""
    inputs = [*files.logs, *reading.reference, files.model]
    outputs = {"--out": files.out, "--plot": files.plot, "--save-model": files.save_model}
    check_outputs(outputs, inputs)
    if files.plot and files.plot.suffix.lower() not in _PICTURES:
        raise LogError(f"--plot {files.plot} must end in one of {', '.join(_PICTURES)}.")
    saved = _load(files.model, options) if files.model else None

    _show("[1/4] Reading")
    log = assemble(files.logs, reading)
    for note in log.notes:
        _say(note)
    truth = log.reference
    if truth is not None and log.held_out is not None:
        truth = truth.fillna(log.held_out)
    if follow and truth is None:
        raise LogError("--follow-reference needs --reference or --reference-column.")

    _show(f"[2/4] Using the model in {files.model}" if saved else "[2/4] Fitting")
    calibration = saved or calibrate(log, **vars(options))
    _show(f"\n{calibration.report(warnings=False)}\n")

    _show("[3/4] Fusing")
    basis = "all readings" if smooth else "the readings up to its time"
    use = "the reference before its time" if follow else "never the reference"
    use = "" if truth is None else f", and {use} (--follow-reference)"
    _say(f"Each estimate uses {basis} (--smooth){use}.")
    if calibration.step is None:
        _say("Each step of the log is one step of the model, whose first state is the estimate.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        fused = calibration.fuse(log, reference=truth if follow else None, smooth=smooth)
    for title, values in (
        ("Against the reference" + ("" if saved else " that the fit used"), log.reference),
        ("Against the reference from --reference-end on", log.held_out),
    ):
        if values is not None and len(scores := calibration.score(fused, log, values)):
            _show(f"\n{title}:\n{score_table(scores)}")

    _show("\n[4/4] Writing")
    # No file is replaced until all have been written.
    with contextlib.ExitStack() as stack:
        if files.plot:
            scratch = stack.enter_context(output_file(files.plot, flag="--plot", inputs=inputs))
            _draw(scratch, fused, calibration, log, truth)
        if files.save_model:
            target = output_file(files.save_model, flag="--save-model", inputs=inputs)
            calibration.save(stack.enter_context(target))
        write_estimate(files.out, log, fused["estimate"], fused["standard_deviation"])
    _say(f"Wrote {', '.join(str(path) for path in outputs.values() if path)}.")
    for text in calibration.warnings:
        _show("\n" + sentence(f"Warning{' (from the saved fit)' if saved else ''}: {text}"))
    for each in caught:
        _show("\n" + sentence(f"Warning: {each.message}"))


def _load(path: Path, options: Options) -> Calibration:
    if options != Options():
        raise LogError(
            "--model is used as it was saved, so --dynamics, --noise, --coloured, --gain and "
            "--fit-rows would have no effect. Leave them out, or fit anew without --model."
        )
    try:
        return load_calibration(path)
    except OSError as error:
        raise LogError(f"Cannot read --model {path}: {error.strerror or error}.") from error
    except LogError as error:
        raise LogError(f"--model {error}") from error


def _draw(
    path: Path, fused: pd.DataFrame, calibration: Calibration, log: Log, truth: pd.Series | None
) -> None:
    from matplotlib.figure import Figure

    from jaxfusion import plotting

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    plotting.fused(fused, sensors=calibration.corrected(log), reference=truth, ax=figure.subplots())
    figure.savefig(path, format=path.suffix[1:].lower(), dpi=130)


def _say(text: str) -> None:
    _show(sentence("  " + printable(text)).replace("\n", "\n  "))


def _show(text: str) -> None:
    # A terminal with a narrow code page must not stop the run over a sensor's name.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
