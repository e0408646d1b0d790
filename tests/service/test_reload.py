"""Changing the config of a service, while it runs and while it is stopped."""

import signal

import pytest

from benchmarks import traffic
from tests.service.flows import PATIENT, SMOOTHED, send
from tests.support.brokers import Client, wait_until
from tests.support.service import Serve

EVENTS = "dbs/tracks/+/events"
ANCHOR = '[sensors.E]\nkind = "range"\nposition = [15, 25]\n'
INPUT = '[[inputs]]\ntopic = "site/{tag}"\ntrack = "{tag}"\nsensor = "E"\nvalue = "m"\n'
MODEL = """
import numpy as np
from dbs_core import CLGModel, Gaussian

def build():
    one, zero = np.eye(1), np.zeros(1)
    model = CLGModel(
        linear_matrix=one, linear_offset=zero, nonlinear_matrix=one, nonlinear_offset=zero,
        measurement_matrix=one, measurement_offset=zero,
        process_covariance=np.eye(2), measurement_covariance=one,
    )
    return model, Gaussian(np.zeros(2), np.eye(2))
"""
STEPS = list(traffic.steps(1, 200))


def hang_up(service, answer):
    count = service.log.count(answer)
    service.process.send_signal(signal.SIGHUP)
    service.wait_for(lambda: service.log.count(answer) > count, answer)


def times(client):
    return sorted({each["t"] for each in client.heard("dbs/tracks/tag0/smoothed")})


def events(client):
    return [each["event"] for each in client.heard("dbs/tracks/tag0/events")]


def test_sighup_takes_a_good_config_and_refuses_a_bad_one(tmp_path, any_broker):
    site = traffic.write_site(tmp_path, PATIENT)
    with Client(any_broker.broker, SMOOTHED, EVENTS) as client:
        with Serve(site, "--mqtt", any_broker.url, "--workers", 2) as service:
            send(client, STEPS[:50])
            for more, message in (
                (ANCHOR + "noize = 1", 'did you mean "noise"'),
                (ANCHOR + "[site]\norigin = [91, 0]", "site.origin"),
                (ANCHOR + "[smoother]\nstep = 0.3", "--accept-changes"),
                (INPUT, 'no sensor "E"'),
                (ANCHOR + "[view]\npositions = [[0, 1]]", "view.positions"),
            ):
                traffic.write_site(tmp_path, PATIENT + more)
                hang_up(service, "the old config stays")
                assert message in service.log.rpartition("the old config stays")[2]
            assert '"E"' not in service.get("/live/site")[1]

            traffic.write_site(tmp_path, PATIENT + ANCHOR + INPUT + '[mqtt]\nprefix = "other"')
            hang_up(service, "reloaded")
            assert "the change in [mqtt] waits for the next start" in service.log
            assert '"E"' in service.get("/live/site")[1]
            send(client, STEPS[50:])

            def hears_the_new_input():
                client.publish("site/cart", {"m": 4.0})
                return service.metric("dbs_tracks") == 2

            service.wait_for(hears_the_new_input)
            assert service.metric("dbs_sensor_noise", sensor="E") > 0
            assert service.metric("dbs_config_reloads_total", outcome="refused") == 5
            assert service.metric("dbs_mqtt_connections_total") == 1
        wait_until(lambda: "ended" in events(client) and len(times(client)) == len(STEPS))
    assert events(client) == ["started", "ended"]


@pytest.mark.slow
def test_a_start_keeps_the_tracks_or_with_leave_ends_them_properly(tmp_path, mosquitto):
    options = (tmp_path / "site.toml", "--mqtt", mosquitto.url, "--state", tmp_path / "state")
    with Client(mosquitto.broker, SMOOTHED, EVENTS) as client:
        for more, steps in (("", STEPS[:100]), (ANCHOR, STEPS[100:])):
            traffic.write_site(tmp_path, PATIENT + more)
            with Serve(*options) as service:
                send(client, steps)
                service.wait_for(lambda: len(times(client)) > 50 + 100 * bool(more))  # noqa: B023
                service.kill()
        assert events(client)[-1:] == ["started"]

        (tmp_path / "site.toml").write_text('[model]\nfactory = "absent:build"\n')
        assert "no module absent" in Serve(*options, "--accept-changes").refusal()
        (tmp_path / "site.toml").write_text('[model]\nfactory = "plant:build"\n')
        (tmp_path / "plant.py").write_text(MODEL)
        assert "model.factory" in Serve(*options).refusal()
        with Serve(*options, "--accept-changes") as service:
            service.wait_for(lambda: "ended" in events(client))
            client.publish("dbs/readings/plant", {"value": [1.0]})
            service.wait_for(lambda: '"plant"' in service.get("/live/frame")[1])
    assert times(client) == [readings[0].t for _, readings in STEPS]
