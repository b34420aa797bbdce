"""`method="reweighted"`: the paper's method, a form of iteratively reweighted least squares (IRLS).

Each pass computes the Gaussian posterior for the present NUV variances, and each prior then re-estimates its
variances from that (`updates`). The paper leaves the penalty weights γ and the scale of the costs to the
user. This module chooses them, and one of three iterations:

| Problem                                       | Iteration                                                |
|-----------------------------------------------|----------------------------------------------------------|
| convex, or with custom priors                 | `_penalty_method`: IRLS, raising γ on violated bounds    |
| discrete, with bounds only on the inputs      | `_iterate_and_round`: IRLS, keeping the best rounding    |
| discrete, with bounds on states or outputs    | `_decide_then_refine`: see `deciding`                    |

Reference: Keusch and Loeliger, "Half-Space and Box Constraints as NUV Priors: First Results",
arXiv:2109.00036, 2021.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...modelling.passes import Stage
from ...modelling.plan import Plan, Status
from ..core.postsolve import evaluate_plan, make_plan, rank
from ..core.scaling import term_scales
from ..data import EMPTY, NO_GUESS, Guess, ProblemData, report
from ..mip.disjunctions import all_inputs_have_levels, nearest, term_values
from ..table import EITHER, FIELDS, INTERVAL, KIND, LEVELS, LINEAR, PENALTY, ROW, SQUARE, STEP, A, B
from ..terms import Terms
from .custom_priors import CustomPriors
from .deciding import run_deciding
from .optimality import is_optimal
from .settings import DECIDING, IRLS
from .updates import ReweightingResult, reweight


def solve_reweighted(data: ProblemData, terms: Terms, guess: Guess, limit: int | None) -> Plan:
    custom = CustomPriors(data, terms, term_scales(data)[1]) if terms.custom else None
    plan = _iterate(data, custom, guess, limit)
    if plan.violation > 0:
        plan = _project_onto_input_polyhedra(data, plan)
    return custom.with_true_cost(plan) if custom else plan


def _iterate(data: ProblemData, custom: CustomPriors | None, guess: Guess, limit: int | None) -> Plan:
    """Run the iteration that suits the problem."""
    kind, row = data.table[KIND], data.table[ROW]
    either = kind == EITHER
    if not np.count_nonzero(either | (kind == LEVELS)):
        return _penalty_method(data, custom, guess, limit)
    on_inputs = (row >= data.n) & (row < data.n + data.m)
    if custom or not np.count_nonzero(either | ((kind == INTERVAL) & ~on_inputs)):
        return _iterate_and_round(data, custom, guess, limit)
    return _decide_then_refine(data, guess, limit)


def _pass_limit(data: ProblemData, limit: int | None) -> int:
    return limit or max(IRLS.min_passes, IRLS.pass_budget // len(data.w))


def _run_passes(
    data: ProblemData, gammas: Floats, components: Floats, guess: Guess, count: int, with_variances: bool
) -> ReweightingResult:
    result = reweight(data, gammas, components, guess, count, with_variances)
    report(Stage.PLAIN, result.passes, data, gammas, components, guess, with_variances)
    return result


def _penalty_method(data: ProblemData, custom: CustomPriors | None, guess: Guess, limit: int | None) -> Plan:
    """An exact penalty enforces a bound once its weight exceeds the multiplier, but a large one slows IRLS.

    So each γ starts low, and is raised while its bound is violated, up to the user's weight if there is one.
    """
    table, hard, limit = data.table, data.table[PENALTY] == np.inf, _pass_limit(data, limit)
    cost_scale, scale = term_scales(_with_hard_boxes(data))
    unit = cost_scale / scale
    max_gammas = np.where(hard, 1e6 * unit, table[PENALTY] / 2)  # a bound that resists this is infeasible
    gammas = np.minimum(np.where(hard, IRLS.hard_gamma, IRLS.soft_gamma) * unit, max_gammas)
    components, passes, violations, done = EMPTY, 0, np.zeros(len(scale)), False
    while passes < limit and not done:
        current, count = (custom.data, 1) if custom else (data, min(IRLS.round_passes, limit - passes))
        result = _run_passes(current, gammas, components, guess, count, bool(custom))
        components, passes, done = result.components, passes + result.passes, result.converged
        if custom:
            done &= custom.update(result.last.value, result.last.value_variance)
        if done or not custom or passes % IRLS.round_passes == 0:
            before, violations = violations, _violations(table, result.last.value)
            stagnant = done | (violations > IRLS.violation_decrease * before)
            to_raise = (violations > IRLS.violation_tolerance * scale) & stagnant & (gammas < max_gammas)
            gammas[to_raise] = np.minimum(IRLS.gamma_growth * gammas, max_gammas)[to_raise]
            done &= not to_raise.any()
        if (done or passes == limit) and result.outcome.feasible and not custom:
            done = is_optimal(table, result.last, result.outcome.cost, scale)

    infeasible = not result.outcome.feasible and (gammas >= max_gammas)[hard].any()
    status = Status.FEASIBLE if custom or infeasible else Status.OPTIMAL if done else Status.MAX_ITERATIONS
    return make_plan(data, result.outcome, status, passes)


def _with_hard_boxes(data: ProblemData) -> ProblemData:
    """Make soft boxes hard if there are other costs, so that a penalty never paid sets no scale."""
    table = data.table.copy()
    boxes = (table[KIND] == INTERVAL) & (table[A] < table[B])
    if (~boxes & (table[PENALTY] < np.inf)).any():
        table[PENALTY, boxes & (table[PENALTY] > 0)] = np.inf
    return data.with_table(table)


def _iterate_and_round(
    data: ProblemData, custom: CustomPriors | None, guess: Guess, limit: int | None
) -> Plan:
    """The binary prior's pull does not scale with the other costs, and when they are weak it rounds blindly.

    So they are scaled up, which leaves the optimum where it is, and the best plan along the way is kept.
    """
    hard, limit = data.table[PENALTY] == np.inf, _pass_limit(data, limit)
    cost_scale, scale = term_scales(data)
    cost_weight = 1.0 if (hard & data.on_states()).any() else IRLS.discrete_cost / cost_scale
    gammas = np.where(hard, IRLS.discrete_gamma / scale, cost_weight * data.table[PENALTY] / 2)
    components, passes, done, plans = EMPTY, 0, False, []
    while passes < limit and not done:
        current, count = (custom.data, 1) if custom else (data, min(IRLS.round_passes, limit - passes))
        table = current.table.copy()
        table[B, data.table[KIND] == SQUARE] *= cost_weight
        table[A, data.table[KIND] == LINEAR] *= cost_weight
        result = _run_passes(current.with_table(table), gammas, components, guess, count, True)
        components, passes, done = result.components, passes + result.passes, result.converged
        if custom:
            done &= custom.update(result.last.value, result.last.value_variance)
        make_plan(data, result.outcome, Status.FEASIBLE, 0)  # refuses inputs that have no legal value
        plans.append(evaluate_plan(data, result.outcome.u, result.outcome.x, Status.FEASIBLE)[0])
    return replace(min(reversed(plans), key=rank), iterations=passes)


def _decide_then_refine(data: ProblemData, guess: Guess, limit: int | None) -> Plan:
    """Decide the discrete choices. With those fixed, IRLS then optimises any continuous inputs."""
    most = min(DECIDING.passes_per_step * len(data.w), DECIDING.pass_budget // len(data.w))
    cold = max(IRLS.min_passes, most), DECIDING.patience
    passes, patience = (DECIDING.warm_passes, DECIDING.warm_patience) if len(guess.u) else cold
    result = run_deciding(data, guess, limit or passes, patience)
    report(Stage.SWEEP, result.passes, data, guess, patience)
    decided = make_plan(data, result.outcome, Status.FEASIBLE, result.passes)
    if all_inputs_have_levels(data) or result.passes == limit:
        return decided

    rest = data.with_table(nearest(data.table, data.levels, term_values(data, decided.u, decided.x)))
    refined = _penalty_method(rest, None, Guess(decided.u, decided.x, 0), limit and limit - result.passes)
    plan = min(decided, evaluate_plan(data, refined.u, refined.x, Status.FEASIBLE)[0], key=rank)
    return replace(plan, iterations=result.passes + refined.iterations)


def _project_onto_input_polyhedra(data: ProblemData, plan: Plan) -> Plan:
    """Move the inputs as little as makes them obey their hard polyhedra, which clipping cannot do."""
    table, n, m = data.table, data.n, data.m
    kept = (table[PENALTY] == np.inf) & ~data.on_states()
    if not (kept & (table[ROW] >= data.rows.shape[1])).any():
        return plan
    near = np.zeros((FIELDS, plan.u.size))
    near[STEP], near[ROW] = np.divmod(np.arange(plan.u.size), m)
    near[KIND], near[ROW], near[A], near[B] = SQUARE, near[ROW] + n, plan.u.ravel(), 1.0
    projection = data.with_table(np.hstack([table[:, kept], near]))
    if evaluate_plan(projection, plan.u, plan.x, Status.FEASIBLE)[0].status is Status.FEASIBLE:
        return plan
    u = _iterate(projection, None, NO_GUESS, None).u
    status = Status.MAX_ITERATIONS if plan.status is Status.MAX_ITERATIONS else Status.FEASIBLE
    return replace(evaluate_plan(data, u, EMPTY, status)[0], iterations=plan.iterations)


def _violations(table: Floats, values: Floats) -> Floats:
    """Return how far each INTERVAL term's value is outside it."""
    return np.maximum(np.maximum(table[A] - values, values - table[B]), 0.0) * (table[KIND] == INTERVAL)
