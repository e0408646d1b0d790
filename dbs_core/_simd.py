"""Loops along the rows of small matrices, in vector instructions.

LLVM vectorises only loops of dozens of entries, and a state has about ten. So these take the
columns eight at a time, and the rest by four, two and one. Arrays must be contiguous, and what is
written must not overlap what else is read. Nothing is checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dbs_core._arrays import Floats

_WIDTHS = (8, 4, 2, 1)
_DOUBLE = ir.DoubleType()
_FUSED = ("contract",)


class _Code:
    """Writes the instructions for one call."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self._first: Any = None
        self._lanes: Any = None

    def over_columns(self, count: Any, body: Callable[[], None]) -> None:
        """Have `body` write its work once for each width. It reads and writes that many columns."""
        builder, word = self.builder, count.type
        for width in _WIDTHS:
            self._lanes = ir.VectorType(_DOUBLE, width)
            if width == _WIDTHS[0]:
                end = builder.and_(count, word(-width))
                with cgutils.for_range_slice(builder, word(0), end, word(width)) as (first, _):
                    self._first = first
                    body()
            else:
                with builder.if_then(cgutils.is_true(builder, builder.and_(count, word(width)))):
                    self._first = builder.and_(count, word(-2 * width))
                    body()

    def over_rows(self, count: Any, body: Callable[[Any], None]) -> None:
        with cgutils.for_range(self.builder, count) as loop:
            body(loop.index)

    def length(self, array: Any, axis: int = 0) -> Any:
        return self.builder.extract_value(array.shape, axis)

    def entry(self, vector: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(vector.data, [index]))

    def spread(self, value: Any) -> Any:
        """The same value in every column."""
        lanes, index = self._lanes, ir.IntType(32)
        one = self.builder.insert_element(lanes(None), value, index(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(index, lanes.count)(None))

    def read(self, array: Any, row: Any = None) -> Any:
        return self.builder.load(self._pointer(array, row), align=8)

    def write(self, values: Any, array: Any, row: Any = None) -> None:
        self.builder.store(values, self._pointer(array, row), align=8)

    def times(self, left: Any, right: Any) -> Any:
        return self.builder.fmul(left, right, flags=_FUSED)

    def plus_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.builder.fadd(total, self.times(left, right), flags=_FUSED)

    def total(self, values: Any) -> Any:
        """The sum of the columns, in any order."""
        name = f"llvm.vector.reduce.fadd.v{values.type.count}f64"
        shape = ir.FunctionType(_DOUBLE, [_DOUBLE, values.type])
        reduce = cgutils.get_or_insert_function(self.builder.module, shape, name)
        return self.builder.call(reduce, [_DOUBLE(-0.0), values], fastmath=("reassoc",))

    def _pointer(self, array: Any, row: Any) -> Any:
        builder, at = self.builder, self._first
        if row is not None:
            at = builder.add(at, builder.mul(row, self.length(array, 1)))
        return builder.bitcast(builder.gep(array.data, [at]), self._lanes.as_pointer())


def _typed(write: Callable[..., Any], *given: Any, result: Any = types.none) -> Any:
    """The signature of an intrinsic whose code `write` gives, from arrays and numbers."""
    arrays = [isinstance(each, types.Array) for each in given]
    for each in given:
        if isinstance(each, types.Array) and (each.layout, each.dtype) != ("C", types.float64):
            return None

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = (
            context.make_array(kind)(context, builder, value) if is_array else value
            for kind, value, is_array in zip(given, values, arrays, strict=True)
        )
        return write(_Code(builder), *arguments) or context.get_dummy_value()

    return result(*given), generate


def _dot(code: _Code, left: Any, right: Any) -> Any:
    builder, total = code.builder, cgutils.alloca_once_value(code.builder, _DOUBLE(-0.0))

    def columns() -> None:
        part = code.total(code.times(code.read(left), code.read(right)))
        builder.store(builder.fadd(builder.load(total), part), total)

    code.over_columns(code.length(left), columns)
    return builder.load(total)


def _add_scaled(code: _Code, target: Any, scale: Any, source: Any) -> None:
    def columns() -> None:
        moved = code.plus_product(code.read(target), code.spread(scale), code.read(source))
        code.write(moved, target)

    code.over_columns(code.length(source), columns)


def _weigh_rows(code: _Code, weights: Any, matrix: Any, out: Any) -> None:
    builder = code.builder

    def columns() -> None:
        total = cgutils.alloca_once_value(builder, code.spread(_DOUBLE(0.0)))

        def row(i: Any) -> None:
            weight = code.entry(weights, i)
            with builder.if_then(builder.fcmp_unordered("!=", weight, _DOUBLE(0.0))):
                term = code.spread(weight), code.read(matrix, i)
                builder.store(code.plus_product(builder.load(total), *term), total)

        code.over_rows(code.length(weights), row)
        code.write(builder.load(total), out)

    code.over_columns(code.length(weights), columns)


def _add_outer(code: _Code, matrix: Any, scale: Any, left: Any, right: Any) -> None:
    def columns() -> None:
        across = code.read(right)

        def row(i: Any) -> None:
            along = code.spread(code.times(scale, code.entry(left, i)))
            code.write(code.plus_product(code.read(matrix, i), along, across), matrix, i)

        code.over_rows(code.length(left), row)

    code.over_columns(code.length(right), columns)


def _scale_both_ways(code: _Code, gaussian: Any, factors: Any) -> None:
    size = code.length(gaussian, 1)

    def columns() -> None:
        across = code.read(factors)

        def row(i: Any) -> None:
            factor = code.times(code.spread(code.entry(factors, i)), across)
            code.write(code.times(code.read(gaussian, i), factor), gaussian, i)

        code.over_rows(size, row)
        code.write(code.times(code.read(gaussian, size), across), gaussian, size)

    code.over_columns(size, columns)


def _blend(code: _Code, into: Any, other: Any, share: Any, mean: Any, other_mean: Any) -> None:
    builder, size = code.builder, code.length(mean)
    both = code.times(share, builder.fsub(_DOUBLE(1.0), share))

    def columns() -> None:
        gaps = builder.fsub(code.read(other_mean), code.read(mean))

        def row(i: Any) -> None:
            own, gap = code.read(into, i), builder.fsub(*(code.entry(m, i) for m in means))
            own = code.plus_product(own, code.spread(share), builder.fsub(code.read(other, i), own))
            code.write(code.plus_product(own, code.spread(code.times(both, gap)), gaps), into, i)

        code.over_rows(size, row)

    means = other_mean, mean
    code.over_columns(size, columns)


_REAL = types.float64

dot: Callable[[Floats, Floats], float] = intrinsic(
    lambda _, left, right: _typed(_dot, left, right, result=_REAL)
)
"""left . right, over the length of `left`."""
add_scaled: Callable[[Floats, float, Floats], None] = intrinsic(
    lambda _, target, scale, source: _typed(_add_scaled, target, _REAL, source)
)
"""target += scale source, over the length of `source`."""
weigh_rows: Callable[[Floats, Floats, Floats], None] = intrinsic(
    lambda _, weights, matrix, out: _typed(_weigh_rows, weights, matrix, out)
)
"""out = weights matrix, over a square of the length of `weights`. Their zeros are skipped."""
add_outer: Callable[[Floats, float, Floats, Floats], None] = intrinsic(
    lambda _, matrix, scale, left, right: _typed(_add_outer, matrix, _REAL, left, right)
)
"""matrix += scale left right', over the lengths of those."""
scale_both_ways: Callable[[Floats, Floats], None] = intrinsic(
    lambda _, gaussian, factors: _typed(_scale_both_ways, gaussian, factors)
)
"""Multiply each state of a Gaussian by its factor."""
blend: Callable[[Floats, Floats, float, Floats, Floats], None] = intrinsic(
    lambda _, into, other, share, mean, its: _typed(_blend, into, other, _REAL, mean, its)
)
"""Make `into` the covariance of a mixture with a share of `other`, over the length of `mean`."""
