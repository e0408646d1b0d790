"""The kinds of sensor."""

import re
from typing import get_args

from dbs_core.tracking.site import Kind
from dbs_service.text import folded

KINDS: tuple[str, ...] = (*get_args(Kind), "gnss")
FIX_KINDS = ("position", "gnss")
"""The kinds that report where the tag is, and so need no position of their own."""


def kinds_in(text: str) -> list[str]:
    """The words of a kind, or of two such as `bearing+rssi`."""
    return list(dict.fromkeys(filter(None, re.split(r"[\s+,;&/|]+", folded(text)))))
