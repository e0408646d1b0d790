"""The inbox, the receipts and the outbox, each on its own."""

import random

import pytest

from dbs_service.encode import Publication
from dbs_service.metrics import Metrics
from dbs_service.mqtt import History, Message
from dbs_service.serve import inbox as inbox_module
from dbs_service.serve.inbox import Inbox
from dbs_service.serve.outbox import Outbox
from dbs_service.serve.receipts import Receipts
from dbs_service.store import Mark, Parcel, Store


class FakeLink:
    def __init__(self):
        self.published, self.acknowledged = [], []
        self.sent = self.confirmed = 0
        self.congested = self.lost = self.paused = self.wary = False
        self.live = True

    def publish(self, publications):
        self.published += publications
        self.sent += sum(item.qos for item in publications)

    def acknowledge(self, packet_ids):
        self.acknowledged += packet_ids

    def is_live(self):
        return self.live

    def pause(self, paused):
        self.paused = paused


class Clock:
    now = 1000.0

    def time(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(inbox_module, "time", clock := Clock())
    return clock


def listening(capacity=10**6):
    inbox = Inbox(capacity, metrics := Metrics(2.0))
    inbox.listen_to(link := FakeLink())
    return inbox, link, metrics.messages


def kinds(inbox):
    return [type(waiting.entry).__name__ for waiting in inbox.take()]


def test_an_acknowledgement_stays_on_its_own_link():
    inbox, old, counts = listening()
    inbox.receive(old, [Message("t", b"old", packet_id=7)])
    inbox.listen_to(new := FakeLink())
    inbox.receive(new, [Message("t", b"new", packet_id=7)])
    assert [waiting.link for waiting in inbox.take() if waiting.link] == [old, new]
    inbox.acknowledge(old, [7])
    assert (old.acknowledged, new.acknowledged) == ([7], [])

    inbox.receive(new, [Message("t", b"new", packet_id=7, redelivered=True)])
    assert (inbox.depth, counts["redelivered"]) == (0, 1)


def test_a_full_inbox_drops_qos_0_and_stops_reading_at_qos_1():
    inbox, link, counts = listening(capacity=100_000)
    for _ in range(200):
        inbox.receive(link, [Message("t", bytes(799))])
    assert (inbox.depth, counts["dropped"], link.paused) == (100, 100, False)
    inbox.receive(link, [Message("t", b"", packet_id=1)])
    assert (inbox.depth, link.paused) == (101, True)
    inbox.take()
    assert not link.paused


@pytest.mark.parametrize(
    ("seconds", "entries"), [(0.5, ["Tick"]), (300, ["Resume", "Tick"]), (-60, ["Resume", "Tick"])]
)
def test_a_stall_or_a_stepped_clock_is_not_silence(clock, seconds, entries):
    inbox, _, _ = listening()
    inbox.tick(due=float("inf"))
    assert kinds(inbox) == ["Resume"]
    clock.now += seconds
    inbox.tick(due=0)
    assert kinds(inbox) == entries


def test_time_stands_still_while_we_hold_the_broker_back_or_have_none(clock):
    inbox, link, _ = listening()
    inbox.receive(link, [Message("t", b"", packet_id=1)])
    inbox.take()
    for _ in range(10):
        clock.now += 0.5
        inbox.tick(due=0)
    assert kinds(inbox) == []
    inbox.acknowledge(link, [1])
    inbox.tick(due=0)
    assert kinds(inbox) == ["Resume", "Tick"]
    inbox.listen_to(None)
    inbox.tick(due=0)
    assert kinds(inbox) == []


def test_time_stands_still_while_the_broker_does_not_answer(clock):
    inbox, link, _ = listening()
    inbox.tick(due=0)
    inbox.take()
    for silence, entries in ((2, ["Tick"]), (5, ["Resume", "Tick"])):
        link.live = False
        for _ in range(2 * silence):
            clock.now += 0.5
            inbox.tick(due=0)
        assert kinds(inbox) == []
        link.live = True
        inbox.tick(due=0)
        assert kinds(inbox) == entries


@pytest.mark.parametrize(
    ("second", "new"),
    [
        (Message("t", b"1", packet_id=5, redelivered=True), False),
        (Message("t", b"1", packet_id=5), True),
        (Message("t", b"1", packet_id=6, redelivered=True), True),
        (Message("t", b"2", packet_id=5, redelivered=True), True),
        (Message("u", b"1", packet_id=5, redelivered=True), True),
    ],
)
def test_a_repeat_has_the_flag_the_id_and_the_content(second, new):
    before = Receipts({})
    assert before.new_among([Message("t", b"1", packet_id=5)], "old link")
    assert Receipts(before.digests).new_among([second], "link") == [second] * new
    assert before.new_among([second], "new link") == [second] * new


@pytest.mark.parametrize(
    ("last_id", "session_present", "packet_ids", "count"),
    [
        (0, False, [1, 2, 4, 5], 2),
        (0, False, [2], 0),
        (0, False, [31007, 31008], 2),
        (0, True, [5, 6], 2),
        (7, True, [9], 0),
        (7, True, [-3, -7, -8, 9], 4),
        (65535, True, [1, 2], 2),
        (60000, True, [-1, -2, 3], 3),
        (0, False, [1, 2, 1, 3, 6], 5),
    ],
)
def test_a_skipped_packet_id_is_a_gap_only_where_ids_count_up(
    last_id, session_present, packet_ids, count
):
    """A negative id stands for a redelivery."""
    (numbering := History(last_id=last_id).numbering).begin(True, session_present)
    messages = [Message("t", b"", False, abs(each), each < 0) for each in packet_ids]
    assert numbering.before_gap(messages) == count


def test_a_gap_that_no_new_connection_fills_is_let_be():
    numbering, counts = History(last_id=7).numbering, []
    for _ in range(4):
        numbering.begin(True, True)
        counts.append(numbering.before_gap([Message("t", b"", packet_id=n) for n in (9, 11, 20)]))
    assert counts == [0, 0, 0, 3]


def test_an_id_that_has_gone_round_is_no_repeat():
    receipts = Receipts({})
    all_round = [Message("t", b"", packet_id=n) for n in range(1, 65536)]
    assert receipts.new_among(all_round, "link") == all_round
    assert receipts.new_among([Message("t", b"", packet_id=1, redelivered=True)], "new link")


def test_a_second_try_on_the_same_link_is_known_under_a_new_id():
    first = [Message("t", b"a", packet_id=1), Message("t", b"b", packet_id=2)]
    again = [Message("t", b"a", False, 3, True), Message("t", b"left over", False, 4, True)]
    assert Receipts({}).new_among(first + again, "link") == first + again[1:]


def test_renumbered_repeats_are_known_only_while_they_lead():
    receipts = Receipts({})
    receipts.doubt(Message("t", payload, packet_id=9) for payload in (b"a", b"b", b"b"))
    again = [Message("t", p, False, n, True) for n, p in enumerate((b"b", b"c", b"b"), 1)]
    assert receipts.new_among(again, "link") == again[1:]


@pytest.mark.parametrize("seed", range(20))
def test_every_parcel_is_confirmed_in_order_through_checkpoints_and_lost_links(seed):
    rng, made, confirmed, number, mark = random.Random(seed), 0, [], 0, 0
    first_of = {}
    outbox, link = Outbox(0, 0, Metrics(2.0)), FakeLink()
    outbox.send_through(link)
    with Store(None) as store:
        for turn in range(100_000):
            action = rng.randrange(10) if turn < 300 else rng.choice((5, 9))
            if action < 5:
                number, count = number + 1, rng.choice((0, 1, 5, 300))
                items = [Publication("t", b"%d" % (made + n), 1) for n in range(count)]
                outbox.release(Parcel(number, items))
                first_of[number], made = made, made + count
            elif action < 7:
                upto = rng.randint(link.confirmed, link.sent)
                confirmed += [int(item.payload) for item in link.published[link.confirmed : upto]]
                link.confirmed = upto
            elif action == 7:
                store.checkpoint(Mark(number), [], outbox.unsaved(mark, number), outbox.delivered)
                outbox.shelve(mark := number)
            elif action == 8:
                outbox.send_through(link := FakeLink())
            elif outbox.needs_shelved:
                outbox.unshelve(store.parcels(outbox.fetched))
            outbox.pump()
            assert first_of.get(outbox.delivered + 1, made) <= max(confirmed, default=-1) + 1
            if turn > 300 and outbox.empty:
                break
    assert list(dict.fromkeys(confirmed)) == list(range(made))
    assert (outbox.delivered, outbox.depth) == (number, 0)


def test_output_for_an_absent_broker_leaves_memory_or_is_counted():
    outbox = Outbox(0, 0, metrics := Metrics(2.0))
    for number in range(1, 21):
        outbox.hurry([Publication("t", bytes(10**6))])
        outbox.release(Parcel(number, [Publication("t", bytes(10**6), 1)]))
    assert outbox.overflowing
    outbox.shelve(20)
    assert (outbox.depth, outbox.overflowing, outbox.full, outbox.delivered) == (0, False, True, 0)
    outbox.send_through(link := FakeLink())
    assert (len(link.published), metrics.outputs_dropped) == (4, 16)
