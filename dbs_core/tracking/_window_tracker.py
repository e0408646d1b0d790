"""Trackers for a user's own model."""

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dbs_core._arrays import Floats
from dbs_core._exchanges import as_measurements, window_maker
from dbs_core._window import Filtered, Window
from dbs_core.errors import DAMAGED_STEPS, ModelError
from dbs_core.model import CLGModel, Gaussian
from dbs_core.settings import Settings
from dbs_core.tracking.interface import Status

_VERSION = 1
_HEAD = struct.Struct("<4q")
_LONGEST_GAP = 10_000  # In steps. Each one is predicted in turn, so the cost needs a bound.
_CAP, _ALLOWANCE, _ALARM = 12.0, 4.0, 24.0  # Three bad steps in a row raise the alarm.


class _Mark(NamedTuple):
    """What is kept of each step beside the window. All are floats, as they are stored."""

    k: float = -1.0
    alarm: float = 0.0
    """A cumulative sum (CUSUM) of how far the innovation and the disagreement exceed the usual."""
    status: float = float(Status.TRACKING)
    innovation: float = 0.0
    effective_share: float = 1.0
    disagreement: float = 0.0


class ModelTrackers:
    """A `TrackerFactory` for a CLG model. Its `k` counts steps from each track's first."""

    def __init__(self, model: CLGModel, prior: Gaussian, settings: Settings) -> None:
        self.sensor_health: Floats = np.zeros((0, 3))
        self._model = model
        if settings.exchange == "extrinsic":  # Its marginals need no trajectories.
            settings = replace(settings, method="sddbsa" if settings.disjoint else "sdbsa")
        self._window = window_maker(model, prior, settings)
        self._trial = window_maker(_trial_model(), Gaussian(np.zeros(2), np.eye(2)), settings)

    def create(self, seed: int) -> "ModelTracker":
        """A tracker with no steps."""
        return ModelTracker(self._model, self._window(seed))

    def warm_up(self) -> None:
        """Compile the kernels on a model that cannot fail, or load them from the cache."""
        window = self._trial(0)
        for k in range(3):
            window.step(k, np.zeros(1))
        window.smooth(3)


def _trial_model() -> CLGModel:
    """It curves in both terms, so that every kernel of both passes runs."""
    return CLGModel(
        linear_matrix=1.0,
        linear_offset=0.0,
        nonlinear_matrix=1.0,
        nonlinear_offset=lambda x_n, k: x_n + np.sin(x_n),
        measurement_matrix=0.0,
        measurement_offset=lambda x_n, k: x_n + 2 * np.cos(x_n),
        process_covariance=np.eye(2),
        measurement_covariance=1.0,
    )


class ModelTracker:
    """A `Tracker` over a `Window`, which also holds the empty steps in between."""

    def __init__(self, model: CLGModel, window: Window) -> None:
        self._model, self._window = model, window
        self._first = 0
        self._marks: list[_Mark] = []
        self._forgotten = 0  # The last mark forgotten stays, to carry on from.

    def __len__(self) -> int:
        return len(self._marks) - self._forgotten

    def step(self, index: int, readings: Sequence[float]) -> list[float]:
        """Filter the measurement vector of step `index`, and give its result."""
        measurement = as_measurements(self._model, [readings])[0]
        if not self._marks:
            self._first = index
        last = self._marks[-1] if self._marks else _Mark()
        k, held = index - self._first, len(self._window)
        if k - last.k > _LONGEST_GAP:
            raise ModelError(f"a gap of more than {_LONGEST_GAP} steps is too long to predict over")
        try:
            for empty in range(int(last.k) + 1, k):
                self._window.step(empty, np.full_like(measurement, math.nan))
            filtered = self._window.step(k, measurement)
        except Exception:
            self._window.rewind(len(self._window) - held)
            raise
        self._marks.append(_mark(k, last, filtered))
        return _result(self._marks[-1], filtered.mean, filtered.covariance)

    def smooth(self, count: int) -> list[list[float]]:
        """Run a backward pass from the newest step, and give the oldest `count` results."""
        means, covariances, _ = self._window.smooth(self._span(count))
        marks = self._marks[self._forgotten :][:count]
        places = (self._span(i + 1) - 1 for i in range(count))
        return [_result(m, means[at], covariances[at]) for m, at in zip(marks, places, strict=True)]

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        if count:
            self._window.forget(self._span(count))
            del self._marks[: count + self._forgotten - 1]
            self._forgotten = 1

    def rewind(self, count: int) -> None:
        """Take back the newest `count` steps."""
        self._window.rewind(len(self._window) - self._span(len(self) - count))
        del self._marks[len(self._marks) - count :]

    def dump(self, *, brief: bool = False) -> bytes:
        """A versioned head, the marks, then the window, which has a version of its own."""
        marks = self._marks[: self._forgotten] if brief else self._marks
        head = _HEAD.pack(_VERSION, self._first, self._forgotten, len(marks))
        return head + np.array(marks, dtype="<f8").tobytes() + self._window.dump(brief=brief)

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave."""
        version, self._first, self._forgotten, count = _HEAD.unpack_from(state)
        if version != _VERSION:
            raise ModelError(DAMAGED_STEPS)
        width = len(_Mark._fields)
        marks = np.frombuffer(state, "<f8", count * width, _HEAD.size).reshape(count, width)
        self._marks = [_Mark(*mark) for mark in marks.tolist()]
        self._window.load(state[_HEAD.size + marks.nbytes :])

    def _span(self, count: int) -> int:
        """How many steps of the window the oldest `count` take, with the gaps before them."""
        if count == 0:
            return 0
        start = self._marks[0].k if self._forgotten else -1
        return int(self._marks[self._forgotten + count - 1].k - start)


def _mark(k: int, last: _Mark, filtered: Filtered) -> _Mark:
    rise = min(filtered.innovation + filtered.disagreement, _CAP) - _ALLOWANCE
    alarm = min(max(last.alarm + rise, 0.0), _ALARM)
    status = Status.DIVERGED if alarm == _ALARM else Status.TRACKING if alarm == 0 else last.status
    return _Mark(
        float(k),
        alarm,
        float(status),
        filtered.innovation,
        filtered.effective_share,
        filtered.disagreement,
    )


def _result(mark: _Mark, mean: Floats, covariance: Floats) -> list[float]:
    health = mark.innovation, mark.effective_share, mark.disagreement
    return [mark.status, *health, *mean.tolist(), *covariance.ravel().tolist()]
