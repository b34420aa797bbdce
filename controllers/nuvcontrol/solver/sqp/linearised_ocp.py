"""The linear OCP that a step away from a trajectory of a nonlinear plant obeys.

Its stage vector is that of `nlp` without the outputs. A term on outputs, or on any other combination, gets
a row of its own, since C_k and D_k differ between steps.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.arena import arena_record, record_fields, shaped, stacked, zeros
from ..backend.compile import builder, compact
from ..backend.simd import assign, clear, flat, padded
from ..core.ocp import OCP, build_ocp
from ..core.scaling import Scales
from ..data import ProblemData
from ..qp.penalties import EQUALITY, QuadraticCost, collect_quadratic_cost
from ..qp.variables import SparseQP
from ..table import FIELDS, INTERVAL, KIND, LINEAR, PENALTY, ROW, SQUARE, STEP, A, B


class Subproblem(NamedTuple):
    """A problem, and its linearisation about a trajectory."""

    table: Matrix  # SQUARE, LINEAR and INTERVAL terms
    rows: Matrix
    penalties: Vector  # each term's weight ρ
    sizes: Vector  # of each entry of a stage vector
    stages: Matrix  # this and the next three are as in `nlp.Iterate`
    defects: Matrix
    plant: Matrices
    readout: Matrices
    curvature: Matrices  # each H_k, or none


@builder
def arena_size(table: Floats, rows: Floats, w: Floats, m: int) -> int:
    """Return the working memory that a problem's subproblems need."""
    (horizon, n), terms = w.shape, table.shape[1]
    width = padded(n + 2 * m)
    return (horizon + 2) * width * (4 * width + m + 16) + terms * (2 * width + 90) + 4000


@builder
def linearised_ocp(problem: Subproblem, arena: Floats) -> OCP:
    """The end of the arena holds the OCP's own arrays."""
    table, _, _, _, stages, defects, plant, readout, curvature = problem
    (horizon, stage), n, p, terms = stages.shape, plant.shape[1], readout.shape[1], table.shape[1]
    m, width = plant.shape[2] - n, stage - p
    split = len(arena) - (horizon * n * (n + m) + (width + terms) * width + FIELDS * terms + n + m)
    memory = arena[split:]
    own_table, memory = shaped(memory, FIELDS, terms), memory[FIELDS * terms :]
    by_x, memory = stacked(memory, (horizon, n, n)), memory[horizon * n * n :]
    by_u, memory = stacked(memory, (horizon, n, m)), memory[horizon * n * m :]
    start, own_rows = shaped(memory, 1, n + m)[0], shaped(memory[n + m :], width + terms, width)
    for k in range(horizon):
        for i in range(n):
            for j in range(n):
                by_x[k, i, j] = plant[k, i, j]
            for j in range(m):
                by_u[k, i, j] = plant[k, i, n + j]
    for i in range(n + m):
        start[i] = 0.0
    count = _linearise_terms(problem, own_table, own_rows)
    zero_x, zero_u, own_rows, arena = start[:n], start[n:], own_rows[:count], arena[:split]
    ocp = build_ocp(
        ProblemData(by_x, by_u, zero_x, zero_u, defects, own_rows, own_table, start, arena, readout)
    )
    if not len(curvature):
        return ocp

    H, height = zeros(ocp.arena, horizon * padded(width), width), padded(width)
    for k in range(horizon):
        for i in range(width):  # with input changes, u_k is the last input plus its change
            for j in range(width):
                H[k * height + i, j] = curvature[k, i if i < n + m else i - m, j if j < n + m else j - m]
    return arena_record(ocp.arena, OCP(*(record_fields(ocp)[:-1] + (H,))))  # noqa: RUF005 (for numba)


