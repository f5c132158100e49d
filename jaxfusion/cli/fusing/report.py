"""The tables that the command prints."""

import numpy as np

import jaxfusion as jf
from jaxfusion.cli.fusing.calibration import Calibration
from jaxfusion.cli.fusing.family import ORDERS, Motion
from jaxfusion.identification.summary import aligned, rounded

_MOST_CORRELATIONS = 12


def calibrated(model: jf.Model, readings: np.ndarray) -> np.ndarray:
    """What each sensor alone says of the quantity."""
    gain = np.asarray(model.sensor_matrix)[:, 0]
    offset = 0 if model.offset is None else np.asarray(model.offset)
    return (readings - offset) / np.where(gain == 0, np.nan, gain)


def sensor_table(calibration: Calibration) -> str:
    """Each sensor's offset, gain, noise and weight, and the correlations of their errors."""
    model = calibration.model
    gain, cov = np.asarray(model.sensor_matrix)[:, 0], np.asarray(model.noise_cov)
    offset = np.zeros(len(gain)) if model.offset is None else np.asarray(model.offset)
    extra: dict[str, list[str]] = {}
    if calibration.step is not None and model.state_size > (order := ORDERS[calibration.dynamics]):
        motion = Motion.of(model.dynamics, order)
        slow = np.asarray(motion.coloured_cov)
        extra["of it coloured"] = [f"{s:.3g}" for s in np.sqrt(np.diagonal(slow))]
        extra["time constant"] = [_duration(calibration.step / r) for r in np.asarray(motion.rates)]
        cov = cov + slow
    std = np.sqrt(np.diagonal(cov))
    columns = {
        "sensor": [f"{i + 1} {printable(name)}" for i, name in enumerate(model.sensor_names)],
        "offset": [rounded(value, std.mean() / 10) for value in offset],
        **({"gain": [f"{value:.4f}" for value in gain]} if (gain != 1).any() else {}),
        "noise": [f"{value:.3g}" for value in std],
        **extra,
        "weight": [f"{value:.3f}" for value in _weights(gain, cov)],
    }
    table = aligned([list(columns), *zip(*columns.values(), strict=True)])
    if len(gain) == 1:
        return table
    correlation = cov / np.maximum(std * std[:, None], np.finfo(float).tiny)
    if len(gain) > _MOST_CORRELATIONS:
        pairs = correlation[np.triu_indices(len(gain), 1)]
        return (
            f"{table}\n\nThe errors' correlations run from {pairs.min():.2f} to {pairs.max():.2f}."
        )
    rows = zip(columns["sensor"], correlation, strict=True)
    header = ["correlations", *(str(i + 1) for i in range(len(gain)))]
    return f"{table}\n\n" + aligned([header, *([n, *(f"{c:.3f}" for c in r)] for n, r in rows)])


def _duration(seconds: float) -> str:
    units = (("d", 86_400), ("h", 3600), ("min", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def _weights(gain: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The shares of the calibrated sensors in the best estimate from one full row."""
    # Least variance without bias, as a bordered system: a singular `cov` leaves it solvable.
    scale = np.trace(cov) or 1.0
    system = np.block([[cov / scale, gain[:, None]], [gain[None], np.zeros((1, 1))]])
    return gain * np.linalg.lstsq(system, np.eye(len(system))[-1])[0][:-1]


def score_table(
    model: jf.Model, readings: np.ndarray, mean: np.ndarray, std: np.ndarray, truth: np.ndarray
) -> str | None:
    """The errors of the estimate, beside those of each calibrated sensor on the same steps."""
    known = np.flatnonzero(np.isfinite(truth) & np.isfinite(mean))
    if not len(known):
        return None
    singles = calibrated(model, readings[known]) - truth[known, None]
    error, present = (mean - truth)[known], np.isfinite(singles).any(0)
    covered = np.abs(error) <= 1.96 * std[known]

    def row(name: str, errors: np.ndarray, hits: np.ndarray | None = None) -> list[str]:
        coverage = "" if hits is None else f"{hits.mean():.1%}"
        return [name, f"{len(errors):,}", f"{np.sqrt(np.mean(errors**2)):#.3g}", coverage]

    table = [["", "steps", "RMSE", "95% coverage"]]
    full = np.isfinite(singles[:, present]).all(1)
    if full.any():
        for i in np.flatnonzero(present):
            table.append(row(f"{i + 1} {printable(model.sensor_names[i])}", singles[full, i]))
        table.append(row("fused", error[full], covered[full]))
    if not full.all():
        table.append(row("fused, steps with gaps too", error, covered))
    return aligned(table)


def printable(text: str) -> str:
    """Text from a file, without the characters that would steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
