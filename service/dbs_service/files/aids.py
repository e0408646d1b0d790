"""A fix's speed, course and HDOP. The first two are checked against how the fixes really move."""

import numpy as np

from dbs_service.columns import Floats, ReadingColumns, Rows, group_codes
from dbs_service.errors import UserError
from dbs_service.files.dialects import AIS
from dbs_service.files.numbers import number_array
from dbs_service.files.table import Table
from dbs_service.files.units import KNOT, USUAL_SPEEDS, unit_sizes
from dbs_service.geodesy import east_and_north
from dbs_service.text import counted, quoted

_AIS_NO_SPEED = 102.15 * KNOT  # 102.2 stands for that or more, and 102.3 for unknown.
_AIS_COURSE_RANGE = 409.6  # Some archives took its 12 bits for a signed number.
_NO_HDOP = 50.0  # Receivers write 50, 99.9 or 99.99 when they have none.
_COURSE_MISS = 25.0
_FEWEST_STRETCHES = 5
_MOST_STRETCHES = 5000
_LONGEST_STRETCH = 600.0


def optional_numbers(table: Table, column: str) -> Floats:
    """A column that its rows are sound without. What cannot be read is left out, with a warning."""
    faults: dict[int, str] = {}
    try:
        numbers = number_array(table, column, faults)
    except UserError as error:
        table.warn(f"{_named(table, column)} is not used: {str(error).partition(': ')[2]}")
        return np.full(len(table), np.nan)
    sound = table.sound
    if bad := [row for row in faults if sound[row]]:
        table.warn(
            f"{counted(len(bad), 'cell')} of {_named(table, column)} left out, as on "
            f"{table.row_noun} {table.lines[bad[0]]}: {faults[bad[0]]}"
        )
    return numbers


def read_aids(
    table: Table, rows: Rows, tracks: list[str], readings: ReadingColumns
) -> dict[str, Floats]:
    """The speed, course and HDOP of these rows, with NaN for the codes that mean unknown."""
    if "speed" in table and table.units["speed"] not in unit_sizes("speed"):
        table.units["speed"] = ""
    aids = {n: optional_numbers(table, n)[rows] for n in ("speed", "course", "hdop") if n in table}
    speed, course = (aids.get(name, np.full(len(rows), np.nan)) for name in ("speed", "course"))
    if "hdop" in aids:
        aids["hdop"][(aids["hdop"] <= 0) | (aids["hdop"] >= _NO_HDOP)] = np.nan
    if table.header.dialect in AIS:
        speed[speed > (_AIS_NO_SPEED if table.units.get("speed") else 102.15)] = np.nan
        course[course < 0] += _AIS_COURSE_RANGE
        course[course > 359.95] = np.nan
    # A place from Wi-Fi or cell towers has no motion, but Android's loggers write zeros.
    from_network = table.says("provider", ("network", "nlp"))[rows]
    speed[(speed < 0) | from_network] = np.nan
    course[(course == -1) | (course < -180) | (course > 360) | from_network] = np.nan
    course %= 360
    if not (np.isnan(speed).all() and np.isnan(course).all()):
        stretches = _Stretches(tracks, readings)
        speed *= _speed_factor(table, stretches, speed)
        if not _course_holds(table, stretches, course):
            course[:] = np.nan
    return aids


