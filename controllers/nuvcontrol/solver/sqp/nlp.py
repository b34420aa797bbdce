"""The nonlinear program of direct multiple shooting, in compiled code: its linearisation and its curvature.

Its variables are all inputs and all states. Between iterations the states need not obey the plant: step k may
leave the defect f(x_{k-1}, u_k) + w_k − x_k. So one call of f evaluates the whole horizon, and an unstable
plant amplifies no error.

A *stage vector* is (x, the outputs of h, u, the input changes) of one step. A vector of *multipliers* has,
for each step, the costates and the cost's gradient by the outputs, and then one for each term, which is
positive at an upper bound.

Reference: Bock and Plitt, "A multiple shooting algorithm for direct solution of optimal control problems",
1984.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrix, Vector
from ..backend.arena import (
    arena_record,
    borrowed,
    empty,
    keep_alive,
    record_at,
    reset_arena,
    shaped,
    stacked,
    zeros,
)
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign, flat, padded
from . import programs as P
from .plant import CHANGED, COMPARE
from .pricing import PRICE_ROWS, narrow_bounds, write_price
from .programs import Functions, add_product, ask_python, evaluate
from .runge_kutta import advance
from .settings import ITERATION, TRACING


class NonlinearData(NamedTuple):
    """A problem as entries take it. All but the plant is as in `ProblemData`."""

    plant: int  # the address of its `Functions`
    table: Matrix
    levels: Vector
    rows: Matrix
    x0: Vector
    u0: Vector
    w: Matrix


class NLP(NamedTuple):
    """A problem, with the sizes of its variables."""

    plant: int
    table: Floats
    levels: Floats
    rows: Floats
    x0: Floats
    u0: Floats
    w: Floats
    sizes: Floats
    lower: Floats  # (K, m): of the inputs
    upper: Floats
    n: int
    m: int
    first_input: int  # of a stage vector
    arena: Floats


class Iterate(NamedTuple):
    """A trajectory, with the plant linearised about it."""

    stages: Floats  # (K, width)
    price: Floats  # as `write_price` leaves it
    defects: Floats  # (K, n)
    plant: Floats  # (K, n, n + m): [A B], by x_{k-1} and u_k
    readout: Floats  # (K, p, n), or (K, p, n + m) with feedthrough: [C D], by x_k and u_k


@builder
def arena_for(problem: NonlinearData) -> Floats:
    """Return the memory for an NLP and a run of SQP on it, which has some ten iterates' worth."""
    horizon, width, terms = len(problem.w), padded(problem.rows.shape[1]), padded(problem.table.shape[1])
    return np.empty(horizon * width * (5 * width + 20) + 10 * PRICE_ROWS * terms + 3000)


@builder
def build_nlp(problem: NonlinearData, arena: Floats) -> NLP:
    """The arena must outlive the result."""
    address, table, levels, rows, x0, u0, w = problem
    plant, horizon, m = record_at(address, Functions), len(w), len(u0)
    reset_arena(arena)
    bounds = stacked(empty(arena, 2 * horizon * m), (2, horizon, m))
    lower, upper = bounds[0], bounds[1]
    narrow_bounds(table, levels, len(x0) + plant.outputs, lower, upper)
    for j in range(m):
        least, most = np.inf, -np.inf
        for k in range(horizon):
            least, most = min(least, lower[k, j]), max(most, upper[k, j])
        plant.centres[j] = (least + most) / 2 if most - least < np.inf else 0.0
    nlp = NLP(
        address, borrowed(table), borrowed(levels), borrowed(rows), borrowed(x0), borrowed(u0), borrowed(w),
        plant.sizes, lower, upper, len(x0), m, len(x0) + plant.outputs, borrowed(arena),
    )  # fmt: skip
    return arena_record(arena, nlp)


@builder
def matrices(nlp: NLP, rows: int, columns: int) -> Floats:
    """Return a matrix for each step, uninitialised."""
    return stacked(empty(nlp.arena, len(nlp.w) * rows * columns), (len(nlp.w), rows, columns))


@builder
def vectors(nlp: NLP, length: int) -> Floats:
    """Return a vector for each step, uninitialised."""
    return shaped(empty(nlp.arena, len(nlp.w) * length), len(nlp.w), length)


