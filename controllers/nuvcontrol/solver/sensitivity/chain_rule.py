"""From an adjoint to the gradient by the vector of parameters: `expansion`, run backwards.

The gradient has the vector's layout. An entry that several terms read gets the sum over them.
"""

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ...modelling import layout as L
from .. import table as T
from ..backend.arena import count_work, fetch_and_increment, record_at, writable
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign
from ..expansion import Block, block_of, channels_of, entry_position, squared_length, step_position
from ..loop.state import State
from ..loop.step import LOAD, data_of, scatter, step, table_of
from .adjoint import BY_A, BY_B, BY_PENALTY, PASS, PASS_SLOPE, PLAN, SLOPE, Adjoint, solve_adjoint

# Of a batch: u and x, and the loss's gradients by u, x, y and the cost
Seeds = tuple[Matrices, Matrices, Matrices, Matrices, Matrices, Vector]


@entry
def differentiate_rows(
    counter: Ints,
    address: int,
    rows: Ints,
    values: Matrix,
    targets: Ints,
    seeds: Seeds,
    mu: float,
    wanted: Ints,
    gradients: Matrix,
) -> None:
    """Write the `wanted` entries of the gradient of some rows of a batch, on one thread's state.

    The plant is linear, and `values` are as in `loop.rows.solve_rows`. A row that has no adjoint is left out.
    """
    state, work, taken = record_at(address, State), np.zeros(2), fetch_and_increment(counter)
    u, x, by_u, by_x, by_y, by_cost = seeds
    while taken < len(rows):
        row = rows[taken]
        scatter(state, values[row], targets)
        step(address, state.x0, LOAD)
        by_stage = _gradient_by_stages(state.readout, by_x[row], by_u[row], by_y[row])
        data = data_of(state, table_of(state), state.arena)
        adjoint = solve_adjoint(data, u[row], x[row], by_stage, by_cost[row], mu)
        if adjoint.exists:
            gradient, by_outputs = differentiate_priors(
                state.layout, state.parameters, state.counts, state.rows, adjoint, by_cost[row]
            )
            _add_plant(state, adjoint, gradient)
            _add_readout(state.layout, adjoint.stages, by_outputs, by_y[row], gradient)
            for i in range(len(wanted)):
                writable(gradients)[row, i] = gradient[wanted[i]]
        count_work(work, 20 * len(state.terms))
        taken = fetch_and_increment(counter)


@builder
def _gradient_by_stages(readout: Floats, by_x: Floats, by_u: Floats, by_y: Floats) -> Floats:
    """Return the loss's gradient by each (x_k, u_k), with that through y_k = [C D] (x_k, u_k)."""
    by_stage = np.empty((len(by_x), readout.shape[2]))
    for k in range(len(by_stage)):
        assign(by_stage[k], by_x[k])
        assign(by_stage[k, by_x.shape[1] :], by_u[k])
        for i in range(by_y.shape[1]):
            for j in range(by_stage.shape[1] if by_y[k, i] else 0):
                by_stage[k, j] += by_y[k, i] * readout[min(k, len(readout) - 1), i, j]
    return by_stage


@builder
def _add_plant(state: State, adjoint: Adjoint, gradient: Floats) -> None:
    """Add the gradients by x0, the previous input, w, A and B."""
    layout, n, m = state.layout, len(state.x0), len(state.u0)
    _, stages, costates, start, _, _ = adjoint
    assign(gradient, start)
    for k in range(len(state.w)):
        assign(gradient[layout[L.W + L.START] + k * n :], costates[PASS, k, :n])
        by_a = gradient[step_position(layout, L.MATRIX_A, k, 0, 0) :]
        by_b = gradient[step_position(layout, L.MATRIX_B, k, 0, 0) :]
        _add_outer(by_a, costates[PASS, k, :n], stages[PLAN, k - 1, :n] if k else state.x0)
        _add_outer(by_b, costates[PASS, k, :n], stages[PLAN, k, n : n + m])
        _add_outer(by_b, costates[PLAN, k, :n], stages[PASS, k, n : n + m])
        if k:
            _add_outer(by_a, costates[PLAN, k, :n], stages[PASS, k - 1, :n])


@builder
def _add_readout(layout: Ints, stages: Floats, by_outputs: Floats, by_y: Floats, gradient: Floats) -> None:
    """Add the gradient by C, through the priors on y and through y itself."""
    for k in range(len(by_y)):
        by_c, n = gradient[step_position(layout, L.MATRIX_C, k, 0, 0) :], layout[L.STATES]
        _add_outer(by_c, by_y[k], stages[PLAN, k, :n])
        _add_outer(by_c, by_outputs[PASS, k], stages[PLAN, k, :n])
        _add_outer(by_c, by_outputs[PLAN, k], stages[PASS, k, :n])


