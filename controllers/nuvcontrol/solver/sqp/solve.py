"""A problem with a nonlinear plant: from a warm start if there is one, and by multistart when that is due."""

from math import inf

import numpy as np

from ...arrays import Floats
from ...modelling.plan import Plan, Status
from ...modelling.problem import Problem
from .choices import Rounding
from .iteration import FINAL, ROUGH, Budget, Tolerances
from .multistart import clearly_better, multistart
from .settings import MULTISTART, ROUNDING
from .shooting import Shooting, Trajectory, rank
from .warm_start import LinearisedPlan, WarmStart, WorkBudget, has_risen, is_at_goal, memory_of, shift


def solve_nonlinear(
    problem: Problem, earlier: Plan | None, steps: int, limit: int | None, effort: float
) -> Plan:
    """Return the best local optimum that is found. Points that only the solver tries never raise or warn."""
    with np.errstate(all="ignore"):
        rounding = Rounding(Shooting(problem), Budget(limit or inf), effort)
        if earlier is not None and (memory := memory_of(earlier, rounding.problem)):
            return _plan(rounding, _solve_warm(rounding, earlier, memory, steps))
        return _plan(rounding, _solve_cold(rounding, earlier, steps))


def _solve_cold(rounding: Rounding, earlier: Plan | None, steps: int) -> WarmStart:
    """Solve by multistart. An earlier plan that remembers nothing is one more start."""
    problem, began, guess = rounding.problem, rounding.work, None
    if earlier is not None:
        guess = problem.stages_of(*shift(problem, earlier, steps)[:2])
    best = _polished(rounding, multistart(rounding, problem.rest(), guess, None, 0), FINAL)
    budget, table = WorkBudget(rounding.work - began), problem.table.copy()
    return WarmStart(best, problem.typical, table, True, budget, best.price, 0, rounding.relaxation_helps)


def _polished(rounding: Rounding, rough: Trajectory, tolerances: Tolerances) -> Trajectory:
    """Go on from the best start to tighter tolerances. Should that fail, return its inputs' true effect."""
    problem = rounding.problem
    if rounding.only_levels and not problem.integrated:
        return rough
    if rough.multipliers is None or rounding.budget.exhausted:
        return problem.simulate(rough.stages[:, problem.u], tolerances.accuracy)
    problem.widen_sizes(rough.stages)
    final = rounding.keeping_choices(rough.stages, tolerances, rough.multipliers)
    if final.multipliers is not None:
        return final
    return min(final, problem.simulate(rough.stages[:, problem.u], tolerances.accuracy), key=rank)


def _solve_warm(rounding: Rounding, earlier: Plan, memory: WarmStart, steps: int) -> WarmStart:
    """Go on from the earlier plan, and challenge the result by multistart if that is due."""
    problem, began, before = rounding.problem, rounding.work, memory.trajectory
    rounding.relaxation_helps = memory.relaxation_helps
    problem.set_sizes(memory.sizes)
    problem.widen_sizes(before.stages)
    x, u, error = shift(problem, earlier, steps)
    table_changed = memory.table.tobytes() != problem.table.tobytes()
    pushed = bool((np.abs(error) > MULTISTART.push * problem.sizes[problem.x]).any())
    surprised = pushed or (table_changed and not memory.table_changed)

    tolerances, age = ROUGH if steps else FINAL, memory.age + 1
    interval = ROUNDING.intervals[not rounding.has_levels] * problem.horizon / rounding.effort
    search = rounding.has_choices and (surprised or not steps or age >= interval)
    if rounding.only_levels:
        best = None if search else rounding.extended(x, u, tolerances.accuracy)
    else:
        multipliers = memory.multipliers(problem, steps)
        best = rounding.keeping_choices(problem.stages_of(x, u), tolerances, multipliers)
    worse = rounding.has_choices and best and (not best.feasible or has_risen(before.price, best.price))
    if best is None or search or worse:
        best, age = _search_near(rounding, best, u, tolerances), 0

    work = rounding.effort * (rounding.work - began)
    if rounding.has_choices:
        work *= MULTISTART.with_choices
        risen = has_risen(before.price, best.price, MULTISTART.large_increase)
    else:
        risen = has_risen(memory.cheapest, best.price)
    surprised = surprised or risen or (before.feasible and not best.feasible)
    cheapest = min(memory.cheapest, best.price, key=lambda price: price.cost)
    budget = memory.budget.after_step(work, surprised)
    lost = best.price.violation == inf and before.price.violation < inf
    if (budget.due or lost) and not is_at_goal(best) and not rounding.budget.exhausted:
        warm, was_fresh = best, budget.surprised
        best, budget = _challenge(rounding, warm, budget, tolerances)
        if was_fresh or best is not warm:
            cheapest = best.price
    table = problem.table.copy() if table_changed else memory.table
    return WarmStart(
        best, problem.typical, table, table_changed, budget, cheapest, age, rounding.relaxation_helps
    )


def _search_near(
    rounding: Rounding, kept: Trajectory | None, u: Floats, tolerances: Tolerances
) -> Trajectory:
    """Make the choices anew, starting from the trajectory that kept them, or else from the inputs `u`."""
    problem, found = rounding.problem, [kept] if kept else []
    if rounding.has_levels:
        found += rounding.by_beam(kept.stages[:, problem.u] if kept else u, tolerances, wide=False)[0]
    best = min(found, key=rank) if found else problem.simulate(u, tolerances.accuracy)
    if not rounding.relaxation_helps:
        return best
    rounds = ROUNDING.rounds if tolerances is FINAL else 1
    return min(best, rounding.choosing_on_linearisations(best.stages, tolerances, True, rounds), key=rank)


def _challenge(
    rounding: Rounding, warm: Trajectory, budget: WorkBudget, tolerances: Tolerances
) -> tuple[Trajectory, WorkBudget]:
    """Run multistart against a warm start. After a surprise it does just what a fresh controller would."""
    problem, began, sizes = rounding.problem, rounding.work, rounding.problem.typical
    rival, seed = (None, 0) if budget.surprised else (warm, budget.runs)
    rounding.budget.deadline = problem.work + MULTISTART.overrun * budget.price if rival else inf
    other = multistart(rounding, warm.stages[:, problem.u], None, rival, seed)
    problem.set_sizes(np.maximum(problem.typical, sizes / 3))  # near a goal, they would shrink to rounding
    if clearly_better(other, warm):
        other = _polished(rounding, other, tolerances)
    improved = clearly_better(other, warm)
    return other if improved else warm, budget.after_multistart(rounding.work - began, improved)


def _plan(rounding: Rounding, memory: WarmStart) -> Plan:
    problem, best = rounding.problem, memory.trajectory
    x, u = best.stages[:, problem.x].copy(), best.stages[:, problem.u].copy()
    y = best.stages[:, problem.y].copy() if problem.system.has_readout else x.copy()
    status = Status.FEASIBLE if best.feasible else Status.VIOLATED
    if rounding.budget.exhausted:
        status = Status.MAX_ITERATIONS
    cost, violation = best.price.cost, best.price.violation
    return LinearisedPlan(u, x, y, cost, violation, status, rounding.budget.spent, carried=memory)
