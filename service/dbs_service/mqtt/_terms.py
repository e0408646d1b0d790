"""A broker's answer to our log-in, and the names of its reason codes."""

from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from dbs_service.mqtt import _wire

FOREVER = 2**32 - 1
"""The session expiry that MQTT 5 reads as none."""
UNSUPPORTED_VERSION = 0x84
_AS_IN_MQTT_5 = {1: UNSUPPORTED_VERSION, 2: 0x85, 3: 0x88, 4: 0x86, 5: 0x87}


class Terms(NamedTuple):
    """`code` is 0 for a yes. The defaults are what holds where a broker states no limit."""

    version: int = 4
    code: int = 0
    session_present: bool = False
    receive_maximum: int = 65535
    packet_size: int = 2**28
    qos: int = 1
    retain: bool = True
    keepalive: int | None = None
    session_expiry: int | None = None


def read_terms(packet: bytes, version: int) -> Terms:
    """The terms in a CONNACK. Raises ValueError if it is none."""
    flags, code, *rest = _wire.body_of(packet)
    terms = Terms(version, _AS_IN_MQTT_5.get(code, code), bool(flags & 1))
    if version == 4 or code:
        return terms
    if not rest:
        return terms._replace(code=UNSUPPORTED_VERSION)
    properties = Properties(PacketTypes.CONNACK)  # type: ignore[no-untyped-call]
    try:
        properties.unpack(bytes(rest))  # type: ignore[no-untyped-call]
    except Exception as error:  # paho has no one type for it.
        raise ValueError("its properties cannot be read") from error
    stated = vars(properties)
    return terms._replace(
        receive_maximum=stated.get("ReceiveMaximum", terms.receive_maximum),
        packet_size=stated.get("MaximumPacketSize", terms.packet_size),
        qos=min(stated.get("MaximumQoS", 1), 1),
        retain=bool(stated.get("RetainAvailable", 1)),
        keepalive=stated.get("ServerKeepAlive"),
        session_expiry=stated.get("SessionExpiryInterval"),
    )


def reason_name(code: int) -> str:
    """Such as `not authorized`. A code of failure means the same in every packet that has it."""
    for kind in (PacketTypes.DISCONNECT, PacketTypes.CONNACK, PacketTypes.PUBACK):
        try:
            return str(ReasonCode(kind, identifier=code)).lower()
        except (LookupError, ValueError, AssertionError):
            continue
    return f"reason {code}"
