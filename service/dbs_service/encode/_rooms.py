"""The room that a track is said to be in."""

import math
from typing import NamedTuple

from dbs_service.config import Config
from dbs_service.encode._discovery import AWAY, HOME
from dbs_service.messages import Estimate

_HOME_METRES = 300.0  # Sensors that lie farther apart cover a district.
_GARDEN_METRES = 3.0
_NEARER = 0.7  # The share of the distance to its node at which another node takes a tag over.
_DWELL_SECONDS = 1.0
_RADIO_DWELL_SECONDS = 8.0


class Stay(NamedTuple):
    """A track's `room`, and a `rival` that its estimates have named `since` a time."""

    room: str = ""
    rival: str = ""
    since: float = 0.0


class Rooms:
    """A room is a zone. A Bluetooth site with none has its nodes' names, and any other `home`."""

    def __init__(self, config: Config) -> None:
        sensors = config.sensors
        kinds = {sensor.kind for sensor in sensors.values()}
        places = {name: s.position[:2] for name, s in sensors.items() if s.position is not None}
        self._box = [(min(axis), max(axis)) for axis in zip(*places.values(), strict=True)]
        is_small = all(high - low <= _HOME_METRES for low, high in self._box)
        is_anywhere = "gnss" in kinds or ("*" in sensors and sensors["*"].kind == "rssi")
        self.is_home = is_small and not is_anywhere
        """Whether a track that is heard at all is at the site."""
        self.is_radio = self.is_home and kinds == {"rssi"}
        self._nodes = places if self.is_radio else {}
        self._dwell = _RADIO_DWELL_SECONDS if self.is_radio else _DWELL_SECONDS * self.is_home

    def after(self, stay: Stay, estimate: Estimate) -> Stay:
        """The stay once an estimate is taken in. Another room must be named for a while."""
        named = self._named(estimate, stay.room)
        since = stay.since if named == stay.rival and stay.since <= estimate.t else estimate.t
        if named == stay.room or not stay.room or estimate.t - since >= self._dwell:
            return Stay(named)
        return Stay(stay.room, named, since)

    def _named(self, estimate: Estimate, room: str) -> str:
        place = estimate.x, estimate.y
        if estimate.zone or not self.is_home:
            return estimate.zone or AWAY
        if estimate.zone is not None:
            spans = zip(place, self._box, strict=False)
            beyond = max((max(low - at, at - high) for at, (low, high) in spans), default=0.0)
            return AWAY if beyond > _GARDEN_METRES * (_NEARER if room == AWAY else 1.0) else HOME
        distances = {name: math.dist(place, at) for name, at in self._nodes.items()}
        if room in distances:
            distances[room] *= _NEARER
        return min(distances, key=distances.__getitem__, default=HOME)
