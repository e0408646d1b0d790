"""The manual's tables of defaults, and its example, against the code."""

import re
from pathlib import Path

import pytest

from dbs_core.tracking.site import Motion
from dbs_service.config import resolve
from dbs_service.config.load import build_config

DOCS = Path(__file__).parents[2] / "docs"


def table(first_heading):
    lines = (DOCS / "sensors.md").read_text(encoding="utf-8").split(f"| {first_heading} |", 1)[1]
    rows = [line.strip("| ").replace("`", "").split(" | ") for line in lines.splitlines()]
    return rows[0], rows[2 : rows.index([""])]


def config_of(kind, **tables):
    sensor = {"kind": kind}
    if kind not in ("position", "gnss"):
        sensor["position"] = [0, 0]
    reference = {"reference": "A"} if kind == "tdoa" else {}
    other = {"B": {**sensor, **reference, "position": [9, 0]}} if reference else {}
    return build_config({"sensors": {"A": {**sensor, **reference}, **other}, **tables}, "test")


def test_the_errors_of_each_kind():
    kinds, rows = table("key")
    assert len(rows) > 10
    for key, *values in rows:
        found = [getattr(resolve.site(config_of(kind)).sensors[0], key) for kind in kinds]
        assert found == [float(value) for value in values], key


@pytest.mark.parametrize(("row", "kind"), [(0, "rssi"), (1, "gnss"), (2, "range")])
def test_the_timing_and_the_motion(row, kind):
    keys, rows = table("sensors")
    config = config_of(kind)
    found = {**resolve.timing(config)._asdict(), **vars(resolve.site(config).motion)}
    assert [found[key] for key in keys[:-1]] == [float(value) for value in rows[row][1:-1]]
    moving = [regime for regime in resolve.site(config).motion.regimes if regime.damping_time > 1]
    for noise in (moving[0].noise, moving[-1].noise):
        assert f"{noise:g}" in re.findall(r"[\d.]+\d|\d", rows[row][-1])


@pytest.mark.parametrize(
    ("kind", "adaptation", "motion"),
    [
        ("range", 20.0, Motion(noise=0.3, adaptation=20.0)),
        ("gnss", 1.0, Motion(noise=0.3, calm=0.07, switch_time=30.0)),
        ("rssi", 1.0, Motion(noise=0.3, damping_time=5.0)),
    ],
)
def test_a_noise_that_is_set_is_learnt_no_further_than_version_1_allowed(kind, adaptation, motion):
    tables = {"kinds": {kind: {"noise": 2.0}}, "motion": {"noise": 0.3}}
    site = resolve.site(config_of(kind, **tables))
    assert (site.sensors[0].noise, site.sensors[0].adaptation) == (2.0, adaptation)
    assert site.motion == motion


def test_the_library_example_gives_every_step_once(capsys):
    text = (DOCS / "algorithm.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    printed = [int(line.split()[0]) for line in capsys.readouterr().out.splitlines()]
    assert printed + [estimate.step for estimate in names["tail"]] == list(range(100))
