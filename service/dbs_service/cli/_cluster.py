"""The options that `worker` and `ingest` share."""

from typing import Annotated

from dbs_service.cli._common import option

NatsOption = Annotated[
    str | None,
    option(
        "--nats",
        metavar="URLS",
        help="The NATS servers, as nats://HOST:PORT or tls://HOST:PORT, with commas between them.",
    ),
]
MqttOption = Annotated[
    str | None,
    option(
        "--mqtt",
        metavar="URLS",
        help="Your broker, or NATS's MQTT listener. Several nodes, with commas between them, are "
        "tried in turn.",
    ),
]
HttpOption = Annotated[
    str | None,
    option(
        "--http",
        metavar="HOST:PORT",
        help="Where to serve metrics and probes; else 127.0.0.1:8080. Port 0 takes a free one.",
    ),
]
