"""The adjoint of a plan: one more Gaussian pass, from which the gradient by every number follows.

A loss ℓ depends on the optimal stage vectors s, and with the weight c on the optimal cost. By the implicit
function theorem, its gradient needs one solve with the KKT matrix at the optimum:

    minimise    ∂ℓ/∂s · ds + Σ_t precision_t dz_t² / 2      over the terms t, whose scalars are z_t
    subject to  dx_k = A_k dx_{k-1} + B_k du_k,  dx_0 = 0

An active bound is a NUV prior whose variance has gone to zero, so dz = 0, and an inactive one drops out. Let
σ and λ be the terms' slopes and the costates of the plan. Let dσ and dλ be those of the pass, plus c σ and
c λ, which is the envelope theorem for the cost. Then the gradient of ℓ by

    a target or a bound    is  −dσ
    a price                is  dz + c z
    a precision            is  e dz + c e² / 2,  with e = z − mean
    a term's row           is  σ ds + dσ s
    w_k                    is  dλ_k
    [A_k B_k]              is  λ_k (dx_{k-1}, du_k)ᵀ + dλ_k (x_{k-1}, u_k)ᵀ.

Disjunctions keep the plan's choices. A square with a negative precision, which is a nonlinear plant's
curvature, counts in this pass alone.

References: Amos et al., "Differentiable MPC for end-to-end planning and control", NeurIPS 2018; Frey et al.,
"Differentiable nonlinear model predictive control", 2025.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.arena import keep_alive, zeros
from ..backend.compile import compact, entry
from ..backend.simd import LANES, add_row, assign, at, flat, load, madd, store
from ..core.ocp import OCP, backward_at, build_ocp, scalar_array, values_of_terms
from ..core.postsolve import evaluate, load_guess
from ..core.riccati import riccati_backward, riccati_factorise, riccati_forward
from ..core.scaling import Scales, estimate_scales, with_cost
from ..data import Guess, ProblemData, with_table
from ..mip.disjunctions import round_disjunctions
from ..qp.penalties import add_message, collect_quadratic_cost, residual_change, set_cost_gradient
from ..qp.variables import SparseQP, allocate_qp
from ..table import INTERVAL, KIND, LINEAR, PENALTY, ROW, SQUARE, A, B
from .multipliers import FAILED, ON_WORKING_SET, find_multipliers

PLAN, PASS = range(2)  # along the first axis of `Adjoint.stages` and `Adjoint.costates`
BY_A, BY_B, BY_PENALTY, SLOPE, PASS_SLOPE = range(5)  # the rows of `Adjoint.terms`


class Refinement(NamedTuple):
    """Of the pass, whose factorisation is regularised. Progress is told by the squared decrement."""

    iterations: int = 20
    converged: float = 1e-20  # of the first: what the next one is expected to be, at the end
    diverged: float = 100.0  # times the first: the plan is no minimum
    slow: tuple[float, float] = 1e-4, 1 - 1e-6  # of the last one. Above these, the optimum is not unique
    relief: float = 1e-4  # the factor on the proximal term and on any needless ρ, after slow progress
    reliefs: int = 3  # at most
    needless: float = 1e-6  # of the decrement: with less Σ ρ dz² on the working set, ρ is needlessly large


REFINEMENT = Refinement()


class Adjoint(NamedTuple):
    """The plan and its adjoint pass, in the notation above."""

    exists: bool
    stages: Matrices  # (2, K, width): s and ds
    costates: Matrices  # (2, K, states of the OCP): λ and dλ
    start: Vector  # the gradient by x0, and with input changes then by the previous input
    terms: Matrix  # for each term, the gradients by three of its fields, and σ and dσ
    table: Matrix  # with the disjunctions decided


@entry
def solve_adjoint(
    data: ProblemData, u: Matrix, x: Matrix, by_stage: Matrix, by_cost: float, mu: float
) -> Adjoint:
    """Return the `Adjoint` of a plan, given the loss's gradient by each (x_k, u_k) and by the cost."""
    table = data.table.copy()
    ocp = build_ocp(with_table(data, table))
    z = scalar_array(ocp)
    load_guess(ocp, Guess(u, x, 0), z)
    assign(table, round_disjunctions(table, ocp.levels, values_of_terms(ocp, z))[0])  # the plan's choices
    qp = allocate_qp(ocp, collect_quadratic_cost(ocp), _scales_at(ocp, z), True)
    hinges, it = qp.hinges, qp.it
    found = find_multipliers(qp, z, mu)

    horizon, n, width = ocp.horizon, ocp.n, ocp.n + ocp.m
    stages, costates = np.zeros((2, horizon, width)), np.zeros((2, horizon, n))
    start, terms = np.zeros(n), np.zeros((PASS_SLOPE + 1, table.shape[1]))
    seed, dz, slopes = scalar_array(ocp), scalar_array(ocp), zeros(ocp.arena, 1, hinges.size)[0]
    for k in range(horizon):
        assign(seed[k], by_stage[k])
    if found != FAILED:
        set_cost_gradient(qp.quadratic, it.z, it.gradient)
        _write_costates(qp, it.slope, costates[PLAN])
        _add_negative_curvature(qp)
    exists = found != FAILED and _solve_pass(qp, seed, found == ON_WORKING_SET, dz, slopes)
    if exists:
        _set_pass_gradient(qp, seed, dz)
        _write_costates(qp, slopes, costates[PASS])
        for k in range(horizon):
            assign(stages[PLAN, k], it.z[k, :width])
            assign(stages[PASS, k], dz[k, :width])
            for i in range(n):
                costates[PASS, k, i] += by_cost * costates[PLAN, k, i]
        for i in range(n):
            for j in range(n):
                start[j] += costates[PASS, 0, i] * at(backward_at(ocp, 0), i, j)
        _write_smooth_terms(ocp, flat(it.z), flat(dz), by_cost, terms)
        _write_hinges(qp, found == ON_WORKING_SET, flat(dz), slopes, by_cost, terms)
    keep_alive(table)
    return Adjoint(exists, stages, costates, start, terms, table)


