"""SIMD vectors of eight floats, and the small matrix products that are built on them.

Plain loops over rows of three or seven numbers are fast only if the compiler knows their length, which costs
a compile for each plant. Instead, rows are padded to a multiple of LANES and handled as vectors, which LLVM
maps to whatever the processor has. An index counts from the start of its row and may run past its end, so
row 0 reaches the whole matrix. A vector is a matrix of one row.
"""

from typing import Any

import numpy as np

from ...arrays import Floats
from .compile import inline, kernel, primitive
from .signatures import LANES

Lanes = Any  # LANES floats. As an argument, a number stands for itself in every lane


def _span(matrix: Floats, row: int, column: int, count: int) -> Floats:
    first = int(row) * matrix.shape[-1] + int(column)
    if not 0 <= first <= matrix.size - count:
        raise IndexError(f"{count} numbers from [{row}, {column}] do not lie in a matrix of {matrix.shape}")
    return matrix.reshape(-1)[first : first + count]


@primitive
def load(matrix: Floats, row: int, column: int) -> Lanes:
    return _span(matrix, row, column, LANES).copy()


@primitive
def store(matrix: Floats, row: int, column: int, value: Lanes) -> None:
    _span(matrix, row, column, LANES)[:] = value


@primitive
def at(matrix: Floats, row: int, column: int) -> Any:
    """Return matrix[row, column], without the test for negative indices."""
    return _span(matrix, row, column, 1)[0]


@primitive
def broadcast(value: float) -> Lanes:
    return np.full(LANES, value, float)


@primitive
def madd(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """Multiply and add."""
    return np.full(LANES, a * b + c)


@primitive
def masked_product(a: Lanes, b: Lanes) -> Lanes:
    """Multiply, but return zero where either is zero, even if the other is NaN or infinite."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


@primitive
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return np.full(LANES, np.where(a > b, a, b))


@primitive
def lane_sum(lanes: Lanes) -> float:
    return lanes.sum()


@primitive
def lane_max(lanes: Lanes) -> float:
    return lanes.max()


@primitive
def flat(matrix: Floats) -> Floats:
    """Return a matrix as one row that shares its memory. numba's `reshape` needs reference counting."""
    return matrix.reshape(-1)


@inline
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@inline
def combine(start: Lanes, weights: Floats, row: int, matrix: Floats, count: int, column: int) -> Lanes:
    """Return start + weights[row, :count] @ matrix[:count, column : column + LANES]."""
    for i in range(count):
        start = madd(at(weights, row, i), load(matrix, i, column), start)
    return start


@inline
def multiply(out: Floats, left: Floats, right: Floats, rows: int, inner: int, columns: int) -> None:
    """out = left @ right, of the given sizes.

    Four rows are summed at a time, so `rows` is rounded up to a multiple of four.
    """
    for c in range(0, columns, LANES):
        for i in range(0, rows, 4):
            s0 = s1 = s2 = s3 = broadcast(0.0)
            for j in range(inner):
                row = load(right, j, c)
                s0, s1 = madd(at(left, i, j), row, s0), madd(at(left, i + 1, j), row, s1)
                s2, s3 = madd(at(left, i + 2, j), row, s2), madd(at(left, i + 3, j), row, s3)
            store(out, i, c, s0)
            store(out, i + 1, c, s1)
            store(out, i + 2, c, s2)
            store(out, i + 3, c, s3)


@inline
def add_row(target: Floats, to: int, factor: float, source: Floats, row: int, count: int) -> None:
    """target[to, :count] += factor × source[row, :count], with count rounded up to whole lanes."""
    for c in range(0, count, LANES):
        store(target, to, c, madd(factor, load(source, row, c), load(target, to, c)))


@inline
def dot(left: Floats, i: int, right: Floats, j: int, count: int) -> float:
    """Return left[i, :count] @ right[j, :count], with count rounded up to whole lanes."""
    sums = broadcast(0.0)
    for c in range(0, count, LANES):
        sums = madd(load(left, i, c), load(right, j, c), sums)
    return lane_sum(sums)


@inline
def copy(target: Floats, source: Floats) -> None:
    """Copy one padded matrix over another of its shape."""
    for c in range(0, source.size, LANES):
        store(target, 0, c, load(source, 0, c))


@kernel
def assign(target: Floats, source: Floats) -> None:
    """Copy any contiguous array over the start of another. numba's `[:] =` takes seconds to compile."""
    to, numbers = flat(target), flat(source)
    for i in range(len(numbers)):
        to[i] = numbers[i]


@inline
def clear(target: Floats) -> None:
    for c in range(0, target.size, LANES):
        store(target, 0, c, 0.0)


@inline
def absolute(lanes: Lanes) -> Lanes:
    return maximum(lanes, madd(-1.0, lanes, 0.0))


@inline
def rounded(lanes: Lanes) -> Lanes:
    """Return the nearest integers, up to 2⁵¹: a sum as large as this one has no room for a fraction."""
    return madd(1.0, madd(1.0, lanes, 1.5 * 2.0**52), -1.5 * 2.0**52)
