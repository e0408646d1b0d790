"""Ready-made models. Each function gives a model and its prior, so a config can name it.

`first_model` and `second_model` are those of Di Viesti, Vitetta and Sirignano (arXiv 1907.11547),
and are nearly Gaussian. `growth_model` has several modes, and needs the particles.
"""

from dbs_core.models._agent import first_model
from dbs_core.models._growth import growth_model
from dbs_core.models._simulate import Simulation, simulate
from dbs_core.models._targets import SENSOR_GRID, second_model

__all__ = ["SENSOR_GRID", "Simulation", "first_model", "growth_model", "second_model", "simulate"]
