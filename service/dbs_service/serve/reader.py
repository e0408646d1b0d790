"""From the entries of the journal to the calls of the engines."""

from dbs_service.config.snapshot import thaw
from dbs_service.metrics import Metrics
from dbs_service.stages import Call, Dispatcher, Reconfigure
from dbs_service.store import Arrival, Entry, Mark


class EntryReader:
    """`now`, `snapshot` and `dispatcher` are those in force after the entries that it has read."""

    def __init__(self, mark: Mark, metrics: Metrics) -> None:
        self._metrics = metrics
        self.now, self.snapshot = mark.now, mark.snapshot
        self.dispatcher = Dispatcher(thaw(mark.snapshot), metrics)

    def calls(self, entries: list[Entry]) -> list[Call]:
        """The calls for the next entries."""
        calls: list[Call] = []
        for entry in entries:
            self.now = now = getattr(entry, "now", self.now)
            if isinstance(entry, Arrival):
                for each in entry.messages:
                    calls += self.dispatcher.calls(each.topic, each.payload, each.retained, now)
                continue
            if isinstance(entry, Reconfigure):
                self.snapshot = entry.snapshot
                self.dispatcher = Dispatcher(thaw(entry.snapshot), self._metrics)
            calls.append(entry)
        return calls
