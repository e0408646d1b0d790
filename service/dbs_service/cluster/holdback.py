"""Putting readings back in order after the MQTT listener's stream has been without a leader.

The listener loses what it is sent meanwhile, stores what comes after, and only then hangs up, so
that the sender repeats all that was not acknowledged. An engine that had seen the later readings
would refuse the others as late.
"""

import msgspec

from dbs_service.stages import Add

_OUTAGE_SECONDS = 3.9  # Less than any election, and more than a worker's failover as a rule.
_MENDING_SECONDS = 10.0  # Unless told, it hangs up after 5 s, and a log-in can wait as long.
_MEMORY_SECONDS = 60.0
_SLACK = 1.5


class _Pace(msgspec.Struct, array_like=True, gc=False):
    """A track's latest stamp, and the longest usual gap between two of its messages."""

    t: float
    gap: float = 0.0


class Holdback(msgspec.Struct):
    """For a while after an outage, a reading that leaves a gap in its track waits for the end.

    `newest` has each track's pace in this minute, and `older` in the minute before.
    """

    heard: float = 0.0
    mending_until: float = 0.0
    newest: dict[str, _Pace] = {}
    older: dict[str, _Pace] = {}
    held: list[Add] = []

    @property
    def mending(self) -> bool:
        """Whether senders may still be coming back."""
        return self.heard < self.mending_until

    def hear(self, now: float) -> list[Add]:
        """Note an entry from the listener's stream, and give what has waited long enough."""
        if self.heard and now - self.heard > _OUTAGE_SECONDS:
            self.mending_until = now + _MENDING_SECONDS
        elif now // _MEMORY_SECONDS != self.heard // _MEMORY_SECONDS and not self.mending:
            self.older, self.newest = self.newest, {}
        self.heard = now
        if self.mending or not self.held:
            return []
        held, self.held = sorted(self.held, key=lambda call: call.readings[0].t or 0.0), []
        return [Add(call.track, call.readings, now) for call in held]

    def admits(self, call: Add) -> bool:
        """Whether these readings go to the engine now. If not, they are kept."""
        first, last = call.readings[0].t, call.readings[-1].t
        if first is None or last is None:
            return True
        older = self.older.get(call.track, _Pace(first))
        if (pace := self.newest.get(call.track)) is None:
            # A repeat must not set it back, nor a stamp far ahead stay for ever.
            pace = self.newest[call.track] = _Pace(min(older.t, first + _MEMORY_SECONDS))
        gap = first - pace.t
        if not self.mending:
            pace.gap = max(pace.gap, gap if gap < _OUTAGE_SECONDS else 0.0)
        elif gap > _SLACK * max(pace.gap, older.gap):
            self.held.append(call)
            return False
        pace.t = max(pace.t, last)
        return True
