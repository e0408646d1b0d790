"""`worker` and `ingest`, run as a user runs them, on one node."""

import json
import signal

import pytest

from benchmarks import traffic
from benchmarks.cluster.rig import Ingest, Worker
from tests.service.flows import PATIENT, SMOOTHED, send
from tests.support.brokers import Client, Mosquitto, wait_until

SITE = """
[sensors.tag]
kind = "position"

[smoother]
step = 0.1
lag = 0.3

[tracks]
grace = 0.2

[cluster]
replicas = 1
partitions = 2

[[inputs]]
topic = "vendor/{id}"
track = "{id}"
sensor = "tag"
t = "time"
x = "east"
y = "north"
"""
ENDLESS = """
import pathlib, time
import numpy as np
from dbs_core import CLGModel, Gaussian

def measured(x_n, k):
    while pathlib.Path(__file__).with_name("hang").exists():
        time.sleep(1)
    return x_n

def build():
    one, zero = np.eye(1), np.zeros(1)
    model = CLGModel(
        linear_matrix=one, linear_offset=zero, nonlinear_matrix=one, nonlinear_offset=zero,
        measurement_matrix=one, measurement_offset=measured,
        process_covariance=np.eye(2), measurement_covariance=one,
    )
    return model, Gaussian(np.zeros(2), np.eye(2))
"""


def write_site(folder, more=""):
    (path := folder / "site.toml").write_text(SITE + more)
    return path


def test_straight_through_the_listener(new_node, tmp_path):
    with new_node() as node, Client(node.broker, "dbs/tracks/#", "dbs/status") as client:
        options = ("--nats", node.url, "--mqtt", str(node.broker))
        with Worker(write_site(tmp_path), *options) as worker:
            worker.wait_for(lambda: worker.metric("dbs_partitions") == 2)
            # With no stamp, nothing but the log could keep a reading from counting twice.
            for qos in (0, 1, 2):
                client.publish(f"dbs/readings/q{qos}", {"sensor": "tag", "x": 1, "y": 2}, qos)
            client.publish("dbs/readings/q0", b"{")
            client.publish("dbs/readings/too/deep", {"sensor": "tag", "x": 1, "y": 2})
            worker.wait_for(lambda: len(client.heard("dbs/tracks/+/smoothed")) >= 3)
            worker.wait_for_log("one level of the topic")
            worker.wait_for(lambda: worker.metric("dbs_refused_total", reason="malformed") == 1)
            assert worker.metric("dbs_readings_total", outcome="accepted") == 3
            assert {each.qos for each in client.messages if "smoothed" in each.topic} == {1}
            assert worker.get("/healthz")[0] == 200

            other = Worker(write_site(tmp_path, "[site]\ndimensions = 3"), *options)
            assert "site.dimensions" in other.refusal()
            wait_until(lambda: client.payloads("dbs/status")[-1] == b"online")
        assert worker.process.returncode == 0 and worker.log.count("gave up partition") == 2
        wait_until(lambda: client.payloads("dbs/status")[-1] == b"offline")


def test_the_broker_keeps_a_message_until_jetstream_has_it(new_node, tmp_path):
    def send(step):
        payload = json.dumps({"time": 1_700_000_000 + step / 10, "east": step, "north": 0})
        client.publish("vendor/cart", payload).wait_for_publish()

    site = write_site(tmp_path)
    with new_node() as node, Mosquitto(tmp_path / "own") as own:
        options = ("--nats", node.url, "--mqtt", own.url)
        with Client(own.broker, "dbs/tracks/#") as client, Worker(site, *options) as worker:
            with Ingest(site, *options) as ingest:
                node.stop()
                for step in range(10):
                    send(step)
                ingest.wait_for(lambda: ingest.metric("dbs_state_writable") == 0)
                assert ingest.get("/readyz")[0] == worker.get("/readyz")[0] == 503
                ingest.kill()
            node.start()
            with Ingest(site, *options):
                worker.wait_for(lambda: len(client.heard("dbs/tracks/cart/smoothed")) >= 10)
                assert worker.metric("dbs_readings_total") == 10


