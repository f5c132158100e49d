"""Fast, differentiable Kalman filters for sensors with correlated noise."""

from jaxfusion import examples
from jaxfusion.evaluation.monte_carlo import monte_carlo
from jaxfusion.evaluation.scores import Scores, Study
from jaxfusion.evaluation.simulation import Simulation, simulate
from jaxfusion.kalman.data import Data
from jaxfusion.kalman.estimate import Estimate
from jaxfusion.kalman.status import Failure, FilterError, Status
from jaxfusion.linalg.stein import solve_lyapunov, solve_stein
from jaxfusion.methods.assuming import Assuming
from jaxfusion.methods.base import AbstractMethod
from jaxfusion.methods.centralized import Centralized
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.dynamics import Dynamics
from jaxfusion.models.model import Model
from jaxfusion.models.motion import (
    constant_acceleration,
    constant_velocity,
    discretize,
    random_walk,
)
from jaxfusion.models.noise import (
    BlockNoise,
    CommonModeNoise,
    DenseNoise,
    ExchangeableNoise,
    IndependentNoise,
)
from jaxfusion.models.priors import Gaussian
from jaxfusion.verbs.forecast import forecast
from jaxfusion.verbs.live import Belief, predict, update
from jaxfusion.verbs.series import filter, log_likelihood, smooth

__all__ = [
    "AbstractMethod",
    "Assuming",
    "Belief",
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
    "Scores",
    "Simulation",
    "Status",
    "Study",
    "WeightedMeasurement",
    "constant_acceleration",
    "constant_velocity",
    "discretize",
    "examples",
    "filter",
    "forecast",
    "log_likelihood",
    "monte_carlo",
    "predict",
    "random_walk",
    "simulate",
    "smooth",
    "solve_lyapunov",
    "solve_stein",
    "update",
]
