"""The state on disk: its format, damage, and configs that change."""

import re
import shutil
import sqlite3
import tomllib
from contextlib import closing

import msgspec
import pytest

from benchmarks import traffic
from dbs_service.config import Config, resolve
from dbs_service.config.load import load_config
from dbs_service.config.snapshot import freeze, thaw
from dbs_service.encode import Publication
from dbs_service.errors import UserError
from dbs_service.mqtt import Message
from dbs_service.stages import Tick
from dbs_service.store import FORMAT_VERSION, Arrival, Batch, Mark, Parcel, Store, StoreWriteError
from dbs_service.store.adoption import adopt
from dbs_service.succession import successor
from tests.service import stored_state
from tests.service.flows import SMOOTHED, send
from tests.support.brokers import Client
from tests.support.service import Serve

BATCHES = [
    Batch(number, [Arrival(1.5, [Message("t", b"reading", packet_id=number)]), Tick(2.5)])
    for number in (1, 2, 3, 4)
]
PARCEL = Parcel(2, [Publication("out", b"estimate", 1)])
TRACKS = {"a": b"tracked" * 5000, "\0é": b"other"}


@pytest.fixture
def folder(tmp_path, site):
    with Store(folder := tmp_path / "state") as store:
        adopt(store, load_config(site), None, False)
        store.append(BATCHES[:1], 0)
        store.append(BATCHES[1:3], 0)
        store.stage(2, TRACKS)
        store.checkpoint(Mark(2, 2.5, {2: 99}, store.mark().snapshot), [], [PARCEL], 1)
        store.append(BATCHES[3:], 1)
    return folder


def test_what_was_stored_comes_back_and_the_rest_is_pruned(folder, site):
    with Store(folder) as store:
        assert store.mark() == Mark(2, 2.5, {2: 99}, freeze(load_config(site)))
        assert store.journal() == (BATCHES[2:], 1)
        assert dict(store.tracks()) == TRACKS
        assert store.parcels(1) == [PARCEL]
        store.stage(4, {"\0é": b"newer"})
        store.checkpoint(Mark(4), ["a"], [], 4)
        assert list(store.tracks()) == [("\0é", b"newer")]
        assert store.parcels(0) == []
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        assert db.execute("SELECT count(*) FROM journal").fetchone() == (0,)


def test_tracks_of_an_unfinished_checkpoint_are_void(folder):
    with Store(folder) as store:
        store.stage(3, {"a": b"newer", "b": b"new"})
    with Store(folder) as store:
        store.checkpoint(Mark(4), [], [], 4)
        assert dict(store.tracks()) == TRACKS


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"not a database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:100] + bytes(len(data) - 100),
        lambda data: data.replace(b"tracked", b"trackes", 1),
        lambda data: data.replace(b"reading", b"readins"),
        lambda data: data.replace(b"estimate", b"estimata"),
        lambda data: data.replace(b"TABLE outbox", b"TABLE \xffutbox"),
    ],
)
def test_a_corrupt_store_is_named_and_left_as_it_is(folder, damage):
    path = folder / "state.sqlite"
    path.write_bytes(damaged := damage(path.read_bytes()))
    for _ in range(2):
        with pytest.raises(UserError, match=r"state\.sqlite is corrupt .* --state"):
            Store(folder)
    assert path.read_bytes() == damaged


def test_a_gap_in_the_journal_is_corruption(folder):
    with closing(sqlite3.connect(folder / "state.sqlite")) as db, db:
        db.execute("DELETE FROM journal WHERE number = 3")
    with pytest.raises(UserError, match="a part of its journal is missing"):
        Store(folder)


def test_a_later_format_is_refused(folder):
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(UserError, match=r"format version 3.* upgrade"):
        Store(folder)


def test_a_folder_has_one_user_at_a_time(folder):
    with Store(folder), pytest.raises(UserError, match="in use by another dbsmooth"):
        Store(folder)
    Store(folder).close()


def test_a_file_is_no_folder(site):
    with pytest.raises(UserError, match="name a writable folder"):
        Store(site)


def test_a_write_to_a_full_disk_changes_nothing_and_can_be_repeated(folder):
    write = (Mark(4), ["a"], [Parcel(4, [Publication("out", bytes(10**6), 1)])], 2)
    with Store(folder) as store:
        store._db.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreWriteError, match="disk is full"):
            store.checkpoint(*write)
        assert (store.journal(), dict(store.tracks())) == ((BATCHES[2:], 1), TRACKS)
        store._db.execute("PRAGMA max_page_count = 10000")
        store.checkpoint(*write)
        assert store.mark().number == 4


