"""The units that a header may name, as in `x (mm)`, and their size in ours."""

import math

from dbs_service.timestamps import Unit

TIME_UNITS: dict[str, Unit | None] = {
    **dict.fromkeys(("s", "sec", "seconds"), "s"),
    **dict.fromkeys(("us", "\u03bcs"), "us"),
    **dict.fromkeys(("ms", "millis"), "ms"),
    "ns": "ns",
    **dict.fromkeys(("", "utc", "gmt", "epoch", "unix"), None),
}

KNOT = 1852 / 3600
USUAL_SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": KNOT, "mph": 0.44704, "cm/s": 1e-2}
_SPEEDS = {
    **USUAL_SPEEDS,
    **dict.fromkeys(("", "mps", "m_s"), 1.0),
    **dict.fromkeys(("kmh", "kph", "km_h", "kmph"), 1 / 3.6),
    **dict.fromkeys(("knot", "kn", "kt", "kts"), KNOT),
    **{"mm/s": 1e-3, "ft/s": 0.3048},
}
_LENGTHS = {
    **dict.fromkeys(("", "m", "metres", "meters"), 1.0),
    **{"mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "feet": 0.3048},
}
_DEGREES = ("deg", "degree", "degrees", "°")
_ANY_READING = {
    **_LENGTHS,
    **dict.fromkeys(("db", "dbm", "rad", "radian", "radians"), 1.0),
    **dict.fromkeys(_DEGREES, math.pi / 180),
}
_ANGLES = dict.fromkeys(("", *_DEGREES), 1.0)
_BY_COLUMN = {
    "lat": _ANGLES,
    "lon": _ANGLES,
    "course": {**_ANGLES, "rad": 180 / math.pi},
    **{name: {**_ANGLES, "rad": 180 / math.pi} for name in ("heading", "yaw")},
    "rssi": dict.fromkeys(("", "db", "dbm"), 1.0),
    "speed": {**_SPEEDS, "ms": 1.0},
    "hdop": {"": 1.0},
}

ANGLE_UNITS = frozenset((*_DEGREES, "rad", "radian", "radians"))
KNOWN_UNITS = frozenset(TIME_UNITS) | frozenset(_ANY_READING) | frozenset(_SPEEDS)


def unit_sizes(column: str) -> dict[str, float]:
    """The units that a column of numbers may be in."""
    if column.startswith(("value", "noise", "elevation")):
        return _ANY_READING
    return _BY_COLUMN.get(column, _LENGTHS)
