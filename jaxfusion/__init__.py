"""Fast, differentiable Kalman filters for sensors with correlated noise."""

from jaxfusion import examples
from jaxfusion.evaluation.monte_carlo import monte_carlo
from jaxfusion.evaluation.scores import Scores, Study
from jaxfusion.evaluation.simulation import Simulation, simulate
from jaxfusion.identification.fitting import fit, fit_parameters
from jaxfusion.identification.parameters import Bounded, Covariance, Positive, StablePolynomial
from jaxfusion.identification.result import Fit
from jaxfusion.kalman.data import Data
from jaxfusion.kalman.estimate import Estimate
from jaxfusion.kalman.status import Failure, FilterError, Status
from jaxfusion.kalman.steady import SteadyState
from jaxfusion.linalg.stein import solve_lyapunov, solve_stein
from jaxfusion.methods.assuming import Assuming
from jaxfusion.methods.base import AbstractMethod
from jaxfusion.methods.centralized import Centralized
from jaxfusion.methods.constrained import Constrained
from jaxfusion.methods.multiscale import Multiscale
from jaxfusion.methods.pei_radman import PeiRadman
from jaxfusion.methods.sequential import Sequential
from jaxfusion.methods.weighted import WeightedMeasurement
from jaxfusion.models.diffuse import Diffuse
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
from jaxfusion.verbs.steady import steady_state

__all__ = [
    "AbstractMethod",
    "Assuming",
    "Belief",
    "BlockNoise",
    "Bounded",
    "Centralized",
    "CommonModeNoise",
    "Constrained",
    "Covariance",
    "Data",
    "DenseNoise",
    "Diffuse",
    "Dynamics",
    "Estimate",
    "ExchangeableNoise",
    "Failure",
    "FilterError",
    "Fit",
    "Gaussian",
    "IndependentNoise",
    "Model",
    "Multiscale",
    "PeiRadman",
    "Positive",
    "Scores",
    "Sequential",
    "Simulation",
    "StablePolynomial",
    "Status",
    "SteadyState",
    "Study",
    "WeightedMeasurement",
    "constant_acceleration",
    "constant_velocity",
    "discretize",
    "examples",
    "filter",
    "fit",
    "fit_parameters",
    "forecast",
    "log_likelihood",
    "monte_carlo",
    "predict",
    "random_walk",
    "simulate",
    "smooth",
    "solve_lyapunov",
    "solve_stein",
    "steady_state",
    "update",
]
