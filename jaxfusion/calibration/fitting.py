"""`calibrate`: the steps from a table to a `Calibration`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfusion._progress import progress_bar
from jaxfusion.calibration import messages, screening, start, validation
from jaxfusion.calibration.covariances import second_moments
from jaxfusion.calibration.delays import find_delays, shifted
from jaxfusion.calibration.intervals import disagreement, fit_widening
from jaxfusion.calibration.model import SensorArray
from jaxfusion.calibration.options import Options
from jaxfusion.calibration.report import Description, settled
from jaxfusion.calibration.result import Calibration
from jaxfusion.calibration.rows import FitRows, mostly_full, prefer_full, spread_stretches
from jaxfusion.calibration.running import first_state
from jaxfusion.calibration.saving import Covariates
from jaxfusion.calibration.table import SensorTable, as_table
from jaxfusion.calibration.tuning import tune_likelihood
from jaxfusion.io.logs import Log
from jaxfusion.io.messages import LogError, counted, listed, option

# Cross-validation needs this many reference values. Fewer only set the level.
_FEWEST_VALUES = 16
# A fit of the estimate costs about rows times states cubed. The first is the work that `fit_rows`
# allows by default, and the second that up to which rivals of the usual candidate are tried.
_MOST_WORK, _MOST_WORK_FOR_RIVALS = 6_000_000, 1_500_000
# A likelihood costs about rows times (states + sensors) squared, and five times that with gaps.
_MOST_LIKELIHOOD_WORK = 1_600_000
_FIT_ROWS = (2000, 20_000)


def calibrate(
    sensors: Any,
    reference: Any = None,
    *,
    covariates: Any = None,
    dynamics: str | None = None,
    noise: str | None = None,
    coloured: bool | None = None,
    gain: bool | None = None,
    fit_rows: int | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Fit a model of several sensors of one quantity, as `jaxfusion fuse` does.

    It starts from least squares against the reference, tunes the filter for its own estimate, and
    sets the width of the interval by blocked cross-validation. Only the span of the reference is
    used. It computes in float64, whatever JAX's setting.

    Reference values that jump ten standard deviations away from the sensors are left out. A sensor
    that runs ahead is held back by whole steps, so its first readings come into use that much
    later. The coloured errors start with a memory of at most three steps, since a longer one lets
    the filter put slow changes of the quantity down to them.

    The tuning pays 0.08 times the squared distance from the start, where a unit is a change that
    one row could just detect. Its rivals have a penalty five times stronger or weaker, no lag at
    the start, or the other dynamics. One must win by two standard errors, and none is tried if rows
    times states cubed passes 1.5 million.

    From a log longer than `fit_rows` the fit takes evenly spread stretches. Without a reference it
    takes only their full rows, if most are full, and each sensor keeps a tenth of its starting
    variance as its own noise, so that none collapses to zero.

    Args:
        sensors: A DataFrame with a column for each sensor, NaN for a missing reading, and an index
            of dates, durations or seconds. Or a `Log`, which brings its reference and covariates.
        reference: A Series of true values for some of those times, joined on the index.
        covariates: A DataFrame of what may explain the sensors' errors, such as humidity, joined
            on the index. A value holds until the next.
        dynamics: `"reverting"` to its mean, a random walk of the `"level"`, or one of its slope,
            `"trend"`. By default one of the first two.
        noise: How the errors are correlated: `"full"`, `"common"`, `"independent"`, `"identical"`.
        coloured: Whether each sensor also has an error that persists. By default it has, if there
            is a reference and there are at most 16 sensors.
        gain: Whether to fit a gain for each sensor. By default, if the reference shows one.
        fit_rows: The most rows to fit on. By default 2,000 to 20,000, by the size of the model.
        progress: Whether to show a progress bar. By default only a terminal or notebook gets one.

    Raises:
        LogError: A `ValueError`, if the input cannot be used. It gives the cause and the remedy.

    Example:
        ```python
        pressure = jf.examples.airport_pressure()[:1000]
        calibration = jf.calibrate(pressure[["EWR", "LGA"]], pressure["JFK"][:500])
        print(calibration)
        fused = calibration.fuse(pressure[["EWR", "LGA"]])
        ```
    """
    options = Options(
        dynamics=dynamics, noise=noise, coloured=coloured, gain=gain, fit_rows=fit_rows
    )
    table = as_table(sensors, covariates)
    if reference is None and isinstance(sensors, Log):
        reference = sensors.reference
    truth = np.full(len(table.dt), np.nan) if reference is None else table.joined(reference)
    known = np.flatnonzero(np.isfinite(truth) & np.isfinite(table.readings).any(1))
    if reference is not None and not len(known):
        raise LogError("The reference has no value at the time of a reading. Check their times.")
    # Each fold must keep a reference that varies.
    values = np.unique(truth[known], return_counts=True)[1]
    referenced = len(known) >= _FEWEST_VALUES and int(values.max()) < 0.99 * len(known)
    if table.covariates.shape[1] and not referenced:
        raise LogError(
            f"{option('covariates', flag='--covariate')} needs a reference of at least "
            f"{_FEWEST_VALUES} values that vary, to show their effect. Give one, or leave them out."
        )

    span = slice(known[0], known[-1] + 1) if referenced else slice(0, len(truth))
    where = " in the span of the reference" * referenced
    columns, warnings = screening.usable_sensors(table.names, table.readings[span], where)
    names = [table.names[i] for i in columns]
    with jax.enable_x64(True):
        if referenced:
            result = _with_reference(table, names, truth, span, options, progress)
        else:
            result = _without_reference(table, names, truth, options)
    ignored = tuple(name for name in table.names if name not in names)
    return dataclasses.replace(result, ignored=ignored, warnings=(*warnings, *result.warnings))


