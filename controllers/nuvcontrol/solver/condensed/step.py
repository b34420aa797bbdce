"""The condensed QP of a closed loop: set it up once, and solve it again at each step.

All its data stay in one arena, which the functions find by its address. It reads its terms from the caller's
table, and each step recomputes only what depends on the numbers that have changed.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ...modelling.layout import NEW_BOUNDS, NEW_DISTURBANCE, NEW_TARGETS
from ..backend.arena import address_of, arena_record, integers, record_at, writable, zeros
from ..backend.compile import compact, entry, inline
from ..backend.simd import LANES, at, clear, flat
from ..core.ocp import build_ocp
from ..data import ProblemData
from ..table import KIND, LINEAR, PENALTY, SQUARE, A, B
from .condensing import (
    AT_START,
    CondensedQP,
    allocate_condensed,
    compute_sensitivity,
    factorise_cost,
    is_singular,
    move_proximal_centre,
    set_reference,
    solve_unconstrained,
    update_unconstrained,
)
from .dual_active_set import (
    BOUND,
    FAILED,
    MULTIPLIER,
    N_WORKING,
    VALUE,
    ActiveSet,
    allocate_active_set,
    cache_all_columns,
    clear_working_set,
    load_bounds,
    minimise_lagrangian,
    solve_dual,
)

SOLVE, SOLVE_COLD, PREPARE = range(3)  # the tasks of `run`
SINGULAR = -2  # like FAILED, in place of a number of iterations
DISTURBANCE, TARGETS, BOUNDS, SENSITIVITY = range(4)  # entries of `Memory.stale`

MAX_WORKING_SET = 600  # an iteration costs its square, so beyond this the interior-point method is faster
MAX_WORDS = 4_000_000  # of memory for columns of the dual Hessian
MIN_STATE_RATIO = 1e-4  # a state this much smaller than the reference state would be lost in its rounding
MAX_PROXIMAL_ITERATIONS = 20  # one to three are usual


class Memory(NamedTuple):
    qp: CondensedQP
    active: ActiveSet
    stale: Ints
    input_limits: Floats  # (2, 2m): lower and upper hard bounds on the first inputs, then their changes


def condensed_words(n_rows: int, width: int) -> int:
    """Return the memory that up to so many constraints need, besides that of any other solver."""
    columns, factor = min(n_rows**2, MAX_WORDS + 3 * n_rows), (min(n_rows, MAX_WORKING_SET) + 2 * LANES) ** 2
    return columns + factor + (width + 16 + LANES) * (n_rows + LANES)


@compact
def _allocate(data: ProblemData) -> Memory:
    ocp = build_ocp(data)
    qp, arena = allocate_condensed(ocp), ocp.arena
    capacity = min(qp.n_rows, MAX_WORKING_SET, MAX_WORDS // qp.n_rows + 1)
    active = allocate_active_set(qp, capacity, min(qp.n_rows, max(capacity + 2, MAX_WORDS // qp.n_rows)))
    return arena_record(arena, Memory(qp, active, integers(arena, 4, 1), zeros(arena, 2, 2 * ocp.m)))


@entry
def set_up(data: ProblemData) -> int:
    """Lay a problem out in its arena, and return its address. The arena and the table must then stay."""
    return address_of(_allocate(data))


@entry
def run(address: int, task: int, changed: int, x0: Vector, u0: Vector, w: Matrix, first_input: Vector) -> int:
    """Solve, and write the first input. Return the iterations, or FAILED or SINGULAR.

    `changed` has the bits of `layout.SPOILS` since the last call. With SOLVE_COLD the result does not depend
    on earlier calls, and is unique. PREPARE does only the work that no state affects.
    """
    memory = record_at(address, _allocate)
    qp, ocp, stale = memory.qp, memory.qp.ocp, memory.stale
    for i in range(ocp.n):
        ocp.start[0, i] = x0[i] if i < len(x0) else u0[i - len(x0)]
    if changed & NEW_DISTURBANCE:
        stale[DISTURBANCE] = 1
        for k in range(len(w)):
            for i in range(len(x0)):
                ocp.disturbance[np.uint64(k), np.uint64(i)] = at(w, k, i)
    stale[TARGETS] |= changed & NEW_TARGETS or task == SOLVE_COLD
    stale[BOUNDS] |= changed & NEW_BOUNDS or task == SOLVE_COLD
    if task == SOLVE_COLD:
        clear_working_set(memory.active)
    if not _refresh(memory, task == PREPARE) or (task == SOLVE_COLD and is_singular(qp)):
        return SINGULAR
    if task == PREPARE:
        cache_all_columns(qp, memory.active)
        return 0
    iterations = _solve(qp, memory.active, task == SOLVE_COLD)
    if iterations == FAILED:
        clear_working_set(memory.active)
        stale[BOUNDS] = 1
    else:
        _store_first_input(memory, u0, writable(first_input))
    return iterations


@entry
def recover(address: int, u: Matrix, x: Matrix) -> float:
    """Write the last step's trajectory, but for its first input. Return a lower bound on the cost."""
    memory = record_at(address, _allocate)
    bound, z, n = _dual_bound(memory.qp, memory.active), memory.qp.z, x.shape[1]
    for k in range(memory.qp.ocp.horizon):
        for i in range(n):
            writable(x)[k, i] = z[k, i]
        for j in range(u.shape[1] if k else 0):
            writable(u)[k, j] = z[k, n + j]
    return bound


