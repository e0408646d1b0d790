"""The kinds of sensor."""

from typing import get_args

from dbs_core.tracking.site import Kind

KINDS: tuple[str, ...] = (*get_args(Kind), "gnss")
FIX_KINDS = ("position", "gnss")
"""The kinds that report where the tag is, and so need no position of their own."""
