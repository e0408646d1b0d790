"""What a track learns from the places that its tag has been to. Each place is one lesson."""

from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core.tracking._grid import model
from dbs_core.tracking._grid.hearing import Average, Receiver
from dbs_core.tracking.site import Site

_MOST_RESIDUAL = 20.0  # In dB.


class Lesson(NamedTuple):
    """The posterior of one stay."""

    gaussian: Floats  # (4, 3): the covariance of the cells' linear state, then its mean
    at_best: Floats  # (3, 3): that covariance in the likeliest cell
    outside: float
    residuals: dict[Receiver, tuple[float, float, float]]  # the mean, in that cell, the variance


class Calibration(NamedTuple):
    """The sums of a track's lessons."""

    information: Floats  # (4, 3): a precision beyond the prior's, then its product with the mean
    offsets: dict[Receiver, Average]
    visits: tuple[float, float]  # at home, and outside
    misfit: tuple[float, float]  # squared residuals, and their degrees of freedom
    gaussian: Floats  # (4, 3): of the linear state, given `information`
    shifts: dict[Receiver, float]  # the most probable offsets, where they are not 0

    @property
    def factor(self) -> float:
        """On the variances of the errors."""
        factor = (model.STRENGTH + self.misfit[0]) / (model.STRENGTH + self.misfit[1])
        return min(max(factor, model.LEAST_FACTOR), model.MOST_FACTOR)

    @property
    def outside(self) -> float:
        """The factor on the odds of being outside. Only a tag that keeps to home has one."""
        home, outside = self.visits
        return min((1.0 + outside / model.OUTSIDE) / (1.0 + home / (1.0 - model.OUTSIDE)), 1.0)

    def after(self, lesson: Lesson, site: Site) -> "Calibration":
        """With what a stay shows beyond what was known."""
        kept, before = 1.0 - 1.0 / model.LESSONS, np.linalg.inv(self.gaussian[:3])
        gains, directions = np.linalg.eigh(np.linalg.inv(lesson.gaussian[:3]) - before)
        gained = (directions * np.maximum(gains, 0.0)) @ directions.T
        pull = (before + gained) @ lesson.gaussian[3] - before @ self.gaussian[3]
        offsets, squares = dict(self.offsets), 0.0
        for key, (mean, at_best, variance) in lesson.residuals.items():
            squares += min((at_best - self.shifts.get(key, 0.0)) ** 2 / variance, model.WILD**2)
            if site.sensors[key[0]].signal_map is None:
                precision, total = offsets.pop(key, (0.0, 0.0))
                residual = min(max(mean, -_MOST_RESIDUAL), _MOST_RESIDUAL)
                offsets[key] = kept * precision + 1 / variance, kept * total + residual / variance
        # The place takes up a degree of freedom for each axis, and the state what it has gained.
        freedom = (
            len(lesson.residuals) - site.dimensions - 3 + float(np.sum(lesson.at_best * before))
        )
        misfit = kept * self.misfit[0] + squares, kept * self.misfit[1] + freedom
        return calibration(
            site,
            kept * self.information + np.vstack([gained, pull]),
            dict(list(offsets.items())[-model.MOST_RECEIVERS :]),
            (kept * self.visits[0] + 1.0 - lesson.outside, kept * self.visits[1] + lesson.outside),
            misfit if freedom > 0.5 else self.misfit,
        )


def calibration(
    site: Site,
    information: Floats,
    offsets: dict[Receiver, Average],
    visits: tuple[float, float] = (0.0, 0.0),
    misfit: tuple[float, float] = (0.0, 0.0),
) -> Calibration:
    """With the Gaussian that this information makes of the site's prior."""
    deviations = (
        max(max(sensor.shared_drift for sensor in site.sensors), 0.1),
        max(max(sensor.scale_error for sensor in site.sensors), 0.003),
        model.THICKNESS_ERROR,
    )
    covariance = np.linalg.inv(np.diag(np.array(deviations) ** -2.0) + information[:3])
    gaussian = np.vstack([covariance, covariance @ information[3]])
    shifts = {key: total / (own + model.OFFSET_ERROR**-2) for key, (own, total) in offsets.items()}
    return Calibration(information, offsets, visits, misfit, gaussian, shifts)
