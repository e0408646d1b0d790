"""Simulated tags among sensors, for testing the trackers. The laws here are written afresh."""

import math
from typing import NamedTuple

import numpy as np

from dbs_core.settings import Settings
from dbs_core.tracking.interface import ESTIMATE, STATUS
from dbs_core.tracking.site import Sensor
from dbs_core.tracking.trackers import site_trackers

CORNERS = [(0.0, 0.0, 2.5), (30.0, 0.0, 0.5), (30.0, 20.0, 2.5), (0.0, 20.0, 0.5)]


def sensors(kind, places=CORNERS, **law):
    if kind == "tdoa":
        law, places = {"reference": places[0], **law}, places[1:]
    return tuple(Sensor.typical(kind, position=place, **law) for place in places)


def loop(steps, step=0.1, centre=(15.0, 10.0, 0.0), radius=6.0, speed=1.2):
    """Positions (steps, 3) on a figure of eight."""
    angle = np.arange(steps) * step * speed / radius
    return np.add(centre, radius * np.c_[np.cos(angle), np.sin(2 * angle) / 2, 0 * angle])


def law(sensor, place):
    gap = np.subtract(place, sensor.position)
    distance = np.linalg.norm(gap)
    if sensor.kind == "position":
        return np.array(place)
    value = {
        "range": sensor.scale * distance,
        "rssi": sensor.power - 10 * sensor.exponent * np.log10(distance),
        "bearing": math.atan2(gap[1], gap[0]),
        "tdoa": distance - np.linalg.norm(np.subtract(place, sensor.reference)),
    }[sensor.kind]
    return np.array([value, math.nan, math.nan])


def readings(true_sensors, path, seed=0, one_at_a_time=False):
    """For each step an array of readings, with Gaussian errors of each sensor's `noise`."""
    generator, steps = np.random.default_rng(seed), []
    for k, place in enumerate(path):
        rows = []
        for index, sensor in enumerate(true_sensors):
            if not one_at_a_time or index == k % len(true_sensors):
                values = law(sensor, place) + sensor.offset + generator.normal(0, sensor.noise, 3)
                if sensor.kind == "bearing":
                    values[0] = math.remainder(values[0], math.tau)
                rows.append([index, 0.0, math.nan, *values])
        steps.append(np.array(rows))
    return steps


class Estimates(NamedTuple):
    rows: np.ndarray

    @property
    def status(self):
        return self.rows[:, STATUS]

    @property
    def xy(self):
        return self.rows[:, ESTIMATE : ESTIMATE + 2]

    def errors(self, path):
        return np.linalg.norm(self.xy - path[:, :2], axis=1)

    def rmse(self, path, skip=0):
        return float(np.sqrt(np.mean(self.errors(path)[skip:] ** 2)))

    def squared_deviations(self, path):
        (x, y), (a, b, c) = (self.xy - path[:, :2]).T, self.rows[:, ESTIMATE + 4 :][:, :3].T
        return (c * x * x - 2 * b * x * y + a * y * y) / (a * c - b * b)


def follow(site, steps, step=0.1, seed=0, **settings):
    """The filtered and the wholly smoothed estimates of one track."""
    tracker = site_trackers(site, Settings(**settings), step).create(seed)
    filtered = [tracker.step(k, rows.ravel().tolist()) for k, rows in enumerate(steps)]
    return Estimates(np.array(filtered)), Estimates(np.array(tracker.smooth(len(tracker))))