@pytest.mark.parametrize(
    "change", ["[site]\ndimensions = 3", "[smoother]\nstep = 0.3", '[smoother]\nexchange = "paper"']
)
def test_what_no_track_outlives_is_refused_until_it_is_accepted(folder, site, change):
    changed = msgspec.convert(tomllib.loads(site.read_text() + change), Config)
    with Store(folder) as store:
        before = store.identity(), store.mark()
        key = ".".join(re.findall(r"\w+", change)[:2])
        with pytest.raises(UserError, match=rf"config has changed \({key}\).*--accept-changes"):
            adopt(store, changed, None, False)
        assert not list(folder.glob("before-*"))
        adopt(store, changed, None, True)
        assert (store.identity(), store.mark(), dict(store.tracks())) == (*before, TRACKS)
    (copy,) = folder.glob("before-*")
    with Store(copy) as old:
        assert (old.identity(), old.mark(), dict(old.tracks())) == (*before, TRACKS)


def test_tracks_keep_their_step_where_a_new_sensor_would_change_the_default(caplog):
    radio = {"A": {"kind": "rssi", "position": [0, 0]}}
    old = msgspec.convert({"sensors": radio}, Config)
    new = msgspec.convert({"sensors": radio | {"B": {"kind": "range", "position": [1, 0]}}}, Config)
    steps = [resolve.timing(config).step for config in (old, new)]
    kept = [thaw(successor(freeze(old), new, None, accept)) for accept in (False, True)]
    assert [resolve.timing(config).step for config in kept] == steps and steps[0] != steps[1]
    assert "the tracks keep their step" in caplog.text


def test_a_stored_config_holds_no_password():
    config = msgspec.convert({"mqtt": {"url": "mqtt://me:hunter2@host", "prefix": "hall"}}, Config)
    assert b"hunter2" not in freeze(config) and thaw(freeze(config)).mqtt.prefix == "hall"


def test_tracks_whose_own_model_is_gone_do_not_bar_the_start(folder, site):
    with Store(folder) as store:
        store.set_snapshot(freeze(msgspec.convert({"model": {"factory": "gone:build"}}, Config)))
        adopt(store, load_config(site), None, True)
        assert (dict(store.tracks()), store.mark().snapshot) == ({}, freeze(load_config(site)))


def test_state_of_format_version_1_is_migrated_under_its_own_config_alone(tmp_path):
    shutil.copytree(stored_state.FOLDER, folder := tmp_path / "stored")
    config = load_config(folder / "site.toml")
    changed = load_config(traffic.write_site(tmp_path, "[motion]\nnoise = 3.0"))
    with Store(folder) as store:
        tracks = dict(store.tracks())
        with pytest.raises(UserError, match="start once with the old config"):
            adopt(store, changed, None, False)
        adopt(store, config, None, False)
        assert (folder / "state.sqlite").read_bytes()[60:64] == (2).to_bytes(4)
        adopt(store, changed, None, False)
        assert dict(store.tracks()) == tracks and thaw(store.mark().snapshot) == config


def test_changes_that_leave_the_numbers_alone_need_no_leave(folder):
    harmless = '[http]\nlisten = ":9"\n[output]\nformat = "msgpack"\n[mqtt]\nurl = "mqtt://[::1]"'
    with Store(folder) as store:
        adopt(store, load_config(traffic.write_site(folder.parent, harmless)), 2.0, False)
        assert dict(store.tracks()) == TRACKS
        store.checkpoint(Mark(4), TRACKS, [], 4)
        adopt(store, load_config(traffic.write_site(folder.parent)), 9.0, False)
    assert not list(folder.glob("before-*"))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_state_of_each_format_version_still_resumes(tmp_path, mosquitto, version):
    """Its outbox, its journal and its track each hold a part of the estimates."""
    shutil.copytree(
        stored_state.FOLDER.with_name(f"state_v{version}"), folder := tmp_path / "stored"
    )
    with (
        Client(mosquitto.broker, SMOOTHED, "dbs/tracks/+/events") as client,
        Serve(folder / "site.toml", "--mqtt", mosquitto.url, "--state", folder) as service,
    ):
        send(client, list(traffic.steps(1, stored_state.STEPS + 60))[stored_state.STEPS :])
        service.wait_for(lambda: len(client.payloads(SMOOTHED)) >= stored_state.STEPS + 20)
    estimates = client.heard(SMOOTHED)
    times = [round(traffic.START + step / 10, 1) for step in range(len(estimates))]
    assert [estimate["t"] for estimate in estimates] == times
    assert [event["event"] for event in client.heard("dbs/tracks/+/events")] == ["started"]
    assert {estimate["status"] for estimate in estimates[stored_state.STEPS // 2 :]} == {"tracking"}
