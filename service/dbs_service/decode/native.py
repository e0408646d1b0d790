"""The service's own payload: a reading, or an array of readings."""

from datetime import tzinfo
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from dbs_service.config.limits import LimitsSection
from dbs_service.decode import fields
from dbs_service.decode.payload import is_msgpack
from dbs_service.decode.refusals import Refused
from dbs_service.messages import Reading
from dbs_service.timestamps import SECONDS_BELOW


class Native:
    """Reads native payloads. `quick` gives the same readings as `reading`, or none."""

    def __init__(self, limits: LimitsSection, zone: tzinfo | None, by_kind: bool = False) -> None:
        """With `by_kind`, a value whose `kind` is "rssi" is taken as the reading's `rssi`."""
        self._by_kind = by_kind
        self._limits = limits
        self._zone = zone
        usual = _usual_payload(limits)
        self._json = msgspec.json.Decoder(usual)
        self._msgpack = msgspec.msgpack.Decoder(usual)

    def quick(self, payload: bytes) -> list[Reading] | None:
        """The readings of a flawless payload of scalar values, checked in compiled code."""
        try:
            found = (self._msgpack if is_msgpack(payload) else self._json).decode(payload)
        except (msgspec.DecodeError, UnicodeError):
            return None
        items = found if type(found) is list else (found,)
        return [
            Reading(item.t, item.sensor, item.value, item.noise, reference=item.reference)
            for item in items
        ]

    def reading(self, item: Any) -> Reading:
        """One item of any parsed payload. Keys that a reading does not have are passed over."""
        if type(item) is not dict:
            raise Refused(
                "malformed", 'a reading is an object, such as {"sensor": "A", "value": 2}'
            )
        reading = Reading(fields.stamp(item.get("t"), "t", self._zone))
        if (sensor := item.get("sensor")) is not None:
            text = fields.id_text(sensor, "sensor")
            reading.sensor = fields.check_id(text, "sensor", self._limits)
        if type(reference := item.get("reference")) in (str, int):
            text = fields.id_text(reference, "reference")
            reading.reference = fields.check_id(text, "reference", self._limits) or None
        for name in fields.NUMBERS:
            if (found := item.get(name)) is None:
                continue
            if name == "value" and type(found) is list:
                reading.value = fields.vector(found, name, self._limits)
                continue
            try:
                setattr(reading, name, fields.number(found, name))
            except Refused:
                if name not in fields.AIDS:
                    raise
        if self._by_kind and item.get("kind") == "rssi" and type(reading.value) is float:
            reading.value, reading.rssi = None, reading.value
        if not fields.measures(reading):
            raise Refused("no_value", "a reading needs value, or x and y, or lat and lon")
        return reading


def _usual_payload(limits: LimitsSection) -> Any:
    """A type whose bounds shut out NaN, other units of time, long ids and any deeper nesting."""
    finite = Annotated[float, Meta(gt=-1e300, lt=1e300)]
    seconds = Annotated[float, Meta(gt=-SECONDS_BELOW, lt=SECONDS_BELOW)]
    members: list[Any] = [
        ("value", finite),
        ("t", seconds | None, None),
        ("sensor", Annotated[str, Meta(max_length=limits.id_length)], ""),
        ("noise", finite | None, None),
        ("reference", Annotated[str, Meta(min_length=1, max_length=limits.id_length)] | None, None),
    ]
    one: Any = msgspec.defstruct("UsualReading", members, forbid_unknown_fields=True, gc=False)
    if limits.nesting < 2:
        return one
    return Annotated[list[one], Meta(min_length=1, max_length=limits.batch)] | one