@compact
def _add_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    """Add left rightᵀ to the flattened matrix with which a vector begins."""
    for i in range(len(left)):
        for j in range(len(right) if left[i] else 0):
            matrix[np.uint64(i * len(right) + j)] += left[i] * right[j]


@entry
def differentiate_priors(
    layout: Ints, vector: Vector, counts: Ints, rows: Matrix, adjoint: Adjoint, by_cost: float
) -> tuple[Vector, Matrices]:
    """Return a gradient with the entries of the priors, and the slopes σ and dσ that act on each output."""
    stages, terms, table = adjoint.stages, adjoint.terms, adjoint.table
    gradient, by_outputs = np.zeros(len(vector)), np.zeros((2, layout[L.HORIZON], layout[L.OUTPUTS]))
    for index in range(layout[L.PRIORS]):
        block = block_of(layout, writable(counts), writable(table), index)
        prior, form = block.prior, layout[block.prior + L.FORM]
        channels = channels_of(layout, prior)
        signal = np.empty((2, len(channels)))  # the prior's channels at one step, of the plan and the pass
        for first in range(block.first, block.stop, max(block.width, 1)):
            k = int(block.steps[first])
            if layout[prior + L.DIRECTIONS] or _has_matrix_weight(layout, prior):
                first_row = layout[prior + L.SIGNAL_ROW] + k * layout[prior + L.SIGNAL_ROWS_PER_STEP]
                _read_channels(rows[first_row:], channels, stages, k, signal)
            if form == L.QUADRATIC:
                _add_quadratic(layout, vector, block, first, terms, gradient)
                if _has_matrix_weight(layout, prior):
                    _add_matrix_weight(layout, vector, block, first, signal, by_cost, gradient)
            elif layout[prior + L.DIRECTIONS]:
                _add_faces(layout, vector, block, first, terms, signal, gradient)
            else:
                _add_scalars(layout, vector, block, first, terms, table, gradient)
            if layout[prior + L.SIGNAL_ROW] == layout[L.STAGE_WIDTH]:
                _add_output_slopes(layout, vector, block, first, terms, channels, by_outputs)
    return gradient, by_outputs


@inline
def _has_matrix_weight(layout: Ints, prior: int) -> bool:
    return layout[prior + L.FORM] == L.QUADRATIC and layout[layout[prior + L.THIRD] + L.PER_SCALAR] > 1


@compact
def _read_channels(rows: Floats, channels: Ints, stages: Floats, k: int, signal: Floats) -> None:
    for c in range(len(channels)):
        value = move = 0.0
        for j in range(rows.shape[1]):
            value += rows[channels[c], j] * stages[PLAN, k, j]
            move += rows[channels[c], j] * stages[PASS, k, j]
        signal[PLAN, c], signal[PASS, c] = value, move


@compact
def _add_scalars(
    layout: Ints, vector: Floats, block: Block, first: int, terms: Floats, table: Floats, gradient: Floats
) -> None:
    """Add one step of a prior whose terms are its channels."""
    prior, form = block.prior, layout[block.prior + L.FORM]
    of_one, of_two = layout[prior + L.FIRST], layout[prior + L.SECOND] or layout[prior + L.FIRST]
    for i in range(block.width):
        one = entry_position(layout, of_one, block, first, i)
        two, t = entry_position(layout, of_two, block, first, i), first + i
        by_a, by_b = terms[BY_A, t], terms[BY_B, t]
        if form == L.GAUSSIAN:
            by_b *= -(table[T.B, t] ** 2)  # B is one over the variance
        elif form == L.BINARY:  # the level that was taken is both bounds
            one = two = one if vector[one] == table[T.A, t] else two
        elif form == L.LEVEL_LIST:
            one = two = layout[of_one + L.START]
            while vector[one] != table[T.A, t]:
                one = two = one + 1
        elif form == L.SHIFTED_BOX:  # each bound that is in use may be the shifted one
            shift = entry_position(layout, layout[prior + L.THIRD], block, first, i)
            gradient[shift] += by_a * (abs(table[T.A, t] - vector[one]) > abs(vector[shift]) / 2)
            gradient[shift] += by_b * (abs(table[T.B, t] - vector[two]) > abs(vector[shift]) / 2)
        gradient[one] += by_a
        gradient[two] += by_b
        _add_gamma(layout, block, first, i, terms, gradient)


