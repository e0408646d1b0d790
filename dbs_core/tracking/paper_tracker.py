"""Trackers of the `paper` exchange for the built-in sensors.

The paper's filters need a good start and cannot find a track again. So a default tracker runs
beside them as a guide: it reports a track until it is found, starts the paper's filters there, and
starts them again if they lose it. It also keeps the status and the sensors' health.
"""

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import cast

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._paper.gaussians import Normal
from dbs_core._paper.stacks import shared
from dbs_core._paper.window import StepWindow
from dbs_core._window import Filtered
from dbs_core.errors import DAMAGED_STEPS, ModelError, NumericalError
from dbs_core.settings import Settings
from dbs_core.tracking._choice import default_trackers
from dbs_core.tracking._paper_laws import SiteLaws
from dbs_core.tracking.interface import ESTIMATE, STATUS, Renumbered, Status, Tracker
from dbs_core.tracking.site import Site

_VERSION = 1
_HEAD = struct.Struct("<3Q")  # The version, the steps held, and the length of the guide's state.
_LOST = 100.0  # The squared Mahalanobis distance from the guide.
_TOO_SPARSE = 25.0  # After a gap, the variance of the particles over that of the guide.

# Where an estimate's columns keep the state [velocity, position], and the position's covariance.
_STATE = {2: [2, 3, 0, 1], 3: [2, 3, 8, 0, 1, 7]}
_COVARIANCE = {2: [[4, 5], [5, 6]], 3: [[4, 5, 9], [5, 6, 10], [9, 10, 11]]}


class _Source(IntEnum):
    """Whose estimate a step has."""

    OWN = 0
    GUIDED = 1
    RESCUED = 2


class PaperSiteTrackers:
    """A `TrackerFactory` of the `paper` exchange. Its state is position and velocity alone."""

    def __init__(self, site: Site, settings: Settings, step: float) -> None:
        self._site, self._settings = site, settings
        self._laws = SiteLaws(site, step)
        self._guides = default_trackers(site, Settings(), step)
        self.sensor_health = self._guides.sensor_health

    def create(self, seed: int) -> "PaperSiteTracker":
        """A tracker with no steps."""
        window = StepWindow(self._laws, self._settings, seed)
        return PaperSiteTracker(self._site, self._laws, window, self._guides.create(seed))

    def warm_up(self) -> None:
        """Compile the kernels, or load them from the cache."""
        self._guides.warm_up()
        size, window = self._laws.size, StepWindow(self._laws, self._settings, 0)
        readings = [0.0, 0.0, math.nan, 1.0, 1.0, 1.0] if self._site.sensors else []
        prediction = window.forward.start(Normal(shared(np.ones(size)), shared(np.eye(size))), 0)
        for k in range(2):
            window.append(prediction, k, self._laws.values(readings, prediction.particles))
            if window.newest is not None:
                prediction = window.forward.predict(window.newest, k + 1)
        window.smooth(2)


