"""Simulated readings, and a wall clock to drive an engine by."""

import math
import random
import struct
import zlib

import msgspec
import numpy as np

from dbs_core.tracking.interface import READING_WIDTH, Status
from dbs_service.config import Config
from dbs_service.engine import Engine, Observer
from dbs_service.engine.offline import smooth_readings
from dbs_service.messages import Event, Filtered, Reading, Smoothed

EPOCH = 1_734_501_480.0
WALL = 1_800_000_000.0
ANCHORS = {"A": (0.0, 0.0), "B": (20.0, 0.0), "C": (20.0, 20.0), "D": (0.0, 20.0)}


def make_config(**tables):
    return msgspec.convert(tables, Config)


def range_site(sensors=None, **tables):
    """Four anchors; a step of 0.1 s, a lag of 2 s and a pass each second."""
    anchors = {name: {"kind": "range", "position": at} for name, at in ANCHORS.items()}
    return make_config(sensors=anchors | (sensors or {}), **tables)


def gnss_site(**tables):
    """Fixes from any sensor; a step of 0.1 s, a lag of 10 s and a pass every 2 s."""
    return make_config(sensors={"*": {"kind": "gnss"}}, **tables)


def circling(seconds):
    return 10 + 5 * math.cos(seconds / 5), 10 + 5 * math.sin(seconds / 5)


def ranges(start, end, *, every=0.1, shift=0.0, path=circling, sensors=ANCHORS):
    """Noisy ranges from `start` up to `end` seconds after EPOCH, by a clock `shift` ahead."""
    readings = []
    for number in range(round((end - start) / every)):
        seconds = round(start + number * every, 6)
        for name in sensors:
            error = random.Random(f"{name}{seconds}").gauss(0, 0.1)
            value = abs(math.dist(path(seconds), ANCHORS[name]) + error)
            readings.append(Reading(EPOCH + shift + seconds, name, value))
    return readings


def fixes(times):
    """Fixes of a slow walk to the north, at these seconds after EPOCH."""
    return [Reading(EPOCH + t, "phone", lat=48 + 1e-6 * t, lon=11.0, accuracy=4.0) for t in times]


def smoothed(outputs):
    return [e for output in outputs if isinstance(output, Smoothed) for e in output.estimates]


def filtered(outputs):
    return [output.estimate for output in outputs if isinstance(output, Filtered)]


def events(outputs):
    return [output for output in outputs if isinstance(output, Event)]


def story(outputs):
    """The events, with the reason in place of `ended`."""
    return [event.reason or event.event for event in events(outputs)]


def seconds(estimates):
    return [round(estimate.t - EPOCH, 4) for estimate in estimates]


def from_file(config, readings, lag=None, observer=None):
    return list(smooth_readings(config, {"tag": readings}, lag, observer=observer))


class Notes(Observer):
    """Keeps all that it is told."""

    def __init__(self):
        self.steps, self.passes, self.refusals, self.failures = [], [], [], []

    def step(self, *health):
        self.steps.append(health)

    def backward_pass(self, seconds):
        self.passes.append(seconds)

    def refused(self, track, sensor, outcome, advice):
        self.refusals.append((sensor, outcome))

    def failed(self, track, error):
        self.failures.append((track, error))


class Live:
    """An engine as the service drives it, on a simulated wall clock."""

    def __init__(self, config, lag=None):
        self.notes = Notes()
        self.engine = Engine(config, lag=lag, observer=self.notes)
        self.now = WALL
        self.outputs = []

    def send(self, readings, track="tag"):
        self.outputs += self.engine.add(track, readings, self.now)
        return self

    def wait(self, seconds):
        self.now += seconds
        self.outputs += self.engine.tick(self.now)
        return self

    def replay(self, readings, speed=1.0):
        """Send readings one by one, at `speed` times the pace of their stamps."""
        for before, reading in zip(readings[:1] + readings, readings, strict=False):
            self.wait(max(reading.t - before.t, 0) / speed).send([reading])
        return self

    def finish(self):
        self.outputs += self.engine.finish()
        return self.outputs

    @property
    def statistics(self):
        return self.engine.statistics(self.now)

    @property
    def refused(self):
        counts = self.statistics.readings
        return {outcome: n for outcome, n in counts.items() if n and outcome != "accepted"}


class Ledger:
    """Stands in for the trackers where a test is about timing. Its estimates tell what they saw.

    x is the number of readings seen, y the newest step seen, and vx a digest of it all in order.
    """

    def __init__(self, site=None, *_):
        self.sensor_health = np.zeros((len(site.sensors) if site else 0, 3))
        self.steps, self.base = [], (0.0, -math.inf, 0.0)

    def create(self, seed):
        return Ledger()

    def warm_up(self):
        pass

    def __len__(self):
        return len(self.steps)

    def step(self, index, readings):
        count, last, digest = self.steps[-1] if self.steps else self.base
        assert index > last
        digest = zlib.crc32(struct.pack(f"{len(readings) + 1}d", index, *readings), int(digest))
        self.steps.append((count + len(readings) / READING_WIDTH, float(index), float(digest)))
        return self.smooth(1)[0]

    def smooth(self, count):
        assert 0 < count <= len(self.steps)
        return [[float(Status.TRACKING), 1.0, 1.0, 0.0, *self.steps[-1], 0, 1, 0, 1]] * count

    def forget(self, count):
        self.base, self.steps = self.steps[count - 1], self.steps[count:]

    def rewind(self, count):
        assert 0 < count <= len(self.steps)
        del self.steps[-count:]

    def dump(self, *, brief=False):
        return msgspec.msgpack.encode([self.base, *self.steps])

    def load(self, state):
        self.base, *self.steps = map(tuple, msgspec.msgpack.decode(state))
