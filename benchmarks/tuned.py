"""The peer in accuracy: a constant-velocity EKF with a whole-track RTS pass, tuned by the truth."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numba
import numpy as np

from dbs_core._arrays import Floats

RANGE, RSSI, BEARING, TDOA, FIX = range(5)
_STEP = 0.1
_GATE, _FREEDOM = 9.0, 4.0
_MOTIONS = {FIX: (0.2, 0.5, 1.0, 2.0, 4.0), RSSI: (0.02, 0.05, 0.1, 0.3, 1.0)}
_NOISES = {
    RANGE: (0.05, 0.15, 0.5, 2.0),
    RSSI: (3.0, 6.0, 12.0, 24.0),
    BEARING: (0.05, 0.15, 0.4, 1.0),
    TDOA: (0.05, 0.15, 0.4, 1.0),
    FIX: (0.5, 2.0, 6.0, 20.0),
}


class Values(NamedTuple):
    """One track's measured values, in rising time. A fix gives two, along the axes in `places`."""

    kind: int
    axes: int
    height: float
    times: Floats
    values: Floats
    places: Floats  # (N, 3)
    references: Floats  # (N, 3)


class Setting(NamedTuple):
    motion: float
    noise: float
    gated: bool  # or else each value has a Student-t weight


def settings(kind: int) -> Iterator[Setting]:
    """The forty that are tried."""
    motions = _MOTIONS.get(kind, (0.03, 0.1, 0.25, 0.6, 1.5))
    return (Setting(*each) for each in product(motions, _NOISES[kind], (True, False)))


def calibrated(tracks: Sequence[Values], truths: Sequence[Floats]) -> list[Values]:
    """With an offset for each sensor and one slope, both fitted to the true (N, 3) places."""
    places = np.concatenate([track.places for track in tracks])
    distances = np.linalg.norm(np.concatenate(truths) - places, axis=1)
    laws = -20.0 * np.log10(distances) if tracks[0].kind == RSSI else distances
    sensors = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    design = np.c_[np.eye(sensors.max() + 1)[sensors], laws]
    values, known = np.concatenate([track.values for track in tracks]), np.isfinite(laws)
    fitted = np.linalg.lstsq(design[known], values[known])[0]
    ends = np.cumsum([len(track.values) for track in tracks])[:-1]
    parts = np.split((values - fitted[sensors]) / fitted[-1], ends)
    return [track._replace(values=part) for track, part in zip(tracks, parts, strict=True)]


def smooth(track: Values, setting: Setting, at: Floats) -> Floats:
    """The positions in the plane at these times."""
    steps, index = np.unique(np.ceil(track.times / _STEP - 1e-3), return_inverse=True)
    times, axes = steps * _STEP, track.axes
    centre = track.values[:2] if track.kind == FIX else track.places.mean(axis=0)[:axes]
    reach = 1e3 if track.kind == FIX else max(float(np.ptp(track.places)), 5.0)
    mean, spread = np.r_[centre, np.zeros(axes)], np.repeat([reach, reach / 10], axes)
    means = _passes(track, index, times, setting, mean, np.diag(spread**2))
    near = np.minimum(np.searchsorted(times, at - 1e-3 * _STEP), len(times) - 1)
    return means[near, :2] + (at - times[near])[:, None] * means[near, axes : axes + 2]


@numba.njit(cache=True)
def _passes(track, index, times, setting, mean, covariance):
    axes, size = track.axes, 2 * track.axes
    means, predictions = np.empty((len(times), size)), np.empty((len(times), size))
    gains, row = np.empty((len(times), size, size)), 0
    for k in range(len(times)):
        dt = times[k] - times[max(k - 1, 0)]
        motion = np.kron(np.array([[1.0, dt], [0.0, 1.0]]), np.eye(axes))
        noise = np.kron(np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), np.eye(axes))
        cross = motion @ covariance
        mean, covariance = motion @ mean, cross @ motion.T + setting.motion**2 * noise
        predictions[k], gains[k] = mean, np.linalg.solve(covariance, cross).T
        while row < len(index) and index[row] == k:
            miss, slope = _linearise(track, row, mean, track.times[row] - times[k])
            cross_row, variance = covariance @ slope, setting.noise**2
            square = miss**2 / (slope @ cross_row + variance)
            if not setting.gated:
                variance *= (_FREEDOM + square) / (_FREEDOM + 1.0)
            if square < _GATE or not setting.gated:
                gain = cross_row / (slope @ cross_row + variance)
                mean, covariance = mean + gain * miss, covariance - np.outer(gain, cross_row)
            row += 1
        means[k] = mean
    for k in range(len(times) - 2, -1, -1):
        means[k] += gains[k + 1] @ (means[k + 1] - predictions[k + 1])
    return means


@numba.njit(cache=True)
def _linearise(track, row, mean, delay):
    axes, place = track.axes, np.full(3, track.height)
    place[:axes] = mean[:axes] + delay * mean[axes:]
    gap, other = place - track.places[row], place - track.references[row]
    distance = max(math.sqrt(gap @ gap), 0.1)
    if track.kind == FIX:
        expected, gradient = place @ track.places[row], track.places[row].copy()
    elif track.kind == RSSI:
        expected, gradient = -20 * math.log10(distance), -20 / math.log(10) * gap / distance**2
    elif track.kind == BEARING:
        expected = math.atan2(gap[1], gap[0])
        expected += 2 * math.pi * round((track.values[row] - expected) / (2 * math.pi))
        gradient = np.array([-gap[1], gap[0], 0.0]) / max(gap[0] ** 2 + gap[1] ** 2, 0.01)
    else:
        expected, gradient = distance, gap / distance
        if track.kind == TDOA:
            far = max(math.sqrt(other @ other), 0.1)
            expected, gradient = distance - far, gradient - other / far
    return track.values[row] - expected, np.concatenate((gradient[:axes], delay * gradient[:axes]))
