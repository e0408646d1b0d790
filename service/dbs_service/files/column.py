"""A column of cells that stays small in a large file."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import overload

_LOOSE_CELLS = 1_600_000


class Cells(Sequence[str]):
    """Cells in blocks, as one of `among` columns.

    Past a table's first 100 MB a block is kept as one string, a sixth of the size of a list.
    """

    def __init__(self, cells: Sequence[str] = (), *, among: int = 32) -> None:
        self._loose = _LOOSE_CELLS // among
        self._blocks: list[Sequence[str]] = []
        self._starts = [0]
        self._open: tuple[int, Sequence[str]] = -1, ()
        self.add(cells)

    def add(self, cells: Sequence[str]) -> None:
        """Put a block at the end."""
        if not cells:
            return
        self._starts.append(len(self) + len(cells))
        if len(self) > self._loose and (joined := "\n".join(cells)).count("\n") < len(cells):
            cells = joined
        self._blocks.append(cells)

    def blocks(self) -> Iterator[tuple[int, Sequence[str]]]:
        """Each block, after the number of its first row."""
        return zip(self._starts, map(self._block, range(len(self._blocks))), strict=False)

    def drop_first(self) -> None:
        """Take the first cell away."""
        self._blocks[0], self._open = self._block(0)[1:], (-1, ())
        self._starts[1:] = [start - 1 for start in self._starts[1:]]

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(block for _, block in self.blocks())

    @overload
    def __getitem__(self, row: int) -> str: ...
    @overload
    def __getitem__(self, row: slice) -> list[str]: ...
    def __getitem__(self, row: int | slice) -> str | list[str]:
        if isinstance(row, slice):
            return [self[each] for each in range(len(self))[row]]
        row = range(len(self))[row]
        number = bisect_right(self._starts, row) - 1
        if self._open[0] != number:
            self._open = number, self._block(number)
        return self._open[1][row - self._starts[number]]

    def _block(self, number: int) -> Sequence[str]:
        block = self._blocks[number]
        return block.split("\n") if isinstance(block, str) else block
