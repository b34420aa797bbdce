"""Disjunctions: the terms that make a problem mixed-integer, and how to relax them or decide them.

A disjunction asks for one of several convex *options*:

    LEVELS           z = l_1  or  z = l_2  or …
    EITHER           z ∈ [a, b]  or  z ∈ [a + shift, b + shift]
    an obstacle      z_1 ≥ a_1  or  z_2 ≥ a_2  or …,  with one FACE term for each option

Its *relaxation* is the convex hull of the options, which for an obstacle is everything. Deciding it leaves an
INTERVAL term in the same column, so that values and multipliers line up between all versions of a table.

Reference: Balas, Disjunctive Programming, Springer, 2018.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ...modelling.passes import Stage
from ...modelling.plan import Plan, Status
from ..backend.compile import builder, compact, entry, load
from ..core.postsolve import Outcome, evaluate_plan, evaluate_trajectory, make_plan, no_outcome
from ..data import NO_GUESS, ProblemData, report, with_table
from ..qp.interior_point import minimise_convex
from ..qp.solve import DEFAULT_ITERATIONS, solve_qp
from ..table import EITHER, FACE, INTERVAL, KIND, LAST_FACE, LEVELS, PENALTY, ROW, SHIFT, STEP, A, B


def choices(table: Floats) -> np.ndarray:
    """Return which terms belong to disjunctions."""
    return (table[KIND] == EITHER) | (table[KIND] == LEVELS) | (table[KIND] >= FACE)


def all_inputs_have_levels(data: ProblemData) -> bool:
    return count_inputs_with_levels(data.table, data.n, data.m, len(data.w)) == len(data.w) * data.m


@entry
def count_inputs_with_levels(table: Matrix, first_row: int, m: int, horizon: int) -> int:
    """Return how many of the K × m inputs have levels."""
    has_levels, count = np.zeros((horizon, m)), 0
    for t in range(table.shape[1]):
        k, j = int(table[STEP, t]), int(table[ROW, t]) - first_row
        if table[KIND, t] == LEVELS and 0 <= j < m and not has_levels[k, j]:
            has_levels[k, j], count = 1.0, count + 1
    return count


@entry
def terms_in_force(table: Matrix) -> Ints:
    """Return the columns that can matter: no face that is switched off, and no obstacle that is absent."""
    terms, count, faces, is_absent = np.empty(table.shape[1], np.int64), 0, 0, False
    for t in range(table.shape[1]):
        kind, terms[count], count, faces = table[KIND, t], t, count + 1, faces + 1
        if kind == INTERVAL or kind >= FACE:
            is_absent |= table[PENALTY, t] == 0 or (table[A, t] == -np.inf and table[B, t] == np.inf)
        if kind != FACE:
            count, faces, is_absent = count - faces * is_absent, 0, False
    return terms[:count]


@builder
def columns_of(table: Floats, terms: Ints) -> Floats:
    chosen = np.empty((len(table), len(terms)))
    for field in range(len(table)):
        for i in range(len(terms)):
            chosen[field, i] = table[field, terms[i]]
    return chosen


def relaxed(table: Floats, levels: Floats) -> Floats:
    """Return the table with each disjunction replaced by its convex hull."""
    hull, listed = table.copy(), table[KIND] == LEVELS
    first, count = table[A, listed].astype(int), table[B, listed].astype(int)
    hull[A, listed], hull[B, listed] = levels[first], levels[first + count - 1]
    hull[B] += table[SHIFT]
    hull[KIND, choices(table)], hull[SHIFT], hull[PENALTY, table[KIND] >= FACE] = INTERVAL, 0.0, 0.0
    return hull


def nearest(table: Floats, levels: Floats, values: Floats) -> Floats:
    """Return the table with each disjunction decided for the option nearest to its terms' values."""
    return round_disjunctions(table, levels, values)[0]


def with_sides_near(data: ProblemData, values: Floats, sides: np.ndarray) -> Floats:
    """Return the table with the `nearest` options for the terms in a mask."""
    return np.where(sides, nearest(data.table, data.levels, values), data.table)


