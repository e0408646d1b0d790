"""The reference pages against the code that they describe."""

import re
import tomllib
from importlib.util import find_spec
from pathlib import Path

import msgspec
import pytest
import typer

from dbs_service.cli import COMMANDS, application
from dbs_service.config import Config
from dbs_service.config.load import parse_config
from dbs_service.config.tracking import SensorLaw, SensorSection
from dbs_service.files.readings import read_readings
from dbs_service.files.sensors import read_sensors

DOCS = Path(__file__).parents[2] / "docs"
ELSEWHERE = {"inputs": "connect.md", "names": "connect.md"}


def page(name):
    return (DOCS / name).read_text("utf-8")


def section(name, title):
    """The text under the heading that starts with `title`."""
    found = re.search(rf"(?ms)^## `\[*{title}\b.*?(?=^## |\Z)", page(name))
    return found[0] if found else ""


def keys(kind, prefix=""):
    """Each key within a type, and its default."""
    if isinstance(kind, msgspec.inspect.StructType):
        for field in kind.fields:
            if not (kind.cls is SensorSection and field.name in SensorLaw.__struct_fields__):
                yield prefix + field.name, field.default
                yield from keys(field.type, f"{prefix}{field.name}.")
    for name in ("value_type", "item_type"):
        if hasattr(kind, name):
            yield from keys(getattr(kind, name), prefix)
    for member in getattr(kind, "types", ()):
        yield from keys(member, prefix)


@pytest.mark.parametrize("table", msgspec.inspect.type_info(Config).fields, ids=lambda f: f.name)
def test_every_key_is_documented_with_its_default(table):
    text = section(
        "zones.md" if table.name in ("floors", "zones") else "configuration.md", table.name
    )
    defaults = {
        key: value
        for key, value in keys(table.type)
        if not key.startswith(("features", "presence."))
    }
    if table.name in ELSEWHERE:
        assert ELSEWHERE[table.name] in text
        linked = page(ELSEWHERE[table.name])
        assert [k for k in defaults if not re.search(rf"`{k}`|\b{k} = |\.{k}\]", linked)] == []
        return
    rows = dict(re.findall(r"(?m)^\| `([\w.]+)` \|([^|]*)\|", text))
    assert set(rows) == set(defaults)
    for key, default in defaults.items():
        cell = rows[key].strip()
        shown = tomllib.loads(f"v = {cell.strip('`')}")["v"] if "`" in cell else None
        actual = None if default is msgspec.NODEFAULT else default
        assert msgspec.json.encode(shown) == msgspec.json.encode(actual), key


@pytest.mark.parametrize("name", [c for c in COMMANDS if find_spec(f"dbs_service.cli.{c}")])
def test_every_option_is_documented(name):
    command = typer.main.get_command(application([name])).commands[name]
    flags = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
    text = section("commands.md", name)
    rows = "".join(re.findall(r"(?m)^\| `--[^|]*", text))
    assert text and set(re.findall(r"--[\w-]+", rows)) == flags


def test_the_examples_can_be_read(save):
    readings, sensors = re.findall(r"(?s)```csv\n(.*?)```", page("files.md"))
    assert read_readings(save(readings)).tracks == ["cart", "cart", "van"]
    assert list(read_sensors(save(sensors), "range").sensors) == ["A3", "A5"]
    (config,) = re.findall(r"(?s)```toml\n(.*?)```", page("configuration.md"))
    assert parse_config(config, "example").site.height == 1
