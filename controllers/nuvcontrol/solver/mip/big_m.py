"""A presolve that recovers obstacles from their big-M form.

An *indicator* is an input with levels that costs nothing and has no effect on later steps. All it does is
switch hard constraints of its own step, as in

    h_i @ z ≥ a_i − M b_i  for each face i,     Σ b_i ≤ faces − 1.

The relaxation of that is nearly empty, and branching on single b_i makes little progress. But each assignment
of a group of indicators tightens some constraint, so the group implies the disjunction "h_i @ z ≥ a_i for
some i". With those in place of the indicators the problem is smaller, and a relaxation of the original: its
bound is valid, and so is its plan if some assignment fits it. For the form above, one always does.

Reference: Vielma, Mixed integer linear programming formulation techniques, SIAM Review 57, 2015.
"""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, nonzero_rows
from ..data import ProblemData, allocate_arena
from ..table import FACE, FIELDS, INTERVAL, KIND, LAST_FACE, LEVELS, PENALTY, ROW, SQUARE, STEP, A, B

MAX_ASSIGNMENTS = 4096  # of one group of indicators: they are enumerated


class Group(NamedTuple):
    """Indicators that share constraints at one step. Assignment a asks for rows[r] @ z ≥ offsets[a, r]."""

    step: int
    inputs: Ints
    assignments: Floats  # (assignments, inputs): those that the constraints on indicators alone allow
    rows: Ints  # of the reduced problem
    offsets: Floats


class Presolved(NamedTuple):
    """The problem without its indicators, and what it takes to put them back."""

    data: ProblemData
    states: np.ndarray  # which are left
    inputs: np.ndarray
    groups: list[Group]

    def all_inputs(self, u: Floats, x: Floats) -> Floats:
        """Return a reduced plan's inputs, with the assignment of each group that fits it best."""
        stage = np.hstack([x, u, np.diff(u, axis=0, prepend=[self.data.u0])])[:, : self.data.rows.shape[1]]
        values, whole = stage @ self.data.rows.T, np.zeros((len(u), len(self.inputs)))
        whole[:, self.inputs] = u
        for step, inputs, assignments, rows, offsets in self.groups:
            violations = (offsets - values[step, rows]).max(axis=1, initial=-np.inf)
            whole[step, inputs] = assignments[violations.argmin()]
        return whole


def presolve(data: ProblemData) -> Presolved | None:
    """Return the problem with obstacles in place of its indicators, or None if it has none."""
    n, m, table = data.n, data.m, data.table
    if m == 1 or not len(data.levels):
        return None
    dynamic = data.A.any(axis=(0, 1)) | data.A.any(axis=(0, 2))
    has_levels = np.isin(n + np.arange(m), table[ROW, table[KIND] == LEVELS])
    indicators = has_levels & ~data.B[:, dynamic].any(axis=(0, 1))
    copies = np.asarray(data.B[:, :, indicators].any(axis=(0, 2)))  # states that only repeat indicators
    if indicators.all() or not indicators.any() or copies.all():
        return None
    if data.B[:, copies][:, :, ~indicators].any() or np.ptp(data.B[:, copies], axis=0).any():
        return None

    gains = (data.rows[:, :n] @ data.B[0] + data.rows[:, n : n + m]) * indicators  # of the rows
    dropped = np.concatenate([copies, indicators, indicators])[: data.rows.shape[1]]
    row = table[ROW].astype(int)
    switched = nonzero_rows(data.rows[:, dropped])[row]
    inactive = np.where(
        table[KIND] == SQUARE, table[B] == 0, (table[KIND] == INTERVAL) & (table[PENALTY] == 0)
    )
    lists_levels = (table[KIND] == LEVELS) & (row >= n) & (row < n + m)
    constraints = (table[KIND] == INTERVAL) & (table[PENALTY] == np.inf) & gains[row].any(axis=1)
    if (switched & ~(inactive | lists_levels | constraints)).any():
        return None

    kept_rows = np.append(~dropped, np.ones(len(data.rows) - len(dropped), bool))
    rows = np.vstack([data.rows[kept_rows], -data.rows, data.rows])[:, ~dropped]
    groups = list(_groups(data, gains, copies, switched & lists_levels, constraints, rows))
    if not all(len(group.assignments) for group in groups):
        return None
    rest = table[:, ~switched]
    rest[ROW] = np.cumsum(kept_rows)[row[~switched]] - 1
    states, inputs = ~copies, ~indicators
    arrays = (
        data.A[:, states][:, :, states], data.B[:, states][:, :, inputs], data.x0[states], data.u0[inputs],
        data.w[:, states], rows, np.hstack([rest, *map(_obstacle, groups)]), data.levels,
        allocate_arena(len(data.w), rows, data.A, data.B, np.hstack([table, table])),
        data.readout[:, :, ~dropped[: n + m]],
    )  # fmt: skip
    return Presolved(ProblemData(*map(np.ascontiguousarray, arrays)), states, inputs, groups)


def _groups(
    data: ProblemData,
    gains: Floats,
    copies: np.ndarray,
    listed: np.ndarray,
    switched: np.ndarray,
    rows: Floats,
) -> Iterator[Group]:
    """Yield each group at each step. `rows` ends in the problem's rows negated, and then as they are.

    A group that cannot be enumerated has no assignments.
    """
    table, count, row = data.table, len(data.rows), data.table[ROW].astype(int)
    used = gains[np.unique(row[switched])] != 0
    linked = np.linalg.matrix_power(used.T @ used, data.m)
    levels = {
        (int(k), int(r) - data.n): data.levels[int(first) : int(first + size)]
        for k, r, first, size in table[STEP : B + 1, listed].T
    }
    for members in np.unique(linked[linked.any(axis=1)], axis=0):
        inputs, theirs = np.flatnonzero(members), switched & gains[row][:, members].any(axis=1)
        for k in np.unique(table[STEP, theirs]).astype(int):
            options = [levels.get((k, j), ()) for j in inputs.tolist()]
            t = np.flatnonzero(theirs & (table[STEP] == k))
            listing = list(product(*options)) if prod(map(len, options)) <= MAX_ASSIGNMENTS else []
            assignments = np.reshape(listing, (-1, len(inputs)))
            disturbed = data.rows[row[t], : data.n] @ (data.w[k] * copies)
            shifts = assignments @ gains[row[t]][:, inputs].T + disturbed
            offsets = np.hstack([shifts - table[B, t], table[A, t] - shifts])
            sides = len(rows) - 2 * count + np.append(row[t], row[t] + count)
            alone = ~rows[sides].any(axis=1)
            allowed = (offsets[:, alone] <= 1e-9).all(axis=1)
            finite = np.isfinite(offsets).all(axis=0) & ~alone
            yield Group(k, inputs, assignments[allowed], sides[finite], offsets[allowed][:, finite])


def _obstacle(group: Group) -> Floats:
    """Return the disjunction that a group implies, with a face for each assignment's tightest constraint."""
    if not len(group.rows):
        return np.zeros((FIELDS, 0))
    tightening = group.offsets - group.offsets.min(axis=0)
    tightest = (tightening / np.maximum(tightening.max(axis=0), 1e-300)).argmax(axis=1)
    faces = np.unique(tightest)
    terms = np.zeros((FIELDS, len(faces)))
    terms[KIND], terms[STEP], terms[ROW] = FACE, group.step, group.rows[faces]
    terms[B] = terms[PENALTY] = np.inf
    terms[A] = [group.offsets[tightest == face, face].min() for face in faces]
    terms[KIND, -1] = LAST_FACE
    return terms
