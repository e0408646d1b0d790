"""Checkpoints in a real bucket: their size, their fence, and what they leave behind."""

import random

import pytest

from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.checkpoints import Checkpoints, Fenced
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.log import Cursor
from dbs_service.cluster.provision import Provision
from dbs_service.errors import UserError


@pytest.fixture
async def bucket(node, configure):
    config = configure()
    async with node.connect(config) as connection:
        await Provision(config, connection, Layout(config)).set_up(False)
        yield Bucket(connection, Layout(config))


async def claim(bucket, stream="stream", tracking="tracking"):
    checkpoints = Checkpoints(bucket, 3, stream, tracking)
    return checkpoints, *await checkpoints.claim(Cursor())


async def test_a_checkpoint_may_be_larger_than_any_message(bucket):
    tracks = {f"tag{index}": random.Random(index).randbytes(100_000) for index in range(30)}
    tracks["huge"] = random.Random(0).randbytes(1_500_000)
    first, cursor, found = await claim(bucket)
    assert (cursor, found) == (Cursor(), {})
    await first.save(Cursor(7, 1.5), tracks)
    assert (await claim(bucket))[1:] == (Cursor(7, 1.5), tracks)


async def test_any_run_of_changes_is_restored_from_few_segments(bucket):
    rng, tracks = random.Random(1), {}
    owner, *_ = await claim(bucket)
    for sequence in range(1, 80):
        names = rng.sample(range(30), rng.randrange(4))
        changes = {str(n): rng.randbytes(20) if rng.random() < 0.8 else None for n in names}
        tracks = {name: state for name, state in (tracks | changes).items() if state}
        await owner.save(Cursor(sequence), changes)
        assert len(await bucket.keys("piece.>")) <= 4
        if sequence % 9 == 0:
            owner, *found = await claim(bucket)
            assert found == [Cursor(sequence), tracks]
    await owner.save(Cursor(80), dict.fromkeys(tracks))
    assert await bucket.keys("piece.>") == []


async def test_an_owner_that_was_replaced_changes_nothing(bucket):
    old, *_ = await claim(bucket)
    await old.save(Cursor(1), {"a": b"1"})
    assert not await old.is_fenced()
    new, *_ = await claim(bucket)
    assert await old.is_fenced()
    with pytest.raises(Fenced):
        await old.save(Cursor(2), {"a": b"stale"})
    await new.save(Cursor(3), {"b": b"3"})
    last, *found = await claim(bucket)
    assert found == [Cursor(3), {"a": b"1", "b": b"3"}]
    await last.save(Cursor(4), {"a": b"4", "b": b"4"})
    assert len(await bucket.keys("piece.>")) == 1


async def test_a_write_that_is_repeated_is_known_for_our_own(bucket):
    revision = await bucket.put("key", b"ours")
    assert await bucket.put("key", b"ours") == revision
    assert await bucket.put("key", b"theirs") is None


async def test_another_config_drops_the_tracks_and_another_stream_the_place_too(bucket):
    owner, *_ = await claim(bucket)
    await owner.save(Cursor(5), {"a": b"1"})
    assert (await claim(bucket, tracking="other"))[1:] == (Cursor(5), {})
    assert (await claim(bucket, stream="other"))[1:] == (Cursor(), {})


async def test_a_lost_piece_is_reported(bucket):
    owner, *_ = await claim(bucket)
    await owner.save(Cursor(5), {"a": b"1"})
    await bucket.purge("piece.>", before=10**9)
    with pytest.raises(UserError, match="checkpoint of partition 3 is damaged; restore"):
        await claim(bucket)