@builder
def allocate_iterate(nlp: NLP) -> Iterate:
    n, m = nlp.n, nlp.m
    of_h = n + m * record_at(nlp.plant, Functions).feedthrough
    stages, price = vectors(nlp, len(nlp.sizes)), zeros(nlp.arena, PRICE_ROWS, nlp.table.shape[1] + 1)
    plant, readout = matrices(nlp, n, n + m), matrices(nlp, nlp.first_input - n, of_h)
    return arena_record(nlp.arena, Iterate(stages, price, vectors(nlp, n), plant, readout))


@inline
def set_price(nlp: NLP, it: Iterate) -> None:
    write_price(nlp.table, nlp.levels, nlp.rows, it.stages, nlp.sizes, it.price)


@compact
def clip_inputs(nlp: NLP, stages: Floats) -> None:
    for k in range(len(stages)):
        for j in range(nlp.m):
            i = nlp.first_input + j
            stages[k, i] = min(max(stages[k, i], nlp.lower[k, j]), nlp.upper[k, j])


@compact
def widen_sizes(sizes: Floats, stages: Floats) -> None:
    """Make each size at least half of the range that a trajectory spans."""
    for i in range(len(sizes)):
        least, most = np.inf, -np.inf
        for k in range(len(stages)):
            least, most = min(least, stages[k, i]), max(most, stages[k, i])
        sizes[i] = max(sizes[i], (most - least) / 2)


@builder
def _points(nlp: NLP, stages: Floats, of_h: int, more_rows: int, more_columns: int) -> Floats:
    """Return the arguments of f or h at each step, as the first columns of a padded matrix."""
    plant, n = record_at(nlp.plant, Functions), nlp.n
    m, count = nlp.m * (plant.feedthrough or not of_h), plant.parameters.shape[1]
    points = np.zeros((n + m + count + more_rows, padded(len(stages) + more_columns)))
    for k in range(len(stages)):
        for i in range(n):
            points[i, k] = stages[k, i] if of_h else stages[k - 1, i] if k else nlp.x0[i]
        for j in range(m):
            points[n + j, k] = stages[k, nlp.first_input + j] * (1.0 if of_h else plant.gains[j])
        for i in range(count):
            points[n + m + i, k] = plant.parameters[k, i]
    return points


@builder
def complete_stages(nlp: NLP, stages: Floats, with_outputs: bool) -> None:
    """Write the input changes that follow from the inputs, and the outputs if asked."""
    n, first = nlp.n, nlp.first_input
    if with_outputs and first > n:
        points = _points(nlp, stages, P.OF_H, 0, 0)
        outputs = np.empty((first - n, points.shape[1]))
        evaluate(nlp.plant, P.OF_H, points, len(stages), outputs)
        for k in range(len(stages)):
            for i in range(first - n):
                stages[k, n + i] = outputs[i, k]
    for k in range(len(stages)):
        for j in range(stages.shape[1] - first - nlp.m):
            stages[k, first + nlp.m + j] = stages[k, first + j] - (
                stages[k - 1, first + j] if k else nlp.u0[j]
            )


@builder
def linearise(nlp: NLP, it: Iterate) -> bool:
    """Fill in an iterate from its states and inputs. Return False if f or h is undefined there."""
    gains, n = record_at(nlp.plant, Functions).gains, nlp.n
    if not _differentiate(nlp, it.stages, 0, it.defects, 0, it.plant):
        return False
    for k in range(len(it.stages)):
        for i in range(n):
            it.defects[k, i] += nlp.w[k, i] - it.stages[k, i]
            for j in range(nlp.m):
                it.plant[k, i, n + j] *= gains[j]
    if nlp.first_input > n and not _differentiate(nlp, it.stages, P.OF_H, it.stages, n, it.readout):
        return False
    complete_stages(nlp, it.stages, False)
    set_price(nlp, it)
    return True


