"""Tell how much of a solver's set-up the next problem leaves standing."""

import numpy as np

from ..arrays import Matrix
from ..modelling.problem import Problem, linear_system
from ..solver.backend.compile import entry
from ..solver.table import KIND, LEVELS, PENALTY, ROW, SHIFT, SQUARE, STEP, A, B
from ..solver.terms import terms_of

SAME, MOVED, OTHER = range(3)


def compare(old: Problem, new: Problem) -> int:
    """Return SAME if only the start, disturbance, targets and bounds differ.

    Return MOVED if the steps or directions of terms differ too, and OTHER if anything else does.
    """
    a, b, before, now = linear_system(old), linear_system(new), terms_of(old), terms_of(new)
    same_plant = a is b or (np.array_equal(a.A, b.A) and np.array_equal(a.B, b.B))
    same_levels = before.convex or np.array_equal(before.levels, now.levels)
    if not (same_plant and same_levels and old.horizon == new.horizon):
        return OTHER
    return _compare(before.table, before.rows, now.table, now.rows)


@entry
def _compare(old: Matrix, old_rows: Matrix, new: Matrix, new_rows: Matrix) -> int:
    if old.shape != new.shape or old_rows.shape != new_rows.shape:
        return OTHER
    other = moved = False
    for i in range(old.shape[1]):
        for field in KIND, ROW, PENALTY, SHIFT:
            other |= old[field, i] != new[field, i]
        moved |= old[STEP, i] != new[STEP, i]
        a, b, new_a, new_b = old[A, i], old[B, i], new[A, i], new[B, i]
        if old[KIND, i] == SQUARE:
            other |= b != new_b
        elif old[KIND, i] == LEVELS:
            other |= a != new_a or b != new_b
        else:  # which sides exist, and whether they meet
            sides = a == -np.inf, b == np.inf, a == b
            other |= sides != (new_a == -np.inf, new_b == np.inf, new_a == new_b)
    for i in range(len(old_rows)):
        for j in range(old_rows.shape[1]):
            moved |= old_rows[i, j] != new_rows[i, j]
    return OTHER if other else MOVED if moved else SAME
