"""When an estimate may pass for the present: not too often, and not in the middle of a backlog."""

import math

_INTERVAL = 1.0  # Seconds between positions: Home Assistant writes each to its database.
_FRESH_SECONDS = 10.0
_SETTLE_SECONDS = 3.0


class Pace:
    """Holds a track's newest estimate until `due`, on the wall clock.

    An old stamp comes from a backlog or from a wrong clock. A backlog's stamps outrun the wall
    clock, so they are held until they stop doing so, and only the last of them is let through.
    """

    __slots__ = ("_first", "_fresh", "_newest", "_offset", "_released", "due")

    def __init__(self) -> None:
        self.due = math.inf
        self._first: float | None = None  # The stamp at the start of a wait, if it was old.
        self._newest = self._fresh = self._released = -math.inf
        self._offset = 0.0  # By which the track's clock seems to be behind.

    @property
    def is_in_doubt(self) -> bool:
        """Whether what is held may be part of a backlog."""
        return self._first is not None

    def hold(self, t: float, now: float) -> None:
        """Take the stamp of an estimate, which replaces any that is held."""
        self._newest, age = t, now - t
        if abs(age) <= _FRESH_SECONDS:
            self._fresh, self._offset = t, 0.0
        if abs(age - self._offset) <= _FRESH_SECONDS:
            self._first, self.due = None, min(self._released, now) + _INTERVAL
        elif self._first is None:
            self._first, self.due = t, now + _SETTLE_SECONDS

    def hurries(self, now: float) -> bool:
        """As `releases`, for a track's last estimate, which need not wait for its turn."""
        if self.due < math.inf and not self.is_in_doubt:
            self.due = now
        return self.releases(now)

    def releases(self, now: float) -> bool:
        """Whether to send the estimate that is held."""
        if now < self.due:
            return False
        if self._first is not None:
            advance = abs(self._newest - self._first)
            if advance > 2 * _SETTLE_SECONDS:
                self._first, self.due = self._newest, now + _SETTLE_SECONDS
                return False
            self._first, self.due = None, math.inf
            if self._newest < self._fresh and not advance:  # It is older than what was sent.
                return False
            self._offset = now - self._newest
        self._released, self.due = now, math.inf
        return True