@compact
def _linearise_terms(problem: Subproblem, own_table: Floats, own_rows: Floats) -> int:
    """Write the terms on the changes of their scalars, and return the number of their rows."""
    table, rows, penalties, _, stages, defects, _, readout, _ = problem
    stage, n, p = stages.shape[1], defects.shape[1], readout.shape[1]
    count = width = stage - p
    for i in range(width):
        for j in range(width):
            own_rows[i, j] = i == j
    assign(own_table, table)
    for t in range(table.shape[1]):
        k, r, is_interval = int(table[STEP, t]), int(table[ROW, t]), table[KIND, t] == INTERVAL
        if r < n or n + p <= r < stage:
            own_table[ROW, t], value = r if r < n else r - p, stages[k, r]
        else:
            value = 0.0
            for i in range(stage):
                value += rows[r, i] * stages[k, i]
            for i in range(width):
                own_rows[count, i] = rows[r, i if i < n else i + p]
            for j in range(p):
                for i in range(readout.shape[2]):
                    own_rows[count, i] += rows[r, n + j] * readout[k, j, i]
            own_table[ROW, t], count = count, count + 1
        if table[KIND, t] != LINEAR:
            own_table[A, t] -= value
        if is_interval:
            own_table[B, t], own_table[PENALTY, t] = table[B, t] - value, min(penalties[t], EQUALITY)
    return count


@builder
def row_scales(ocp: OCP, problem: Subproblem, cost: float) -> Scales:
    """Return the scales that follow from the sizes of the NLP's stage vector."""
    vectors, p = zeros(ocp.arena, 2, len(ocp.rows)), ocp.readout.shape[1]
    scale, table, rows, sizes = vectors[0], problem.table, problem.rows, problem.sizes
    for i in range(ocp.n + ocp.m):
        scale[i] = sizes[i if i < ocp.plant_states else i + p]
    for t in range(table.shape[1]):
        own = int(ocp.table[ROW, t])
        for i in range(len(sizes) if own >= ocp.n + ocp.m else 0):
            scale[own] += abs(rows[int(table[ROW, t]), i]) * sizes[i]
    return arena_record(ocp.arena, Scales(scale, vectors, vectors[1], vectors[1:], vectors[1], cost, cost))


@builder
def linearised_cost(ocp: OCP) -> QuadraticCost:
    """Return the cost with all its means at zero, where the damping has its own."""
    quadratic = collect_quadratic_cost(ocp)
    precision, mean, price = flat(quadratic.precision), flat(quadratic.mean), flat(quadratic.price)
    for i in range(len(price)):
        price[i] -= precision[i] * mean[i]
    clear(quadratic.mean)
    return arena_record(
        ocp.arena, QuadraticCost(quadratic.precision, quadratic.mean, quadratic.price, 0.0, -np.inf)
    )


@compact
def add_damping(ocp: OCP, scales: Scales, quadratic: QuadraticCost, cost: float) -> None:
    """Make a move of a state or an input by one size cost that much more."""
    for i in range(ocp.plant_states + ocp.m):
        precision = cost / scales.row[i] ** 2
        for k in range(ocp.horizon):
            quadratic.precision[k, i] += precision


@compact
def read_solution(qp: SparseQP, table: Floats, rows: Floats, step: Floats, found: Floats) -> None:
    """Write the changes of the NLP's stage vectors, and its multipliers. `it.gradient` holds the costates."""
    ocp, hinges, it = qp.ocp, qp.hinges, qp.it
    n, p, z = ocp.plant_states, ocp.readout.shape[1], flat(it.z)
    for i in range(len(found)):
        found[i] = 0.0
    multipliers = found[ocp.horizon * (n + p) :]
    for h in range(hinges.size):
        multipliers[hinges.term[h]] += hinges.sign[h] * it.slope[h]
    for k in range(ocp.horizon):
        for i in range(ocp.n + ocp.m):
            step[k, i if i < n else i + p] = it.z[k, i]
        for i in range(n):
            found[k * (n + p) + i] = it.gradient[k, i]
        for j in range(p):
            step[k, n + j] = 0.0
            for i in range(ocp.readout.shape[2]):
                step[k, n + j] += ocp.readout[k, j, i] * it.z[k, i]
    for t in range(table.shape[1] if p else 0):
        slope = table[A, t] if table[KIND, t] == LINEAR else multipliers[t]
        if table[KIND, t] == SQUARE:
            slope = table[B, t] * (z[ocp.scalar_of[t]] - ocp.table[A, t])
        for j in range(p):
            found[int(table[STEP, t]) * (n + p) + n + j] += rows[int(table[ROW, t]), n + j] * slope
