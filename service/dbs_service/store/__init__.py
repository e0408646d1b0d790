"""The state on one machine: a journal of what arrived, and checkpoints of what came of it."""

from dbs_service.store.database import FORMAT_VERSION, Store, StoreWriteError
from dbs_service.store.records import Arrival, Batch, Entry, Identity, Mark, Parcel

__all__ = [
    "FORMAT_VERSION",
    "Arrival",
    "Batch",
    "Entry",
    "Identity",
    "Mark",
    "Parcel",
    "Store",
    "StoreWriteError",
]
