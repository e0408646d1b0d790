"""The faults, one after another under load, and the comparison with a single process."""

import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from benchmarks import traffic
from benchmarks.cluster.rig import Ingest, Rig, Subscriber, Tags
from tests.support.brokers import wait_until

_TAIL_SECONDS = 60.0


def kill_a_worker(rig: Rig) -> None:
    """SIGKILL, and the others take its partitions."""
    rig.workers.pop(0).kill()


def add_a_worker(rig: Rig) -> None:
    """The others hand it its share."""
    rig.add_worker()
    rig.workers[-1].wait_ready()


def freeze_a_worker(rig: Rig) -> None:
    """SIGSTOP, and SIGCONT once the others run all the partitions. It must meet the fence."""
    frozen = rig.workers.pop(0)
    frozen.process.send_signal(signal.SIGSTOP)
    logged = len(frozen.log)
    rig.wait_spread()
    frozen.process.send_signal(signal.SIGCONT)
    frozen.wait_for(lambda: "another worker took" in frozen.log[logged:], "meeting the fence")
    rig.workers.append(frozen)


def stop_a_worker(rig: Rig) -> None:
    """SIGTERM, and it hands its partitions over."""
    worker = rig.workers.pop(0)
    assert worker.stop() == 0, worker.log


def kill_the_ingest(rig: Rig) -> None:
    """SIGKILL, and another takes up its session."""
    assert rig.ingest
    rig.ingest.kill()
    rig.ingest = rig.start(Ingest).wait_ready()


def kill_a_node(rig: Rig) -> None:
    """SIGKILL to the node that takes the readings, and it stays down."""
    rig.nodes.kill(rig.leader)


Fault = Callable[[Rig], None]


class Recovery(NamedTuple):
    """`pause` is the longest time that any track went without a new estimate."""

    fault: str
    pause: float
    partitions: list[int]


class Outcome(NamedTuple):
    """Counts of smoothed estimates. One that differs by a byte is both `missing` and `wrong`."""

    recoveries: list[Recovery]
    readings_repeated: int
    expected: int
    missing: int
    wrong: int
    repeats: int
    qualities: set[int]


def run(rig: Rig, faults: Sequence[Fault], tracks: int, calm: float) -> Outcome:
    """Inflict each fault, with `calm` seconds of readings between a recovery and the next."""
    subscriber = rig.subscriber()
    tags = rig.tags(range(tracks))
    _wait_caught_up(tags, subscriber, calm)
    recoveries = []
    for fault in faults:
        subscriber.take_longest_pause()
        fault(rig)
        _wait_caught_up(tags, subscriber, 0.0)
        partitions = rig.wait_spread()
        _wait_caught_up(tags, subscriber, calm)
        name = fault.__name__.replace("_", " ")
        recoveries.append(Recovery(name, subscriber.take_longest_pause(), partitions))
    tags.stop()
    expected = rig.expected(tags)
    with suppress(AssertionError):
        wait_until(lambda: time.sleep(0.2) or expected <= subscriber.distinct, "", _TAIL_SECONDS)
    heard = subscriber.smoothed[:]
    return Outcome(
        recoveries,
        tags.repeats,
        len(expected),
        len(expected - set(heard)),
        sum(message not in expected for message in heard),
        len(heard) - len(set(heard)),
        subscriber.qualities,
    )


def _wait_caught_up(tags: Tags, subscriber: Subscriber, ahead: float) -> None:
    """Wait for every track's filtered estimate of the time that is `ahead` seconds from now."""
    t = traffic.START + tags.steps * traffic.STEP + ahead
    wait_until(
        lambda: all(subscriber.newest.get((track, "filtered"), 0.0) >= t for track in tags.sent),
        "every track to catch up",
    )
