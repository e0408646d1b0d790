"""Finding the key at fault in a config, and saying what it should hold."""

import json
import math
import re
from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from dbs_service.files.encoding import UNDECODED, UNKNOWN_CODE_PAGE
from dbs_service.text import printable, quoted, suggestion

Place = tuple[str | int, ...]

_SECRET = re.compile(r"password|token|secret|url|^mqtt$", re.IGNORECASE)
_BARE = re.compile(r"-?\d+(\.\d+)?|true|false")
_WORDS = {
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "an array",
    "`object`": "a table",
}


class KeyFault(Exception):
    """What is wrong with the key at `place`, worded to follow the key's name."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{dotted(place)} {cause}".lstrip())


def dotted(place: Place) -> str:
    """A key as TOML spells it, with entries of an array counted from 1."""
    parts = (
        f"[{key + 1}]"
        if isinstance(key, int)
        else "." + (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else quoted(key))
        for key in place
    )
    return "".join(parts).removeprefix(".")


def check_leaves(data: object, place: Place = ()) -> None:
    """Refuse NaN, infinity and text in an unknown code page, wherever they stand."""
    if isinstance(data, dict | list):
        for key, value in data.items() if isinstance(data, dict) else enumerate(data):
            check_leaves(key, (*place, key))
            check_leaves(value, (*place, key))
    elif isinstance(data, float) and not math.isfinite(data):
        raise KeyFault(place, f"is {data}; give a finite number")
    elif isinstance(data, str) and UNDECODED.search(data):
        raise KeyFault(place, UNKNOWN_CODE_PAGE)


def check_types(data: Any, annotation: Any, place: Place = (), root: Any = None) -> None:
    """Raise a `KeyFault` for the innermost value that does not fit. msgspec names no table keys."""
    try:
        msgspec.convert(data, annotation)
    except msgspec.ValidationError as error:
        options = list(_options(annotation))
        for option in options:
            for key, value, inner in _children(data, option, place, root or annotation):
                check_types(value, inner, (*place, key), root or annotation)
        raise KeyFault(place, _explain(data, options, str(error), place)) from None


def _options(annotation: Any) -> Iterator[Any]:
    """The plain types that an annotation allows."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _options(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from _options(member)
    elif annotation is not NoneType:
        yield annotation


def _keys(option: Any) -> dict[str, msgspec.structs.FieldInfo]:
    is_section = get_origin(option) is None and issubclass(option, msgspec.Struct)
    return {f.encode_name: f for f in msgspec.structs.fields(option)} if is_section else {}


def _choices(options: list[Any]) -> list[str]:
    return [str(c) for option in options if get_origin(option) is Literal for c in get_args(option)]


def _children(
    data: Any, option: Any, place: Place, root: Any
) -> Iterator[tuple[str | int, Any, Any]]:
    origin, arguments = get_origin(option), get_args(option)
    if isinstance(data, dict) and (keys := _keys(option)):
        for key in data:
            if key not in keys:
                raise KeyFault((*place, key), f"is not a known key; {_remedy(key, keys, root)}")
        for key, field in keys.items():
            if key in data:
                yield key, data[key], field.type
            elif field.required:
                values = ", ".join(_choices(list(_options(field.type))))
                raise KeyFault((*place, key), f"is missing; add it{values and f': {values}'}")
    elif isinstance(data, dict) and origin is dict:
        choices = _choices(list(_options(arguments[0])))
        for key, value in data.items():
            if choices and key not in choices:
                raise KeyFault((*place, key), f"is not a known key; {suggestion(key, choices)}")
            yield key, value, arguments[1]
    elif isinstance(data, list) and origin in (tuple, list):
        repeats = origin is list or arguments[-1] is Ellipsis
        for index, value in enumerate(data if repeats else data[: len(arguments)]):
            yield index, value, arguments[0 if repeats else index]


def _remedy(key: str, keys: dict[str, Any], root: Any) -> str:
    """A misspelt key gets the nearest one; a key in the wrong table gets its own."""
    homes = [
        f"[{name}]"
        for name, field in _keys(root).items()
        if any(key in _keys(option) for option in _options(field.type))
    ]
    return f"it belongs under {' or '.join(homes)}" if homes else suggestion(key, keys)


def _explain(data: Any, options: list[Any], message: str, place: Place) -> str:
    is_secret = any(isinstance(key, str) and _SECRET.search(key) for key in place[-1:])
    if isinstance(data, dict | list) or is_secret:
        shown = "is wrong"
    else:
        shown = f"is {printable(json.dumps(data, ensure_ascii=False, default=str))}"
    wanted = re.match(r"Expected (.*?)(, got .*)?( - at .*)?$", message)
    takes_no_text = wanted is not None and "`str`" not in wanted[1]
    if takes_no_text and isinstance(data, str) and _BARE.fullmatch(data):
        return f"{shown}; write it without quotes"
    if choices := _choices(options):
        return f"{shown}; {suggestion(str(data), choices)}"
    if wanted is None:
        return f"{shown}: {printable(message, 300)}"
    words = wanted[1].replace(" | null", "").replace(" | ", "` or `")
    for code, word in _WORDS.items():
        words = words.replace(code, word)
    if isinstance(data, dict) and words == "an array":
        words += f", as in [[{dotted(place)}]]"
    return f"{shown}; give {words}"
