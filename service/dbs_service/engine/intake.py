"""Judging a reading's values, and packing them into a row."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from msgspec.structs import replace

from dbs_core.tracking.site import Sensor
from dbs_service.config import Config, resolve
from dbs_service.engine import rows as site_rows
from dbs_service.engine.aids import dilution, speed_and_course
from dbs_service.engine.inlet import FARTHEST_RANGE, Inlet
from dbs_service.engine.observer import Outcome
from dbs_service.engine.rows import first_fix, is_geodetic, pack, project, renumbered
from dbs_service.messages import Reading
from dbs_service.user_model import load_model

__all__ = [
    "Inlet",
    "Intake",
    "Refusal",
    "SensorIntake",
    "VectorIntake",
    "first_fix",
    "intake_for",
    "is_geodetic",
    "project",
    "renumbered",
]

NAN = math.nan
_FARTHEST_POSITION = 1e8
_LARGEST_NOISE = 1e7
_LARGEST_VALUE = 1e100
_LEAST_NOISE_SHARE = 1e-3
_UNLISTED = "the config has no such sensor; add it to [sensors]"
_NO_SOURCE = "the site has no source of fixes; add one, as `init --kind gnss` does"
_UNPLACED = (
    "the receiver is not listed, and the reading does not say where it is; give it a location at "
    "its network server, or add it to [sensors]"
)


class Refusal(Exception):
    """A reading that no track should use."""

    def __init__(self, outcome: Outcome, advice: str) -> None:
        self.outcome: Outcome = outcome
        self.advice = advice


class Intake(Protocol):
    """Turns readings into rows, and the rows of a step into a tracker's input."""

    row_size: int

    def separate(self, readings: Sequence[Reading]) -> Sequence[Reading]:
        """The readings as `row` takes them: each with one measurement, from one listed sensor."""

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        """The row of a reading that lies `offset` seconds from its step, or a `Refusal`."""

    def split(self, rows: bytes) -> list[bytes]:
        """A step's joined rows, as `row` gave them."""

    def unpack(self, rows: bytes) -> list[float]:
        """What the tracker takes for a step with these rows."""

    def values(self, rows: bytes) -> Sequence[float]:
        """The same, in whatever sequence is quickest to make."""

    def sensor_of(self, row: bytes) -> str:
        """The name in the config of a row's sensor."""


