"""Decode, engine and encode, with their metrics and warnings, for any transport and any store.

`Dispatcher` turns a message into calls, and a `Shard` runs the calls for its share of the tracks.
"""

import time
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import msgspec

from dbs_service.config import Config
from dbs_service.config.snapshot import thaw
from dbs_service.decode import Decoder, Refusal
from dbs_service.encode import Encoder, Publication
from dbs_service.engine import Engine, Observer
from dbs_service.engine.observer import Outcome
from dbs_service.logs import Warnings
from dbs_service.messages import Filtered, Output, Reading, Smoothed
from dbs_service.metrics import Metrics, ShardMetrics
from dbs_service.text import quoted
from dbs_service.topics import uncovered
from dbs_service.user_model import describe_failure


class Add(msgspec.Struct, array_like=True, gc=False, tag="add"):
    """Readings of one track, and when they arrived."""

    track: str
    readings: list[Reading]
    now: float


class Tick(msgspec.Struct, array_like=True, gc=False, tag="tick"):
    """Time has passed while we listened."""

    now: float


class Resume(msgspec.Struct, array_like=True, gc=False, tag="resume"):
    """Time has passed while we did not listen, so it was no track's silence."""

    now: float


class Finish(msgspec.Struct, array_like=True, gc=False, tag="finish"):
    """No more readings will come."""


class Answer(msgspec.Struct, array_like=True, gc=False, tag="answer"):
    """A consumer of our output has spoken."""

    topic: str
    payload: bytes


class Recall(msgspec.Struct, array_like=True, gc=False, tag="recall"):
    """What the broker has kept for us about one track."""

    track: str
    payload: bytes
    now: float


class Reconfigure(msgspec.Struct, array_like=True, gc=False, tag="reconfigure"):
    """From here on, the config in this snapshot is in force."""

    snapshot: bytes


Call = Add | Tick | Resume | Finish | Answer | Recall | Reconfigure
"""An `Add` or a `Recall` is for the shard of its track, and every other call for all shards."""


class Dispatcher:
    """Decodes messages, and counts and logs what is refused."""

    def __init__(self, config: Config, metrics: Metrics) -> None:
        self._decoder = Decoder(config)
        self._encoder = Encoder(config)
        self._answered = self._encoder.subscriptions
        self._refused = metrics.refused
        self._warnings = Warnings()
        self.subscriptions = uncovered((*self._decoder.subscriptions, *self._answered))

    def calls(self, topic: str, payload: bytes, retained: bool, now: float) -> list[Call]:
        """What a message that arrived at `now` asks of the shards."""
        if self._answered:
            if (track := self._encoder.track_of(topic)) is not None:
                return [Recall(track, payload, now)]
            if topic in self._answered:
                return [Answer(topic, payload)]
        batches, refusals = self._decoder.decode(topic, payload, retained)
        for refusal in refusals:
            self._refused[refusal.reason] += refusal.count
            if not refusal.expected:
                self._warnings.warn(refusal.reason, topic, partial(_describe, refusal))
        return [Add(track, readings, now) for track, readings in batches]


Intake = Dispatcher
"""Another name for it, which released programs use."""


def _describe(refusal: Refusal) -> str:
    return f"refused ({refusal.reason}): {refusal.detail}"


class Results(NamedTuple):
    """`closed_at` has, for each filtered estimate, the `now` of the call that closed its step."""

    outputs: list[Output]
    publications: list[Publication]
    closed_at: list[float]


class Shard:
    """An engine and its encoder."""

    def __init__(self, config: Config, lag: float | None = None) -> None:
        self._metrics = ShardMetrics()
        self._encoder = Encoder(config)
        self._now = 0.0
        self._clock_offsets: dict[str, float] = {}
        self.engine = Engine(config, lag=lag, observer=_Watcher(self._metrics))

    @property
    def next_due(self) -> float:
        """A tick before this time does nothing."""
        return min(self.engine.next_due, self._encoder.next_due)

    def run(self, calls: Iterable[Call]) -> Results:
        """Make the calls in order."""
        began, engine = time.perf_counter(), self.engine
        results, encoded = Results([], [], []), 0
        for call in calls:
            if isinstance(call, Add):
                self._encoder.hear(call.track, call.readings)
                self._note(engine.add(call.track, call.readings, call.now), call.now, results)
            elif isinstance(call, Tick):
                self._note(engine.tick(call.now), call.now, results)
            elif isinstance(call, Resume):
                engine.resume(call.now)
            elif isinstance(call, Finish):
                self._note(engine.finish(), time.time(), results)
            elif isinstance(call, Reconfigure):
                config = thaw(call.snapshot)
                self._note(engine.reconfigure(config), self._now or time.time(), results)
                results.publications.extend(self._encode(results.outputs[encoded:]))
                old, self._encoder, encoded = self._encoder, Encoder(config), len(results.outputs)
                results.publications.extend(old.hand_over(self._encoder))
            elif isinstance(call, Recall):
                self._encoder.recall(call.track, call.payload, call.now)
            else:
                results.publications.extend(self._encoder.answer(call.topic, call.payload))
        results.publications.extend(self._encode(results.outputs[encoded:]))
        self._metrics.busy_seconds += time.perf_counter() - began
        return results

    def metrics(self) -> ShardMetrics:
        """The measurements so far."""
        self._metrics.statistics = self.engine.statistics(time.time())
        return self._metrics

    def _encode(self, outputs: list[Output]) -> list[Publication]:
        return self._encoder.encode(outputs, self._now) + self._encoder.tick(self._now)

    def _note(self, outputs: list[Output], now: float, results: Results) -> None:
        """Ages are by the track's own clock, which need not be near ours."""
        self._now = now
        results.outputs.extend(outputs)
        for output in outputs:
            if isinstance(output, Filtered):
                results.closed_at.append(now)
                self._clock_offsets[output.estimate.track] = output.estimate.t - now
            elif isinstance(output, Smoothed):
                self._note_ages(output)
            elif output.event == "ended":
                self._clock_offsets.pop(output.track, None)

    def _note_ages(self, output: Smoothed) -> None:
        if output.estimates and (track := output.estimates[0].track) in self._clock_offsets:
            track_time = time.time() + self._clock_offsets[track]
            for estimate in output.estimates:
                self._metrics.smoothed_age.observe(track_time - estimate.t)


class _Watcher(Observer):
    def __init__(self, metrics: ShardMetrics) -> None:
        self._metrics = metrics
        self._warnings = Warnings()

    def step(self, innovation: float, effective_share: float, disagreement: float) -> None:
        self._metrics.innovation.observe(innovation)
        self._metrics.effective_share.observe(effective_share)
        self._metrics.disagreement.observe(disagreement)

    def backward_pass(self, seconds: float) -> None:
        self._metrics.backward_pass.observe(seconds)

    def refused(self, track: str, sensor: str, outcome: Outcome, advice: str) -> None:
        def describe() -> str:
            return f"refused ({outcome}): track {quoted(track)}, sensor {quoted(sensor)}: {advice}"

        if outcome != "duplicate":
            self._warnings.warn(outcome, sensor, describe)

    def suspected(self, track: str, finding: str) -> None:
        self._warnings.warn("suspected", finding, lambda: f"track {quoted(track)}: {finding}")

    def failed(self, track: str, error: Exception) -> None:
        self._warnings.warn(
            "failed", track, lambda: f"track {quoted(track)} starts anew: {describe_failure(error)}"
        )
