"""The track engine, which `serve`, `smooth` and the cluster's workers all drive.

An `Engine` holds `Track`s. A track judges stamps and keeps timers, its `Segment` sorts readings
into steps, and the segment's `Window` runs the tracker over them.
"""

from dbs_service.engine.checkpoint import fingerprint
from dbs_service.engine.engine import Engine
from dbs_service.engine.observer import (
    ENDINGS,
    OUTCOMES,
    Observer,
    Outcome,
    SensorHealth,
    Statistics,
)

__all__ = [
    "ENDINGS",
    "OUTCOMES",
    "Engine",
    "Observer",
    "Outcome",
    "SensorHealth",
    "Statistics",
    "fingerprint",
]
