"""One step of a closed loop, in one compiled call: read the parameters, estimate, tighten, and solve.

    parameters ─ expand ─► terms ─ estimate ─► x₀, w, B ─ add_margins ─► terms ─ solve ─► plan

Each stage is an entry of its own, and only those that a controller uses are loaded. The solvers here go
on from the last step. Where they cannot, the step returns UNSOLVED, and Python drives the others: for an
infeasible problem, a full mixed-integer search, multistart, or a user's own prior or solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints, StridedVector, Vector
from ...modelling import layout as L
from ...modelling.structure import Structure
from ..backend.arena import record_at, shaped, stacked
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign, flat
from ..condensed import step as condensed
from ..condensed.dual_active_set import FAILED
from ..core.postsolve import Outcome, evaluate_trajectory, is_usable
from ..core.scaling import term_scales
from ..data import Guess, ProblemData
from ..expansion import INVALID, IS_CONVEX, IS_NONNEGATIVE, N_LEVELS, N_ROWS, N_TERMS, are_valid, expand
from ..mip.beam_search import beam_search
from ..mip.disjunctions import solve_rounded
from ..mip.warm_start import AGE, CALLED, continue_search, repair
from ..qp.duality_gap import NO_COST, OPTIMAL
from ..qp.interior_point import minimise_convex
from ..qp.predictor_corrector import CONVERGED
from ..qp.primal_active_set import resume_convex
from ..qp.solve import DEFAULT_ITERATIONS, solve_convex
from ..robust.backup_plan import constraints_of, find_backup, with_distance, with_first_input
from ..robust.estimator import APPLIED, Filter, estimate
from ..robust.kalman import filter_step, predict_covariance
from ..robust.margins import PLANNED_STEPS, Tightening, add_margins, needs_rescaling, rescale
from ..sqp import pricing
from ..sqp import warm_start as sqp
from ..sqp.nlp import NonlinearData
from ..sqp.programs import Functions
from ..table import FIELDS
from . import state as S
from .state import State

# What `step` is to do. The first four are a step: from the measured states, the measured outputs, the state
# in the parameters, and the same in a borrowed arena. A COLD solve uses nothing of earlier ones, and LOAD
# only brings the terms and the plant up to date.
STATES, OUTPUTS, STATED, LENT, COLD, PREPARE, RECOVER, LOAD = range(8)
# What it returns. With SEARCH_DUE, the plan is feasible, but a full search should try to better it.
SOLVED, UNSOLVED, SEARCH_DUE, NOT_FINITE, NOT_VALID = range(5)


class Tuning(NamedTuple):
    # For how long a method that keeps failing is skipped: the factor by which that grows, and the most steps.
    warm_start_backoff: tuple[int, int] = (2, 15)  # a failure wastes less than a solve, so it is soon retried
    condensed_backoff: tuple[int, int] = (4, 200)
    cold_iterations: int = 12  # from a new factorisation, the condensed QP loses if it needs more than these


TUNING = Tuning()
ESTIMATING = estimate, filter_step
TIGHTENING = add_margins, predict_covariance, rescale, term_scales


def entries_for(state: State, structure: Structure) -> list[Callable[..., Any]]:
    """Return the entries that a step on this state can reach, apart from those of the two groups above."""
    entries: list[Callable[..., Any]] = [expand]
    if state.flags[S.METHOD] == S.IN_PYTHON or state.flags[S.NONLINEAR]:
        return entries
    entries += evaluate_trajectory, minimise_convex
    if structure.may_be_convex or state.flags[S.REQUEST]:
        entries += solve_convex, resume_convex
    if state.flags[S.REQUEST]:
        return [*entries, find_backup, constraints_of, with_distance, with_first_input, beam_search]
    entries += [condensed.set_up, condensed.run, condensed.recover] * structure.may_be_convex
    return entries + [continue_search, repair, solve_rounded, *CALLED] * structure.may_have_choices


@entry
def step(address: int, measured: StridedVector, task: int) -> int:
    """Do a task on the `State` at an address. If the numbers are not finite or not valid, nothing changes."""
    state = record_at(address, State)
    flags = state.flags
    if task != LENT:
        flags[S.LENDER] = 0
    if task == RECOVER:
        return _recover(state)
    if not _read(state, measured, task):
        return NOT_FINITE
    changed = 0
    if flags[S.WRITTEN]:
        changed = expand(
            state.layout, state.parameters, state.seen, state.terms, state.rows, state.levels, state.counts
        )
        if changed == INVALID:
            return NOT_VALID
        flags[S.WRITTEN] = False
    if flags[S.PLAN] != S.WHOLE or task == COLD:
        flags[S.PLAN] = S.NO_PLAN
    _load_plant(state, changed)
    all_terms = state.counts[N_TERMS]
    if flags[S.FILTER] and task != PREPARE:
        changed |= _estimate(state, record_at(flags[S.FILTER], Filter), task)
        if flags[S.MARGINS]:
            all_terms = _tighten(state, record_at(flags[S.MARGINS], Tightening))
            changed |= L.NEW_BOUNDS * (all_terms > state.counts[N_TERMS])
    flags[S.UNSEEN] |= changed | L.NEW_TERMS * (all_terms != flags[S.ALL_TERMS])
    flags[S.ALL_TERMS] = all_terms
    result = _solve(state, task) if flags[S.METHOD] == S.COMPILED and task != LOAD else UNSOLVED
    if result == SOLVED and task != COLD:
        advance(state)
    return result


@entry
def write(address: int, values: Vector, targets: Ints, owner: int) -> bool:
    """Write to positions in the slices of a prior, or of the plant for −1. If that is not valid, undo it."""
    state, earlier = record_at(address, State), np.empty(len(targets))
    for i in range(len(targets)):
        earlier[i] = state.parameters[np.uint64(targets[i])]
    scatter(state, values, targets)
    is_valid = are_valid(state.layout, state.parameters, owner)
    if not is_valid:
        scatter(state, earlier, targets)
    return is_valid


@inline
def advance(state: State) -> None:
    """End a step: the plan's first input is applied, and is the next problem's previous input."""
    for j in range(len(state.applied)):
        state.applied[j] = state.parameters[len(state.x0) + j] = state.u[0, j]
    state.flags[S.TIME] += 1


@inline
def _read(state: State, measured: Floats, task: int) -> bool:
    """Write the measured state and a timeline's window to the parameters, or the outputs to the filter."""
    if task == STATES:
        nan_check = 0.0
        for i in range(len(measured)):
            nan_check += 0 * measured[i]
        if nan_check != 0:
            return False
    if task == STATES or task == OUTPUTS:  # noqa: SIM109 (for numba)
        target = state.parameters if task == STATES else record_at(state.flags[S.FILTER], Filter).reading
        for i in range(len(measured)):
            target[i] = measured[i]
    steps, count = state.timeline.shape
    for k in range(len(state.w) if count else 0):
        scatter(state, state.timeline[min(state.flags[S.TIME] + k, steps - 1)], state.targets[k * count :])
    return True


