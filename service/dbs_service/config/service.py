"""Connections and state."""

from typing import Annotated

import msgspec

from dbs_service.config._section import Count, Positive, Section
from dbs_service.config.paths import FilePath

Prefix = Annotated[
    str, msgspec.Meta(pattern=r"^[^\x00-\x20\x7f/+#$]+(/[^\x00-\x20\x7f/+#]+)*(?!\n)$")
]


class MqttSection(Section, frozen=True):
    """The broker. With no `url`, `serve` runs the embedded one at `listen`.

    `queue_bytes` bounds the messages that wait in memory. Past it, QoS 0 messages are dropped.
    The keys after it are the embedded broker's.
    """

    url: str | None = None
    prefix: Prefix = "dbs"
    client_id: str | None = None
    username: str | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    listen: str = "127.0.0.1:1883"
    allow_anonymous: bool = False
    queue_bytes: Count = 64 * 2**20
    store_bytes: Annotated[int, msgspec.Meta(ge=2**20, le=2**50)] = 2**30
    session_expiry: Positive = 86400.0
    sync_period: Annotated[float, msgspec.Meta(ge=0, le=3600)] = 1.0


class HttpSection(Section, frozen=True):
    """Metrics, probes and the live view, which beyond loopback needs a token."""

    listen: str | None = None
    token_file: FilePath | None = None
    allow_anonymous: bool = False


class StateSection(Section, frozen=True):
    """Where the journal and the tracks are kept. With no `folder`, a crash loses them."""

    folder: FilePath | None = None
