"""A dual active-set method for the condensed QP.

The rows' values are z = z⁰ − M λ (see `condensing`). A soft constraint with the penalty weight γ limits its
multiplier to |λ| ≤ γ. At the optimum each row is in one of three states:

    INACTIVE    inside its bounds, with λ = 0;
    ACTIVE      on a bound, with λ of that bound's sign;
    PENALISED   outside a soft bound, with |λ| = γ.

The working set is the rows of the last two kinds, and is kept from the previous step. Each iteration

1. solves M_AA λ_A = z⁰_A − M_AP λ_P − bound_A for the active rows A, and steps towards that λ_A. If a
   multiplier reaches the end of its range first, that blocking row leaves A, and the iteration ends;
2. evaluates z, and stops if every row agrees with its state;
3. adds the most violated row to A.

In the paper's terms, this conditions a Gaussian on the active rows: their NUV variance is 0, the others' ∞.

Reference: Arnström, Bemporad and Axehill, "A dual active-set solver for embedded quadratic programming using
recursive LDLᵀ updates", IEEE Trans. Automatic Control 67, 2022.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.arena import arena_record, integers, stack_matrix, zeros
from ..backend.compile import compact, inline, kernel
from ..backend.simd import (
    LANES,
    Lanes,
    absolute,
    at,
    broadcast,
    clear,
    flat,
    lane_max,
    lane_sum,
    load,
    madd,
    maximum,
    store,
)
from ..core.scaling import INFINITE_BOUND
from ..table import PENALTY, A, B
from .condensing import (
    AT_START,
    CONDENSED,
    CondensedQP,
    compute_dual_hessian_column,
    load_linear_cost,
    solve_lqr,
)
from .ldl import LDL, RHS, allocate_ldl, append_row, remove_row, solve_lower, solve_upper

INACTIVE, ACTIVE, PENALISED = range(3)
# Rows of `ActiveSet.rows`. A constraint agrees with its state while MIN_VALUE ≤ VALUE ≤ MAX_VALUE. In the
# working set, BOUND is the bound that it is on or beyond, and SIDE is 1 for the upper and −1 for the lower.
VALUE, MIN_VALUE, MAX_VALUE, MULTIPLIER, MIN_MULTIPLIER, MAX_MULTIPLIER, SIDE, BOUND = range(8)
N_ACTIVE, N_WORKING, NEXT_SLOT = range(3)  # entries of `ActiveSet.counts`
FAILED = -1  # in place of a number of iterations
NO_ROW, NOT_A_NUMBER = -1, -2  # in place of a row

# A row may pass its bound by the sum of these. The absolute limits keep it well inside what a plan promises.
BOUND_TOLERANCE, MAX_BOUND_TOLERANCE = 1e-10, 1e-8  # a share of the bound,
BOUND_ROUNDING = 1e-14  # which itself is known only this well,
CANCELLATION, MAX_CANCELLATION = 1e-13, 5e-10  # and a share of the largest z⁰, which M λ may have cancelled


class ActiveSet(NamedTuple):
    capacity: int  # of the working set
    state: Ints  # for each row
    rows: Floats  # (8, n_rows)
    working: Ints  # the active rows in the order of `ldl`, then the penalised ones
    counts: Ints
    ldl: LDL
    columns: Floats  # (slots, n_rows): a cache of columns of M
    slot_of: Ints  # for each row, where its column is cached, or −1
    row_in: Ints  # for each slot, whose column it holds, or −1


@compact
def allocate_active_set(qp: CondensedQP, capacity: int, slots: int) -> ActiveSet:
    arena, n_rows = qp.ocp.arena, qp.n_rows
    active = ActiveSet(
        capacity, integers(arena, n_rows, INACTIVE), zeros(arena, 8, n_rows),
        integers(arena, capacity + 1, 0), integers(arena, 3, 0), allocate_ldl(arena, capacity),
        zeros(arena, slots, n_rows), integers(arena, n_rows, -1), integers(arena, slots, -1),
    )  # fmt: skip
    return arena_record(arena, active)


@compact
def solve_dual(qp: CondensedQP, active: ActiveSet, is_cold: bool) -> int:
    """Find the optimal multipliers and values. Return the number of iterations, or FAILED.

    Each iteration adds one row. So a cold start that needs many is left to the interior-point method.
    """
    refinements, limit = 0, CONDENSED.iterations_per_row * active.capacity + CONDENSED.spare_iterations
    if is_cold:
        violated = 0
        for i in range(qp.n_rows):
            value = at(qp.unconstrained, AT_START, i)
            violated += not at(active.rows, MIN_VALUE, i) <= value <= at(active.rows, MAX_VALUE, i)
        limit = 0 if violated > CONDENSED.cold_violations else min(limit, CONDENSED.cold_iterations)
    for iteration in range(limit):
        if active.counts[N_ACTIVE] and not _step_to_stationary_point(qp, active, refinements > 0):
            refinements = 0
            continue
        _evaluate_rows(qp, active)
        row = _most_violated_row(qp, active)
        if row == NO_ROW:
            return iteration
        if row == NOT_A_NUMBER:
            return FAILED
        if active.state[row] == ACTIVE:  # it is off its bound by rounding, which iterative refinement removes
            refinements += 1
            if refinements > CONDENSED.refinements:
                return FAILED
        else:
            refinements = 0
            if not _activate(qp, active, row):
                return FAILED
    return FAILED


@compact
def _step_to_stationary_point(qp: CondensedQP, active: ActiveSet, refining: bool) -> bool:
    """Step towards the multipliers that put the active rows on their bounds. Return False if blocked."""
    n_active, rows, step = active.counts[N_ACTIVE], active.rows, active.ldl.vectors
    for a in range(n_active):
        i = active.working[a]
        if refining:
            value = at(rows, VALUE, i)
        else:
            value = at(qp.unconstrained, AT_START, i)
            for b in range(n_active, active.counts[N_WORKING]):
                penalised = active.working[b]
                value -= at(rows, MULTIPLIER, penalised) * at(active.columns, active.slot_of[penalised], i)
        step[RHS, a] = value - at(rows, BOUND, i)
    solve_lower(active.ldl, n_active)
    solve_upper(active.ldl, n_active)
    if not refining:
        for a in range(n_active):
            step[RHS, a] -= at(rows, MULTIPLIER, active.working[a])
    return not _step_until_blocked(qp, active, 1.0) < 1


@compact
def _step_until_blocked(qp: CondensedQP, active: ActiveSet, max_length: float) -> float:
    """Add up to `max_length` times the step in RHS to the active multipliers, and return that length.

    The first multiplier to reach the end of its range blocks the step, and its row stops being active.
    """
    rows, step, length, blocking = active.rows, active.ldl.vectors, max_length, -1
    for a in range(active.counts[N_ACTIVE]):
        i, rate = active.working[a], at(step, RHS, a)
        room = at(rows, MAX_MULTIPLIER if rate > 0 else MIN_MULTIPLIER, i) - at(rows, MULTIPLIER, i)
        if abs(room) < length * abs(rate):
            length, blocking = abs(room / rate), a
    if length < np.inf:
        for a in range(active.counts[N_ACTIVE]):
            rows[MULTIPLIER, active.working[a]] += length * at(step, RHS, a)
    if blocking >= 0:
        i, end = active.working[blocking], MAX_MULTIPLIER if at(step, RHS, blocking) > 0 else MIN_MULTIPLIER
        remove_row(active.ldl, active.counts[N_ACTIVE], blocking)
        active.counts[N_ACTIVE] -= 1
        _remove_from_working_set(active, blocking)
        _fix_multiplier(qp, active, i, at(rows, end, i))
    return length


@compact
def _remove_from_working_set(active: ActiveSet, position: int) -> None:
    active.counts[N_WORKING] -= 1
    for a in range(position, active.counts[N_WORKING]):
        active.working[a] = active.working[a + 1]


@compact
def _fix_multiplier(qp: CondensedQP, active: ActiveSet, i: int, multiplier: float) -> None:
    """Make a row outside the working set inactive or penalised, for a multiplier at an end of its range."""
    _set_state(qp, active, i, PENALISED if multiplier else INACTIVE, 1.0 if multiplier > 0 else -1.0)
    if multiplier:
        active.working[active.counts[N_WORKING]] = i
        active.counts[N_WORKING] += 1


@kernel
def _evaluate_rows(qp: CondensedQP, active: ActiveSet) -> None:
    """z = z⁰ − M λ, from the cached columns, or by an LQR solve if there are so many that this is faster."""
    rows, n_working = active.rows, active.counts[N_WORKING]
    if n_working * qp.n_rows > CONDENSED.lqr_cost * qp.z.size:
        minimise_lagrangian(qp, active)
        return
    for c in range(0, qp.n_rows, LANES):
        store(rows, VALUE, c, load(qp.unconstrained, AT_START, c))
    for a in range(n_working):
        i = active.working[a]
        factor, slot = -at(rows, MULTIPLIER, i), active.slot_of[i]
        for c in range(0, qp.n_rows, LANES):
            store(rows, VALUE, c, madd(factor, load(active.columns, slot, c), load(rows, VALUE, c)))


@compact
def minimise_lagrangian(qp: CondensedQP, active: ActiveSet) -> None:
    """Set the rows' values, and the whole trajectory `qp.z`, to those for the present multipliers."""
    load_linear_cost(qp)
    for a in range(active.counts[N_WORKING]):
        i = active.working[a]
        flat(qp.gradient)[qp.scalar[i]] += at(active.rows, MULTIPLIER, i)
    solve_lqr(qp, qp.ocp, active.rows, VALUE)


