"""Double Bayesian filtering and smoothing for conditionally linear Gaussian models."""

from dbs_core.errors import ModelError, NumericalError
from dbs_core.model import CLGModel, Gaussian
from dbs_core.smoother import Estimate, FixedLagSmoother, Result, Update, smooth

__all__ = [
    "CLGModel",
    "Estimate",
    "FixedLagSmoother",
    "Gaussian",
    "ModelError",
    "NumericalError",
    "Result",
    "Update",
    "smooth",
]
