"""What dbsmooth 0.1 left in a cluster: digests of its config, and checkpoints that name none."""

import asyncio
import shutil

import msgspec

from benchmarks import traffic
from benchmarks.cluster.rig import Worker
from dbs_service.cluster.bucket import Bucket
from dbs_service.cluster.layout import Layout
from dbs_service.cluster.provision import Provision, digests
from dbs_service.config.load import load_config
from dbs_service.engine import fingerprint
from dbs_service.store import Store
from tests.service import stored_state
from tests.service.flows import SMOOTHED, send
from tests.support.brokers import Client


async def store_as_released(node, config, tracks):
    async with node.connect(config) as connection:
        provision = Provision(config, connection, layout := Layout(config))
        await provision.set_up(False)
        await (bucket := Bucket(connection, layout)).purge(">", before=10**9)
        head = {
            "owner": "released",
            "stream": provision.identity,
            "tracking": fingerprint(config),
            "cursor": {"sequence": 0, "now": 0.0, "ticked": 0.0, "sourced": False},
            "segments": {"first": 1},
        }
        segment = {"live": list(tracks), "tracks": tracks}
        await bucket.put("settings", msgspec.json.encode(digests(config)))
        await bucket.put("piece.0.first.0", msgspec.msgpack.encode(segment))
        await bucket.put("head.0", msgspec.msgpack.encode(head))


def test_the_tracks_of_a_released_cluster_go_on(new_node, tmp_path):
    shutil.copytree(stored_state.FOLDER, folder := tmp_path / "stored")
    text = (site := folder / "site.toml").read_text() + "[cluster]\nreplicas = 1\npartitions = 1\n"
    site.write_text(text)
    with Store(folder) as store:
        tracks = dict(store.tracks())
    with new_node() as node, Client(node.broker, SMOOTHED, "dbs/tracks/+/events") as client:
        asyncio.run(store_as_released(node, load_config(site), tracks))
        options = (site, "--nats", node.url, "--mqtt", str(node.broker))
        site.write_text(text + "[motion]\nnoise = 3.0")
        assert "differs from the cluster's" in Worker(*options).refusal()
        site.write_text(text)
        with Worker(*options) as worker:
            worker.wait_for_log("took partition 0, with 1 tracks")
            send(client, list(traffic.steps(1, 100))[stored_state.CHECKPOINT :])
            worker.wait_for(lambda: len(client.heard(SMOOTHED)) >= 50)
    assert client.heard(SMOOTHED)[0]["t"] < traffic.START + stored_state.CHECKPOINT / 10 - 1
    assert not client.payloads("dbs/tracks/+/events")
