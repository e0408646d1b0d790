import json
import tomllib

import msgspec
import pytest
from jsonschema import Draft202012Validator

from dbs_service.messages import Event, StateEstimate
from dbs_service.schemas import SCHEMA_NAMES, json_schema
from tests.inputs.sites import decode, run


def valid(name, document):
    return Draft202012Validator(json_schema(name)).is_valid(document)


@pytest.mark.parametrize("name", SCHEMA_NAMES)
def test_each_schema_is_one(name):
    Draft202012Validator.check_schema(json_schema(name))


@pytest.mark.parametrize(
    "document",
    [
        {"t": 1734501485.31, "sensor": "A9", "value": 6.14},
        [{"t": "2024-12-18T05:58:05Z", "sensor": 9, "x": 1, "y": 2, "extra": True}],
        {"lat": 48.2, "lon": 16.4, "accuracy": None},
        {"value": [1, None]},
        *({"value": None}, {"value": "6"}, {"x": 1}, {"t": [], "value": 1}, [3], "text"),
    ],
)
def test_the_readings_schema_agrees_with_the_decoder(document):
    assert valid("readings", document) == (not decode(document)[1])


def test_a_models_estimates_and_events():
    state = msgspec.to_builtins(StateEstimate("a", 1.0, [1.0], [[2.0]], "tracking"))
    assert valid("estimates", state) and valid("estimates", [state])
    assert not valid("estimates", state | {"status": "fine"})
    assert valid("events", msgspec.to_builtins(Event("a", 1.0, "ended", "idle")))


def test_the_printed_config_schema_fits_what_init_writes(tmp_path):
    (sensors := tmp_path / "rooms.csv").write_text("sensor,x,y,z\na,0,0,1\nb,5,0,1\nc,0,5,1\n")
    path, presets = tmp_path / "site.toml", ("--preset", "espresense", "--preset", "pozyx")
    assert run("init", "--sensors", sensors, *presets, "-o", path).returncode == 0
    validator = Draft202012Validator(json.loads(run("schema", "config").stdout))
    config = tomllib.loads(path.read_text())
    validator.validate(config)
    assert not validator.is_valid(config | {"smoother": {"lagg": 2}})
    assert not validator.is_valid(config | {"inputs": [{"preset": "espresence"}]})


def test_an_unknown_schema_gets_a_suggestion():
    done = run("schema", "reading")
    assert done.returncode == 1 and 'did you mean "readings"' in done.stderr
