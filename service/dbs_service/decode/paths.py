"""The small language of a mapping: topics with named levels, paths, templates and conditions."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dbs_service.config.inputs import Wanted
from dbs_service.decode.names import any_of
from dbs_service.topics import covers

_BRACES = re.compile(r"\{([^{}]+)\}")


class Scope(NamedTuple):
    """Where a name is looked up: the topic's levels, an item of the message, then the message."""

    levels: Mapping[str, str]
    item: Any
    message: Any


class TopicPattern:
    """An MQTT filter in which `{name}` is a `+` whose level can be used."""

    def __init__(self, text: str) -> None:
        levels = text.split("/")
        self._named = {
            found[1]: index
            for index, level in enumerate(levels)
            if (found := _BRACES.fullmatch(level))
        }
        for index in self._named.values():
            levels[index] = "+"
        if "#" in levels[:-1] or any(re.search(r"[{}]|.[+#]|[+#].", level) for level in levels):
            raise ValueError(
                "`+`, `#` and `{name}` must each fill a level, `#` the last, and no name may repeat"
            )
        if not text.isprintable() or text.startswith("$share/"):
            raise ValueError("it cannot hold control characters or be a shared subscription")
        self.filter = "/".join(levels)

    def match(self, topic: str) -> dict[str, str] | None:
        """The named levels of a topic that matches."""
        if not covers(self.filter, topic):
            return None
        levels = topic.split("/")
        return {name: levels[index] for name, index in self._named.items()}


class Path:
    """`a.b.0` leads into a payload, `a|b` is the first that is there, and `$` is the message."""

    def __init__(self, text: str) -> None:
        self.text = found[1] if (found := _BRACES.fullmatch(text)) else text
        self._choices = [(name, name.split(".")) for name in map(str.strip, self.text.split("|"))]
        if re.search("[{}]", self.text) or any("" in keys for _, keys in self._choices):
            raise ValueError("write a path as keys with dots between them, such as `position.x`")

    def find(self, scope: Scope) -> Any:
        """What is at the path, or None."""
        for name, keys in self._choices:
            if keys[0] == "$":
                found = _descend(scope.message, keys[1:])
            elif (found := scope.levels.get(name)) is None:
                found = _look_up(scope.item, name, keys)
                if found is None and scope.item is not scope.message:
                    found = _look_up(scope.message, name, keys)
            if found is not None:
                return found
        return None


def _look_up(node: Any, name: str, keys: Sequence[str]) -> Any:
    """A key may itself hold dots."""
    return node[name] if type(node) is dict and name in node else _descend(node, keys)


def _descend(node: Any, keys: Sequence[str]) -> Any:
    for key in keys:
        if type(node) is dict:
            node = node.get(key)
        elif type(node) is list and key.isdecimal() and int(key) < len(node):
            node = node[int(key)]
        else:
            return None
    return node


def template(text: str) -> list[str | Path]:
    """The literal parts of a text and the paths in its braces, in order."""
    parts = _BRACES.split(text)
    if re.search("[{}]", "".join(parts[::2])):
        raise ValueError("each `{` needs a name or path and then a `}`")
    return [Path(part) if index % 2 else part for index, part in enumerate(parts) if part]


class Condition:
    """Whether a path holds one of some values. `*` stands for any value, or part of a text."""

    def __init__(self, path: Path, wanted: Wanted | list[Wanted]) -> None:
        self._path = path
        self._wanted = wanted if isinstance(wanted, list) else [wanted]
        patterns = [each for each in self._wanted if isinstance(each, str) and "*" in each]
        self._pattern = any_of(patterns) if patterns else None
        self._text = f"{path.text} = {json.dumps(wanted, ensure_ascii=False)}"

    def __str__(self) -> str:
        return self._text

    def holds(self, scope: Scope) -> bool:
        """Test one item."""
        found = self._path.find(scope)
        if self._pattern is not None and type(found) is str and self._pattern.match(found):
            return True
        return found is not None and ("*" in self._wanted or found in self._wanted)