@inline
def _refresh(memory: Memory, everything: bool) -> bool:
    """Recompute what is stale. Return False if the cost cannot be factorised."""
    qp, stale = memory.qp, memory.stale
    if stale[DISTURBANCE] and not factorise_cost(qp):
        return False
    if stale[BOUNDS]:
        load_bounds(qp, memory.active)
        _load_input_limits(memory)
    if is_singular(qp):  # so that the solution does not depend on earlier steps, where it is not unique
        clear(qp.proximal_centre)
    state_size = reference_size = 0.0
    for i in range(qp.ocp.n):
        state_size = max(state_size, abs(at(qp.ocp.start, 0, i)))
        reference_size = max(reference_size, abs(at(qp.reference, 0, i)))
    new_reference = stale[DISTURBANCE] or stale[TARGETS] or state_size < MIN_STATE_RATIO * reference_size
    if new_reference:
        set_reference(qp)
    if stale[SENSITIVITY] and (everything or not new_reference):
        compute_sensitivity(qp)
        stale[SENSITIVITY] = 0
    stale[DISTURBANCE] = stale[TARGETS] = stale[BOUNDS] = 0
    return True


@inline
def _solve(qp: CondensedQP, active: ActiveSet, is_cold: bool) -> int:
    """Return the iterations of the active-set method, over all proximal iterations, or FAILED."""
    update_unconstrained(qp)
    total = 0
    for _ in range(MAX_PROXIMAL_ITERATIONS):
        iterations = solve_dual(qp, active, is_cold)
        if iterations == FAILED:
            break
        total += iterations
        if not is_singular(qp):
            return total
        minimise_lagrangian(qp, active)
        if not move_proximal_centre(qp):
            return total
        solve_unconstrained(qp, AT_START)
    return FAILED


@inline
def _store_first_input(memory: Memory, last: Floats, first_input: Floats) -> None:
    """Its hard bounds hold to rounding, and are to hold exactly."""
    limits, m = memory.input_limits, memory.qp.ocp.m
    for j in range(m):
        u = at(memory.active.rows, VALUE, j)
        u = min(max(u, last[j] + at(limits, 0, m + j)), last[j] + at(limits, 1, m + j))
        first_input[j] = min(max(u, at(limits, 0, j)), at(limits, 1, j))


@compact
def _load_input_limits(memory: Memory) -> None:
    qp, limits = memory.qp, memory.input_limits
    table, ocp = qp.table, qp.ocp
    for j in range(2 * ocp.m):
        limits[0, j], limits[1, j] = -np.inf, np.inf
    for i in range(ocp.m, qp.n_rows):
        t, j = qp.term[i], qp.scalar[i] - ocp.plant_states
        if 0 <= j < ocp.n + ocp.m - ocp.plant_states and table[PENALTY, t] == np.inf:
            limits[0, j], limits[1, j] = max(limits[0, j], table[A, t]), min(limits[1, j], table[B, t])


@compact
def _dual_bound(qp: CondensedQP, active: ActiveSet) -> float:
    """Return the Lagrangian's minimum, a lower bound on the cost. `qp.z` is left at its minimiser."""
    minimise_lagrangian(qp, active)
    table, rows, z, bound = qp.table, active.rows, flat(qp.z), 0.0
    for a in range(active.counts[N_WORKING]):
        i = active.working[a]
        bound += at(rows, MULTIPLIER, i) * (at(rows, VALUE, i) - at(rows, BOUND, i))
    for t in range(len(qp.ocp.scalar_of)):
        value = z[qp.ocp.scalar_of[t]]
        if table[KIND, t] == SQUARE:
            bound += table[B, t] * (value - table[A, t]) ** 2 / 2
        elif table[KIND, t] == LINEAR:
            bound += table[A, t] * value
    return bound
