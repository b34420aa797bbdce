"""The quadratic subproblem of SQP, stated as a linear OCP for the Riccati recursion and the interior point.

About a trajectory, with w_k = (δx_{k-1}, δu_k) and every term's scalar linearised:

    minimise    the terms' costs + Σ_k ½ w_kᵀ H_k w_k + ½ damping Σ_k ‖(δx_k, δu_k) / sizes‖²
    subject to  δx_k = [A_k B_k] w_k + defect_k

Each bound is elastic: it is a soft hinge with a large weight ρ. So the subproblem is always feasible.

Near a solution the bounds that bind are nearly known, so the primal-dual active-set method goes first, and
usually needs one factorisation. Otherwise the interior-point method of `qp` takes over.

H_k is the curvature of the plant, and may be indefinite. Where a pivot of the recursion is not positive, the
damping is raised and H_k scaled down (inertia correction).

References: Nocedal and Wright, Numerical Optimization, sections 16.6, 18.5 and 19.3; Hintermüller, Ito and
Kunisch, "The primal-dual active set strategy as a semismooth Newton method", 2002.
"""

from ...arrays import Floats, Matrix, Vector
from ..backend.arena import keep_alive, writable
from ..backend.compile import builder, compact, entry
from ..backend.simd import add_row, clear, copy, flat
from ..core.riccati import is_definite, riccati_backward, riccati_factorise, riccati_forward
from ..qp.newton import factorise, newton_direction, set_lagrangian_gradient
from ..qp.penalties import Hinges, add_message
from ..qp.predictor_corrector import CONVERGED, iterate
from ..qp.variables import Iterate, SparseQP, allocate_qp, update_hinge_residuals
from .linearised_ocp import (
    Subproblem,
    add_damping,
    linearised_cost,
    linearised_ocp,
    read_solution,
    row_scales,
)
from .settings import SUBPROBLEM


@entry
def solve_subproblem(
    problem: Subproblem,
    multipliers: Vector,
    cost_scale: float,
    stiffest: float,
    damping: float,
    distance: float,
    gap: float,
    arena: Vector,
    step: Matrix,
    found: Vector,
) -> tuple[float, float, int]:
    """Write the `step` and the multipliers `found`.

    Return the damping that was used, the share of the curvature that was kept, and the iterations.

    Args:
        problem: with its linearisation.
        multipliers: a guess of each term's.
        cost_scale: the cost of one step that `damping` and `distance` are relative to.
        stiffest: the largest cost that a move by one size may have.
        damping: the least to use.
        distance: how far the solution is expected to be, in sizes.
        gap: the duality gap at which to stop.
        arena: working memory, of `arena_size`.
    """
    ocp = linearised_ocp(problem, arena)
    scales = row_scales(ocp, problem, stiffest)
    qp = allocate_qp(ocp, linearised_cost(ocp), scales, True)
    quadratic, riccati, it = qp.quadratic, qp.riccati, qp.it
    add_damping(ocp, scales, quadratic, damping * cost_scale)

    solved, kept, iterations = False, 1.0, 0
    if distance < SUBPROBLEM.near:
        solved, iterations = _solve_on_active_set(qp, multipliers, cost_scale)
    for warm in True, False:  # a warm start may jam against the bounds. A cold one is a size inside them
        if solved:
            break
        guess, room = (multipliers, distance) if warm else (multipliers[:0], 0.99)
        mu = cost_scale * distance**2 if warm else stiffest
        limit = iterations + (SUBPROBLEM.warm_iterations if warm else SUBPROBLEM.max_iterations)
        has_started = False
        while True:
            if not has_started:
                has_started = _start(qp, guess, mu, room)
            if has_started:
                left = limit - iterations
                exit_flag, taken = iterate(qp, left, 0.0, 0.0, gap, SUBPROBLEM.regularisation, False)
                solved, iterations = exit_flag == CONVERGED, iterations + taken - (not is_definite(riccati))
            if is_definite(riccati) or damping > 1e12:  # only NaN is still indefinite
                break
            raised = max(SUBPROBLEM.damping_growth * damping, SUBPROBLEM.first_damping)
            add_damping(ocp, scales, quadratic, (raised - damping) * cost_scale)
            add_row(ocp.curvature, 0, SUBPROBLEM.curvature_kept - 1, ocp.curvature, 0, ocp.curvature.size)
            damping, kept = raised, kept * SUBPROBLEM.curvature_kept

    clear(it.hinge_precision)
    set_lagrangian_gradient(qp)
    riccati_backward(ocp, riccati, it.gradient)
    read_solution(qp, problem.table, problem.rows, writable(step), writable(found))
    keep_alive(arena)
    return damping, kept, iterations


