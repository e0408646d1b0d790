"""Time as devices write it, turned into epoch seconds.

Every spelling of one instant gives the same float, so a reading sent twice is seen to be the same.
"""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

from dbs_service.text import quoted

Unit = Literal["s", "ms", "us", "ns"]

SECONDS_BELOW = 1e11
"""A smaller number is seconds (up to the year 5138); a larger one is ms, µs or ns since 1973."""

_DIGITS: dict[Unit, int] = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_NUMBER = re.compile(r"[+-]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([eE][+-]?\d{1,3})?", re.ASCII)
_OFFSET = r"([+-])(\d\d?)(?::?([0-5]\d))?"
_DATE_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d)(?::([0-5]\d|60)(?:[.,](\d{1,18}))?)?"
    r" ?(Z|UTC|GMT|(?:UTC|GMT)?[+-][\d:]{1,5})?",
    re.ASCII | re.IGNORECASE,
)


class TimeError(ValueError):
    """A stamp or zone cannot be read. The message names the cause."""


class ZoneNeededError(TimeError):
    """A date and time names no zone, and none is configured."""


def time_zone(name: str | None) -> tzinfo | None:
    """The zone of an IANA name such as `Europe/Berlin`, or of an offset such as `+05:30`."""
    if name is None:
        return None
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    try:
        if match := re.fullmatch(f"(?:UTC|GMT)?{_OFFSET}", name.upper()):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(-offset if match[1] == "-" else offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise TimeError(
            f'{quoted(name)} is no time zone; write one such as "Europe/Berlin", "UTC" or "+05:30"'
        ) from None


def parse_time(
    stamp: object,
    zone: tzinfo | None = None,
    *,
    unit: Unit | None = None,
    near: float | None = None,
) -> float:
    """Epoch seconds from a number, a number in a string, RFC 3339 text or a datetime.

    A number's unit is told by its size, unless `unit` is given. A time with no zone is in `zone`.
    In the hour that comes twice when clocks go back, the instant closer to `near` is taken.
    """
    if type(stamp) is float and unit is None and -SECONDS_BELOW < stamp < SECONDS_BELOW:
        return stamp
    if isinstance(stamp, datetime):
        stamp = stamp.isoformat()
    if isinstance(stamp, str):
        text = stamp.strip()
        if match := _DATE_TIME.fullmatch(text):
            return _from_date_time(match, zone, near)
        if _NUMBER.fullmatch(text):
            return _from_number(text, unit)
        raise TimeError(
            f"{quoted(text)} is no time; write epoch seconds or the like of 2025-01-31T12:00:00Z"
        )
    if isinstance(stamp, bool) or not isinstance(stamp, int | float):
        raise TimeError(f"a time is a number or text, not {type(stamp).__name__}")
    if not -1e30 < stamp < 1e30:
        raise TimeError("the time is not a finite number of any known unit")
    return _from_number(str(stamp), unit)


def decimals(size: float, unit: Unit | None = None) -> int:
    """How many of an epoch's last whole digits are fractions of a second."""
    return _DIGITS[unit] if unit else 3 * sum(size >= SECONDS_BELOW * k for k in (1, 1e3, 1e6))


def _from_number(text: str, unit: Unit | None) -> float:
    digits = decimals(abs(float(text)), unit)
    # Move the decimal point before rounding to binary: a division would round twice.
    seconds = float(Decimal(text).scaleb(-digits) if "e" in text.lower() else f"{text}e-{digits}")
    if not math.fabs(seconds) < SECONDS_BELOW:
        raise TimeError(f"{quoted(text)} is too large for a time in {unit or 's, ms, µs or ns'}")
    return seconds


def _from_date_time(match: re.Match[str], zone: tzinfo | None, near: float | None) -> float:
    minute, second, fraction, offset = match.groups("")
    if not offset and zone is None:
        raise ZoneNeededError(
            f"{quoted(match[0])} has no time zone; add one to it, or set timezone under [site]"
        )
    try:
        start, other = _minute_starts(minute, offset, zone)
    except (ValueError, OverflowError) as error:
        raise TimeError(f"{quoted(match[0])} is no time: {error}") from None
    if other < start:
        raise TimeError(f"{quoted(match[0])} was skipped in {zone}, when clocks went forward")
    if other > start:
        if near is None:
            raise TimeError(
                f"{quoted(match[0])} came twice in {zone}, when clocks went back; add its offset"
            )
        start = min(start, other, key=lambda instant: abs(instant - near))
    scale: int = 10 ** len(fraction)
    return ((start + int(second or 0)) * scale + int(fraction or 0)) / scale


@lru_cache(maxsize=256)
def _minute_starts(minute: str, offset: str, zone: tzinfo | None) -> tuple[int, int]:
    """When a minute began, by the offset before a change of clocks and by the one after."""
    moment = datetime.fromisoformat(minute).replace(tzinfo=time_zone(offset) if offset else zone)
    return int(moment.timestamp()), int(moment.replace(fold=1).timestamp())
