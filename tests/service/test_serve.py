"""`dbsmooth serve`, as a user runs it."""

import csv
import re
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from benchmarks import traffic
from benchmarks.recordings import UWB_OUTDOOR
from dbs_service.cli import application
from dbs_service.files.truth import read_tracks, read_truth
from dbs_service.scoring import score_track
from tests.service.flows import FILTERED, PATIENT, SMOOTHED, from_file, send
from tests.support.brokers import RABBITMQ, Client, Mosquitto, wait_until
from tests.support.programs import require
from tests.support.recordings import recording
from tests.support.service import Serve


def dbsmooth(*arguments):
    arguments = list(map(str, arguments))
    result = CliRunner().invoke(application(arguments), arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("broker", "workers"),
    [("embedded", 1), ("mosquitto", 2), pytest.param("rabbitmq", 1, marks=RABBITMQ.marks)],
)
def test_live_equals_file_whatever_else_arrives(broker, workers, tmp_path, request):
    site, steps = traffic.write_site(tmp_path, PATIENT), list(traffic.steps(6, 60))
    own = None if broker == "embedded" else request.getfixturevalue(broker)
    options = ["--workers", workers, *(["--mqtt", own.url] if own else [])]
    with Serve(site, *options) as service, Client((own or service).broker, "dbs/#") as client:
        send(client, steps[:100])
        for _ in range(50):
            client.publish("dbs/readings/tag0", b'{"sensor": "A", "value": ')
        client.publish("dbs/readings/tag0", b" " * 3_000_000)
        forged = "\n2026-01-01T00:00:00Z INFO forged\x1b[2J"
        client.publish("dbs/readings/tag0", {"sensor": forged, "value": 1.0})
        send(client, steps[100:])
        service.wait_for(lambda: service.metric("dbs_readings_total") == 4 * len(steps) + 1)

        assert service.metric("dbs_refused_total", reason="malformed") == 50
        assert service.metric("dbs_refused_total", reason="too_large") == 1
        assert service.metric("dbs_readings_total", outcome="unknown_sensor") == 1
        assert service.metric("dbs_tracks") == 6
        assert service.metric("dbs_filtered_latency_seconds_count") >= len(steps) - 6
        assert service.metric("dbs_normalised_innovation_count") > 0
        assert service.metric("dbs_backward_pass_seconds_count") > 0
        assert service.metric("dbs_smoothed_age_seconds_bucket", le="1.5") == 0
        assert service.metric("dbs_smoothed_age_seconds_bucket", le="300.0") > 100
        assert service.stop() == 0
        said = [b"online", b"offline"][broker == "rabbitmq" :]  # It retains for no wildcard.
        wait_until(lambda: client.payloads("dbs/status") == said)

    heard = [sorted(client.payloads(topic)) for topic in (FILTERED, SMOOTHED)]
    assert heard == from_file(site, steps)
    times = [estimate["t"] for estimate in client.heard("dbs/tracks/tag0/smoothed")]
    assert times == sorted(set(times))
    assert [event["event"] for event in client.heard("dbs/tracks/tag0/events")] == [
        "started",
        "ended",
    ]
    assert "no --state folder" in service.log
    assert service.log.count("malformed") == 1
    assert "\\n2026-01-01T00:00:00Z INFO forged\\x1b" in service.log
    assert "\x1b" not in service.log


def test_metrics_are_documented_and_show_each_sensors_health(tmp_path, mosquitto):
    site = traffic.write_site(tmp_path, PATIENT + '[sensors.E]\nkind = "range"\nposition = [9, 9]')
    steps = list(traffic.steps(1, 400))
    for index, (_, readings) in enumerate(steps[100:]):
        readings[0].value += 0.25
        readings[1].value += 20.0 * (index % 5 == 0)
    with Serve(site, "--mqtt", mosquitto.url) as service, Client(mosquitto.broker) as client:
        send(client, steps)
        service.wait_for(lambda: service.metric("dbs_readings_total") == 4 * len(steps))
        text, samples = service.get("/metrics")[1], service.samples()

    def of(name):
        return {s.labels["sensor"]: s.value for s in samples if s.name == f"dbs_sensor_{name}"}

    bias, outliers, silence = of("residual_bias"), of("outlier_ratio"), of("silence_seconds")
    assert bias["A"] > max(0.02, bias["D"])
    assert outliers["B"] > 0.1 > outliers["D"]
    assert silence["E"] > silence["A"]
    assert of("readings_total")["E"] == 0 < of("readings_total")["A"]
    page = (Path(__file__).parents[2] / "docs" / "metrics.md").read_text()
    assert set(re.findall(r"# TYPE (\S+)", text)) == set(re.findall(r"(?m)^\| `(dbs_\w+)", page))
    subprocess.run([require("promtool"), "check", "metrics"], input=text, text=True, check=True)


