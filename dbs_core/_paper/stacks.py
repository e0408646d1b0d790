"""Stacks of small matrices, shape (rows, columns, count); a vector has one column.

The last axis runs over particles or trajectories, so that the inner loops vectorise. A stack of
one stands for a matrix that all of them share, and is worked on once.
"""

import math

import numpy as np

from dbs_core._arrays import Floats, Ints
from dbs_core._jit import allocating_kernel, kernel
from dbs_core._linalg import _NULL_PIVOT, solve_lower

_JACOBI_SWEEPS = 12


def stacked(rows: Floats) -> Floats:
    """The stack of an array whose first axis counts vectors or matrices."""
    matrices = rows[:, :, None] if rows.ndim == 2 else rows
    return matrices.transpose(1, 2, 0).copy()


def shared(array: Floats) -> Floats:
    """One vector or matrix as a stack of one."""
    return stacked(array[None])


def identity(size: int) -> Floats:
    """A shared identity matrix."""
    return np.eye(size).reshape(size, size, 1)


def take(stack: Floats, indices: Ints) -> Floats:
    """The chosen entries. A shared matrix stays shared."""
    return stack if stack.shape[2] == 1 else stack.take(indices, axis=2)


def above(top: Floats, bottom: Floats) -> Floats:
    """The rows of `top`, then those of `bottom`."""
    both = np.empty((len(top) + len(bottom), top.shape[1], max(top.shape[2], bottom.shape[2])))
    both[: len(top)], both[len(top) :] = top, bottom
    return both


def block_diagonal(first: Floats, second: Floats) -> Floats:
    """The two matrices, corner to corner."""
    rows, columns, count = first.shape
    both = np.zeros((rows + len(second), columns + second.shape[1], max(count, second.shape[2])))
    both[:rows, :columns], both[rows:, columns:] = first, second
    return both


@allocating_kernel
def entry(stack: Floats, index: int) -> Floats:
    """One entry, as a stack of one."""
    rows, columns, count = stack.shape
    result = np.empty((rows, columns, 1))
    for i in range(rows):
        for j in range(columns):
            result[i, j, 0] = stack[i, j, min(index, count - 1)]
    return result


@allocating_kernel
def transposed(stack: Floats) -> Floats:
    """A'."""
    rows, columns, count = stack.shape
    result = np.empty((columns, rows, count))
    for i in range(rows):
        for j in range(columns):
            for p in range(count):
                result[j, i, p] = stack[i, j, p]
    return result


@allocating_kernel
def add(left: Floats, right: Floats, scale: float) -> Floats:
    """A + scale B."""
    rows, columns, count = left.shape
    result = np.empty((rows, columns, max(count, right.shape[2])))
    for i in range(rows):
        for j in range(columns):
            if count == right.shape[2]:
                for p in range(count):
                    result[i, j, p] = left[i, j, p] + scale * right[i, j, p]
            elif count == 1:
                value = left[i, j, 0]
                for p in range(right.shape[2]):
                    result[i, j, p] = value + scale * right[i, j, p]
            else:
                value = scale * right[i, j, 0]
                for p in range(count):
                    result[i, j, p] = left[i, j, p] + value
    return result


@allocating_kernel
def product(left: Floats, right: Floats) -> Floats:
    """A B."""
    rows, inner, count = left.shape
    columns, others = right.shape[1], right.shape[2]
    result = np.zeros((rows, columns, max(count, others)))
    for i in range(rows):
        for m in range(inner):
            value = left[i, m, 0]
            if count == 1 and value == 0.0:
                continue
            if count == 1 and others == 1:
                for j in range(columns):
                    result[i, j, 0] += value * right[m, j, 0]
                continue
            for j in range(columns):
                if count == 1:
                    for p in range(others):
                        result[i, j, p] += value * right[m, j, p]
                elif others == 1:
                    other = right[m, j, 0]
                    for p in range(count):
                        result[i, j, p] += left[i, m, p] * other
                else:
                    for p in range(count):
                        result[i, j, p] += left[i, m, p] * right[m, j, p]
    return result


@allocating_kernel
def factor(stack: Floats) -> Floats:
    """`_linalg.cholesky` of each entry, with the entries side by side in the inner loop."""
    size, _, count = stack.shape
    lower = np.zeros((size, size, count))
    for j in range(size):
        for i in range(j, size):
            for p in range(count):
                lower[i, j, p] = stack[i, j, p]
            for m in range(j):
                for p in range(count):
                    lower[i, j, p] -= lower[i, m, p] * lower[j, m, p]
            if i == j:
                for p in range(count):
                    null = lower[j, j, p] <= _NULL_PIVOT * abs(stack[j, j, p])
                    lower[j, j, p] = 0.0 if null else math.sqrt(lower[j, j, p])
            else:
                for p in range(count):
                    root = lower[j, j, p]
                    lower[i, j, p] = 0.0 if root == 0.0 else lower[i, j, p] / root
    return lower


@allocating_kernel
def whiten(lower: Floats, right: Floats) -> Floats:
    """L^-1 B, with zero along the null directions."""
    size, columns, count = right.shape[0], right.shape[1], lower.shape[2]
    result = add(right, np.zeros((size, columns, count)), 1.0)
    if count == 1:
        width = columns * result.shape[2]
        solve_lower(lower.reshape(size, size), result.reshape(size, width), size, width)
        return result
    for i in range(size):
        for j in range(columns):
            for m in range(i):
                for p in range(count):
                    result[i, j, p] -= lower[i, m, p] * result[m, j, p]
            for p in range(count):
                root = lower[i, i, p]
                result[i, j, p] = 0.0 if root == 0.0 else result[i, j, p] / root
    return result


@allocating_kernel
def semidefinite(stack: Floats) -> Floats:
    """The nearest matrices with no negative eigenvalue."""
    size, _, count = stack.shape
    result = np.zeros((size, size, count))
    values, vectors = np.empty((size, size)), np.empty((size, size))
    for p in range(count):
        for i in range(size):
            for j in range(size):
                values[i, j] = stack[i, j, p]
                vectors[i, j] = 1.0 if i == j else 0.0
        _diagonalise(values, vectors)
        for m in range(size):
            if not values[m, m] <= 0.0:
                for i in range(size):
                    for j in range(size):
                        result[i, j, p] += values[m, m] * vectors[i, m] * vectors[j, m]
    return result


@kernel
def _diagonalise(values: Floats, vectors: Floats) -> None:
    """Jacobi's rotations, gathered in the columns of `vectors`."""
    size = len(values)
    for _ in range(_JACOBI_SWEEPS):
        settled = True
        for i in range(size):
            for j in range(i):
                off, first, second = values[i, j], values[i, i], values[j, j]
                if off * off <= 1e-24 * abs(first * second):
                    continue
                settled = False
                ratio = (second - first) / (2.0 * off)
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine = tangent * cosine
                for m in range(size):
                    a, b = values[m, i], values[m, j]
                    values[m, i] = values[i, m] = cosine * a - sine * b
                    values[m, j] = values[j, m] = sine * a + cosine * b
                    a, b = vectors[m, i], vectors[m, j]
                    vectors[m, i], vectors[m, j] = cosine * a - sine * b, sine * a + cosine * b
                values[i, i], values[j, j] = first - tangent * off, second + tangent * off
                values[i, j] = values[j, i] = 0.0
        if settled:
            return
