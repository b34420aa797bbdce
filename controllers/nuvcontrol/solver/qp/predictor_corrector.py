"""Mehrotra's predictor-corrector iteration, on the Newton steps of `newton.py`.

With μ the mean of the products slack × multiplier, each iteration

1. factorises the KKT system,
2. predicts: finds the direction towards μ = 0, and the μ_affine that the longest step along it would reach,
3. corrects: finds the direction towards (μ_affine / μ)³ μ, less the predictor's second-order term,
4. steps almost to the boundary, and adapts the dual regularisation.

The iterates always obey the dynamics. They need not obey the constraints until the end.

Reference: Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
Optimization 2(4), 1992.
"""

import numpy as np

from ..backend.compile import compact
from ..core.riccati import is_definite
from ..core.scaling import TINY
from .duality_gap import regularisation_error
from .newton import (
    complementarity_after,
    decrement_from_regularisation,
    factorise,
    newton_direction,
    set_targets,
    step_to_boundary,
    take_step,
)
from .settings import INTERIOR_POINT
from .variables import SparseQP, measure_residuals

CONVERGED, ITERATION_LIMIT, STALLED, INFEASIBLE = range(4)  # the exit flags


@compact
def iterate(
    qp: SparseQP,
    limit: int,
    temperature: float,
    accuracy: float,
    zero_cost: float,
    regularisation: float,
    strict: bool,
) -> tuple[int, int]:
    """Iterate until the gap is small enough. Return the exit flag and the iterations.

    That is the share `accuracy` of the cost, plus `zero_cost`.
    With a positive `temperature`, stop on the central path where μ is that share of the cost of one step.
    If `strict`, what the dual residual could hide counts towards the gap.
    """
    ocp, quadratic, hinges, scales, riccati, it = qp
    pairs, horizon, tuning = it.pairs, ocp.horizon, INTERIOR_POINT
    smoothed = temperature > 0 and pairs.size > 0
    now, complementarity = measure_residuals(quadratic, hinges, it), complementarity_after(pairs, 0.0)
    best_violation, best_gap, idle = np.inf, np.inf, 0
    for iteration in range(1, limit + 1):
        mu = complementarity / max(pairs.size, 1)
        stage_cost = max(min(scales.cost, (abs(now.cost) + complementarity) / horizon), scales.least_cost)
        factorise(qp, mu, stage_cost, regularisation)
        if not is_definite(riccati):
            return STALLED, iteration

        centred = False
        if pairs.size:
            set_targets(pairs, 0.0, 0.0)
            newton_direction(qp)
            affine = min(1.0, step_to_boundary(pairs))
            residual_mu = min(mu, tuning.residual_share * (now.gap - complementarity) / pairs.size)
            mu *= (complementarity_after(pairs, affine) / complementarity) ** 3
            path_mu = temperature * (abs(now.cost) / horizon + tuning.min_smoothed_cost * scales.cost)
            centred = mu <= path_mu and complementarity + now.gap < tuning.near_path * path_mu * pairs.size
            mu = max(mu, residual_mu, path_mu)
            set_targets(pairs, mu, 0.0 if centred else 1.0 if affine > tuning.short_predictor else affine)
        decrement = newton_direction(qp)
        fall = 1 - mu * pairs.size / (complementarity + TINY)
        fraction = max(tuning.min_fraction, min(fall, tuning.max_fraction))
        length = min(1.0, fraction * step_to_boundary(pairs))
        if not (decrement < np.inf and length > 0):
            return STALLED, iteration
        take_step(hinges, it, length)

        expected_violation = (1 - length / 2) * now.violation  # half of the fall that Newton's step predicts
        now, complementarity = measure_residuals(quadratic, hinges, it), complementarity_after(pairs, 0.0)
        feasible, gap = now.violation <= 1, max(now.gap, complementarity)
        if strict:
            gap += regularisation_error(qp)
        if not feasible:
            if now.weighted_violation > tuning.diverged * (abs(now.cost) + scales.cost * horizon):
                return INFEASIBLE, iteration
        elif smoothed:
            if centred and length > tuning.full_step:
                return CONVERGED, iteration
        else:
            error = max(gap, decrement * (1 - length) ** 2)
            if min(error, now.cost - quadratic.least) <= accuracy * abs(now.cost) + zero_cost:
                return CONVERGED, iteration

        violation_fell = not feasible and now.violation < tuning.progress * best_violation
        gap_fell = feasible and gap + decrement < tuning.progress * best_gap
        if violation_fell or gap_fell:
            best_violation, best_gap, idle = now.violation, gap + decrement if feasible else np.inf, 0
        else:
            idle += 1
        if idle >= tuning.patience:
            return STALLED, iteration

        violation_lags = not feasible and (idle > 0 or now.violation > expected_violation)
        gap_lags = idle > 0 and now.gap > tuning.lagging_gap * complementarity
        if violation_lags or gap_lags:
            regularisation = max(regularisation / tuning.escalation, 1 / tuning.variance_range)
        elif iteration > 1 and decrement_from_regularisation(ocp, riccati, it) > tuning.swamped * decrement:
            regularisation = min(regularisation * tuning.escalation, tuning.variance_range)
    return ITERATION_LIMIT, limit
