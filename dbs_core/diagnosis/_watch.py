"""When to look at a track's readings, and what to conclude from one look after another.

A look is a few steps, enough for a snapshot. A healthy track rests between looks, for ever longer.
An explanation gains a point at each look that fits it and grossly misfits as it stands, and loses
half of its points at one that speaks against it. With enough of them, it is believed.
"""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from dbs_core.diagnosis._explanations import candidates, independent
from dbs_core.diagnosis._fit import POINTS, TAILS, Fitter, Snapshot
from dbs_core.diagnosis._repeats import Repeats
from dbs_core.diagnosis._samples import NO_REFERENCE, Channel, Sampler, Samples
from dbs_core.diagnosis.faults import Diagnosis, Fault
from dbs_core.tracking.interface import ESTIMATE
from dbs_core.tracking.site import Site

_GROSS = 16.0  # The cost that an explanation must save.
_SLIGHT = 6.0  # Or in readings with a roughness below
_SMOOTH = 1.5  # this, at places that lie
_ELSEWHERE = 0.4  # so many metres apart.
_FITS = 2.5  # The most cost for each spare value that it may leave, or else
_LEFT = 0.2  # this share of the cost.
_BEATEN = 8.0  # The cost above the best explanation's that speaks against another.
_EXACT = (5.0, 1.0)  # The points and seconds that convict, if a change undoes the fault;
_VAGUE = (16.0, 6.0)  # and if the readings are only set aside, which a wall could explain too.
_MOST_GAIN = 2.5  # The points of one look, however plain the fault.
_RIVAL = 0.7  # An explanation with this share of the best one's points is named with it.
_MENDING = 2.0  # The points lost at a look that fits with the suspect as well as without it.
_WILD = 60.0  # A value's cost that no reflection accounts for.
_SKIPS = 3  # Looks that are not fitted after one that was, to no purpose.
_ABSENT = 8  # Looks without a suspect, after which it no longer matters.
_FIRST_REST, _LONGEST_REST = 0.4, 6.0  # In seconds.
_STAGGER = 0.5  # The most that is cut from the first of the longest rests.
_LONGEST_LOOK = 96  # In steps.
_MOST_SUSPECTS = 8


class Case(NamedTuple):
    """The points of an explanation, and the step at which they began."""

    points: float
    since: float


class Findings(NamedTuple):
    """What a track's looks have shown. It is never changed in place.

    The next look begins at the step `wake`, and takes `span` steps. From `since` on, readings were
    used that the diagnosis has found fault with. `clean` is the last step at which all fitted. The
    next `skips` looks are not worth a fit, unless they are far worse than the
    last one's `misfit`. The tag was at `spot` when a fit last found it moved.
    """

    repeats: Repeats = Repeats({}, {})
    cases: dict[Fault, Case] = {}  # noqa: RUF012
    absences: dict[int, int] = {}  # noqa: RUF012
    diagnosis: Diagnosis = Diagnosis()
    since: float = math.inf
    clean: float = -math.inf
    wake: float = -math.inf
    span: int = POINTS
    rest: float = 0.0
    skips: int = 0
    misfit: float = 0.0
    spot: Sequence[float] = (math.inf, math.inf)


