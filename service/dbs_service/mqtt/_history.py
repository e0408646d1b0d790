"""What one connection to a broker passes on to the next."""

from collections.abc import Callable

from dbs_service.encode import Publication
from dbs_service.logs import Warnings
from dbs_service.mqtt._numbering import Numbering
from dbs_service.mqtt._refusals import Refusals
from dbs_service.text import quoted


class History:
    """Give the same one to each `connect`.

    `on_refused` is called for each message given up. `last_id` is the newest packet id that an
    earlier run got in this session.
    """

    def __init__(self, on_refused: Callable[[], None] = lambda: None, last_id: int = 0) -> None:
        self.version: int | None = None
        """The version of MQTT that the broker is known to speak."""
        self.refusals = Refusals(self._report)
        self.numbering = Numbering(last_id)
        self._on_refused = on_refused
        self._warnings = Warnings()

    def _report(self, item: Publication, reason: str) -> None:
        def describe() -> str:
            return (
                f"the broker does not take a message of {len(item.payload):,} bytes on "
                f"{quoted(item.topic, 200)} ({reason}), so it is given up; check the broker's "
                "size limit, and that we may publish there"
            )

        self._on_refused()
        self._warnings.warn("refused", item.topic, describe)