@compact
def _scales_at(ocp: OCP, z: Floats) -> Scales:
    """Return the scales without the steep penalties that a plan does not pay, which would swamp the rest."""
    scales, table = estimate_scales(ocp), ocp.table
    cost = abs(evaluate(ocp, scales, z)[0])
    for t in range(table.shape[1]):
        if table[KIND, t] == SQUARE:
            cost += max(table[B, t], 0.0) * scales.row[int(table[ROW, t])] ** 2
    return with_cost(ocp, scales, min(scales.cost, cost / ocp.horizon))


@compact
def _write_costates(qp: SparseQP, slopes: Floats, costates: Floats) -> None:
    """Add the hinges' slopes to the iterate's gradient, and carry that back.

    The feedback gains change nothing at a stationary point, but stop an unstable plant's errors growing.
    """
    hinges, gradient = qp.hinges, qp.it.gradient
    for h in range(hinges.size):
        add_message(flat(gradient), hinges, h, hinges.sign[h] * slopes[h])
    riccati_backward(qp.ocp, qp.riccati, gradient)
    for k in range(len(costates)):
        assign(costates[k], gradient[k, : qp.ocp.n])


@compact
def _add_negative_curvature(qp: SparseQP) -> None:
    """Add the squares that the convex methods have passed over, and factorise again if there are any."""
    ocp, table, has_any = qp.ocp, qp.ocp.table, False
    for t in range(table.shape[1]):
        if table[KIND, t] == SQUARE and table[B, t] < 0:
            flat(qp.quadratic.precision)[ocp.scalar_of[t]] += table[B, t]
            flat(qp.it.precision)[ocp.scalar_of[t]] += table[B, t]
            has_any = True
    if has_any:
        riccati_factorise(ocp, qp.riccati, qp.it.precision, qp.it.gradient, False)


@compact
def _set_pass_gradient(qp: SparseQP, seed: Floats, dz: Floats) -> None:
    precision = qp.quadratic.precision
    for c in range(0, dz.size, LANES):
        store(qp.it.gradient, 0, c, madd(load(precision, 0, c), load(dz, 0, c), load(seed, 0, c)))


@compact
def _solve_pass(qp: SparseQP, seed: Floats, on_working_set: bool, dz: Floats, slopes: Floats) -> bool:
    """Write dz and the hinges' slopes, by iterative refinement. Return False if that diverges.

    On a working set, the method of multipliers makes the variances exactly zero.
    """
    ocp, hinges, riccati, it = qp.ocp, qp.hinges, qp.riccati, qp.it
    stretch = zeros(ocp.arena, 1, hinges.size)[0]  # each hinge's own dz
    first, decrement, age, reliefs = 0.0, 0.0, 0, 0  # the age is that of the factorisation
    for _ in range(REFINEMENT.iterations):
        _set_pass_gradient(qp, seed, dz)
        for h in range(hinges.size):
            slopes[h] += on_working_set * it.hinge_precision[h] * stretch[h]
            add_message(flat(it.gradient), hinges, h, hinges.sign[h] * slopes[h])
        last, decrement = decrement, riccati_backward(ocp, riccati, it.gradient)
        riccati_forward(ocp, riccati, it.step, False)
        add_row(dz, 0, 1.0, it.step, 0, dz.size)
        for h in range(hinges.size):
            change = residual_change(hinges, h, flat(it.step))
            stretch[h] += change
            slopes[h] += it.hinge_precision[h] * change
        first, age = first if age else decrement, age + 1
        if not decrement or (age > 1 and decrement / last * decrement <= REFINEMENT.converged * first):
            break
        is_slow = age > 2 and REFINEMENT.slow[0] < decrement / last < REFINEMENT.slow[1]
        if is_slow and reliefs < REFINEMENT.reliefs:  # as when an unstable plant has inflated the scales
            if on_working_set:
                _weaken_working_set(qp, stretch, decrement)
            _weaken_proximal_term(qp)
            age, reliefs = 0, reliefs + 1
    return decrement <= REFINEMENT.diverged * first


