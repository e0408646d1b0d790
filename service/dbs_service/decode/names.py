"""Which tracks are followed, and what tracks and sensors are called."""

import fnmatch
import hashlib
import re
from collections import Counter
from collections.abc import Iterable

from dbs_service.config.inputs import NamesSection

_IDENTITY_KEY = re.compile(r"(?<=irk:)[0-9a-f]{32}", re.IGNORECASE)


def conceal(text: str) -> str:
    """Put a short digest in place of each Bluetooth identity resolving key.

    ESPresense calls a phone that has no alias `irk:<key>`, and whoever has the key can follow it.
    """
    return _IDENTITY_KEY.sub(
        lambda key: hashlib.sha256(key[0].lower().encode()).hexdigest()[:8], text
    )


class Names:
    """The `[names]` table, applied. It compares ids without regard to case."""

    def __init__(self, section: NamesSection, sensors: Iterable[str] = ()) -> None:
        self._allow = _any_of(section.allow) if section.allow else None
        self._ignore = _any_of(section.ignore) if section.ignore else None
        self._tracks = {conceal(old).casefold(): new for old, new in section.tracks.items()}
        self._named = set(section.tracks.values())
        self._sensors = {old.casefold(): new for old, new in section.sensors.items()}
        self._listed = set(sensors)
        uses = Counter(map(_slug, self._listed))
        self._by_slug = {_slug(name): name for name in self._listed if uses[_slug(name)] == 1}

    def track(self, sent: str) -> str | None:
        """The name of a track, or None if it is not followed. To rename it is to allow it."""
        sent = conceal(sent)
        name = self._tracks.get(sent.casefold(), sent)
        if self._ignore and (self._ignore.match(sent) or self._ignore.match(name)):
            return None
        if self._allow is None or name in self._named:
            return name
        return name if self._allow.match(sent) else None

    def sensor(self, sent: str) -> str:
        """The name of a sensor."""
        return self._sensors.get(sent.casefold(), sent)

    def listed_sensor(self, sent: str) -> str:
        """As `sensor`, but firmware's `living_room` also finds the site's `Living Room`."""
        name = self.sensor(sent)
        return name if name in self._listed else self._by_slug.get(_slug(name), name)


def _any_of(patterns: Iterable[str]) -> re.Pattern[str]:
    literal_brackets = (conceal(pattern).replace("[", "[[]") for pattern in patterns)
    return re.compile("|".join(map(fnmatch.translate, literal_brackets)), re.IGNORECASE)


def _slug(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold())
