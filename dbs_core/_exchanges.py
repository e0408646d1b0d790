"""The way into either exchange: check what the user gave, and load only the kernels needed."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dbs_core._arrays import Floats
from dbs_core._window import Window
from dbs_core.errors import ModelError
from dbs_core.model import CLGModel, Gaussian, as_floats
from dbs_core.settings import Settings


def window_maker(model: CLGModel, prior: Gaussian, settings: Settings) -> Callable[[int], Window]:
    """A function from a seed to an empty window. Use its windows from one thread."""
    if not isinstance(model, CLGModel) or not isinstance(prior, Gaussian):
        raise ModelError("give a CLGModel, then its prior as Gaussian(mean, covariance)")
    if len(prior.mean) != model.size:
        raise ModelError(
            f"the prior has {len(prior.mean)} states, but process_covariance has {model.size}; "
            "both cover the whole state [x_L, x_N]"
        )
    if settings.exchange == "paper":
        from dbs_core._paper import PaperWindow

        return partial(PaperWindow, model, prior, settings)
    from dbs_core._dbif.forward import ForwardPass
    from dbs_core._dbif.window import ExtrinsicWindow

    return partial(ExtrinsicWindow, ForwardPass(model, prior, settings), settings)


def as_measurements(model: CLGModel, measurements: ArrayLike) -> Floats:
    """An array of shape (T, P) that holds numbers or NaN."""
    vectors = as_floats("measurements", measurements)
    if vectors.ndim == 1 and model.measurement_size == 1:
        vectors = vectors[:, None]
    if vectors.ndim != 2 or vectors.shape[1] != model.measurement_size or len(vectors) == 0:
        raise ModelError(
            f"the measurements have shape {vectors.shape}; give at least one step, each with the "
            f"{model.measurement_size} values that measurement_covariance covers"
        )
    if np.isinf(vectors).any():
        raise ModelError("a measurement is infinite; use NaN for a missing value")
    return vectors