@compact
def _weaken_working_set(qp: SparseQP, stretch: Floats, decrement: float) -> None:
    """Lower ρ if the bounds are not what lags. The regularisation grows with it, and can swamp the cost."""
    hinges, it, penalty = qp.hinges, qp.it, 0.0
    for h in range(hinges.size):
        penalty += it.hinge_precision[h] * stretch[h] ** 2
    for h in range(hinges.size if penalty < REFINEMENT.needless * decrement else 0):
        add_message(flat(it.precision), hinges, h, -(1 - REFINEMENT.relief) * it.hinge_precision[h])
        it.hinge_precision[h] *= REFINEMENT.relief


@compact
def _weaken_proximal_term(qp: SparseQP) -> None:
    ocp, damping, precision = qp.ocp, qp.riccati.damping, qp.it.precision
    for i in range(ocp.n, ocp.n + ocp.m):
        for k in range(ocp.horizon):
            precision[k, i] -= (1 - REFINEMENT.relief) * damping[i]
        damping[i] *= REFINEMENT.relief
    riccati_factorise(ocp, qp.riccati, precision, qp.it.gradient, False)


@compact
def _write_smooth_terms(ocp: OCP, values: Floats, moves: Floats, by_cost: float, terms: Floats) -> None:
    """Write the columns of squares and prices, and of soft bounds that have no weight and so no hinge."""
    table = ocp.table
    for t in range(table.shape[1]):
        z, dz = values[ocp.scalar_of[t]], moves[ocp.scalar_of[t]]
        if table[KIND, t] == SQUARE:
            error = z - table[A, t]
            terms[SLOPE, t], terms[PASS_SLOPE, t] = table[B, t] * error, table[B, t] * (dz + by_cost * error)
            terms[BY_A, t], terms[BY_B, t] = -terms[PASS_SLOPE, t], error * (dz + by_cost * error / 2)
        elif table[KIND, t] == LINEAR:
            terms[SLOPE, t], terms[PASS_SLOPE, t] = table[A, t], by_cost * table[A, t]
            terms[BY_A, t] = dz + by_cost * z
        elif table[KIND, t] == INTERVAL and table[PENALTY, t] == 0:
            outside = z - min(max(z, table[A, t]), table[B, t])
            terms[BY_PENALTY, t] = np.sign(outside) * (dz + by_cost * outside)


@compact
def _write_hinges(
    qp: SparseQP, on_working_set: bool, moves: Floats, slopes: Floats, by_cost: float, terms: Floats
) -> None:
    """Add each hinge to its term's column. See `qp/penalties` and `qp/newton` for the names."""
    hinges, it = qp.hinges, qp.it
    for h in range(hinges.size):
        t, sign, residual = hinges.term[h], hinges.sign[h], it.residual[h]
        slope, is_two_sided = sign * (slopes[h] + by_cost * it.slope[h]), hinges.centre[h] > 0
        terms[SLOPE, t] += sign * it.slope[h]
        terms[PASS_SLOPE, t] += slope
        terms[BY_A if (it.slope[h] if is_two_sided else sign) < 0 else BY_B, t] -= slope
        if h >= hinges.hard:  # the derivatives by the weight, of the multiplier and of the cost
            share, excess = 1.0 * (residual > 0), max(residual, 0.0)
            if not on_working_set:
                complement = h + hinges.size - hinges.hard
                excess = it.pairs.slack[complement]
                share = excess / it.pairs.multiplier[complement] * it.hinge_precision[h]
            move = residual_change(hinges, h, moves)
            by_weight, by_centre = share * move + by_cost * excess, -move - by_cost * residual
            terms[BY_PENALTY, t] += 2 * by_weight + by_centre if is_two_sided else by_weight
