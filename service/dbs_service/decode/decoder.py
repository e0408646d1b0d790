"""From a message on any topic to readings by track."""

from collections.abc import Sequence
from datetime import tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from dbs_service.config import Config
from dbs_service.config.inputs import InputSection
from dbs_service.config.presets import with_preset
from dbs_service.config.resolve import ANY_SENSOR
from dbs_service.decode import fields
from dbs_service.decode.mapping import Mapping
from dbs_service.decode.names import Names
from dbs_service.decode.native import Native
from dbs_service.decode.paths import Scope
from dbs_service.decode.payload import check_size, parse
from dbs_service.decode.refusals import Refusal, Refused, Tally
from dbs_service.errors import UserError
from dbs_service.messages import Reading
from dbs_service.text import conceal, quoted
from dbs_service.timestamps import time_zone
from dbs_service.topics import covers, output_filters, track_filters, uncovered, unescape

_CACHED = 1 << 14
_LONGEST_CACHED_TOPIC = 256


class Decoded(NamedTuple):
    """The readings of one message by track, each in the order sent, and what was left out."""

    batches: list[tuple[str, list[Reading]]]
    refusals: Sequence[Refusal]


class _Route(NamedTuple):
    """What a topic says: the id of a native track, or the mappings that read it."""

    native: str | None
    mappings: list[tuple[Mapping, dict[str, str]]]


class Decoder:
    """Decodes messages, each without regard to those before it."""

    def __init__(self, config: Config) -> None:
        zone = time_zone(config.site.timezone)
        self._limits = config.limits
        self._names = Names(config.names, config.sensors)
        self._renames_sensors = bool(config.names.sensors)
        self._native = Native(config.limits, zone, any(s.receiver for s in config.sensors.values()))
        self._native_start = f"{config.mqtt.prefix}/readings/"
        self._outputs = output_filters(config.mqtt.prefix)
        self._mappings = _mappings(config, zone)
        self._cached_route = lru_cache(_CACHED)(self._route)
        self._cached_name = lru_cache(_CACHED)(self._name)
        self.subscriptions = uncovered(
            [f"{self._native_start}#", *(mapping.topic.filter for mapping in self._mappings)]
        )

    def decode(self, topic: str, payload: bytes, retained: bool = False) -> Decoded:
        """Decode one message. Whatever is wrong with it becomes a refusal, never an exception."""
        route = (self._cached_route if len(topic) <= _LONGEST_CACHED_TOPIC else self._route)(topic)
        try:
            if route.native is not None:
                return self._decode_native(route.native, payload, retained)
            if not route.mappings:
                raise Refused("other_topic", "no input reads this topic")
            check_size(payload, self._limits)
            return self._decode_mapped(route, parse(payload, self._limits), retained)
        except Refused as refused:
            return Decoded([], [Refusal(refused.reason, f"{_source(topic)}: {refused.detail}")])

    def _route(self, topic: str) -> _Route:
        if topic.startswith(self._native_start):
            return _Route(unescape(topic[len(self._native_start) :]), [])
        if any(covers(own, topic) for own in self._outputs):
            return _Route(None, [])
        matches = ((mapping, mapping.topic.match(topic)) for mapping in self._mappings)
        return _Route(None, [(each, levels) for each, levels in matches if levels is not None])

    def _track(self, sent: str, called: str = "") -> str:
        name = self._cached_name if len(sent) <= self._limits.id_length else self._name
        return name(sent, called)

    def _name(self, sent: str, called: str) -> str:
        if not sent:
            raise Refused("bad_id", "the track's id is empty")
        name = self._names.track(fields.check_id(sent, "the track's id", self._limits), called)
        if name is None:
            raise Refused("ignored", f"[names] leaves out the track {quoted(conceal(sent))}")
        return name

    def _decode_native(self, sent: str, payload: bytes, retained: bool) -> Decoded:
        track = self._track(sent)
        check_size(payload, self._limits)
        refusals: Sequence[Refusal] = ()
        readings = None if retained else self._native.quick(payload)
        if readings is None:
            readings, refusals = self._read_each(track, parse(payload, self._limits), retained)
        if self._renames_sensors:
            for reading in readings:
                reading.sensor = self._names.sensor(reading.sensor)
                reading.reference = reading.reference and self._names.sensor(reading.reference)
        return Decoded([(track, readings)] if readings else [], refusals)

    def _read_each(
        self, track: str, document: Any, retained: bool
    ) -> tuple[list[Reading], list[Refusal]]:
        if document == []:
            raise Refused("empty", "the array is empty")
        readings, tally, source = [], Tally(), f"track {quoted(track)}"
        for item in document if type(document) is list else [document]:
            try:
                reading = self._native.reading(item)
                fields.check_age(reading, retained)
                readings.append(reading)
            except Refused as refused:
                tally.add(refused, source)
        return readings, tally.refusals()

    def _decode_mapped(self, route: _Route, document: Any, retained: bool) -> Decoded:
        batches: dict[str, list[Reading]] = {}
        tally = Tally()
        for mapping, levels in route.mappings:
            scopes: list[Scope] = []
            try:
                scopes = mapping.items(levels, document, retained)
            except Refused as refused:
                tally.add(refused, mapping.label)
            for scope in scopes:
                try:
                    track = self._track(mapping.track(scope, self._names), mapping.name(scope))
                    reading = mapping.reading(scope)
                    fields.check_age(reading, retained)
                    reading.sensor = self._names.listed_sensor(reading.sensor)
                    if reading.reference is not None:
                        reading.reference = self._names.listed_sensor(reading.reference)
                    batches.setdefault(track, []).append(reading)
                except Refused as refused:
                    tally.add(refused, mapping.label)
        return Decoded(list(batches.items()), tally.refusals())


