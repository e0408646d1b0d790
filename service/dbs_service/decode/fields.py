"""From the loose values of a document to the fields of a sound reading."""

import math
import time
from datetime import datetime, tzinfo
from typing import Any, cast, get_args

from dbs_service.config.limits import LimitsSection
from dbs_service.decode.payload import check_length
from dbs_service.decode.refusals import Refused
from dbs_service.messages import Reading
from dbs_service.text import quoted
from dbs_service.timestamps import SECONDS_BELOW, TimeError, Unit, parse_time

NUMBERS = tuple(n for n in Reading.__struct_fields__ if n not in ("t", "sensor", "reference"))
AIDS = ("speed", "course", "hdop", "elevation", "rssi")
"""The numbers that a reading is sound without. One that is no number is passed over."""
UNITS: tuple[str, ...] = get_args(Unit)


def number(found: Any, label: str) -> float:
    """A finite float. `label` is the field's name in the payload."""
    if type(found) is not float and type(found) is not int:
        raise Refused("bad_value", f"{label} is not a number")
    if not -1e300 < found < 1e300:
        raise Refused("bad_value", f"{label} is not finite")
    return float(found)


def vector(found: list[Any], label: str, limits: LimitsSection) -> list[float | None]:
    """The measurements of a user's model, in which null and NaN mean that one is missing."""
    check_length(len(found), limits)
    return [
        None if entry is None or (type(entry) is float and math.isnan(entry))
        else number(entry, f"an entry of {label}")
        for entry in found
    ]  # fmt: skip


def id_text(found: Any, label: str) -> str:
    """An id, which devices also write as an integer."""
    if type(found) is str:
        return found
    if type(found) is int and found.bit_length() <= 128:
        return str(found)
    raise Refused("bad_id", f"{label} is {'missing' if found is None else 'not text'}")


def check_id(text: str, label: str, limits: LimitsSection) -> str:
    """An id that is short enough and can be written as UTF-8."""
    if len(text) > limits.id_length:
        raise Refused("bad_id", f"{label} is longer than limits.id_length ({limits.id_length})")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise Refused("bad_id", f"{label} is not valid Unicode") from None
    return text


def stamp(found: Any, label: str, zone: tzinfo | None, form: str | None = None) -> float | None:
    """Epoch seconds, or None for no stamp. `form` is a unit, or a pattern for `strptime`."""
    if found is None:
        return None
    if form is not None and form not in UNITS:
        try:
            found, form = datetime.strptime(str(found), form), None
        except ValueError:
            raise Refused("bad_time", f"{label} does not fit {quoted(form or '')}") from None
    try:
        # A live reading is recent, which settles the hour that comes twice when clocks go back.
        seconds = parse_time(found, zone, unit=cast(Unit | None, form), near=time.time())
    except TimeError as error:
        raise Refused("bad_time", f"{label}: {error}") from None
    if seconds >= SECONDS_BELOW:  # Written to a file or sent on, it would pass for milliseconds.
        raise Refused("bad_time", f"{label} is thousands of years ahead")
    return seconds


def measures(reading: Reading) -> bool:
    """Whether a reading holds a value or a whole fix."""
    return (
        reading.value is not None
        or reading.rssi is not None
        or (reading.x is not None and reading.y is not None)
        or (reading.lat is not None and reading.lon is not None)
    )


def check_age(reading: Reading, retained: bool) -> None:
    """Refuse a stored reading that would pass for a new one."""
    if retained and reading.t is None:
        raise Refused("retained", "the message is retained and has no time, so its age is unknown")
