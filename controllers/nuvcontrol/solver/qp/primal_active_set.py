"""The primal active-set method, which solves a convex problem from an earlier plan.

Each hinge of `penalties.py` is INACTIVE (g < 0, λ = 0), ACTIVE (g = 0) or, if it is soft, VIOLATED (g > 0,
λ = weight). The active ones are the working set, and the earlier plan gives its first guess. Each iteration

1. minimises the cost with g = 0 on the working set, in one pass,
2. steps as far as the first blocking hinge, and adds that to the working set,
3. drops the hinge of each row whose multiplier is furthest outside [0, weight].

Wrong multipliers come in runs of consecutive steps, of which mostly one is to blame. If all were dropped, the
others would have to be added again one by one. That is only tried when steps keep passing unblocked.

The equalities are imposed by an augmented Lagrangian: a large precision ρ, and the update λ += ρ g. In the
paper's terms, each NUV variance is at its fixed point: almost zero on the working set, and infinite
elsewhere.

Reference: Nocedal and Wright, "Numerical Optimization", 2nd edition, Springer, 2006, sections 16.5 and 17.3.
"""

import numpy as np

from ..backend.arena import mark, release, zeros
from ..backend.compile import compact, entry, inline, kernel
from ..backend.simd import LANES, absolute, add_row, broadcast, flat, lane_max, load, madd, maximum
from ..core.ocp import OCP, build_ocp, compute_defects, deviation_ocp
from ..core.postsolve import Evaluation, Outcome, load_guess, unpack_outcome
from ..core.riccati import riccati_backward, riccati_factorise, riccati_forward
from ..core.scaling import estimate_scales
from ..data import Guess, ProblemData
from ..table import ROW
from .duality_gap import (
    CLOSED_LOOP,
    EPSILON,
    NO_COST,
    NO_ROLLOUT,
    Bound,
    back_off_error,
    is_certified,
    primal_solution,
    regularisation_error,
)
from .penalties import (
    EQUALITY,
    Hinges,
    add_message,
    collect_quadratic_cost,
    residual_at,
    residual_change,
    set_cost_gradient,
    set_cost_precision,
)
from .settings import ACTIVE_SET
from .variables import Iterate, SparseQP, allocate_qp, measure_residuals

INACTIVE, ACTIVE, VIOLATED = 0.0, 1.0, 2.0
MAX_ITERATIONS = ACTIVE_SET.iterations
ROUNDING = 4e-15  # of a state: a smaller defect in the dynamics needs no rollout


@entry
def resume_convex(data: ProblemData, guess: Guess, limit: int) -> tuple[Outcome, bool, int, float]:
    """Return the outcome from an earlier plan, whether it is certified, the passes made, and the bound."""
    ocp = build_ocp(data)
    deviations, scales = deviation_ocp(ocp), estimate_scales(ocp)
    qp = allocate_qp(ocp, collect_quadratic_cost(ocp), scales, False)
    load_guess(ocp, guess, qp.it.z)
    bound, passes = find_working_set(qp, deviations, limit, ACTIVE_SET.near)
    z, evaluation = qp.it.gradient, Evaluation(0.0, 0.0, False, -1)
    if bound > -np.inf:
        rollout = NO_ROLLOUT if _needs_no_rollout(qp, deviations) else CLOSED_LOOP
        evaluation = primal_solution(qp, z, rollout)
    certified = evaluation.feasible and is_certified(ocp, scales, z, evaluation.cost, Bound(bound, 0.0))
    return unpack_outcome(ocp, z, evaluation), certified, passes, bound


@kernel
def find_working_set(qp: SparseQP, deviations: OCP, limit: int, reach: float) -> tuple[float, int]:
    """Move the guess in `it.z` to the optimum. Return the bound, or −inf on failure, and the passes made.

    The hinges that are within `reach` of the guess, in their scales, start in the working set.
    """
    ocp, quadratic, hinges, scales, riccati, it = qp
    status, proximal = it.work, ACTIVE_SET.proximal
    compute_defects(ocp, it.z, deviations.disturbance)
    for h in range(hinges.size):
        it.residual[h] = residual = residual_at(hinges, h, flat(it.z))
        near = np.inf if hinges.centre[h] == EQUALITY else reach * hinges.scale[h]
        violated = residual > near and h >= hinges.hard
        status[h] = INACTIVE if residual < -near else VIOLATED if violated else ACTIVE
        it.slope[h] = _initial_slope(hinges, h, status[h])

    changed, full_steps = True, 0
    for iteration in range(min(MAX_ITERATIONS, limit)):
        set_cost_precision(ocp, quadratic, scales, proximal * scales.cost, riccati, it.precision)
        set_cost_gradient(quadratic, it.z, it.gradient)
        _add_hinge_messages(hinges, it, scales.cost)
        if changed:  # otherwise only the multipliers have, and the factorisation still holds
            riccati_factorise(deviations, riccati, it.precision, it.gradient, True)
        riccati_backward(deviations, riccati, it.gradient)
        riccati_forward(deviations, riccati, it.step, True)
        length = _ratio_test(hinges, it)
        full_steps = full_steps + 1 if length == 1 else 0
        changed = _update_working_set(ocp, hinges, it, length, full_steps >= ACTIVE_SET.full_steps)
        add_row(it.z, 0, length, it.step, 0, it.z.size)
        add_row(deviations.disturbance, 0, -length, deviations.disturbance, 0, deviations.disturbance.size)
        if length == 1 and not changed:
            now = measure_residuals(quadratic, hinges, it)
            error = regularisation_error(qp)
            doubt = _multiplier_error(hinges, it) + back_off_error(hinges, it)
            bound = max(now.cost - now.gap - error - doubt, quadratic.least)
            allowance = ACTIVE_SET.accuracy * abs(now.cost) + min(NO_COST * scales.cost, NO_COST / 2)
            if now.violation <= 1 and now.cost - bound <= allowance:
                return bound, iteration + 1
            if error > allowance / 2 and proximal > ACTIVE_SET.min_proximal:
                proximal, changed = proximal / ACTIVE_SET.proximal_step, True
    return -np.inf, min(MAX_ITERATIONS, limit)


