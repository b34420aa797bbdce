"""Condensing: eliminate the states and the inputs, and keep only the constraint rows.

With the states eliminated, a convex problem is  min ½ uᵀH u + f(x₀)ᵀu  subject to bounds on z = G u + g(x₀).
For multipliers λ on those rows, the minimiser of the Lagrangian has

    z(λ) = z⁰ − M λ,    M = G H⁻¹ Gᵀ,    z⁰ = z⁰(x_ref) + S (x₀ − x_ref).

z⁰ is the unconstrained optimum, S its sensitivity to the state, and M the Hessian of the dual problem. In the
paper's terms, z⁰ and M are the posterior mean and covariance of the rows under the Gaussian priors alone.

H and G are never formed, since they are ill-conditioned for an unstable plant. The Riccati recursion
factorises H once, and each of z⁰(x_ref), a column of S and a column of M is then one LQR solve.
The first m rows are the first inputs. They have no bounds, and are there to be read off.

Where some inputs have no cost, H is singular. Those inputs get a proximal term ρ (u − c)² / 2, whose centre c
is moved to the solution until that stands still. Two cases are left to the other methods, since a dual method
is slow on them: an input on which no quadratic cost depends, and a plant with an unstable zero whose input
has no cost.

References:
    Axehill and Hansson, "A dual gradient projection quadratic programming algorithm tailored for model
        predictive control", IEEE CDC, 2008.
    Rockafellar, "Monotone operators and the proximal point algorithm", SIAM J. Control Optim. 14, 1976.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.arena import arena_record, indices, integers, zeros
from ..backend.compile import compact, inline, kernel
from ..backend.simd import LANES, add_row, at, clear, copy, flat, load, store
from ..core.ocp import OCP, deviation_ocp, scalar_array
from ..core.riccati import (
    REGULARISATION,
    Riccati,
    allocate_riccati,
    posterior_variances,
    riccati_backward,
    riccati_factorise,
    riccati_forward,
    unspecialised,
)
from ..table import INTERVAL, KIND, LINEAR, SQUARE, A, B

AT_REFERENCE, AT_START = range(2)  # rows of `CondensedQP.unconstrained`
UNTESTED, REGULAR, SINGULAR, UNUSABLE = range(4)  # kinds of H; a singular one has proximal terms

MIN_CURVATURE = 1e-80  # stands in for that of an input which no cost depends on
TINY_PIVOT = 1e-100  # keeps the recursion from dividing by zero while it finds which inputs need more


class CondensedSettings(NamedTuple):
    """Of this module and `dual_active_set`."""

    max_condition: float = 1e9  # H is singular if an input's curvature times its entry of H⁻¹ exceeds this
    proximal_weight: float = 1e-4  # ρ over the input's curvature. Less converges faster, but loses digits
    proximal_tolerance: float = 1e-6  # of an input's largest value. Times ρ, it bounds the gradient's error
    dependent_pivot: float = 1e-11  # of M_ii: a row with a smaller pivot depends linearly on the active ones
    iterations_per_row: int = 4  # more than these
    spare_iterations: int = 20  # and these mean cycling
    cold_iterations: int = 45  # take about as long as the interior-point method,
    cold_violations: int = 22  # and are seldom enough if the unconstrained optimum violates more rows
    refinements: int = 3  # at most
    lqr_cost: int = 48  # an LQR solve takes as long as this many multiply-adds of M λ for each scalar


CONDENSED = CondensedSettings()
_factorise = unspecialised(riccati_factorise)


class CondensedQP(NamedTuple):
    """The factorised cost. `core.ocp` says what a scalar array is."""

    n_rows: int
    ocp: OCP
    homogeneous: OCP  # the same plant from a zero state, with no disturbance
    riccati: Riccati
    table: Floats  # the problem's terms, whose targets and bounds may change between steps
    term: Ints  # each row's column of the table; −1 for the first inputs
    scalar: Ints  # each row's index into a flattened scalar array
    proximal_weight: Floats  # scalar array: ρ
    proximal_centre: Floats  # scalar array: c
    disturbance_gradient: Floats  # scalar array: what the disturbance adds to the gradient
    gradient: Floats  # scalar array: the linear cost of the next LQR solve
    z: Floats  # scalar array: the trajectory of the last LQR solve
    hessian: Ints  # (1,): the kind of H
    row_scale: Floats  # (1, n_rows): 1 / √M_ii
    unconstrained: Floats  # (2, n_rows): z⁰ from the reference state, and from the present one
    reference: Floats  # (1, n): x_ref
    sensitivity: Floats  # (n, n_rows): Sᵀ


@compact
def allocate_condensed(ocp: OCP) -> CondensedQP:
    """Give a row to each of the first inputs and to each constraint."""
    arena, n_terms, m = ocp.arena, ocp.table.shape[1], ocp.m
    table = ocp.table
    term, scalar = indices(arena, m + n_terms), indices(arena, m + n_terms)
    for j in range(m):
        term[j], scalar[j] = -1, ocp.plant_states + j
    n_rows = m
    for t in range(n_terms):
        if table[KIND, t] == INTERVAL:
            term[n_rows], scalar[n_rows] = t, ocp.scalar_of[t]
            n_rows += 1
    qp = CondensedQP(
        n_rows, ocp, deviation_ocp(ocp), allocate_riccati(ocp), table, term, scalar,
        scalar_array(ocp), scalar_array(ocp), scalar_array(ocp), scalar_array(ocp), scalar_array(ocp),
        integers(arena, 1, UNTESTED), zeros(arena, 1, n_rows), zeros(arena, 2, n_rows),
        zeros(arena, 1, ocp.n), zeros(arena, ocp.n, n_rows),
    )  # fmt: skip
    return arena_record(arena, qp)


@compact
def factorise_cost(qp: CondensedQP) -> bool:
    """Run the Riccati recursion. Return False if H is too near singular, even with proximal terms."""
    if qp.hessian[0] == UNTESTED:
        qp.hessian[0] = _regularise(qp)
    elif qp.hessian[0] != UNUSABLE:
        _run_riccati(qp)
    return qp.hessian[0] != UNUSABLE


@inline
def is_singular(qp: CondensedQP) -> bool:
    return qp.hessian[0] == SINGULAR


@compact
def _run_riccati(qp: CondensedQP) -> None:
    ocp, table, curvature = qp.ocp, qp.table, qp.z
    copy(curvature, qp.proximal_weight)
    clear(qp.disturbance_gradient)
    for t in range(len(ocp.scalar_of)):
        if table[KIND, t] == SQUARE:
            flat(curvature)[ocp.scalar_of[t]] += table[B, t]
    _factorise(ocp, qp.riccati, curvature, qp.disturbance_gradient, True)


@compact
def _regularise(qp: CondensedQP) -> int:
    """Factorise H, with proximal terms on the inputs that need them, and return which kind H is."""
    ocp, inverse_diagonal = qp.ocp, qp.gradient
    for k in range(ocp.horizon):
        for j in range(ocp.n, ocp.n + ocp.m):
            qp.proximal_weight[k, j] = TINY_PIVOT
    for kind in REGULAR, SINGULAR:
        _run_riccati(qp)
        posterior_variances(ocp, qp.riccati, inverse_diagonal)
        if _is_well_conditioned(qp, inverse_diagonal):
            for i in range(qp.n_rows):
                qp.row_scale[0, i] = 1 / np.sqrt(flat(inverse_diagonal)[qp.scalar[i]] + TINY_PIVOT)
            return kind
        for j in range(ocp.m):
            weight = CONDENSED.proximal_weight * _largest_curvature(qp, ocp.n + j)
            for k in range(ocp.horizon):
                pivot = 1 / qp.riccati.variance[k * ocp.m + j]
                qp.proximal_weight[k, ocp.n + j] = 0.0 if pivot > weight else weight
    return UNUSABLE


@compact
def _is_well_conditioned(qp: CondensedQP, inverse_diagonal: Floats) -> bool:
    ocp = qp.ocp
    for j in range(ocp.n, ocp.n + ocp.m):
        curvature = _largest_curvature(qp, j)
        for k in range(ocp.horizon):
            if not max(curvature, MIN_CURVATURE) * inverse_diagonal[k, j] < CONDENSED.max_condition:
                return False
    return True


@compact
def _largest_curvature(qp: CondensedQP, j: int) -> float:
    """Return the most that Bᵀ P B has on its diagonal for an input. The regularisation is a share of it."""
    largest = 0.0
    for k in range(qp.ocp.horizon):
        largest = max(largest, qp.riccati.regularisation[k, j] / REGULARISATION)
    return largest


@compact
def load_linear_cost(qp: CondensedQP) -> None:
    """Set `gradient` to that of the targets, the prices, the disturbance and the proximal terms, at zero."""
    table, scalar_of, gradient = qp.table, qp.ocp.scalar_of, flat(qp.gradient)
    copy(qp.gradient, qp.disturbance_gradient)
    for t in range(len(scalar_of)):
        if at(table, KIND, t) == SQUARE:
            gradient[np.uint64(scalar_of[t])] -= at(table, B, t) * at(table, A, t)
        elif at(table, KIND, t) == LINEAR:
            gradient[np.uint64(scalar_of[t])] += at(table, A, t)
    if is_singular(qp):
        for i in range(len(gradient)):
            gradient[i] -= at(qp.proximal_weight, 0, i) * at(qp.proximal_centre, 0, i)


@kernel
def solve_lqr(qp: CondensedQP, ocp: OCP, out: Floats, out_row: int) -> None:
    """Minimise the cost with the linear term `gradient`. Write the rows' values to out[out_row]."""
    riccati_backward(ocp, qp.riccati, qp.gradient)
    riccati_forward(ocp, qp.riccati, qp.z, True)
    z = flat(qp.z)
    for i in range(qp.n_rows):
        out[np.uint64(out_row), i] = z[np.uint64(qp.scalar[i])]