def _source(topic: str) -> str:
    return f"topic {quoted(conceal(topic))}"


def _mappings(config: Config, zone: tzinfo | None) -> list[Mapping]:
    """One for each different input: the same one twice would count its readings twice."""
    mappings = []
    seen: list[InputSection] = []
    for number, given in enumerate(config.inputs, start=1):
        label = f"[[inputs]] {number}"
        try:
            section = with_preset(given)
        except UserError as error:
            raise UserError(f"{label}: {error}") from None
        label += f" ({given.preset})" if given.preset else ""
        mapping = Mapping(section, label, config.limits, zone)
        _check_topic(mapping, config.mqtt.prefix)
        _check_sensor(section, label, config)
        _check_reference(section.reference, label, config)
        if section not in seen:
            seen.append(section)
            mappings.append(mapping)
    return mappings


def _check_topic(mapping: Mapping, prefix: str) -> None:
    place = f"{mapping.label}: topic {quoted(mapping.topic.filter)}"
    if any(covers(mapping.topic.filter, own) for own in track_filters(prefix)):
        raise UserError(
            f"{place} takes in the service's own estimates; "
            "start it with a fixed level, or change mqtt.prefix"
        )
    if covers(f"{prefix}/readings/#", mapping.topic.filter):
        raise UserError(
            f"{place} is where native readings arrive; use another topic, or change mqtt.prefix"
        )


def _check_sensor(section: InputSection, label: str, config: Config) -> None:
    """An input that always names one sensor is useless unless the site has it."""
    name = section.sensor or ""
    if "{" in name or config.model is not None:
        return
    if Names(config.names, config.sensors).listed_sensor(name) in config.sensors:
        return
    is_fix, unlisted = not (section.value or section.rssi), config.sensors.get(ANY_SENSOR)
    if unlisted is not None and is_fix == (unlisted.kind != "rssi"):
        return
    if not name:
        raise UserError(f'{label}: say which sensor a reading is from, as in sensor = "{{id}}"')
    kind = "gnss" if section.lat else "position"
    remedy = f'give it kind = "{kind}"' if is_fix else "put a path in braces"
    raise UserError(
        f"{label}: the site has no sensor {quoted(name)}; "
        f"add [sensors.{quoted(name)}] {'and' if is_fix else 'or'} {remedy}"
    )


def _check_reference(name: str | None, label: str, config: Config) -> None:
    if not name or "{" in name:
        return
    if Names(config.names, config.sensors).listed_sensor(name) not in config.sensors:
        raise UserError(
            f"{label}: the reference {quoted(name)} is no sensor; name one, or put a path in "
            'braces, as in reference = "{ref}"'
        )
