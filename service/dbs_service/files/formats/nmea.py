"""NMEA 0183 from any talker. The sentences that share a time of day make one fix."""

import logging
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np

from dbs_service.columns import Floats
from dbs_service.files.column import Cells
from dbs_service.files.dialects import NMEA
from dbs_service.files.formats.records import Records
from dbs_service.files.header import Layout
from dbs_service.files.source import Source
from dbs_service.files.table import Table

_log = logging.getLogger(__name__)

_LONGEST = 300
_SENTENCE = re.compile(
    rf"\$[A-OQ-Z][A-Z0-9](GGA|RMC|GLL|GNS|VTG|ZDA),[ -#%-)+-~]{{0,{_LONGEST}}}(\*[0-9A-Fa-f]{{2}})?"
)
_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|60)(\.\d*)?")
_ANGLE = re.compile(r"(\d{0,3})([0-5]\d(?:\.\d*)?)")
_DAY = 86_400
_BLOCK = 8192
_DAMAGED = "damaged sentence(s)"
# Where the time, the latitude and the fix's mode stand in each sentence.
_PLACES = {"GGA": (0, 1, 5), "RMC": (0, 2, 11), "GLL": (4, 0, 6), "GNS": (0, 1, 5)}


def recognises(source: Source) -> bool:
    """Whether a file has NMEA sentences near its start, among whatever else."""
    return any(map(_SENTENCE.search, (source.head.decode("latin-1"), source.beginning)))


def read(source: Source, layout: Layout) -> Table:
    """The fixes, dated by the RMC or ZDA sentences around them."""
    log = _Log(source)
    for line, kind, fields in _sentences(source, log.records.passed_over):
        try:
            log.take(line, kind, fields)
        except (ValueError, OverflowError):
            log.records.passed_over[_DAMAGED] += 1
    return log.table(layout)


def _sentences(source: Source, passed_over: Counter[str]) -> Iterator[tuple[int, str, list[str]]]:
    """The line, type and fields of each sound sentence."""
    import pynmea2

    head = source.head.decode("latin-1")
    if _SENTENCE.search(head):  # Binary messages may lie between the sentences.
        blocks: Iterator[str] = (block.decode("latin-1") for block in source.data())
    else:
        head, blocks = source.beginning, source.text()
    # Where sentences have checksums, one with none was cut.
    checksums = [bool(found[2]) for found in _SENTENCE.finditer(head)]
    checked, line = 2 * sum(checksums) > len(checksums), 1
    for text in _whole_sentences(blocks):
        at = 0
        for found in _SENTENCE.finditer(text):
            line, at = line + text.count("\n", at, found.start()), found.start()
            try:
                sentence: Any = pynmea2.parse(found[0], check=checked)
            except pynmea2.ParseError:
                passed_over[_DAMAGED] += 1
            else:
                fields = [*map(str.strip, sentence.data)] if " " in found[0] else sentence.data
                yield line, found[1], fields + [""] * 12
        line += text.count("\n", at)


def _whole_sentences(blocks: Iterator[str]) -> Iterator[str]:
    rest = ""
    for block in blocks:
        text = rest + block
        cut = text.rfind("$", -2 * _LONGEST)
        text, rest = (text, "") if cut < 0 else (text[:cut], text[cut:])
        yield text
    yield rest


@dataclass
class _Epoch:
    """What the sentences of one moment say. `day` counts from 1970."""

    line: int
    seconds: float
    fix: dict[str, object]
    day: float = np.nan


