"""A column of times: epochs, RFC 3339, or dates as spreadsheets spell them."""

import logging
import re
import unicodedata
from datetime import UTC, tzinfo
from functools import cached_property

from dbs_service.errors import UserError
from dbs_service.files.numbers import Spelling, plain_numbers
from dbs_service.files.table import Table
from dbs_service.files.units import TIME_UNITS
from dbs_service.text import PADDING, quoted
from dbs_service.timestamps import (
    SECONDS_BELOW,
    TimeError,
    Unit,
    ZoneNeededError,
    decimals,
    parse_time,
)

_log = logging.getLogger(__name__)

_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})[-/. ]{1,2}(\d\d?|[a-z]{3,9})[-/., ]{1,2}(\d{1,4})[,.]?(?:T| +)"
    r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:([ap])\.?m\.?)?(.*)",
    re.ASCII | re.IGNORECASE,
)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_ROUNDED_EPOCH = re.compile(r"\d[.,]\d{1,6}E\+(09|1\d)", re.IGNORECASE)
_SERIAL_DAYS = (36526, 73051)  # The years 2000 to 2099, as a spreadsheet counts days.
_SHORTEST_MEAN_GAP = 2e-3
_REMEDY = "write times as epoch seconds or as 2025-01-31 12:00:00.000"


def read_times(table: Table, tracks: list[str], zone: tzinfo | None) -> list[float]:
    """Column `t` in seconds. A row with no readable time is rejected."""
    unit = table.units["t"]
    if unit not in TIME_UNITS:
        raise UserError(f"{table.path}: t is in {quoted(unit)}; {_REMEDY}")
    times = _plain_seconds(table, TIME_UNITS[unit])
    if times is None:
        times = _Stamps(table, UTC if unit == "utc" else zone).seconds()
        _warn_of_lost_seconds(table)
    _refuse_rounded_epochs(table)
    if not unit:
        _refuse_serial_days(table, tracks, times)
    return times


def _plain_seconds(table: Table, unit: Unit | None) -> list[float] | None:
    """The fast way, for a full column of seconds, or of whole numbers of one smaller unit."""
    numbers = [t for t in plain_numbers(table, "t") or () if t is not None]
    if not numbers or len(numbers) < len(table):
        return None
    least, most = min(numbers), max(numbers)
    digits = decimals(most, unit)
    scale: int = 10**digits
    if digits != decimals(abs(least), unit) or max(-least, most) >= SECONDS_BELOW * scale:
        return None
    if not digits:
        return numbers
    cells = table.cells["t"]
    return [int(cell) / scale for cell in cells] if "".join(cells).isdigit() else None


class _Stamps:
    """Reads one cell at a time, with what the whole column shows about its spelling."""

    def __init__(self, table: Table, zone: tzinfo | None) -> None:
        self._table, self._zone = table, zone
        self._spelling = Spelling(table, "t")
        self._unit = TIME_UNITS[table.units["t"]]

    def seconds(self) -> list[float]:
        times = [0.0] * len(self._table)
        last_cell, last_time = None, 0.0
        for row, cell in enumerate(self._table.cells["t"]):
            try:
                if cell != last_cell:
                    last_cell, last_time = cell, self._read(row, cell)
                times[row] = last_time
            except ZoneNeededError as error:
                raise UserError(f"{self._table.where(row)}: {error}") from None
            except TimeError as error:
                self._table.reject(row, str(error))
        return times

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
        if not day_first and ("." in cell[:3] or int(first) == int(second)):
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
        _log.warning(
            "%s: times have no seconds, as when a spreadsheet drops them; %s", table.path, _REMEDY
        )


def _refuse_rounded_epochs(table: Table) -> None:
    cells = table.cells["t"]
    rounded = len(cells) > 1 and all(_ROUNDED_EPOCH.fullmatch(c.strip()) for c in cells if c)
    if rounded and any(cells) and len(set(cells)) <= len(cells) / 2:
        raise UserError(
            f"{table.where(0)}: t is {quoted(cells[0])}, rounded by a spreadsheet; format the "
            "column as a number with decimals and save the original again"
        )


def _refuse_serial_days(table: Table, tracks: list[str], times: list[float]) -> None:
    """A count of days looks like seconds, but for readings that come 86,400 times too fast."""
    row = next((row for row in range(len(table)) if row not in table.faults), None)
    if row is None or not _SERIAL_DAYS[0] <= times[row] < _SERIAL_DAYS[1]:
        return
    own = {t for t, track in zip(times, tracks, strict=True) if t and track == tracks[row]}
    own = own if len(own) > 1 else set(times) - {0.0}
    if max(own) - min(own) < _SHORTEST_MEAN_GAP * (len(own) - 1):
        raise UserError(
            f"{table.where(row)}: t is {quoted(table.cells['t'][row])}, which looks like a "
            f"spreadsheet's serial date; {_REMEDY}, or name the column `t (s)` if it is seconds"
        )
