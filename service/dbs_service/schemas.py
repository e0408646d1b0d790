"""JSON Schemas, generated from the types that the service itself reads and writes."""

from collections.abc import Callable
from typing import Any

import msgspec

from dbs_service.config import Config
from dbs_service.config.presets import PRESET_NAMES
from dbs_service.messages import Estimate, Event, Reading, StateEstimate

Schema = dict[str, Any]


def _readings() -> Schema:
    """`Reading` is what the decoder gives. What it takes is a little wider, and needs a value."""
    schema = msgspec.json.schema(Reading | list[Reading])
    reading = schema["$defs"]["Reading"]
    reading["properties"]["t"] = {
        "description": "Epoch s, ms, µs or ns, as a number or a string, or RFC 3339.",
        "type": ["number", "string", "null"],
    }
    for name in ("sensor", "reference"):
        reading["properties"][name] = {"type": ["string", "integer", "null"]}
    reading["anyOf"] = [
        {"required": keys, "properties": {key: {"not": {"type": "null"}} for key in keys}}
        for keys in (["value"], ["rssi"], ["x", "y"], ["lat", "lon"])
    ]
    return schema


def _estimates() -> Schema:
    shapes = (Estimate, list[Estimate], StateEstimate, list[StateEstimate])
    choices, definitions = msgspec.json.schema_components(shapes)
    return {"anyOf": list(choices), "$defs": definitions}


def _events() -> Schema:
    return msgspec.json.schema(Event)


def _config() -> Schema:
    schema = msgspec.json.schema(Config)
    schema["$defs"]["InputSection"]["properties"]["preset"] = {"enum": list(PRESET_NAMES)}
    del schema["$defs"]["ZoneSection"]["properties"]["features"], schema["$defs"]["Feature"]
    return schema


_BUILDERS: dict[str, Callable[[], Schema]] = {
    "readings": _readings,
    "estimates": _estimates,
    "events": _events,
    "config": _config,
}
SCHEMA_NAMES = tuple(_BUILDERS)


def json_schema(name: str) -> Schema:
    """The schema of one of `SCHEMA_NAMES`."""
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, "title": f"dbsmooth {name}", **_BUILDERS[name]()}
