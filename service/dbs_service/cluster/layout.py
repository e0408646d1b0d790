"""The names and subjects of what a site keeps in JetStream."""

import re

from dbs_service.config import Config
from dbs_service.topics import escape

FORMAT = "1"
"""The version of these names, of the stream's entries and of the bucket's values."""
LISTENER_STREAM = "$MQTT_msgs"
"""Where NATS keeps an MQTT message of QoS 1 or 2 before it acknowledges it."""
LISTENER_ROOT = "$MQTT.msgs"
ACKNOWLEDGED, TICK = "$acknowledged", "$tick"
"""Origins, which follow the partition in a subject. Any other is the first token as published."""

_LONGEST_TOKEN = 1024  # NATS closes the connection on a line of more than 4,096 bytes.


class Layout:
    """Everything is named after `mqtt.prefix`, so several sites can share the servers.

    Our own subjects begin with `$`, which no MQTT wildcard matches.
    """

    def __init__(self, config: Config) -> None:
        prefix = config.mqtt.prefix
        site = re.sub(r"[^A-Za-z0-9]", lambda found: f"_{found[0].encode().hex()}", prefix)
        self.partitions = config.cluster.partitions
        self.stream = self.bucket = f"dbsmooth-{site}"
        self.bucket_stream = f"KV_{self.bucket}"
        self.readings_topic = f"{prefix}/readings/"
        self._log = f"${self.stream}"
        self.ingest_origin = f"{self._log}-in"
        first, *rest = [*map(_token, prefix.split("/")), "readings"]
        self._rest = ".".join(rest)
        self.native = f"{first}.{self._rest}"
        self._ingested = f"{self.ingest_origin}.{self._rest}"

    def ingested(self, track: str) -> str:
        """Where the ingest puts a track's readings. It is hashed as its native topic is."""
        return f"{self._ingested}.{_track_token(track)}"

    def partition_of(self, track: str) -> int:
        """The partition that the server gives a track: its token's 32-bit FNV-1a hash decides."""
        digest = 0x811C9DC5
        for byte in _track_token(track).encode():
            digest = (digest ^ byte) * 0x01000193 % 2**32
        return digest % self.partitions

    def tick(self, partition: int | str) -> str:
        """Where a partition is told that time passes."""
        return f"{self._log}.{partition}.{TICK}"

    def entries(self, partition: int) -> str:
        """The filter of a partition."""
        return f"{self._log}.{partition}.>"

    def key(self, key: str) -> str:
        """The subject of a key in the bucket."""
        return f"$KV.{self.bucket}.{key}"

    def subjects(self, direct: bool) -> list[str]:
        """What the stream listens to."""
        return [f"{self._ingested}.*", self.tick("*"), *[f"{self.native}.*"] * direct]

    def partitioning(self) -> tuple[str, str]:
        """The transform by which the server puts a partition's number in a subject."""
        return f"*.{self._rest}.*", self._partitioned("{{wildcard(1)}}", 2)

    def sourcing(self) -> list[tuple[str, str]]:
        """The transforms for what is copied from the MQTT listener's stream."""
        return [
            (f"{LISTENER_ROOT}.{self.native}.*", self._partitioned(ACKNOWLEDGED, 1)),
            (f"{LISTENER_ROOT}.{self.tick('*')}", self.tick("{{wildcard(1)}}")),
        ]

    def topic(self, token: str) -> str:
        """The MQTT topic of a native message, from the last token of its subject."""
        return self.readings_topic + token.replace("//", ".")

    def _partitioned(self, origin: str, track: int) -> str:
        partition = f"{{{{partition({self.partitions},{track})}}}}"
        return f"{self._log}.{partition}.{origin}.{{{{wildcard({track})}}}}"


def _token(level: str) -> str:
    """A level of an MQTT topic as NATS writes it."""
    return level.replace(".", "//")


def _track_token(track: str) -> str:
    return _token(escape(track)).encode()[:_LONGEST_TOKEN].decode(errors="ignore")
