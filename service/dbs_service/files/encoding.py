"""From a file's bytes to its text, whichever program saved it."""

import codecs
import logging
import os
import re
from pathlib import Path

from dbs_service.errors import UserError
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
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1": "a Parquet file; export it as CSV",
    b"{\\rtf": "rich text; save it as plain text",
}
_WESTERN_SIGNS = re.compile("[\xa0°µ±²³€£§·«»\u00d7\u2013\u2014\u2018\u2019“”„…]{1,2}|à")
_WESTERN_LETTERS = re.compile("[À-ÖØ-öø-ÿŠšŽžŒœºª]{1,3}")


def read_text(path: Path) -> str:
    """The text of a file, with no byte-order mark. Its line ends are left as they are."""
    data = _read_bytes(path)
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise UserError(f"{path} is {what}")
    encoding = _marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise UserError(
                f"{path} is {encoding.upper()}, but broken at byte {error.start}; save it again"
            ) from None
        text = _decode_code_page(path, data.removeprefix(codecs.BOM_UTF8))
    return text.lstrip("\ufeff")


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise UserError(f"{path} does not exist; check the name and the folder") from None
    except IsADirectoryError:
        raise UserError(f"{path} is a folder; name a file in it") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}") from None


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    return None


def _decode_code_page(path: Path, data: bytes) -> str:
    """Use the named code page, or Windows-1252 if that gives Western words. Never guess another."""
    if named := os.environ.get(ENCODING_VARIABLE):
        try:
            return data.decode(named)
        except (LookupError, UnicodeError):
            raise UserError(
                f"{path} cannot be read as {quoted(named)}; correct {ENCODING_VARIABLE}"
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    if not all(map(_looks_western, UNDECODED.finditer(text))):
        return text
    first = next(UNDECODED.finditer(text))
    _log.warning(
        "%s is not UTF-8 and was read as Windows-1252, giving %s; if that is wrong, set %s",
        path,
        quoted(UNDECODED.sub(_as_western, text[max(first.start() - 8, 0) : first.end() + 8])),
        ENCODING_VARIABLE,
    )
    return UNDECODED.sub(_as_western, text)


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
