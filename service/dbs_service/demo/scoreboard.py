"""The demo's running comparison of filtered and smoothed estimates with the truth."""

import math
from dataclasses import dataclass

_MOST_TRACKS = 8
_MOST_WAITING = 10_000


@dataclass
class Score:
    """Sums of squared errors, both over the same steps."""

    steps: int = 0
    filtered: float = 0.0
    smoothed: float = 0.0

    def add(self, filtered: float, smoothed: float) -> None:
        self.steps += 1
        self.filtered += filtered
        self.smoothed += smoothed

    def cells(self) -> tuple[str, str, str, str]:
        """The count, the two root mean square errors, and what smoothing took off."""
        filtered, smoothed = (math.sqrt(s / self.steps) for s in (self.filtered, self.smoothed))
        gain = 1 - smoothed / filtered
        return f"{self.steps:,}", f"{filtered:.3f} m", f"{smoothed:.3f} m", f"{gain:.0%}"


class Scoreboard:
    """A step counts once both of its estimates are in. `tracks` holds the newest few."""

    def __init__(self) -> None:
        self.total = Score()
        self.tracks: dict[str, Score] = {}
        self._waiting: dict[tuple[str, int], float] = {}

    def add_filtered(self, track: str, k: int, squared_error: float) -> None:
        self._waiting[track, k] = squared_error
        if len(self._waiting) > _MOST_WAITING:
            del self._waiting[next(iter(self._waiting))]

    def add_smoothed(self, track: str, k: int, squared_error: float) -> None:
        if (filtered := self._waiting.pop((track, k), None)) is None:
            return
        self.total.add(filtered, squared_error)
        self.tracks.setdefault(track, Score()).add(filtered, squared_error)
        if len(self.tracks) > _MOST_TRACKS:
            del self.tracks[next(iter(self.tracks))]
