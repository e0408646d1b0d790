"""The messages that Home Assistant gets: its MQTT discovery, and each entity's state.

All are retained, because it subscribes to an entity's topics only once it has read of the entity.
"""

import hashlib
import re
from datetime import UTC, datetime

import msgspec

from dbs_service.config import Config
from dbs_service.encode._accuracy import deviation
from dbs_service.encode.publication import Publication
from dbs_service.messages import Estimate
from dbs_service.topics import escape, status_topic, track_topic, unescape

HOME, AWAY = "home", "not_home"
_LONGEST_STATE = 255
# A tracker that is away would still count as in the zones of its last coordinates.
_NOWHERE = '{"latitude": null, "longitude": null}'
_ATTRIBUTES = f"{{{{ value if value_json.heard | default(true) else '{_NOWHERE}' }}}}"


class Record(msgspec.Struct):
    """What the broker keeps for us of an entity: whether its track is heard, and since when."""

    heard: bool
    since: datetime
    version: int = 1


def read_record(payload: bytes) -> Record | None:
    """None if it was erased, or is not ours."""
    try:
        return msgspec.json.decode(payload, type=Record)
    except msgspec.DecodeError:
        return None


class Discovery:
    """A track is a device with a tracker and, with `has_rooms`, a sensor for its room.

    With `is_home` a track that is not heard is away. Otherwise it stays where it was last.
    """

    def __init__(
        self, config: Config, *, is_home: bool, is_on_earth: bool, has_rooms: bool
    ) -> None:
        self._prefix, self._root = config.mqtt.prefix, config.output.discovery_prefix
        self._is_home, self._is_on_earth, self.has_rooms = is_home, is_on_earth, has_rooms
        self.records = f"{self._root}/dbsmooth/{_identifier(self._prefix)}/"
        self.status_topic = f"{self._root}/status"

    def track_of(self, topic: str) -> str | None:
        """The track whose record is on this topic, if it is one."""
        level = topic.removeprefix(self.records)
        return unescape(level) if topic.startswith(self.records) and level else None

    def announcements(self, track: str) -> list[Publication]:
        """The configs of a track's entities. An empty one removes what the site no longer gives."""
        entity, room = self._entity(track), track_topic(self._prefix, track, "room")
        common = {
            "device": {"identifiers": [entity], "name": track, "model": "dbsmooth track"},
            "origin": {"name": "dbsmooth"},
            "availability_topic": status_topic(self._prefix),
        }
        tracker = {"name": None, "unique_id": entity, **common}
        tracker["source_type"] = "gps" if self._is_on_earth else "router"
        if self._is_on_earth:
            tracker["json_attributes_topic"] = track_topic(self._prefix, track, "location")
            tracker["json_attributes_template"] = _ATTRIBUTES
        if self._is_home:  # A state overrides the coordinates, until "None" resets it.
            present = "None" if self._is_on_earth else HOME
            tracker["state_topic"] = room
            tracker["value_template"] = f"{{{{ value if value == '{AWAY}' else '{present}' }}}}"
        sensor = {"name": "Room", "unique_id": f"{entity}_room", "state_topic": room, **common}
        sensor["icon"] = "mdi:floor-plan"
        payloads = msgspec.json.encode(tracker), msgspec.json.encode(sensor) * self.has_rooms
        return list(map(_assured, self._configs(track), payloads))

    def room(self, track: str, name: str) -> Publication:
        """The state of the sensor, and at home of the tracker."""
        return _assured(track_topic(self._prefix, track, "room"), name[:_LONGEST_STATE].encode())

    def location(self, estimate: Estimate, accuracy: float) -> Publication:
        """The tracker's attributes."""
        attributes = {
            "latitude": estimate.latitude,
            "longitude": estimate.longitude,
            "gps_accuracy": round(accuracy, 2),
            "status": estimate.status,
        }
        topic = track_topic(self._prefix, estimate.track, "location")
        return Publication(topic, msgspec.json.encode(attributes), 0, retain=True)

    def departure(self, track: str, estimate: Estimate | None) -> list[Publication]:
        """A track has gone. Its last position, if that is known, stays for other readers."""
        messages = [self.room(track, AWAY)]
        if self._is_on_earth:
            last = (
                msgspec.json.decode(self.location(estimate, deviation(estimate)).payload)
                if estimate
                else {}
            )
            payload = msgspec.json.encode(last | {"heard": False})
            messages.append(
                Publication(track_topic(self._prefix, track, "location"), payload, 0, True)
            )
        return messages

    def record(self, track: str, heard: bool, now: float) -> Publication:
        """By this, a later run knows of the entity."""
        record = Record(heard, datetime.fromtimestamp(max(int(now), 0), UTC))
        return _assured(self.records + escape(track), msgspec.json.encode(record))

    def removals(self, track: str) -> list[Publication]:
        """Empty messages, which remove a track's entities and all that the broker keeps of them."""
        states = (
            track_topic(self._prefix, track, "room"),
            track_topic(self._prefix, track, "location"),
        )
        topics = *self._configs(track), *states, self.records + escape(track)
        return [_assured(topic, b"") for topic in topics]

    def _entity(self, track: str) -> str:
        return _identifier(f"{self._prefix}_{track}")

    def _configs(self, track: str) -> list[str]:
        entity = self._entity(track)
        return [f"{self._root}/{kind}/{entity}/config" for kind in ("device_tracker", "sensor")]


def _assured(topic: str, payload: bytes) -> Publication:
    return Publication(topic, payload, 1, retain=True)


def _identifier(name: str) -> str:
    """Discovery takes ASCII letters, digits, `_` and `-`. A digest keeps other names apart."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return plain if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