@kernel
def _most_violated_row(qp: CondensedQP, active: ActiveSet) -> int:
    """Return the row whose value disagrees most with its state, or NO_ROW, or NOT_A_NUMBER."""
    rows, sizes, nan_check = active.rows, broadcast(0.0), broadcast(0.0)
    for c in range(0, qp.n_rows, LANES):
        sizes = maximum(absolute(load(qp.unconstrained, AT_START, c)), sizes)
    tolerance = min(CANCELLATION * lane_max(sizes) + 1e-200, MAX_CANCELLATION)
    worst, first_lane = 0.0, -1
    for c in range(0, qp.n_rows, LANES):
        violation = lane_max(_scaled_violations(qp, active, c, tolerance))
        nan_check = madd(0.0, load(rows, VALUE, c), nan_check)
        if violation > worst:
            worst, first_lane = violation, c
    if lane_sum(nan_check) != 0:
        return NOT_A_NUMBER
    if first_lane >= 0:
        violations = stack_matrix()
        store(violations, 0, 0, _scaled_violations(qp, active, first_lane, tolerance))
        for lane in range(LANES):
            if at(violations, 0, lane) == worst:
                return first_lane + lane
    return NO_ROW


@inline
def _scaled_violations(qp: CondensedQP, active: ActiveSet, first: int, tolerance: float) -> Lanes:
    """Return them for the rows from `first` on, over √M_ii, so that the choice does not depend on units."""
    value = load(active.rows, VALUE, first)
    below = madd(-1.0, value, load(active.rows, MIN_VALUE, first))
    above = madd(-1.0, load(active.rows, MAX_VALUE, first), value)
    return madd(madd(-1.0, tolerance, maximum(below, above)), load(qp.row_scale, 0, first), 0.0)


