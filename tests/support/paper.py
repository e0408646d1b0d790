"""Running the paper exchange's window over a whole record."""

import numpy as np

from benchmarks.rivals import Estimates
from dbs_core._paper import PaperWindow
from dbs_core.settings import Settings

METHODS = ("dbsa", "sdbsa", "ddbsa", "sddbsa")


def open_window(model, prior, seed=0, **settings):
    return PaperWindow(model, prior, Settings(exchange="paper", **settings), seed)


def feed(window, measurements, start=0):
    return [window.step(k, values) for k, values in enumerate(measurements, start)]


def run_paper(model, prior, measurements, **settings):
    window = open_window(model, prior, **settings)
    filtered = feed(window, measurements)
    smoothed = window.smooth(len(window))
    means, covariances = zip(*(estimate[:2] for estimate in filtered), strict=True)
    return Estimates(np.array(means), np.array(covariances), *smoothed[:2])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def variances(covariances):
    return np.diagonal(covariances, axis1=-2, axis2=-1)


def distance(means, exact_means, exact_covariances):
    """The root mean square gap, in deviations of the exact posterior."""
    return rms((means - exact_means) / np.sqrt(variances(exact_covariances)))