@compact
def scatter(state: State, values: Floats, targets: Ints) -> None:
    """Write values to these positions in the parameters."""
    for i in range(len(values)):
        state.parameters[np.uint64(targets[i])] = values[i]
    state.flags[S.WRITTEN] = True


@inline
def _slice(state: State, where: int) -> Any:
    """Return where one of the plant's slices lies in the parameters."""
    return slice(state.layout[where + L.START], state.layout[where + L.STOP])


@compact
def _load_plant(state: State, changed: int) -> None:
    """Copy the start, and whatever else of the plant has changed, from the parameters."""
    n, m, parameters = len(state.x0), len(state.u0), state.parameters
    for i in range(n):
        state.x0[i] = parameters[i]
    for j in range(m):
        state.u0[j] = parameters[n + j]
    if changed & L.NEW_DISTURBANCE:
        assign(state.w, parameters[_slice(state, L.W)])
    if changed & L.NEW_HESSIAN:
        assign(state.A, parameters[_slice(state, L.MATRIX_A)])
        assign(state.B, parameters[_slice(state, L.MATRIX_B)])
    if changed & L.NEW_TERMS:
        (steps, p, size), first = state.readout.shape, state.rows.shape[1]
        for k in range(steps):
            for i in range(p):
                assign(state.readout[k, i], state.rows[first + k * p + i][:size])