@compact
def _activate(qp: CondensedQP, active: ActiveSet, i: int) -> bool:
    """Make a violated row active. Return False if the problem is infeasible, or the working set is full."""
    rows, step, counts = active.rows, active.ldl.vectors, active.counts
    direction = 1.0 if at(rows, VALUE, i) > at(rows, MAX_VALUE, i) else -1.0  # of its multiplier's change
    if active.state[i] == PENALISED:
        position = 0
        while active.working[position] != i:
            position += 1
        _remove_from_working_set(active, position)
    elif counts[N_WORKING] == active.capacity:
        return False
    _set_state(qp, active, i, ACTIVE, at(rows, SIDE, i) if active.state[i] == PENALISED else direction)
    slot = _cached_column(qp, active, i)
    while True:
        n_active = counts[N_ACTIVE]
        for a in range(n_active):
            step[RHS, a] = at(active.columns, slot, active.working[a])
        pivot = at(active.columns, slot, i) - solve_lower(active.ldl, n_active)
        if pivot > CONDENSED.dependent_pivot * at(active.columns, slot, i):
            append_row(active.ldl, n_active, pivot)
            active.working[counts[N_WORKING]] = active.working[n_active]
            active.working[n_active] = i
            counts[N_ACTIVE] += 1
            counts[N_WORKING] += 1
            return True
        # The row depends on the active ones. Step along the null space of M, which moves no value, until a
        # multiplier blocks. If none does, the dual problem is unbounded.
        solve_upper(active.ldl, n_active)
        for a in range(n_active):
            step[RHS, a] *= -direction
        end = at(rows, MAX_MULTIPLIER if direction > 0 else MIN_MULTIPLIER, i)
        room = abs(end - at(rows, MULTIPLIER, i))
        length = _step_until_blocked(qp, active, room)
        if not length < room:
            _fix_multiplier(qp, active, i, end)
            return room < np.inf
        rows[MULTIPLIER, i] += direction * length