@builder
def _differentiate(
    nlp: NLP, stages: Floats, of_h: int, values: Floats, first: int, jacobians: Floats
) -> bool:
    """Write the values of f or h from a column on, and the Jacobians. Say whether the values are finite.

    Finite differences are taken where they have been widened, and where a slope is as good as infinite.
    """
    plant, (horizon, size, variables) = record_at(nlp.plant, Functions), jacobians.shape
    points = _points(nlp, stages, of_h, 0, 0)
    results, task = np.empty((size * (1 + variables), points.shape[1])), P.JACOBIAN + of_h
    is_wide = plant.settings[P.DIFFERENCE] > ITERATION.first_order
    for by_differences in range(1 if is_wide else 0, 2):
        if by_differences:
            ask_python(plant, task + P.INTEGRATED * (plant.dt > 0 and not of_h), points, horizon, results)
        elif of_h:
            evaluate(nlp.plant, task, points, horizon, results)
        else:
            advance(nlp.plant, task, points, horizon, results)
        nan_check, are_gentle = 0.0, True
        for i in range(size):
            for k in range(horizon):
                values[k, first + i] = results[i, k]
                nan_check += 0 * results[i, k]
            for j in range(variables):
                ratio = nlp.sizes[first + i] / nlp.sizes[j if j < nlp.n else j - nlp.n + nlp.first_input]
                steepest = np.inf if plant.is_smooth else ITERATION.jump * ratio
                for k in range(horizon):
                    jacobians[k, i, j] = slope = results[size + i * variables + j, k]
                    are_gentle &= abs(slope) < steepest
        if nan_check != 0 or are_gentle or not P.has_program(plant, task):
            return nan_check == 0
    return True


@builder
def set_curvature(nlp: NLP, it: Iterate, multipliers: Floats, curvature: Floats) -> None:
    """Write what f and h add to the Hessian of the Lagrangian, by (x_{k-1}, u_k) at each step."""
    plant, horizon, n, variables = record_at(nlp.plant, Functions), len(it.stages), nlp.n, nlp.n + nlp.m
    points, p = _points(nlp, it.stages, 0, n, 0), nlp.first_input - n
    for k in range(horizon):
        for i in range(n):
            points[len(points) - n + i, k] = multipliers[k * (n + p) + i]
    sums = np.zeros((variables**2, points.shape[1]))
    if plant.dt:
        _add_midpoint_hessians(nlp, it, points, sums)
    else:
        evaluate(nlp.plant, P.HESSIAN, points, horizon, sums)
    for row in range(len(sums)):
        i, j = divmod(row, variables)
        factor = (plant.gains[i - n] if i >= n else 1.0) * (plant.gains[j - n] if j >= n else 1.0)
        for k in range(horizon):
            sums[row, k] *= factor

    if p:
        of_h, points = it.readout.shape[2], _points(nlp, it.stages, P.OF_H, p, 0)
        chain = np.zeros((of_h * variables, points.shape[1]))  # the derivatives of (x_k, u_k)
        for k in range(horizon):
            for i in range(p):
                points[len(points) - p + i, k] = multipliers[k * (n + p) + n + i]
            for i in range(of_h):
                for j in range(variables):
                    chain[i * variables + j, k] = it.plant[k, i, j] if i < n else 1.0 * (i == j)
        _add_chained_hessians(nlp, P.HESSIAN + P.OF_H, points, chain, sums)
    for k in range(horizon):
        for row in range(len(sums)):
            flat(curvature)[k * len(sums) + row] = sums[row, k] if abs(sums[row, k]) < np.inf else 0.0


@builder
def _add_midpoint_hessians(nlp: NLP, it: Iterate, points: Floats, sums: Floats) -> None:
    """Add the Hessians of a continuous plant's step, as if that were by the implicit midpoint rule.

    A Hessian need not be exact, and this one needs no integration and is stable for a stiff plant. The middle
    of the step has the derivatives T = (I − ½ dt [∂f/∂x ∂f/∂u; 0])⁻¹, and f has the weights dt Tᵀ λ there.
    """
    dt, horizon, n, variables = record_at(nlp.plant, Functions).dt, len(it.stages), nlp.n, nlp.n + nlp.m
    for k in range(horizon):
        for i in range(n):
            points[i, k] = (points[i, k] + it.stages[k, i] + it.defects[k, i] - nlp.w[k, i]) / 2
    weights, rates = points[len(points) - n :], np.zeros((n + variables**2, points.shape[1]))
    evaluate(nlp.plant, P.JACOBIAN, points[: len(points) - n], horizon, rates[: n + n * variables])
    costates, chain = weights.copy(), rates[n:]
    for row in range(len(chain)):
        for k in range(horizon):
            chain[row, k] = (row % (variables + 1) == 0) - dt / 2 * chain[row, k]
    _invert(chain, variables, n, horizon)
    for j in range(n):
        for k in range(horizon):
            weights[j, k] = 0.0
        for i in range(n):
            add_product(weights, j, dt, costates, i, chain, i * variables + j, horizon)
    _add_chained_hessians(nlp, P.HESSIAN, points, chain, sums)


