"""Convex problems under `method="auto"`: the order in which the methods are tried.

1. With a warm start, the primal active-set method.
2. Without one, or if that fails, the interior-point method. This nearly always ends the solve.
3. If its plan is feasible but not certified, the active-set method polishes it.
4. Failing that, the problem may be infeasible, or have no interior: see `infeasibility.py`.
5. As a last resort, steps 2 to 4 run again with the origin moved to the initial state.
"""

from dataclasses import replace

import numpy as np

from ...modelling.passes import Stage
from ...modelling.plan import Plan, Status
from ..backend.compile import entry, load
from ..core.postsolve import Outcome, evaluate_plan, make_plan
from ..data import NO_GUESS, Guess, ProblemData, report
from ..table import INTERVAL, KIND, LINEAR, PENALTY, ROW, SQUARE, A, B
from .infeasibility import least_violation
from .interior_point import minimise_convex
from .predictor_corrector import CONVERGED, INFEASIBLE, ITERATION_LIMIT
from .primal_active_set import resume_convex

DEFAULT_ITERATIONS = 200  # unless the caller says otherwise; 10 to 20 are usual


@entry
def solve_convex(data: ProblemData, guess: Guess, limit: int) -> tuple[Outcome, int, int, int, float]:
    """Steps 1 and 2, from a guess that may be empty.

    Return the outcome, the exit flag, the iterations of each of the two methods, and the bound.
    """
    spent = 0
    if len(guess.u):
        outcome, certified, spent, bound = resume_convex(data, guess, limit - 1)
        if certified:
            return outcome, CONVERGED, spent, 0, bound
    cold = minimise_convex(data, limit - spent, 0.0, False)
    return cold.outcome, cold.exit_flag, spent, cold.iterations, cold.bound


def solve_qp(data: ProblemData, guess: Guess, max_iterations: int | None) -> Plan:
    """Return the optimal plan of a convex problem, or the best that was found, with a status that says so."""
    limit = max_iterations or DEFAULT_ITERATIONS
    plan = _solve(data, guess, limit, stops_at_limit=max_iterations is not None)
    is_stopped = max_iterations is not None and plan.iterations >= limit
    if plan.status is Status.MAX_ITERATIONS and data.x0.any() and not is_stopped:
        return _solve_recentred(data, plan, limit)
    return plan


def _solve(data: ProblemData, guess: Guess, limit: int, stops_at_limit: bool = False) -> Plan:
    """Steps 1 to 4."""
    load(minimise_convex, *[resume_convex] * bool(len(guess.u)))
    outcome, exit_flag, spent, passes, bound = solve_convex(data, guess, limit)
    if passes:
        report(Stage.INTERIOR, passes, data, 0.0)
    else:
        report(Stage.WARM, 1, data, outcome.u, outcome.x)
    status = Status.OPTIMAL if exit_flag == CONVERGED else Status.MAX_ITERATIONS
    plan = make_plan(data, outcome, status, spent + passes, bound)
    if exit_flag == CONVERGED or (exit_flag == ITERATION_LIMIT and stops_at_limit):
        return plan
    if outcome.feasible:
        polished, certified, spent, bound = resume_convex(data, Guess(plan.u, plan.x, 0), limit)
        if certified:
            report(Stage.WARM, 1, data, polished.u, polished.x)
            return make_plan(data, polished, Status.OPTIMAL, plan.iterations + spent, bound)
    constrains_states = (data.table[PENALTY, data.on_states()] == np.inf).any()
    if constrains_states or plan.violation > 0:
        return least_violation(data, plan, exit_flag == INFEASIBLE, limit)
    return plan


def _solve_recentred(data: ProblemData, stalled: Plan, limit: int) -> Plan:
    """Solve for x − x0, since a small move around a large offset has too few digits for a certificate.

    The offsets cancel in extended precision, where the platform has it. Return `stalled` if this fails too.
    """
    x0, table = data.x0.astype(np.longdouble), data.table.copy()
    offsets, kind = (data.rows[:, : data.n] @ x0)[table[ROW].astype(int)], table[KIND]
    table[A] -= offsets * np.isin(kind, (SQUARE, INTERVAL))
    table[B] -= offsets * (kind == INTERVAL)
    disturbance = (data.w + (data.A @ x0 - x0)).astype(float, order="C")
    centred = data._replace(x0=np.zeros(data.n), w=disturbance, table=table)

    found = _solve(centred, NO_GUESS, limit)
    plan, _ = evaluate_plan(data, found.u, found.x + data.x0, found.status)
    if plan.status is not Status.OPTIMAL:
        return stalled
    bound = found.bound + float(table[A, kind == LINEAR] @ offsets[kind == LINEAR])
    return replace(plan, bound=min(bound, plan.cost), iterations=stalled.iterations + found.iterations)
