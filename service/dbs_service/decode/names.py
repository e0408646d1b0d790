"""Which tracks are followed, and what tracks and sensors are called."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable

from dbs_service.config.inputs import NamesSection
from dbs_service.text import conceal


class Names:
    """The `[names]` table, applied. It compares ids without regard to case."""

    def __init__(self, section: NamesSection, sensors: Iterable[str] = ()) -> None:
        self._allow = any_of(section.allow) if section.allow else None
        self._ignore = any_of(section.ignore) if section.ignore else None
        self._allow_named = any_of(section.allow_named) if section.allow_named else None
        self._ignore_named = any_of(section.ignore_named) if section.ignore_named else None
        self._tracks = {conceal(old).casefold(): new for old, new in section.tracks.items()}
        self._named = set(section.tracks.values())
        self._sensors = {old.casefold(): new for old, new in section.sensors.items()}
        self._listed = set(sensors)
        self._by_slug: dict[str, str] = {}
        for joint in ("", "_"):
            slugs = {name: _slug(name, joint) for name in self._listed - {"*"}}
            uses = Counter(slugs.values())
            self._by_slug |= {
                slug: name for name, slug in slugs.items() if slug and uses[slug] == 1
            }

    def track(self, sent: str, called: str = "") -> str | None:
        """The name of a track, or None if it is not followed. To rename it is to allow it.

        `called` is what the device calls itself, if anything.
        """
        sent = conceal(sent)
        name = self._tracks.get(sent.casefold(), sent)
        if self._ignore and (self._ignore.match(sent) or self._ignore.match(name)):
            return None
        if called and self._ignore_named and self._ignore_named.match(called):
            return None
        if not (self._allow or self._allow_named) or name in self._named:
            return name
        if called and self._allow_named and self._allow_named.match(called):
            return name
        return name if self._allow and self._allow.match(sent) else None

    def mentions(self, sent: str) -> bool:
        """Whether the table renames, allows or ignores this id."""
        sent = conceal(sent)
        patterns = (self._allow, self._ignore)
        return sent.casefold() in self._tracks or any(p and p.match(sent) for p in patterns)

    def sensor(self, sent: str) -> str:
        """The name of a sensor."""
        return self._sensors.get(sent.casefold(), sent)

    def listed_sensor(self, sent: str) -> str:
        """As `sensor`, but firmware's `living_room` also finds the site's `Living Room`."""
        name = self.sensor(sent)
        if name in self._listed:
            return name
        return self._by_slug.get(_slug(name, "_")) or self._by_slug.get(_slug(name, ""), name)


def any_of(patterns: Iterable[str]) -> re.Pattern[str]:
    """What matches a text that fits one of some patterns with `*` and `?`, in any case."""
    literal_brackets = (conceal(pattern).replace("[", "[[]") for pattern in patterns)
    return re.compile("|".join(map(fnmatch.translate, literal_brackets)), re.IGNORECASE)


def _slug(name: str, joint: str) -> str:
    return re.sub(r"[\W_]+", joint, name.casefold())