@pytest.mark.parametrize("run", UWB_OUTDOOR)
def test_a_recording_through_mosquitto_equals_smooth_and_beats_its_authors(
    run, tmp_path, mosquitto
):
    folder, (window, published) = recording(f"uwb_outdoor/{run}"), UWB_OUTDOOR[run]
    site, tracks, readings = (
        tmp_path / "site.toml",
        tmp_path / "tracks.csv",
        folder / "readings.csv",
    )
    dbsmooth("init", "--sensors", folder / "sensors.csv", "--kind=range", "--height=1", "-o", site)
    dbsmooth("smooth", site, readings, "-o", tracks, "--lag", 2)
    with tracks.open(newline="") as file:
        rows = list(csv.DictReader(file))

    options = ("--mqtt", mosquitto.url, "--lag", 2, "--state", tmp_path / "state")
    with Serve(site, *options) as service, Client(mosquitto.broker, SMOOTHED) as client:
        dbsmooth("replay", site, readings, "--mqtt", mosquitto.url, "--speed", 1000)
        service.wait_for(lambda: len(client.messages) >= len(rows), "the tail")

    live = client.heard(SMOOTHED)
    assert live == [{key: type(live[0][key])(text) for key, text in row.items()} for row in rows]
    (estimates,), (truth,) = read_tracks(tracks).values(), read_truth(folder / "truth.csv").values()
    assert score_track(estimates, truth, window=window).rmse < min(published)


def test_two_services_share_a_broker_and_leave_no_session(tmp_path):
    first = traffic.write_site(tmp_path / "first")
    second = traffic.write_site(tmp_path / "second", '[mqtt]\nprefix = "hall/2"')
    settings = "allow_anonymous true\nlog_type all\n"
    with Mosquitto(tmp_path / "mosquitto", settings) as mosquitto:
        started = [Serve(site, "--mqtt", mosquitto.url) for site in (first, second)]
        with started[0] as one, started[1] as other, Client(mosquitto.broker) as client:
            client.publish("hall/2/readings/tag", {"sensor": "A", "value": 3.0})
            other.wait_for(lambda: other.metric("dbs_tracks") == 1)
            assert one.metric("dbs_messages_total") == 0
            assert [each.metric("dbs_mqtt_connections_total") for each in started] == [1, 1]
    log = (mosquitto.folder / "mosquitto.log").read_text()
    persistent, erased = (set(re.findall(rf"as (dbsmooth-\w+) \(p5, c{n}", log)) for n in (0, 1))
    assert len(persistent) == 2
    assert erased == persistent


def test_nothing_listens_beyond_loopback_or_outlives_a_kill(site, tmp_path):
    state = tmp_path / "state"
    with Serve(site, "--state", state, "--workers", 2) as service:
        family = [root := psutil.Process(service.process.pid), *root.children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections("inet")]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        assert "in use by another dbsmooth" in Serve(site, "--state", state).refusal()

        (server,) = (process for process in family if process.name() == "nats-server")
        server.kill()
        service.wait_for(lambda: service.metric("dbs_mqtt_connections_total") == 2)
        family += root.children(recursive=True)
        service.kill()
    wait_until(lambda: not any(map(alive, family)), "the end of the broker and the workers")
    assert (state / "broker" / "jetstream").is_dir()
    assert state.stat().st_mode & 0o077 == 0


def test_a_dead_worker_ends_the_service_with_a_message(site, mosquitto):
    with Serve(site, "--mqtt", mosquitto.url) as service:
        (worker,) = psutil.Process(service.process.pid).children()
        worker.kill()
        assert "has died" in service.refusal()


def test_a_model_that_cannot_be_found_is_one_message(tmp_path):
    (site := tmp_path / "site.toml").write_text('[model]\nfactory = "absent:build"\n')
    assert "there is no module absent" in Serve(site).refusal()


def test_a_busy_port_is_named_with_a_remedy(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        refusal = Serve(site, env={"DBSMOOTH_MQTT_LISTEN": address}).refusal()
    assert f"--mqtt mqtt://{address}" in refusal


def test_the_front_process_starts_without_numba():
    code = "import sys, dbs_service.serve.service; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
