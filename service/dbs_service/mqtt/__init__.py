"""MQTT 3.1.1: the one adapter between dbsmooth and a broker."""

from dbs_service.mqtt._link import BrokerError, Link, connect, keep_connected, new_client_id
from dbs_service.mqtt._wire import Message

__all__ = ["BrokerError", "Link", "Message", "connect", "keep_connected", "new_client_id"]
