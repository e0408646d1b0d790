"""What a track has done among the zones, in the form that a checkpoint holds."""

from collections.abc import Container

import msgspec

from dbs_service.config.zones import Key
from dbs_service.engine.presence import Presence
from dbs_service.messages import Event


class Waypoint(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A smoothed position, in the track's metres."""

    t: float
    x: float
    y: float
    floor: int


class Visits(msgspec.Struct, array_like=True):
    """`told` has the zones that events have put the track in, and `told_at` the latest's time.

    At the `last` waypoint, `leaders` led. `turned` has when a zone last took or lost the lead, if
    the smoothed presence is yet to follow; `crossed` has that time if an event is yet to.
    """

    filtered: Presence = Presence()
    smoothed: Presence = Presence()
    last: Waypoint | None = None
    leaders: tuple[Key, ...] = ()
    turned: dict[Key, float] = {}
    crossed: dict[Key, float] = {}
    told: tuple[Key, ...] = ()
    told_at: float | None = None

    def within(self, zones: Container[Key]) -> "Visits":
        """The same, with no word of any other zone."""

        def kept(keys: tuple[Key, ...]) -> tuple[Key, ...]:
            return tuple(key for key in keys if key in zones)

        filtered, smoothed = (
            Presence(each.held and kept(each.held), kept(each.wavering), each.doubted)
            for each in (self.filtered, self.smoothed)
        )
        turned, crossed = (
            {key: t for key, t in times.items() if key in zones}
            for times in (self.turned, self.crossed)
        )
        leaders, told = kept(self.leaders), kept(self.told)
        return Visits(filtered, smoothed, self.last, leaders, turned, crossed, told, self.told_at)

    def departures(self, track: str, staying: Container[Key], reason: str) -> list[Event]:
        """A `left` at the last waypoint for each zone that the track is in, but for some."""
        if self.last is None:
            return []
        gone = (key for key in self.told if key not in staying)
        return [Event(track, self.last.t, "left", reason, *names(key)) for key in gone]


def names(key: Key) -> tuple[str, str | None]:
    """A zone and its floor, as messages give them."""
    return key[0], key[1] or None