def test_the_ingest_drops_a_subscription_that_was_narrowed(new_node, tmp_path):
    site = write_site(tmp_path)
    with new_node() as node, Mosquitto(tmp_path / "own") as own, Client(own.broker) as client:
        options = ("--nats", node.url, "--mqtt", own.url)
        with Worker(site, *options):
            site.write_text(SITE.replace("vendor/{id}", "+/{id}"))
            with Ingest(site, *options):
                pass
            write_site(tmp_path)
            with Ingest(site, *options) as ingest:
                for topic in ("stranger/cart", "vendor/cart", "dbs/readings/last"):
                    client.publish(topic, {"east": 1, "north": 2})
                ingest.wait_for(lambda: ingest.metric("dbs_refused_total"))
                assert ingest.metric("dbs_messages_total") == 2
                assert ingest.metric("dbs_refused_total", reason="other_topic") == 0
                assert ingest.metric("dbs_mqtt_sessions_lost_total") == 0


@pytest.mark.slow
def test_tracks_outlive_a_reload_and_a_takeover_and_end_with_leave(new_node, tmp_path):
    """No checkpoint follows the reload, so the next owner must make it at the same place."""
    cluster = PATIENT + "[cluster]\nreplicas = 1\npartitions = 1\ncheckpoint_period = 120\n"
    site, steps = traffic.write_site(tmp_path, cluster), list(traffic.steps(1, 200))
    moved = site.read_text().replace("[30.0, 0.0]", "[30.2, 0.0]")

    def run(worker, steps):
        worker.wait_for(lambda: worker.metric("dbs_partitions") == 1)
        send(client, steps)
        last = steps[-1][1][0].t - 5
        worker.wait_for(lambda: any(each["t"] > last for each in client.heard(SMOOTHED)))

    with new_node() as node, Client(node.broker, SMOOTHED, "dbs/tracks/+/events") as client:
        options = ("--nats", node.url, "--mqtt", str(node.broker))
        with Worker(site, *options) as worker:
            run(worker, steps[:70])
            site.write_text(moved)
            worker.process.send_signal(signal.SIGHUP)
            worker.wait_for_log("partition 0 runs the new config")
            run(worker, steps[70:140])
            worker.kill()
        site.write_text(moved + '[sensors.E]\nkind = "range"\nposition = [15, 25]\n')
        with Worker(site, *options) as worker:
            run(worker, steps[140:])
        site.write_text(moved + "[smoother]\nstep = 0.3")
        with Worker(site, *options, "--accept-changes") as worker:
            worker.wait_for(lambda: b"ended" in client.payloads("dbs/tracks/+/events")[-1])
            worker.wait_for(lambda: len({each["t"] for each in client.heard(SMOOTHED)}) == 200)
    assert len(client.payloads(SMOOTHED)) > len(set(client.payloads(SMOOTHED))) == 200
    assert len(set(client.payloads("dbs/tracks/+/events"))) == 2


@pytest.mark.slow
def test_a_worker_whose_engine_hangs_says_so_and_can_be_stopped(new_node, tmp_path):
    (tmp_path / "plant.py").write_text(ENDLESS)
    site = tmp_path / "site.toml"
    site.write_text('[model]\nfactory = "plant:build"\n[cluster]\nreplicas = 1\npartitions = 1')
    with new_node() as node, Client(node.broker) as client:
        with Worker(site, "--nats", node.url, "--mqtt", str(node.broker)) as worker:
            worker.wait_for(lambda: worker.metric("dbs_partitions") == 1)
            (tmp_path / "hang").touch()
            client.publish("dbs/readings/plant", {"value": [1.0]})
            worker.wait_for_log("the engine does not answer")
            assert worker.get("/readyz") == (503, "the engine does not answer\n")
        assert worker.process.returncode == 1
