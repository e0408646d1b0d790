"""Double Bayesian filtering and smoothing for conditionally linear Gaussian models."""

from dbs_core.errors import ModelError, NumericalError
from dbs_core.model import CLGModel, Gaussian

__all__ = ["CLGModel", "Gaussian", "ModelError", "NumericalError"]
