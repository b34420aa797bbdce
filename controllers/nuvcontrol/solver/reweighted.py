"""`method="reweighted"`: the paper's updates, with slopes for hard constraints found by trial."""

import numpy as np

from ..arrays import Floats
from ..plan import Plan, Status
from ..terms import EITHER, INTERVAL, KIND, SHIFT, SLOPE, A, B, Terms
from .custom import CustomPriors
from .kernels.inspection import term_scales
from .kernels.reweighting import reweight
from .model import NOTHING, Guess, Model, make_plan

PASS_STEPS = 200_000  # horizon × passes, unless the caller says otherwise
FEWEST_PASSES = 1_000
ROUNDS = 10  # times that a slope may be raised
RAISE = 3.0
FIRST_SLOPE = 1.0  # in the problem's scales
FIRST_DISCRETE_SLOPE = 10.0  # over a row's scale: the binary prior's pull is absolute, not relative to costs


def solve_reweighted(model: Model, terms: Terms, guess: Guess, limit: int | None) -> Plan:
    limit = limit or max(FEWEST_PASSES, PASS_STEPS // len(model.w))
    cost_scale, scale = term_scales(model[:])
    table = model.table
    hard = table[SLOPE] == np.inf
    pull = FIRST_SLOPE * cost_scale if terms.convex else max(FIRST_SLOPE * cost_scale, FIRST_DISCRETE_SLOPE)
    gammas = np.where(hard, pull / scale, table[SLOPE] / 2)
    custom = CustomPriors(model, terms, scale) if terms.custom else None
    per_round = max(1, limit // ROUNDS)

    parts, passes, missed = NOTHING, 0, np.full(len(scale), np.inf)
    while True:
        count = 1 if custom else min(per_round, limit - passes)
        current = custom.model if custom else model
        outcome, settled, made, parts, posterior = reweight(
            current[:], gammas, parts, *guess, count, bool(custom)
        )
        passes += made
        if custom:
            settled &= custom.update(*posterior)
        raised = False
        if settled or not custom or passes % per_round == 0:
            before, missed = missed, _outside(table, posterior[0]) * hard
            stuck = (
                (missed > 1e-8 * scale) & (settled | (missed > 0.5 * before)) & (gammas * scale < 1e9 * pull)
            )
            raised = bool(stuck.any())
            gammas[stuck] *= RAISE
        if passes >= limit or (settled and not raised):
            break

    if not terms.convex:
        plan = make_plan(model, outcome, Status.FEASIBLE, passes)
        return custom.priced(plan) if custom else plan
    return make_plan(
        model, outcome, Status.OPTIMAL if settled and not raised else Status.MAX_ITERATIONS, passes
    )


def _outside(table: Floats, values: Floats) -> Floats:
    """Return how far each INTERVAL or EITHER term's value is from what it allows."""
    lower, upper, shift = table[A], table[B], table[SHIFT]
    first, second = (np.maximum(lower + s - values, values - upper - s) for s in (0.0, shift))
    return np.maximum(np.minimum(first, second), 0.0) * ((table[KIND] == INTERVAL) | (table[KIND] == EITHER))
