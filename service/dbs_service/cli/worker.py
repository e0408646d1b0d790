"""`dbsmooth worker`."""

import os
import threading
from typing import Annotated

from dbs_service.cli._cluster import HttpOption, MqttOption, NatsOption
from dbs_service.cli._common import ConfigArgument, option, require_posix


def worker(
    config_path: ConfigArgument,
    nats: NatsOption = None,
    mqtt: MqttOption = None,
    http: HttpOption = None,
    accept_changes: Annotated[
        bool,
        option(
            "--accept-changes",
            help="Make this config the cluster's even if its tracks must end, or its stream "
            "change. Workers with the old one then stop.",
        ),
    ] = False,
) -> None:
    """Run a share of a cluster's tracks: readings from NATS JetStream, tracks out over MQTT."""
    require_posix()
    from dbs_service.cluster.worker import Worker
    from dbs_service.config.load import load_config

    process = Worker(load_config(config_path), nats, mqtt, http, accept_changes)
    try:
        process.launch(config_path)
    finally:
        if process.is_stuck:  # Python would wait for ever for the engines' thread.
            threading.Timer(1.0, os._exit, [1]).start()