@compact
def _estimate(state: State, f: Filter, task: int) -> int:
    """Filter, and put the estimates in place of x0, w and B. Return the SPOILS bits of that."""
    (n, m), gains = (len(state.x0), len(state.u0)), f.gains.shape[1]
    if task != OUTPUTS:
        assign(f.reading, state.x0)
    changed = L.NEW_HESSIAN * estimate(state.flags[S.FILTER], state.applied)
    w, B = state.parameters[_slice(state, L.W)], state.parameters[_slice(state, L.MATRIX_B)]
    if state.layout[L.IS_LINEAR]:  # the next measurement follows from this problem's first step
        assign(f.A, state.A[0])
        assign(f.B, B[: n * m])
        assign(f.w, w[:n])
        if f.measures_outputs:
            assign(f.readout, state.readout[0])
    assign(state.x0, f.belief[-1][:n])
    for i in range(len(B) if gains else 0):
        flat(state.B)[i] = B[i] * f.gains[APPLIED, i % m]
    for i in range(n if f.directions.size else 0):
        load, changed = 0.0, changed | L.NEW_DISTURBANCE
        for d in range(f.directions.shape[1]):
            load += f.directions[i, d] * f.belief[-1, n + gains + d]
        for k in range(len(state.w)):
            state.w[k, i] = w[k * n + i] + load
    return changed


@builder
def _tighten(state: State, margins: Tightening) -> int:
    """Add the margins, and return the number of terms with theirs."""
    flags, f, counts = state.flags, record_at(state.flags[S.FILTER], Filter), state.counts
    # The size of discrete inputs cannot be told from the one applied last.
    steps = min(flags[S.PLAN_STEPS], len(state.w)) if counts[N_LEVELS] and flags[S.PLAN] == S.WHOLE else 0
    assign(margins.planned, flat(state.u[:steps]) if steps else state.applied)
    margins.counts[PLANNED_STEPS] = max(steps, 1)
    table, A, B = shaped(state.terms, FIELDS, counts[N_TERMS]), f.A, f.B
    if state.layout[L.IS_LINEAR]:
        A, B = state.A, stacked(state.parameters[_slice(state, L.MATRIX_B)], state.B.shape)
        if needs_rescaling(margins, counts[N_ROWS]):
            rescale(flags[S.MARGINS], data_of(state, table, _arena(state)))
    w = shaped(state.parameters[_slice(state, L.W)], len(state.w), len(state.x0))
    return add_margins(flags[S.MARGINS], flags[S.FILTER], table, state.rows[: counts[N_ROWS]], A, B, w)


@builder
def data_of(state: State, table: Floats, arena: Floats) -> ProblemData:
    """Return the problem of the latest step, with these terms."""
    rows, levels = state.rows[: state.counts[N_ROWS]], state.levels[: state.counts[N_LEVELS]]
    return ProblemData(
        state.A, state.B, state.x0, state.u0, state.w, rows, table, levels, arena, state.readout
    )


@builder
def _arena(state: State) -> Floats:
    return record_at(state.flags[S.LENDER], State).arena if state.flags[S.LENDER] else state.arena


@builder
def table_of(state: State) -> Floats:
    """Return the terms of the latest step, with those of the margins."""
    has_margins = state.flags[S.ALL_TERMS] > state.counts[N_TERMS]
    memory = record_at(state.flags[S.MARGINS], Tightening).terms if has_margins else state.terms
    return shaped(memory, FIELDS, state.flags[S.ALL_TERMS])


@builder
def _guess(state: State, steps: int, shift: int) -> Guess:
    return Guess(state.u[:steps], state.x[:steps], shift)


