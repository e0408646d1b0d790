"""Keys that name a file. In a config file they are relative to its folder."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, TypeVar, get_args

import msgspec

Whole = TypeVar("Whole", bound=msgspec.Struct)

FilePath = Annotated[str, msgspec.Meta(min_length=1, extra={"path": True})]


def map_paths(config: Whole, change: Callable[[str], str]) -> Whole:
    """The config with each `FilePath` that it sets, in any section, put through `change`."""
    changes: dict[str, object] = {}
    for name in config.__struct_fields__:
        value = getattr(config, name)
        if isinstance(value, msgspec.Struct):
            changes[name] = map_paths(value, change)
        elif isinstance(value, dict):
            changes[name] = {
                key: map_paths(table, change) if isinstance(table, msgspec.Struct) else table
                for key, table in value.items()
            }
        elif isinstance(value, str) and name in _path_keys(type(config)):
            changes[name] = change(value)
    return msgspec.structs.replace(config, **changes)


@cache
def _path_keys(section: type[msgspec.Struct]) -> set[str]:
    fields = msgspec.structs.fields(section)
    return {field.name for field in fields if FilePath in (field.type, *get_args(field.type))}
