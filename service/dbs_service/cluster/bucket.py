"""The site's key-value bucket. It is read from its leader, so no value is ever stale."""

from contextlib import suppress
from typing import NamedTuple

from nats.js.errors import BadRequestError, NotFoundError

from dbs_service.cluster.connection import PASSING, Connection, reason
from dbs_service.cluster.layout import Layout
from dbs_service.errors import UserError

_NO_MESSAGE = 10037
_WRONG_REVISION = (10071, 10164)
_SMALL_BYTES = 2**14


class Value(NamedTuple):
    """A key's content. Revisions rise over the whole bucket, and that of an absent key is 0."""

    data: bytes
    revision: int


class Bucket:
    """Each method waits for as long as JetStream is away."""

    def __init__(self, connection: Connection, layout: Layout) -> None:
        self._connection, self._layout = connection, layout

    @property
    def largest_value(self) -> int:
        """The most to store under one key. It is read back in base64."""
        return min(self._connection.client.max_payload // 2, 2**19)

    async def get(self, key: str, *, large: bool = False) -> Value:
        """The value of a key."""
        connection, layout = self._connection, self._layout
        jetstream = connection.patient if large else connection.jetstream
        try:
            found = await connection.insist(
                "read the checkpoints",
                lambda: jetstream.get_last_msg(layout.bucket_stream, layout.key(key)),
            )
        except NotFoundError as error:
            if error.err_code != _NO_MESSAGE:
                raise UserError(f"the bucket {layout.bucket} is gone; start us again") from None
            return Value(b"", 0)
        return Value(found.data or b"", found.seq or 0)

    async def put(self, key: str, data: bytes, expected: int = 0) -> int | None:
        """Write a key that is at the revision `expected`. Gives the new one, or None if it is not.

        A write whose answer was lost is known by its content, so no two writers may share that.
        """
        connection, large = self._connection, len(data) > _SMALL_BYTES
        jetstream = connection.patient if large else connection.jetstream
        headers = {"Nats-Expected-Last-Subject-Sequence": str(expected)}
        while True:
            try:
                stored = await connection.insist(
                    "write the checkpoints",
                    lambda: jetstream.publish(self._layout.key(key), data, headers=headers),
                )
                return stored.seq
            except BadRequestError as error:
                if error.err_code not in _WRONG_REVISION:
                    problem = f"NATS refuses to write to {self._layout.bucket} ({reason(error)})"
                    raise UserError(f"{problem}; check the bucket's limits") from None
            found = await self.get(key, large=large)
            if found.revision != expected:
                return found.revision if found.data == data else None

    async def keys(self, pattern: str) -> list[str]:
        """The keys that match a pattern."""
        connection, layout = self._connection, self._layout
        info = await connection.insist(
            "list the checkpoints",
            lambda: connection.jetstream.stream_info(layout.bucket_stream, layout.key(pattern)),
        )
        return [subject.removeprefix(layout.key("")) for subject in info.state.subjects or ()]

    async def purge(self, pattern: str, before: int) -> bool:
        """Try once to remove the matching keys of revisions under `before`."""
        with suppress(*PASSING):
            return await self._connection.jetstream.purge_stream(
                self._layout.bucket_stream, seq=before, subject=self._layout.key(pattern)
            )
        return False
