"""Connections and state. A relative path counts from the config file's folder."""

from typing import Annotated

import msgspec

from dbs_service.config._section import Section

Prefix = Annotated[
    str, msgspec.Meta(pattern=r"^[^\x00-\x20\x7f/+#$]+(/[^\x00-\x20\x7f/+#]+)*(?!\n)$")
]


class MqttSection(Section, frozen=True):
    """The broker. With no `url`, `serve` runs the embedded one at `listen`."""

    url: str | None = None
    prefix: Prefix = "dbs"
    client_id: str | None = None
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    listen: str = "127.0.0.1:1883"
    allow_anonymous: bool = False


class HttpSection(Section, frozen=True):
    """Metrics, probes and the live view, which beyond loopback needs a token."""

    listen: str | None = None
    token_file: str | None = None
    allow_anonymous: bool = False


class StateSection(Section, frozen=True):
    """Where the journal and the tracks are kept. With no `folder`, a crash loses them."""

    folder: str | None = None