class SensorIntake:
    """The readings of a site's sensors."""

    row_size = site_rows.ROW_SIZE

    def __init__(self, config: Config, sensors: Sequence[Sensor]) -> None:
        sections = config.sensors
        self.inlets = {n: Inlet(i, sensors[i], sections[n]) for i, n in enumerate(sections)}
        self._names = list(self.inlets)
        self._strengths = {s.receiver: name for name, s in sections.items() if s.receiver}
        unlisted = self.inlets.get(resolve.ANY_SENSOR)
        self._any_receiver = unlisted if unlisted and not unlisted.takes_fixes else None
        self._any_source = unlisted if unlisted and unlisted.takes_fixes else None
        self._sources = {
            kind: [self.inlets[name] for name, s in sections.items() if s.kind == kind]
            for kind in ("position", "gnss")
        }
        self._has_preset = any(section.preset for section in config.inputs)
        self._has_receivers = any(sensor.kind == "rssi" for sensor in sensors)
        self._flat, self._rotation = config.site.dimensions == 2, config.site.rotation
        origin = config.site.origin or ()
        has_anchors = any(not i.takes_fixes and i is not unlisted for i in self.inlets.values())
        self._is_local = has_anchors and not origin
        # Beside anchors, an altitude says nothing unless the origin has one too.
        self._ground = origin[2] if len(origin) == 3 else NAN if origin and has_anchors else 0.0

    def separate(self, readings: Sequence[Reading]) -> Sequence[Reading]:
        if not self._strengths:
            return readings
        return [part for reading in readings for part in self._parts(reading)]

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        inlet = self.inlets.get(reading.sensor) or self._stand_in(reading)
        noise = reading.accuracy if reading.noise is None else reading.noise
        value: Any = reading.value
        if value is None and inlet.kind == "rssi":
            value = reading.rssi
        try:
            noise = NAN if noise is None else _usable_noise(noise * inlet.unit, inlet)
            if inlet.is_plain and inlet.lowest <= value <= inlet.highest:
                row = pack(inlet.index, offset, noise, value + 0.0, NAN, NAN)
            elif inlet.takes_fixes:
                row = self._fix(reading, inlet, offset, noise)
            elif inlet.is_difference and reading.reference is not None:
                row = self._difference(reading, inlet, offset, noise)
            elif not inlet.lowest <= value <= inlet.highest:
                raise Refusal("impossible", inlet.advice)
            elif inlet.kind == "bearing":
                angles = inlet.angles(value, reading.elevation)
                row = pack(inlet.index, offset, noise, *angles, NAN)
            elif inlet is self._any_receiver:
                row = self._unlisted(reading, inlet, offset, noise, value + 0.0)
            else:
                row = pack(inlet.index, offset, noise, value + 0.0, NAN, NAN)
        except TypeError:
            advice = "a fix needs numbers" if inlet.takes_fixes else inlet.advice
            raise Refusal("impossible", advice) from None
        inlet.heard = now
        return row

    def split(self, rows: bytes) -> list[bytes]:
        return site_rows.split(rows)

    def unpack(self, rows: bytes) -> list[float]:
        return [*site_rows.unpacker(len(rows))(rows)]

    values = staticmethod(site_rows.as_array)

    def sensor_of(self, row: bytes) -> str:
        return self._names[site_rows.sensor_index(self.unpack(row)[0])]

    def _parts(self, reading: Reading) -> Iterator[Reading]:
        """What a receiver gives that also measures signal strength, under one name."""
        name, value = self._strengths.get(reading.sensor), reading.value
        if name is None:
            yield reading
        elif reading.rssi is not None:
            if value is not None:
                yield reading
            yield Reading(reading.t, name, reading.rssi, reading.noise if value is None else None)
        elif isinstance(value, int | float) and (
            self.inlets[name].lowest <= value < min(self.inlets[reading.sensor].lowest, -20)
        ):
            yield replace(reading, sensor=name)
        else:
            yield reading

    def _stand_in(self, reading: Reading) -> Inlet:
        is_heard = reading.value is not None or reading.rssi is not None
        if is_heard and self._any_receiver is not None:
            return self._any_receiver
        # Beside a signal strength, a place is the receiver's and not the tag's.
        is_placed = reading.x is not None or reading.lat is not None
        if not is_placed or (reading.value is not None and self._has_receivers):
            raise Refusal("unknown_sensor", _UNLISTED)
        every = self._sources["position"] + self._sources["gnss"]
        if len(every) == 1 and (self._has_preset or not reading.sensor):
            return every[0]
        if self._any_source is not None:
            return self._any_source
        fitting = self._sources["position" if reading.lat is None else "gnss"]
        if len(fitting) == 1 and self._has_preset:
            return fitting[0]
        raise Refusal("unknown_sensor", _UNLISTED if every else _NO_SOURCE)

    def _difference(self, reading: Reading, inlet: Inlet, offset: float, noise: float) -> bytes:
        """A time difference that names its own reference."""
        reference = self.inlets.get(reading.reference or "")
        if reference is None or reference.takes_fixes or reference is self._any_receiver:
            raise Refusal("unknown_sensor", "the config has no such reference; add it to [sensors]")
        most = inlet.highest + 2 * math.dist(inlet.position, reference.position)
        if not -most <= (value := reading.value) <= most:  # type: ignore[operator]
            raise Refusal("impossible", inlet.advice)
        return pack(inlet.index, offset, noise, value + 0.0, reference.index, NAN)  # type: ignore[operator]

    def _unlisted(
        self, reading: Reading, inlet: Inlet, offset: float, noise: float, strength: float
    ) -> bytes:
        """A signal strength whose receiver says where it is."""
        lat, lon, x, y = reading.lat, reading.lon, reading.x, reading.y
        if lat is not None and lon is not None and _is_on_earth(lat, lon) and (lat or lon):
            if self._is_local:
                raise Refusal("unknown_sensor", "to place an unlisted receiver, set site.origin")
            return pack(-1.5 - inlet.index, offset, noise, lat + 0.0, lon + 0.0, strength)
        if x is not None and y is not None and math.hypot(x, y) <= _FARTHEST_POSITION:
            return pack(inlet.index, offset, noise, strength, x + 0.0, y + 0.0)
        raise Refusal("unknown_sensor", _UNPLACED)

    def _fix(self, reading: Reading, inlet: Inlet, offset: float, noise: float) -> bytes:
        if math.isnan(noise) and (hdop := dilution(reading)) is not None:
            noise = _usable_noise(hdop * inlet.noise, inlet)
        index, velocity = inlet.index, speed_and_course(reading)
        if reading.lat is not None and reading.lon is not None:
            if not _is_on_earth(reading.lat, reading.lon):
                raise Refusal("impossible", "a fix needs lat from -90 to 90 and lon from -180 on")
            if reading.lat == 0 and reading.lon == 0:
                raise Refusal("impossible", "lat 0, lon 0 is what a receiver with no fix reports")
            height = self._height(reading.alt, self._ground)
            row = pack(-1 - index, offset, noise, reading.lat + 0.0, reading.lon + 0.0, height)
            return row + pack(-1 - index, offset, NAN, NAN, *velocity) if velocity else row
        if reading.x is None or reading.y is None:
            raise Refusal("impossible", "a fix needs x and y, or lat and lon")
        if not math.hypot(reading.x, reading.y) <= _FARTHEST_POSITION:
            raise Refusal("impossible", "a fix needs x and y in metres, within 100000 km")
        height = self._height(reading.z, 0.0)
        row = pack(index, offset, noise, reading.x + 0.0, reading.y + 0.0, height)
        if velocity is None:
            return row
        speed, angle = velocity[0], math.radians(velocity[1] - self._rotation)
        vx, vy = speed * math.sin(angle) + 0.0, speed * math.cos(angle) + 0.0
        return row + pack(index, offset, NAN, NAN, vx, vy)

    def _height(self, given: float | None, ground: float) -> float:
        if self._flat or given is None or not abs(given - ground) <= FARTHEST_RANGE:
            return NAN
        return given - ground + 0.0


