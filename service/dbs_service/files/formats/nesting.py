"""Holding JSON to the limits, before any parser sees it."""

import re
from pathlib import Path

import numpy as np

from dbs_service.files.source import DEEPEST_NESTING, LONGEST_LINE, too_deep, too_long

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_ALL_BUT_MARKS = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1


class Nesting:
    """Follows the brackets that lie outside strings, block after block."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._depth = self._quotes = self._unbroken = 0
        self._escape = b""

    def follow(self, block: bytes) -> None:
        """Take the next block, or raise the error for the limit that it breaks."""
        block = _ESCAPE.sub(b"", self._escape + block)
        self._escape = b"\\" * block.endswith(b"\\")
        marks = np.frombuffer(block.translate(None, _ALL_BUT_MARKS), np.uint8)
        in_string = self._quotes % 2
        is_unbroken = b'"' not in block if in_string else not len(marks) and b"," not in block
        self._unbroken = self._unbroken + len(block) if is_unbroken else 0
        if self._unbroken > LONGEST_LINE:
            raise too_long(self._path)
        if len(marks):
            quotes = self._quotes + np.cumsum(marks == ord('"'))
            depths = self._depth + np.cumsum(np.where(quotes % 2, 0, _STEPS[marks]))
            self._quotes, self._depth = int(quotes[-1]), int(depths[-1])
            if depths.max() > DEEPEST_NESTING:
                raise too_deep(self._path)
