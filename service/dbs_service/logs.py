"""The log of a long-running process: one line an entry, at a bounded rate."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from dbs_service.text import printable

log = logging.getLogger("dbsmooth")

_BURST = 5
_SECONDS_A_LINE = 10.0
_SECONDS_A_REPEAT = 60.0
_LONGEST_LINE = 2000


class _OneLine(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record), _LONGEST_LINE)


def log_to_stderr() -> None:
    """Log from INFO up. No text in an entry can start a new line or drive the terminal."""
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)


@dataclass
class _Allowance:
    lines: float
    checked: float
    withheld: int = 0
    told: dict[str, float] = field(default_factory=dict)


class Warnings:
    """Warnings that others can provoke at will.

    Each kind has an allowance of its own, so a flood of one hides no other. Within a kind, a
    subject such as a sensor is named at most once a minute.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._allowances: dict[str, _Allowance] = {}

    def warn(self, kind: str, subject: str, describe: Callable[[], str]) -> None:
        """Log `describe()` if it is due. `kind` must come from a fixed set."""
        now = self._clock()
        if (allowance := self._allowances.get(kind)) is None:
            allowance = self._allowances[kind] = _Allowance(_BURST, now)
        allowance.lines = min(_BURST, allowance.lines + (now - allowance.checked) / _SECONDS_A_LINE)
        allowance.checked = now
        if allowance.lines < 1 or allowance.told.get(subject, now) > now:
            allowance.withheld += 1
            return
        more = f" ({allowance.withheld:,} more like it not shown)" if allowance.withheld else ""
        log.warning("%s%s", describe(), more)
        allowance.lines -= 1
        allowance.withheld = 0
        allowance.told = {name: until for name, until in allowance.told.items() if until > now}
        allowance.told[subject] = now + _SECONDS_A_REPEAT
