"""The certificate of optimality: a feasible plan whose cost is close to a lower bound from weak duality.

For any slopes that the hinges of `penalties.py` allow, the minimum of the Lagrangian

    L(z) = the quadratic cost + Σ slope × residual

over all trajectories of the plant is a lower bound on the optimum. One pass corrects an iterate's slopes so
that z + Δz is that minimiser, up to a dual residual r: the pass is regularised, and slopes are clipped to
their range. The bound is lowered by |r| times the distance that the optimum may lie away. That distance is
known for a scalar with hard bounds. For any other it is taken to be within SEARCH_RADIUS. A soft bound limits
nothing, since a price may outweigh it.

Reference: Jansson, "Rigorous lower and upper bounds in linear programming", SIAM Journal on Optimization
14(3), 2004.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..backend.compile import compact, inline
from ..backend.simd import LANES, absolute, at, broadcast, copy, flat, lane_sum, load, madd, maximum
from ..core.ocp import OCP, compute_defects
from ..core.postsolve import (
    Evaluation,
    compute_magnitudes,
    distance,
    evaluate,
    project_and_roll_out,
    roll_out,
)
from ..core.riccati import riccati_backward, riccati_forward
from ..core.scaling import TINY, Scales
from ..table import CUSTOM, KIND, LINEAR, PENALTY, ROW, SQUARE, A, B
from .penalties import BACK_OFF, Hinges, add_message, residual_at, residual_change, set_cost_gradient
from .variables import Iterate, SparseQP, quadratic_cost_at

OPTIMAL = 1e-6  # a plan is optimal if its cost is within this share of the bound,
NO_COST = 1e-13  # or within this much, since the optimum may be zero
SEARCH_RADIUS = 1e5  # times its own size: how far away the optimum of a scalar without hard bounds may be
MAX_ERROR = 1e-3  # of the cost. A larger correction suggests an optimum even further away, or none
EPSILON = 2.3e-16  # the relative rounding error of one operation
ROUNDING = 1e-13  # of a signal's magnitude: the rounding error that a solve accumulates
BOUND_ROUNDING = 20 * EPSILON  # of a bound: the rounding error of a state that lies on it
# The bound is lowered by its own rounding error, and the cost has as much. The gap may be so many times that,
ROUNDING_MARGIN, MAX_ROUNDING = 4.0, 1e-4  # but no more than this share of the cost

NO_ROLLOUT, OPEN_LOOP, CLOSED_LOOP = range(3)  # how `primal_solution` makes the states follow from the inputs


class Bound(NamedTuple):
    """A lower bound on the cost of any feasible plan."""

    value: float
    rounding: float  # what has been subtracted for the rounding of the trajectory


@compact
def dual_bound(qp: SparseQP, defects: Floats) -> Bound:
    """Return the bound from the iterate's slopes. The factorisation must be that of its precisions."""
    ocp, quadratic, hinges, scales, riccati, it = qp
    z, gradient, step = flat(it.z), flat(it.gradient), flat(it.step)
    set_cost_gradient(quadratic, it.z, it.gradient)
    for h in range(hinges.size):
        add_message(gradient, hinges, h, hinges.sign[h] * it.slope[h])
    decrement = riccati_backward(ocp, riccati, it.gradient)
    riccati_forward(ocp, riccati, it.step, False)

    value = quadratic_cost_at(quadratic, it.z) - decrement
    error = regularisation_error(qp)
    for h in range(hinges.size):
        unclipped = it.slope[h] + it.hinge_precision[h] * residual_change(hinges, h, step)
        slope = min(max(unclipped, -hinges.centre[h]), hinges.weight[h] - hinges.centre[h])
        value += slope * residual_at(hinges, h, z)
        radius = SEARCH_RADIUS * hinges.scale[h]
        error += abs(unclipped - slope) * min(flat(hinges.diameter)[hinges.scalar[h]] or np.inf, radius)
    if not error <= MAX_ERROR * max(abs(value), scales.least_cost):
        return Bound(-np.inf, 0.0)
    compute_defects(ocp, it.z, defects)
    correction, rounding = _defect_correction(ocp, it, defects)
    return Bound(value - error + correction - rounding - back_off_error(hinges, it), rounding)


@compact
def _defect_correction(ocp: OCP, it: Iterate, defects: Floats) -> tuple[float, float]:
    """Return Σ costate × defect, the Lagrangian's term for the dynamics, and its rounding error.

    The last pass has left the costates in `it.gradient`.
    """
    correction = rounding = 0.0
    for k in range(ocp.horizon):
        for i in range(ocp.n):
            correction += at(it.gradient, k, i) * at(defects, k, i)
            rounding += abs(at(it.gradient, k, i) * at(it.z, k, i))
    return correction, EPSILON * rounding


@inline
def back_off_error(hinges: Hinges, it: Iterate) -> float:
    """Return how much the Lagrangian has risen because soft bounds were moved inwards."""
    error = 0.0
    for h in range(hinges.hard, hinges.size):
        error += it.slope[h] * abs(hinges.bound[h]) if hinges.centre[h] == 0 else 0.0
    return BACK_OFF * error


