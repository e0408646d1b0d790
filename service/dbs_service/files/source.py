"""A file as a stream of blocks, unpacked if it is gzipped, and the limits on what it may hold."""

import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.encoding import decode_blocks, marked_encoding, read_blocks

LONGEST_LINE = 2**20
"""In characters. In XML and JSON, which may be all on one line, it bounds one tag or value."""

DEEPEST_NESTING = 64
MOST_UNPACKED = 4 * 2**30
MOST_PACKING = 250
"""How many times its own size a gzip may unpack to, past the first few MB. Tracks reach 5 to 50."""

_GZIP = b"\x1f\x8b"
_FREELY_UNPACKED = 16 * 2**20
_BLOCK = LONGEST_LINE // 2
_LINE_END = re.compile("[\r\n]")


class Source:
    """A file that is read once, so that it may be a pipe. `head` is its first block."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rest = read_blocks(path, _BLOCK)
        self.head = next(self._rest, b"")
        self.packed = self.head.startswith(_GZIP)
        if self.packed:
            self._rest = _gathered(_unpack(path, chain([self.head], self._rest)))
            self.head = next(self._rest, b"")

    @property
    def beginning(self) -> str:
        """The head as text, which is good enough to tell the format by."""
        return self.head.decode(marked_encoding(self.head) or "utf-8", "replace").lstrip("\ufeff")

    def data(self) -> Iterator[bytes]:
        """All the bytes."""
        return chain([self.head], self._rest)

    def text(self, declared: str | None = None) -> Iterator[str]:
        """All the text. `declared` is the encoding that the file itself names."""
        return decode_blocks(self.path, self.data(), declared)

    def lines(self) -> Iterator[str]:
        """All the text, in blocks of whole lines."""
        rest, number = "", 1
        for block in self.text():
            block = rest + block
            end = _LINE_END.search(block)
            if (end.start() if end else len(block)) > LONGEST_LINE:
                raise UserError(
                    f"{self.path}, line {number}: the line is longer than the limit of "
                    f"{LONGEST_LINE:,} characters; a table has each row on a line of its own"
                )
            # A carriage return at the very end may be half of a line end.
            cut = max(block.rfind("\n"), block.rfind("\r", 0, -1)) + 1
            block, rest = block[:cut], block[cut:]
            number += line_ends(block)
            if block:
                yield block
        if rest:
            yield rest


def line_ends(text: str) -> int:
    """How many lines end in some text."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def too_deep(path: Path) -> UserError:
    """The error for XML or JSON past `DEEPEST_NESTING`."""
    return UserError(f"{path} is nested deeper than the limit of {DEEPEST_NESTING} levels")


def too_long(path: Path) -> UserError:
    """The error for a tag or a value past `LONGEST_LINE`."""
    return UserError(
        f"{path} has a tag or a value longer than the limit of {LONGEST_LINE:,} characters"
    )


def _unpack(path: Path, blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The content of one gzip, or of several that were joined."""
    member, taken, given = zlib.decompressobj(31), 0, 0
    try:
        for data in blocks:
            taken += len(data)
            while data:
                if member.eof:
                    if not (data := data.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(31)
                block = member.decompress(data, _BLOCK)
                data = member.unused_data if member.eof else member.unconsumed_tail
                given += len(block)
                allowed = _FREELY_UNPACKED + MOST_PACKING * (taken - len(data))
                if given > min(allowed, MOST_UNPACKED):
                    raise UserError(
                        f"{path} unpacks to more than the limit of {MOST_UNPACKED >> 30} GB, or "
                        f"{MOST_PACKING} times its size; if it is sound, unpack it first"
                    )
                yield block
    except zlib.error:
        raise UserError(f"{path} is a damaged gzip; fetch or pack it again") from None
    if not member.eof:
        raise UserError(f"{path} is a gzip that was cut short; fetch or pack it again")


def _gathered(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks of the usual size, from smaller pieces."""
    held = bytearray()
    for piece in pieces:
        held += piece
        if len(held) >= _BLOCK:
            yield bytes(held[:_BLOCK])
            del held[:_BLOCK]
    yield bytes(held)
