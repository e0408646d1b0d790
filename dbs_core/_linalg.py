"""Small dense matrices, worked in place. Every routine accepts singular covariances.

Sizes are passed, because the arrays are often the corner of a larger buffer.
"""

import math

from dbs_core._arrays import Floats
from dbs_core._jit import kernel
from dbs_core._views import move, view

# A pivot this small beside its own variance is rounding error, whatever the units.
_NULL_PIVOT = 1e-13


@kernel
def cholesky(matrix: Floats, factor: Floats, size: int) -> None:
    """The lower factor L of matrix = L L'. A direction with no variance gets a zero column."""
    for j in range(size):
        pivot = matrix[j, j]
        for m in range(j):
            pivot -= factor[j, m] * factor[j, m]
        root = 0.0 if pivot <= _NULL_PIVOT * abs(matrix[j, j]) else math.sqrt(pivot)
        inverse = 0.0 if root == 0.0 else 1.0 / root
        factor[j, j] = root
        for i in range(j + 1, size):
            total = matrix[i, j]
            for m in range(j):
                total -= factor[i, m] * factor[j, m]
            factor[i, j] = total * inverse
            factor[j, i] = 0.0


@kernel
def solve_lower(factor: Floats, right: Floats, size: int, columns: int) -> None:
    """right <- L^-1 right, with zero along the null directions."""
    for i in range(size):
        for m in range(i):
            weight = factor[i, m]
            for c in range(columns):
                right[i, c] -= weight * right[m, c]
        inverse = 0.0 if factor[i, i] == 0.0 else 1.0 / factor[i, i]
        for c in range(columns):
            right[i, c] *= inverse


@kernel
def solve_upper(factor: Floats, right: Floats, size: int, columns: int) -> None:
    """right <- L'^-1 right, with zero along the null directions."""
    for i in range(size - 1, -1, -1):
        for m in range(i + 1, size):
            weight = factor[m, i]
            for c in range(columns):
                right[i, c] -= weight * right[m, c]
        inverse = 0.0 if factor[i, i] == 0.0 else 1.0 / factor[i, i]
        for c in range(columns):
            right[i, c] *= inverse


@kernel
def copy(source: Floats, target: Floats) -> None:
    """target <- source, both contiguous and of one shape."""
    move(source, target)


@kernel
def fill(target: Floats, value: float) -> None:
    """Set every entry of a contiguous array."""
    flat = view(target, 0, (target.size,))
    for i in range(len(flat)):
        flat[i] = value


@kernel
def add_product(scale: float, left: Floats, right: Floats, target: Floats) -> None:
    """target += scale left right."""
    for i in range(len(target)):
        for m in range(len(right)):
            weight = scale * left[i, m]
            for c in range(target.shape[1]):
                target[i, c] += weight * right[m, c]


@kernel
def add_transposed_product(scale: float, left: Floats, right: Floats, target: Floats) -> None:
    """target += scale left' right."""
    for i in range(len(target)):
        for m in range(len(right)):
            weight = scale * left[m, i]
            for c in range(target.shape[1]):
                target[i, c] += weight * right[m, c]
