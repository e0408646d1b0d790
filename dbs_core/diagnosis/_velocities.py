"""Whether the velocities that come with a sensor's fixes agree with how those fixes move.

A track is cut into legs. From a leg's first fix the stated velocities are added up, as in dead
reckoning, and each later fix is compared with the sum. The leg fails when the fixes leave the sum
and stay away, and passes when it has gone so far that a wrong velocity would have shown. Velocities
are withheld from a fix that is away, and for as long as recent legs have failed.
"""

import math
from typing import NamedTuple

from dbs_core.diagnosis.faults import Fault
from dbs_core.tracking.interface import READING_WIDTH
from dbs_core.tracking.site import Site

_DEVIATIONS = 4.0  # A fix is away by more than so many of its deviations,
_SHARE = 0.25  # and this share of the stated path.
_AWAY = 1.0  # The seconds for which fixes must stay away. One wild fix fails no leg.
_FAR, _SHORTEST = 24.0, 3.0  # A leg passes after so many deviations and seconds,
_STILL = 60.0  # and ends at rest after so many seconds.
_MEMORY = 10.0  # In legs, and in fixes for their scatter.
_TRUSTED, _CONVICTED = 0.08, 0.6  # Shares of failed legs.
_DENSE = 3.0  # In the seconds between fixes, up to which a velocity changes little,
_BRIDGED = 10.0  # it holds across fixes that state none,
_TELLING = 120.0  # and a failure may be laid to the sensor.


class Fix(NamedTuple):
    """A fix at a time in seconds, with its stated velocity and the deviation of its error."""

    t: float
    x: float
    y: float
    vx: float
    vy: float
    deviation: float


class Leg(NamedTuple):
    """From the fix `start` on: the miss of the reckoning, and the stated path's length.

    `slack` is what turns between fixes may account for. Fixes have been away since `left`.
    """

    start: Fix
    miss_x: float = 0.0
    miss_y: float = 0.0
    path: float = 0.0
    slack: float = 0.0
    left: float = math.inf


class Reckoning(NamedTuple):
    """One sensor on one track.

    `doubt` is the recent share of failed legs, over which the tag `moved` and was `said` to move so
    many metres. `scatter` is the deviation that so many `fixes` show by the change in their `slip`,
    which is what each adds to the miss. `cause` is empty until a failure has lasted.
    """

    last: Fix
    leg: Leg
    doubt: float = 0.0
    moved: float = 0.0
    said: float = 0.0
    scatter: float = 0.0
    fixes: float = 1.0
    slip_x: float = 0.0
    slip_y: float = 0.0
    is_broken: bool = False
    cause: str = ""

    @property
    def is_trusted(self) -> bool:
        """Whether the last velocity may be used."""
        return self.doubt < _TRUSTED and self.leg.left == math.inf


Reckonings = dict[int, Reckoning]
"""By sensor. It is never changed in place."""


class VelocityCheck:
    """The rules for the tracks of one site."""

    def __init__(self, site: Site, step: float) -> None:
        sources = enumerate(site.sensors)
        self._noises = {i: sensor.noise for i, sensor in sources if sensor.kind == "position"}
        self._step = step
        self.is_needed = bool(self._noises)

    def sift(
        self, known: Reckonings, index: int, readings: list[float]
    ) -> tuple[Reckonings, list[float]]:
        """What is known after a step, and its readings less the velocities that are in doubt."""
        kept = readings
        for at in range(0, len(readings), READING_WIDTH):
            sensor, following = int(readings[at]), at + READING_WIDTH
            if sensor not in self._noises or math.isnan(readings[at + 3]):
                continue
            old, velocity = known.get(sensor), readings[following : following + READING_WIDTH]
            if not velocity or velocity[0] != sensor or not math.isnan(velocity[3]):
                if old is not None and not old.is_broken:
                    known = known | {sensor: old._replace(is_broken=True)}
                continue
            delay, stated, x, y = readings[at + 1 : at + 5]
            deviation = stated if stated > 0.0 else self._noises[sensor]
            fix = Fix(index * self._step + delay, x, y, velocity[4], velocity[5], deviation)
            new = Reckoning(fix, Leg(fix)) if old is None else _after(old, fix)
            known = known | {sensor: new}
            if not new.is_trusted:
                place = following - (len(readings) - len(kept))
                kept = kept[:place] + kept[place + READING_WIDTH :]
        return known, kept


