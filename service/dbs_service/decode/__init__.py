"""From MQTT messages to readings."""

from dbs_service.decode.decoder import Decoded, Decoder
from dbs_service.decode.refusals import REASONS, Refusal

__all__ = ["REASONS", "Decoded", "Decoder", "Refusal"]
