"""The units that a header may name, as in `x (mm)`, and their size in ours."""

import math

from dbs_service.timestamps import Unit

TIME_UNITS: dict[str, Unit | None] = {
    **dict.fromkeys(("s", "sec", "seconds"), "s"),
    **dict.fromkeys(("us", "\u03bcs"), "us"),
    "ms": "ms",
    "ns": "ns",
    **dict.fromkeys(("", "utc", "epoch", "unix"), None),
}

_LENGTHS = {
    **dict.fromkeys(("", "m", "metres", "meters"), 1.0),
    **{"mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048},
}
_DEGREES = ("deg", "degrees", "°")
_ANY_READING = {
    **_LENGTHS,
    **dict.fromkeys(("db", "dbm", "rad"), 1.0),
    **dict.fromkeys(_DEGREES, math.pi / 180),
}

KNOWN_UNITS = frozenset(TIME_UNITS) | frozenset(_ANY_READING)


def unit_sizes(column: str) -> dict[str, float]:
    """The units that a column of numbers may be in."""
    if column in ("lat", "lon"):
        return dict.fromkeys(("", *_DEGREES), 1.0)
    return _ANY_READING if column.startswith(("value", "noise", "elevation")) else _LENGTHS
