"""A column of times: epochs, RFC 3339, or dates as spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, tzinfo
from functools import cached_property

import numpy as np

from dbs_service.columns import Floats
from dbs_service.errors import UserError
from dbs_service.files.column import Cells
from dbs_service.files.iso import iso_seconds
from dbs_service.files.numbers import Spelling
from dbs_service.files.table import Table
from dbs_service.files.units import TIME_UNITS
from dbs_service.text import PADDING, quoted
from dbs_service.timestamps import (
    SECONDS_BELOW,
    TimeError,
    ZoneNeededError,
    decimals,
    parse_time,
)

_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/. ]{1,2}(\d\d?|[a-z]{3,9})[-/., ]{1,2}(\d{1,4})[,.]?(?:T| +)"
    r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:([ap])\.?m\.?)?(.*)",
    re.ASCII | re.IGNORECASE,
)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d")
_COMPACT = re.compile(
    r"^\s*((?:19|20)\d\d)([01]\d)([0-3]\d)[T _-]?([0-2]\d)([0-5]\d)([0-5]\d)(?!\d)", re.ASCII
)
_ROUNDED_EPOCH = re.compile(r"\d[.,]\d{1,6}E\+(09|1\d)", re.IGNORECASE)
_SERIAL_DAYS = (36526, 73051)  # The years 2000 to 2099, as a spreadsheet counts days.
_SHORTEST_MEAN_GAP = 2e-3
_REMEDY = "write times as epoch seconds or as 2025-01-31 12:00:00.000"


def read_times(table: Table, tracks: list[str], zone: tzinfo | None) -> list[float]:
    """`time_array`, as a list with 0 for the rows that are rejected."""
    return np.nan_to_num(time_array(table, tracks, zone)).tolist()  # type: ignore[no-any-return]


def time_array(
    table: Table, tracks: list[str], zone: tzinfo | None, *, assume_utc: bool = False
) -> Floats:
    """Column `t` in seconds. A row with no readable time is rejected, and has NaN.

    A date with no zone is in the format's zone, or else in `zone`. With neither it is an error,
    or with `assume_utc` a warning.
    """
    unit, dialect = table.units["t"], table.header.dialect
    if unit not in TIME_UNITS:
        raise UserError(f"{table.path}: t is in {quoted(unit)}; {_REMEDY}")
    if unit in ("utc", "gmt") or dialect.utc == "always" or (dialect.utc and zone is None):
        zone = UTC
    _join_dates(table)
    if TIME_UNITS[unit] is None:
        _spread_compact_dates(table)
    try:
        times = _Stamps(table, zone).seconds()
    except ZoneNeededError as error:
        if not assume_utc:
            raise UserError(f"{error}, or give --timezone") from None
        table.warn(
            "its times name no zone, and are taken as UTC. If they are local, add --timezone, as "
            "in --timezone Europe/London"
        )
        times = _Stamps(table, UTC).seconds()
    _warn_of_lost_seconds(table)
    _refuse_rounded_epochs(table)
    if not unit:
        _refuse_serial_days(table, tracks, times)
        _refuse_clock_digits(table, times)
    return times + dialect.epoch


def _join_dates(table: Table) -> None:
    """Make one column of a date and a time of day."""
    if "date" in table and _TIME_OF_DAY.match(next(filter(None, table.cells["t"]), "")):
        dates, joined = iter(table.cells["date"]), Cells()
        for _, times in table.cells["t"].blocks():
            pairs = zip(times, dates, strict=False)
            joined.add([time and f"{date.strip()} {time.strip()}" for time, date in pairs])
        table.cells["t"] = joined


def _spread_compact_dates(table: Table) -> None:
    """20250131120000 is a date. As milliseconds it would be in the 27th century."""
    if _COMPACT.match(next(filter(None, table.cells["t"]), "")):
        spread = Cells()
        for _, cells in table.cells["t"].blocks():
            spread.add([_COMPACT.sub(r"\1-\2-\3T\4:\5:\6", cell) for cell in cells])
        table.cells["t"] = spread


class _Stamps:
    """Reads a block at a time if it can, or else a cell, with what the whole column shows."""

    def __init__(self, table: Table, zone: tzinfo | None) -> None:
        self._table, self._zone = table, zone
        self._spelling = Spelling(table, "t")
        self._unit = TIME_UNITS[table.units["t"]]

    def seconds(self) -> Floats:
        times = np.full(len(self._table), np.nan)
        for start, cells in self._table.cells["t"].blocks():
            found = iso_seconds(cells, self._zone)
            if found is None:
                found = self._plain_seconds(cells)
            if found is not None:
                times[start : start + len(cells)] = found
            rest = np.flatnonzero(np.isnan(times[start : start + len(cells)]))
            self._read_each((rest + start).tolist(), times)
        return times

    def _plain_seconds(self, cells: Sequence[str]) -> Floats | None:
        """The fast way, for seconds, or for whole numbers of one smaller unit."""
        numbers = np.array(self._spelling.plain_block(cells) or [None], dtype=float)
        if np.isnan(numbers).all():
            return None
        least, most = float(np.nanmin(numbers)), float(np.nanmax(numbers))
        digits = decimals(most, self._unit)
        scale: int = 10**digits
        if digits != decimals(abs(least), self._unit) or max(-least, most) >= SECONDS_BELOW * scale:
            return None
        if not digits or (max(-least, most) < 2**53 and not np.any(numbers % 1 > 0)):
            return np.asarray(numbers / scale)
        whole = all(map(str.isdigit, cells))
        return np.array([int(cell) / scale for cell in cells]) if whole else None

    def _read_each(self, rows: list[int], times: Floats) -> None:
        cells, last_cell, last_time = self._table.cells["t"], None, 0.0
        for row in rows:
            try:
                if (cell := cells[row]) != last_cell:
                    last_cell, last_time = cell, self._read(row, cell)
                times[row] = last_time
            except ZoneNeededError as error:
                raise ZoneNeededError(f"{self._table.where(row)}: {error}") from None
            except TimeError as error:
                self._table.reject(row, str(error))

    def _read(self, row: int, cell: str) -> float:
        if ":" not in cell:
            if not cell.strip(PADDING):
                raise TimeError("t is empty")
            return parse_time(self._spelling.plain(row) or cell, unit=self._unit)
        is_iso = cell[4:5] == cell[7:8] == "-" and cell[13:14] == ":" and cell[-1] in "0123456789Z"
        return parse_time(
            cell if is_iso and cell.isascii() else self._as_iso(row, cell), self._zone
        )

    def _as_iso(self, row: int, cell: str) -> str:
        cell = _tidy(cell)
        if not (match := _DATE.fullmatch(cell)):
            return cell
        first, second, third, hour, rest, half, offset = match.groups("")
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        elif len(third) != 4 and not (second.isalpha() or first.isalpha() or "." in cell[:3]):
            raise TimeError(f"{quoted(cell)} has no year of four digits; {_REMEDY}")
        elif first.isdigit() and (second.isalpha() or self._is_day_first(row, cell)):
            day, month, year = first, second, third
        else:
            month, day, year = first, second, third
        if half:
            hour = str(int(hour) % 12 + 12 * (half.lower() == "p"))
        year = f"20{year}" if len(year) == 2 else year
        return f"{year}-{_month(month):0>2}-{day:0>2}T{hour:0>2}{rest}{offset}"

    def _is_day_first(self, row: int, cell: str) -> bool:
        day_first, month_first = self._orders_seen
        if day_first != month_first:
            return day_first
        first, second, *_ = re.split(r"[-/. ]+", cell)
        by_custom = "." in cell[:3] or self._table.header.dialect.day_first
        if not day_first and (by_custom or int(first) == int(second)):
            return True
        raise UserError(
            f"{self._table.where(row)}: in {quoted(cell)} the day or the month may come first, "
            f"and the other rows do not settle it; {_REMEDY}"
        )

    @cached_property
    def _orders_seen(self) -> tuple[bool, bool]:
        """Whether any date can only be day first, and whether any can only be month first."""
        starts = {_tidy(cell)[:7] for cell in self._table.cells["t"]}
        pairs = [m for start in starts if (m := re.match(r"(\d\d?)[-/. ]+(\d\d?)\D", start))]
        return any(int(m[1]) > 12 for m in pairs), any(int(m[2]) > 12 for m in pairs)


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip(PADDING)


def _month(text: str) -> str:
    numbers = (str(n) for n, name in enumerate(_MONTHS, 1) if name.startswith(text.lower()))
    return next(numbers, text)


def _warn_of_lost_seconds(table: Table) -> None:
    cells = table.cells["t"]
    to_the_minute = any(cells) and all(cell.count(":") == 1 for cell in cells if cell)
    if to_the_minute and len(set(cells)) < len(cells) / 2:
        table.warn(f"times have no seconds, as when a spreadsheet drops them; {_REMEDY}")


def _refuse_rounded_epochs(table: Table) -> None:
    cells = table.cells["t"]
    rounded = len(cells) > 1 and all(_ROUNDED_EPOCH.fullmatch(c.strip()) for c in cells if c)
    if rounded and any(cells) and len(set(cells)) <= len(cells) / 2:
        raise UserError(
            f"{table.where(0)}: t is {quoted(cells[0])}, rounded by a spreadsheet; format the "
            "column as a number with decimals and save the original again"
        )


def _refuse_clock_digits(table: Table, times: Floats) -> None:
    """A time of day written as one number leaps from 59 to 100, and nowhere else."""
    stamps = np.unique(times[~np.isnan(times)])
    if len(stamps) < 60 or stamps[0] < 0 or stamps[-1] >= 240_000:
        return
    seconds, minutes = stamps % 100, stamps // 100
    fits = seconds.max() < 60 and (minutes % 100).max() < 60
    if fits and len(np.unique(seconds // 5)) == 12 and len(np.unique(minutes)) > 2:
        raise UserError(
            f"{table.path}: t looks like hours, minutes and seconds run together; {_REMEDY}, or "
            "name the column `t (s)` if it is seconds"
        )


def _refuse_serial_days(table: Table, tracks: list[str], times: Floats) -> None:
    """A count of days looks like seconds, but for readings that come 86,400 times too fast."""
    row = next((row for row in range(len(table)) if row not in table.faults), None)
    if row is None or not _SERIAL_DAYS[0] <= times[row] < _SERIAL_DAYS[1]:
        return
    stamps = np.nan_to_num(times).tolist()
    own = {t for t, track in zip(stamps, tracks, strict=True) if t and track == tracks[row]}
    own = own if len(own) > 1 else set(stamps) - {0.0}
    if max(own) - min(own) < _SHORTEST_MEAN_GAP * (len(own) - 1):
        raise UserError(
            f"{table.where(row)}: t is {quoted(table.cells['t'][row])}, which looks like a "
            f"spreadsheet's serial date; {_REMEDY}, or name the column `t (s)` if it is seconds"
        )
