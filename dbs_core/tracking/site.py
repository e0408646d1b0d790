"""A site in numbers: its sensors, the way its tags move and where they can be."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

from dbs_core._arrays import Floats
from dbs_core.tracking._model import REST

if TYPE_CHECKING:
    from shapely.geometry.base import BaseGeometry

Kind = Literal["range", "rssi", "bearing", "tdoa", "position"]
Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class SignalMap:
    """What a receiver hears beyond the path-loss law, on a square grid; nothing outside it.

    Entry [row, column] lies at `corner` + `spacing` * (column, row), and is read bilinearly.
    `known` is how well each entry was surveyed: the share of the variance of the sensor's
    `hidden_bias` that is gone there.
    """

    corner: tuple[float, float]
    spacing: float
    values: Floats
    known: Floats | None = None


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

    With an `adaptation` above 1, a track learns its errors, but for the fields named in `stated`.
    An `unlisted` receiver stands for all those whose readings say where they are.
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
    offset_error: float = 0.0
    stated: frozenset[str] = frozenset()
    unlisted: bool = False

    @classmethod
    def typical(cls, kind: Kind | Literal["gnss"], **changes: Any) -> Self:
        """A sensor of this kind with the errors of common hardware, but for `changes`."""
        usual = dict(_TYPICAL[kind])
        if "noise" in changes:
            usual["adaptation"] = _ADAPTATION_OF_STATED_NOISE[kind]
        if "offset" in changes:
            usual["offset_error"] = 0.0
        if "blocked" in changes and kind == "range":
            changes = {"blocked_bias": 0.5, **changes}
        elif "blocked_bias" in changes and kind == "range":
            usual["blocked"] = 0.02
        sensor = replace(cls(kind="position" if kind == "gnss" else kind, **usual), **changes)
        return replace(
            sensor, stated=frozenset(filter(sensor.learns, LEARNABLE.intersection(changes)))
        )

    def learns(self, field: str) -> bool:
        """Whether a track takes the field's value as a first guess, and learns a better one."""
        return self.adaptation > 1.0 and field not in self.stated and getattr(self, field) != 0.0


LEARNABLE = frozenset(("drift", "drift_time", "outliers", "blocked", "blocked_bias"))
_FREE = 1e4
_TYPICAL: dict[str, dict[str, Any]] = {
    "range": {
        **{"noise": 0.1, "adaptation": _FREE, "drift": 0.03, "drift_time": 1000.0},
        **{"offset_error": 0.5, "scale_error": 0.05, "blocked": 0.15, "blocked_bias": 0.15},
        **{"hidden_bias": 0.02, "shared_hidden_bias": 0.08},
    },
    "rssi": {
        **{"noise": 5.0, "drift": 3.0, "drift_time": 15.0, "shared_drift": 8.0},
        **{"scale_error": 0.25, "hidden_bias": 3.5},
    },
    "bearing": {"noise": 0.05, "adaptation": _FREE, "drift": 0.01, "drift_time": 1000.0},
    "tdoa": {
        "noise": 0.15,
        "adaptation": _FREE,
        "outliers": 0.15,
        "drift": 0.15,
        "drift_time": 0.3,
    },
    "position": {"noise": 0.3, "adaptation": _FREE},
    "gnss": {
        "noise": 3.0,
        "adaptation": _FREE,
        "outliers": 0.1,
        "drift": 1.0,
        "drift_time": 30.0,
        "hidden_bias": 2.0,
    },
}
_ADAPTATION_OF_STATED_NOISE = {"range": 20.0, "rssi": 1.0, "gnss": 1.0} | dict.fromkeys(
    ("bearing", "tdoa", "position"), 10.0
)


class Regime(NamedTuple):
    """One way to move, and its share of a tag's spells before its habits are known."""

    noise: float
    damping_time: float
    share: float


_RUNG = 4.5  # The most between two regimes' noises: a level in between is then served as well.


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Velocity as a random walk that gains `noise` m/s of deviation in one second.

    With a finite `damping_time`, velocity also decays towards rest in about that many seconds.
    With `calm` below 1, a tag switches every `switch_time` seconds or so between manoeuvres, which
    have the whole noise, and steady spells, which have that share of it. It may also have spells
    of up to `adaptation` times the noise.

    A `ladder` lists the regimes outright, in place of all but `switch_time`, and `speed` is then
    the deviation of a new tag's velocity.
    """

    noise: float = 0.5
    damping_time: float = math.inf
    calm: float = 1.0
    switch_time: float = 10.0
    adaptation: float = 1.0
    ladder: tuple[Regime, ...] = ()
    speed: float = 2.0

    @property
    def regimes(self) -> tuple[Regime, ...]:
        """Every way in which a tag may move."""
        rungs = min(math.ceil(math.log(self.adaptation) / math.log(_RUNG)), 8)
        shares = {self.adaptation ** (i / rungs): 0.2**i for i in range(1, rungs + 1)}
        shares |= {self.calm: 1.0, 1.0: 1.0}
        stated = (Regime(self.noise * f, self.damping_time, shares[f]) for f in sorted(shares))
        return self.ladder or tuple(stated)


def _ladder(rest: Regime, *families: tuple[float, dict[float, float]]) -> tuple[Regime, ...]:
    moving = (Regime(noise, time, shares[noise]) for time, shares in families for noise in shares)
    return rest, *moving


INDOORS = Motion(
    adaptation=20.0,
    ladder=_ladder(Regime(0.015, REST, 1), (60.0, {0.04: 1, 0.15: 2, 0.6: 1, 3.0: 0.2})),
)
"""From a creeping robot to a drone."""
AMONG_RECEIVERS = Motion(noise=0.4, damping_time=5.0)
"""A person about a house."""
OUTDOORS = Motion(
    noise=1.5,
    calm=0.07,
    switch_time=60.0,
    speed=100.0,
    ladder=_ladder(
        Regime(0.1, REST, 2),
        (math.inf, {0.01: 0.5, 0.06: 1, 0.3: 1, 1.2: 1, 5.0: 0.5}),
        (10.0, {0.4: 0.5, 3.0: 0.5, 20.0: 0.1}),
    ),
)
"""Holding a course, from a ship to a braking car; or forgetting it, from a forager to a racer."""


class Zone(NamedTuple):
    """An area in the site's metres, on the floor with this index or else on all."""

    shape: "BaseGeometry"
    floor: int | None = None


@dataclass(frozen=True, kw_only=True)
class Site:
    """Everything that the tracks of one site share.

    In two dimensions the tags are at `height`. `bounds` holds the lowest and the highest corner.
    A track keeps drift states for at most `drift_states` sensors, the ones it heard last.
    With `floors`, a tag is `height` above one of these levels, which rise. A signal loses
    `slab_loss` dB through each floor, and `wall_loss` between zones that are rooms. With floors, or
    if it `has_zones`, results are `Placed`. `zones` lists them where they lie in the site's frame.
    Among receivers alone, `presence` is the log of how much likelier than usual a tag is somewhere.
    """

    sensors: tuple[Sensor, ...]
    motion: Motion = Motion()
    dimensions: int = 2
    height: float = 0.0
    bounds: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    drift_states: int = 16
    floors: tuple[float, ...] = ()
    has_zones: bool = False
    zones: tuple[Zone, ...] = ()
    slab_loss: float = 6.0
    wall_loss: float = 3.0
    presence: SignalMap | None = None

    def slabs_between(self, z: float, other: float) -> int:
        """How many floors lie between two heights."""
        return sum((z >= level) != (other >= level) for level in self.floors[1:])