@builder
def _invert(matrix: Floats, size: int, pivots: int, count: int) -> None:
    """Invert each column's flattened matrix in place, by Gauss–Jordan elimination. Later rows are of I."""
    factors = np.zeros((1, matrix.shape[1]))
    for pivot in range(pivots):
        for i in range(pivots):
            row = (pivot + i) % pivots  # the pivot's own comes first
            for k in range(count):
                own = matrix[row * size + pivot, k]
                factors[0, k], matrix[row * size + pivot, k] = (own, 0.0) if i else (1 - 1 / own, 1.0)
            for j in range(size):
                add_product(matrix, row * size + j, -1.0, factors, 0, matrix, pivot * size + j, count)


@builder
def _add_chained_hessians(nlp: NLP, task: int, points: Floats, chain: Floats, sums: Floats) -> None:
    """Add Tᵀ H T, where H is a task's result and T the `chain`. Each column holds one flattened matrix."""
    horizon, variables = len(nlp.w), nlp.n + nlp.m
    size = len(chain) // variables
    hessians, product = np.zeros((size**2, points.shape[1])), np.zeros(chain.shape)
    evaluate(nlp.plant, task, points, horizon, hessians)
    for i in range(size):
        for inner in range(size):
            for j in range(variables):
                row = inner * variables + j
                add_product(product, i * variables + j, 1.0, hessians, i * size + inner, chain, row, horizon)
    for inner in range(size):
        for i in range(variables):
            for j in range(variables):
                row = inner * variables
                add_product(sums, i * variables + j, 1.0, chain, row + i, product, row + j, horizon)


@builder
def is_up_to_date(nlp: NLP, stages: Floats) -> bool:
    """Return whether the traces agree with the user's functions, along a plan and at points beside it.

    The plan alone would not do: inputs of zero hide a new gain.
    """
    plant, horizon, n = record_at(nlp.plant, Functions), len(stages), nlp.n
    if plant.awaits_trace and plant.counts[P.WORK] > TRACING.patience:
        return False
    work, count = plant.counts[P.WORK], horizon + TRACING.beside
    for of_h in range(0, (1 + P.OF_H * (plant.outputs > 0)) * plant.is_guarded, P.OF_H):
        points = _points(nlp, stages, of_h, 0, TRACING.beside)
        for c in range(horizon, count):
            k = int(_random(plant) * horizon)
            for i in range(len(points)):
                is_variable = i < len(points) - plant.parameters.shape[1]
                size = nlp.sizes[i if i < n else i - n + nlp.first_input] if is_variable else 0.0
                points[i, c] = points[i, k] + size * (2 * _random(plant) - 1)
        shape = plant.outputs if of_h else n, points.shape[1]
        theirs, ours = np.empty(shape), np.empty(shape)
        ask_python(plant, P.CHECK_H if of_h else P.CHECK_F, points, count, theirs)
        if plant.counts[P.ANSWER] == CHANGED:
            return False
        if plant.counts[P.ANSWER] == COMPARE:
            evaluate(nlp.plant, of_h, points, count, ours)
            if not _agree(theirs, ours, count, plant.tolerance):
                return False
    plant.counts[P.WORK] = work  # so that a check changes no schedule
    return True


@compact
def _agree(theirs: Floats, ours: Floats, count: int, tolerance: float) -> bool:
    for i in range(len(theirs)):
        largest = 0.0
        for c in range(count):
            largest = max(largest, abs(theirs[i, c])) if abs(theirs[i, c]) < np.inf else largest
        for c in range(count):
            is_defined = abs(theirs[i, c]) < np.inf or abs(ours[i, c]) < np.inf
            if is_defined and not abs(theirs[i, c] - ours[i, c]) <= tolerance * largest:
                return False
    return True


@inline
def _random(plant: Functions) -> float:
    """Return a number between 0 and 1, by Park and Miller's generator."""
    plant.counts[P.SEED] = (plant.counts[P.SEED] or 1) * 48271 % (2**31 - 1)
    return plant.counts[P.SEED] / 2**31


@entry
def linearisation(problem: NonlinearData, stages: Matrix) -> tuple[bool, Floats, Floats, Floats, Floats]:
    """Return whether the plant is defined along a trajectory, and the stages, defects and Jacobians there."""
    arena = arena_for(problem)
    nlp = build_nlp(problem, arena)
    it = allocate_iterate(nlp)
    assign(it.stages, stages)
    result = linearise(nlp, it), it.stages.copy(), it.defects.copy(), it.plant.copy(), it.readout.copy()
    keep_alive(arena)
    return result
