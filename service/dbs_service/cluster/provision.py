"""Making the stream and the bucket, and checking that they and the config suit each other."""

import hashlib
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import msgspec
from nats.js import api
from nats.js.errors import APIError, NotFoundError

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.configs import Configs
from dbs_service.cluster.connection import Connection, reason
from dbs_service.cluster.layout import FORMAT, LISTENER_STREAM, Layout
from dbs_service.config import Config
from dbs_service.config.snapshot import breaks, thaw
from dbs_service.engine.checkpoint import fingerprint, step_v1
from dbs_service.errors import UserError
from dbs_service.text import listed

_DUPLICATE_SECONDS = 120.0
_MADE_BY_ANOTHER = 10058
_NOT_CLUSTERED = 10074
_SETTINGS = "settings"
_TRACKING = "the site, sensors, motion, smoother or model"
_OUR_SERVERS = "dbsmooth"  # The name in deploy/cluster/nats.conf. Others' servers are left alone.


def digests(config: Config) -> dict[str, str]:
    """A digest of each part of a config, by its name in a message. dbsmooth 0.1 compares all."""
    cluster = config.cluster
    parts: dict[str, Any] = {
        _TRACKING: fingerprint(config),
        "site.timezone": config.site.timezone,
        "[tracks]": config.tracks,
        "[limits]": config.limits,
        "[names]": config.names,
        "[output]": config.output,
        "cluster.replicas": cluster.replicas,
        "cluster.direct": cluster.direct,
        "cluster.retention": cluster.retention,
    }
    return {
        name: hashlib.sha256(msgspec.json.encode(part, order="sorted")).hexdigest()[:16]
        for name, part in parts.items()
    }


async def find_stream(connection: Connection, layout: Layout) -> api.StreamInfo | None:
    """The site's stream, if there is one. Raises UserError if it is not as we need it."""
    if (info := await _info(connection, layout.stream)) is None:
        return None
    transform, place = info.config.subject_transform, f"the stream {layout.stream}"
    anew = "or stop all workers and delete the stream, which they then make anew"
    if transform is None or "partition(" not in transform.dest:
        raise UserError(f"{place} lacks the partition mapping; use another mqtt.prefix, {anew}")
    if (found := (info.config.metadata or {}).get("format", "unknown")) != FORMAT:
        raise UserError(
            f"{place} has format {found}, and this dbsmooth reads format {FORMAT}; run the "
            f"version that made it, {anew}"
        )
    if (transform.src, transform.dest) != layout.partitioning():
        count = transform.dest.partition("partition(")[2].partition(",")[0]
        raise UserError(
            f"{place} has {count} partitions, but cluster.partitions is {layout.partitions}; "
            f"set it to {count}, {anew}"
        )
    return info


async def is_set_up(connection: Connection, layout: Layout) -> bool:
    """Whether a worker has made the stream and the bucket."""
    stream = await find_stream(connection, layout)
    return bool(stream and await _info(connection, layout.bucket_stream))


async def _info(connection: Connection, stream: str) -> api.StreamInfo | None:
    with suppress(NotFoundError):
        return await connection.insist(
            "look up the stream", lambda: connection.jetstream.stream_info(stream)
        )
    return None