def _is_on_earth(lat: float, lon: float) -> bool:
    return -90 <= lat <= 90 and -180 <= lon <= 360


def _usable_noise(noise: float, inlet: Inlet) -> float:
    """Devices write 0 or -1 for a noise that they do not know. The sensor's own stands in."""
    if noise > _LARGEST_NOISE:
        raise Refusal("impossible", "the reading's noise is so large that it says nothing")
    return max(noise, _LEAST_NOISE_SHARE * inlet.noise) if noise > 0 else NAN


class VectorIntake:
    """The measurement vectors of a user's model. Those that share a step are averaged."""

    def __init__(self, size: int, periodic: Sequence[int] = ()) -> None:
        self._size, self._periodic = size, frozenset(periodic)
        self._row = struct.Struct(f">{size + 1}d")
        self.row_size = self._row.size
        self._advice = f"the model needs a value that lists {size} numbers, null where missing"

    def separate(self, readings: Sequence[Reading]) -> Sequence[Reading]:
        return readings

    def row(self, reading: Reading, offset: float, now: float) -> bytes:
        given = reading.value if isinstance(reading.value, list) else [reading.value]
        try:
            values = [v + 0.0 if v is not None and abs(v) < _LARGEST_VALUE else NAN for v in given]
        except TypeError:
            values = []
        if reading.value is None or len(values) != self._size:
            raise Refusal("impossible", self._advice)
        return self._row.pack(offset, *values)

    def split(self, rows: bytes) -> list[bytes]:
        return [rows[at : at + self.row_size] for at in range(0, len(rows), self.row_size)]

    def unpack(self, rows: bytes) -> list[float]:
        if len(rows) == self.row_size:
            return [*self._row.unpack(rows)[1:]]
        _, *columns = zip(*self._row.iter_unpack(rows), strict=True)
        present = ([value for value in column if not math.isnan(value)] for column in columns)
        return [self._mean(at, values) if values else NAN for at, values in enumerate(present)]

    values = unpack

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
