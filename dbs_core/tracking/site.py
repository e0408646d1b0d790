"""A site in numbers: its sensors, the way its tags move and where they can be."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from dbs_core._arrays import Floats

Kind = Literal["range", "rssi", "bearing", "tdoa", "position"]
Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class SignalMap:
    """What a receiver hears beyond the path-loss law, on a square grid; nothing outside it.

    Entry [row, column] lies at `corner` + `spacing` * (column, row), and is read bilinearly.
    """

    corner: tuple[float, float]
    spacing: float
    values: Floats


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """One sensor's law and errors, in its own unit: metres, dB or radians.

    With d the distance from the tag to `position`, a reading is `offset` + drift + error +

    ======== ==========================================================
    range    `scale` d
    rssi     `power` - 10 `exponent` log10(d) + `signal_map`
    bearing  the direction of the tag, anticlockwise from +x
    tdoa     d less the distance to `reference`
    position the tag's coordinates, each with a drift of its own
    ======== ==========================================================

    docs/sensors.md says what the other fields mean.
    """

    kind: Kind
    position: Point = (0.0, 0.0, 0.0)
    reference: Point = (0.0, 0.0, 0.0)
    noise: float
    offset: float = 0.0
    latency: float = 0.0
    scale: float = 1.0
    power: float = -59.0
    exponent: float = 2.0
    signal_map: SignalMap | None = None
    drift: float = 0.0
    drift_time: float = 30.0
    shared_drift: float = 0.0
    scale_error: float = 0.0
    adaptation: float = 1.0
    trust: float = 1.0
    hidden_bias: float = 0.0
    shared_hidden_bias: float = 0.0
    outliers: float = 0.05
    blocked: float = 0.0
    blocked_bias: float = 0.0

    @classmethod
    def typical(cls, kind: Kind, **changes: Any) -> Self:
        """A sensor of this kind with the errors of common hardware, but for `changes`."""
        return replace(cls(kind=kind, **_TYPICAL[kind]), **changes)


_TYPICAL: dict[Kind, dict[str, Any]] = {
    "range": {
        **{"noise": 0.1, "adaptation": 20.0, "drift": 0.03, "drift_time": 300.0},
        **{"scale_error": 0.05, "hidden_bias": 0.04, "shared_hidden_bias": 0.12},
        **{"blocked": 0.02, "blocked_bias": 0.5},
    },
    "rssi": {
        **{"noise": 5.0, "drift": 3.0, "drift_time": 15.0, "shared_drift": 8.0},
        **{"scale_error": 0.25, "hidden_bias": 2.0},
    },
    "bearing": {"noise": 0.05, "adaptation": 10.0, "drift": 0.01, "drift_time": 300.0},
    "tdoa": {"noise": 0.15, "adaptation": 10.0, "drift": 0.04, "drift_time": 300.0},
    "position": {"noise": 0.3, "adaptation": 10.0},
}


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Velocity as a random walk that gains `noise` m/s of deviation in one second.

    With a finite `damping_time`, velocity also decays towards rest in about that many seconds.
    With `calm` below 1, a tag switches every `switch_time` seconds or so between manoeuvres, which
    have the whole noise, and steady spells, which have that share of it. A track may learn that
    its noise is up to `adaptation` times larger.
    """

    noise: float = 0.5
    damping_time: float = float("inf")
    calm: float = 1.0
    switch_time: float = 10.0
    adaptation: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Site:
    """Everything that the tracks of one site share.

    In two dimensions the tags are at `height`. `bounds` holds the lowest and the highest corner.
    A track keeps drift states for at most `drift_states` sensors, the ones it heard last.
    """

    sensors: tuple[Sensor, ...]
    motion: Motion = Motion()
    dimensions: int = 2
    height: float = 0.0
    bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    drift_states: int = 16
