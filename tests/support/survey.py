"""Simulated sites with known faults, for `fit` to find. The laws are written out afresh here."""

import math

import numpy as np
from msgspec.structs import replace

from benchmarks.accuracy import Run
from dbs_service.config.load import build_config
from dbs_service.files.truth import Trajectory
from dbs_service.messages import Reading

EPOCH = 1_700_000_000.0
FIELD = {"A": (0.0, 0.0), "B": (100.0, 5.0), "C": (95.0, 90.0), "D": (-5.0, 80.0)}
HALL = {"A": (0.0, 0.0), "B": (20.0, 0.0), "C": (20.0, 16.0), "D": (0.0, 16.0), "E": (9.0, 18.0)}


def roam(rng, size, speed, seconds):
    """A tag that heads for one random goal after another and turns smoothly, at 10 Hz."""
    place, velocity, places = np.multiply(size, 0.5), np.zeros(2), []
    goal = place
    for _ in range(int(10 * seconds) + 1):
        if math.dist(place, goal) < 2.0 * speed:
            goal = rng.uniform(0.05, 0.95, 2) * size
        velocity += (speed * (goal - place) / math.dist(place, goal) - velocity) / 15.0
        place = place + velocity / 10.0
        places.append(place)
    return Trajectory(EPOCH + np.arange(len(places)) / 10.0, np.array(places))


def simulate(kind, sensors, read, *, seed=0, seconds=200.0, rate=10.0, speed=1.0, **tables):
    """A run in which one sensor after another reports `read(name, place, rng)`."""
    rng, names = np.random.default_rng(seed), list(sensors)
    truth = roam(rng, np.max(list(sensors.values()), axis=0), speed, seconds)
    times = EPOCH + (np.arange(int(seconds * rate)) + rng.random(int(seconds * rate))) / rate
    places = np.column_stack([np.interp(times, truth.t, axis) for axis in truth.xy.T])
    readings = []
    for number, (t, place) in enumerate(zip(times.tolist(), places.tolist(), strict=True)):
        name = names[number % len(names)]
        value = read(name, place, rng)
        fields = value if isinstance(value, dict) else {"value": float(value)}
        readings.append(Reading(t, name, **fields))
    more = {"reference": names[0]} if kind == "tdoa" else {}
    listed = {name: {"kind": kind, "position": place, **more} for name, place in sensors.items()}
    return Run("simulated", build_config({"sensors": listed, **tables}, "site"), readings, truth)


def sparse_field(seed, seconds=900.0):
    """A 100 m field: one range at a time, twice a second, 7% long, and silent now and then."""

    def read(name, place, rng):
        return abs(1.07 * math.dist(place, FIELD[name]) + rng.normal(0, 0.5))

    run = simulate("range", FIELD, read, seed=seed, seconds=seconds, rate=2.0, speed=1.5)
    return run._replace(readings=[r for r in run.readings if (r.t - EPOCH) % 120 < 112])


def stamped_late(run, seconds):
    return run._replace(readings=[replace(r, t=r.t + seconds) for r in run.readings])