@compact
def _needs_no_rollout(qp: SparseQP, deviations: OCP) -> bool:
    """Return whether the inputs of z are clear of their bounds, and z obeys the dynamics to rounding."""
    ocp, _, hinges, scales, _, it = qp
    channels = ocp.n + ocp.m - ocp.plant_states
    for h in range(hinges.size):
        on_input = 0 <= ocp.table[ROW, hinges.term[h]] - ocp.plant_states < channels
        if it.residual[h] > -hinges.tolerance[h] and on_input:
            return False
    compute_defects(ocp, it.z, deviations.disturbance)
    excess = broadcast(0.0)
    for k in range(ocp.horizon):
        for c in range(0, ocp.n, LANES):
            size = maximum(absolute(load(it.z, k, c)), load(scales.stage, 0, c))
            excess = maximum(madd(-ROUNDING, size, absolute(load(deviations.disturbance, k, c))), excess)
    return lane_max(excess) <= 0


@inline
def _initial_slope(hinges: Hinges, h: int, status: float) -> float:
    """Return the slope of a hinge outside the working set, or the first guess for one inside it."""
    return 0.0 if status == ACTIVE else (hinges.weight[h] if status == VIOLATED else 0.0) - hinges.centre[h]


@compact
def _add_hinge_messages(hinges: Hinges, it: Iterate, stage_cost: float) -> None:
    """Add the augmented Lagrangian's terms for the working set, and the constant slopes of the others."""
    precision, gradient, status = flat(it.precision), flat(it.gradient), it.work
    for h in range(hinges.size):
        if status[h] == ACTIVE:
            relative = ACTIVE_SET.input_precision if hinges.on_input[h] else ACTIVE_SET.precision
            it.hinge_precision[h] = rho = relative * stage_cost / hinges.scale[h] ** 2
            add_message(precision, hinges, h, rho)
            add_message(gradient, hinges, h, hinges.sign[h] * (it.slope[h] + rho * it.residual[h]))
        elif h >= hinges.hard:
            add_message(gradient, hinges, h, hinges.sign[h] * it.slope[h])


@inline
def _crosses(status: float, residual: float) -> bool:
    """Return whether a hinge outside the working set would have passed its kink at that residual."""
    return residual > 0 if status == INACTIVE else residual < 0 and status == VIOLATED


@compact
def _ratio_test(hinges: Hinges, it: Iterate) -> float:
    """Return the step length at which the first hinge blocks, or 1."""
    length, step = 1.0, flat(it.step)
    for h in range(hinges.size):
        change = residual_change(hinges, h, step)
        if _crosses(it.work[h], it.residual[h] + change):
            length = min(length, -it.residual[h] / change)
    return max(length, 0.0)


@inline
def _next_slope(hinges: Hinges, it: Iterate, h: int) -> float:
    """Return the slope that an active hinge has after the full step."""
    return it.slope[h] + (it.residual[h] + residual_change(hinges, h, flat(it.step))) * it.hinge_precision[h]


@inline
def _excess(hinges: Hinges, h: int, slope: float) -> float:
    """Return how far the multiplier of that slope is outside [0, weight]. It is negative inside."""
    return max(-hinges.centre[h] - slope, slope - (hinges.weight[h] - hinges.centre[h]))


@compact
def _update_working_set(ocp: OCP, hinges: Hinges, it: Iterate, length: float, drop_all: bool) -> bool:
    """Move the residuals by a step of that length, and add or drop hinges. Return whether any was."""
    changed, step, status, rows, used = False, flat(it.step), it.work, ocp.table[ROW], mark(ocp.arena)
    worst = zeros(ocp.arena, 1, len(ocp.rows))[0]  # the largest excess on each row
    for h in range(0 if drop_all else hinges.size):
        if status[h] == ACTIVE:
            excess = _excess(hinges, h, _next_slope(hinges, it, h))
            if excess > 0:
                worst[int(rows[hinges.term[h]])] = max(worst[int(rows[hinges.term[h]])], excess)
    for h in range(hinges.size):
        change = residual_change(hinges, h, step)
        if status[h] == ACTIVE:
            slope = _next_slope(hinges, it, h)
            excess = _excess(hinges, h, slope)
            if excess > 0 and length >= ACTIVE_SET.short_step and excess >= worst[int(rows[hinges.term[h]])]:
                changed, status[h] = True, INACTIVE if slope + hinges.centre[h] < 0 else VIOLATED
                it.slope[h] = _initial_slope(hinges, h, status[h])
            elif length == 1:
                it.slope[h] = slope
        elif (
            _crosses(status[h], it.residual[h] + change)
            and not -it.residual[h] / change > ACTIVE_SET.tied * length
        ):
            changed, status[h], it.slope[h] = True, ACTIVE, 0.0
        it.residual[h] += length * change
    release(ocp.arena, used)
    return changed


@compact
def _multiplier_error(hinges: Hinges, it: Iterate) -> float:
    """Return what wrong multipliers could hide. They are off by ρ times the rounding of the last step."""
    error, step = 0.0, flat(it.step)
    for h in range(hinges.size):
        if it.work[h] == ACTIVE:
            rounding = EPSILON * it.hinge_precision[h] * abs(residual_change(hinges, h, step))
            error += max(rounding + _excess(hinges, h, it.slope[h]), 0.0) * hinges.scale[h]
    return error
