"""Each file under deploy/ passes the checker of its own format, and ships no secret."""

import re
import shutil
import stat
import subprocess
from pathlib import Path

import pytest
import yaml

from dbs_service.config.load import load_config
from tests.support.programs import assert_passes

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
ALERTS = yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"][0]["rules"]


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config deploy/prometheus/prometheus.yml",
        "promtool check rules --lint-fatal deploy/prometheus/alerts.yml",
        "promtool test rules tests/deploy/alert_cases.yml",
        "check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml",
        "systemd-analyze verify --recursive-errors=no deploy/systemd/dbsmooth.service",
        "systemd-analyze security --offline=true --threshold=20 deploy/systemd/dbsmooth.service",
        "kubernetes-validate --strict deploy/kubernetes/dbsmooth.yaml",
    ],
)
def test_the_checker_passes(command):
    assert_passes(command, ROOT)


@pytest.mark.parametrize("alert", [rule["alert"] for rule in ALERTS])
def test_each_alert_has_a_case_and_advice(alert):
    assert f"alertname: {alert}\n" in (ROOT / "tests/deploy/alert_cases.yml").read_text()
    assert f"### {alert}\n" in (ROOT / "docs/operate.md").read_text()


def test_what_compose_mounts_exists_and_its_ports_are_on_loopback():
    for service in COMPOSE["services"].values():
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert source in COMPOSE["volumes"] or any((DEPLOY / source).iterdir())
        assert all(re.match(r"(\$\{\w+:-)?127\.0\.0\.1\b", port) for port in service["ports"])
    assert len(load_config(DEPLOY / "site/site.toml").sensors) == 4


def test_every_secret_is_required_and_is_made_afresh_for_each_user(tmp_path):
    secrets = [
        re.fullmatch(r"\$\{(\w+):\?.*\}", value)
        for service in COMPOSE["services"].values()
        for name, value in service.get("environment", {}).items()
        if name.endswith(("PASSWORD", "TOKEN"))
    ]
    script, file = shutil.copy(DEPLOY / "make-env.sh", tmp_path), tmp_path / ".env"
    subprocess.run(["sh", script], check=True)
    text = file.read_text()
    made = dict(line.split("=") for line in text.split())
    assert {secret[1] for secret in secrets} == set(made)
    assert len({value for value in made.values() if len(value) == 32}) == len(made)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    subprocess.run(["sh", script], check=True)
    assert file.read_text() == text