@builder
def _solve(state: State, task: int) -> int:
    flags, is_convex = state.flags, state.counts[IS_CONVEX] and not state.flags[S.REQUEST]
    if flags[S.NONLINEAR]:
        return _solve_nonlinear(state) if task < COLD else UNSOLVED
    iterations = _solve_condensed(state, task) if is_convex else condensed.SINGULAR
    if task == PREPARE:
        return UNSOLVED
    if iterations >= 0:
        return _recover(state) if task == COLD else SOLVED
    if task == COLD and iterations == FAILED:  # the optimum is unique, and a gradient check needs it exactly
        return _solve_convex(state, len(state.w), 0) if _solve_convex(state, 0, 0) == SOLVED else UNSOLVED
    data, cost = data_of(state, table_of(state), _arena(state)), state.numbers[S.COST]
    steps = flags[S.PLAN_STEPS] if flags[S.PLAN] == S.WHOLE else 0
    if flags[S.REQUEST]:
        price = record_at(flags[S.MARGINS], Tightening).scales[0] if flags[S.MARGINS] else 1.0
        outcome = find_backup(
            flags[S.REQUEST], data, state.counts[N_TERMS], price, _guess(state, steps, 1), cost
        )
        state.schedule[AGE] = np.nan if is_usable(outcome) else state.schedule[AGE]
        return _keep(state, outcome, S.FEASIBLE, 0, -np.inf) if is_usable(outcome) else UNSOLVED
    if flags[S.STATUS] == S.VIOLATED:
        steps = 0
    if is_convex:  # under much noise the last plan may be no help, and only cost time
        return _solve_convex(state, steps if steps and _is_due(flags, S.WARM_START_WAIT) else 0, 1)
    if not steps or np.isnan(state.schedule[AGE]):
        return UNSOLVED
    outcome, iterations, will_do = continue_search(
        data, _guess(state, steps, 1), cost, state.schedule, state.numbers[S.EFFORT]
    )
    if not is_usable(outcome):
        return UNSOLVED
    _keep(state, outcome, S.FEASIBLE, iterations, 0.0)
    return SOLVED if will_do and state.counts[IS_NONNEGATIVE] else SEARCH_DUE  # a search finds another bound


@builder
def _solve_nonlinear(state: State) -> int:
    """Go on from the last plan by SQP, with the parameters and the estimated gains of this step."""
    flags, memory, counts = state.flags, record_at(state.flags[S.NONLINEAR], sqp.Memory), state.counts
    s, (horizon, n), m = memory.numbers, state.w.shape, len(state.u0)
    if flags[S.PLAN] != S.WHOLE or not s[sqp.STEPS]:
        return UNSOLVED
    plant, p = record_at(int(s[sqp.PLANT]), Functions), state.parameters[_slice(state, L.P)]
    for k in range(horizon if len(p) else 0):
        assign(plant.parameters[k], p[k * state.layout[L.P + L.PER_STEP] :][: plant.parameters.shape[1]])
    if flags[S.FILTER]:
        assign(plant.gains, record_at(flags[S.FILTER], Filter).gains[APPLIED])
    levels, rows = state.levels[: counts[N_LEVELS]], state.rows[: counts[N_ROWS]]
    problem = NonlinearData(int(s[sqp.PLANT]), table_of(state), levels, rows, state.x0, state.u0, state.w)
    left = sqp.resume(flags[S.NONLINEAR], problem, 1, state.numbers[S.EFFORT], np.inf)
    if left != sqp.NOTHING or s[pricing.RELATIVE] > pricing.FEASIBLE:
        return UNSOLVED
    s[sqp.RESULT], first_input = sqp.NOT_BEGUN, n + plant.outputs
    for k in range(horizon):
        stage = memory.stages[k]
        assign(state.x[k], stage[:n])
        assign(state.y[k], stage[first_input - state.y.shape[1] : first_input])
        assign(state.u[k], stage[first_input : first_input + m])
    state.numbers[S.COST], state.numbers[S.VIOLATION] = s[pricing.COST], s[pricing.VIOLATION]
    flags[S.PLAN_STEPS], flags[S.STATUS], flags[S.ITERATIONS] = horizon, S.FEASIBLE, s[sqp.ITERATIONS]
    return SOLVED


