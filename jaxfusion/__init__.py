"""Fast, differentiable Kalman filters for sensors with correlated noise."""

from jaxfusion.evaluation.simulation import Simulation, simulate
from jaxfusion.kalman.data import Data
from jaxfusion.kalman.estimate import Estimate
from jaxfusion.kalman.status import Failure, FilterError, Status
from jaxfusion.methods.assuming import Assuming
from jaxfusion.methods.base import AbstractMethod
from jaxfusion.methods.centralized import Centralized
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.model import Model
from jaxfusion.models.noise import (
    BlockNoise,
    CommonModeNoise,
    DenseNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.priors import Gaussian
from jaxfusion.verbs.series import filter, log_likelihood, smooth

__all__ = [
    "AbstractMethod",
    "Assuming",
    "BlockNoise",
    "Centralized",
    "CommonModeNoise",
    "Data",
    "DenseNoise",
    "Dynamics",
    "Estimate",
    "ExchangeableNoise",
    "Failure",
    "FilterError",
    "Gaussian",
    "IndependentNoise",
    "Model",
    "Simulation",
    "Status",
    "WeightedMeasurement",
    "filter",
    "log_likelihood",
    "simulate",
    "smooth",
]
