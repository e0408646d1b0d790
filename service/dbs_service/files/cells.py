"""Values as CSV cells: numbers at full precision, and text that stays text."""

import re
from functools import lru_cache

import msgspec

from dbs_service.text import to_cell

_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


@lru_cache(maxsize=4096)
def text_cell(text: str) -> str:
    """A name as it goes into a file. It is quoted for any separator that a spreadsheet may try."""
    cell = to_cell(text)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def value_cell(value: object) -> str:
    """A number, an array as JSON in quotes, or nothing for None."""
    if value is None:
        return ""
    cell = msgspec.json.encode(value).decode()
    return f'"{cell}"' if cell.startswith("[") else cell
