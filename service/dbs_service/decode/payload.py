"""From bytes to a document: JSON or msgpack, told apart by the first byte."""

import json
import re
from codecs import BOM_UTF8
from typing import Any

import msgspec

from dbs_service.config.limits import LimitsSection
from dbs_service.decode.refusals import Refused

_JSON = msgspec.json.Decoder()
_MSGPACK = msgspec.msgpack.Decoder()
_STRING_OR_NON_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|-?(nan)\b|(inf)\b', re.DOTALL)


def is_msgpack(payload: bytes) -> bool:
    """JSON starts with an ASCII character, and msgpack's maps and arrays never do."""
    return payload[0] >= 0x80 and not payload.startswith(BOM_UTF8)


def check_size(payload: bytes, limits: LimitsSection) -> None:
    """Refuse what is not worth parsing."""
    if not payload:
        raise Refused("empty", "the payload is empty")
    if len(payload) > limits.payload_bytes:
        detail = f"{len(payload)} bytes are more than limits.payload_bytes ({limits.payload_bytes})"
        raise Refused("too_large", detail)


def check_length(count: int, limits: LimitsSection) -> None:
    """Refuse an array that is too long."""
    if count > limits.batch:
        raise Refused("too_many", f"{count} items are more than limits.batch ({limits.batch})")


def parse(payload: bytes, limits: LimitsSection) -> Any:
    """The document in a payload that has passed `check_size`."""
    try:
        document = _MSGPACK.decode(payload) if is_msgpack(payload) else _parse_json(payload)
    except RecursionError:
        raise _too_deep(limits) from None
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError):
        raise Refused("malformed", "the payload is neither JSON nor msgpack") from None
    if type(document) is list:
        check_length(len(document), limits)
    _check_depth(document, limits)
    return document


def _parse_json(payload: bytes) -> Any:
    """Also take what firmware calls JSON, so that a NaN costs one reading and not its array."""
    try:
        return _JSON.decode(payload)
    except msgspec.DecodeError:
        if b"nan" in payload or b"inf" in payload:
            payload = _STRING_OR_NON_NUMBER.sub(_as_python_spells_it, payload)
        return json.loads(payload.rstrip(b"\0").decode("utf-8-sig"))


def _as_python_spells_it(found: re.Match[bytes]) -> bytes:
    return found[1] or (b"NaN" if found[2] else b"Infinity")


def _check_depth(document: Any, limits: LimitsSection) -> None:
    containers = [document] if type(document) in (dict, list) else []
    for _ in range(limits.nesting):
        containers = [
            child
            for parent in containers
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) is dict or type(child) is list
        ]
        if not containers:
            return
    raise _too_deep(limits)


def _too_deep(limits: LimitsSection) -> Refused:
    return Refused("too_deep", f"the payload is nested beyond limits.nesting ({limits.nesting})")