@inline
def _add_gamma(layout: Ints, block: Block, first: int, i: int, terms: Floats, gradient: Floats) -> None:
    if layout[block.prior + L.GAMMA]:
        factor = 1.0 if layout[block.prior + L.FORM] == L.LAPLACE else 2.0
        gamma = entry_position(layout, layout[block.prior + L.GAMMA], block, first, i)
        gradient[gamma] += factor * terms[BY_PENALTY, first + i]


@compact
def _add_quadratic(
    layout: Ints, vector: Floats, block: Block, first: int, terms: Floats, gradient: Floats
) -> None:
    """Add one step of a `Quadratic`: its target, and its weight unless that is a matrix."""
    prior, directions = block.prior, layout[block.prior + L.DIRECTIONS]
    for i in range(block.width):
        for c in range(layout[prior + L.CHANNELS]) if directions else range(i, i + 1):
            along = vector[entry_position(layout, directions, block, first, i) + c] if directions else 1.0
            target = entry_position(layout, layout[prior + L.FIRST], block, first, c)
            gradient[target] += along * terms[BY_A, first + i]
        if not _has_matrix_weight(layout, prior):
            weight = entry_position(layout, layout[prior + L.THIRD], block, first, i)
            gradient[weight] += 2 * terms[BY_B, first + i]


@compact
def _add_matrix_weight(
    layout: Ints, vector: Floats, block: Block, first: int, signal: Floats, by_cost: float, gradient: Floats
) -> None:
    """Add e dzᵀ + dz eᵀ + c e eᵀ, for e = z − target. That needs no derivative of the principal axes."""
    for c in range(signal.shape[1]):
        signal[PLAN, c] -= vector[entry_position(layout, layout[block.prior + L.FIRST], block, first, c)]
        signal[PASS, c] += by_cost * signal[PLAN, c] / 2
    by_weight = gradient[entry_position(layout, layout[block.prior + L.THIRD], block, first, 0) :]
    _add_outer(by_weight, signal[PLAN], signal[PASS])
    _add_outer(by_weight, signal[PASS], signal[PLAN])


@compact
def _add_faces(
    layout: Ints, vector: Floats, block: Block, first: int, terms: Floats, signal: Floats, gradient: Floats
) -> None:
    """Add one step of a polyhedron or an obstacle, whose terms are divided by their normals' lengths."""
    prior, size, nearest, least_depth = block.prior, signal.shape[1], 0, np.inf
    for i in range(block.width):
        t, normal = first + i, entry_position(layout, layout[prior + L.DIRECTIONS], block, first, i)
        offset = entry_position(layout, layout[prior + L.FIRST], block, first, i)
        length = np.sqrt(squared_length(vector, normal, size))
        by_offset = (terms[BY_A, t] + terms[BY_B, t]) / length
        gradient[offset] += by_offset
        by_length = -by_offset * vector[offset] / length if by_offset else 0.0
        depth = vector[offset] / length
        for c in range(size):
            by_entry = (terms[SLOPE, t] * signal[PASS, c] + terms[PASS_SLOPE, t] * signal[PLAN, c]) / length
            gradient[normal + c] += by_entry
            by_length -= by_entry * vector[normal + c] / length
            depth -= signal[PLAN, c] * vector[normal + c] / length
        for c in range(size):
            gradient[normal + c] += by_length * vector[normal + c] / length
        if depth < least_depth:
            nearest, least_depth = i, depth
    for i in range(block.width):
        if layout[prior + L.FORM] == L.POLYHEDRON or i == nearest:  # an obstacle charges for that face alone
            _add_gamma(layout, block, first, i, terms, gradient)


@compact
def _add_output_slopes(
    layout: Ints, vector: Floats, block: Block, first: int, terms: Floats, channels: Ints, by_outputs: Floats
) -> None:
    """Spread the slopes of one step's terms over the outputs that they combine."""
    k, directions = int(block.steps[first]), layout[block.prior + L.DIRECTIONS]
    for i in range(block.width):
        direction = entry_position(layout, directions, block, first, i) if directions else 0
        is_normal = directions and layout[block.prior + L.FORM] != L.QUADRATIC
        length = np.sqrt(squared_length(vector, direction, len(channels))) if is_normal else 1.0
        for c in range(len(channels)) if directions else range(i, i + 1):
            along = vector[direction + c] / length if directions else 1.0
            by_outputs[PLAN, k, channels[c]] += along * terms[SLOPE, first + i]
            by_outputs[PASS, k, channels[c]] += along * terms[PASS_SLOPE, first + i]
