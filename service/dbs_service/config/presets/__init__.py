"""Mappings for known sources. Each is a TOML file in this folder."""

import tomllib
from importlib.resources import files
from typing import Any, Literal

import msgspec

from dbs_service.config.inputs import InputSection
from dbs_service.errors import UserError

_FILES = {
    entry.name.removesuffix(".toml"): entry
    for entry in files(__name__).iterdir()
    if entry.name.endswith(".toml")
}
_FILES["theengs"] = _FILES["openmqttgateway"]

PRESET_NAMES = tuple(sorted(_FILES))


class Preset(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A source's mapping, and what a new site needs to go with it.

    `sensors` says what the names in a list of sensors must be, if the source needs such a list.
    `config` holds tables for the site's config that suit the source.
    """

    summary: str
    kind: Literal["rssi", "position", "gnss"]
    input: InputSection
    sensors: str | None = None
    config: dict[str, Any] = msgspec.field(default_factory=dict)


def load_preset(name: str) -> Preset:
    """The preset of this name."""
    if name not in _FILES:
        raise UserError(f"there is no preset {name!r}; choose from {', '.join(PRESET_NAMES)}")
    return msgspec.convert(tomllib.loads(_FILES[name].read_text(encoding="utf-8")), Preset)


def with_preset(section: InputSection) -> InputSection:
    """An input with the keys that it leaves out taken from its preset."""
    if section.preset is None:
        return section
    given = {key: v for key, v in msgspec.structs.asdict(section).items() if v is not None}
    return msgspec.structs.replace(load_preset(section.preset).input, **given)
