"""What the store holds. A change to any of these types is a change of its format version."""

import msgspec

from dbs_service.encode import Publication
from dbs_service.mqtt import Message
from dbs_service.stages import Finish, Reconfigure, Resume, Tick


class Arrival(msgspec.Struct, array_like=True, gc=False, tag="arrival"):
    """Messages that arrived together."""

    now: float
    messages: list[Message]


Entry = Arrival | Tick | Resume | Finish | Reconfigure


class Batch(msgspec.Struct, array_like=True, gc=False):
    """Entries that go to the engines together. Batches are numbered from 1, with no gap.

    `last_id` is the newest packet id so far, be it of a message that no input wanted.
    """

    number: int
    entries: list[Entry]
    last_id: int = 0

    @property
    def messages(self) -> list[Message]:
        """All that arrived in it."""
        return [m for entry in self.entries if isinstance(entry, Arrival) for m in entry.messages]

    @property
    def reconfigures(self) -> bool:
        """Whether the config changes in it."""
        return any(isinstance(entry, Reconfigure) for entry in self.entries)


class Parcel(msgspec.Struct, array_like=True, gc=False):
    """The QoS 1 output of the batch `number`."""

    number: int
    publications: list[Publication]


class Mark(msgspec.Struct):
    """The place in the journal at which the tracks were saved, and what held as of then.

    `snapshot` is of the config. Format version 1 has none.
    """

    number: int = 0
    now: float = 0.0
    receipts: dict[int, int] = msgspec.field(default_factory=dict)
    snapshot: bytes = b""
    last_id: int = 0


class Identity(msgspec.Struct):
    """Whose state this is: its session at the broker.

    Format version 1 knows the config that made it only by the two digests.
    """

    client_id: str
    subscriptions: tuple[str, ...] = ()
    tracking: str = ""
    decoding: str = ""
