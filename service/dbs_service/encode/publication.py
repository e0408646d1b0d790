"""A message on its way to the broker."""

import msgspec


class Publication(msgspec.Struct, gc=False):
    """The arguments of one MQTT PUBLISH."""

    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
