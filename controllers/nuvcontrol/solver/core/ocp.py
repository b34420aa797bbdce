"""The linear optimal control problem (OCP) in stage form, as the kernels store it.

    minimise   Σ_t cost_t(rows[row_t] @ s_{step_t})       over the terms t of `table.py`
    subject to x_k = A_k x_{k-1} + B_k u_k + w_k,         with the stage vector s_k = (x_k, u_k)

This is the paper's factor graph: a chain of steps, and the scalars to which priors send messages. With priors
on input changes, the state is augmented to (x_k, u_k) and the input is u_k − u_{k-1}, so that a stage vector
is (state, input) either way. A subproblem of SQP also has the plant's *curvature*: a cost ½ vᵀ H_k v on
v = (x_{k-1}, u_k), where H_k may be indefinite.

A *scalar array* holds one number for each scalar that a term can bear on. Its first K rows are the stage
vectors. After them come the *general rows*: the other linear combinations that terms use at each step, such
as outputs and the faces of polyhedra. Values, gradients and precisions are all stored in this way.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.arena import arena_record, borrowed, indices, integers, record_fields, reset_arena, zeros
from ..backend.compile import builder, compact, inline, primitive
from ..backend.simd import LANES, add_row, at, broadcast, combine, dot, flat, load, madd, padded, store
from ..data import ProblemData
from ..table import ROW, STEP


class OCP(NamedTuple):
    """The dynamics are s_k = (x_{k-1}, u_k) @ forward_at(k) + disturbance[k]. Rows are padded for SIMD."""

    horizon: int
    n: int  # states, including any augmented ones
    m: int  # inputs
    plant_states: int  # n, or n − m with input changes
    forwards: Floats  # one (n + m, n + m) matrix, or one for each step, stacked
    backwards: Floats  # their transposes, whose first n rows are [A B]
    masks: Floats  # ones on the states in row 0, and on the inputs in row 1
    start: Floats  # (1, n): the initial state
    disturbance: Floats  # (K, n)
    rows: Floats  # (rows, n + m)
    general_row: Ints  # for each general row of a scalar array, its index into `rows`
    general_start: Ints  # step k's general rows begin at [2k], and those that involve inputs at [2k + 1]
    scalar_of: Ints  # (terms,): each term's index into a flattened scalar array
    table: Floats
    levels: Floats
    readout: Floats  # (1 or K, p, plant_states + m): [C D]
    plant_stride: int  # the rows from one step's matrix to the next's; 0 if the plant is time-invariant
    arena: Floats
    curvature: Floats  # each H_k, stacked, or none


@primitive
def forward_at(ocp: OCP, k: int) -> Floats:
    """Return step k's transition matrix. It is a primitive because a kernel cannot return a view."""
    return ocp.forwards[k * ocp.plant_stride :]


@primitive
def backward_at(ocp: OCP, k: int) -> Floats:
    """Return the transpose of step k's transition matrix."""
    return ocp.backwards[k * ocp.plant_stride :]


@compact
def build_ocp(data: ProblemData) -> OCP:
    """Lay a problem out in its arena. This frees whatever the arena held."""
    A, B, x0, u0, w, rows, table, levels, arena, readout = data
    reset_arena(arena)
    horizon, (_, plant_states, m), width = len(w), B.shape, rows.shape[1]
    n, matrices, height = width - m, max(len(A), len(B)), padded(width)
    forward, backward = zeros(arena, matrices * height, width), zeros(arena, matrices * height, width)
    for k in range(matrices):
        _write_transition(
            A[min(k, len(A) - 1)], B[min(k, len(B) - 1)], n, forward[k * height :], backward[k * height :]
        )
    masks, start, disturbance = zeros(arena, 2, width), zeros(arena, 1, width), zeros(arena, horizon, width)
    for i in range(plant_states):
        start[0, i] = x0[i]
        for k in range(horizon):
            disturbance[k, i] = w[k, i]
    for i in range(plant_states, n):
        start[0, i] = u0[i - plant_states]
    for i in range(width):
        masks[0 if i < n else 1, i] = 1.0

    padded_rows = zeros(arena, len(rows), width)
    for r in range(len(rows)):
        for i in range(width):
            padded_rows[r, i] = rows[r, i]
    general_row, general_start, scalar_of = _assign_scalars(arena, padded_rows, table, horizon, n)
    ocp = OCP(
        horizon, n, m, plant_states, forward, backward, masks, start, disturbance, padded_rows,
        general_row, general_start, scalar_of, borrowed(table), borrowed(levels), borrowed(readout),
        height if matrices > 1 else 0, borrowed(arena), masks[:0],
    )  # fmt: skip
    return arena_record(arena, ocp)


