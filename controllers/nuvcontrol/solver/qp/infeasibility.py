"""The plan of least violation, for a convex problem in which no feasible plan was found.

1. Phase I: a linear program finds the least t by which the hard constraints on states must be widened.
2. If t is within tolerance, the problem is feasible after all, with no interior. It is solved with its
   constraints widened just enough for the phase I solution.
3. Otherwise the constraints become exact L1 penalties, far steeper beyond t. The solution then minimises the
   largest violation first, the sum of the violations second, and the cost last.

Bounds on inputs never give way. Constraints that couple inputs, such as rate limits, do so only as far as
those bounds force them to.

Reference: Boyd and Vandenberghe, "Convex Optimization", Cambridge University Press, 2004, section 11.4.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...modelling.plan import Plan, Status
from ..core.postsolve import evaluate_plan
from ..data import ProblemData, allocate_arena
from ..table import FIELDS, INTERVAL, KIND, PENALTY, ROW, STEP, A, B
from .interior_point import SCALE, Solution, solve_interior_point, solve_relaxation
from .predictor_corrector import CONVERGED

EXACT_PENALTY = 1e4  # in the problem's scales: the weight that stands in for a hard constraint
BEYOND_MINIMAX = 1e3  # how much steeper it is beyond t
# To leave an interior, a constraint is widened by its violation, a share more up to a limit, and rounding.
SPARE, MAX_SPARE, ROUNDING = 0.1, 1e-9, 1e-14
SAME_VIOLATION = 1.001  # penalties are inexact, so a cheaper plan may exceed the least violation by this


def least_violation(data: ProblemData, failed: Plan, diverged: bool, limit: int) -> Plan:
    """Return the plan of least violation, which is optimal if that is within tolerance.

    `failed` is the interior-point method's plan. `diverged` says that its multipliers showed infeasibility.
    """
    hard, on_states = data.table[PENALTY] == np.inf, data.on_states()
    coupling = hard & ~on_states & (data.table[ROW] >= data.n + data.m)
    relaxed, spent = data, failed.iterations
    if coupling.any():
        inputs_alone = data.table[:, hard & ~on_states]
        inputs_alone[PENALTY, coupling[hard & ~on_states]] = 1.0
        closest = solve_interior_point(data.with_table(inputs_alone), limit)
        relaxed = _widened(data, coupling, closest.outcome.u, closest.outcome.x)
        spent += closest.iterations

    closest = _minimax_violation(relaxed, hard & on_states, failed.violation, limit)
    u, x = closest.outcome.u[:, :-1].copy(), closest.outcome.x[:, :-1].copy()
    nearest = evaluate_plan(data, u, x, Status.FEASIBLE)[0]
    if nearest.status is Status.FEASIBLE:
        cheapest = solve_interior_point(_widened(relaxed, hard & on_states, u, x), limit)
        status = Status.OPTIMAL if cheapest.exit_flag == CONVERGED else Status.MAX_ITERATIONS
    else:
        cheapest = solve_interior_point(_penalised(relaxed, hard & on_states, closest.outcome.cost), limit)
        certain = diverged or closest.exit_flag == CONVERGED or closest.bound > 0
        status = Status.VIOLATED if certain else Status.MAX_ITERATIONS

    best = evaluate_plan(data, cheapest.outcome.u, cheapest.outcome.x, Status.FEASIBLE)[0]
    fallback = min(failed, nearest, key=lambda plan: plan.violation)
    if best.status is Status.VIOLATED or status is Status.VIOLATED:
        best = fallback if best.violation > SAME_VIOLATION * fallback.violation else best
        status = Status.MAX_ITERATIONS if status is Status.OPTIMAL else status
    # Each table above is a relaxation of the problem.
    bound = best.bound if status is Status.VIOLATED else min(max(cheapest.bound, failed.bound), best.cost)
    return replace(
        best, status=status, bound=bound, iterations=spent + closest.iterations + cheapest.iterations
    )


def _widened(data: ProblemData, chosen: np.ndarray, u: Floats, x: Floats) -> ProblemData:
    """Return the problem with the chosen terms just wide enough for a trajectory."""
    table, values = data.table.copy(), evaluate_plan(data, u, x, Status.FEASIBLE)[1]
    violation = np.maximum(np.maximum(table[A] - values, values - table[B]), 0.0)[chosen]
    rounding = ROUNDING * (np.abs(values) + solve_relaxation(data, 1).details[SCALE])[chosen]
    room = violation + np.minimum(SPARE * violation, MAX_SPARE) + rounding
    table[A, chosen] -= room
    table[B, chosen] += room
    return data.with_table(table)


def _penalised(data: ProblemData, soft: np.ndarray, least: float) -> ProblemData:
    """Return the problem with an exact penalty on each `soft` term, and a steeper one beyond `least`."""
    scales, penalised = solve_relaxation(data, 1), data.table.copy()
    penalised[PENALTY, soft] = EXACT_PENALTY * scales.cost_scale / scales.details[SCALE, soft]
    beyond = penalised[:, soft]
    beyond[A] -= least
    beyond[B] += least
    beyond[PENALTY] *= BEYOND_MINIMAX
    return data.with_table(np.hstack([penalised, beyond]))


def _minimax_violation(data: ProblemData, soft: np.ndarray, known: float, limit: int) -> Solution:
    """Minimise the margin t by which the `soft` terms are widened. It is known to be about `known` at most.

    To keep the stage structure, t is one more state. One more input sets it at the first step, and cannot
    raise it afterwards.
    """
    (n, m), (horizon, width) = (data.n, data.m), (len(data.w), data.rows.shape[1])
    added = [n, *range(n + m, width + 1, m)]  # where the new state, input and input change go
    old_rows = np.insert(data.rows, added, 0.0, axis=1)
    identity = np.eye(old_rows.shape[1])
    renumbered = np.concatenate(
        [old_rows[:width].argmax(axis=1), len(identity) + np.arange(width, len(old_rows))]
    )
    rows = np.vstack([identity, old_rows, old_rows + identity[n], old_rows - identity[n]])

    kept = data.table[:, (data.table[PENALTY] == np.inf) & ~soft]
    kept[ROW] = renumbered[kept[ROW].astype(int)]
    above, below = data.table[:, soft], data.table[:, soft]
    above[ROW] += len(identity) + len(old_rows)
    below[ROW] += len(identity) + 2 * len(old_rows)
    above[B], below[A] = np.inf, -np.inf
    margin = np.zeros((FIELDS, horizon + 1))
    margin[KIND], margin[ROW], margin[PENALTY], margin[A] = INTERVAL, n + 1 + m, np.inf, -known
    margin[STEP, 1:] = np.arange(horizon)
    margin[[ROW, A, PENALTY], 0] = n, 0.0, 1.0  # the cost |margin|
    margin[[A, B], 1] = 0.0, np.inf

    plant, inputs = (np.pad(matrices, ((0, 0), (0, 1), (0, 1))) for matrices in (data.A, data.B))
    plant[:, n, n] = inputs[:, n, m] = 1.0
    table = np.ascontiguousarray(np.hstack([kept, above, below, margin]))
    widened = ProblemData(
        plant, inputs, np.append(data.x0, 0.0), np.append(data.u0, 0.0),
        np.ascontiguousarray(np.insert(data.w, n, 0.0, axis=1)), rows,
        table, data.levels, allocate_arena(horizon, rows, plant, inputs, table), np.zeros((1, 0, 0)),
    )  # fmt: skip
    return solve_interior_point(widened, limit)
