"""How each sensor fares: its rhythm, its silence, and what it is suspected of."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from statistics import fmean

from dbs_core.diagnosis.faults import Diagnosis, Fault
from dbs_service.engine.context import Context
from dbs_service.engine.observer import SensorHealth
from dbs_service.text import listed, quoted

_POLL_SECONDS = 0.5
_GAPS = 8
_IMPOSSIBLE = 10  # By this many a sensor's impossible readings must lately outnumber the others.
_REMEDIES = {
    "stuck": "restart a sensor that is stuck",
    "swapped": "check the names and positions under [sensors]",
    "unit": "check the unit",
    "mirrored": "check which way it counts",
    "misplaced": "check its position and what stands in front of it",
    "inconsistent": "check their positions and their unit",
}
_WRONG_VELOCITIES = {
    "zero": "its speed stays at 0 while it moves",
    "knots": "its speed seems to be in knots or mph",
    "km/h": "its speed seems to be in km/h",
    "speed": "its speed is not that of its fixes",
    "course": "its course seems to be stale, or not the direction of travel",
}


class _Pulse:
    """One sensor as the polls have found it. `doubt` counts impossible readings less the used."""

    __slots__ = ("doubt", "gaps", "heard", "impossible", "used")

    def __init__(self) -> None:
        self.gaps: deque[float] = deque(maxlen=_GAPS)
        self.heard = -math.inf
        self.doubt = self.impossible = self.used = 0

    @property
    def interval(self) -> float:
        """The mean of the recent gaps but for the longest, which may have been an outage."""
        return fmean(sorted(self.gaps)[:-1] or self.gaps or [0.0])


class Health:
    """Polls the sensors twice a second, which spares each reading the work. No output uses it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._pulses = {name: _Pulse() for name in context.inlets}
        self._polled = [(self._pulses[name], inlet) for name, inlet in context.inlets.items()]
        self._diagnoses = getattr(context.trackers, "diagnoses", set)
        self.news: list[Diagnosis] = getattr(context.trackers, "news", [])
        self.next_poll = -math.inf

    def poll(self, now: float) -> None:
        """Note which sensors have been heard since the last poll."""
        self.next_poll = now + _POLL_SECONDS
        for pulse, inlet in self._polled:
            gap, pulse.heard = inlet.heard - pulse.heard, inlet.heard
            if 0.0 < gap < math.inf:
                pulse.gaps.append(gap)

    def resume(self, now: float) -> None:
        """The wall clock may have been set back."""
        self.poll(now)

    def report(self, track: str) -> None:
        """Tell the observer of the diagnoses that this track has just made."""
        while self.news:
            self._context.observer.suspected(track, finding(self.news.pop(0), list(self._pulses)))

    def carried(self, context: Context, names: Mapping[str, str]) -> "Health":
        """For another config, in which some sensors go on under these names."""
        health = Health(context)
        for name, successor in names.items():
            old, new = self._pulses[name], health._pulses[successor]
            new.gaps, new.heard = old.gaps, old.heard
        return health

    def sensors(self, now: float, listening_since: float) -> dict[str, SensorHealth]:
        """Each sensor's health."""
        context, found = self._context, {}
        if now >= self.next_poll:
            self.poll(now)
        faults = sorted(fault for diagnosis in self._diagnoses() for fault in diagnosis.faults)
        suspicions = {sensor: fault.kind for fault in faults for sensor in fault.sensors}
        for name, inlet in context.inlets.items():
            used, bias, outliers = context.trackers.sensor_health[int(inlet.index)].tolist()
            pulse, impossible = self._pulses[name], context.impossible[name]
            doubt = pulse.doubt + (impossible - pulse.impossible) - (int(used) - pulse.used)
            pulse.doubt = min(max(doubt, 0), 2 * _IMPOSSIBLE)
            pulse.impossible, pulse.used = impossible, int(used)
            fault = suspicions.get(int(inlet.index), "impossible" * (pulse.doubt >= _IMPOSSIBLE))
            silence = max(now - max(inlet.heard, listening_since), 0.0)
            found[name] = SensorHealth(
                int(used), bias, inlet.noise, outliers, silence, fault, pulse.interval
            )
        return found


def finding(diagnosis: Diagnosis, names: Sequence[str]) -> str:
    """A diagnosis in words: the suspects, what is done about them, and the remedy."""
    if (first := diagnosis.faults[0]).kind == "velocity":
        return (
            f"the velocity of sensor {_named(first.sensors, names)} does not fit its fixes: "
            f"{_WRONG_VELOCITIES[first.unit]}; the track goes on with the fixes alone; send speed "
            "in m/s and course in degrees clockwise from north, or leave them out"
        )
    claims = [_claim(Fault("stuck", (sensor,)), names) for sensor in diagnosis.stuck]
    if rivals := dict.fromkeys(_claim(fault, names) for fault in diagnosis.rivals):
        claims.append(", or else ".join(rivals))
    outcome = "the other sensors cannot fix the tag"
    if diagnosis.locates:
        outcome = f"the track goes on without {_named(diagnosis.withheld, names)}"
    remedies = dict.fromkeys(_REMEDIES[fault.kind] for fault in diagnosis.faults)
    return f"the readings do not fit: {'; '.join(claims)}; {outcome}; {' and '.join(remedies)}"


def _claim(fault: Fault, names: Sequence[str]) -> str:
    is_one = len(fault.sensors) == 1
    wrong = {
        "stuck": "stuck at one value",
        "swapped": "swapped",
        "unit": f"reporting in {fault.unit}",
        "mirrored": "mirrored",
        "misplaced": "misplaced, turned or blocked",
        "inconsistent": "at odds with each other",
    }[fault.kind]
    subject = f"sensor{'s' * (not is_one)} {_named(fault.sensors, names)}"
    return f"{subject} seem{'s' * is_one} to be {wrong}"


def _named(sensors: Sequence[int], names: Sequence[str]) -> str:
    return listed((quoted(names[sensor]) for sensor in sensors), 8)