class Provision:
    """A worker's dealings with the stream as a whole."""

    def __init__(self, config: Config, connection: Connection, layout: Layout) -> None:
        self._section, self._connection, self._layout = config.cluster, connection, layout
        self._bucket = Bucket(connection, layout)
        self._config, self._digests = config, digests(config)
        self.configs = Configs(self._bucket)
        self._running = config
        self._listener_bytes = config.mqtt.store_bytes
        self.identity = ""
        """What tells the stream from an earlier one of its name."""
        self.sourcing = False
        """Whether it copies what the MQTT listener has acknowledged."""
        self.first_sequence = 0

    async def set_up(self, accept_changes: bool) -> None:
        """Make what is missing, and agree on the config."""
        connection, layout = self._connection, self._layout
        while (info := await find_stream(connection, layout)) is None:
            wanted = await self._wanted({"format": FORMAT, "identity": secrets.token_hex(8)})
            await self._change(connection.patient.add_stream, wanted)
        self.identity = (info.config.metadata or {}).get("identity", "")
        if await _info(connection, layout.bucket_stream) is None:
            bucket = api.KeyValueConfig(layout.bucket, replicas=self._section.replicas)
            await self._change(connection.patient.create_key_value, bucket)
        await self._agree(accept_changes)
        await self.check()

    async def check(self) -> None:
        """Raise UserError if the stream or the agreed config is another by now."""
        connection, layout = self._connection, self._layout
        info = await find_stream(connection, layout)
        if info is None or (info.config.metadata or {}).get("identity", "") != self.identity:
            raise UserError(f"the stream {layout.stream} has been deleted; start us again")
        await self.configs.refresh()
        parts = self._differences((await self._bucket.get(_SETTINGS)).data)
        parts += breaks(self._running, agreed := thaw(self.configs.snapshot))
        if parts:
            changed = ", ".join(parts)
            raise UserError(
                f"the cluster has moved to another config ({changed}); start us with it"
            )
        self._running = agreed
        self.first_sequence = info.state.first_seq
        await self._update(info.config)

    async def _agree(self, accept_changes: bool) -> None:
        found, config = await self._bucket.get(_SETTINGS), self._config
        # Of a cluster that dbsmooth 0.1 ran, only the digests are known.
        is_old = bool(found.revision) and not await self.configs.refresh()
        parts = self._differences(found.data, also=_TRACKING if is_old else "")
        if parts and found.revision and not accept_changes:
            raise UserError(
                f"this config differs from the cluster's in {', '.join(parts)}. Nothing has been "
                "touched: give every worker the same file, or add --accept-changes to make this "
                "one the cluster's"
            )
        step = step_v1(config) if is_old else None
        await self.configs.propose(config, accept_changes, insist=accept_changes, step=step)
        self._running = thaw(self.configs.snapshot)
        while (ours := msgspec.json.encode(self._digests)) != found.data:
            await self._bucket.put(_SETTINGS, ours, found.revision)
            found = await self._bucket.get(_SETTINGS)
            if not self._differences(found.data):
                return

    def _differences(self, stored: bytes, also: str = "") -> list[str]:
        """The settings of the stream in which we differ."""
        try:
            agreed = msgspec.json.decode(stored, type=dict[str, str])
        except (msgspec.DecodeError, UnicodeError):
            agreed = {}
        names = (name for name in self._digests if name.startswith("cluster.") or name == also)
        return [name for name in names if agreed.get(name) != self._digests[name]]

    async def _wanted(self, metadata: dict[str, str] | None) -> api.StreamConfig:
        section, layout = self._section, self._layout
        transforms = [api.SubjectTransform(*pair) for pair in layout.sourcing()]
        source = api.StreamSource(LISTENER_STREAM, subject_transforms=transforms)
        # NATS makes the listener's stream when the first MQTT client connects.
        sourcing = section.direct and await _info(self._connection, LISTENER_STREAM) is not None
        return api.StreamConfig(
            name=layout.stream,
            subjects=layout.subjects(section.direct),
            subject_transform=api.SubjectTransform(*layout.partitioning()),
            sources=[source] if sourcing else None,
            num_replicas=section.replicas,
            max_age=section.retention,
            duplicate_window=_DUPLICATE_SECONDS,
            discard=api.DiscardPolicy.NEW,
            allow_direct=True,
            metadata=metadata,
        )

    async def _update(self, actual: api.StreamConfig) -> None:
        """Set what is ours to set, and leave the rest as an operator has it."""
        wanted, update = await self._wanted(None), self._connection.patient.update_stream
        ours = {
            name: getattr(wanted, name)
            for name in ("subjects", "num_replicas", "max_age", "allow_direct")
        }
        if bool(wanted.sources) != bool(actual.sources):
            ours["sources"] = wanted.sources or []
        if any(getattr(actual, name) != value for name, value in ours.items()):
            await self._change(update, actual.evolve(**ours))
        if self._connection.client._server_info.get("cluster") == _OUR_SERVERS:
            await self._bound_listener()
        bucket = await _info(self._connection, self._layout.bucket_stream)
        if bucket and bucket.config.num_replicas != wanted.num_replicas:
            await self._change(update, bucket.config.evolve(num_replicas=wanted.num_replicas))
        self.sourcing = bool(wanted.sources)

    async def _bound_listener(self) -> None:
        """No setting of the server does, and on a full store no MQTT client can log in."""
        info = await _info(self._connection, LISTENER_STREAM)
        if info and (info.config.max_bytes or -1) < 0:
            bounded = info.config.evolve(max_bytes=self._listener_bytes)
            await self._change(self._connection.patient.update_stream, bounded)

    async def _change(self, call: Callable[[Any], Awaitable[object]], wanted: object) -> None:
        async def attempt() -> None:
            try:
                await call(wanted)
            except APIError as error:
                if error.err_code != _NOT_CLUSTERED:
                    raise
                raise UserError(
                    f"{self._connection} is one node, but cluster.replicas is "
                    f"{self._section.replicas}; run a cluster of NATS nodes, or set it to 1"
                ) from None

        try:
            await self._connection.insist("set up the stream", attempt)
        except APIError as error:
            if error.err_code != _MADE_BY_ANOTHER:
                raise UserError(
                    f"NATS refuses to set up {self._layout.stream} ({reason(error)}); check "
                    "cluster.replicas, and that no other stream takes "
                    f"{listed(self._layout.subjects(self._section.direct))}"
                ) from None
