"""Tracks as Home Assistant's devices: which deserve one, what it is told, and when they go."""

import math

from dbs_service.config import Config, resolve
from dbs_service.encode._accuracy import Accuracies
from dbs_service.encode._discovery import HOME, Discovery, read_record
from dbs_service.encode._pace import Pace
from dbs_service.encode._rooms import Rooms, Stay
from dbs_service.encode.publication import Publication
from dbs_service.errors import UserError
from dbs_service.kinds import FIX_KINDS
from dbs_service.messages import Estimate, Event, Filtered, Output

_PASSING_SECONDS = 30.0
_GRACE_SECONDS = 150.0  # For a tag to be heard again after a restart.


class _Device:
    """One id. Unless it `is_known` to Home Assistant, it is dropped when its track ends.

    `sent` has this run's last message on each topic. At `leaves` it goes away, or if it has
    (`is_heard` is false), it is forgotten.
    """

    __slots__ = ("first", "is_heard", "is_known", "leaves", "newest", "pace", "sent", "stay")

    def __init__(self) -> None:
        self.is_known = self.is_heard = False
        self.first = self.leaves = math.inf
        self.newest: Estimate | None = None
        self.pace, self.stay = Pace(), Stay()
        self.sent: dict[str, Publication] = {}

    def changes(self, *messages: Publication) -> list[Publication]:
        """Those of these messages that say something new."""
        new = [message for message in messages if self.sent.get(message.topic) != message]
        self.sent.update((message.topic, message) for message in new)
        return new


