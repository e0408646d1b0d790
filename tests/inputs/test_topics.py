import pytest

from dbs_service.topics import escape, track_topic
from tests.support.brokers import Client, not_on_rabbitmq, wait_until

ORDINARY = ["AA:BB:CC:00:11:22", "tag-1", "cart_7", "Jürgen", "標籤", "10.0.0.7", "a@b", "=1"]
AWKWARD = [
    *("a/b", "/", "+", "#", "a b", " ", "a\nb", "\t", "\0", "<b>&amp;", "%", "%2F", "*", ">"),
    *("a.*.>", ".", "..", ".a", "a.", "a..b", "$SYS", "\x7f", "\x85", "\ufffe", "\u202e", "\\"),
    "\U0010ffff" * 256,
]


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_ids_are_unchanged(name):
    assert escape(name) == name


@not_on_rabbitmq
def test_any_id_has_a_topic_of_its_own_on_both_brokers(any_broker):
    topics = [track_topic("dbs", name, "smoothed") for name in ORDINARY + AWKWARD]
    with (
        Client(any_broker.broker, "dbs/tracks/+/smoothed") as wildcard,
        Client(any_broker.broker, *topics) as exact,
    ):
        for topic in topics:
            wildcard.publish(topic, topic)
        for client in (wildcard, exact):
            wait_until(lambda c=client: len(c.messages) >= len(topics), timeout=20)
            heard = [(message.topic, message.payload.decode()) for message in client.messages]
            assert sorted(heard) == sorted(zip(topics, topics, strict=True))
