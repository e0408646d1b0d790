"""What each sensor can report, and in which convention."""

import math

from dbs_core.tracking.site import Sensor
from dbs_service.config.tracking import SensorSection

FARTHEST_RANGE = 1e6
_WEAKEST_SIGNAL = -200.0
_SHORTEST_RANGE = -0.95  # Antenna delays are off by decimetres, and -1 stands for a failure.


class Inlet:
    """One sensor's limits, and when it was last heard.

    A bearing is `zero` + `turn` times its value, and its elevation `tilt` times the one given.
    `unit` is the size of a reading's unit in the trackers'. If it `is_plain`, a value is all.
    """

    __slots__ = (
        "advice",
        "heard",
        "highest",
        "index",
        "is_difference",
        "is_plain",
        "kind",
        "lowest",
        "noise",
        "position",
        "takes_fixes",
        "tilt",
        "turn",
        "unit",
        "zero",
    )

    def __init__(self, index: int, sensor: Sensor, section: SensorSection) -> None:
        self.index = float(index)
        self.kind, self.noise = sensor.kind, sensor.noise
        self.takes_fixes = sensor.kind == "position"
        self.is_plain = sensor.kind in ("range", "rssi") and not sensor.unlisted
        self.is_difference, self.position = sensor.kind == "tdoa", sensor.position
        self.lowest, self.highest, self.advice = _possible_values(sensor, section.degrees)
        self.unit = math.radians(1) if section.degrees else 1.0
        self.zero = 0.0 if section.heading is None else math.radians(90 - section.heading)
        self.turn = -self.unit if section.clockwise else self.unit
        self.tilt = -self.unit if section.downward else self.unit
        self.heard = -math.inf

    def angles(self, bearing: float, elevation: float | None) -> tuple[float, float]:
        """Radians anticlockwise from +x, and above the horizontal or NaN."""
        if self.zero or self.turn != 1.0:
            bearing = math.remainder(self.zero + self.turn * bearing, math.tau)
        rise = math.nan if elevation is None else self.tilt * elevation
        return bearing + 0.0, rise + 0.0 if abs(rise) <= math.pi / 2 else math.nan


def _possible_values(sensor: Sensor, in_degrees: bool) -> tuple[float, float, str]:
    if sensor.kind == "range":
        least = min(sensor.offset, 0.0) + min(-4.5 * sensor.noise, _SHORTEST_RANGE)
        return least, FARTHEST_RANGE, "a range needs a value from about 0 to 1000000, in metres"
    if sensor.kind == "bearing" and in_degrees:
        return -720.0, 720.0, "a bearing needs a value in degrees, within two turns"
    if sensor.kind == "bearing":
        advice = "a bearing needs a value in radians, within two turns, or degrees = true"
        return -4 * math.pi, 4 * math.pi, f"{advice} on its sensor"
    if sensor.kind == "tdoa":
        most = 2 * math.dist(sensor.position, sensor.reference) + abs(sensor.offset) + 100
        return -most, most, "a time difference needs a value in metres, within its baseline"
    if sensor.power + sensor.offset >= 0:
        return _WEAKEST_SIGNAL, -_WEAKEST_SIGNAL, "an RSSI needs a value from -200 to 200, in dB"
    return _WEAKEST_SIGNAL, -1e-9, "an RSSI needs a negative value from -200 up, in dBm"