class HomeAssistant:
    """Reports filtered estimates, as Home Assistant takes every state for the present one.

    What must outlast a run is kept at the broker, in a record for each device. So it needs no
    state folder. `next_due` is a time before which `tick` has nothing to do.
    """

    def __init__(self, config: Config) -> None:
        if config.model is not None:
            raise UserError("output.home_assistant needs positions, and a [model] gives none")
        sensors, self._rooms = config.sensors, Rooms(config)
        is_home, has_zones = self._rooms.is_home, bool(resolve.zones(config))
        is_on_earth = config.site.origin is not None or any(
            sensor.kind == "gnss" or (name == "*" and sensor.kind == "rssi")
            for name, sensor in sensors.items()
        )
        if not (is_home or is_on_earth):
            raise UserError(
                "on a site this wide, output.home_assistant needs a latitude and longitude; "
                "set origin = [latitude, longitude] under [site]"
            )
        self._discovery = Discovery(
            config, is_home=is_home, is_on_earth=is_on_earth, has_rooms=is_home or has_zones
        )
        # One fix or uplink is a position, and no second one may come for an hour.
        self._needs_settling = is_home and any(s.kind not in FIX_KINDS for s in sensors.values())
        is_chosen = config.names.allow or config.names.allow_named
        self._probation = _PASSING_SECONDS if self._rooms.is_radio and not is_chosen else 0.0
        self._grace = max(config.tracks.idle or 0.0, _GRACE_SECONDS if is_home else 3600.0)
        self._memory = config.output.forget_after
        self._devices: dict[str, _Device] = {}
        self.accuracies = Accuracies()
        self.next_due = math.inf
        self.status_topic = self._discovery.status_topic
        self.subscriptions = self.status_topic, f"{self._discovery.records}+"
        self.track_of = self._discovery.track_of

    def follow(self, output: Output, now: float | None = None) -> list[Publication]:
        """What Home Assistant should hear of one output. With no `now`, it is of the present."""
        if isinstance(output, Filtered) and isinstance(estimate := output.estimate, Estimate):
            return self._moved(estimate, estimate.t if now is None else now)
        if isinstance(output, Event) and output.event == "ended":
            return self._ended(output, output.t if now is None else now)
        return []

    def tick(self, now: float) -> list[Publication]:
        """Send what was held back, and have silent devices go away or be forgotten."""
        if now < self.next_due:
            return []
        self.next_due = math.inf
        return [each for track in list(self._devices) for each in self._settle(track, now)]

    def answer(self, topic: str, payload: bytes) -> list[Publication]:
        """Say everything again when Home Assistant has started, for a broker that forgot it."""
        if topic != self.status_topic or payload.strip() != b"online":
            return []
        return [message for device in self._devices.values() for message in device.sent.values()]

    def recall(self, track: str, payload: bytes, now: float) -> None:
        """Take up a device of an earlier run, from its record."""
        record, device = read_record(payload), self._devices.get(track)
        if record is None or (device is not None and device.is_known):
            return
        device = self._devices.setdefault(track, _Device())
        device.is_known, device.is_heard = True, record.heard
        forgotten = min(record.since.timestamp(), now) + self._memory
        device.leaves = now + self._grace if record.heard else forgotten
        if device.first < math.inf:  # It was heard before its record came.
            device.leaves = max(device.leaves, now + self._grace)
        self.next_due = min(self.next_due, device.leaves)

    def hand_over(self, successor: "HomeAssistant | None") -> list[Publication]:
        """Leave the devices to that of another config, or remove them if it has other topics."""
        if successor is None or successor.subscriptions != self.subscriptions:
            known = (track for track, device in self._devices.items() if device.is_known)
            return [message for track in known for message in self._discovery.removals(track)]
        successor._devices, successor.next_due = self._devices, self.next_due
        return [
            message
            for track, device in self._devices.items()
            if device.sent
            for message in device.changes(*successor._discovery.announcements(track))
        ]

    def _moved(self, estimate: Estimate, now: float) -> list[Publication]:
        device = self._devices.get(estimate.track)
        if device is None:
            device = self._devices[estimate.track] = _Device()
        device.first = min(device.first, estimate.t)
        age, status = estimate.t - device.first, estimate.status
        if status == "diverged" and self._rooms.is_radio:  # Only a node that is stuck hears it.
            device.leaves = min(device.leaves, now + self._grace)
            return self._settle(estimate.track, now)
        device.leaves = math.inf
        is_early = status == "initialising" and self._needs_settling and age < _PASSING_SECONDS
        if status == "diverged" or is_early:
            return []
        device.stay = self._rooms.after(device.stay, estimate)
        if age < self._probation and not device.is_known:
            return []
        device.newest = estimate
        device.pace.hold(estimate.t, now)
        return self._settle(estimate.track, now)

    def _ended(self, event: Event, now: float) -> list[Publication]:
        if (device := self._devices.get(event.track)) is None:
            return []
        device.first, pace = math.inf, device.pace
        messages = self._report(event.track, device, now) if pace.hurries(now) else []
        if not (device.is_known or pace.is_in_doubt):
            del self._devices[event.track]
            return messages
        # Only silence says that a tag has gone. Within a backlog, even that is long past.
        is_gone = event.reason in ("idle", "evicted") and not pace.is_in_doubt
        if not device.is_heard and device.is_known:  # It came back for too short a time to tell.
            device.leaves = now + self._memory
        else:
            device.leaves = now if is_gone else now + self._grace
        return messages + self._settle(event.track, now)

    def _settle(self, track: str, now: float) -> list[Publication]:
        """Do what is due for a device."""
        device, discovery = self._devices[track], self._discovery
        messages = self._report(track, device, now) if device.pace.releases(now) else []
        if now >= device.leaves and not device.is_heard:
            del self._devices[track]
            return discovery.removals(track) if device.is_known else []
        if now >= device.leaves:
            device.is_heard, device.leaves, device.stay = False, now + self._memory, Stay()
            messages += device.changes(discovery.record(track, False, now))
            if self._rooms.is_home:
                messages += device.changes(*discovery.departure(track, device.newest))
        self.next_due = min(self.next_due, device.leaves, device.pace.due)
        return messages

    def _report(self, track: str, device: _Device, now: float) -> list[Publication]:
        discovery, estimate, messages = self._discovery, device.newest, []
        if not (device.is_heard and device.sent):
            messages = [discovery.record(track, True, now), *discovery.announcements(track)]
        device.is_known = device.is_heard = True
        if discovery.has_rooms:
            messages.append(discovery.room(track, device.stay.room or HOME))
        if estimate is not None and estimate.latitude is not None:
            messages.append(discovery.location(estimate, self.accuracies.of(estimate)))
        return device.changes(*messages)
