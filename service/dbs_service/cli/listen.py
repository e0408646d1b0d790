"""`dbsmooth check --listen`: what arrives, what it decodes to, and why anything is left out."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from dbs_service.cli._common import say
from dbs_service.cli._watch import watch
from dbs_service.config import Config, resolve
from dbs_service.decode import Decoder, fields
from dbs_service.decode.payload import check_size, parse
from dbs_service.decode.presets import presets_reading
from dbs_service.decode.refusals import Refused
from dbs_service.endpoints import find_broker
from dbs_service.engine import intake
from dbs_service.messages import Reading
from dbs_service.mqtt import BrokerError, Message, connect
from dbs_service.text import conceal, counted, listed, printable, quoted, suggestion
from dbs_service.topics import covers, output_filters

_REPEAT_SECONDS = 5.0
_READINGS_SHOWN = 6
_KEYS_SHOWN = 12
_OTHER_TOPICS_SHOWN = 12
_REMEMBERED = 10_000


def listen(config: Config, mqtt_url: str | None, duration: float | None = None) -> None:
    """Explain the broker's traffic until Ctrl-C, then sum it up."""
    broker, listener = find_broker(config, mqtt_url), _Listener(config)
    topics, limit = listener.decoder.subscriptions, config.limits.payload_bytes

    tasks = []

    async def look_around() -> None:
        """On a connection of its own, as a broker may hang up on a client that asks for `#`."""
        with suppress(BrokerError):
            async with connect(broker, payload_limit=limit) as link:
                await link.subscribe(["#"])
                async for message in link.messages():
                    listener.overhear(message)

    def ready() -> None:
        say(f"Listening on {broker} to {listed(topics)}. Ctrl-C ends it.")
        tasks.append(asyncio.create_task(look_around()))

    watch(broker, topics, limit, duration, ready=ready, hear=listener.hear)
    for line in listener.summary():
        say(line)