@inline
def _write_transition(A: Floats, B: Floats, n: int, forward: Floats, backward: Floats) -> None:
    """Write the matrix that maps (x_{k-1}, u_k) to the stage vector s_k, and its transpose."""
    plant_states, m = B.shape
    for i in range(plant_states):
        for j in range(plant_states):
            backward[i, j] = A[i, j]
        for j in range(plant_states, n + m):
            backward[i, j] = B[i, (j - plant_states) % m]
    for i in range(plant_states, n):
        backward[i, i + m] = 1.0
    for i in range(plant_states, n + m):
        backward[i, i] = 1.0
    for i in range(n + m):
        for j in range(n + m):
            forward[j, i] = backward[i, j]


@compact
def _assign_scalars(
    arena: Floats, rows: Floats, table: Floats, horizon: int, n: int
) -> tuple[Ints, Ints, Ints]:
    """Return `general_row`, `general_start` and `scalar_of`. Terms with one row and step share a scalar."""
    stride, terms = rows.shape[1], table.shape[1]
    entry_of, on_input = integers(arena, len(rows), -1), integers(arena, len(rows), 0)
    for r in range(len(rows)):
        nonzeros = last = 0
        for i in range(stride):
            if rows[r, i] != 0:
                nonzeros, last = nonzeros + 1, i
        on_input[r] = last >= n
        if nonzeros == 1 and rows[r, last] == 1:  # the row picks one entry of the stage vector
            entry_of[r] = last

    scalar_of, slot_of, general_end = indices(arena, terms), integers(arena, terms, -1), 0
    for t in range(terms):
        k, r = int(table[STEP, t]), int(table[ROW, t])
        if entry_of[r] >= 0:
            scalar_of[t] = k * stride + entry_of[r]
        else:
            slot_of[t], general_end = 2 * k + on_input[r], t + 1

    order, term_start = group_by(arena, slot_of[:general_end], 2 * horizon)
    general_row, general_start = integers(arena, len(order), 0), integers(arena, 2 * horizon + 1, 0)
    latest, count = integers(arena, len(rows), -1), 0
    for slot in range(2 * horizon):
        for i in range(term_start[slot], term_start[slot + 1]):
            r = int(table[ROW, order[i]])
            if latest[r] < general_start[slot]:
                latest[r], general_row[count] = count, r
                count += 1
            scalar_of[order[i]] = horizon * stride + latest[r]
        general_start[slot + 1] = count
    return general_row, general_start, scalar_of


@compact
def group_by(arena: Floats, keys: Ints, groups: int) -> tuple[Ints, Ints]:
    """Counting sort: order[start[g] : start[g + 1]] are the indices with key g, for every g ≥ 0."""
    start = integers(arena, groups + 2, 0)
    for key in keys:
        if key >= 0:
            start[key + 2] += 1
    for g in range(groups):
        start[g + 2] += start[g + 1]
    order = integers(arena, start[groups + 1], 0)
    for i in range(len(keys)):
        if keys[i] >= 0:
            order[start[keys[i] + 1]] = i
            start[keys[i] + 1] += 1
    return order, start


