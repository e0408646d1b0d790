"""Publishes a recording at a chosen pace.

A broker confirms a message before any subscriber has it, and Mosquitto by default drops what a
subscriber has not taken beyond 1,000 messages. So readings that are due together travel as arrays,
and the player watches the service's estimates to stay only a little ahead of it. The service's own
subscribers cannot be watched, so for their sake there is a top speed while each step is a message.
"""

import asyncio
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import NamedTuple

import msgspec

from dbs_service.config import Config
from dbs_service.config.resolve import timing
from dbs_service.decode.payload import is_msgpack
from dbs_service.encode import Publication, encode_readings
from dbs_service.endpoints import Broker
from dbs_service.files.readings import Recording
from dbs_service.messages import Reading
from dbs_service.mqtt import BrokerError, Link, Message, connect
from dbs_service.topics import status_topic, track_topic

_ROUND_SECONDS = 0.01
_ROUND_TRACKS = 200
_ROUND_READINGS = 5000
_MESSAGE_READINGS = 250
_MESSAGES_AHEAD = 500
_DEPTH_AHEAD = _MESSAGE_READINGS
_PATIENCE = 10.0
_LONG_PAUSE = 2.0
_SHORTEST_STEP = 0.001

Round = dict[str, list[Reading]]


async def play(
    config: Config,
    broker: Broker,
    recording: Recording,
    speed: float,
    report: Callable[[float], None],
) -> bool:
    """Publish every reading, each track's in order. Returns whether a service was online."""
    clock = asyncio.get_running_loop().time
    times = _timetable(config, recording.readings, speed)
    async with connect(broker) as link:
        follower = _Follower(config, link)
        await follower.subscribe()
        began, sent = clock(), 0
        while sent < len(times):
            await follower.wait_for_room()
            due = bisect_right(times, clock() - began, sent)
            groups = _next_round(recording, sent, due)
            messages = [m for item in groups.items() for m in _messages(config, *item)]
            await link.send(messages)
            await link.flush()
            follower.expect(groups, len(messages))
            sent += sum(map(len, groups.values()))
            report(sent)
            if sent == due < len(times):
                wait = times[sent] - (clock() - began)
                await asyncio.sleep(min(max(wait, _ROUND_SECONDS), 1.0))
    return follower.seen_online


def _timetable(config: Config, readings: Sequence[Reading], speed: float) -> list[float]:
    """When each reading is due, in seconds from the start. A stray stamp costs no long wait."""
    step, long_gap = timing(config).step, config.tracks.clock_jump
    shortest_step = 0.0 if "smoothed" in config.output.arrays else _SHORTEST_STEP

    def pause(gap: float) -> float:
        wanted = min(gap / speed, _LONG_PAUSE) if gap > long_gap else gap / speed
        return max(wanted, min(gap, min(gap / step, 1.0) * shortest_step))

    stamps = [reading.t or 0.0 for reading in readings]
    return list(accumulate(pause(b - a) for a, b in pairwise(stamps[:1] + stamps)))


def _next_round(recording: Recording, start: int, due: int) -> Round:
    """The next rows by track. A round is short, so that no track falls silent meanwhile."""
    groups: Round = {}
    for row in range(start, min(due, start + _ROUND_READINGS)):
        group = groups.setdefault(recording.tracks[row], [])
        group.append(recording.readings[row])
        if len(group) == _MESSAGE_READINGS or len(groups) > _ROUND_TRACKS:
            break
    return groups


def _messages(config: Config, track: str, readings: Sequence[Reading]) -> Iterator[Publication]:
    """One message, or several where the site's limits would refuse it."""
    message, limits = encode_readings(config.mqtt.prefix, track, readings), config.limits
    fits = len(readings) <= limits.batch and len(message.payload) <= limits.payload_bytes
    if fits or not (half := len(readings) // 2):
        yield message
    else:
        yield from _messages(config, track, readings[:half])
        yield from _messages(config, track, readings[half:])


class _Stamped(msgspec.Struct):
    t: float


class _Sent(NamedTuple):
    """A round: by topic, the earliest estimate that shows the service to have come to it.

    `depth` is the most readings that it has of one track.
    """

    proof: dict[str, float]
    messages: int
    depth: int


class _Follower:
    """Knows how far the service is behind, if there is one that answers."""

    def __init__(self, config: Config, link: Link) -> None:
        self._link = link
        self._prefix = config.mqtt.prefix
        self._step = timing(config).step
        self._rounds: deque[_Sent] = deque()
        self._latest: dict[str, bytes] = {}
        self._news = asyncio.Event()
        self._answering = self.seen_online = False
        self._messages = self._depth = 0
        link.hand_over(self._hear)

    async def subscribe(self) -> None:
        """An account that may only publish can still replay, with nothing to pace it."""
        with suppress(BrokerError):
            await self._link.subscribe(
                [status_topic(self._prefix), f"{self._prefix}/tracks/+/filtered"]
            )

    def expect(self, groups: Round, messages: int) -> None:
        """Note a round that has been published."""
        proof = {
            track_topic(self._prefix, track, "filtered"): (readings[0].t or 0.0) - self._step
            for track, readings in groups.items()
        }
        for topic in proof:
            self._latest.setdefault(topic, b"")
        if messages:
            self._rounds.append(sent := _Sent(proof, messages, max(map(len, groups.values()))))
            self._messages += sent.messages
            self._depth += sent.depth

    async def wait_for_room(self) -> None:
        """Wait while the service is far behind, but not for one that has stopped answering."""
        while self._messages > _MESSAGES_AHEAD or self._depth > _DEPTH_AHEAD:
            passed = self._rounds_passed() if self._answering else 1
            for _ in range(passed):
                sent = self._rounds.popleft()
                self._messages -= sent.messages
                self._depth -= sent.depth
            if not passed:
                self._news.clear()
                try:
                    await asyncio.wait_for(self._news.wait(), _PATIENCE)
                except TimeoutError:
                    self._answering = False

    def _rounds_passed(self) -> int:
        """Up to the oldest with an answer: a round of refused readings never gets one."""
        for count, sent in enumerate(self._rounds, start=1):
            if any(self._reached(topic, t) for topic, t in sent.proof.items()):
                return count
        return 0

    def _reached(self, topic: str, t: float) -> bool:
        if not (payload := self._latest[topic]):
            return False
        decode = msgspec.msgpack.decode if is_msgpack(payload) else msgspec.json.decode
        try:
            found = decode(payload, type=_Stamped | list[_Stamped])
        except msgspec.DecodeError:
            return False
        return any(each.t >= t for each in (found if isinstance(found, list) else [found]))

    def _hear(self, messages: list[Message]) -> None:
        for message in messages:
            if message.topic in self._latest:
                self._latest[message.topic] = message.payload
                self._answering = True
            elif message.topic == status_topic(self._prefix):
                self._answering = message.payload == b"online"
            else:
                continue
            self.seen_online |= self._answering
            self._news.set()
        self._link.acknowledge(message.packet_id for message in messages if message.packet_id)
