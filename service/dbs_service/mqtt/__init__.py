"""MQTT 5 and 3.1.1: the one adapter between dbsmooth and a broker."""

from dbs_service.mqtt._connect import connect, keep_connected, new_client_id
from dbs_service.mqtt._errors import BrokerError, Stalled
from dbs_service.mqtt._history import History
from dbs_service.mqtt._link import Link
from dbs_service.mqtt._numbering import newer
from dbs_service.mqtt._selection import Selection
from dbs_service.mqtt._terms import FOREVER
from dbs_service.mqtt._wire import Message

__all__ = [
    "FOREVER",
    "BrokerError",
    "History",
    "Link",
    "Message",
    "Selection",
    "Stalled",
    "connect",
    "keep_connected",
    "new_client_id",
    "newer",
]
