"""The cluster's files under deploy/ pass their checkers, suit each other, and ship no secret."""

import re
import shutil
import stat
import subprocess
from pathlib import Path

import pytest
import yaml

from dbs_service.broker import find_nats_server
from tests.support.programs import assert_passes

FOLDER = Path(__file__).parents[2] / "deploy/cluster"
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())
MANIFESTS = list(yaml.safe_load_all((FOLDER / "kubernetes.yaml").read_text()))


@pytest.fixture
def secrets(tmp_path):
    subprocess.run(["sh", shutil.copy(FOLDER / "make-env.sh", tmp_path)], check=True)
    assert stat.S_IMODE((tmp_path / ".env").stat().st_mode) == 0o600
    return dict(line.split("=") for line in (tmp_path / ".env").read_text().split())


def in_compose(secrets):
    environment = COMPOSE["services"]["nats-1"]["environment"]
    return {
        name: re.sub(r"\$\{(\w+):\?[^}]*\}", lambda found: secrets[found[1]], value)
        for name, value in environment.items()
    }


def in_kubernetes(secrets):
    (nodes,) = (each for each in MANIFESTS if each["kind"] == "StatefulSet")
    environment = {}
    for each in nodes["spec"]["template"]["spec"]["containers"][0]["env"]:
        if "value" in each:
            value = re.sub(r"\$\((\w+)\)", lambda found: environment[found[1]], each["value"])
        else:
            secret = each["valueFrom"].get("secretKeyRef")
            value = secrets[secret["key"]] if secret else "nats-1"
        environment[each["name"]] = value
    return environment


def nats_accepts(environment):
    command = [find_nats_server(), "-t", "-c", FOLDER / "nats.conf"]
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


@pytest.mark.parametrize(
    "command",
    [
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml",
        "kubernetes-validate --strict kubernetes.yaml",
    ],
)
def test_the_checker_passes(command):
    assert_passes(command, FOLDER)


@pytest.mark.parametrize("deployment", [in_compose, in_kubernetes])
def test_nats_takes_its_config_with_these_variables_and_not_without_a_password(deployment, secrets):
    assert len(set(secrets.values())) == 3
    # NATS would take such a password for a number, were it not in quotes.
    environment = deployment(dict.fromkeys(secrets, "12e4567"))
    assert nats_accepts(environment)
    for secret in ("ROUTE_SECRET", "SERVICE_SECRET", "DEVICES_SECRET"):
        assert environment[secret] == '"12e4567"'
        assert not nats_accepts({k: v for k, v in environment.items() if k != secret})


def test_nothing_is_exposed():
    for service in COMPOSE["services"].values():
        assert all(port.startswith("${MQTT_BIND:-127.0.0.1}:") for port in service.get("ports", ()))
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert source in COMPOSE["volumes"] or (FOLDER / source).exists()
    assert not any("type" in each["spec"] for each in MANIFESTS if each["kind"] == "Service")
