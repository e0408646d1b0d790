"""Reading a config file, and refusing one that cannot work."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import msgspec

from dbs_service.config import Config
from dbs_service.config._faults import KeyFault, check_leaves, check_types
from dbs_service.config._meaning import check_meaning
from dbs_service.config._zone_meaning import check_keys
from dbs_service.config.paths import map_paths
from dbs_service.config.zone_file import read_zones
from dbs_service.errors import UserError
from dbs_service.files.encoding import read_text
from dbs_service.text import printable
from dbs_service.user_model import search_beside

VERSION = Config().version

_STRING_OR_ODD_SPACE = re.compile(
    r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)'''
    r"|^```.*|[\xa0\u2007\u202f\u200b\u3000\ufeff]",
    re.MULTILINE,
)
_HINTS = (
    (r"[\u2018\u2019“”„]", 'use straight quotes (")'),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write decimals with a point"),
    (r'=\s*"[^"]*\\', "put text with backslashes in single quotes"),
    (r"=\s*(#|$)", "give the key a value, or remove the line"),
    (r"=\s*[^\s\"'\[{]*[^\W\d_]", "put text in quotes"),
    (r"^\s*\[[^\"']*[^\w.\[\] \"'-]", 'put such a name in quotes, as in [sensors."a:1"]'),
    (r"^\s*[\w-]+\s*:", "write `key = value`"),
)


def load_config(path: Path) -> Config:
    """The config in a file, checked, with its paths made absolute and its model importable."""
    folder = path.absolute().parent
    config = build_config(_parse_toml(read_text(path), str(path)), str(path), folder)
    if config.model is not None:
        search_beside(path)
    return map_paths(config, lambda name: str(_beside(folder, name)))


def parse_config(text: str, source: str) -> Config:
    """The config in TOML text, checked. Errors name it as `source`."""
    return build_config(_parse_toml(text, source), source)


def build_config(data: dict[str, Any], source: str, folder: Path = Path()) -> Config:
    """The config in plain tables, checked. Errors name it as `source`. Files lie in `folder`."""
    version = data.get("version")
    if isinstance(version, int) and version > VERSION:
        raise UserError(
            f"{source} has version {version}, and this dbsmooth reads version {VERSION}; "
            "upgrade dbsmooth"
        )
    try:
        check_leaves(data)
        check_types(data, Config)
        config = _with_composed_names(msgspec.convert(data, Config))
        config = _with_zones_read(config, folder)
        check_meaning(config)
    except KeyFault as fault:
        raise UserError(f"{source}: {fault}") from None
    return config


def _beside(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name)  # noqa: PTH111


def _with_zones_read(config: Config, folder: Path) -> Config:
    """The zones of files become part of the config, so that what stores it holds them."""
    zones = {}
    for key, zone in config.zones.items():
        check_keys(key, zone)
        zones[key] = zone
        if zone.file is not None:
            try:
                features = read_zones(_beside(folder, zone.file), key, zone, bool(config.floors))
            except UserError as error:
                raise KeyFault(("zones", key, "file"), f"is unusable: {error}") from None
            zones[key] = msgspec.structs.replace(zone, features=features)
    return msgspec.structs.replace(config, zones=zones)


def _parse_toml(text: str, source: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = _STRING_OR_ODD_SPACE.sub(lambda match: match[1] or " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise UserError(f"{source} is nested too deeply to be a config") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        found = re.fullmatch(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error))
        cause, number = found[1] if found else str(error), int((found and found[2]) or len(lines))
        line = lines[min(number, len(lines)) - 1]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:500])), None)
        if cause.startswith("Cannot "):
            hint = "give each table and key once"
        raise UserError(
            f"{source}, line {number}: not valid TOML ({printable(cause, 200)}); "
            f"{hint or 'correct it, or write a new file with `dbsmooth init`'}"
        ) from None


def _with_composed_names(config: Config) -> Config:
    """Sensor names with accents in one form, as the readers of files give them."""
    sensors = {}
    for name, sensor in config.sensors.items():
        if (composed := unicodedata.normalize("NFC", name)) in sensors:
            raise KeyFault(("sensors", name), "is listed twice; remove one")
        reference = sensor.reference and unicodedata.normalize("NFC", sensor.reference)
        sensors[composed] = msgspec.structs.replace(sensor, reference=reference)
    return msgspec.structs.replace(config, sensors=sensors)
