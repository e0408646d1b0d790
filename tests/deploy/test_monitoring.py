"""A real Prometheus, with the shipped config and rules, scrapes the real service."""

import json
import math
import os
import re
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from dbs_service.demo.warehouse import Warehouse
from dbs_service.encode import encode_readings
from tests.support.brokers import publishing, wait_until
from tests.support.ports import free_port
from tests.support.programs import require
from tests.support.service import Serve

DEPLOY = Path(__file__).parents[2] / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/dbsmooth.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]


def traffic(broker, warehouse):
    def send(client, step):
        for track, readings in warehouse.readings(step, time.time()).items():
            message = encode_readings("dbs", track, readings)
            client.publish(message.topic, message.payload)

    return publishing(broker, warehouse.step, send)


@contextmanager
def prometheus(folder, target):
    """Gives a function that asks its HTTP API."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address, log = f"127.0.0.1:{free_port()}", folder / "prometheus.log"

    def ask(path, **query):
        url = f"http://{address}/api/v1/{path}?{urllib.parse.urlencode(query)}"
        with urllib.request.urlopen(url) as response:
            return json.load(response)["data"]

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command = [require("prometheus"), *options, f"--web.listen-address={address}"]
    with log.open("w") as output, subprocess.Popen(command, cwd=folder, stderr=output) as server:
        try:
            wait_until(lambda: "ready to receive" in log.read_text(), "Prometheus")
            yield ask
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder, warehouse = tmp_path_factory.mktemp("site"), Warehouse()
    for name, text in warehouse.files().items():
        (folder / name).write_text(text)
    token = {"DBSMOOTH_HTTP_TOKEN": "as in the Compose stack"}
    with (
        Serve(folder / "site.toml", "--state", folder / "state", env=token) as running,
        traffic(running.broker, warehouse),
    ):
        yield running


def test_every_query_of_the_dashboard_returns_data_and_no_alert_is_raised(service, tmp_path):
    with prometheus(tmp_path, service.http_url.removeprefix("http://")) as ask:

        def has_data(query):
            query = query.replace("$job", "dbsmooth").replace("$__rate_interval", "1m")
            values = [float(series["value"][1]) for series in ask("query", query=query)["result"]]
            return values and all(map(math.isfinite, values))

        deadline, empty = time.monotonic() + 90, QUERIES
        while (empty := [q for q in empty if not has_data(q)]) and time.monotonic() < deadline:
            time.sleep(0.5)
        assert QUERIES and empty == []

        variable = DASHBOARD["templating"]["list"][1]["query"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable).groups()
        assert ask(f"label/{label}/values", **{"match[]": metric}) == ["dbsmooth"]
        assert {rule["health"] for rule in ask("rules")["groups"][0]["rules"]} == {"ok"}
        assert [alert for alert in ask("alerts")["alerts"] if alert["state"] == "firing"] == []


@pytest.mark.parametrize(
    "path",
    [
        "deploy/prometheus/alerts.yml",
        "deploy/grafana/dashboards/dbsmooth.json",
        "service/dbs_service/web/static/vitals.js",
    ],
)
def test_each_metric_that_is_used_is_exported(service, path):
    used = set(re.findall(r"dbs_\w*[a-z]\b", (DEPLOY.parent / path).read_text()))
    exported = {sample.name for sample in service.samples()}
    histograms = {name.removesuffix("_bucket") for name in exported}
    assert used and used - exported - histograms == set()


def test_promtool_finds_no_fault_in_the_metrics(service):
    text = service.get("/metrics")[1]
    command = [require("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert "dbs_ready 1" in text
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_health_check_of_the_image_tells_a_ready_service_from_none(service):
    def healthy(port):
        environment = os.environ | {"DBSMOOTH_HTTP": f"0.0.0.0:{port}"}
        command = [sys.executable, DEPLOY / "docker/healthcheck.py"]
        return subprocess.run(command, env=environment, capture_output=True).returncode == 0

    assert healthy(service.http_url.rpartition(":")[2])
    assert not healthy(free_port())
