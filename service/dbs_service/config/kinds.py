"""An earlier import path of `kinds`. Nothing in dbsmooth uses it."""

from dbs_service.kinds import FIX_KINDS, KINDS

__all__ = ["FIX_KINDS", "KINDS"]
