"""The Newton step of the primal-dual interior-point method, reduced to one Gaussian pass.

A hinge of `penalties.py` has a multiplier λ in (0, weight), its complement ν = weight − λ, and positive
slacks with g = t − s. On the central path s λ = t ν = μ. Linearise these equations and eliminate the slacks:

    Δλ = (g + Δg − e) / v,    with  v = s / λ + t / ν  and  e = μ / ν − μ / λ.

A hard inequality has no t and no ν. What is left of the KKT system is a linear-quadratic OCP for Δz, in which
the hinge adds the precision 1 / v and the gradient λ + (g − e) / v. The Riccati recursion solves it.

So v is the unknown variance of a NUV prior. The paper's update sets it from the residual alone, to |g| / γ.
This one also knows the multiplier, and converges in tens of passes where that takes hundreds.

The system is regularised on both sides, as in the proximal method of multipliers: a small precision on the
inputs' steps, and a small variance added to v. Both act on steps only, and so do not move the solution.

Reference: Wright, "Primal-Dual Interior-Point Methods", SIAM, 1997, chapter 11.
"""

from ..backend.compile import inline, kernel, reduction
from ..backend.simd import LANES, add_row, broadcast, flat, lane_max, lane_sum, load, madd, maximum
from ..core.ocp import OCP, add_curvature_gradient
from ..core.riccati import Riccati, riccati_backward, riccati_factorise, riccati_forward
from ..core.scaling import TINY
from .penalties import DAMPING, Hinges, add_message, residual_change, set_cost_gradient, set_cost_precision
from .settings import INTERIOR_POINT
from .variables import Iterate, Pairs, SparseQP


@kernel
def factorise(qp: SparseQP, mu: float, stage_cost: float, regularisation: float) -> None:
    """Factorise the KKT system. `regularisation` multiplies the variance that is added to each v."""
    ocp, quadratic, hinges, scales, riccati, it = qp
    pairs, variance = it.pairs, it.hinge_precision  # it is inverted in place
    for i in range(pairs.size):
        both = 1 / (pairs.slack[i] * pairs.multiplier[i])
        pairs.inverse_multiplier[i] = pairs.slack[i] * both
        pairs.inverse_slack[i] = pairs.multiplier[i] * both
    for h in range(hinges.size):
        variance[h] = pairs.slack[h] * pairs.inverse_multiplier[h]
    soft = variance[hinges.hard :]
    t, inverse_nu = pairs.slack[hinges.size :], pairs.inverse_multiplier[hinges.size :]
    for h in range(hinges.size - hinges.hard):
        soft[h] += t[h] * inverse_nu[h]
    for h in range(hinges.size):
        cost = max(stage_cost, abs(it.slope[h]) * hinges.scale[h])
        added = regularisation * INTERIOR_POINT.min_variance * hinges.scale[h] ** 2
        it.hinge_precision[h] = cost / (variance[h] * cost + added)  # 1 / (v + added / cost)

    proximal = DAMPING * stage_cost + INTERIOR_POINT.proximal * min(mu, stage_cost)
    set_cost_precision(ocp, quadratic, scales, proximal, riccati, it.precision)
    precision = flat(it.precision)
    for h in range(hinges.size):
        add_message(precision, hinges, h, it.hinge_precision[h])
    riccati_factorise(ocp, riccati, it.precision, it.gradient, False)


@kernel
def set_targets(pairs: Pairs, mu: float, correction: float) -> None:
    """Aim every product at μ, less that share of the last direction's second-order term Δs Δλ."""
    for i in range(pairs.size):
        second_order = pairs.slack_step[i] * pairs.multiplier_step[i]
        pairs.target[i] = (mu - correction * second_order) * pairs.inverse_multiplier[i]


