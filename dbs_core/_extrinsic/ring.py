"""A ring buffer of records, which differ in length."""

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._extrinsic.record import HEADER, LENGTH
from dbs_core.errors import ModelError

_VERSION = 1
_SLACK = 1.15
_NOTHING = np.zeros(0)


class Ring:
    """The records of the steps held, oldest first.

    The last one forgotten stays too, since the filter may have to carry on from it. The buffer
    grows and shrinks with the need, so in a steady state it is never allocated again.
    """

    __slots__ = ("_ends", "_forgotten", "_starts", "pool")

    def __init__(self) -> None:
        self.pool: Floats = _NOTHING
        self._starts: list[int] = []
        self._ends: list[int] = []
        self._forgotten = 0

    def __len__(self) -> int:
        return len(self._starts) - self._forgotten

    def newest(self) -> Floats:
        """The record to carry on from, which is empty before the first step."""
        return self.pool[self._starts[-1] : self._ends[-1]] if self._starts else _NOTHING

    def starts(self) -> Ints:
        """Where in `pool` each step held begins."""
        return np.array(self._starts[self._forgotten :], dtype=np.int64)

    def append(self, record: Floats, length: int) -> None:
        """Copy in the first `length` floats of `record`."""
        head, start = (self._starts[0], self._ends[-1]) if self._starts else (0, 0)
        limit = len(self.pool) if start > head or not self._starts else head
        if start + length > limit:
            start = 0 if start > head >= length else self._resize(length)
        self.pool[start : start + length] = record[:length]
        self._starts.append(start)
        self._ends.append(start + length)

    def forget(self, count: int) -> None:
        """Drop the oldest `count` steps."""
        if self._check(count) == 0:
            return
        if len(self.pool) > _SLACK**2 * (sum(self._ends) - sum(self._starts)) + 4 * HEADER:
            self._resize(0)
        dropped = count + self._forgotten - 1
        del self._starts[:dropped], self._ends[:dropped]
        self._forgotten = 1

    def rewind(self, count: int) -> None:
        """Drop the newest `count` steps."""
        kept = len(self._starts) - self._check(count)
        del self._starts[kept:], self._ends[kept:]

    def dump(self, *, brief: bool = False) -> bytes:
        """The format's version, then the records, as little-endian doubles.

        If `brief`, the steps held are left out, as if they had been taken back.
        """
        records = self._records(self._forgotten if brief else len(self._starts))
        parts = [np.array([_VERSION, self._forgotten], dtype=np.float64), *records]
        return np.concatenate(parts).astype("<f8", copy=False).tobytes()

    def load(self, state: bytes) -> None:
        """Take over what `dump` gave."""
        floats = np.frombuffer(state[: len(state) // 8 * 8], dtype="<f8").astype(np.float64)
        if len(floats) < 2 or floats[0] != _VERSION:
            raise ModelError("the saved steps are damaged, or come from a newer dbsmooth")
        pool, ends = floats[2:], [0]
        while ends[-1] < len(pool):
            length = pool[ends[-1] + LENGTH]
            if not HEADER < length <= len(pool) - ends[-1]:
                raise ModelError("the saved steps are damaged")
            ends.append(ends[-1] + int(length))
        self.pool, self._starts, self._ends = pool, ends[:-1], ends[1:]
        self._forgotten = int(floats[1])

    def _check(self, count: int) -> int:
        if not 0 <= count <= len(self):
            raise ValueError(f"asked for {count} steps, but {len(self)} are held")
        return count

    def _records(self, count: int) -> list[Floats]:
        return [self.pool[a:b] for a, b in zip(self._starts[:count], self._ends, strict=False)]

    def _resize(self, spare: int) -> int:
        """Pack the records into a buffer with room for `spare` more, and give the first free."""
        records = self._records(len(self._starts))
        self._ends = np.cumsum([len(record) for record in records], dtype=np.int64).tolist()
        self._starts = [0, *self._ends][:-1]
        used = self._ends[-1] if records else 0
        self.pool = np.empty(int(_SLACK * (used + spare)) + 1)
        if records:
            np.concatenate(records, out=self.pool[:used])
        return used
