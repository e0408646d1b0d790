"""Readings held as arrays, in a fifth of the memory that they take as objects."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

from dbs_service.messages import Reading

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]

_FIELDS = Reading.__struct_fields__
_CHUNK = 4096


class ReadingColumns(Sequence[Reading]):
    """An array for each field in use: floats with NaN for None, or objects. `t` is always there."""

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self.arrays = arrays
        self._fields = _FIELDS[: max(map(_FIELDS.index, arrays)) + 1]

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Self:
        """The same readings as columns."""
        if isinstance(readings, cls):
            return readings
        arrays: dict[str, NDArray[Any]] = {}
        for name in _FIELDS:
            values = [getattr(reading, name) for reading in readings]
            if name == "t" or any(value is not None for value in values):
                kind = object if name in ("sensor", "value", "reference") else float
                arrays[name] = np.fromiter(values, object).astype(kind)
        return cls(arrays)

    def __len__(self) -> int:
        return len(self.arrays["t"])

    def __iter__(self) -> Iterator[Reading]:
        return chain.from_iterable(self[at : at + _CHUNK] for at in range(0, len(self), _CHUNK))

    @overload
    def __getitem__(self, at: int) -> Reading: ...
    @overload
    def __getitem__(self, at: slice) -> list[Reading]: ...
    def __getitem__(self, at: int | slice) -> Reading | list[Reading]:
        rows = at if isinstance(at, slice) else [at]
        columns = [
            as_values(self.arrays[name][rows])
            if name in self.arrays
            else repeat("" if name == "sensor" else None)
            for name in self._fields
        ]
        readings = list(map(Reading, *columns))
        return readings if isinstance(at, slice) else readings[0]

    def take(self, rows: Rows | slice) -> "ReadingColumns":
        """Some of the readings."""
        return ReadingColumns({name: array[rows] for name, array in self.arrays.items()})

    def numbers(self, *names: str) -> Floats:
        """Fields side by side, (N, len(names)), with NaN where a reading lacks one."""
        absent = np.full(len(self), np.nan)
        return np.column_stack([self.arrays.get(name, absent) for name in names])

    @property
    def geographic(self) -> bool:
        """Whether any reading is a WGS84 fix."""
        return "lat" in self.arrays and not np.isnan(self.arrays["lat"]).all()

    def places(self) -> Floats:
        """(N, 2): lat and lon if any reading has them, or else x and y. NaN but for fixes."""
        return self.of_fixes("lat", "lon") if self.geographic else self.of_fixes("x", "y")

    def of_fixes(self, *names: str) -> Floats:
        """As `numbers`, with NaN for a reading with a value, whose place is its receiver's."""
        numbers = self.numbers(*names)
        if (values := self.arrays.get("value")) is not None:
            numbers[[value is not None for value in as_values(values)]] = np.nan
        return numbers


def as_values(array: NDArray[Any]) -> list[Any]:
    """An array as a list, with None for NaN."""
    if array.dtype != object and (missing := np.isnan(array)).any():
        array = array.astype(object)
        array[missing] = None
    return array.tolist()  # type: ignore[no-any-return]


def group_codes(names: Sequence[str]) -> tuple[list[str], Rows]:
    """The distinct names in order, and for each row the place of its name among them."""
    distinct = sorted(set(names))
    places = {name: place for place, name in enumerate(distinct)}
    return distinct, np.fromiter(map(places.__getitem__, names), np.intp, len(names))


def rows_by_name(names: Sequence[str]) -> dict[str, Rows]:
    """The rows that have each name, in the order of the names."""
    distinct, codes = group_codes(names)
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(distinct, parts, strict=False))
