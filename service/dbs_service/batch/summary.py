"""What `smooth` tells of a run."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from dbs_service.batch.tally import Cut, Tally
from dbs_service.batch.wanted import At, Wanted
from dbs_service.files.readings import Recording
from dbs_service.files.table import tallied
from dbs_service.text import counted, listed, printable, quoted

_SHOWN = 3
_DATES = (1e8, 1e10)  # Other times count from a zero of their own.


def summary(recording: Recording, tally: Tally, wanted: Wanted | None = None) -> Iterator[str]:
    """A line for each finding."""
    whole_path = not isinstance(wanted, At)  # Or else its length means nothing.
    yield f"read as {recording.recognised}"
    if recording.passed_over:
        yield f"passed over: {tallied(recording.passed_over)}"
    if bad := recording.skipped - recording.passed_over.total():
        yield f"{counted(bad, 'row')} skipped"
    wild = sum(map(len, tally.wild_readings.values()))
    yield f"{counted(wild, 'reading')} judged wild" + f" ({wild / len(recording):.2%})" * (wild > 0)
    before, after = _length(tally.distance_before), _length(tally.distance_after)
    if tally.distance_before and whole_path:
        yield f"distance travelled: {before} before, {after} after"
    elif tally.distance_after and whole_path:
        yield f"distance travelled: {after}"
    if visited := {(visit.zone, visit.floor) for visit in tally.visits}:
        yield f"{counted(len(tally.visits), 'visit')} to {counted(len(visited), 'zone')}"
    yield from _cuts(tally.cuts)
    yield from troubles(tally, wanted)


def troubles(tally: Tally, wanted: Wanted | None = None) -> Iterator[str]:
    """A line for each reason that readings were refused, and for what went wrong in tracks."""
    if wanted and (missed := wanted.missed(tally)):
        yield f"{counted(missed, 'wanted time')} fell outside any track, and got no estimate"
    elif wanted and not tally.steps:
        yield "no wanted time falls within a track"
    by_reason: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for (outcome, advice, sensor), count in tally.refusals.most_common():
        by_reason[outcome, advice][sensor] = count
    for (reason, advice), sensors in by_reason.items():
        names = f" from {listed(map(quoted, sensors), 5)}" if any(sensors) else ""
        yield f"{counted(sensors.total(), 'reading')} refused as {reason}{names}: {advice}"
    for finding, tracks in sorted(tally.findings.items(), key=lambda each: -len(each[1]))[:10]:
        yield f"warning: in {listed(map(quoted, sorted(tracks)), _SHOWN)}, {finding}"
    if tally.divergences:
        yield f"{counted(tally.divergences, 'divergence')}; the status column shows where"
    for cause, count in tally.failures.most_common(_SHOWN):
        yield f"{counted(count, 'restart')} of a track after {printable(cause, 300)}"


def _cuts(cuts: list[Cut]) -> Iterator[str]:
    if not cuts:
        return
    tracks = counted(len({cut.track for cut in cuts}), "track")
    remedy = "; `idle` under [tracks] in a config sets the longest gap"
    remedy *= any(cut.reason == "idle" for cut in cuts)
    yield f"{tracks} cut and begun anew, {counted(len(cuts), 'time')} in all{remedy}"
    for cut in cuts[:_SHOWN]:
        gap = _duration(abs(cut.resumed - cut.ended))
        cause = f"a gap of {gap}" if cut.reason == "idle" else f"a jump of its clock by {gap}"
        yield f"  {quoted(cut.track, 40)} at {_moment(cut.ended)}, by {cause}"
    if len(cuts) > _SHOWN:
        yield f"  and {len(cuts) - _SHOWN:,} more"


def _length(metres: float) -> str:
    return f"{metres:,.1f} m" if metres < 1000 else f"{metres / 1000:,.2f} km"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


def _moment(t: float) -> str:
    if not _DATES[0] < t < _DATES[1]:
        return f"t = {t:.1f}"
    return datetime.fromtimestamp(t, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
