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
from ..core.ocp import OCP, deviation_ocp
from ..core.postsolve import evaluate
from ..core.riccati import Riccati
from ..core.scaling import Scales
from ..qp.newton import (
    complementarity_after,
    factorise,
    newton_direction,
    set_targets,
    step_to_boundary,
    take_step,
)
from ..qp.penalties import Hinges, QuadraticCost
from ..qp.primal_active_set import ACTIVE, MAX_ITERATIONS, find_working_set
from ..qp.settings import INTERIOR_POINT
from ..qp.starting_point import centre_pairs, initial_trajectory
from ..qp.variables import Iterate, measure_residuals

FAILED, ON_WORKING_SET, ON_CENTRAL_PATH = range(3)  # where the multipliers have been found


class Tuning(NamedTuple):
    near: float = 1e-6  # in scales: a plan this close to a bound starts with it in the working set
    iterations: int = 80  # along the central path
    reduction: float = 0.1  # of μ in each
    settled: float = 1e-3  # a step that changes no slack or multiplier by more than this share is the last
    least_mu: float = 1e-9  # of one step's cost: stands in for zero if the active-set method fails
    least_cost: float = 1e-8  # of the cost's scale: stands in for that of a plan that costs less


TUNING = Tuning()


class Linearisation(NamedTuple):
    """The KKT system of a convex problem, about the iterate."""

    ocp: OCP
    quadratic: QuadraticCost
    hinges: Hinges
    scales: Scales
    riccati: Riccati
    it: Iterate


@builder
def find_multipliers(kkt: Linearisation, plan: Floats, mu: float) -> int:
    """Set the iterate, its hinges' precisions and the factorisation from a plan's scalar array. Say how.

    Hard constraints that leave no interior have no central path, so the working set then serves any μ.
    """
    ocp, quadratic, hinges, scales, riccati, it = kkt
    if mu > 0 and _follow_central_path(kkt, mu):
        return ON_CENTRAL_PATH
    copy(it.z, plan)
    deviations = deviation_ocp(ocp)
    bound, _ = find_working_set(
        ocp, deviations, quadratic, hinges, scales, riccati, it, MAX_ITERATIONS, TUNING.near
    )
    if bound > -np.inf:
        for h in range(hinges.size):
            it.hinge_precision[h] = it.hinge_precision[h] if it.work[h] == ACTIVE else 0.0
        return ON_WORKING_SET
    paid = abs(evaluate(ocp, scales, plan)[0]) / ocp.horizon  # an unstable plant inflates the scale
    for cost in min(max(paid, TUNING.least_cost * scales.cost), scales.cost), scales.cost:
        if _follow_central_path(kkt, TUNING.least_mu * cost):
            return ON_CENTRAL_PATH
    return FAILED


@compact
def _follow_central_path(kkt: Linearisation, mu: float) -> bool:
    ocp, quadratic, hinges, scales, riccati, it = kkt
    initial_trajectory(ocp, quadratic, hinges, scales, riccati, it)
    centre_pairs(ocp, hinges, scales, it, 1.0)
    has_arrived = False
    for _ in range(TUNING.iterations):
        target = max(mu, TUNING.reduction * complementarity_after(it.pairs, 0.0) / max(it.pairs.size, 1))
        factorise(ocp, quadratic, hinges, scales, riccati, it, target, scales.cost, 1.0)
        if has_arrived:
            return True
        set_targets(it.pairs, target, 0.0)
        if not newton_direction(ocp, quadratic, hinges, riccati, it) < np.inf:
            break
        longest = step_to_boundary(it.pairs)
        take_step(hinges, it, min(1.0, INTERIOR_POINT.min_fraction * longest))
        is_feasible = measure_residuals(quadratic, hinges, it).violation <= 1
        has_arrived = target == mu and TUNING.settled * longest > 1 and is_feasible
    return False
