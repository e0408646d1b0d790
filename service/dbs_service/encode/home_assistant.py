"""Tracks as Home Assistant device trackers, through its MQTT discovery."""

import hashlib
import math
import re

import msgspec

from dbs_service.config import Config
from dbs_service.config.kinds import FIX_KINDS
from dbs_service.encode.publication import Publication
from dbs_service.errors import UserError
from dbs_service.messages import Estimate, Event, Filtered, Output
from dbs_service.topics import status_topic, track_topic

_INTERVAL = 1.0  # seconds between locations: Home Assistant writes each to its database
_RADIUS_95 = math.sqrt(-2 * math.log(0.05))


class HomeAssistant:
    """Announces each track once it has settled, and then reports its filtered position.

    A device tracker has no field for the time of a position, so a smoothed one would seem current.
    """

    def __init__(self, config: Config) -> None:
        on_earth = config.site.origin or any(s.kind == "gnss" for s in config.sensors.values())
        if config.model is not None or not on_earth:
            raise UserError(
                "output.home_assistant needs estimates with a latitude and longitude; "
                "set origin = [latitude, longitude] under [site]"
            )
        # One fix is a position, and a phone may send no second one for an hour.
        only_fixes = all(sensor.kind in FIX_KINDS for sensor in config.sensors.values())
        self._doubtful = {"diverged"} if only_fixes else {"diverged", "initialising"}
        self._prefix = config.mqtt.prefix
        self._discovery = config.output.discovery_prefix
        self._reported: dict[str, float] = {}
        self._withheld: dict[str, Estimate] = {}
        self.status_topic = f"{self._discovery}/status"

    def follow(self, output: Output) -> list[Publication]:
        """What Home Assistant should hear of one output."""
        if isinstance(output, Filtered) and isinstance(output.estimate, Estimate):
            return self._moved(output.estimate)
        if isinstance(output, Event) and output.event == "ended":
            self._reported.pop(output.track, None)
            last = self._withheld.pop(output.track, None)
            return [] if last is None else [self._location(last)]
        return []

    def answer(self, topic: str, payload: bytes) -> list[Publication]:
        """Announce the live tracks again when Home Assistant has started."""
        if topic != self.status_topic or payload.strip() != b"online":
            return []
        return [self._announcement(track) for track in self._reported]

    def _moved(self, estimate: Estimate) -> list[Publication]:
        if estimate.latitude is None or estimate.status in self._doubtful:
            return []
        last = self._reported.get(estimate.track)
        if last is not None and 0 <= estimate.t - last < _INTERVAL:
            self._withheld[estimate.track] = estimate
            return []
        self._reported[estimate.track] = estimate.t
        self._withheld.pop(estimate.track, None)
        location = self._location(estimate)
        return [self._announcement(estimate.track), location] if last is None else [location]

    def _announcement(self, track: str) -> Publication:
        entity = _entity_id(f"{self._prefix}_{track}")
        description = {
            "name": None,
            "unique_id": entity,
            "device": {"identifiers": [entity], "name": track, "model": "dbsmooth track"},
            "source_type": "gps",
            "json_attributes_topic": track_topic(self._prefix, track, "location"),
            "availability_topic": status_topic(self._prefix),
        }
        topic = f"{self._discovery}/device_tracker/{entity}/config"
        return Publication(topic, msgspec.json.encode(description), 1, retain=True)

    def _location(self, estimate: Estimate) -> Publication:
        """Retained, because Home Assistant subscribes only once it has read the announcement."""
        spread = math.hypot((estimate.cov_xx - estimate.cov_yy) / 2, estimate.cov_xy)
        major_variance = (estimate.cov_xx + estimate.cov_yy) / 2 + spread
        attributes = {
            "latitude": estimate.latitude,
            "longitude": estimate.longitude,
            "gps_accuracy": round(_RADIUS_95 * math.sqrt(max(major_variance, 0.0)), 2),
            "status": estimate.status,
        }
        topic = track_topic(self._prefix, estimate.track, "location")
        return Publication(topic, msgspec.json.encode(attributes), 0, retain=True)


def _entity_id(name: str) -> str:
    """Discovery takes ASCII letters, digits, `_` and `-`. A digest keeps other names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return plain if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
