"""The two packets that carry the load, PUBLISH and PUBACK, read and written many at a time."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

PING = b"\xc0\x00"
PONG = b"\xd0\x00"
CONNACK, PUBLISH, PUBACK, DISCONNECT = 2, 3, 4, 14
FAILURE = 0x80
"""From this up, a reason code of MQTT 5 is a no."""
_LONGEST_HEADER = 2 + 65535 + 2
_acknowledgement = struct.Struct(">BBH").pack
_short = struct.Struct(">H").pack


class Message(msgspec.Struct, gc=False, array_like=True):
    """A message from the broker, as the journal also stores it. At QoS 0 `packet_id` is 0."""

    topic: str
    payload: bytes
    retained: bool = False
    packet_id: int = 0
    redelivered: bool = False


class Packets(NamedTuple):
    """Messages, the ids of our messages that the broker has confirmed, and all else, unparsed."""

    messages: list[Message]
    confirmed: list[int]
    others: list[bytes]


class Splitter:
    """Cuts a stream into packets. `version` is 4 for MQTT 3.1.1, as on the wire.

    A payload over `payload_limit` is cut one byte past it, so that it is seen to be too large
    without ever being held whole.
    """

    def __init__(self, payload_limit: int = 2**28, version: int = 4) -> None:
        self._has_properties = version == 5
        self._longest_payload = payload_limit + 1
        self._longest_body = self._longest_payload + _LONGEST_HEADER
        self._partial = bytearray()
        self._needed = 0
        self._to_skip = 0

    def feed(self, data: bytes) -> Packets:
        """The packets that `data` completes. Raises ValueError if the stream is not MQTT."""
        packets = Packets([], [], [])
        if self._partial:
            self._partial += data
            if len(self._partial) < self._needed:
                return packets
            data = bytes(self._partial)
        start, size = self._to_skip, len(data)
        self._needed = 0
        while start + 1 < size:
            length, body = data[start + 1], start + 2
            if length > 127:
                length, body = _read_length(data, start + 1)
            end = body + min(length, self._longest_body)
            if end > size:
                self._needed = end - start
                break
            kind = data[start] >> 4
            if kind == PUBLISH and length >= 2:
                packets.messages.append(self._message(data, data[start], body, end))
            elif kind == PUBACK and (length == 2 or (length > 2 and data[body + 2] < FAILURE)):
                packets.confirmed.append(data[body] << 8 | data[body + 1])
            else:
                packets.others.append(data[start:end])
            start = body + length
        self._partial = bytearray(data[start:])
        self._to_skip = max(start - size, 0)
        return packets

    def _message(self, data: bytes, flags: int, body: int, end: int) -> Message:
        topic_end = body + 2 + (data[body] << 8 | data[body + 1])
        start = topic_end + 2 if flags & 6 else topic_end
        if start > end:
            raise ValueError("a topic is longer than its packet")
        if self._has_properties:
            skipped, start = _read_length(data, start)
            start += skipped
        return Message(
            data[body + 2 : topic_end].decode("utf-8", "replace"),
            data[start : min(end, start + self._longest_payload)],
            flags & 1 != 0,
            data[topic_end] << 8 | data[topic_end + 1] if flags & 6 else 0,
            flags & 8 != 0,
        )


def _read_length(data: bytes, start: int) -> tuple[int, int]:
    """A packet's length and where its body starts, which is past `data` if it is cut short."""
    length = 0
    for index, byte in enumerate(data[start : start + 4]):
        length |= (byte & 127) << 7 * index
        if byte < 128:
            return length, start + index + 1
    if len(data) - start >= 4:
        raise ValueError("a packet's length has more than four bytes")
    return 0, len(data) + 1


def body_of(packet: bytes) -> bytes:
    """A whole packet without its fixed header."""
    return packet[_read_length(packet, 1)[1] :]


def publish_packet(
    topic: str, payload: bytes, packet_id: int = 0, retain: bool = False, version: int = 4
) -> bytes:
    """A PUBLISH: at QoS 1 if it has a `packet_id`, else at QoS 0."""
    name = topic.encode()
    identifier = _short(packet_id) if packet_id else b""
    properties = b"\0" if version == 5 else b""
    header = bytearray((PUBLISH << 4 | len(identifier) | retain,))
    length = 2 + len(name) + len(identifier) + len(properties) + len(payload)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    header.append(length)
    return b"".join((header, _short(len(name)), name, identifier, properties, payload))


def acknowledgements(packet_ids: Iterable[int]) -> bytes:
    """A PUBACK for each id."""
    return b"".join([_acknowledgement(PUBACK << 4, 2, packet_id) for packet_id in packet_ids])
