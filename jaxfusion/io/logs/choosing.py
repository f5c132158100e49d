"""Choosing the columns of the sensors, the covariates and the reference."""

from collections.abc import Sequence

from ..messages import LogError, listed, option
from . import limits
from .columns import measurement_columns
from .names import find_column, matching, names_truth, split_list
from .numbers import is_number
from .quantities import names_differ
from .table import Table


def choose_columns(
    table: Table, taken: list[int], used: set[str], *, alone: bool, several: bool = True
) -> list[list[int]]:
    """The columns of the sensors, of the covariates and of the reference, apart from `taken`."""
    options = table.options
    covariates = _named_columns(table, "covariate", taken, used, alone=alone)
    taken, truth = taken + covariates, []
    if not options.reference and (wanted := options.reference_column):
        if alone or matching(table.names, wanted):
            truth = [find_column(table.names, wanted, option("reference_column"), table.source)]
    elif not options.reference and options.column in ((), ("*",)):
        candidates = measurement_columns(table, taken)
        truth = [column for column in candidates if names_truth(table.names[column])]
        truth = truth if len(truth) == 1 and len(candidates) > 1 else []
    taken += truth
    if options.reference_column and table.is_among(options.reference):
        taken += matching(table.names, options.reference_column)

    if options.column:
        sensors = _named_columns(table, "column", taken, used, alone=alone)
    else:
        sensors = evident_columns(table, taken, several=alone and several)
    if not sensors and (alone or not truth + covariates):
        if not options.column:
            raise no_readings(table)
        raise LogError(
            f"{option('column')}: {table.source} has no sensor column {listed(options.column)}. "
            f"Its columns are {listed(table.names)}."
        )
    check_sensor_count(len(sensors))
    return [sensors, covariates, truth]


def no_readings(table: Table) -> LogError:
    return LogError(
        f"{table.source} has no column of readings among {listed(table.names)}. Name one with "
        f"{table.options.option('column')}, or check {option('delimiter')} and "
        f"{option('header_line')}."
    )


def _named_columns(
    table: Table, keyword: str, taken: list[int], used: set[str], *, alone: bool
) -> list[int]:
    """The columns that the option `keyword` names. Each entry that names any is added to `used`."""
    columns = []
    for name in split_list(table.names, getattr(table.options, keyword)):
        found = matching(table.names, name)
        if "*" in name and name not in table.names:
            found = [c for c in found if c in measurement_columns(table, taken)]
        elif found or alone:
            found = [find_column(table.names, name, option(keyword), table.source)]
            if found[0] in taken:
                raise LogError(
                    f"{option(keyword, name)} is the time, the label, the reference or a covariate "
                    f"of {table.source}, and a column can have only one role."
                )
        if found:
            used.add(name)
        columns += found
    return list(dict.fromkeys(columns))


def evident_columns(table: Table, taken: list[int], *, several: bool) -> list[int]:
    """The columns of readings, if there is no doubt about them."""
    options, flag = table.options, table.options.option("column")
    columns = [c for c in measurement_columns(table, taken) if _has_numbers(table, c)]
    # A constant is a serial number, a setting or a dead sensor.
    varying = [c for c in columns if len(s := table.samples[c]) < 10 or len(set(s)) > 1]
    fixed = [c for each in options.where for c in matching(table.names, each.rpartition("=")[0])]
    varying = [column for column in varying if column not in fixed]
    columns = varying or columns
    columns = [c for c in columns if names_truth(table.names[c]) == options.of_reference] or columns
    names = [table.names[column] for column in columns]
    if len(columns) > 1 and not several:
        raise LogError(
            f"{table.source} has several columns of numbers: {listed(names)}. Choose with {flag}."
        )
    check_sensor_count(len(columns))
    if reason := names_differ(names):
        raise different_quantities(reason, names)
    if rest := [name for c, name in enumerate(table.names) if c not in columns + taken]:
        table.notes.append(f"{table.source}: did not use {listed(rest)} ({flag}).")
    return columns


def _has_numbers(table: Table, column: int) -> bool:
    """Look at all of a column that is empty in the sample: its sensor may report rarely."""
    return table.kinds[column] == "number" or is_number(next(filter(None, table.text(column)), ""))


def check_sensor_count(count: int) -> None:
    """Refuse more sensors than the limit."""
    if count > limits.MAX_SENSORS:
        raise LogError(
            f"There are {count:,} sensors, and the limit is {limits.MAX_SENSORS}. "
            f"Give fewer files, or choose columns with {option('column')}."
        )


def different_quantities(reason: str, names: Sequence[str]) -> LogError:
    """The error for columns that should not be fused unless the user says so."""
    return LogError(
        f"The columns do not seem to measure one quantity: {reason}. They are {listed(names)}. "
        f"Give {option('column')} for each one to fuse, or {option('column', '*')} for all."
    )
