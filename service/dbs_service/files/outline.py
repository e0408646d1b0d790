"""A YAML file as entries that know their lines. It may hold secrets, so errors quote none of it."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import yaml

from dbs_service.errors import UserError
from dbs_service.files.encoding import UNDECODED, UNKNOWN_CODE_PAGE, read_text
from dbs_service.text import PADDING

_STANDARD = "tag:yaml.org,2002:"
_SWITCHES = {
    **dict.fromkeys(("true", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "no", "n", "off"), False),
}
_ODD_SPACE = re.compile("[\xa0\u2007\u202f]")
_UP_TO_A_VALUE = re.compile(r"^(?:[^\S\n]|-)*(?:\w+[^\S\n]*:[^\S\n]*)?", re.MULTILINE)


@dataclass(frozen=True)
class Entry:
    """A value, or with no `node` the lack of one. Text stays as typed: `no` and `007` are names."""

    path: Path
    node: yaml.Node | None
    key: str
    line: int

    def __bool__(self) -> bool:
        return self.node is not None and self.node.tag != _STANDARD + "null"

    def __getitem__(self, key: str) -> "Entry":
        found = self._find(key, set()) if self else None
        line = self.line if found is None else found.start_mark.line + 1
        return Entry(self.path, found, f"{self.key}.{key}".lstrip("."), line)

    def __iter__(self) -> Iterator["Entry"]:
        if self and not isinstance(self.node, yaml.SequenceNode):
            self.refuse("is not a list; put each item after a dash, or all in [brackets]")
        for number, node in enumerate(self.node.value if self and self.node else (), 1):
            yield Entry(self.path, node, f"{self.key}[{number}]", node.start_mark.line + 1)

    @property
    def is_tagged(self) -> bool:
        """Whether it stands for something kept elsewhere, as `!secret name` does."""
        return self.node is not None and not self.node.tag.startswith(_STANDARD)

    def refuse(self, cause: str) -> NoReturn:
        """Stop at this entry. `cause` is worded to follow its key."""
        raise UserError(f"{self.path}, line {self.line}: {self.key or 'the file'} {cause}")

    def exact(self) -> str:
        """The text as it is, or nothing."""
        if self.node is None or not self:
            return ""
        if self.is_tagged:
            self.refuse("begins with a tag (!); write the value itself, in quotes")
        if not isinstance(self.node, yaml.ScalarNode):
            self.refuse("is not a single value; put it in quotes")
        if UNDECODED.search(self.node.value):
            self.refuse(UNKNOWN_CODE_PAGE)
        return str(self.node.value)

    def text(self) -> str:
        """A name, trimmed and with accents in one form."""
        return unicodedata.normalize("NFC", self.exact()).strip(PADDING)

    def number(self) -> float | None:
        """A finite number, or None if there is nothing."""
        if not (text := self.text()):
            return None
        try:
            number = float(text.replace("\u2212", "-"))
        except ValueError:
            number = math.nan
        if not abs(number) < 1e9:
            self.refuse("is not a number; write one such as 2.5")
        return number

    def point(self) -> list[float]:
        """Two or three numbers."""
        numbers = [each.number() for each in self]
        if not 2 <= len(numbers) <= 3 or None in numbers:
            self.refuse("is not a point; write [x, y] or [x, y, z], with decimal points")
        return [number for number in numbers if number is not None]

    def switch(self, usual: bool) -> bool:
        """True or false, or `usual` if there is nothing."""
        if (text := self.text().casefold()) and text not in _SWITCHES:
            self.refuse("is neither true nor false; write one of them")
        return _SWITCHES.get(text, usual)

    def _find(self, key: str, seen: set[int]) -> yaml.Node | None:
        """The last value under a key, here or in a table that `<<` merges."""
        if not isinstance(self.node, yaml.MappingNode):
            self.refuse("is not a table of `key: value` lines; check its indentation")
        seen.add(id(self.node))
        pairs = [(str(name.value), value) for name, value in self.node.value if name.id == "scalar"]
        if own := [value for name, value in pairs if name.strip(PADDING).casefold() == key]:
            return own[-1]  # type: ignore[no-any-return]
        for merged in (value for name, value in pairs if name == "<<"):
            for node in merged.value if isinstance(merged, yaml.SequenceNode) else [merged]:
                other = Entry(self.path, node, self.key, self.line)
                if id(node) not in seen and (found := other._find(key, seen)):
                    return found
        return None


def read_outline(path: Path) -> Entry:
    """The whole of a file. Nothing in it is constructed or run."""
    text = read_text(path).replace("\r\n", "\n").replace("\r", "\n").rstrip(PADDING + "\x1a") + "\n"
    text = _UP_TO_A_VALUE.sub(lambda start: _ODD_SPACE.sub(" ", start[0]), text)
    text = re.sub(r"(?m)(?<![ \t])[ \t]+$|^```.*", "", re.sub(r"(?m)#.*", _without_undecoded, text))
    try:
        return Entry(path, yaml.compose(text, yaml.SafeLoader), "", 1)
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be a config") from None
    except yaml.MarkedYAMLError as error:
        marks = [mark for mark in (error.problem_mark, error.context_mark) if mark is not None]
        is_open = any(word in (error.context or "") for word in ("flow", "quoted", "simple key"))
        line = marks[-1 if is_open else 0].line + 1 if marks else 1
        remedy = "check its indentation and its brackets, and put odd characters in quotes"
        if "\\t" in (error.problem or ""):
            remedy = "use spaces, not tabs"
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        if UNDECODED.match(text, error.position):
            raise UserError(f"{path}, line {line} {UNKNOWN_CODE_PAGE}") from None
        remedy = "remove the control character"
    raise UserError(f"{path}, line {line}: not valid YAML; {remedy}")


def _without_undecoded(comment: re.Match[str]) -> str:
    """An unknown code page does no harm in a comment, which begins a line or follows a space."""
    is_comment = not comment.string[max(comment.start() - 1, 0) : comment.start()].strip()
    return UNDECODED.sub("?", comment[0]) if is_comment else comment[0]
