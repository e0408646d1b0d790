"""The payloads of the service's own topics."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial

import msgspec

from dbs_service.config import Config
from dbs_service.encode.home_assistant import HomeAssistant
from dbs_service.encode.publication import Publication
from dbs_service.messages import Estimate, Filtered, Output, Reading, Smoothed, StateEstimate
from dbs_service.topics import readings_topic, track_topic

_ARRAY_BYTES = 512 * 1024  # NATS takes at most twice this
_CACHED_TOPICS = 1 << 15


def encode_readings(prefix: str, track: str, readings: Sequence[Reading]) -> Publication:
    """A native message that decodes to exactly these readings."""
    payload = msgspec.json.encode(readings[0] if len(readings) == 1 else readings)
    return Publication(readings_topic(prefix, track), payload, 1)


class Encoder:
    """Turns the engine's outputs into messages.

    The caller also subscribes to `subscriptions`, and hands what arrives there to `answer`, or to
    `recall` if it is about one track. It calls `tick` once the time is `next_due`.
    """

    def __init__(self, config: Config) -> None:
        output = config.output
        codec = msgspec.msgpack.Encoder() if output.format == "msgpack" else msgspec.json.Encoder()
        self._dump: Callable[[object], bytes] = codec.encode
        self._topic = lru_cache(_CACHED_TOPICS)(partial(track_topic, config.mqtt.prefix))
        self._filtered_arrays = "filtered" in output.arrays
        self._smoothed_arrays = "smoothed" in output.arrays
        self._home = HomeAssistant(config) if output.home_assistant else None
        self.subscriptions: tuple[str, ...] = self._home.subscriptions if self._home else ()

    def encode(self, outputs: Iterable[Output], now: float | None = None) -> list[Publication]:
        """The messages for these outputs, made at `now`. Each topic's messages keep their order."""
        dump, topic = self._dump, self._topic
        messages: list[Publication] = []
        gathered: dict[str, list[Estimate | StateEstimate]] = {}
        for output in outputs:
            if isinstance(output, Filtered):
                estimate = output.estimate
                if self._filtered_arrays:
                    gathered.setdefault(estimate.track, []).append(estimate)
                else:
                    messages.append(Publication(topic(estimate.track, "filtered"), dump(estimate)))
            elif isinstance(output, Smoothed):
                messages += self._smoothed(output.estimates)
            else:
                messages += self._filtered(output.track, gathered.pop(output.track, []))
                messages.append(Publication(topic(output.track, "events"), dump(output), 1))
            if self._home is not None:
                messages += self._home.follow(output, now)
        for track, estimates in gathered.items():
            messages += self._filtered(track, estimates)
        return messages

    def answer(self, topic: str, payload: bytes) -> list[Publication]:
        """The reply to a message on one of `subscriptions`."""
        return self._home.answer(topic, payload) if self._home else []

    def hear(self, track: str, readings: Sequence[Reading]) -> None:
        """Take note of readings that the engine is given."""
        if self._home:
            self._home.accuracies.hear(track, readings)

    def track_of(self, topic: str) -> str | None:
        """The track that a message on one of `subscriptions` is about, if it is about one."""
        return self._home.track_of(topic) if self._home else None

    def recall(self, track: str, payload: bytes, now: float) -> None:
        """Take in what an earlier run left at the broker about a track."""
        if self._home:
            self._home.recall(track, payload, now)

    @property
    def next_due(self) -> float:
        """A tick before this time does nothing."""
        return self._home.next_due if self._home else math.inf

    def tick(self, now: float) -> list[Publication]:
        """The messages that the passing of time calls for."""
        return self._home.tick(now) if self._home else []

    def hand_over(self, successor: "Encoder") -> list[Publication]:
        """Make way for the encoder of another config."""
        return self._home.hand_over(successor._home) if self._home else []

    def _filtered(self, track: str, estimates: Sequence[object]) -> list[Publication]:
        topic = self._topic(track, "filtered")
        return [Publication(topic, payload) for payload in self._arrays(estimates)]

    def _smoothed(self, estimates: Sequence[Estimate | StateEstimate]) -> list[Publication]:
        if not estimates:
            return []
        topic = self._topic(estimates[0].track, "smoothed")
        payloads = self._arrays(estimates) if self._smoothed_arrays else map(self._dump, estimates)
        return [Publication(topic, payload, 1) for payload in payloads]

    def _arrays(self, estimates: Sequence[object]) -> Iterator[bytes]:
        """One array, or several where one would be too large for a broker."""
        payload = self._dump(estimates)
        if len(payload) > _ARRAY_BYTES and (half := len(estimates) // 2):
            yield from self._arrays(estimates[:half])
            yield from self._arrays(estimates[half:])
        elif estimates:
            yield payload
