"""From the files of a run to sensors, covariates and a reference, each with its own times."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..messages import LogError, counted, listed, option, quoted
from .choosing import check_sensor_count
from .codes import remove_codes
from .columns import refuse_several_times
from .joining import advice_to_join, join_parts
from .layout import EmptyFileError
from .options import LogOptions
from .readings import TimedReadings
from .sources import Roles, add_log, read_reference
from .table import Table, read_table


def _check_paths(logs: Sequence[Path], references: Sequence[Path]) -> None:
    if not logs:
        raise LogError("Give at least one log file.")
    hint = f" For a column of the log, use {option('reference_column')}."
    for paths, remedy in ((logs, ""), (references, hint)):
        for index, path in enumerate(paths):
            if not os.path.exists(path):
                raise LogError(f"There is no file {path}.{remedy}")
            if any(path.samefile(other) for other in paths[:index]):
                raise LogError(f"{path} is given twice, which would count its readings twice.")


def read_files(
    paths: Sequence[Path], options: LogOptions, notes: list[str]
) -> tuple[list[TimedReadings], list[TimedReadings], TimedReadings | None]:
    """The sensors, the covariates and the reference, each with its own times."""
    _check_paths(paths, options.reference)
    roles = Roles()
    logs = join_parts(_read_tables(paths, options, notes), options.join)
    advice = [] if options.join else advice_to_join(logs)
    notes += advice
    for log in logs:
        if len(logs) > 1 or options.reference:
            refuse_several_times(log.table)
        notes += log.notes
        try:
            add_log(roles, log, alone=len(logs) == 1)
        except LogError as error:
            raise LogError(" ".join([str(error), *advice])) from None
        check_sensor_count(sum(len(series.names) for series in roles.sensors))
    for keyword in ("column", "covariate"):
        for entry in set(getattr(options, keyword)) - roles.used:
            if unused := [name for name in entry.split(",") if name not in roles.used]:
                raise LogError(f"{option(keyword)}: no file has a column {listed(unused)}.")
    if options.reference:
        tables = _read_tables(options.reference, options.for_reference(), notes)
        refuse_several_times(tables[0])
        (whole,) = join_parts(tables, ("*",))
        notes += whole.notes
        roles.references = [read_reference(whole)]
    elif options.reference_column and not roles.references:
        raise LogError(
            f"{option('reference_column')}: no file has {quoted(options.reference_column)}."
        )
    if not roles.sensors:
        raise LogError(f"The files hold no sensor. Check {option('column')}.")

    references = roles.references[:1]
    remove_codes(roles.sensors + roles.covariates + references, options, notes)
    every = roles.sensors + roles.covariates + references
    sensors, covariates, references = (
        [_without_empty_end(series, every) for series in role]
        for role in (roles.sensors, roles.covariates, references)
    )
    if options.reference and references[0].clock.kind == "rows":
        return sensors, covariates, _row_for_row(references[0], sensors, notes)
    return sensors, covariates, references[0] if references else None


def _read_tables(paths: Sequence[Path], options: LogOptions, notes: list[str]) -> list[Table]:
    """A table for each file. Empty files are left out, unless there are no others."""
    tables = []
    for path in paths:
        try:
            tables.append(read_table(path, options, notes))
        except EmptyFileError:
            if not tables and path is paths[-1]:
                raise
            notes.append(f"Left out {path}, which has no rows.")
    return tables


def _without_empty_end(series: TimedReadings, every: list[TimedReadings]) -> TimedReadings:
    """Where rows are counted, the empty rows at the end of a sheet are not steps."""
    if series.clock.kind != "rows":
        return series
    filled = [
        np.isfinite(each.values).any(axis=1) for each in every if each.source == series.source
    ]
    last = max(np.flatnonzero(rows).max(initial=-1) for rows in filled)
    return series.rows(slice(last + 1)) if last >= 0 else series


def _row_for_row(
    reference: TimedReadings, sensors: list[TimedReadings], notes: list[str]
) -> TimedReadings:
    """Give a reference that has no time the times of the log's rows."""
    log, count = sensors[0], len(reference.times)
    if count > len(log.times):
        problem = (
            f"its {counted(count, 'row')} are more than the {len(log.times):,} of {log.source}"
        )
    elif not all(np.array_equal(s.times[:count], log.times[:count]) for s in sensors):
        problem = "the rows of the logs have different times"
    else:
        notes.append(
            f"{reference.source}: paired with the first {counted(count, 'row')} of the log."
        )
        return replace(reference, times=log.times[:count], clock=log.clock)
    raise LogError(
        f"{reference.source} has no time column, and cannot be paired row for row: {problem}. "
        f"Add a time column, or name it with {option('reference_time')}."
    )
