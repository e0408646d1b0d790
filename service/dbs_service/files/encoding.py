"""From a file's bytes to its text, whichever program saved it."""

import codecs
import logging
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from dbs_service.errors import UserError
from dbs_service.files.foreign import refuse_binary
from dbs_service.text import quoted

ENCODING_VARIABLE = "DBSMOOTH_ENCODING"
UNDECODED = re.compile("[\udc80-\udcff]+")
"""Bytes of an unknown code page. They are kept, since they do no harm in a comment or a title."""

UNKNOWN_CODE_PAGE = (
    "is not UTF-8 and its code page cannot be told; save the file as UTF-8, or name the encoding, "
    f"as in {ENCODING_VARIABLE}=cp1251"
)

_log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN_SIGNS = re.compile("[\xa0°µ±²³€£§·«»\u00d7\u2013\u2014\u2018\u2019“”„…]{1,2}|à")
_WESTERN_LETTERS = re.compile("[À-ÖØ-öø-ÿŠšŽžŒœºª]{1,3}")


def read_text(path: Path) -> str:
    """The text of a file, with no byte-order mark. Its line ends are left as they are."""
    data = b"".join(read_blocks(path, -1))
    refuse_binary(path, data)
    return "".join(decode_blocks(path, [data]))


def read_blocks(path: Path, size: int) -> Iterator[bytes]:
    """The bytes of a file, `size` at a time."""
    try:
        with path.open("rb") as stream:
            while block := stream.read(size):
                yield block
    except FileNotFoundError:
        raise UserError(f"{path} does not exist; check the name and the folder") from None
    except IsADirectoryError:
        raise UserError(f"{path} is a folder; name a file in it") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}") from None


def decode_blocks(path: Path, data: Iterable[bytes], declared: str | None = None) -> Iterator[str]:
    """The text of some bytes. `declared` is the code page to use if they are not Unicode."""
    blocks = filter(None, data)
    head = next(blocks, b"")
    encoding = marked_encoding(head) or "utf-8"
    decoder, done = codecs.getincrementaldecoder(encoding)(), 0
    for block in chain([head], blocks, [b""]):
        held = decoder.getstate()[0]
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            if encoding != "utf-8":
                at = done - len(held) + error.start
                raise UserError(
                    f"{path} is {encoding.upper()}, but broken at byte {at}; save it again"
                ) from None
            rest = chain([(held + block).removeprefix(codecs.BOM_UTF8)], blocks)
            yield from _decode_code_page(path, rest, os.environ.get(ENCODING_VARIABLE) or declared)
            return
        yield text if done else text.lstrip("\ufeff")
        done += len(block)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    return None


def _decode_code_page(path: Path, blocks: Iterable[bytes], named: str | None) -> Iterator[str]:
    """Use the named code page, or Windows-1252 if that gives Western words. Never guess another."""
    if named:
        try:
            b" ".decode(named, "ignore")  # This refuses the codecs that give no text.
            yield from codecs.iterdecode(blocks, named)
        except (LookupError, UnicodeError):
            raise UserError(
                f"{path} cannot be read as {quoted(named)}; name its encoding in "
                f"{ENCODING_VARIABLE}"
            ) from None
        return
    announced = False
    for text in codecs.iterdecode(blocks, "utf-8", "surrogateescape"):
        first = UNDECODED.search(text)
        if first is None or not all(map(_looks_western, UNDECODED.finditer(text))):
            yield text
            continue
        if not announced:
            announced, around = True, text[max(first.start() - 8, 0) : first.end() + 8]
            _log.warning(
                "%s is not UTF-8 and was read as Windows-1252, giving %s; if that is wrong, set %s",
                *(path, quoted(UNDECODED.sub(_as_western, around)), ENCODING_VARIABLE),
            )
        yield UNDECODED.sub(_as_western, text)


def _as_western(run: re.Match[str]) -> str:
    return run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _looks_western(run: re.Match[str]) -> bool:
    """Whether the bytes are a common sign, or a few accented letters inside a Latin word."""
    read = _as_western(run)
    beside = (
        run.string[max(run.start() - 1, 0) : run.start()] + run.string[run.end() : run.end() + 1]
    )
    in_word = any(c.isascii() and c.isalpha() for c in beside)
    return bool(_WESTERN_SIGNS.fullmatch(read) or (in_word and _WESTERN_LETTERS.fullmatch(read)))
