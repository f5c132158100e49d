"""A fitted calibration, and what can be done with it."""

import dataclasses
import os
from typing import Any, final
from warnings import warn

import jax
import numpy as np
import pandas as pd

from jaxfusion.calibration import messages, report, saving
from jaxfusion.calibration.delays import shifted
from jaxfusion.calibration.intervals import Z95, Widening
from jaxfusion.calibration.model import Process
from jaxfusion.calibration.report import Description
from jaxfusion.calibration.running import first_state, follow
from jaxfusion.calibration.saving import Covariates
from jaxfusion.calibration.table import SensorTable, as_table
from jaxfusion.calibration.validation import Score
from jaxfusion.io.messages import LogError, listed, option
from jaxfusion.models.model import Model

# Steps that differ by less than this share are the same, but for round-off in their times.
_SAME_STEP = 1e-9
# Steps that differ by more than this share are worth a warning.
_OTHER_STEP = 0.25
# In following a reference, the sensors are taken to drift by at least the estimate's variance in
# the length of the calibration, or in this many steps if there was none.
_DRIFT_STEPS = 500
# The variance of their offset at the first value, as a share of the estimate's: after a calibration
# against a reference, and without one.
_KNOWN_OFFSET, _UNKNOWN_OFFSET = 0.25, 1e6


class CalibrationWarning(UserWarning):
    """The readings given to `Calibration.fuse` differ from those that were calibrated."""