class Watch:
    """The rules for the tracks of one site."""

    def __init__(self, site: Site, step: float, axes: Sequence[float] = ()) -> None:
        self._sensors, self._step = site.sensors, step
        self.sampler, self._fitter = Sampler(site, step), Fitter(site, axes)
        fitted = tuple(i for i, sensor in enumerate(site.sensors) if sensor.kind in TAILS)
        self._inconsistency = Fault("inconsistent", fitted)
        self.is_needed = sum(s.kind != "position" and not s.unlisted for s in site.sensors) > 1
        self.blank = Findings(wake=-math.inf if self.is_needed else math.inf)

    def warm_up(self) -> None:
        """Compile the laws, or load them from the cache."""
        if self.is_needed and self._inconsistency.sensors:
            self._fitter.warm_up()

    def look(
        self,
        old: Findings,
        steps: Sequence[tuple[int, Sequence[float]]],
        result: list[float],
        seed: int,
    ) -> Findings:
        """The findings after these steps, the newest of which the tracker gave `result` for.

        One rest depends on its `seed`, so tracks that begin together do not look together.
        """
        index, samples = steps[-1][0], self.sampler.samples(steps)
        repeats = old.repeats.after(self._sensors, samples)
        stuck = {channel[0]: run.since for channel, run in repeats.runs.items() if run.is_stuck}
        sound = {
            channel: series
            for channel, series in samples.items()
            if stuck.keys().isdisjoint(channel) and self._sensors[channel[0]].kind in TAILS
        }
        new = self._weigh(old._replace(repeats=repeats), sound, result, index)
        if stuck or new.cases or old.diagnosis.faults:
            new = self._conclude(new, stuck, samples, index)
        is_pressing = new.diagnosis != old.diagnosis or _is_moving(old, new)
        rest = 0.0 if is_pressing else min(max(2.0 * old.rest, _FIRST_REST), _LONGEST_REST)
        span = _span(samples, len(steps), POINTS if self._inconsistency.sensors else 1)
        # Looks at sparse readings cost little, and a stuck value shows only by their number.
        is_sparse = (index - steps[0][0]) * self._step >= len(steps) / 2
        cut = _STAGGER * (seed % 100) / 100 if old.rest < rest == _LONGEST_REST else 0.0
        pause = (1.0 - cut) * rest / self._step
        wake = index + (0.0 if is_sparse or span > len(steps) else pause)
        return new._replace(wake=wake, span=span, rest=rest)

    def _weigh(self, old: Findings, samples: Samples, result: list[float], index: int) -> Findings:
        """With the cases after a look. A healthy track stops short of the costly part."""
        fitter, believed = self._fitter, old.diagnosis.rivals
        guess = result[ESTIMATE : ESTIMATE + 2] + result[ESTIMATE + 7 : ESTIMATE + 8]
        misfit = fitter.cost_at(samples, guess, getattr(result, "floor", 0))
        cleared = old._replace(cases=_halved(old.cases, old.cases), clean=index)
        if not believed and misfit < _SLIGHT + len(samples):
            return cleared
        if old.skips and misfit < 2.0 * old.misfit:
            return old._replace(skips=old.skips - 1)
        snapshot = fitter.snapshot(samples)
        if snapshot is None or self._spare(snapshot.channels) < 1:
            return old
        parts, totals = fitter.costs(snapshot, [None], guess, 6)
        plain, skips = float(totals[0]), _SKIPS * (old.rest == _LONGEST_REST)
        least = _SLIGHT if snapshot.roughness < _SMOOTH else _GROSS
        if plain < least and not believed:
            return cleared._replace(skips=skips, misfit=misfit)
        blame = _blame(snapshot, parts[0].tolist())
        faults = [fault for fault in old.cases if fault.kind != "inconsistent"]
        if plain >= least:
            wild = [sensor for sensor, cost in blame.items() if cost > _WILD]
            faults += candidates(self._sensors, snapshot.channels, [*blame][:_MOST_SUSPECTS], wild)
        faults = [f for f in dict.fromkeys(faults) if not blame.keys().isdisjoint(f.sensors)]
        costs = fitter.costs(snapshot, faults, guess, 2)[1].tolist() if faults else []
        has_moved = math.dist(guess[:2], old.spot) > _ELSEWHERE
        cases = self._scored(old, snapshot, plain, dict(zip(faults, costs, strict=True)), has_moved)
        return old._replace(
            cases=cases,
            clean=index if plain < least else old.clean,
            skips=0 if cases or believed else skips,
            misfit=misfit,
            spot=guess[:2] if has_moved else old.spot,
        )

    def _scored(
        self,
        old: Findings,
        snapshot: Snapshot,
        plain: float,
        costs: dict[Fault, float],
        has_moved: bool,
    ) -> dict[Fault, Case]:
        """The cases after a snapshot that costs `plain` as it stands.

        A blocked path explains a slight misfit too. That counts only for an explanation which
        removes it at one place after another.
        """
        spare, roughness = self._spare(snapshot.channels), snapshot.roughness
        allowed = _FITS * (spare + 1)
        best = min([plain, *(cost + _BEATEN * _is_vague(fault) for fault, cost in costs.items())])
        gains, refuted = {}, []
        for fault, cost in costs.items():
            if cost > best + _BEATEN or cost > max(allowed, _LEFT * plain):
                refuted.append(fault)
            elif plain - cost >= _GROSS:
                gains[fault] = min((plain - cost) / _GROSS, _MOST_GAIN) if cost <= allowed else 1.0
                if _is_vague(fault) and plain < 4 * _WILD:  # Readings that scatter also stray.
                    gains[fault] /= max(roughness, 1.0)
            elif _is_vague(fault):
                gains[fault] = -_MENDING * (plain <= allowed)
            elif (
                plain - cost >= _SLIGHT and cost < min(_LEFT * plain, spare) and roughness < _SMOOTH
            ):
                gains[fault] = float(has_moved)
        if best > 2.0 * _GROSS * (spare + 1):
            gains[self._inconsistency] = 1.0
        elif best < _GROSS * (spare + 1):
            refuted.append(self._inconsistency)
        cases = old.cases.copy()
        for fault, gain in gains.items():
            points, since = cases.get(fault) or (0.0, snapshot.moment)
            cases[fault] = Case(min(points + gain, 2.0 * _needs(fault)[0]), since)
        return _halved(cases, refuted)

    def _conclude(
        self, new: Findings, stuck: dict[int, float], samples: Samples, index: int
    ) -> Findings:
        """Believe the explanations that have made their case, and choose what to withhold."""
        heard = {sensor for channel in samples for sensor in channel}
        suspects = {*stuck, *(sensor for fault in new.cases for sensor in fault.sensors)}
        absences = {s: new.absences.get(s, 0) + 1 for s in sorted(suspects - heard)}
        gone = {sensor for sensor, looks in absences.items() if looks >= _ABSENT}
        cases = {f: case for f, case in new.cases.items() if not gone.issuperset(f.sensors)}
        stuck = {sensor: since for sensor, since in stuck.items() if sensor not in gone}
        best = self._rivals(cases, new.diagnosis.rivals, index)
        rivals = tuple(self._reworded(best, new.repeats))
        blamed = {*stuck, *(sensor for fault in rivals for sensor in fault.sensors)}
        locates = not blamed or self._locates([c for c in samples if blamed.isdisjoint(c)])
        if rivals == new.diagnosis.rivals and tuple(sorted(stuck)) == new.diagnosis.stuck:
            locates |= new.diagnosis.locates  # One look may have missed a sensor.
        withheld = tuple(sorted(blamed if locates else stuck))
        diagnosis = Diagnosis(tuple(sorted(stuck)), rivals, withheld, locates)
        since = min((*stuck.values(), new.clean if rivals else math.inf))
        return new._replace(cases=cases, absences=absences, diagnosis=diagnosis, since=since)

    def _rivals(
        self, cases: dict[Fault, Case], believed: Sequence[Fault], index: int
    ) -> list[Fault]:
        """The best explanations. One that undoes the fault goes before one that sets it aside."""
        was_believed = {
            fault._replace(kind="misplaced") if fault.kind == "stuck" else fault
            for fault in believed
        }
        # Where one was refuted for long enough to believe the other, it now fits by chance.
        for rank in (1, 0, 2) if any(_rank(fault) == 1 for fault in was_believed) else range(3):
            needed, seconds = _VAGUE if rank else _EXACT
            alike = {fault: case for fault, case in cases.items() if _rank(fault) == rank}
            if any(
                (points >= needed and (index - since) * self._step >= seconds)
                or (points >= needed / 2 and fault in was_believed)
                for fault, (points, since) in alike.items()
            ):
                most = max(case.points for case in alike.values())
                return sorted(f for f, case in alike.items() if case.points >= _RIVAL * most)
        return []

    def _reworded(self, rivals: list[Fault], repeats: Repeats) -> list[Fault]:
        """If a sensor that does not fit also holds its value, then it is the one, and is stuck."""
        held = {
            channel[0]
            for channel in repeats.runs
            if repeats.stands_out(self._sensors[channel[0]].kind, channel)
        }
        stuck = [
            Fault("stuck", f.sensors) for f in rivals if _is_vague(f) and held == set(f.sensors)
        ]
        return stuck or rivals

    def _spare(self, channels: Sequence[Channel]) -> int:
        """How many more values these channels measure than a place has coordinates."""
        are_angles = all(self._sensors[index].kind == "bearing" for index, _ in channels)
        return independent(channels) - (2 if are_angles else self._fitter.dimensions)

    def _locates(self, channels: Sequence[Channel]) -> bool:
        """With none to spare, circles cross twice. Lines do not, and a signal only says near."""
        kinds = {self._sensors[index].kind for index, _ in channels}
        return kinds == {"rssi"} or self._spare(channels) >= (kinds != {"bearing"})


