"""Kills, broken connections, absent brokers, a full disk and too much load."""

import asyncio
import resource
import signal

import psutil
import pytest

from benchmarks import traffic
from benchmarks.soak import soak
from dbs_service.config.load import load_config
from dbs_service.errors import UserError
from dbs_service.running import within
from dbs_service.serve import watchdog
from dbs_service.serve.options import Options
from dbs_service.serve.service import Service
from dbs_service.serve.workers import Workers
from tests.service.flows import PATIENT, SMOOTHED, Relay, from_file, send
from tests.support.brokers import ROOMY, Client, Mosquitto, wait_until
from tests.support.proxy import Chaos
from tests.support.service import Serve


def accepted(service):
    return service.metric("dbs_readings_total", outcome="accepted")


@pytest.mark.parametrize(("embedded", "kills"), [(False, 3), (True, 1)])
def test_kills_lose_and_change_no_estimate(tmp_path, embedded, kills):
    verdict = soak(tmp_path, kills, tracks=3, embedded=embedded)
    assert verdict.expected > 50
    assert (verdict.missing, verdict.different) == (0, 0), verdict.parting


@pytest.mark.slow
def test_a_faulty_link_with_reloads_and_kills_loses_and_changes_no_estimate(tmp_path):
    # The grace keeps a loaded machine's pause for a reload from being taken for silence.
    harm = {"kills": 2, "reloads": 12, "fault_period": 0.5, "longest_stall": 10.0}
    verdict = soak(tmp_path, tracks=3, grace=20.0, **harm)
    assert verdict.expected > 1000 and verdict.faults >= len(Chaos.FAULTS)
    assert (verdict.missing, verdict.different) == (0, 0), verdict.parting


def test_a_stop_and_a_start_repeat_nothing_and_lose_nothing(tmp_path, own_broker):
    site, steps = traffic.write_site(tmp_path, PATIENT), list(traffic.steps(4, 90))
    options = (site, "--mqtt", own_broker.url, "--state", tmp_path / "state")
    with Client(own_broker.broker, SMOOTHED) as client:
        with Serve(*options, "--workers", 2) as service:
            send(client, steps[:200])
            assert service.stop() == 0
        traffic.write_site(tmp_path, PATIENT + "[smoother]\nstep = 0.3")
        assert "smoother.step" in Serve(*options).refusal()
        send(client, steps[200:])
        traffic.write_site(tmp_path, PATIENT + "[limits]\nbatch = 500\n[view]\ntrail = 7")
        with Serve(*options) as service:
            expected = from_file(site, steps)[1]
            send(client, [(track, readings) for track, readings in traffic.steps(4, 130)][360:])
            service.wait_for(lambda: len(client.messages) >= len(expected))
    heard = client.payloads(SMOOTHED)
    assert len(set(heard)) == len(heard)
    assert set(heard) < set(from_file(site, traffic.steps(4, 130))[1])
    for track in range(4):
        times = [estimate["t"] for estimate in client.heard(f"dbs/tracks/tag{track}/smoothed")]
        assert times == [round(traffic.START + step / 10, 1) for step in range(len(times))]


def test_a_broker_that_is_late_restarts_or_forgets_us_loses_no_output(site, mosquitto):
    steps = list(traffic.steps(2, 150))
    with Client(mosquitto.broker, SMOOTHED, "dbs/status", session="client") as client:
        site = traffic.write_site(site.parent, PATIENT)
        mosquitto.stop()
        service = Serve(site, "--mqtt", mosquitto.url)
        service.wait_for_log("cannot reach")
        assert (service.get("/healthz")[0], service.get("/readyz")[0]) == (200, 503)
        mosquitto.start()
        with service:
            for part, forget in ((steps[:100], False), (steps[100:200], True)):
                wait_until(client.paho.is_connected)
                send(client, part)
                service.wait_for(lambda: accepted(service) == 4 * (steps.index(part[-1]) + 1))  # noqa: B023
                made = service.metric("dbs_estimates_total", kind="smoothed")
                service.wait_for(lambda: len(set(client.payloads(SMOOTHED))) == made)  # noqa: B023
                mosquitto.stop()
                service.wait_for(lambda: service.metric("dbs_mqtt_connected") == 0)
                assert service.get("/readyz")[0] == 503
                if forget:
                    mosquitto.forget_sessions()
                client.messages[:] = [m for m in client.messages if m.topic != "dbs/status"]
                mosquitto.start()
                service.wait_ready()
                wait_until(lambda: b"online" in client.payloads("dbs/status"))
            send(client, steps[200:])
            service.wait_for(lambda: accepted(service) == 4 * len(steps))
        expected = from_file(site, steps)[1]
        wait_until(lambda: len(set(client.payloads(SMOOTHED))) >= len(expected))
    assert sorted(set(client.payloads(SMOOTHED))) == expected


