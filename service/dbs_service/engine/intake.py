"""Judging a reading's values, and packing them into a row.

A row is a reading as the trackers take it, in big-endian bytes. Equal readings give equal rows, and
sorted rows have an order that owes nothing to the order of arrival.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Sensor
from dbs_service.config import Config, resolve
from dbs_service.engine.observer import Outcome
from dbs_service.geodesy import Frame
from dbs_service.messages import Reading
from dbs_service.user_model import load_model

NAN = math.nan
_FARTHEST_RANGE = 1e6
_FARTHEST_POSITION = 1e8
_WEAKEST_SIGNAL = -200.0
_LARGEST_NOISE = 1e7
_LARGEST_VALUE = 1e100
_LEAST_NOISE_SHARE = 1e-3

_pack = struct.Struct(f">{READING_WIDTH}d").pack


class Refusal(Exception):
    """A reading that no track should use."""

    def __init__(self, outcome: Outcome, advice: str) -> None:
        self.outcome: Outcome = outcome
        self.advice = advice


class Intake(Protocol):
    """Turns readings into rows, and the rows of a step into a tracker's input."""

    row_size: int

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        """The row of a reading that lies `offset` seconds from its step, or a `Refusal`."""

    def unpack(self, rows: bytes) -> list[float]:
        """What the tracker takes for a step with these rows."""

    def sensor_of(self, row: bytes) -> str:
        """The name in the config of a row's sensor."""


@lru_cache(maxsize=256)
def _unpacker(size: int) -> Callable[[bytes], tuple[float, ...]]:
    return struct.Struct(f">{size // 8}d").unpack


class Inlet:
    """What one sensor can report, and when it last did."""

    __slots__ = (
        "advice",
        "heard",
        "highest",
        "index",
        "is_difference",
        "lowest",
        "noise",
        "position",
        "takes_fixes",
    )

    def __init__(self, index: int, sensor: Sensor) -> None:
        self.index = float(index)
        self.noise = sensor.noise
        self.takes_fixes = sensor.kind == "position"
        self.is_difference, self.position = sensor.kind == "tdoa", sensor.position
        self.lowest, self.highest, self.advice = _possible_values(sensor)
        self.heard = -math.inf


def _possible_values(sensor: Sensor) -> tuple[float, float, str]:
    if sensor.kind == "range":
        least = min(sensor.offset, 0.0) - 4.5 * sensor.noise  # Beside the anchor.
        return least, _FARTHEST_RANGE, "a range needs a value from about 0 to 1000000, in metres"
    if sensor.kind == "bearing":
        return -4 * math.pi, 4 * math.pi, "a bearing needs a value in radians, within two turns"
    if sensor.kind == "tdoa":
        most = 2 * math.dist(sensor.position, sensor.reference) + abs(sensor.offset) + 100
        return -most, most, "a time difference needs a value in metres, within its baseline"
    if sensor.power + sensor.offset >= 0:
        return _WEAKEST_SIGNAL, -_WEAKEST_SIGNAL, "an RSSI needs a value from -200 to 200, in dB"
    return _WEAKEST_SIGNAL, -1e-9, "an RSSI needs a negative value from -200 up, in dBm"


class SensorIntake:
    """The readings of a site's sensors.

    A WGS84 fix keeps its degrees, under the sensor index -1 - i, until `project` is given the
    track's frame.
    """

    row_size = 8 * READING_WIDTH

    def __init__(self, config: Config, sensors: Sequence[Sensor]) -> None:
        self.inlets = {name: Inlet(i, sensors[i]) for i, name in enumerate(config.sensors)}
        self._names = list(self.inlets)
        self._unlisted = self.inlets.get(resolve.ANY_SENSOR)
        sources = [inlet for inlet in self.inlets.values() if inlet.takes_fixes]
        self._unnamed = sources[0] if len(sources) == 1 else self._unlisted
        self._flat = config.site.dimensions == 2
        origin = config.site.origin or ()
        has_anchors = not all(inlet.takes_fixes for inlet in self.inlets.values())
        # Beside anchors, an altitude says nothing unless the origin has one too.
        self._ground = origin[2] if len(origin) == 3 else NAN if origin and has_anchors else 0.0

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        inlet = self.inlets.get(reading.sensor) or self._stand_in(reading)
        noise = reading.accuracy if reading.noise is None else reading.noise
        try:
            noise = NAN if noise is None else _usable_noise(noise, inlet)
            if inlet.takes_fixes:
                row = self._fix(reading, inlet.index, offset, noise)
            elif inlet.is_difference and reading.reference is not None:
                row = self._difference(reading, inlet, offset, noise)
            elif inlet.lowest <= (value := reading.value) <= inlet.highest:  # type: ignore[operator]
                row = _pack(inlet.index, offset, noise, value + 0.0, NAN, NAN)  # type: ignore[operator]
            else:
                raise Refusal("impossible", inlet.advice)
        except TypeError:
            advice = "a fix needs numbers" if inlet.takes_fixes else inlet.advice
            raise Refusal("impossible", advice) from None
        inlet.heard = now
        return row

    def unpack(self, rows: bytes) -> list[float]:
        return [*_unpacker(len(rows))(rows)]

    def sensor_of(self, row: bytes) -> str:
        return self._names[_sensor_index(self.unpack(row)[0])]

    def _stand_in(self, reading: Reading) -> Inlet:
        inlet = self._unlisted if reading.sensor else self._unnamed
        if inlet is None or (reading.x is None and reading.lat is None):
            raise Refusal("unknown_sensor", "the config has no such sensor; add it to [sensors]")
        return inlet

    def _difference(self, reading: Reading, inlet: Inlet, offset: float, noise: float) -> bytes:
        """A time difference that names its own reference."""
        reference = self.inlets.get(reading.reference or "")
        if reference is None or reference.takes_fixes:
            raise Refusal("unknown_sensor", "the config has no such reference; add it to [sensors]")
        most = inlet.highest + 2 * math.dist(inlet.position, reference.position)
        if not -most <= (value := reading.value) <= most:  # type: ignore[operator]
            raise Refusal("impossible", inlet.advice)
        return _pack(inlet.index, offset, noise, value + 0.0, reference.index, NAN)  # type: ignore[operator]

    def _fix(self, reading: Reading, index: float, offset: float, noise: float) -> bytes:
        if reading.lat is not None and reading.lon is not None:
            if not (-90 <= reading.lat <= 90 and -180 <= reading.lon <= 360):
                raise Refusal("impossible", "a fix needs lat from -90 to 90 and lon from -180 on")
            if reading.lat == 0 and reading.lon == 0:
                raise Refusal("impossible", "lat 0, lon 0 is what a receiver with no fix reports")
            height = self._height(reading.alt, self._ground)
            return _pack(-1 - index, offset, noise, reading.lat + 0.0, reading.lon + 0.0, height)
        if reading.x is None or reading.y is None:
            raise Refusal("impossible", "a fix needs x and y, or lat and lon")
        if not math.hypot(reading.x, reading.y) <= _FARTHEST_POSITION:
            raise Refusal("impossible", "a fix needs x and y in metres, within 100000 km")
        height = self._height(reading.z, 0.0)
        return _pack(index, offset, noise, reading.x + 0.0, reading.y + 0.0, height)

    def _height(self, given: float | None, ground: float) -> float:
        if self._flat or given is None or not abs(given - ground) <= _FARTHEST_RANGE:
            return NAN
        return given - ground + 0.0