class _Log:
    """The fixes so far, with their times of day and the days that are stated."""

    def __init__(self, source: Source) -> None:
        self._path = source.path
        self.records = Records(source.path, ("lat", "lon"))
        self._epoch: _Epoch | None = None
        self._clock = np.nan  # The receiver's own, which may be unset until it has a fix.
        self._times = array("d")
        self._untimed: Counter[str] = Counter()

    def take(self, line: int, kind: str, fields: list[str]) -> None:
        if kind == "VTG":
            if self._epoch is not None and fields[1] == "T" and fields[8] != "N":
                self._epoch.fix = {"course": fields[0], "speed": fields[4]} | self._epoch.fix
            return
        if kind == "ZDA":
            if fields[0] and fields[3]:
                day = _day(int(fields[3]), int(fields[2]), int(fields[1]))
                self._clock = day * _DAY + _time_of_day(fields[0])
            return
        if not (stamp := fields[_PLACES[kind][0]]):
            self._untimed[kind] += 1
            return
        seconds = _time_of_day(stamp)
        if self._epoch is None or self._epoch.seconds != seconds:
            self._close()
            self._epoch = _Epoch(line, seconds, {})
        day_or_nan = _rmc_day(fields[8]) if kind == "RMC" else np.nan
        if _take_fix(self._epoch, kind, fields) and kind == "RMC":
            self._epoch.day = day_or_nan
        elif not np.isnan(day_or_nan):
            self._clock = day_or_nan * _DAY + seconds

    def _close(self) -> None:
        epoch, self._epoch = self._epoch, None
        if epoch is not None and "lat" in epoch.fix:
            self.records.add(epoch.fix, epoch.line)
            self._times.extend((epoch.seconds, epoch.day, self._clock))
        elif epoch is not None and "failed" in epoch.fix:
            self.records.passed_over["failed fix(es)"] += 1

    def table(self, layout: Layout) -> Table:
        self._close()
        self.records.flush()
        self.records.passed_over += Counter({"failed fix(es)": max([0, *self._untimed.values()])})
        seconds, days, clocks = np.reshape(self._times, (-1, 3)).T
        days = np.round((clocks - seconds) / _DAY) if np.isnan(days).all() else days
        if len(days) and np.isnan(days).all():
            _log.warning(
                "%s: no RMC or ZDA sentence gives the date, so times count from the midnight "
                "(UTC) before the first fix",
                self._path,
            )
            days[0] = 0
        times = _dated(seconds, days) if len(days) else seconds
        self.records.columns["t (s)"] = cells = Cells()
        for at in range(0, len(times), _BLOCK):
            cells.add([f"{t:.6f}" for t in times[at : at + _BLOCK].tolist()])
        self.records.columns.pop("failed", None)
        return self.records.table(layout, NMEA)


def _take_fix(epoch: _Epoch, kind: str, fields: list[str]) -> bool:
    """Add what a sentence says, and tell whether it has a fix."""
    _, at, mode = _PLACES[kind]
    is_void = fields[1 if kind == "RMC" else 5] == "V"
    if is_void or set(fields[mode]) in ({"0"}, {"N"}) or not (fields[at] and fields[at + 2]):
        epoch.fix["failed"] = ""
        return False
    place = {
        "lat": _degrees(fields[at], fields[at + 1], ("N", "S")),
        "lon": _degrees(fields[at + 2], fields[at + 3], ("E", "W")),
    }
    if kind == "RMC":
        epoch.fix = place | epoch.fix | {"speed": fields[6], "course": fields[7]}
    elif kind == "GLL":
        epoch.fix = place | epoch.fix
    else:
        epoch.fix |= place | {"hdop": fields[7], "alt": fields[8]}
    return True


@lru_cache(maxsize=2)
def _rmc_day(stamp: str) -> float:
    try:
        year = int(stamp[4:])
        year += 0 if year > 99 else 1900 if year >= 80 else 2000
        return _day(year, int(stamp[2:4]), int(stamp[:2]))
    except (ValueError, OverflowError):
        return np.nan


@lru_cache(maxsize=2)
def _time_of_day(stamp: str) -> float:
    if not (found := _TIME.fullmatch(stamp)):
        raise ValueError(stamp)
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(stamp[4:])


@lru_cache(maxsize=4)
def _degrees(text: str, side: str, sides: tuple[str, str]) -> float:
    """From whole degrees and decimal minutes, written as one number."""
    if not (found := _ANGLE.fullmatch(text.zfill(len(text) + 2 - len(text.partition(".")[0])))):
        raise ValueError(text)
    return (int(found[1] or 0) + float(found[2]) / 60) * (1, -1)[sides.index(side)]


def _day(year: int, month: int, day: int) -> int:
    return (date(year, month, day) - date(1970, 1, 1)).days


def _dated(seconds: Floats, days: Floats) -> Floats:
    """Epoch seconds. A fix with no date counts its midnights from the nearer one that has."""
    midnights = np.concatenate(([0], np.cumsum(np.round(-np.diff(seconds) / _DAY))))
    running, dated = seconds + _DAY * midnights, np.flatnonzero(~np.isnan(days))
    following = np.searchsorted(dated, np.arange(len(days)))
    before, after = dated[np.maximum(following - 1, 0)], dated[following.clip(max=len(dated) - 1)]
    is_earlier = abs(running[before] - running) < abs(running[after] - running)
    nearer = np.where(is_earlier, before, after)
    return np.asarray((days[nearer] + midnights - midnights[nearer]) * _DAY + seconds)