def test_what_the_broker_never_heard_of_counts_once_and_survives_a_kill(tmp_path, any_broker):
    site, steps = traffic.write_site(tmp_path, PATIENT), list(traffic.steps(1, 100))
    unstamped = {"sensor": "A", "value": 5.0}
    with (
        Relay(any_broker.broker) as relay,
        Client(any_broker.broker, SMOOTHED, "dbs/status") as client,
    ):
        options = (site, "--mqtt", relay.url, "--state", tmp_path / "state")
        with Serve(*options) as service:
            relay.losing = True
            for _ in range(10):
                client.publish("dbs/readings/unstamped", unstamped)
            service.wait_for(lambda: accepted(service) == 10)
            relay.cut()
            service.wait_for(
                lambda: service.metric("dbs_messages_total", outcome="redelivered") >= 10
            )
            service.wait_ready()
            assert service.metric("dbs_readings_total") == 10

            relay.losing = True
            send(client, steps)
            service.wait_for(lambda: accepted(service) == 410)
            made = service.metric("dbs_estimates_total", kind="smoothed")
            service.wait_for(lambda: service.metric("dbs_queue_depth", queue="output") >= made > 0)
            service.kill()
            relay.cut()
        wait_until(lambda: client.payloads("dbs/status")[-1] == b"offline", "the last will")
        assert not client.payloads(SMOOTHED)
        with Serve(*options) as service:
            service.wait_for(lambda: len(client.payloads(SMOOTHED)) >= made)
            service.wait_for(lambda: service.metric("dbs_messages_total") >= len(steps))
    assert set(client.payloads(SMOOTHED)) < set(from_file(site, steps)[1])


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="it limits a running process's files")
def test_a_full_disk_holds_readings_at_the_broker_until_there_is_room(tmp_path, own_broker):
    site, steps = traffic.write_site(tmp_path, PATIENT), list(traffic.steps(2, 100))
    options = ("--mqtt", own_broker.url, "--state", tmp_path / "state")
    with Serve(site, *options) as service, Client(own_broker.broker, SMOOTHED) as client:
        unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (8192, unlimited[1]))
        send(client, steps)
        service.wait_for_log("cannot write .*state.sqlite.* free some space")
        assert service.get("/readyz") == (503, "the state cannot be written\n")
        assert service.metric("dbs_state_writable") == 0
        assert not client.messages
        service.kill()
        with Serve(site, *options) as service:
            service.wait_for(lambda: accepted(service) == 4 * len(steps))
            resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (8192, unlimited[1]))
            send(client, list(traffic.steps(2, 150))[200:])
            service.wait_for_log("cannot write")
            resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, unlimited)
            service.wait_ready()
            service.wait_for(lambda: len(client.messages) >= 230)
    assert set(client.payloads(SMOOTHED)) < set(from_file(site, traffic.steps(2, 150))[1])


def test_overload_drops_and_counts_qos_0_and_holds_back_qos_1(tmp_path):
    """The worker is frozen, which is overload without bound, and the broker has no window."""
    site = traffic.write_site(tmp_path, PATIENT + "[mqtt]\nqueue_bytes = 500_000")
    padded = b'{"sensor": "A", "value": "none"}'.ljust(10_000)
    with (
        Mosquitto(tmp_path / "mosquitto", ROOMY + "max_inflight_messages 0") as mosquitto,
        Serve(site, "--mqtt", mosquitto.url) as service,
        Client(mosquitto.broker) as client,
    ):
        (worker,) = psutil.Process(service.process.pid).children()
        worker.send_signal(signal.SIGSTOP)
        try:
            send(client, traffic.steps(1, 1))
            service.wait_for(lambda: service.metric("dbs_messages_total") == 1)
            for _ in range(1000):
                client.publish("dbs/readings/flood", padded, qos=0)
            service.wait_for(lambda: service.metric("dbs_messages_total", outcome="dropped") > 0)
            [client.publish("dbs/readings/flood", padded) for _ in range(1000)][
                -1
            ].wait_for_publish()
            assert service.get("/healthz")[0] == 200
            assert service.metric("dbs_queue_depth", queue="input") < 100
            assert service.metric("dbs_queue_age_seconds") > 0
        finally:
            worker.send_signal(signal.SIGCONT)
        service.wait_for(lambda: service.metric("dbs_messages_total") == 2001)
        dropped = service.metric("dbs_messages_total", outcome="dropped")
        assert 0 < dropped <= 1000
        assert service.metric("dbs_refused_total") == 2000 - dropped
        assert service.metric("dbs_mqtt_connections_total") == 1
        assert service.log.count("the input queue is full") == 1


async def test_a_worker_that_hangs_fails_readiness_and_then_ends_the_service(
    site, mosquitto, monkeypatch
):
    monkeypatch.setattr(watchdog, "_ROUND_SECONDS", 0.005)
    config = load_config(site)
    async with Workers(1, config, None) as workers:
        options = Options(site, mosquitto.url, "127.0.0.1:0", None, None, 1, False)
        serving = asyncio.create_task(
            (service := Service(config, options, workers)).run(asyncio.Event())
        )
        await asyncio.sleep(0)
        await within(200, lambda: service.unready() is None)
        workers._workers[0]._process.send_signal(signal.SIGSTOP)
        with Client(mosquitto.broker) as client:
            send(client, traffic.steps(1, 1))
        await within(60, lambda: service.unready() == "a worker does not answer")
        assert service.unready() == "a worker does not answer"
        with pytest.raises(UserError, match="a worker does not answer; start the service again"):
            await serving
