"""The stored form of a watched tracker: a head, JSON, and the dumps of the trackers inside."""

import json
import struct
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from dbs_core.diagnosis._repeats import Habit, Repeats, Run
from dbs_core.diagnosis._velocities import Fix, Leg, Reckoning, Reckonings
from dbs_core.diagnosis._watch import Case, Findings
from dbs_core.diagnosis.faults import Diagnosis, Fault
from dbs_core.errors import DAMAGED_STEPS, ModelError
from dbs_core.tracking.site import Site

_MARK = b"watched"
_VERSION = 2  # Version 1 had no reckonings.
_HEAD = struct.Struct("<7sBI")  # The mark, the version and the length of the JSON.


class State(NamedTuple):
    """A watch after a step: its findings, and the steps of the look under way, with readings.

    With `restarts`, the next step begins a new tracker.
    """

    findings: Findings
    look: tuple[tuple[int, Sequence[float]], ...] = ()
    restarts: bool = False
    reckonings: Reckonings = {}  # noqa: RUF012


class Stored(NamedTuple):
    """`states` has the one before the steps at `indices`, and one after each.

    `site` is a digest of the sensors that they were made under.
    """

    site: int
    indices: list[int]
    states: list[State]
    trackers: list[bytes]

    def to_bytes(self) -> bytes:
        """The newest version."""
        states = [_plain(state) for state in self.states]
        sizes = [len(tracker) for tracker in self.trackers]
        text = json.dumps((self.site, self.indices, states, sizes), separators=(",", ":")).encode()
        return b"".join((_HEAD.pack(_MARK, _VERSION, len(text)), text, *self.trackers))


def read(dump: bytes) -> Stored | None:
    """What a dump holds, or None if it is that of a tracker with no watch."""
    if not dump.startswith(_MARK):
        return None
    try:
        _, version, length = _HEAD.unpack_from(dump)
        if not 1 <= version <= _VERSION:
            raise ValueError(version)
        at, trackers = _HEAD.size + length, []
        site, indices, states, sizes = json.loads(dump[_HEAD.size : at])
        for size in sizes:
            trackers.append(dump[at : (at := at + size)])
        return Stored(site, indices, [_state(*state) for state in states], trackers)
    except (struct.error, ValueError, TypeError) as error:
        raise ModelError(DAMAGED_STEPS) from error


def digest(site: Site) -> int:
    """Of what a diagnosis rests on: a change in any of it may have mended the fault."""
    laws = [(s.kind, *s.position, *s.reference, s.offset, s.scale, s.power) for s in site.sensors]
    return zlib.crc32(json.dumps((laws, site.height, site.floors)).encode())


def _plain(state: State) -> tuple[Any, ...]:
    (runs, habits), cases, absences, *rest = state.findings
    tables = (list(table.items()) for table in (runs, habits, cases, absences))
    look = [(index, list(row)) for index, row in state.look]
    return (*tables, *rest), look, state.restarts, list(state.reckonings.items())


def _state(
    findings: list[Any], look: list[Any], restarts: bool, reckonings: Sequence[Any] = ()
) -> State:
    runs, habits, cases, absences, (stuck, rivals, withheld, locates), *rest = findings
    repeats = Repeats(
        {(sensor, reference): Run(*run) for (sensor, reference), run in runs},
        {kind: Habit(*habit) for kind, habit in habits},
    )
    diagnosis = Diagnosis(tuple(stuck), tuple(map(_fault, rivals)), tuple(withheld), locates)
    cases = {_fault(fault): Case(*case) for fault, case in cases}
    found = Findings(repeats, cases, dict(absences), diagnosis, *rest)
    known = {sensor: _reckoning(*reckoning) for sensor, reckoning in reckonings}
    return State(found, tuple(map(tuple, look)), restarts, known)


def _reckoning(last: list[float], leg: list[Any], *rest: Any) -> Reckoning:
    return Reckoning(Fix(*last), Leg(Fix(*leg[0]), *leg[1:]), *rest)


def _fault(plain: list[Any]) -> Fault:
    return Fault(plain[0], tuple(plain[1]), plain[2])
