"""What the command line tells the service."""

from pathlib import Path
from typing import NamedTuple


class Options(NamedTuple):
    """What the command line adds to the config."""

    config_path: Path
    mqtt: str | None
    http: str | None
    state: Path | None
    lag: float | None
    workers: int
    accept_changes: bool
