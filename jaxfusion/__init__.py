"""Fast, differentiable Kalman filters for sensors with correlated noise."""

from typing import TYPE_CHECKING

from jaxfusion import examples
from jaxfusion._jax.threads import set_threads
from jaxfusion.api.decorrelate import Decorrelated, decorrelate_process, decorrelate_sensors
from jaxfusion.api.forecast import forecast
from jaxfusion.api.fused import FusedSensor, fused_sensor
from jaxfusion.api.live import Belief, Stream, predict, smooth_beliefs, update
from jaxfusion.api.series import filter, log_likelihood, smooth
from jaxfusion.api.signals import Signal, arma, deconvolution
from jaxfusion.api.steady import steady_state
from jaxfusion.evaluation.diagnostics import Diagnostics, diagnose
from jaxfusion.evaluation.mismatch import Mismatch, mismatch
from jaxfusion.evaluation.monte_carlo import monte_carlo
from jaxfusion.evaluation.posterior import sample
from jaxfusion.evaluation.scores import Scores, Study
from jaxfusion.evaluation.simulation import Simulation, simulate
from jaxfusion.identification.fitting import fit, fit_parameters
from jaxfusion.identification.parameters import Bounded, Covariance, Positive, StablePolynomial
from jaxfusion.identification.result import Fit
from jaxfusion.io.storage import load_metadata, load_model, save_model
from jaxfusion.io.timestamps import Aligned, align
from jaxfusion.kalman.exact import Centralized
from jaxfusion.kalman.recursive import AbstractRecursiveMethod
from jaxfusion.kalman.steady import SteadyState
from jaxfusion.kalman.step import Step, StepResult
from jaxfusion.linalg.equations.riccati import solve_riccati
from jaxfusion.linalg.equations.stein import solve_lyapunov, solve_stein
from jaxfusion.methods.assuming import Assuming
from jaxfusion.methods.constrained import Constrained
from jaxfusion.methods.fixed_gain import FixedGain
from jaxfusion.methods.gated import Gated
from jaxfusion.methods.imm import IMM
from jaxfusion.methods.multiscale import Multiscale
from jaxfusion.methods.nonlinear import Extended, Unscented
from jaxfusion.methods.parallel_scan import ParallelScan
from jaxfusion.methods.pei_radman import PeiRadman
from jaxfusion.methods.robust import (
    RobustFilter,
    WorstCase,
    robust_filter,
    sensor_vertices,
    worst_case,
)
from jaxfusion.methods.sequential import Sequential
from jaxfusion.methods.square_root import SquareRoot
from jaxfusion.methods.tracks.association import Association, same_target
from jaxfusion.methods.tracks.functions import (
    fuse_information,
    fuse_intersection,
    fuse_naive,
    fuse_optimal,
    fuse_scalar,
)
from jaxfusion.methods.tracks.fusion import LocalTracks, TrackFusion
from jaxfusion.methods.tracks.report import SteadyTrackReport, steady_track_report
from jaxfusion.methods.tracks.rules import FusedTrack
from jaxfusion.methods.tracks.steady import SteadyTracks, steady_tracks
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.methods.wrapper import AbstractWrapper
from jaxfusion.models.augment import with_bias, with_coloured_noise, with_lagged_cross_cov
from jaxfusion.models.components import join, local_level, local_trend, seasonal
from jaxfusion.models.diffuse import Diffuse
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.model import Model
from jaxfusion.models.motion import (
    constant_acceleration,
    constant_velocity,
    discretize,
    measured_acceleration,
    random_walk,
)
from jaxfusion.models.noise import (
    BlockNoise,
    CommonModeNoise,
    DenseNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.nonlinear import NonlinearDynamics
from jaxfusion.models.planar import (
    bearing_sensor,
    coordinated_turn,
    odometry,
    range_bearing_sensor,
    range_sensor,
)
from jaxfusion.models.priors import Gaussian
from jaxfusion.models.sensors import Sensor
from jaxfusion.models.stationary import Stationary
from jaxfusion.types.data import Data
from jaxfusion.types.estimate import Estimate
from jaxfusion.types.failure import Failure
from jaxfusion.types.method import AbstractMethod
from jaxfusion.types.status import FilterError, Status

if TYPE_CHECKING:
    from jaxfusion.calibration import Calibration, CalibrationWarning, calibrate, load_calibration
    from jaxfusion.io.logs import Log, LogError, read_log

__all__ = [
    "IMM",
    "AbstractMethod",
    "AbstractRecursiveMethod",
    "AbstractWrapper",
    "Aligned",
    "Association",
    "Assuming",
    "Belief",
    "BlockNoise",
    "Bounded",
    "Calibration",
    "CalibrationWarning",
    "Centralized",
    "CommonModeNoise",
    "Constrained",
    "Covariance",
    "Data",
    "Decorrelated",
    "DenseNoise",
    "Diagnostics",
    "Diffuse",
    "Dynamics",
    "Estimate",
    "ExchangeableNoise",
    "Extended",
    "Failure",
    "FilterError",
    "Fit",
    "FixedGain",
    "FusedSensor",
    "FusedTrack",
    "Gated",
    "Gaussian",
    "IndependentNoise",
    "LocalTracks",
    "Log",
    "LogError",
    "Mismatch",
    "Model",
    "Multiscale",
    "NonlinearDynamics",
    "ParallelScan",
    "PeiRadman",
    "Positive",
    "RobustFilter",
    "Scores",
    "Sensor",
    "Sequential",
    "Signal",
    "Simulation",
    "SquareRoot",
    "StablePolynomial",
    "Stationary",
    "Status",
    "SteadyState",
    "SteadyTrackReport",
    "SteadyTracks",
    "Step",
    "StepResult",
    "Stream",
    "Study",
    "TrackFusion",
    "Unscented",
    "WeightedMeasurement",
    "WorstCase",
    "align",
    "arma",
    "bearing_sensor",
    "calibrate",
    "constant_acceleration",
    "constant_velocity",
    "coordinated_turn",
    "deconvolution",
    "decorrelate_process",
    "decorrelate_sensors",
    "diagnose",
    "discretize",
    "examples",
    "filter",
    "fit",
    "fit_parameters",
    "forecast",
    "fuse_information",
    "fuse_intersection",
    "fuse_naive",
    "fuse_optimal",
    "fuse_scalar",
    "fused_sensor",
    "join",
    "load_calibration",
    "load_metadata",
    "load_model",
    "local_level",
    "local_trend",
    "log_likelihood",
    "measured_acceleration",
    "mismatch",
    "monte_carlo",
    "odometry",
    "predict",
    "random_walk",
    "range_bearing_sensor",
    "range_sensor",
    "read_log",
    "robust_filter",
    "same_target",
    "sample",
    "save_model",
    "seasonal",
    "sensor_vertices",
    "set_threads",
    "simulate",
    "smooth",
    "smooth_beliefs",
    "solve_lyapunov",
    "solve_riccati",
    "solve_stein",
    "steady_state",
    "steady_track_report",
    "steady_tracks",
    "update",
    "with_bias",
    "with_coloured_noise",
    "with_lagged_cross_cov",
    "worst_case",
]


# These import pandas or matplotlib, so each waits until it is used.
_LAZY = dict.fromkeys(["Log", "LogError", "read_log"], "jaxfusion.io.logs")
_LAZY |= dict.fromkeys(
    ["Calibration", "CalibrationWarning", "calibrate", "load_calibration"], "jaxfusion.calibration"
)


def __getattr__(name: str) -> object:
    import importlib

    if name == "plotting":
        return importlib.import_module("jaxfusion.plotting")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'jaxfusion' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, "plotting"})
