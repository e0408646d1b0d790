"""The cluster."""

from typing import Annotated

import msgspec

from dbs_service.config._section import Section
from dbs_service.config.paths import FilePath


class ClusterSection(Section, frozen=True):
    """NATS JetStream, for `worker` and `ingest`. Times are in seconds.

    With `direct`, the stream takes native readings straight from NATS's MQTT listener.
    """

    url: str | None = None
    username: str | None = None
    password_file: FilePath | None = None
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None
    partitions: Annotated[int, msgspec.Meta(ge=1, le=1024)] = 12
    replicas: Annotated[int, msgspec.Meta(ge=1, le=5)] = 3
    direct: bool = True
    retention: Annotated[float, msgspec.Meta(ge=300, le=1e9)] = 3600.0
    checkpoint_period: Annotated[float, msgspec.Meta(ge=0.1, le=120)] = 10.0
