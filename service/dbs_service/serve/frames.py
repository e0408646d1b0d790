"""What the service and a worker say to each other. Each request gets one reply, in order.

A frame is a length, a kind and a body. Work and its results are MessagePack, for speed; the rest
is pickled.
"""

import struct
from enum import IntEnum
from typing import Any, Generic, TypeVar

import msgspec

from dbs_service.encode import Publication
from dbs_service.messages import Estimate, Event, Filtered, Output, Smoothed, StateEstimate

HEADER = struct.Struct("<QB")
PIECE_BYTES = 2**19
"""Saved tracks travel in pieces of about this size, so that none holds up other work."""
AnyEstimate = TypeVar("AnyEstimate", Estimate, StateEstimate)


class Kind(IntEnum):
    """What a frame asks for. A reply has the kind of its request, or FAILURE."""

    START = 0
    RESTORE = 1
    WORK = 2
    CHECKPOINT = 3
    COLLECT = 4
    METRICS = 5
    FAILURE = 6
    CONFIGURE = 7
    VET = 8


class Done(msgspec.Struct, Generic[AnyEstimate], array_like=True, gc=False):
    """The results of WORK: messages at QoS 0 and QoS 1, and the outputs for the live view."""

    hasty: list[Publication]
    assured: list[Publication]
    closed_at: list[float]
    next_due: float
    outputs: list[AnyEstimate | list[AnyEstimate] | bytes]


def flatten(outputs: list[Output]) -> list[Any]:
    """Outputs as types that MessagePack tells apart."""
    return [
        output.estimate
        if isinstance(output, Filtered)
        else output.estimates
        if isinstance(output, Smoothed)
        else msgspec.msgpack.encode(output)
        for output in outputs
    ]


def unflatten(items: list[Any]) -> list[Output]:
    """The outputs that `flatten` was given."""
    return [
        Smoothed(item)
        if type(item) is list
        else msgspec.msgpack.decode(item, type=Event)
        if type(item) is bytes
        else Filtered(item)
        for item in items
    ]
