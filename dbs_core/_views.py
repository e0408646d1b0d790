"""Views and copies inside a kernel. Numba's own need the memory manager, or are slow to compile."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from dbs_core._arrays import Floats


def _view(_: Any, array: Any, start: Any, shape: Any) -> Any:
    if array.layout != "C":
        return None
    result = types.Array(array.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        lengths = cgutils.unpack_tuple(builder, arguments[2])
        strides = [source.itemsize]
        for length in reversed(lengths[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        target = context.make_array(result)(context, builder)
        data = builder.gep(source.data, [arguments[1]])
        populate_array(target, data, lengths, strides, source.itemsize, source.meminfo)
        return impl_ret_borrowed(context, builder, result, target._getvalue())

    return result(array, types.intp, types.UniTuple(types.intp, len(shape))), generate


view: Callable[[Floats, int, tuple[int, ...]], Floats] = intrinsic(_view)
"""The entries of a contiguous array from flat index `start` on, in another shape. Unchecked."""


def records(buffer: Any, offset: int, count: int, dtype: Any) -> Any:
    """So many entries of a dtype, from a byte on in an array or in bytes. Unchecked in a kernel."""
    return np.frombuffer(buffer, dtype, count, offset)


def _type_records(buffer: Any, offset: Any, count: Any, dtype: Any) -> Any:
    return types.Array(dtype.dtype, 1, "C") if buffer.layout == "C" else None


def _records(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    offset, count = (
        context.cast(builder, arguments[at], signature.args[at], types.intp) for at in (1, 2)
    )
    source = context.make_array(signature.args[0])(context, builder, arguments[0])
    target = context.make_array(signature.return_type)(context, builder)
    size = context.get_abi_sizeof(context.get_data_type(signature.return_type.dtype))
    data = cgutils.pointer_add(builder, source.data, offset, target.data.type)
    populate_array(target, data, [count], [count.type(size)], size, None)
    return target._getvalue()


type_callable(records)(lambda _: _type_records)
lower_builtin(records, types.Buffer, types.Integer, types.Integer, types.DType)(_records)


def _move(_: Any, source: Any, target: Any) -> Any:
    if (source.layout, target.layout, source.dtype) != ("C", "C", target.dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(source)(context, builder, arguments[0])
        new = context.make_array(target)(context, builder, arguments[1])
        cgutils.raw_memmove(builder, new.data, old.data, old.nitems, old.itemsize)
        return context.get_dummy_value()

    return types.none(source, target), generate


move: Callable[[Any, Any], None] = intrinsic(_move)
"""Copy all of one contiguous array to the start of another of its dtype. Unchecked."""


def _wipe(_: Any, array: Any) -> Any:
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = context.make_array(array)(context, builder, arguments[0])
        cgutils.memset(builder, target.data, builder.mul(target.nitems, target.itemsize), 0)
        return context.get_dummy_value()

    return types.none(array), generate


wipe: Callable[[Any], None] = intrinsic(_wipe)
"""Set every byte of a contiguous array to zero."""
