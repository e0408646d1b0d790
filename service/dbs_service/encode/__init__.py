"""From estimates, events and readings to MQTT messages."""

from dbs_service.encode.encoder import Encoder, encode_readings
from dbs_service.encode.publication import Publication

__all__ = ["Encoder", "Publication", "encode_readings"]
