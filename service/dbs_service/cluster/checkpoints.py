"""A partition's checkpoint: one head, whose revision is the fence, and the segments that it names.

A segment holds the tracks that changed between two checkpoints, cut into pieces that fit a
message. Pieces are written first and never changed, so a checkpoint counts whole or not at all.
"""

import secrets
from collections.abc import Mapping

import msgspec

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.log import Cursor
from dbs_service.errors import UserError
from dbs_service.logs import log

_MOST_SEGMENTS = 4


class Fenced(Exception):
    """Another worker has claimed the partition."""


class _Head(msgspec.Struct):
    """`segments` maps each name to its count of pieces, oldest first."""

    owner: str = ""
    stream: str = ""
    tracking: str = ""
    cursor: Cursor = msgspec.field(default_factory=Cursor)
    segments: dict[str, int] = {}


class _Segment(msgspec.Struct):
    """`live` names every track of the partition, wherever its state is."""

    live: list[str]
    tracks: dict[str, bytes]


class Checkpoints:
    """One tenure of a partition, from its claim until another's."""

    def __init__(self, bucket: Bucket, partition: int, stream: str, tracking: str) -> None:
        self._bucket, self._partition = bucket, partition
        self._key = f"head.{partition}"
        self._head = _Head(secrets.token_hex(8), stream, tracking)
        self._revision = 0
        self._homes: dict[str, str] = {}
        self._litter: set[str] = set()

    async def claim(self, start: Cursor) -> tuple[Cursor, dict[str, bytes]]:
        """Fence off the last owner, and give the place and tracks that it saved, else `start`."""
        self._head.cursor = start
        while not self._revision:
            found = await self._bucket.get(self._key)
            head = self._inherit(found.data) if found.revision else self._head
            data = msgspec.msgpack.encode(head)
            self._revision = await self._bucket.put(self._key, data, found.revision) or 0
        self._head = head
        tracks: dict[str, bytes] = {}
        for name in head.segments:
            segment = await self._read(name)
            tracks |= segment.tracks
            self._homes |= dict.fromkeys(segment.tracks, name)
            tracks = {track: tracks[track] for track in segment.live if track in tracks}
        self._homes = {track: self._homes[track] for track in tracks}
        stored = {key.split(".")[2] for key in await self._bucket.keys(self._piece("*", "*"))}
        self._litter = stored - set(head.segments)
        return msgspec.structs.replace(head.cursor), tracks

    async def is_fenced(self) -> bool:
        """Whether another worker has claimed the partition since we did."""
        if not self._revision:
            return False
        return self._decode((await self._bucket.get(self._key)).data).owner != self._head.owner

    async def save(self, cursor: Cursor, changes: Mapping[str, bytes | None]) -> None:
        """Save the changes up to `cursor`, with None for a track that ended. Raises Fenced."""
        segments = await self._add_segment(changes) if changes else self._head.segments
        head = msgspec.structs.replace(self._head, cursor=cursor, segments=segments)
        revision = await self._bucket.put(self._key, msgspec.msgpack.encode(head), self._revision)
        if revision is None:
            raise Fenced
        self._litter |= self._head.segments.keys() - segments.keys()
        self._head, self._revision = head, revision
        for name in list(self._litter):
            # The bound spares what a later owner has written, however late we come to this.
            if not await self._bucket.purge(self._piece(name, "*"), before=revision):
                break
            self._litter.remove(name)

    async def _add_segment(self, changes: Mapping[str, bytes | None]) -> dict[str, int]:
        """Write a segment, and give all those that are still needed."""
        name = secrets.token_hex(8)
        tracks = {track: state for track, state in changes.items() if state is not None}
        homes = {track: home for track, home in self._homes.items() if track not in changes}
        needed = set(homes.values())
        segments = {each: count for each, count in self._head.segments.items() if each in needed}
        if len(segments) >= _MOST_SEGMENTS:
            oldest = next(iter(segments))
            kept = (await self._read(oldest)).tracks
            tracks |= {track: kept[track] for track, home in homes.items() if home == oldest}
            del segments[oldest]
        self._homes = homes | dict.fromkeys(tracks, name)
        if not self._homes:
            return {}
        data = msgspec.msgpack.encode(_Segment(list(self._homes), tracks))
        size = self._bucket.largest_value
        starts = range(0, len(data), size)
        for index, start in enumerate(starts):
            await self._bucket.put(self._piece(name, index), data[start : start + size])
        return segments | {name: len(starts)}

    async def _read(self, name: str) -> _Segment:
        keys = [self._piece(name, index) for index in range(self._head.segments[name])]
        pieces = [(await self._bucket.get(key, large=True)).data for key in keys]
        try:
            return msgspec.msgpack.decode(b"".join(pieces), type=_Segment)
        except (msgspec.DecodeError, UnicodeError):
            raise (Fenced() if await self.is_fenced() else self._damage()) from None

    def _inherit(self, data: bytes) -> _Head:
        stored = self._decode(data)
        if stored.stream != self._head.stream:
            log.warning("partition %d starts anew: the stream is a new one", self._partition)
            return self._head
        if not stored.cursor.config and stored.tracking != self._head.tracking:
            log.warning("partition %d starts its tracks anew: the config changed", self._partition)
            return msgspec.structs.replace(self._head, cursor=stored.cursor)
        return msgspec.structs.replace(stored, owner=self._head.owner)

    def _decode(self, data: bytes) -> _Head:
        try:
            return msgspec.msgpack.decode(data, type=_Head)
        except (msgspec.DecodeError, UnicodeError):
            raise self._damage() from None

    def _damage(self) -> UserError:
        return UserError(
            f"the checkpoint of partition {self._partition} is damaged; restore the bucket, or "
            "delete it to run all the readings that the stream still holds again"
        )

    def _piece(self, segment: str, index: int | str) -> str:
        return f"piece.{self._partition}.{segment}.{index}"