@compact
def regularisation_error(qp: SparseQP) -> float:
    """Return how much lower the Lagrangian might fall, had no regularisation resisted `it.step`.

    The dual residual is regularisation × step. On an input it acts as far as the hard bounds, or until the
    input's own quadratic cost outweighs it. On a state it acts over the state's own size.
    """
    ocp, quadratic, hinges, scales, riccati, it = qp
    on_states, error, n = broadcast(0.0), 0.0, ocp.n
    for k in range(ocp.horizon):
        for c in range(0, n, LANES):
            regularisation = madd(load(ocp.masks, 0, c), load(riccati.regularisation, k + 1, c), 0.0)
            excursion = absolute(madd(-1.0, load(ocp.start, 0, c), load(it.z, k, c)))
            size = maximum(load(scales.stage, 0, c), excursion)
            on_states = madd(madd(regularisation, absolute(load(it.step, k, c)), 0.0), size, on_states)
        for j in range(ocp.m):
            i = n + j
            move = abs(at(it.step, k, i))
            dual_residual = (riccati.damping[np.uint64(i)] + at(riccati.regularisation, k, i)) * move
            radius = SEARCH_RADIUS * max(at(scales.stage, 0, i), abs(at(it.z, k, i)), move)
            diameter = 2 * at(hinges.diameter, k, ocp.plant_states + j)  # doubled, to cover an input's change
            curvature = at(quadratic.precision, k, i) + TINY
            error += dual_residual * min(radius, diameter or radius, dual_residual / (2 * curvature))
    return error + lane_sum(on_states)


@inline
def unless_refuted(bound: Bound, plan: Evaluation, cost_scale: float) -> Bound:
    """Return the bound, or none if a feasible plan costs clearly less, as it may after a run has diverged."""
    is_refuted = plan.feasible and bound.value - plan.cost > MAX_ERROR * max(abs(plan.cost), cost_scale)
    return Bound(-np.inf, 0.0) if is_refuted else bound


@compact
def is_certified(ocp: OCP, scales: Scales, z: Floats, cost: float, bound: Bound) -> bool:
    """Return whether a feasible trajectory's cost is within OPTIMAL of the bound, up to rounding."""
    rounding = min(ROUNDING_MARGIN * bound.rounding, MAX_ROUNDING * abs(cost))
    excess = cost - bound.value - OPTIMAL * abs(cost) - rounding
    return excess <= NO_COST or excess <= _rounding_of_cost(ocp, scales, z)


@compact
def _rounding_of_cost(ocp: OCP, scales: Scales, z: Floats) -> float:
    """Return how much of the cost may be due to rounding. A penalty that is not paid adds nothing."""
    table, values, total = ocp.table, flat(z), 0.0
    compute_magnitudes(ocp, scales, z)
    for t in range(table.shape[1]):
        value, rounding = values[ocp.scalar_of[t]], ROUNDING * scales.magnitude[int(table[ROW, t])]
        if table[KIND, t] == SQUARE:
            error = abs(value - table[A, t])
            total += table[B, t] * error * min(error, rounding)
        elif table[KIND, t] == LINEAR:
            total += abs(table[A, t]) * rounding
        elif table[KIND, t] != CUSTOM and table[PENALTY, t] < np.inf:
            total += table[PENALTY, t] * min(distance(table, ocp.levels, t, value), rounding)
    return total


@compact
def primal_solution(qp: SparseQP, z: Floats, rollout: int) -> Evaluation:
    """Write the iterate's trajectory to `z`, with its inputs projected and rolled out, and evaluate it."""
    ocp, _, hinges, scales, riccati, it = qp
    copy(z, it.z)
    contradiction = -1
    if rollout == OPEN_LOOP:
        contradiction = roll_out(ocp, scales, riccati, z, False)[0]
    elif rollout == CLOSED_LOOP:
        contradiction = project_and_roll_out(ocp, scales, riccati, z, it.step)[0]
    _snap_to_kinks(ocp, hinges, z)
    cost, violation, feasible = evaluate(ocp, scales, z)
    return Evaluation(cost, violation, feasible and contradiction < 0, contradiction)


@compact
def _snap_to_kinks(ocp: OCP, hinges: Hinges, z: Floats) -> None:
    """Put a state on a penalty's kink if only rounding keeps it off, which a steep weight magnifies."""
    values = flat(z)
    for h in range(hinges.hard, hinges.size):
        rounding = ROUNDING * hinges.scale[h] + BOUND_ROUNDING * abs(hinges.bound[h])
        least = -rounding if hinges.centre[h] else 0.0
        pays_for_rounding = least < residual_at(hinges, h, values) < rounding
        if pays_for_rounding and ocp.table[ROW, hinges.term[h]] < ocp.plant_states:
            values[hinges.scalar[h]] = hinges.bound[h]
