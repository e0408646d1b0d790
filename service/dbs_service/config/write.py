"""Writing a config as TOML that a person can read and edit."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import tomli_w

from dbs_service.config import Config
from dbs_service.config.paths import map_paths
from dbs_service.config.zones import without_features
from dbs_service.files.atomic import write_keeping_backup
from dbs_service.text import printable

Remarks = Mapping[tuple[str, ...], list[str]]


def write_config(config: Config, path: Path, heading: str = "") -> Path | None:
    """Write a file that loads as `config`. Give the backup's name, if it replaced another."""
    folder = path.absolute().parent

    def shorten(name: str) -> str:
        return str(Path(name).relative_to(folder)) if Path(name).is_relative_to(folder) else name

    return write_keeping_backup(path, config_text(map_paths(config, shorten), heading))


def config_text(config: Config, heading: str = "", remarks: Remarks | None = None) -> str:
    """What differs from the defaults, as TOML under the comment `heading`.

    `remarks` holds comment lines by place: those of a key, `("site", "height")`, go beside it,
    and those of a table, `("site",)`, at its end. A section with remarks is written even if empty.
    """
    remarks = remarks or {}
    config = msgspec.structs.replace(config, zones=without_features(config.zones))
    given = msgspec.to_builtins(config, enc_hook=float) | {"version": config.version}
    order = [name for name in Config.__struct_fields__ if name not in ("kinds", "sensors")]
    tables = {name: given.get(name, {}) for name in (*order, "kinds", "sensors")}
    for place in remarks:
        if place[0] == "kinds":
            tables["kinds"].setdefault(place[1], {})
    lines = [*map(_comment, heading.splitlines()), *_table(tables, (), remarks)]
    return "\n".join(lines) + "\n"


def toml_value(value: object) -> str:
    """A value on one line, but for an array of many arrays, which gets a line for each."""
    if isinstance(value, dict):
        pairs = (f"{_key(key)} = {toml_value(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        items = [toml_value(item) for item in value]
        if len(items) > 2 and items[0].startswith("["):
            return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
        return f"[{', '.join(items)}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _comment(line: str) -> str:
    return f"# {printable(line, 1000)}".rstrip()


def _table(
    table: dict[str, Any], place: tuple[str, ...], remarks: Remarks, *, repeated: bool = False
) -> Iterator[str]:
    inner = {key: value for key, value in table.items() if not repeated and _holds_tables(value)}
    own = [
        "  ".join(
            [f"{_key(key)} = {toml_value(value)}", *map(_comment, remarks.get((*place, key), []))]
        )
        for key, value in table.items()
        if key not in inner
    ]
    own += map(_comment, remarks.get(place, []))
    if place and (own or repeated or (len(place) > 1 and not inner)):
        name = ".".join(map(_key, place))
        yield from ("", f"[[{name}]]" if repeated else f"[{name}]")
    yield from own
    for key, value in inner.items():
        is_array = not isinstance(value, dict)
        for entry in value if is_array else [value]:
            yield from _table(entry, (*place, key), remarks, repeated=is_array)


def _holds_tables(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(item, dict) for item in value)
    return isinstance(value, dict)
