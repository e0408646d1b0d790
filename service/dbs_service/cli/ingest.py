"""`dbsmooth ingest`."""

from dbs_service.cli._cluster import HttpOption, MqttOption, NatsOption
from dbs_service.cli._common import ConfigArgument, require_posix


def ingest(
    config_path: ConfigArgument,
    nats: NatsOption = None,
    mqtt: MqttOption = None,
    http: HttpOption = None,
) -> None:
    """Feed a cluster: decode the readings on your own broker, and store them in NATS JetStream."""
    require_posix()
    from dbs_service.cluster.ingest import Ingest
    from dbs_service.config.load import load_config

    Ingest(load_config(config_path), nats, mqtt, http).launch(config_path)
