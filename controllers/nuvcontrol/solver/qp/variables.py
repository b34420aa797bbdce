"""The primal and dual variables of the convex methods, and how far they are from the optimum."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..backend.arena import arena_record, zeros
from ..backend.compile import compact, inline, reduction
from ..backend.simd import LANES, broadcast, flat, lane_sum, load, madd
from ..core.ocp import OCP, scalar_array
from ..core.riccati import Riccati, allocate_riccati
from ..core.scaling import Scales
from .penalties import EQUALITY, Hinges, QuadraticCost, collect_hinges, residual_at


class Pairs(NamedTuple):
    """Complementary slacks and multipliers: (s, λ) for each hinge, then (t, ν) for each soft one."""

    size: int
    slack: Floats
    multiplier: Floats
    slack_step: Floats
    multiplier_step: Floats
    inverse_multiplier: Floats
    inverse_slack: Floats
    target: Floats  # the product that the step aims at, over the multiplier


class Iterate(NamedTuple):
    """A trajectory and its multipliers, with the working arrays of one pass."""

    # Scalar arrays:
    z: Floats
    step: Floats
    precision: Floats
    gradient: Floats
    # One number for each hinge:
    residual: Floats  # updated by the steps, so that it escapes the rounding of a large z
    slope: Floats  # λ − centre, stored apart from λ, in which a large centre would swamp it
    hinge_precision: Floats
    work: Floats
    pairs: Pairs


class SparseQP(NamedTuple):
    """A convex problem in stage form, with the factorisation and the iterate that a method works on."""

    ocp: OCP
    quadratic: QuadraticCost
    hinges: Hinges
    scales: Scales
    riccati: Riccati
    it: Iterate


class Residuals(NamedTuple):
    """How far an iterate is from the optimum."""

    cost: float
    gap: float  # between the cost and the Lagrangian, summed in absolute value over the hinges
    violation: float  # the largest residual of a hard constraint, in its tolerances
    weighted_violation: float  # Σ slope × residual over the hard ones, which diverges if they are infeasible


@compact
def allocate_qp(ocp: OCP, quadratic: QuadraticCost, scales: Scales, with_pairs: bool) -> SparseQP:
    hinges = collect_hinges(ocp, scales)
    count = 2 * hinges.size - hinges.hard if with_pairs else 0
    v, w = zeros(ocp.arena, 7, count), zeros(ocp.arena, 4, hinges.size)
    z, step = scalar_array(ocp), scalar_array(ocp)
    pairs = arena_record(ocp.arena, Pairs(count, v[0], v[1], v[2], v[3], v[4], v[5], v[6]))
    precision, gradient = scalar_array(ocp), scalar_array(ocp)
    it = arena_record(ocp.arena, Iterate(z, step, precision, gradient, w[0], w[1], w[2], w[3], pairs))
    return SparseQP(ocp, quadratic, hinges, scales, allocate_riccati(ocp), it)


@compact
def update_hinge_residuals(hinges: Hinges, it: Iterate) -> None:
    z = flat(it.z)
    for h in range(hinges.size):
        it.residual[h] = residual_at(hinges, h, z)


@inline
def quadratic_cost_at(quadratic: QuadraticCost, z: Floats) -> float:
    sums = broadcast(0.0)
    for c in range(0, z.size, LANES):
        error = madd(-1.0, load(quadratic.mean, 0, c), load(z, 0, c))
        sums = madd(madd(load(quadratic.precision, 0, c), error, 0.0), madd(0.5, error, 0.0), sums)
        sums = madd(load(quadratic.price, 0, c), load(z, 0, c), sums)
    return quadratic.constant + lane_sum(sums)


@reduction
def measure_residuals(quadratic: QuadraticCost, hinges: Hinges, it: Iterate) -> Residuals:
    cost, gap, violation, weighted_violation = quadratic_cost_at(quadratic, it.z), 0.0, 0.0, 0.0
    for h in range(hinges.hard):
        dual = it.slope[h] * it.residual[h]
        weighted_violation += dual
        gap += abs(dual)
        violation = max(violation, it.residual[h] / hinges.tolerance[h])
    for soft in range(hinges.size - hinges.hard):
        i = np.uint64(hinges.hard + soft)
        equality, residual = hinges.centre[i] == EQUALITY, it.residual[i]
        dual = it.slope[i] * residual
        penalty = (
            0.0 if equality else ((hinges.weight[i] if residual > 0 else 0.0) - hinges.centre[i]) * residual
        )
        cost += penalty
        gap += abs(penalty - dual)
        weighted_violation += dual if equality else 0.0
        violation = max(violation, abs(residual) / hinges.tolerance[i] if equality else 0.0)
    return Residuals(cost, gap, violation, weighted_violation)