def _with_reference(
    table: SensorTable,
    names: list[str],
    truth: np.ndarray,
    span: slice,
    options: Options,
    progress: bool | None,
) -> Calibration:
    step = table.step or float(np.median(table.dt[span][1:]))
    unshifted, dt = table.select(names)[span], table.dt[span] / step
    centre, std, covariates = _standardised(table.covariates.iloc[span])
    rows = FitRows(unshifted, covariates, truth[span], dt)
    rows = rows.without(glitches := screening.glitches(rows))
    delays = find_delays(unshifted, rows.truth)
    notes, warnings = messages.of_delays(names, delays * step)
    if len(glitches):
        notes.append(
            f"Left out {counted(len(glitches), 'reference value')} far from all that the sensors "
            f"say, the first at {table.index[span][glitches[0]]}."
        )

    options = options.completed(unshifted, referenced=True)
    work = max(2 + len(names) * bool(options.coloured), len(names) ** (2 / 3)) ** 3
    chosen = spread_stretches(rows, options.fit_rows or int(np.clip(_MOST_WORK / work, *_FIT_ROWS)))
    aligned = rows._replace(readings=shifted(unshifted, dt, delays)).take(chosen)
    # Only a sensor that runs ahead can be aligned in use: a late reading is not there yet.
    rows = rows._replace(readings=shifted(unshifted, dt, np.minimum(delays, 0))).take(chosen)

    candidates = validation.candidates(options, aligned)
    candidates = candidates if len(chosen) * work <= _MOST_WORK_FOR_RIVALS else candidates[:1]
    with progress_bar("Fitting", len(candidates) * validation.BLOCKS + 1, progress) as tick:
        results = [validation.cross_validate(each, rows, tick) for each in candidates]
        best = validation.choose(results, rows.truth)
        held_out, options = results[best], candidates[best].options
        fitted = candidates[best].fit(rows)
        tick(1)
    if not np.isfinite((fitted.variance + held_out.variance)[np.isfinite(rows.truth)]).all():
        raise LogError(
            "The filter failed on these readings. Look for absurd values, and read the log with "
            f"{option('missing')} if they stand for missing ones."
        )

    description = _least_squares(aligned, unshifted[chosen], delays * step, gain=bool(options.gain))
    features = description.filled(rows.readings, rows.covariates, fitted.mean)
    times, noise = table.times[span][chosen], np.diagonal(fitted.parameters.white)
    noise = np.maximum(noise, np.diagonal(description.cov))
    scale, widening = fit_widening(rows, times, features, noise, fitted, held_out)
    steps, scores = validation.compare(rows, unshifted[chosen], names, held_out)
    model, motion = fitted.parameters.scaled(scale**2).finished(names)
    return Calibration(
        model=model,
        step=step,
        motion=motion,
        description=description,
        covariates=Covariates(tuple(table.covariates), centre, std, fitted.parameters.effects),
        widening=widening,
        validated_steps=steps,
        scores=tuple(scores),
        notes=(*messages.describe(options, len(chosen), len(dt), len(truth)), *notes),
        warnings=(*warnings, *messages.of_validation(scores, rows.truth)),
    )