@builder
def _solve_condensed(state: State, task: int) -> int:
    """Find the first input on the condensed QP if that is due, and return as `condensed.run` does.

    The rest waits until the plan is read.
    """
    flags, is_step = state.flags, task < COLD
    if is_step and not _is_due(flags, S.CONDENSED_WAIT):
        return FAILED
    is_new, has_moved = flags[S.UNSEEN] & (L.NEW_HESSIAN | L.NEW_TERMS) > 0, flags[S.UNSEEN] & L.NEW_TERMS > 0
    if is_new:
        flags[S.CONDENSED] = condensed.set_up(data_of(state, table_of(state), state.condensed))
    own_task = condensed.SOLVE if is_step else condensed.SOLVE_COLD if task == COLD else condensed.PREPARE
    iterations = condensed.run(
        flags[S.CONDENSED], own_task, flags[S.UNSEEN], state.x0, state.u0, state.w, state.u[0]
    )
    flags[S.UNSEEN] = 0
    if is_step:
        was_quick = iterations >= 0 and not has_moved and not (is_new and iterations > TUNING.cold_iterations)
        _back_off(flags, S.CONDENSED_WAIT, was_quick, TUNING.condensed_backoff)
    if iterations >= 0 and task != PREPARE:
        flags[S.PLAN] = S.FIRST_INPUT
    return iterations


@builder
def _recover(state: State) -> int:
    """Complete the plan of which the condensed QP has found the first input."""
    horizon, data = len(state.w), data_of(state, table_of(state), _arena(state))
    bound = condensed.recover(state.flags[S.CONDENSED], state.u, state.x)
    outcome, result = evaluate_trajectory(data, state.u[:horizon], state.x[:0])[0], SOLVED
    if is_usable(outcome) and abs(outcome.cost - bound) <= OPTIMAL * abs(outcome.cost) + NO_COST:
        _keep(state, outcome, S.OPTIMAL, 1, bound)
    else:  # an unstable plant or a large penalty weight has magnified the rounding
        result = _solve_convex(state, horizon, 0)
    if result == SOLVED:
        state.flags[S.PLAN] = S.RECOVERED
    return result


@builder
def _solve_convex(state: State, steps: int, shift: int) -> int:
    """Solve by the primal active set from so many steps of the plan, or else by the interior point."""
    data = data_of(state, table_of(state), _arena(state))
    outcome, exit_flag, warm, cold, bound = solve_convex(
        data, _guess(state, steps, shift), DEFAULT_ITERATIONS
    )
    if steps and shift:
        _back_off(state.flags, S.WARM_START_WAIT, cold == 0, TUNING.warm_start_backoff)
    if exit_flag != CONVERGED:
        return UNSOLVED
    state.schedule[AGE] = np.nan
    return _keep(state, outcome, S.OPTIMAL, warm + cold, bound)


@compact
def _keep(state: State, outcome: Outcome, status: int, iterations: int, bound: float) -> int:
    """Make an outcome the plan."""
    flags, numbers = state.flags, state.numbers
    assign(state.u, outcome.u)
    assign(state.x, outcome.x)
    assign(state.y, outcome.y)
    numbers[S.COST], numbers[S.VIOLATION] = outcome.cost, outcome.violation
    numbers[S.BOUND], flags[S.PLAN], flags[S.PLAN_STEPS] = min(bound, outcome.cost), S.WHOLE, len(outcome.u)
    flags[S.STATUS], flags[S.ITERATIONS] = status, iterations
    return SOLVED


@inline
def _is_due(flags: Ints, wait: int) -> bool:
    """Count a step, and say whether to try a method in it."""
    flags[wait] -= 1
    return flags[wait] < 0


@inline
def _back_off(flags: Ints, wait: int, has_worked: bool, backoff: tuple[int, int]) -> None:
    """Skip a method for ever more steps while it keeps failing. The first failure skips none."""
    growth, longest = backoff
    flags[wait] = 0 if has_worked else flags[wait + 1]
    flags[wait + 1] = 0 if has_worked else min(growth * flags[wait + 1] + 1, longest)
