"""A named tuple of arrays, handed to kernels as one pointer.

Numba would unpack every array at each call from Python, and pass all their words at each call
between kernels. That costs a tenth of a step, and as much of the time to compile.
"""

from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Parts = TypeVar("Parts", bound=tuple[Any, ...])


class Pinned(int, Generic[Parts]):
    """The address of a description of `parts`. A kernel reads it as it would read those."""

    parts: Parts
    _words: Any

    def __new__(cls, parts: Parts) -> Self:
        words = np.array([*_words(parts)], np.uintp)
        self = super().__new__(cls, words.ctypes.data)
        self.parts, self._words = parts, words
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the parts lies elsewhere."""
        return Pinned, (self.parts,)


def _words(part: Any) -> Iterator[int]:
    """Numba's layout of an array, and of a tuple of them. No memory manager owns the data."""
    if isinstance(part, tuple):
        for each in part:
            yield from _words(each)
    else:
        yield from (0, 0, part.size, part.itemsize, part.ctypes.data, *part.shape, *part.strides)


class _PinnedType(types.Type):  # type: ignore[misc]
    def __init__(self, parts: Any) -> None:
        self.parts = parts
        super().__init__(f"Pinned({parts})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.parts.instance_class.__name__, ()

    def field(self, name: str) -> Any:
        found = self.parts[self.parts.fields.index(name)]
        return found if isinstance(found, types.Array) else _PinnedType(found)


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pinned: _PinnedType) -> None:
        super().__init__(manager, pinned, ir.IntType(8).as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _PinnedType

    def generic_resolve(self, pinned: _PinnedType, name: str) -> Any:
        return pinned.field(name) if name in pinned.parts.fields else None


def _read(context: Any, builder: Any, pinned: _PinnedType, address: Any, name: str) -> Any:
    whole = builder.bitcast(address, context.get_value_type(pinned.parts).as_pointer())
    place = [ir.IntType(32)(index) for index in (0, pinned.parts.fields.index(name))]
    pointer = builder.gep(whole, place, inbounds=True)
    if isinstance(pinned.field(name), _PinnedType):
        return builder.bitcast(pointer, address.type)
    array = builder.load(pointer)
    array.set_metadata("invariant.load", builder.module.add_metadata([]))
    return array


register_model(_PinnedType)(_Model)
infer_getattr(_Fields)
lower_getattr_generic(_PinnedType)(_read)
typeof_impl.register(Pinned, lambda pinned, c: _PinnedType(typeof_impl(pinned.parts, c)))
unbox(_PinnedType)(lambda _, number, c: NativeValue(c.pyapi.long_as_voidptr(number)))