def _standardised(covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates' means and standard deviations, and their values in those units."""
    centre, std = covariates.mean().to_numpy(float), covariates.std().to_numpy(float)
    if flat := list(covariates.columns[~(covariates.max() > covariates.min())]):
        raise LogError(
            f"The covariate {listed(flat)} is missing or constant in the span of the reference, so "
            "its effect cannot be found. Leave it out."
        )
    return centre, std, np.nan_to_num((covariates.to_numpy(float) - centre) / std)


def _least_squares(
    aligned: FitRows, unshifted: np.ndarray, delays: np.ndarray, *, gain: bool
) -> Description:
    """Each sensor against the reference, once its delay is taken out."""
    fit = start.regress(aligned, start.filled_reference(aligned), aligned.covariates, gain=gain)
    lasting = np.array([start.autocorrelation(column) for column in fit.errors.T])
    offset = fit.offset - fit.gain * fit.mean
    cov, ones = second_moments(fit.errors), np.ones(len(delays))
    unbiased = Description(offset, fit.gain, fit.others, cov, lasting, delays, ones, fit.mean)
    said = unbiased.corrected(unshifted, aligned.covariates) - fit.mean
    products = said * (aligned.truth - fit.mean)[:, None]
    squares = np.where(np.isfinite(products), said**2, 0).sum(0)
    shrinkage = np.divide(np.nansum(products, 0), squares, out=ones, where=squares > 0)
    return unbiased._replace(shrinkage=shrinkage)


def _without_reference(
    table: SensorTable, names: list[str], truth: np.ndarray, options: Options
) -> Calibration:
    """Fit by likelihood. A few reference values, if there are any, then set the level."""
    readings, step = table.select(names), table.typical_step
    options = options.completed(readings, referenced=False)
    options = dataclasses.replace(options, dynamics=options.dynamics or "level")
    states = 1 + (options.dynamics == "trend") + len(names) * bool(options.coloured)
    usual = _MOST_LIKELIHOOD_WORK / (states + len(names)) ** 2 / (1 if mostly_full(readings) else 5)
    rows = FitRows(readings, np.zeros((len(truth), 0)), truth, table.dt / step)
    chosen = spread_stretches(rows, options.fit_rows or int(np.clip(usual, *_FIT_ROWS)))
    known = np.isfinite(truth) & np.isfinite(readings).any(1)
    chosen = chosen if known.any() else prefer_full(readings, chosen)
    rows = rows.take(chosen)
    first = start.without_reference(rows, options)
    parameters = _centred(tune_likelihood(first, rows, gain=bool(options.gain)))

    description = Description.of(*parameters.finished(names))
    extra = disagreement(description.corrected(rows.readings, rows.covariates))
    if known.any():
        model = parameters.for_fitting(rows.dt)
        mean, _ = first_state(
            lambda part: model.window(part.start, part.stop), rows.readings, states, smoothed=False
        )
        errors = (rows.truth - mean - parameters.mean)[known[chosen]]
        parameters = dataclasses.replace(parameters, mean=parameters.mean + errors.mean())
        description = Description.of(*parameters.finished(names))
    variance = settled(parameters.finished(names)[0])[1]
    wanted = variance + extra
    if known.any():
        # One value says nothing of the spread, so the model's own variance counts as one more.
        pooled = (errors.var() * len(errors) + wanted) / len(errors)
        wanted = max(wanted, pooled) * (1 + 1 / len(errors))
    count = int(known.sum())
    model, motion = parameters.scaled(wanted / variance).finished(names)
    return Calibration(
        model=model,
        step=step,
        motion=motion,
        description=description,
        covariates=Covariates.none(len(names)),
        notes=tuple(messages.describe(options, len(chosen), len(truth), len(truth))),
        warnings=(messages.without_validation(count, enough=count >= _FEWEST_VALUES),),
    )


def _centred(parameters: SensorArray) -> SensorArray:
    """The same model, with the quantity scaled and shifted to be the sensors' average."""
    p, unit = parameters, parameters.gain.mean()
    return dataclasses.replace(
        p,
        mean=p.offset.mean(),
        gain=p.gain / unit,
        variance=p.variance * unit**2,
        intensity=p.intensity * unit**2,
    )