@compact
def _follow_feedback(qp: SparseQP) -> None:
    """Move to a point that obeys the linearised plant, under feedback, so that no later step has to."""
    clear(qp.riccati.offset)
    riccati_forward(qp.ocp, qp.riccati, qp.it.z, True)
    update_hinge_residuals(qp.hinges, qp.it)


@compact
def _solve_on_active_set(qp: SparseQP, guess: Floats, scale: float) -> tuple[bool, int]:
    """Try the primal-dual active-set method, from the bounds whose multipliers outweigh their slacks.

    A hinge binds, or else its slope is at one end of its range. One that binds has a stiff penalty, whose
    slope is the method of multipliers' correction. Return whether the sets have settled, and the iterations.
    """
    ocp, quadratic, hinges, scales, riccati, it = qp
    stiffness, on_bound = scales.cost / SUBPROBLEM.active_compliance, SUBPROBLEM.on_bound
    update_hinge_residuals(hinges, it)
    for h in range(hinges.size):
        least, most, size = -hinges.centre[h], hinges.weight[h] - hinges.centre[h], hinges.scale[h]
        own, c = min(max(hinges.sign[h] * guess[hinges.term[h]], least), most), it.residual[h] / size
        is_outside = c > on_bound and own > 0.99 * most
        is_inside = c + min((own - 0.99 * least) * size / scale, SUBPROBLEM.near) <= on_bound
        is_inside &= not least or own < 0.99 * least
        it.slope[h] = most if is_outside else least if is_inside else own
        it.hinge_precision[h] = 0.0 if is_outside or is_inside else stiffness / size**2
    has_changed = True
    for iteration in range(SUBPROBLEM.active_iterations):
        if has_changed:
            copy(it.precision, quadratic.precision)
            for h in range(hinges.size):
                add_message(flat(it.precision), hinges, h, it.hinge_precision[h])
            riccati_factorise(ocp, riccati, it.precision, it.gradient, False)
            if not is_definite(riccati):
                break
        if not iteration:
            _follow_feedback(qp)
        newton_direction(qp)
        add_row(it.z, 0, 1.0, it.step, 0, it.z.size)
        update_hinge_residuals(hinges, it)
        has_changed, largest = False, 0.0
        for h in range(hinges.size):
            least, most, size = -hinges.centre[h], hinges.weight[h] - hinges.centre[h], hinges.scale[h]
            c = it.residual[h]
            if it.hinge_precision[h]:
                corrected = it.slope[h] + it.hinge_precision[h] * c
                it.slope[h], largest = min(max(corrected, least), most), max(largest, abs(c) / size)
                if it.slope[h] != corrected:
                    it.hinge_precision[h], has_changed = 0.0, True
            elif (-c if it.slope[h] > least else c) > SUBPROBLEM.residual * size:
                it.hinge_precision[h], has_changed = stiffness / size**2, True
        if not has_changed and largest <= SUBPROBLEM.residual:
            return True, iteration + 1
    return False, iteration + 1


@builder
def _start(qp: SparseQP, guess: Floats, mu: float, distance: float) -> bool:
    """Set the interior point's first iterate. Say whether the factorisation that this takes was definite."""
    _, _, hinges, scales, riccati, it = qp
    clear(it.z)
    update_hinge_residuals(hinges, it)
    _set_pairs(hinges, it, guess, mu, distance)
    factorise(qp, mu, scales.cost, SUBPROBLEM.regularisation)
    if not is_definite(riccati):
        return False
    _follow_feedback(qp)
    _set_pairs(hinges, it, guess, mu, distance)
    return True


@compact
def _set_pairs(hinges: Hinges, it: Iterate, guess: Floats, mu: float, distance: float) -> None:
    """Set slacks and multipliers near any guess, and about `distance` inside their limits."""
    slack, multiplier = it.pairs.slack, it.pairs.multiplier
    for h in range(hinges.size):
        c, rho, centre, near = it.residual[h], hinges.weight[h], hinges.centre[h], distance * hinges.scale[h]
        guessed = hinges.sign[h] * guess[hinges.term[h]] if len(guess) and (centre or c > -near) else 0.0
        least = min(mu / max(-c, near), rho / 2) - centre
        it.slope[h] = min(max(guessed, least), rho * (1 - distance / 2) - centre)
        own, complement = centre + it.slope[h], rho - centre - it.slope[h]
        product = max(mu, abs(it.slope[h]) * near * distance)
        inside = min(product / own, near)
        slack[h] = max(-c, inside) + (c if c > 0 and own < complement else 0.0)
        slack[h + hinges.size] = slack[h] * own / complement + (c if c > 0 and own >= complement else 0.0)
        multiplier[h], multiplier[h + hinges.size] = own, complement
