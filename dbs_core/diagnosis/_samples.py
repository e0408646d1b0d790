"""A few steps' readings, sorted by where they come from."""

import math
from collections.abc import Iterable, Sequence

from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Site

NO_REFERENCE = -1
Channel = tuple[int, int]
"""A sensor, and the reference of its time difference."""
Sample = tuple[float, float, float]
"""A reading: its time in steps, its value, and its noise, which is NaN where it states none."""
Samples = dict[Channel, list[Sample]]


class Sampler:
    """Picks the readings whose law the site states: no fixes, and none of unlisted receivers."""

    def __init__(self, site: Site, step: float) -> None:
        self._sensors, self._step = site.sensors, step
        placed = {s.position: i for i, s in enumerate(site.sensors) if s.kind != "position"}
        self._references = [
            placed.get(s.reference, NO_REFERENCE) if s.kind == "tdoa" else NO_REFERENCE
            for s in site.sensors
        ]

    def channel(self, readings: Sequence[float], at: int) -> Channel | None:
        """That of the reading which begins at `at`."""
        index, second = int(readings[at]), readings[at + 4]
        sensor = self._sensors[index]
        if index < 0 or sensor.kind == "position" or sensor.unlisted:
            return None
        if sensor.kind != "tdoa":
            return index, NO_REFERENCE
        reference = int(second) if second >= 0.0 else self._references[index]
        return None if reference in (index, NO_REFERENCE) else (index, reference)

    def without(self, sensors: Iterable[int], readings: Sequence[float]) -> list[float]:
        """The readings less those that rest on these sensors.

        A receiver's silence is evidence, so a signal strength only loses its value.
        """
        withheld, kept = set(sensors), list[float]()
        for at in range(0, len(readings), READING_WIDTH):
            reading = readings[at : at + READING_WIDTH]
            if withheld.isdisjoint(self.channel(readings, at) or ()):
                kept += reading
            elif self._sensors[int(reading[0])].kind == "rssi":
                kept += (*reading[:3], math.nan, *reading[4:])
        return kept

    def samples(self, steps: Iterable[tuple[int, Sequence[float]]]) -> Samples:
        """Of each channel, one reading a step."""
        found: Samples = {}
        for index, readings in steps:
            rows = {self.channel(readings, at): at for at in range(0, len(readings), READING_WIDTH)}
            for channel, at in rows.items():
                if channel is not None and math.isfinite(value := readings[at + 3]):
                    delay = readings[at + 1] - self._sensors[channel[0]].latency
                    sample = index + delay / self._step, value, readings[at + 2]
                    found.setdefault(channel, []).append(sample)
        return found
