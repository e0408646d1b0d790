"""Users' text, made safe for a terminal, a log line or a spreadsheet cell."""

import difflib
import hashlib
import re
import unicodedata
from collections.abc import Iterable

PADDING = " \t\r\n\v\f\0\xa0\u2007\u202f\u200b\u3000\ufeff"
"""What editors and exports leave around a value."""

_ACTIVE_START = frozenset("=+-@'" + PADDING)
_PADDED_END = frozenset(PADDING)
_IDENTITY_KEY = re.compile(r"(?<=irk:)[0-9a-f]{32}", re.IGNORECASE)


def printable(text: str, limit: int = 80) -> str:
    """One line of about `limit` characters at most, with control characters spelt out."""
    head = text[:limit]
    if not head.isprintable():
        head = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in head)
    return head + "..." * (len(text) > limit)


def quoted(text: str, limit: int = 80) -> str:
    """`printable`, in quotes, for a name or value inside a message."""
    return f'"{printable(text, limit)}"'


def listed(names: Iterable[str], limit: int = 8) -> str:
    """The first few names, for a message."""
    names = list(names)
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(printable(name) for name in names[:limit]) + more


def counted(count: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def conceal(text: str) -> str:
    """Put a short digest in place of each Bluetooth identity resolving key.

    ESPresense calls a phone that has no alias `irk:<key>`, and whoever has the key can follow it.
    """
    return _IDENTITY_KEY.sub(
        lambda key: hashlib.sha256(key[0].lower().encode()).hexdigest()[:8], text
    )


def folded(word: str) -> str:
    """A typed word without its letter case, full-width forms or closing period."""
    return unicodedata.normalize("NFKC", word).casefold().rstrip("." + PADDING)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is none of `choices`: the nearest, or else the list."""
    by_folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(folded(word), by_folded, n=1, cutoff=0.7):
        return f"did you mean {quoted(by_folded[near[0]])}?"
    return f"choose from {listed(by_folded.values(), 20)}"


def to_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, and that trimming will not change."""
    if text.rstrip("'")[-1:] in _PADDED_END:
        return f"'{text}'"
    return f"'{text}" if text[:1] in _ACTIVE_START else text


def from_cell(cell: str) -> str:
    """The text of a cell, trimmed. It undoes `to_cell`."""
    cell = cell.strip(PADDING)
    if not cell.startswith("'"):
        return cell
    if cell.endswith("'") and cell.rstrip("'")[-1:] in _PADDED_END:
        return cell[1:-1]
    return cell[1:] if cell[1:2] in _ACTIVE_START else cell