class _Stretches:
    """Short, straight stretches of track, long enough for the fixes' errors to matter little."""

    def __init__(self, tracks: list[str], readings: ReadingColumns) -> None:
        half, shortest = (10.0, 20.0) if readings.geographic else (1.0, 1.0)
        times, places, codes = readings.arrays["t"], readings.places(), group_codes(tracks)[1]
        order = np.lexsort((times, codes))
        self._order = order = order[~np.isnan(places[order].sum(axis=1))]
        gaps = np.where(np.diff(codes[order]), np.inf, np.diff(times[order]))
        self._clock = clock = np.cumsum(np.append(0, gaps.clip(max=_LONGEST_STRETCH)))[: len(order)]
        middle = np.arange(0, len(order), len(order) // _MOST_STRETCHES + 1)
        first = np.searchsorted(clock, clock[middle] - half, "right") - 1
        last = np.searchsorted(clock, clock[middle] + half)
        whole = (first >= 0) & (last < len(order))
        first, middle, last = first[whole], middle[whole], last[whole]
        ends = [places[order[at]] for at in (first, middle, last)]
        if readings.geographic:
            back, ahead = east_and_north(ends[1], ends[0]), east_and_north(ends[1], ends[2])
        else:
            back, ahead = ends[0] - ends[1], ends[2] - ends[1]
        chords, legs = ahead - back, np.array([np.hypot(*back.T), np.hypot(*ahead.T)])
        lengths = np.hypot(*chords.T)
        good = (lengths > shortest) & (lengths > 0.98 * legs.sum(axis=0))
        good &= (legs.min(axis=0) > 0.2 * lengths) & (clock[last] - clock[first] < _LONGEST_STRETCH)
        self._first, self._middle, self._last = first[good], middle[good], last[good]
        self._lengths, self._courses = lengths[good], np.degrees(np.arctan2(*chords[good].T))

    def speed_ratios(self, speeds: Floats) -> Floats:
        """The distance that each stretch should have by these speeds, over the one that it has."""
        speeds = speeds[self._order]
        if not (known := ~np.isnan(speeds)).any():
            return np.empty(0)
        filled = np.interp(self._clock, self._clock[known], speeds[known])
        run = np.cumsum(np.append(0, np.diff(self._clock) * (filled[1:] + filled[:-1]) / 2))
        ratios = (run[self._last] - run[self._first]) / self._lengths
        return np.asarray(ratios[known[self._middle]])

    def course_errors(self, courses: Floats) -> Floats:
        """By how many degrees the course in the middle of each stretch misses its direction."""
        errors = abs((courses[self._order[self._middle]] - self._courses + 180) % 360 - 180)
        return np.asarray(errors[~np.isnan(errors)])


def is_course(readings: ReadingColumns, angles: Floats) -> bool:
    """Whether the fixes, taken as one track, move in these directions."""
    errors = _Stretches([""] * len(readings), readings).course_errors(angles)
    return len(errors) >= _FEWEST_STRETCHES and bool(np.percentile(errors, 75) < _COURSE_MISS)


def _speed_factor(table: Table, stretches: _Stretches, speeds: Floats) -> float:
    """What to multiply the speeds by: 1 if they are right, and NaN if they cannot be trusted."""
    if np.isnan(speeds).all():
        return 1.0
    name, unit = _named(table, "speed"), table.units["speed"]
    ratios = stretches.speed_ratios(speeds)
    if len(ratios) < _FEWEST_STRETCHES:
        if unit or not np.nanmax(speeds):
            return 1.0
        is_ours = _has_our_titles(table, "speed")
        table.warn(
            f"{name} names no unit, and the fixes do not show it, so it is "
            f"{'taken as m/s' if is_ours else 'not used'}; state it, as in --column "
            f"speed_kmh=TITLE"
        )
        return 1.0 if is_ours else np.nan
    low, ratio, high = np.percentile(ratios, (25, 50, 75))
    if 0.75 < ratio < 1.33:
        return 1.0
    stated = unit_sizes("speed")[unit]
    # Knots and mph are only 15% apart, so a unit is inferred from a close fit alone.
    for other, size in USUAL_SPEEDS.items():
        tolerance = 0.06 if other in ("knots", "mph") else 0.15
        if abs(ratio * size / stated - 1) < tolerance and high < (1 + 5 * tolerance) * low:
            table.warn(f"{name} is read as {other}, which is what the fixes' own movement shows")
            return size / stated
    table.warn(f"{name} is not used: in no usual unit does it match the fixes' own movement")
    return np.nan


def _course_holds(table: Table, stretches: _Stretches, courses: Floats) -> bool:
    if np.isnan(courses).all():
        return True
    name, errors = _named(table, "course"), stretches.course_errors(courses)
    if len(errors) >= _FEWEST_STRETCHES:
        holds, cause = bool(np.median(errors) < _COURSE_MISS), "it is not"
    else:
        is_stated = table.units["course"] or table.header.title("course").casefold() == "course"
        holds, cause = bool(is_stated), "the fixes do not show that it is"
    if not holds:
        table.warn(
            f"{name} is not used: {cause} the direction of travel in degrees clockwise from north"
        )
    return holds


def _has_our_titles(table: Table, column: str) -> bool:
    return table.header.title("t") == "t" and table.header.title(column) == column


def _named(table: Table, column: str) -> str:
    return f"column {quoted(table.header.title(column))}"