@builder
def scalar_array(ocp: OCP) -> Floats:
    """Return a scalar array of zeros."""
    stride = ocp.disturbance.shape[1]
    return zeros(ocp.arena, ocp.horizon + (ocp.general_start[-1] + stride - 1) // stride, stride)


@builder
def values_of_terms(ocp: OCP, z: Floats) -> Floats:
    """Return each term's entry of a scalar array."""
    values, scalars = np.empty(len(ocp.scalar_of)), flat(z)
    for t in range(len(values)):
        values[t] = scalars[ocp.scalar_of[t]]
    return values


@compact
def deviation_ocp(ocp: OCP) -> OCP:
    """Return the OCP that a step away from a trajectory obeys.

    Its initial state is zero. Its disturbance is to hold the trajectory's defects, which a full step removes.
    """
    width = ocp.n + ocp.m
    start, disturbance = zeros(ocp.arena, 1, width), zeros(ocp.arena, ocp.horizon, width)
    fields = record_fields(ocp)
    return arena_record(ocp.arena, OCP(*(fields[:7] + (start, disturbance) + fields[9:])))  # noqa: RUF005 (for numba)


@compact
def compute_defects(ocp: OCP, z: Floats, defects: Floats) -> None:
    """Write the residuals of the dynamics along z: A x_{k-1} + B u_k + w_k − x_k."""
    n, m = ocp.n, ocp.m
    for k in range(ocp.horizon):
        before, row = (z, k - 1) if k else (ocp.start, 0)
        forward = forward_at(ocp, k)
        for c in range(0, n, LANES):
            reached = combine(load(ocp.disturbance, k, c), before, row, forward, n, c)
            for j in range(m):
                reached = madd(at(z, k, n + j), load(forward, n + j, c), reached)
            store(defects, k, c, madd(load(ocp.masks, 0, c), madd(-1.0, load(z, k, c), reached), 0.0))


@compact
def evaluate_general_rows(ocp: OCP, z: Floats) -> None:
    """Compute the general rows of a scalar array from its stage vectors."""
    if ocp.general_start[-1]:
        general = flat(z)[ocp.disturbance.size :]
        for k in range(ocp.horizon):
            for g in range(ocp.general_start[2 * k], ocp.general_start[2 * k + 2]):
                general[g] = dot(ocp.rows, ocp.general_row[g], z, k, ocp.n + ocp.m)


@compact
def fold_general_rows(ocp: OCP, gradient: Floats) -> None:
    """Add the gradient on the general rows to that on the stage vectors, by the chain rule."""
    if ocp.general_start[-1]:
        general = flat(gradient)[ocp.disturbance.size :]
        for k in range(ocp.horizon):
            for g in range(ocp.general_start[2 * k], ocp.general_start[2 * k + 2]):
                if general[g]:
                    add_row(gradient, k, general[g], ocp.rows, ocp.general_row[g], ocp.n + ocp.m)


@compact
def add_curvature_gradient(ocp: OCP, z: Floats, gradient: Floats, work: Floats) -> None:
    """Add each H_k (x_{k-1}, u_k) to the gradient of a scalar array. `work` has room for a stage vector."""
    width = ocp.n + ocp.m
    for k in range(ocp.horizon if len(ocp.curvature) else 0):
        before, row = (z, k - 1) if k else (ocp.start, 0)
        for c in range(0, width, LANES):
            on_inputs = madd(load(ocp.masks, 1, c), load(z, k, c), 0.0)
            store(work, 0, c, madd(load(ocp.masks, 0, c), load(before, row, c), on_inputs))
        for c in range(0, width, LANES):
            product = combine(broadcast(0.0), work, 0, ocp.curvature[k * padded(width) :], width, c)
            store(gradient, k, c, madd(load(ocp.masks, 1, c), product, load(gradient, k, c)))
            if k:
                store(gradient, k - 1, c, madd(load(ocp.masks, 0, c), product, load(gradient, k - 1, c)))
