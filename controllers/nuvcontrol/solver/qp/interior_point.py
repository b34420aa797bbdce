"""The primal-dual interior-point method, for a convex problem or the convex relaxation of another.

    starting_point.py       the first iterate
    predictor_corrector.py  Mehrotra's iteration, on the Newton steps of newton.py
    duality_gap.py          a lower bound from the multipliers, which certifies the plan

One run is nearly always enough. If its plan cannot be certified, a run that converged is continued to a
higher accuracy, and any other is restarted with the scales that it has found and a larger barrier parameter.
The best plan and the best bound of all runs are kept.

Reference: Rao, Wright and Rawlings, "Application of interior-point methods to model predictive control",
Journal of Optimization Theory and Applications 99(3), 1998.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrix
from ...modelling.passes import Stage
from ..backend.compile import builder, entry, inline
from ..backend.simd import copy, flat
from ..core.ocp import build_ocp, deviation_ocp, scalar_array
from ..core.postsolve import Evaluation, Outcome, unpack_outcome
from ..core.scaling import estimate_scales, with_cost
from ..data import ProblemData, report
from ..table import ROW
from .duality_gap import (
    CLOSED_LOOP,
    OPEN_LOOP,
    Bound,
    dual_bound,
    is_certified,
    primal_solution,
    unless_refuted,
)
from .penalties import collect_quadratic_cost
from .predictor_corrector import CONVERGED, INFEASIBLE, ITERATION_LIMIT, STALLED, iterate
from .settings import INTERIOR_POINT
from .starting_point import centre_pairs, initial_trajectory, raise_scales
from .variables import SparseQP, allocate_qp, measure_residuals

VALUE, PRECISION, GRADIENT, SCALE = range(4)  # the rows of `Solution.details`


class Solution(NamedTuple):
    """The result of the interior-point method."""

    outcome: Outcome
    exit_flag: int  # CONVERGED only if `bound` certifies the outcome or, for a relaxation, the run converged
    iterations: int
    bound: float  # on the cost of any feasible plan; −inf if there is none
    cost_scale: float
    # For a relaxation, a column for each term: its scalar's VALUE before postsolve, the PRECISION and the
    # GRADIENT at zero of its hinges' last message, and its row's SCALE.
    details: Matrix


def solve_interior_point(
    data: ProblemData, limit: int, temperature: float = 0.0, relaxation: bool = False
) -> Solution:
    """Solve a convex problem in at most `limit` iterations."""
    solution = minimise_convex(data, limit, temperature, relaxation)
    report(Stage.GUIDE if temperature else Stage.INTERIOR, solution.iterations, data, temperature)
    return solution


def solve_relaxation(data: ProblemData, limit: int, temperature: float = 0.0) -> Solution:
    """Solve a problem with each term relaxed to its convex hull, and fill in `Solution.details`.

    A positive `temperature` stops on the central path, where μ is that share of the cost of one step. The
    messages there are a smooth quadratic model of the problem around its solution.
    """
    return solve_interior_point(data, limit, temperature, relaxation=True)


@entry
def minimise_convex(data: ProblemData, limit: int, temperature: float, relaxation: bool) -> Solution:
    """The method behind `solve_interior_point`. Compiled code calls it directly, and is not traced."""
    ocp = build_ocp(data)
    qp = allocate_qp(ocp, collect_quadratic_cost(ocp), estimate_scales(ocp), True)
    (_, quadratic, hinges, scales, riccati, it), defects = qp, deviation_ocp(ocp).disturbance
    bound, first_cost_scale = Bound(quadratic.least, 0.0), scales.cost
    best, best_z = Evaluation(np.inf, np.inf, False, -1), scalar_array(ocp)
    rollout = OPEN_LOOP if temperature > 0 else CLOSED_LOOP  # a smoothed solution is never applied

    initial_trajectory(qp)
    centre_pairs(qp, 1.0)
    passes, runs, accuracy, regularisation, continued = 1, 0, INTERIOR_POINT.accuracy, 1.0, False
    while True:
        left, zero_cost = limit - passes, INTERIOR_POINT.zero_cost * min(1.0, scales.cost)
        exit_flag, iterations = iterate(qp, left, temperature, accuracy, zero_cost, regularisation, continued)
        passes, runs = passes + iterations, runs + 1
        new_bound = dual_bound(qp, defects) if iterations else bound
        z = it.gradient  # is free until the next pass
        evaluation = primal_solution(qp, z, rollout)
        if relaxation or runs == 1 or not _is_better(best, evaluation):
            best = evaluation
            copy(best_z, z)
        bound = unless_refuted(bound, best, first_cost_scale)
        if unless_refuted(new_bound, best, first_cost_scale).value > bound.value:
            bound = new_bound

        if relaxation:
            solved = exit_flag == CONVERGED
        else:
            solved = best.feasible and is_certified(ocp, scales, best_z, best.cost, bound)
        infeasible = exit_flag == INFEASIBLE or evaluation.contradiction >= 0
        most_runs = INTERIOR_POINT.relaxation_runs if relaxation else INTERIOR_POINT.runs
        if solved or infeasible or passes >= limit or runs >= most_runs:
            break

        raise_scales(qp)
        continued = exit_flag == CONVERGED and not continued
        accuracy = INTERIOR_POINT.accuracy / (INTERIOR_POINT.escalation if continued else 1.0)
        # Most failures come from messages that are too stiff.
        regularisation = INTERIOR_POINT.escalation * (regularisation if continued else 1.0)
        if not continued:
            scales = with_cost(ocp, scales, abs(measure_residuals(quadratic, hinges, it).cost) / ocp.horizon)
            qp = SparseQP(ocp, quadratic, hinges, scales, riccati, it)
            centre_pairs(qp, INTERIOR_POINT.escalation ** float(runs))

    if solved or not infeasible:
        exit_flag = CONVERGED if solved else ITERATION_LIMIT if passes >= limit else STALLED
    details = _details(qp) if relaxation else np.zeros((4, 0))
    return Solution(unpack_outcome(ocp, best_z, best), exit_flag, passes, bound.value, scales.cost, details)


@inline
def _is_better(one: Evaluation, other: Evaluation) -> bool:
    if one.feasible and other.feasible:
        return one.cost < other.cost
    return one.feasible or (not other.feasible and one.violation < other.violation)


@builder
def _details(qp: SparseQP) -> Floats:
    ocp, _, hinges, scales, _, it = qp
    table, z = ocp.table, flat(it.z)
    details = np.zeros((4, table.shape[1]))
    for t in range(table.shape[1]):
        details[VALUE, t], details[SCALE, t] = z[ocp.scalar_of[t]], scales.row[int(table[ROW, t])]
    for h in range(hinges.size):
        t = hinges.term[h]
        details[PRECISION, t] += it.hinge_precision[h]
        details[GRADIENT, t] += hinges.sign[h] * it.slope[h] - it.hinge_precision[h] * details[VALUE, t]
    return details