@compact
def solve_unconstrained(qp: CondensedQP, out_row: int) -> None:
    load_linear_cost(qp)
    solve_lqr(qp, qp.ocp, qp.unconstrained, out_row)


@compact
def set_reference(qp: CondensedQP) -> None:
    """Make the present state x_ref."""
    solve_unconstrained(qp, AT_REFERENCE)
    for i in range(qp.ocp.n):
        qp.reference[0, i] = qp.ocp.start[0, i]


@compact
def compute_sensitivity(qp: CondensedQP) -> None:
    for i in range(qp.ocp.n):
        clear(qp.gradient)
        qp.homogeneous.start[0, i] = 1.0
        solve_lqr(qp, qp.homogeneous, qp.sensitivity, i)
        qp.homogeneous.start[0, i] = 0.0


@compact
def compute_dual_hessian_column(qp: CondensedQP, row: int, out: Floats, out_row: int) -> None:
    """Write column `row` of M: how all rows move under a multiplier of −1 on that one."""
    clear(qp.gradient)
    flat(qp.gradient)[qp.scalar[row]] = -1.0
    solve_lqr(qp, qp.homogeneous, out, out_row)


@inline
def update_unconstrained(qp: CondensedQP) -> None:
    """z⁰ = z⁰(x_ref) + S (x₀ − x_ref)."""
    for c in range(0, qp.n_rows, LANES):
        store(qp.unconstrained, AT_START, c, load(qp.unconstrained, AT_REFERENCE, c))
    for i in range(qp.ocp.n):
        deviation = at(qp.ocp.start, 0, i) - at(qp.reference, 0, i)
        if deviation != 0:
            add_row(qp.unconstrained, AT_START, deviation, qp.sensitivity, i, qp.n_rows)


@compact
def move_proximal_centre(qp: CondensedQP) -> bool:
    """Move c to the trajectory in `z`, unless it is there already. Return whether it has moved."""
    ocp, moved = qp.ocp, False
    for j in range(ocp.n, ocp.n + ocp.m):
        size = distance = 0.0
        for k in range(ocp.horizon):
            size = max(size, abs(at(qp.z, k, j)))
            if at(qp.proximal_weight, k, j) > 0:
                distance = max(distance, abs(at(qp.z, k, j) - at(qp.proximal_centre, k, j)))
        moved |= distance > CONDENSED.proximal_tolerance * size
    if moved:
        copy(qp.proximal_centre, qp.z)
    return moved