def term_values(data: ProblemData, u: Floats, x: Floats) -> Floats:
    """Return each term's value along a trajectory."""
    return evaluate_plan(data, u, x, Status.FEASIBLE)[1]


def round_and_solve(data: ProblemData, values: Floats, *, least_violation: bool = False) -> Plan | None:
    """Decide each disjunction for the option nearest to `values`, and solve the convex problem that is left.

    Should that be infeasible, the plan violates it least only if `least_violation` asks for the extra work.
    Returns None if the options taken leave an input no value.
    """
    if least_violation:
        solved = solve_qp(data.with_table(nearest(data.table, data.levels, values)), NO_GUESS, None)
        return replace(
            evaluate_plan(data, solved.u, solved.x, Status.FEASIBLE)[0], iterations=solved.iterations
        )
    load(round_disjunctions, minimise_convex, evaluate_trajectory)
    outcome, iterations, decided = solve_rounded(data, values)
    report(Stage.INTERIOR, iterations, data.with_table(decided), 0.0)
    return make_plan(data, outcome, Status.FEASIBLE, iterations) if len(outcome.u) else None


@entry
def solve_rounded(data: ProblemData, values: Vector) -> tuple[Outcome, int, Matrix]:
    """Return the outcome of `round_and_solve`, which may be empty, its iterations, and the decided table."""
    decided = round_disjunctions(data.table, data.levels, values)[0]
    solution = minimise_convex(with_table(data, decided), DEFAULT_ITERATIONS, 0.0, True)
    solved = solution.outcome
    outcome = evaluate_trajectory(data, solved.u, solved.x)[0] if solved.contradiction < 0 else no_outcome()
    return outcome, solution.iterations, decided


@entry
def round_disjunctions(table: Matrix, levels: Vector, values: Vector) -> tuple[Matrix, Vector]:
    """Return the table with the `nearest` options, and how deep each value lies between its options.

    A depth is a fraction of the gap's width, so at most ½. That of an obstacle stands at its first face.
    """
    decided, depth, first_face = table.copy(), np.zeros(len(values)), 0
    for t in range(len(values)):
        kind, value = table[KIND, t], values[t]
        if kind == EITHER or kind == LEVELS:  # noqa: SIM109
            below, above = _gap(table, levels, t, value)
            depth[t] = min(value - below, above - value) / (above - below + 1e-300) * (above > below)
            upper = 2 * value > below + above
            if kind == LEVELS:
                decided[A, t] = decided[B, t] = above if upper else below
            elif upper:
                decided[A, t], decided[B, t] = above, table[B, t] + table[SHIFT, t]
            decided[KIND, t], decided[SHIFT, t] = INTERVAL, 0.0
        elif kind == LAST_FACE:
            depth[first_face] = _take_nearest_face(table, values, first_face, t + 1, decided)
        if kind != FACE:
            first_face = t + 1
        if table[PENALTY, t] == 0:
            depth[t] = 0.0
    return decided, depth


@compact
def _gap(table: Floats, levels: Floats, t: int, value: float) -> tuple[float, float]:
    """Return the ends of the gap between two options of term t that holds the value, or is nearest to it."""
    if table[KIND, t] == EITHER:
        return table[B, t], table[A, t] + table[SHIFT, t]
    i, last = int(table[A, t]), int(table[A, t] + table[B, t]) - 1
    while i + 1 < last and levels[i + 1] <= value:
        i += 1
    return levels[i], levels[min(i + 1, last)]


@compact
def _take_nearest_face(table: Floats, values: Floats, start: int, stop: int, decided: Floats) -> float:
    """Make the nearest face a half-space and switch the others off. Return the depth inside the obstacle."""
    best, least, most = start, np.inf, 1e-300
    for t in range(start, stop):
        distance = table[A, t] - values[t]
        decided[KIND, t], decided[PENALTY, t], most = INTERVAL, 0.0, max(most, distance)
        if distance < least:
            best, least = t, distance
    decided[PENALTY, best] = table[PENALTY, best]
    return least / (least + most) if least > 0 and table[PENALTY, best] > 0 else 0.0
