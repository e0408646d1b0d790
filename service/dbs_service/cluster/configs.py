"""The cluster's config: the one in force, and each that a partition may still be running under."""

import hashlib
import time
import zlib
from itertools import count

import msgspec

from dbs_service.cluster.bucket import Bucket
from dbs_service.config import Config
from dbs_service.config.snapshot import breaks, freeze, thaw
from dbs_service.errors import UserError
from dbs_service.logs import log
from dbs_service.succession import successor

_KEY = "config"
_REMEMBERED = 100
_FORMER = (
    "this config is one that the cluster has moved on from, so the worker runs the cluster's; to "
    "go back to it, send this worker SIGHUP"
)


class Agreement(msgspec.Struct, frozen=True):
    """The digest of the config in force, since a time in nanoseconds, and of those before it."""

    digest: str = ""
    since: int = 0
    former: tuple[str, ...] = ()


def _digest(snapshot: bytes) -> str:
    return hashlib.sha256(snapshot).hexdigest()[:32]


class Configs:
    """`agreed` and its `snapshot` are as they were last read."""

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self.agreed = Agreement()
        self.snapshot = b""

    async def store(self, snapshot: bytes) -> str:
        """Keep a snapshot, in pieces that fit a message, and give its digest."""
        digest, data, size = _digest(snapshot), zlib.compress(snapshot), self._bucket.largest_value
        for index, start in enumerate(range(0, len(data), size)):
            await self._bucket.put(f"{_KEY}.{digest}.{index}", data[start : start + size])
        return digest

    async def fetch(self, digest: str) -> bytes | None:
        """The snapshot with a digest, unless the bucket has lost it."""
        if digest == self.agreed.digest:
            return self.snapshot
        snapshot, unpacker = b"", zlib.decompressobj()
        for index in count():
            if not (piece := (await self._bucket.get(f"{_KEY}.{digest}.{index}", large=True)).data):
                break
            snapshot += unpacker.decompress(piece)
        return snapshot if _digest(snapshot) == digest else None

    async def refresh(self) -> int:
        """Read the agreement, and give its revision."""
        found = await self._bucket.get(_KEY)
        if found.revision:
            agreed = msgspec.json.decode(found.data, type=Agreement)
            if (snapshot := await self.fetch(agreed.digest)) is None:
                raise UserError("the cluster's config is damaged; restore the bucket, or delete it")
            if agreed.since >= self.agreed.since:
                self.agreed, self.snapshot = agreed, snapshot
        return found.revision

    async def propose(
        self, config: Config, accept_changes: bool, *, insist: bool, step: float | None = None
    ) -> None:
        """Make a config the cluster's. `step` is that of tracks from before configs were stored.

        Unless we `insist`, one that the cluster has left is taken for a file that nobody updated.
        """
        while True:
            revision, agreed = await self.refresh(), self.agreed
            old = self.snapshot if revision else freeze(config, step=step)
            snapshot = successor(old, config, None, accept_changes)
            if _digest(snapshot) == agreed.digest:
                return
            if _digest(snapshot) in agreed.former and not insist:
                log.warning(_FORMER)
                return
            former = (*agreed.former, agreed.digest)[-_REMEMBERED:]
            since = max(time.time_ns(), agreed.since + 1)
            new = Agreement(await self.store(snapshot), since, former)
            if await self._bucket.put(_KEY, msgspec.json.encode(new), revision):
                self.agreed, self.snapshot = new, snapshot
                if revision:
                    fate = "end" if breaks(thaw(old), thaw(snapshot)) else "go on"
                    log.info("the cluster's config changes, and its tracks %s", fate)
                return
