"""The stopping test of the paper's method on a convex problem: a duality gap.

A pass returns the trajectory z that minimises the quadratic costs plus the messages. So z also minimises the
Lagrangian, with the multiplier λ = (z − mean) / variance for each message, and no trajectory costs less than

    quadratic cost(z) + Σ min over z' of (the term's cost at z' − λ (z' − z)).

Until the iteration has converged exactly, a multiplier may have a sign for which that minimum is −∞. So z' is
kept within a multiple of the plan's own range. This is why the method reports no `plan.bound`.

Reference: Boyd and Vandenberghe, "Convex Optimization", 2004, section 5.5.1.
"""

import numpy as np

from ...arrays import Floats
from ..qp.duality_gap import OPTIMAL
from ..table import INTERVAL, KIND, LINEAR, PENALTY, ROW, SQUARE, A, B
from .settings import IRLS
from .updates import LastPass


def is_optimal(table: Floats, last: LastPass, cost: float, scale: Floats) -> bool:
    """Judge the cost of the plan that a pass led to. `scale` has a typical excursion for each term."""
    z, rows = last.value, table[ROW].astype(int)
    highest, lowest = np.full((2, rows.max(initial=0) + 1), [[-np.inf], [np.inf]])
    np.maximum.at(highest, rows, z)
    np.minimum.at(lowest, rows, z)
    reach = IRLS.reach * np.maximum((highest - lowest)[rows], scale)
    largest = np.maximum(highest, -lowest)[rows]
    rounding = 1e-10 * np.maximum(largest, scale)  # how nearly a scalar gets to a bound or target

    square, linear = table[KIND] == SQUARE, table[KIND] == LINEAR
    reweighted = (table[KIND] == INTERVAL) & (last.variance > 0)
    multiplier = (z - last.mean)[reweighted] / last.variance[reweighted]
    uncertainty = 1e-15 * largest[reweighted] / last.variance[reweighted]  # rounding may hide λ's sign
    least = [
        _least_costs(table[:, reweighted], z[reweighted], multiplier + sign * uncertainty, reach[reweighted])
        for sign in (-1, 1)
    ]
    squares = table[B, square] @ (z - table[A])[square] ** 2 / 2
    lower_bound = squares + table[A, linear] @ z[linear] + np.minimum(*least).sum()
    if not linear.any():
        lower_bound = max(lower_bound, 0.0)
    floor = (
        table[B, square] @ rounding[square] ** 2
        + np.abs(table[A, linear]) @ rounding[linear]
        + np.abs(multiplier) @ rounding[reweighted]
    )
    return bool(cost - lower_bound <= OPTIMAL * abs(cost) + floor)


def _least_costs(intervals: Floats, z: Floats, multiplier: Floats, reach: Floats) -> Floats:
    """Return the least of (an interval's cost at z' − λ (z' − z)), which is at a bound or an end."""
    lower, upper = intervals[A], intervals[B]
    corners = np.clip([z - reach, lower, upper, z + reach], z - reach, z + reach)
    outside = np.maximum(lower - corners, corners - upper)
    costs = np.where(outside > 0, intervals[PENALTY], 0.0) * np.maximum(outside, 0.0)
    return (costs - multiplier * (corners - z)).min(axis=0)