def _rank(fault: Fault) -> int:
    return {"misplaced": 1, "inconsistent": 2}.get(fault.kind, 0)


def _is_vague(fault: Fault) -> bool:
    return _rank(fault) > 0


def _needs(fault: Fault) -> tuple[float, float]:
    return _VAGUE if _is_vague(fault) else _EXACT


def _halved(cases: dict[Fault, Case], faults: Iterable[Fault]) -> dict[Fault, Case]:
    if not cases:
        return cases
    halves = {f: Case(cases[f].points / 2, cases[f].since) for f in faults if f in cases}
    return {fault: case for fault, case in (cases | halves).items() if case.points > 0.25}


def _is_moving(old: Findings, new: Findings) -> bool:
    """Whether a case is being made, or one that is believed is failing: then do not rest."""
    before = {fault: case.points for fault, case in old.cases.items()}
    if believed := old.diagnosis.rivals:
        return any(
            case.points < before.get(f, 0.0) for f, case in new.cases.items() if f in believed
        )
    return any(case.points >= max(before.get(f, 0.0) + 0.5, 1.0) for f, case in new.cases.items())


def _blame(snapshot: Snapshot, costs: Sequence[float]) -> dict[int, float]:
    """The mean cost of each sensor's channels, the worst first."""
    shares: dict[int, list[float]] = {}
    for channel, cost in zip(snapshot.channels, costs, strict=True):
        for index in channel:
            shares.setdefault(index, []).append(cost)
    means = {index: fmean(each) for index, each in shares.items() if index != NO_REFERENCE}
    return dict(sorted(means.items(), key=lambda item: -item[1]))


def _span(samples: Samples, steps: int, readings: int) -> int:
    """The steps in which most of these channels would give so many readings.

    While each has given just one, there may be more channels than steps.
    """
    counts = sorted(map(len, samples.values())) or [steps]
    usual = min(counts[len(counts) // 4], sum(counts) / len(counts))
    span = math.ceil(readings * steps / usual) + (counts[-1] == readings == 1)
    return min(max(span, POINTS), _LONGEST_LOOK)
