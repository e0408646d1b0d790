"""One `[[inputs]]` table, checked and ready to turn documents into readings."""

import math
import re
from collections.abc import Callable
from datetime import datetime, tzinfo
from typing import Any, TypeVar

from dbs_core.tracking.site import Sensor
from dbs_service.config.inputs import Conditions, InputSection
from dbs_service.config.limits import LimitsSection
from dbs_service.decode import fields
from dbs_service.decode.names import Names
from dbs_service.decode.paths import Condition, Path, Scope, TopicPattern, template
from dbs_service.decode.payload import check_length
from dbs_service.decode.refusals import Refused
from dbs_service.errors import UserError
from dbs_service.messages import Reading
from dbs_service.text import quoted

Part = TypeVar("Part")

_IN_THE_SENSORS_UNIT = ("value", "noise", "x", "y", "z", "accuracy")


class Mapping:
    """`section` has its preset applied. `label` names it in messages."""

    def __init__(
        self, section: InputSection, label: str, limits: LimitsSection, zone: tzinfo | None
    ) -> None:
        self.label = label
        self._section = section
        self._limits = limits
        self._zone = zone
        self._check_keys()
        self.topic = self._compile("topic", TopicPattern)
        choices = section.track if isinstance(section.track, tuple) else (section.track,)
        self._tracks = [self._compile("track", template, choice) for choice in choices]
        self._sensor = self._compile("sensor", template)
        self._reference = self._compile("reference", template)
        self._name = self._path("name")
        self._each, self._t, self._power = (self._path(key) for key in ("each", "t", "power"))
        self._numbers = [
            (name, path, self._scale(name)) for name in fields.NUMBERS if (path := self._path(name))
        ]
        # A preset's place beside a value is the receiver's, and must not pass for a fix.
        self._needs_value = bool(section.preset and section.value and section.lat)
        self._match = self._conditions("match", section.match or {})
        unless = section.unless or ()
        if isinstance(unless, dict):
            unless = tuple({path: wanted} for path, wanted in unless.items())
        self._unless = [self._conditions("unless", table) for table in unless if table]
        self._rotates = [self._conditions("rotates", table) for table in section.rotates or ()]

    def items(self, levels: dict[str, str], document: Any, retained: bool) -> list[Scope]:
        """The parts of a message that each stand for one reading."""
        if retained and self._section.retained == "ignore":
            raise Refused("retained", 'the message is retained, and retained = "ignore"')
        messages = document if type(document) is list and not self._reads_by_index() else [document]
        scopes = [Scope(levels, message, message) for message in messages]
        if self._each is not None:
            scopes = [part for whole in scopes for part in self._fan_out(self._each, whole)]
            check_length(len(scopes), self._limits)
        if not scopes:
            raise Refused("empty", "the array is empty")
        return scopes

    def track(self, scope: Scope, names: Names) -> str:
        """The id of an item's track, as it was sent, if the item meets the conditions.

        Of several choices it is the first that `names` mentions, or else the first that it has.
        """
        self._check_conditions(scope)
        *better, last = self._tracks
        ids = [self._id(parts, scope) for parts in better if _has_all(parts, scope)]
        is_last = not ids
        if is_last or _has_all(last, scope):
            ids.append(self._id(last, scope))
        if not better and not self._rotates:
            return ids[0]
        if (mentioned := next(filter(names.mentions, ids), None)) is not None:
            return mentioned
        if is_last and _first_met(self._rotates, scope):
            raise Refused("ignored", "its address rotates; to follow it, list it under [names]")
        return ids[0]

    def name(self, scope: Scope) -> str:
        """What an item's device calls itself, or nothing."""
        found = self._name and self._name.find(scope)
        return found[: self._limits.id_length].strip() if type(found) is str else ""

    def reading(self, scope: Scope) -> Reading:
        """The reading in an item."""
        sensor = fields.check_id(self._fill(self._sensor, scope), "the sensor", self._limits)
        reading = Reading(sensor=sensor)
        if self._reference:
            reference = self._fill(self._reference, scope)
            reading.reference = fields.check_id(reference, "the reference", self._limits) or None
        if (path := self._t) is not None:
            form = self._section.time_format or None
            reading.t = fields.stamp(path.find(scope), path.text, self._zone, form)
        for name, path, scale in self._numbers:
            if (found := path.find(scope)) is None:
                continue
            if name == "value" and type(found) is list:
                entries = fields.vector([_unquoted(e) for e in found], path.text, self._limits)
                reading.value = [e if e is None else _number(e, path, scale) for e in entries]
                continue
            try:
                setattr(reading, name, _number(found, path, scale))
            except Refused:
                # Beside a value, a place is its receiver's, which may be listed anyway.
                is_spare = name in ("lat", "lon") and reading.value is not None
                if name not in fields.AIDS and not is_spare:
                    raise
        lacks_value = self._needs_value and reading.value is None
        if lacks_value or not fields.measures(reading):
            missing = (path.text for _, path, _ in self._numbers if path.find(scope) is None)
            raise Refused("no_value", f"the payload has no {', '.join(missing)}")
        self._level_power(reading, scope)
        return reading

    def _level_power(self, reading: Reading, scope: Scope) -> None:
        """Make a tag that states its strength at 1 m look like one of the usual strength."""
        name = "rssi" if self._section.rssi else "value"
        if self._power is None or not isinstance(strength := getattr(reading, name), float):
            return
        found = _unquoted(self._power.find(scope))
        # A beacon that was never calibrated advertises 0 or thereabouts.
        if type(found) in (int, float) and -120 < found < -20:
            setattr(reading, name, strength + (Sensor.power - found))

    def _reads_by_index(self) -> bool:
        """An array is one message, not several, if the paths lead into it by position."""
        path = self._each or self._numbers[0][1]
        return path.text.removeprefix("$.").split(".")[0].isdecimal()

    def _fan_out(self, each: Path, whole: Scope) -> list[Scope]:
        if type(found := each.find(whole)) is not list:
            self._check_conditions(whole)
            raise Refused("no_value", f"the payload has no array {each.text}")
        check_length(len(found), self._limits)
        return [Scope(whole.levels, item, whole.message) for item in found]

    def _check_conditions(self, scope: Scope) -> None:
        for condition in self._match:
            if not condition.holds(scope):
                raise Refused("unmatched", f"it does not meet match: {condition}")
        if met := _first_met(self._unless, scope):
            raise Refused("unmatched", f"it meets unless: {', '.join(map(str, met))}")

    def _id(self, parts: list[str | Path], scope: Scope) -> str:
        text = self._fill(parts, scope)
        return text.upper() if self._section.uppercase else text

    @staticmethod
    def _fill(parts: list[str | Path], scope: Scope) -> str:
        return "".join(
            [p if isinstance(p, str) else fields.id_text(p.find(scope), p.text) for p in parts]
        )

    def _check_keys(self) -> None:
        given = self._section
        if not given.topic or not given.track:
            raise UserError(
                f"{self.label}: give a preset, or a topic and a track, "
                'such as topic = "site/{tag}" and track = "{tag}"'
            )
        if not (given.value or given.rssi or (given.x and given.y) or (given.lat and given.lon)):
            raise UserError(f"{self.label}: give the path of value, of x and y, or of lat and lon")
        if given.time_format and given.time_format not in fields.UNITS:
            self._compile("time_format", _check_time_pattern)

    def _compile(self, key: str, build: Callable[[str], Part], text: str | None = None) -> Part:
        text = getattr(self._section, key) or "" if text is None else text
        try:
            return build(text)
        except ValueError as error:
            raise UserError(f"{self.label}: {key} {quoted(text)}: {error}") from None

    def _path(self, key: str) -> Path | None:
        return self._compile(key, Path) if getattr(self._section, key, None) else None

    def _conditions(self, key: str, wanted: Conditions) -> list[Condition]:
        return [Condition(self._compile(key, Path, path), wanted[path]) for path in wanted]

    def _scale(self, name: str) -> float:
        given: Any = self._section.scale
        if not isinstance(given, dict):
            given = {} if given is None else dict.fromkeys(_IN_THE_SENSORS_UNIT, given)
        scale: float = given.get(name, abs(given.get("value", 1.0)) if name == "elevation" else 1.0)
        if scale == 0 or not math.isfinite(scale):
            raise UserError(f"{self.label}: scale must be a number other than 0, such as 0.001")
        return abs(scale) if name in ("noise", "accuracy") else scale


def _has_all(parts: list[str | Path], scope: Scope) -> bool:
    return all(isinstance(part, str) or part.find(scope) not in (None, "") for part in parts)


def _first_met(choices: list[list[Condition]], scope: Scope) -> list[Condition]:
    """The first set of conditions that all hold, or none."""
    for conditions in choices:
        if all(condition.holds(scope) for condition in conditions):
            return conditions
    return []


def _unquoted(found: Any) -> Any:
    """Some sources write their numbers as strings."""
    try:
        return float(found) if type(found) is str else found
    except ValueError:
        return found


def _number(found: Any, path: Path, scale: float) -> float:
    return fields.number(fields.number(_unquoted(found), path.text) * scale, path.text)


def _check_time_pattern(pattern: str) -> None:
    try:
        moment = datetime(2025, 1, 31).astimezone()
        fits = datetime.strptime(moment.strftime(pattern), pattern).date() == moment.date()
    except (ValueError, re.error):
        fits = False
    if not fits:
        raise ValueError('write s, ms, us, ns, or a pattern with a date, as "%d.%m.%Y %H:%M:%S"')
