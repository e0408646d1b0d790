"""A stuck sensor: a run of exact repeats that nothing else on the track makes plausible.

Hardware repeats too, when it rounds or reports more often than it measures. So a run is judged by
how often, and for how long, the track's sensors have repeated before they moved on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dbs_core.diagnosis._samples import Channel, Samples
from dbs_core.tracking.site import Sensor

_SURPRISE = 20.0  # Less the log of a run's probability, were repeats independent.
_OUTLASTS = 5.0  # They are not, so it must also be this many times the longest that has ended.
_MEMORY = 500  # In runs.
_COARSE = 0.3  # With a larger share of repeats, a tag at rest may hold one value for good.
_FAR = 2.0  # Times the noise: the change in a value that shows the tag to have moved.
_MOST_CHANNELS = 64


class Run(NamedTuple):
    """A channel's newest `value`, which has come `length` times from the step `since` on.

    `turned` is when the channel last changed direction, as noise makes it do; `rise` is its last
    change. At the step `moved` it had strayed far, to `mark`.
    """

    value: float
    length: int
    since: float
    rise: float
    turned: float
    mark: float
    moved: float
    is_stuck: bool = False


class Habit(NamedTuple):
    """The recent runs of one kind of sensor that have ended: how many, their readings, the most."""

    runs: float = 0.0
    readings: float = 0.0
    longest: float = 1.0


class Repeats(NamedTuple):
    """What a track knows of repeats. It is never changed in place."""

    runs: dict[Channel, Run]
    habits: dict[str, Habit]

    def after(self, sensors: Sequence[Sensor], samples: Samples) -> "Repeats":
        """With these readings too."""
        runs, habits = self.runs.copy(), self.habits.copy()
        for channel, series in samples.items():
            sensor, (moment, value, _) = sensors[channel[0]], series[0]
            run = runs.pop(channel, None) or Run(value, 0, moment, 0.0, -math.inf, value, -math.inf)
            last, length, since, rise, turned, mark, moved, is_stuck = run
            count, readings, longest = habits.get(sensor.kind) or Habit()
            for moment, value, _ in series:
                if value == last:
                    length += 1
                    continue
                if is_stuck:  # It may only be a quiet sensor, so the next run must be longer.
                    longest = min(2.0 * longest, length)
                else:
                    kept = 1.0 - 1.0 / _MEMORY
                    count, readings = kept * count + 1.0, kept * readings + length
                    longest = max(kept * longest, length)
                if (value - last) * rise < 0.0:
                    turned = moment
                if abs(value - mark) > _FAR * sensor.noise:
                    mark, moved = value, moment
                last, length, since, rise, is_stuck = value, 1, moment, value - last, False
            runs[channel] = Run(last, length, since, rise, turned, mark, moved, is_stuck)
            habits[sensor.kind] = Habit(count, readings, longest)
        while len(runs) > _MOST_CHANNELS:
            del runs[next(iter(runs))]
        repeats = Repeats(runs, habits)
        for channel in samples:
            is_run = channel in runs and runs[channel].length > 1
            if is_run and repeats._has_stuck(sensors, channel, len(samples) == 1):
                runs[channel] = runs[channel]._replace(is_stuck=True)
        return repeats

    def stands_out(self, kind: str, channel: Channel) -> bool:
        """Whether a channel's run is far longer than any that has ended."""
        run = self.runs.get(channel)
        return run is not None and run.length >= _OUTLASTS * self.habits[kind].longest

    def _has_stuck(self, sensors: Sequence[Sensor], channel: Channel, is_alone: bool) -> bool:
        kind, run = sensors[channel[0]].kind, self.runs[channel]
        if run.is_stuck or not self.stands_out(kind, channel):
            return False
        habit = self.habits[kind]
        share = 1.0 - (habit.runs + 0.5) / (habit.readings + 1.0)
        if (run.length - 1) * -math.log(share) < _SURPRISE:
            return False
        # Without noise, as in a simulation, any value may hold still. Where the tag has gone and
        # one sensor reports on, its own past must show the noise.
        noisy = [other for other in self.runs.values() if other.turned > run.since]
        held = [other for other in self.runs.values() if other.since <= run.since + 1.0]
        if share < _COARSE:
            return bool(noisy) or (is_alone and run.turned > -math.inf)
        return len(noisy) >= len(held) and any(other.moved > run.since for other in noisy)
