"""What a table of terms makes of a trajectory that need not obey the plant."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.compile import compact, entry, kernel
from ..backend.simd import at, flat
from ..core.postsolve import charge
from ..core.scaling import convex_hull
from ..table import KIND, LINEAR, PENALTY, ROW, SQUARE, STEP, A, B

FEASIBLE = 1e-7  # in sizes: the violation that counts as none
LEAST_PRICED = 3e-3  # in sizes. Samples can drive a priced output far beyond any value that a plan has
TOTALS, VALUES, VIOLATIONS, SIZES, PRICE_ROWS = range(5)  # the rows that `write_price` writes
COST, COST_SIZE, SENSITIVITY, VIOLATION, RELATIVE = range(5)  # the TOTALS, as in a `Price`


class Price(NamedTuple):
    """The result of `write_price`, for Python. Whatever is measured in sizes is the same in all units."""

    cost: float
    cost_size: float  # the cost, with each priced value counted as LEAST_PRICED to one size
    sensitivity: float  # what it would cost to move every scalar one size from its best value
    violation: float  # the largest, of any hard term
    relative_violation: float  # the same in sizes
    values: Floats  # of each term's scalar
    violations: Floats  # of each term with bounds, hard or soft
    sizes: Floats  # of each term's scalar


@entry
def price_terms(table: Matrix, levels: Vector, rows: Matrix, stages: Matrices, sizes: Vector) -> Floats:
    """Return what `write_price` writes, for each of several trajectories."""
    prices = np.empty((len(stages), PRICE_ROWS, max(table.shape[1], RELATIVE + 1)))
    for i in range(len(stages)):
        write_price(table, levels, rows, stages[i], sizes, prices[i])
    return prices


@kernel
def write_price(
    table: Floats, levels: Floats, rows: Floats, stages: Floats, sizes: Floats, out: Floats
) -> None:
    """Write the fields of a `Price`, given the stage vectors and the size of each of their entries."""
    count, width = table.shape[1], stages.shape[1]
    totals, values, violations, extents = out[TOTALS], out[VALUES], out[VIOLATIONS], out[SIZES]
    cost = cost_size = sensitivity = slopes = violation = relative = 0.0
    nearest = np.inf
    for t in range(count):
        k, r, z, size = int(at(table, STEP, t)), int(at(table, ROW, t)), 0.0, 1e-300
        for i in range(r, r + 1) if r < width else range(width):  # the first rows are the identity
            z, size = z + at(rows, r, i) * at(stages, k, i), size + abs(at(rows, r, i)) * sizes[np.uint64(i)]
        paid, outside, nearest = charge(table, levels, t, z, nearest)
        soft = 0 < table[PENALTY, t] < np.inf
        values[t], violations[t], extents[t] = z, paid / table[PENALTY, t] if soft else outside, size
        cost, violation, relative = cost + paid, max(violation, outside), max(relative, outside / size)
        if table[KIND, t] == LINEAR:
            paid = abs(table[A, t]) * min(max(abs(z), LEAST_PRICED * size), size)
            sensitivity += abs(table[A, t]) * size
        elif table[KIND, t] == SQUARE:
            sensitivity += table[B, t] * size**2 / 2
        elif table[PENALTY, t] < np.inf:
            slopes += table[PENALTY, t] * size
        cost_size += paid
    totals[COST], totals[COST_SIZE], totals[SENSITIVITY] = cost, cost_size, sensitivity or slopes or 1.0
    totals[VIOLATION], totals[RELATIVE] = violation, relative


@entry
def input_bounds(
    table: Matrix, levels: Vector, first_row: int, horizon: int, m: int
) -> tuple[Floats, Floats]:
    """Return the least and the largest value that the hard terms allow each input, each of shape (K, m)."""
    lower, upper = np.empty((horizon, m)), np.empty((horizon, m))
    narrow_bounds(table, levels, first_row, lower, upper)
    return lower, upper


@compact
def narrow_bounds(table: Floats, levels: Floats, first_row: int, lower: Floats, upper: Floats) -> None:
    for i in range(lower.size):
        flat(lower)[i], flat(upper)[i] = -np.inf, np.inf
    for t in range(table.shape[1]):
        k, j = int(table[STEP, t]), int(table[ROW, t]) - first_row
        if 0 <= j < lower.shape[1] and table[PENALTY, t] == np.inf:
            least, most = convex_hull(table, levels, t)
            lower[k, j], upper[k, j] = max(lower[k, j], least), min(upper[k, j], most)
