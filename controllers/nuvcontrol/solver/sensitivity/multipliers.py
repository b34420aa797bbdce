"""The multipliers and NUV variances at a solution, with the factorisation that goes with them.

Without smoothing they are those of the working set: a variance is almost zero there, and infinite elsewhere.
The primal active-set method finds that set from the plan, usually in one pass. A threshold on the plan's
slacks would not do, since an interior-point method stops short of its bounds.

With smoothing they are those of the point on the central path with slack × multiplier = μ, where every
variance is finite. Newton's method follows the path down to it.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..backend.compile import builder, compact
from ..backend.simd import copy
from ..core.ocp import deviation_ocp
from ..core.postsolve import evaluate
from ..qp.newton import (
    complementarity_after,
    factorise,
    newton_direction,
    set_targets,
    step_to_boundary,
    take_step,
)
from ..qp.primal_active_set import ACTIVE, MAX_ITERATIONS, find_working_set
from ..qp.settings import INTERIOR_POINT
from ..qp.starting_point import centre_pairs, initial_trajectory
from ..qp.variables import SparseQP, measure_residuals

FAILED, ON_WORKING_SET, ON_CENTRAL_PATH = range(3)  # where the multipliers have been found


class Tuning(NamedTuple):
    near: float = 1e-6  # in scales: a plan this close to a bound starts with it in the working set
    iterations: int = 80  # along the central path
    reduction: float = 0.1  # of μ in each
    settled: float = 1e-3  # a step that changes no slack or multiplier by more than this share is the last
    least_mu: float = 1e-9  # of one step's cost: stands in for zero if the active-set method fails
    least_cost: float = 1e-8  # of the cost's scale: stands in for that of a plan that costs less


TUNING = Tuning()


@builder
def find_multipliers(qp: SparseQP, plan: Floats, mu: float) -> int:
    """Set the iterate, its hinges' precisions and the factorisation from a plan's scalar array. Say how.

    Hard constraints that leave no interior have no central path, so the working set then serves any μ.
    """
    ocp, _, hinges, scales, _, it = qp
    if mu > 0 and _follow_central_path(qp, mu):
        return ON_CENTRAL_PATH
    copy(it.z, plan)
    bound, _ = find_working_set(qp, deviation_ocp(ocp), MAX_ITERATIONS, TUNING.near)
    if bound > -np.inf:
        for h in range(hinges.size):
            it.hinge_precision[h] = it.hinge_precision[h] if it.work[h] == ACTIVE else 0.0
        return ON_WORKING_SET
    paid = abs(evaluate(ocp, scales, plan)[0]) / ocp.horizon  # an unstable plant inflates the scale
    for cost in min(max(paid, TUNING.least_cost * scales.cost), scales.cost), scales.cost:
        if _follow_central_path(qp, TUNING.least_mu * cost):
            return ON_CENTRAL_PATH
    return FAILED


@compact
def _follow_central_path(qp: SparseQP, mu: float) -> bool:
    _, quadratic, hinges, scales, _, it = qp
    initial_trajectory(qp)
    centre_pairs(qp, 1.0)
    has_arrived = False
    for _ in range(TUNING.iterations):
        target = max(mu, TUNING.reduction * complementarity_after(it.pairs, 0.0) / max(it.pairs.size, 1))
        factorise(qp, target, scales.cost, 1.0)
        if has_arrived:
            return True
        set_targets(it.pairs, target, 0.0)
        if not newton_direction(qp) < np.inf:
            break
        longest = step_to_boundary(it.pairs)
        take_step(hinges, it, min(1.0, INTERIOR_POINT.min_fraction * longest))
        is_feasible = measure_residuals(quadratic, hinges, it).violation <= 1
        has_arrived = target == mu and TUNING.settled * longest > 1 and is_feasible
    return False
