"""Reshaping inside a kernel, at no cost: NumPy's own needs the memory manager and a call to C."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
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
