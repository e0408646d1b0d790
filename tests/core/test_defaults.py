"""The manual's tables of defaults, and its example, against the code."""

import re
from pathlib import Path

import pytest

from dbs_service.config import resolve
from dbs_service.config.load import build_config

DOCS = Path(__file__).parents[2] / "docs"


def table(first_heading):
    lines = (DOCS / "sensors.md").read_text(encoding="utf-8").split(f"| {first_heading} |", 1)[1]
    rows = [line.strip("| ").replace("`", "").split(" | ") for line in lines.splitlines()]
    return rows[0], rows[2 : rows.index([""])]


def config_of(kind):
    sensor = {"kind": kind}
    if kind not in ("position", "gnss"):
        sensor["position"] = [0, 0]
    reference = {"reference": "A"} if kind == "tdoa" else {}
    other = {"B": {**sensor, **reference, "position": [9, 0]}} if reference else {}
    return build_config({"sensors": {"A": {**sensor, **reference}, **other}}, "test")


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
    assert [found[key] for key in keys] == [float(v.replace("none", "inf")) for v in rows[row][1:]]


def test_the_library_example_gives_every_step_once(capsys):
    text = (DOCS / "algorithm.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    printed = [int(line.split()[0]) for line in capsys.readouterr().out.splitlines()]
    assert printed + [estimate.step for estimate in names["tail"]] == list(range(100))
