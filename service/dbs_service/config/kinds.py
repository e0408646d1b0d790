"""The kinds of sensor that a config can name."""

from dbs_service.kinds import FIX_KINDS, KINDS

__all__ = ["FIX_KINDS", "KINDS"]