@inline
def set_lagrangian_gradient(qp: SparseQP) -> None:
    """Write the gradient at `it.z`, with each slope moved by `it.work` times its hinge's precision."""
    ocp, quadratic, hinges, _, riccati, it = qp
    set_cost_gradient(quadratic, it.z, it.gradient)
    add_curvature_gradient(ocp, it.z, it.gradient, riccati.vectors)
    gradient = flat(it.gradient)
    for h in range(hinges.size):
        add_message(gradient, hinges, h, hinges.sign[h] * (it.slope[h] + it.work[h] * it.hinge_precision[h]))


@kernel
def newton_direction(qp: SparseQP) -> float:
    """Compute the steps of z and of the pairs, and leave Δg in `it.work`. Return the squared decrement."""
    ocp, _, hinges, _, riccati, it = qp
    pairs, count, hard = it.pairs, hinges.size, hinges.hard
    for h in range(count):
        it.work[h] = it.residual[h] + pairs.target[h]  # g − e
    soft, complement = it.work[hard:], pairs.target[count:]
    for h in range(count - hard):
        soft[h] -= complement[h]
    set_lagrangian_gradient(qp)
    decrement = riccati_backward(ocp, riccati, it.gradient)
    riccati_forward(ocp, riccati, it.step, False)

    step = flat(it.step)
    for h in range(count):
        change = residual_change(hinges, h, step)
        pairs.multiplier_step[h] = (it.work[h] + change) * it.hinge_precision[h]
        it.work[h] = change
    soft, complement = pairs.multiplier_step[hard:], pairs.multiplier_step[count:]
    for h in range(count - hard):
        complement[h] = -soft[h]
    for i in range(pairs.size):
        growth = 1 + pairs.multiplier_step[i] * pairs.inverse_multiplier[i]
        pairs.slack_step[i] = pairs.target[i] - pairs.slack[i] * growth
    return decrement


@kernel
def step_to_boundary(pairs: Pairs) -> float:
    """Return the step length at which the first slack or multiplier reaches zero."""
    fastest = broadcast(TINY)
    for c in range(0, pairs.size, LANES):
        slack_rate = madd(load(pairs.slack_step, 0, c), load(pairs.inverse_slack, 0, c), 0.0)
        multiplier_rate = madd(load(pairs.multiplier_step, 0, c), load(pairs.inverse_multiplier, 0, c), 0.0)
        fastest = maximum(maximum(madd(-1.0, slack_rate, 0.0), madd(-1.0, multiplier_rate, 0.0)), fastest)
    return 1 / lane_max(fastest)


@reduction
def complementarity_after(pairs: Pairs, length: float) -> float:
    """Return Σ slack × multiplier after a step of that length."""
    total = 0.0
    for i in range(pairs.size):
        slack = pairs.slack[i] + length * pairs.slack_step[i]
        total += slack * (pairs.multiplier[i] + length * pairs.multiplier_step[i])
    return total


@kernel
def take_step(hinges: Hinges, it: Iterate, length: float) -> None:
    pairs = it.pairs
    add_row(it.z, 0, length, it.step, 0, it.z.size)
    for h in range(hinges.size):
        it.residual[h] += length * it.work[h]
    for h in range(hinges.size):
        it.slope[h] += length * pairs.multiplier_step[h]
    for i in range(pairs.size):
        pairs.slack[i] += length * pairs.slack_step[i]
    for i in range(pairs.size):
        pairs.multiplier[i] += length * pairs.multiplier_step[i]


@inline
def decrement_from_regularisation(ocp: OCP, riccati: Riccati, it: Iterate) -> float:
    """Return the part of the squared decrement that is due to the Riccati recursion's own regularisation."""
    sums = broadcast(0.0)
    for k in range(ocp.horizon):
        for c in range(0, ocp.n + ocp.m, LANES):
            on_inputs = madd(load(ocp.masks, 1, c), load(riccati.regularisation, k, c), 0.0)
            regularisation = madd(load(ocp.masks, 0, c), load(riccati.regularisation, k + 1, c), on_inputs)
            sums = madd(madd(regularisation, load(it.step, k, c), 0.0), load(it.step, k, c), sums)
    return lane_sum(sums)