class _Listener:
    """Prints a topic's first message, and then one every few seconds or when its fate changes."""

    def __init__(self, config: Config) -> None:
        self.decoder = Decoder(config)
        self._config = config
        self._known = (*self.decoder.subscriptions, *output_filters(config.mqtt.prefix))
        self._intake = intake.intake_for(config)
        self._shown: dict[object, float] = {}
        self._messages = 0
        self._tracks: dict[str, Counter[str]] = {}
        self._reasons: Counter[str] = Counter()
        self._advice: dict[str, str] = {}
        self._other_topics: set[str] = set()
        self._presets: set[str] = set()

    def hear(self, message: Message) -> None:
        """Explain a message that the service would receive."""
        self._messages += 1
        batches, refusals = self.decoder.decode(message.topic, message.payload, message.retained)
        used: list[tuple[str, Reading]] = []
        faults: dict[str, str] = {refusal.reason: refusal.detail for refusal in refusals}
        for refusal in refusals:
            self._reasons[refusal.reason] += refusal.count
        for track, readings in batches:
            for reading in self._intake.separate(readings):
                if outcome := self._judge(reading):
                    self._reasons[outcome[0]] += 1
                    faults.setdefault(*outcome)
                else:
                    used.append((track, reading))
                    if track in self._tracks or len(self._tracks) < _REMEMBERED:
                        self._tracks.setdefault(track, Counter())[reading.sensor] += 1
        self._advice.update(faults)
        if self._is_news((message.topic, *faults)):
            self._show(message, used, faults)

    def overhear(self, message: Message) -> None:
        """Mention a topic that the service would not subscribe to."""
        topic = message.topic
        if topic in self._other_topics or any(covers(known, topic) for known in self._known):
            return
        presets = presets_reading(topic)
        if len(self._other_topics) < _OTHER_TOPICS_SHOWN or not self._presets.issuperset(presets):
            hint = f'; add [[inputs]] with preset = "{presets[0]}"' if presets else ""
            self._show(message, [], {"other_topic": f"no input reads this topic{hint}"})
        self._presets.update(presets)
        if len(self._other_topics) < _REMEMBERED:
            self._other_topics.add(topic)

    def summary(self) -> Iterator[str]:
        """The lines that close a run."""
        total = sum(sensors.total() for sensors in self._tracks.values())
        yield ""
        yield (
            f"{counted(self._messages, 'message')} gave {counted(total, 'usable reading')} "
            f"of {counted(len(self._tracks), 'track')}."
        )
        for track in sorted(self._tracks, key=lambda name: -self._tracks[name].total())[:20]:
            sensors = self._tracks[track]
            yield f"  {quoted(track)}: {counted(sensors.total(), 'reading')} from {listed(sensors)}"
        for reason, count in self._reasons.most_common():
            yield f"Left out, {count:,} {reason}: {self._advice[reason]}"
        heard = {resolve.ANY_SENSOR}.union(*self._tracks.values())
        if total and (silent := [name for name in self._config.sensors if name not in heard]):
            yield f"Nothing came from these sensors: {listed(silent)}."
        if self._other_topics:
            yield f"No input reads {counted(len(self._other_topics), 'other topic')}."
        if self._presets:
            yield f"Presets that would read some of them: {listed(sorted(self._presets))}."
        if not self._messages and not self._other_topics:
            yield "Nothing arrived. Check that the devices use this broker and may publish to it."

    def _judge(self, reading: Reading) -> tuple[str, str] | None:
        """Why the track engine would refuse a reading, whatever its time."""
        try:
            self._intake.row(reading, 0.0, 0.0)
        except intake.Refusal as refusal:
            advice = f"sensor {quoted(conceal(reading.sensor))}: {refusal.advice}"
            if refusal.outcome == "unknown_sensor":
                advice += f", or {suggestion(reading.sensor, self._config.sensors)}"
            return refusal.outcome, advice
        return None

    def _is_news(self, key: object) -> bool:
        now = time.monotonic()
        if key in self._shown and now < self._shown[key] + _REPEAT_SECONDS:
            return False
        if len(self._shown) >= _REMEMBERED:
            self._shown.clear()
        self._shown[key] = now
        return True

    def _show(
        self, message: Message, used: list[tuple[str, Reading]], faults: dict[str, str]
    ) -> None:
        try:
            check_size(message.payload, self._config.limits)
            content = _outline(parse(message.payload, self._config.limits))
        except Refused:
            content = counted(len(message.payload), "byte")
        topic = printable(conceal(message.topic), 120) + " (retained)" * message.retained
        say(f"{topic}  {printable(conceal(content), 400)}")
        for track, reading in used[:_READINGS_SHOWN]:
            say(f"    track {quoted(track)}: {_describe(reading)}")
        if len(used) > _READINGS_SHOWN:
            say(f"    and {len(used) - _READINGS_SHOWN:,} more")
        for reason, detail in faults.items():
            say(f"    left out ({reason}): {detail}")


def _outline(node: Any, depth: int = 0) -> str:
    """A payload's keys and numbers. Its strings stay hidden, as they may be keys or tokens."""
    if isinstance(node, dict):
        if depth > 4:
            return "{...}"
        shown = list(node.items())[:_KEYS_SHOWN]
        entries = [f"{str(key)[:40]}: {_outline(value, depth + 1)}" for key, value in shown]
        return "{" + ", ".join(entries + ["..."] * (len(node) > _KEYS_SHOWN)) + "}"
    if isinstance(node, list):
        first = _outline(node[0], depth + 1) if node and depth <= 4 else ""
        return f"[{first}{f', {len(node) - 1} more' if len(node) > 1 else ''}]"
    if node is None or isinstance(node, bool):
        return {None: "null", True: "true", False: "false"}[node]
    return str(node) if isinstance(node, int | float) else "text"


def _describe(reading: Reading) -> str:
    parts = [f"sensor {quoted(reading.sensor)}"]
    if reading.reference is not None:
        parts.append(f"reference {quoted(reading.reference)}")
    for name in fields.NUMBERS:
        if isinstance(value := getattr(reading, name), list):
            parts.append(counted(len(value), "value"))
        elif value is not None:
            parts.append(f"{name} {value:.10g}")
    if reading.t is None:
        return ", ".join([*parts, "at the time of arrival"])
    age = time.time() - reading.t
    return ", ".join([*parts, f"stamped {abs(age):,.1f} s {'ago' if age >= 0 else 'ahead'}"])