@final
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate` or `load_calibration`. Printing it gives the command's report.

    Attributes:
        model: The fitted `Model` for one typical step. Its first state is the quantity.
        step: The length of that step in seconds, or `None` if each row is one step.
        scores: The cross-validated `name`, `rmse` and `coverage` of the best sensor, a regression
            and the fusion. It is empty without a reference.
        ignored: The sensors that were left out.
        notes: What was chosen, as sentences.
        warnings: What may be wrong, each with its remedy.
    """

    model: Model
    step: float | None
    motion: Process | None
    description: Description
    covariates: Covariates
    widening: Widening | None = None
    validated_steps: int = 0
    scores: tuple[Score, ...] = ()
    ignored: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def sensors(self) -> pd.DataFrame:
        """Each sensor's offset, gain, noise, autocorrelation, delay in seconds, and weight.

        A column `per NAME` follows for each covariate, with its effect on the reading.
        """
        d, effects = self.description, self.description.effects / self.covariates.std
        with jax.enable_x64(True):
            weights = d.gain * report.settled(self.model)[0]
        columns = {"offset": d.offset - effects @ self.covariates.centre, "gain": d.gain}
        columns |= {"noise": np.sqrt(np.diagonal(d.cov)), "autocorrelation": d.autocorrelation}
        columns |= {"delay": d.delay, "weight": weights}
        columns |= {f"per {name}": effects[:, i] for i, name in enumerate(self.covariates.names)}
        return pd.DataFrame(columns, pd.Index(self.model.sensor_names, name="sensor"))

    def fuse(
        self, sensors: Any, *, reference: Any = None, covariates: Any = None, smooth: bool = False
    ) -> pd.DataFrame:
        """The `estimate` of the quantity and its `standard_deviation`, in order of time.

        Args:
            sensors: As for `calibrate`. Columns are matched by name, and one that is absent counts
                as missing. The steps may differ from those of the calibration.
            reference: True values that come back now and then. Each corrects the estimates after
                it, so that they follow the sensors' drift. That of a `Log` is not used unasked.
            covariates: Those that the calibration had.
            smooth: Whether each estimate uses later readings too.

        Warns:
            CalibrationWarning: If the readings leave the calibrated range, a sensor is absent, or
                the steps are of another length.
        """
        table = as_table(sensors, covariates)
        readings, extra = self._columns(table)
        readings = shifted(readings, table.dt, np.minimum(self.description.delay, 0))
        truth = None if reference is None else table.joined(reference)
        with jax.enable_x64(True):
            mean, variance = self._estimate(table, readings, extra, smooth=smooth)
            aged = variance * (self.widening.ageing(table.times) if self.widening else 1)
            for text in self._differences(table, mean):
                warn(text, CalibrationWarning, stacklevel=2)
            if truth is not None and (known := np.isfinite(truth - mean)).any():
                first = int(known.argmax())
                errors, dt = (truth - mean)[first:], table.dt[first:]
                correction, left = self._follow(errors, variance[first:], aged[first], dt)
                mean[first + 1 :] += correction[1:]
                aged[first + 1 :] = left[1:]
        std = np.where(np.isnan(mean), np.nan, np.sqrt(aged))
        return pd.DataFrame({"estimate": mean, "standard_deviation": std}, table.index)

    def corrected(self, sensors: Any, *, covariates: Any = None) -> pd.DataFrame:
        """What each sensor alone says of the quantity, by its offset, gain and covariates."""
        table = as_table(sensors, covariates)
        values = self.description.corrected(*self._columns(table))
        return pd.DataFrame(values, table.index, list(self.model.sensor_names))

    def score(
        self, fused: pd.DataFrame, sensors: Any, reference: Any, *, covariates: Any = None
    ) -> pd.DataFrame:
        """The `steps`, `rmse` and 95% `coverage` of a result of `fuse`, beside each sensor's RMSE.

        All are scored on the steps in which all report. A last row has the other steps too.
        """
        table = as_table(sensors, covariates)
        truth, fused = table.joined(reference), fused.reindex(table.index)
        known = np.isfinite(error := fused["estimate"].to_numpy() - truth)
        singles = (self.description.corrected(*self._columns(table)) - truth[:, None])[known]
        error, present = error[known], np.isfinite(singles).any(0)
        covered = np.abs(error) <= Z95 * fused["standard_deviation"].to_numpy()[known]
        full, rows = np.isfinite(singles[:, present]).all(1), []

        def add(name: str, errors: np.ndarray, coverage: float = np.nan) -> None:
            rows.append((name, len(errors), np.sqrt(np.mean(errors**2)), coverage))

        if full.any():
            for i in np.flatnonzero(present):
                add(f"{i + 1} {self.model.sensor_names[i]}", singles[full, i])
            add("fused", error[full], covered[full].mean())
        if not full.all():
            add("fused, steps with gaps too", error, covered.mean())
        return (
            pd.DataFrame(rows, columns=["", "steps", "rmse", "coverage"])
            .set_index("")
            .rename_axis(None)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file of `--save-model`, which `load_calibration` and `load_model` read."""
        with jax.enable_x64(True):
            saving.write(vars(self), path)

    def report(self, *, warnings: bool = True) -> str:
        """What was chosen, the sensors, the cross-validation, and unless declined the warnings."""
        parts = ["\n".join(map(report.sentence, self.notes))] if self.notes else []
        parts += report.sensor_tables(self.sensors, self.description.cov)
        if scores := list(self.scores):
            verdict = report.sentence(messages.verdict(scores, self.model.reading_size))
            parts.append(f"{report.validation_table(self.validated_steps, scores)}\n{verdict}")
        parts += [report.sentence(f"Warning: {text}") for text in self.warnings if warnings]
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return self.report()

    def _columns(self, table: SensorTable) -> tuple[np.ndarray, np.ndarray]:
        """The readings in the order of the model's sensors, and the standardised covariates."""
        names, c = self.model.sensor_names, self.covariates
        if strangers := [n for n in table.names if n not in (*names, *self.ignored)]:
            raise LogError(
                f"The calibration has the sensors {listed(names)}, and not {listed(strangers)}. "
                "Choose only its sensors, give the columns their names, or calibrate anew."
            )
        keyword = option("covariates", flag="--covariate")
        if lacking := [name for name in c.names if name not in table.covariates]:
            raise LogError(f"The calibration needs {listed(lacking)}. Give it with {keyword}.")
        if table.covariates.shape[1] and not c.names:
            raise LogError(f"The calibration has no covariates. Leave out {keyword}, or fit anew.")
        values = table.covariates[list(c.names)].to_numpy(float)
        return table.select(names), np.nan_to_num((values - c.centre) / c.std)

    def _estimate(
        self, table: SensorTable, readings: np.ndarray, extra: np.ndarray, *, smooth: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the quantity, and its variance without any allowance for drift."""
        if self.step is None and table.step is None:
            raise LogError(
                "The model does not say how long its step is, and the log's steps vary. Read it "
                f"with {option('resample')} to make them even."
            )

        def model_for(rows: slice) -> Model:
            if self.motion is None or self.step is None:
                return self.model
            dt = (table.step or table.dt[rows]) / self.step
            if table.step and abs(dt - 1) < _SAME_STEP:
                return self.model
            return self.model.replace(dynamics=self.motion.dynamics(dt))

        y = readings - extra @ self.covariates.effects.T if extra.size else readings
        mean, variance = first_state(model_for, y, self.model.state_size, smoothed=smooth)
        if self.widening is None:
            return mean, variance
        causal = mean
        if smooth:
            # Cross-validation scored only the filter, and smoothing does not average away errors
            # that persist. So it keeps its narrowing in gaps, and elsewhere only a part of it.
            causal, filtered = first_state(model_for, y, self.model.state_size, smoothed=False)
            saved = np.fmin(filtered - variance, np.nanmedian(filtered - variance))
            variance = variance + saved * np.sqrt(self.widening.persistence)
            causal = np.where(np.isnan(causal), mean, causal)
        features = self.description.filled(readings, extra, causal)
        return mean, variance * self.widening.factor(features, causal)

    def _follow(
        self, errors: np.ndarray, variance: np.ndarray, aged: float, dt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        step, w = self.step or float(dt[0]), self.widening
        if w is None:
            drift, persistence, offset = 1 / _DRIFT_STEPS, 0.5, _UNKNOWN_OFFSET
        else:
            drift, persistence = (1 + w.drift) * step / (w.last - w.first), w.persistence
            offset = _KNOWN_OFFSET + aged / variance[0] - 1
        return follow(
            errors, variance, dt / step, drift=drift, persistence=persistence, first_variance=offset
        )

    def _differences(self, table: SensorTable, mean: np.ndarray) -> list[str]:
        """Warnings on how these readings differ from those of the calibration."""
        found, w, step = [], self.widening, table.typical_step
        if absent := [name for name in self.model.sensor_names if name not in table.names]:
            found.append(f"The log lacks the model's {listed(absent)}. The others are fused.")
        if self.step and len(mean) > 1 and abs(step / self.step - 1) > _OTHER_STEP:
            found.append(
                f"The model was fitted on steps of {self.step:g} s, and these are {step:g} s. Its "
                "dynamics are adapted, but its noise is wrong if only one of the two logs is "
                f"averaged. Read both with the same {option('resample')}."
            )
        if w and (text := messages.of_range(mean, w.lowest, w.highest)):
            found.append(text)
        return found


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read what `Calibration.save` or `--save-model` wrote. Loading runs no code from the file.

    A constant model from `save_model` works too, with each row as one step and its first state as
    the quantity.

    Raises:
        LogError: A `ValueError`, if the file is damaged, is newer, or holds another kind of model.
        OSError: If the file cannot be read.
    """
    with jax.enable_x64(True):
        return Calibration(**saving.read(path))