@compact
def _set_state(qp: CondensedQP, active: ActiveSet, i: int, state: int, side: float) -> None:
    """Set a row's state, and the ranges of its value and its multiplier that go with it."""
    t, rows, table = qp.term[i], active.rows, qp.table
    penalty = at(table, PENALTY, t) if t >= 0 else 0.0
    lower = at(table, A, t) if penalty > 0 and at(table, A, t) > -INFINITE_BOUND else -np.inf
    upper = at(table, B, t) if penalty > 0 and at(table, B, t) < INFINITE_BOUND else np.inf
    bound, equality = upper if side > 0 else lower, lower == upper
    least = -penalty if equality or side < 0 else 0.0
    most = penalty if equality or side > 0 else 0.0
    if state == ACTIVE:
        lower, upper, multiplier = bound, bound, min(max(at(rows, MULTIPLIER, i), least), most)
    elif state == PENALISED:
        lower, upper = (bound, np.inf) if side > 0 else (-np.inf, bound)
        multiplier = side * penalty
    else:
        multiplier = 0.0
    active.state[i], rows[SIDE, i], rows[BOUND, i] = state, side, bound
    rows[MIN_MULTIPLIER, i], rows[MULTIPLIER, i], rows[MAX_MULTIPLIER, i] = least, multiplier, most
    rows[MIN_VALUE, i], rows[MAX_VALUE, i] = lower - _tolerance(lower), upper + _tolerance(upper)


@inline
def _tolerance(bound: float) -> float:
    return min(BOUND_TOLERANCE * abs(bound), MAX_BOUND_TOLERANCE) + BOUND_ROUNDING * abs(bound)


@compact
def load_bounds(qp: CondensedQP, active: ActiveSet) -> None:
    """Read the bounds and penalty weights from the table, keeping what still applies of the working set."""
    for a in range(active.counts[N_WORKING] - 1, -1, -1):
        i = active.working[a]
        _set_state(qp, active, i, active.state[i], at(active.rows, SIDE, i))
        if not (abs(at(active.rows, BOUND, i)) < np.inf and abs(at(active.rows, MULTIPLIER, i)) < np.inf):
            if active.state[i] == ACTIVE:
                remove_row(active.ldl, active.counts[N_ACTIVE], a)
                active.counts[N_ACTIVE] -= 1
            _remove_from_working_set(active, a)
            active.state[i] = INACTIVE
    for i in range(qp.n_rows):
        if active.state[i] == INACTIVE:
            _set_state(qp, active, i, INACTIVE, 1.0)


@compact
def clear_working_set(active: ActiveSet) -> None:
    """Make every row inactive. `load_bounds` must follow."""
    active.counts[N_ACTIVE] = active.counts[N_WORKING] = 0
    clear(active.ldl.vectors)
    for i in range(len(active.state)):
        active.state[i] = INACTIVE


@compact
def cache_all_columns(qp: CondensedQP, active: ActiveSet) -> None:
    """Compute the column of M for every row that has a bound, if there is room for all."""
    if len(active.row_in) == qp.n_rows:
        for i in range(qp.n_rows):
            if active.rows[MIN_VALUE, i] > -np.inf or active.rows[MAX_VALUE, i] < np.inf:
                _cached_column(qp, active, i)


@compact
def _cached_column(qp: CondensedQP, active: ActiveSet, i: int) -> int:
    """Return the slot with row i's column of M. A new one evicts that of an inactive row, in rotation."""
    while active.slot_of[i] < 0:
        slot = active.counts[NEXT_SLOT]
        evicted, active.counts[NEXT_SLOT] = active.row_in[slot], (slot + 1) % len(active.row_in)
        if evicted < 0 or active.state[evicted] == INACTIVE:
            if evicted >= 0:
                active.slot_of[evicted] = -1
            active.slot_of[i], active.row_in[slot] = slot, i
            compute_dual_hessian_column(qp, i, active.columns, slot)
    return active.slot_of[i]
