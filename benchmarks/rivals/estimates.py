"""What every rival returns."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import Normal


class Estimates(NamedTuple):
    """Shapes are (T, D) and (T, D, D). A filter repeats its estimates as the smoothed ones."""

    filtered_means: Floats
    filtered_covariances: Floats
    smoothed_means: Floats
    smoothed_covariances: Floats

    @classmethod
    def gather(cls, filtered: Sequence[Normal], smoothed: Sequence[Normal]) -> Self:
        return cls(*_arrays(filtered), *_arrays(smoothed))


def _arrays(normals: Sequence[Normal]) -> tuple[Floats, Floats]:
    means, covariances = zip(*normals, strict=True)
    return np.array(means)[:, :, 0, 0], np.array(covariances)[..., 0]