def _usable_noise(noise: float, inlet: Inlet) -> float:
    """Devices write 0 or -1 for a noise that they do not know. The sensor's own stands in."""
    if noise > _LARGEST_NOISE:
        raise Refusal("impossible", "the reading's noise is so large that it says nothing")
    return max(noise, _LEAST_NOISE_SHARE * inlet.noise) if noise > 0 else NAN


def is_geodetic(rows: bytes) -> bool:
    """Whether the first of a site's rows is a WGS84 fix, by the sign of its sensor index."""
    return rows[0] >= 0x80


def _sensor_index(stored: float) -> int:
    return int(max(stored, -1 - stored))


def renumbered(row: bytes, indices: Sequence[int], differences: Sequence[bool]) -> bytes | None:
    """A site's row under its sensor's new index, or None where that is -1.

    `differences` marks the sensors of time differences, whose rows may name a reference too.
    """
    old, *values = _unpacker(len(row))(row)
    sensor = _sensor_index(old)
    new = indices[sensor]
    if values[3] >= 0 and differences[sensor]:
        values[3] = indices[int(values[3])]
        new = new if values[3] >= 0 else -1
    return None if new < 0 else _pack(-1 - new if old < 0 else new, *values)


def first_fix(values: list[float]) -> tuple[float, float]:
    """The latitude and longitude of the first of some unpacked WGS84 fixes."""
    return values[3], values[4]


def project(values: list[float], frame: Frame) -> None:
    """Bring the WGS84 fixes among some unpacked rows into `frame`."""
    for at in range(0, len(values), READING_WIDTH):
        if values[at] < 0:
            values[at] = -1 - values[at]
            values[at + 3 : at + 5] = frame.to_local(values[at + 3], values[at + 4])


class VectorIntake:
    """The measurement vectors of a user's model. Those that share a step are averaged."""

    def __init__(self, size: int, periodic: Sequence[int] = ()) -> None:
        self._size, self._periodic = size, frozenset(periodic)
        self._row = struct.Struct(f">{size + 1}d")
        self.row_size = self._row.size
        self._advice = f"the model needs a value that lists {size} numbers, null where missing"

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        given = reading.value if isinstance(reading.value, list) else [reading.value]
        try:
            values = [v + 0.0 if v is not None and abs(v) < _LARGEST_VALUE else NAN for v in given]
        except TypeError:
            values = []
        if reading.value is None or len(values) != self._size:
            raise Refusal("impossible", self._advice)
        return self._row.pack(offset, *values)

    def unpack(self, rows: bytes) -> list[float]:
        if len(rows) == self.row_size:
            return [*self._row.unpack(rows)[1:]]
        _, *columns = zip(*self._row.iter_unpack(rows), strict=True)
        present = ([value for value in column if not math.isnan(value)] for column in columns)
        return [self._mean(at, values) if values else NAN for at, values in enumerate(present)]

    def _mean(self, column: int, values: list[float]) -> float:
        if column in self._periodic:
            return math.atan2(sum(map(math.sin, values)), sum(map(math.cos, values)))
        return sum(values) / len(values)

    def sensor_of(self, row: bytes) -> str:
        return ""


def intake_for(config: Config) -> Intake:
    """The intake of a config. Its `row` also tells, with no engine, why a reading is refused."""
    if config.model is None:
        return SensorIntake(config, resolve.site(config).sensors)
    return VectorIntake(load_model(config.model.factory)[0].measurement_size)