def faults(known: Reckonings) -> list[Fault]:
    """The sensors whose velocities have long disagreed with their fixes."""
    return [Fault("velocity", (i,), each.cause) for i, each in known.items() if each.cause]


def _after(old: Reckoning, fix: Fix) -> Reckoning:
    last, leg, gap = old.last, old.leg, fix.t - old.last.t
    if gap <= 0.0:
        return old
    if old.is_broken and gap > _BRIDGED:
        return old._replace(last=fix, leg=Leg(fix), is_broken=False)
    slip_x = fix.x - last.x - gap * (last.vx + fix.vx) / 2
    slip_y = fix.y - last.y - gap * (last.vy + fix.vy) / 2
    scatter, fixes = old.scatter, old.fixes
    deviation = max(fix.deviation, leg.start.deviation, scatter)
    if gap <= _DENSE:  # White errors of deviation 1 change the slip by 3.07 on average.
        change = math.hypot(slip_x - old.slip_x, slip_y - old.slip_y) / 3.07
        fixes = min(fixes + 1.0, _MEMORY)
        scatter += (min(change, 3.0 * deviation) - scatter) / fixes
    miss_x, miss_y = leg.miss_x + slip_x, leg.miss_y + slip_y
    path = leg.path + gap * (math.hypot(last.vx, last.vy) + math.hypot(fix.vx, fix.vy)) / 2
    turn = math.hypot(fix.vx - last.vx, fix.vy - last.vy)
    slack = leg.slack + _SHARE * gap * turn * (gap > _DENSE)
    allowed = math.hypot(_DEVIATIONS * deviation, _SHARE * path, slack)
    is_away = math.hypot(miss_x, miss_y) > allowed
    leg = Leg(leg.start, miss_x, miss_y, path, slack, min(leg.left, fix.t) if is_away else math.inf)
    new = Reckoning(
        fix, leg, old.doubt, old.moved, old.said, scatter, fixes, slip_x, slip_y, False, old.cause
    )
    if is_away:
        return _failed(new, gap) if fix.t - leg.left > _AWAY - 1e-3 else new
    seconds = fix.t - leg.start.t
    if path > _FAR * deviation and seconds >= _SHORTEST:
        return _passed(new)
    if seconds < _STILL:
        return new
    # A sensor that always says 0 is right at a stop.
    is_at_rest = path < _DEVIATIONS * deviation
    return new._replace(leg=Leg(fix)) if is_at_rest and new.cause else _passed(new)


def _passed(old: Reckoning) -> Reckoning:
    kept = 1.0 - 1.0 / _MEMORY
    doubt = kept * old.doubt
    return old._replace(
        leg=Leg(old.last),
        doubt=doubt,
        moved=kept * old.moved,
        said=kept * old.said,
        cause=old.cause if doubt >= _TRUSTED else "",
    )


def _failed(old: Reckoning, gap: float) -> Reckoning:
    kept, start, end = 1.0 - 1.0 / _MEMORY, old.leg.start, old.last
    doubt = 1.0 - kept * (1.0 - old.doubt)
    east, north = end.x - start.x, end.y - start.y
    moved = kept * old.moved + math.hypot(east, north)
    said = kept * old.said + math.hypot(east - old.leg.miss_x, north - old.leg.miss_y)
    cause = old.cause
    if not cause and doubt > _CONVICTED and gap <= _TELLING:
        cause = _cause(said, moved)
    return old._replace(leg=Leg(end), doubt=doubt, moved=moved, said=said, cause=cause)


def _cause(said: float, moved: float) -> str:
    """Knots and mph are too alike to tell apart."""
    ratios = {"zero": 0.1, "speed": 0.6, "course": 1.5, "knots": 2.8, "km/h": 4.5}
    return next((cause for cause, most in ratios.items() if said < most * moved), "speed")
