import signal
import time

from dbs_service.files.readings import read_readings
from dbs_service.messages import Reading
from tests.inputs.sites import CORNERS, run, running, site_file
from tests.inputs.sources import IRK
from tests.support.brokers import Client, not_on_rabbitmq, wait_until
from tests.support.ports import free_port

T = 1734501485.31
ESPRESENSE = {
    "inputs": [{"preset": "espresense"}],
    "sensors": {name.lower(): {"kind": "rssi", "position": at} for name, at in CORNERS.items()},
}


def test_a_recording_reads_back_and_outlasts_the_broker(mosquitto, tmp_path):
    path, log = tmp_path / "out.csv", tmp_path / "log"
    command = ("record", site_file(tmp_path, **ESPRESENSE), "-o", path, "--mqtt", mosquitto.url)
    began = time.time()
    with running(log, *command, ready="Recording") as process:
        with Client(mosquitto.broker) as client:
            client.publish("dbs/readings/=1%2B1", [{"t": T, "value": [0.1]}, 3])
            wait_until(lambda: path.read_text().count("\n") == 2)
        mosquitto.stop()
        mosquitto.start()
        wait_until(lambda: "again" in log.read_text())
        with Client(mosquitto.broker) as client:
            client.publish("espresense/devices/watch/a", {"rssi": -70.25, "irk": IRK})
            wait_until(lambda: path.read_text().count("\n") == 3)
        process.terminate()
        assert process.wait() == 0
    saved = read_readings(path)
    assert saved.tracks == ["=1+1", "watch"] and ",=" not in path.read_text()
    assert saved.readings[0] == Reading(T, "", [0.1])
    assert began < saved.readings[1].t < time.time() and saved.readings[1].value == -70.25
    assert "2 readings saved" in log.read_text() and "1 malformed" in log.read_text()

    before = path.read_text()
    assert run(*command, "--duration", "0.5").returncode == 0
    assert path.read_text() == before


def test_record_overwrites_nothing(mosquitto, tmp_path):
    config = site_file(tmp_path)
    before = config.read_text()
    done = run("record", config, "-o", config, "--mqtt", mosquitto.url, "--duration", "60")
    assert done.returncode == 1 and "name a new file" in done.stderr
    assert config.read_text() == before


def as_a_background_job():
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@not_on_rabbitmq
def test_listen_says_why_there_are_no_tracks(any_broker, tmp_path):
    config, log = site_file(tmp_path, **ESPRESENSE, names={"ignore": ["tv"]}), tmp_path / "log"
    command = ("check", config, "--listen", "--mqtt", any_broker.url)
    report = {"rssi": -70, "irk": IRK, "token": "hunter2"}
    traffic = [
        (f"espresense/devices/irk:{IRK}/a", report, 'sensor "a", value -70'),
        ("espresense/devices/watch/attic", report, '(unknown_sensor): sensor "attic"'),
        ("espresense/devices/watch/a", {"rssi": 12}, "(impossible)"),
        ("espresense/devices/tv/a", report, '[names] leaves out the track "tv"'),
        ("espresense/devices/watch/b", {"distance": 3}, "the payload has no rssi"),
        ("dbs/readings/cart", f'{{"irk": "{IRK}', "(malformed)"),
        (f"espresense/settings/irk:{IRK}/config", report, "no input reads this topic"),
        ("owntracks/fleet/van", {"_type": "location"}, 'preset = "owntracks"'),
    ]
    with Client(any_broker.broker) as client:
        client.publish("espresense/devices/old/a", report, retain=True).wait_for_publish()
        client.publish("weather", "12", retain=True).wait_for_publish()
        with running(log, *command, ready="weather", preexec_fn=as_a_background_job) as process:
            for topic, payload, explanation in traffic:
                client.publish(topic, payload)
                wait_until(lambda text=explanation: text in log.read_text(), explanation, 30)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
    text = log.read_text()
    assert "7 messages gave 1 usable reading of 1 track" in text
    assert "1 retained" in text and "Nothing came from these sensors: b, c, d" in text
    assert IRK[:8] not in text and "hunter2" not in text and "Traceback" not in text


def test_listen_to_a_silent_or_an_absent_broker(mosquitto, tmp_path):
    command = ("check", site_file(tmp_path), "--listen", "--duration")
    assert "Nothing arrived" in run(*command, "0.5", "--mqtt", mosquitto.url).stdout
    done = run(*command, "60", "--mqtt", f"mqtt://127.0.0.1:{free_port()}")
    assert done.returncode == 1 and "start the broker" in done.stderr
    assert "Traceback" not in done.stderr