class PaperSiteTracker:
    """A `Tracker` whose window and guide hold the same steps."""

    def __init__(self, site: Site, laws: SiteLaws, window: StepWindow, guide: Tracker) -> None:
        self._laws, self._window, self._guide = laws, window, guide
        self._axes = site.dimensions
        self._state = ESTIMATE + np.array(_STATE[self._axes])
        self._covariance = ESTIMATE + np.array(_COVARIANCE[self._axes])
        self._velocity_variance = site.motion.noise**2  # At a start: a second's worth.
        self._bounds = laws.bounds[:, : self._axes]
        # For each step, its source and then its health, laid out as the head of a result.
        self._marks: list[list[float]] = []

    def __len__(self) -> int:
        return len(self._marks)

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter step `index`, and give its result."""
        guided = self._guide.step(index, readings)
        last, held = self._window.newest, len(self._window)
        found = guided[STATUS] in (Status.TRACKING, Status.AMBIGUOUS)
        anchor, source = self._normal(guided), _Source.GUIDED
        if found and last is not None and not self._too_sparse(last.k, index, anchor):
            try:
                prediction = self._window.forward.predict(last, index)
                values = self._laws.values([*readings], prediction.particles)
                filtered = self._window.append(prediction, index, values)
            except NumericalError:
                filtered = None
            if filtered is not None and not self._lost(filtered, anchor):
                self._marks.append([_Source.OWN, *filtered[2:]])
                return self._result(self._marks[-1], guided, filtered.mean, filtered.covariance)
            self._window.rewind(len(self._window) - held)
            source = _Source.GUIDED if last.fresh else _Source.RESCUED
        # The guide's estimate holds this step's readings already.
        self._window.append(self._window.forward.start(anchor, index), index, np.zeros(0))
        self._marks.append([source, *guided[STATUS + 1 : ESTIMATE]])
        return _guided_result(source, guided)

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        means, covariances, _ = self._window.smooth(count)
        steps = zip(self._marks, self._guide.smooth(count), means, covariances, strict=False)
        return [self._result(*step) for step in steps]

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        self._window.forget(count)
        self._guide.forget(count)
        del self._marks[:count]

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps."""
        self._window.rewind(count)
        self._guide.rewind(count)
        del self._marks[len(self._marks) - count :]

    def dump(self, *, brief: bool = False) -> bytes:
        """A versioned head, the marks, the guide, then the window."""
        guide, marks = self._guide.dump(), np.array(self._marks, dtype="<f8").tobytes()
        return _HEAD.pack(_VERSION, len(self), len(guide)) + marks + guide + self._window.dump()

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave."""
        version, count, length = _HEAD.unpack_from(state.ljust(_HEAD.size, b"\0"))
        start = _HEAD.size + 8 * ESTIMATE * count
        if version != _VERSION or start + length > len(state):
            raise ModelError(DAMAGED_STEPS)
        self._window.load(state[start + length :])
        self._guide.load(state[start : start + length])
        self._marks = np.frombuffer(state[_HEAD.size : start], "<f8").reshape(-1, ESTIMATE).tolist()

    def renumber(self, sensors: Sequence[int]) -> None:
        """After `load`, and with no step held, give each sensor its new index or -1."""
        cast(Renumbered, self._guide).renumber(sensors)

    def _normal(self, result: list[float]) -> Normal:
        columns = np.array(result)
        covariance = self._velocity_variance * np.eye(2 * self._axes)
        covariance[self._axes :, self._axes :] = columns[self._covariance]
        return Normal(shared(columns[self._state]), shared(covariance))

    def _too_sparse(self, k: int, index: int, anchor: Normal) -> bool:
        """Whether a gap spreads the particles so thin that none would fall on the tag."""
        if index == k + 1:
            return False
        spread = self._laws.transition(anchor.mean[self._axes :], k, index).noise
        return bool(spread[-1, -1, 0] > _TOO_SPARSE * anchor.covariance[-1, -1, 0])

    def _lost(self, filtered: Filtered, anchor: Normal) -> bool:
        position = slice(self._axes, None)
        gap = filtered.mean[position] - anchor.mean[position, 0, 0]
        spread = (filtered.covariance + anchor.covariance[:, :, 0])[position, position]
        return bool(gap @ np.linalg.solve(spread, gap) > _LOST)

    def _result(
        self, mark: list[float], guided: list[float], mean: Floats, covariance: Floats
    ) -> list[float]:
        if mark[STATUS] != _Source.OWN:
            return _guided_result(mark[STATUS], guided)
        columns = np.array(guided)
        columns[STATUS + 1 : ESTIMATE] = mark[STATUS + 1 :]
        columns[self._state] = mean
        columns[self._state[self._axes :]] = np.clip(mean[self._axes :], *self._bounds)
        columns[self._covariance] = covariance[self._axes :, self._axes :]
        result: list[float] = columns.tolist()
        return result


def _guided_result(source: float, guided: list[float]) -> list[float]:
    return [float(Status.DIVERGED), *guided[1:]] if source == _Source.RESCUED else guided
