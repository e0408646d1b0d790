"""An earlier import path of `batch.job`. Nothing in dbsmooth uses it."""

from dbs_service.batch.job import Job, Tracks, usable_cores
from dbs_service.batch.tally import Tally

__all__ = ["Job", "Tally", "Tracks", "usable_cores"]
