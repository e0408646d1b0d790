"""What `init` and `check` say of the embedded broker."""

from collections.abc import Iterator

from dbs_service.config import Config
from dbs_service.endpoints import named_url


def broker_doubts(config: Config, url: str | None = None) -> Iterator[str]:
    """A remark on each program of this site that the embedded broker would refuse."""
    needs_mqtt_5 = {
        "Home Assistant": config.output.home_assistant,
        "ChirpStack": any(each.preset == "chirpstack" for each in config.inputs),
    }
    for name, is_used in needs_mqtt_5.items():
        if is_used and named_url(config, url) is None:
            yield (
                f"{name} needs MQTT 5, and the embedded broker speaks only 3.1.1. Name the broker "
                f"that {name} uses, as url under [mqtt] or with --mqtt."
            )
