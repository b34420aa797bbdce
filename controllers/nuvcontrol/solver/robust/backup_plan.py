"""Backup plans for a predictive safety filter: feasible plans that begin with the input an agent wants.

    minimise ‖u_1 − wanted‖²   subject to the plant and the problem's hard constraints

The problem's own costs play no part. Its tightened constraints do, if it has any. What a plan gives up of
those, counted in whole margins, is its *risk*.

Reference: Wabersich and Zeilinger, "A predictive safety filter for learning-based control of constrained
nonlinear dynamical systems", Automatica 129 (2021).
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrix, Vector
from ...modelling.plan import Plan, Status
from ...modelling.problem import Problem
from ...modelling.system import LinearSystem
from .. import dispatch
from ..backend.arena import record_at
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign
from ..core.postsolve import ContradictoryInputs, Outcome, evaluate_trajectory, is_usable, no_outcome
from ..data import Guess, ProblemData, shifted, with_table
from ..mip.beam_search import beam_search
from ..mip.disjunctions import columns_of
from ..mip.settings import SEARCH
from ..qp.interior_point import GRADIENT, PRECISION, minimise_convex
from ..qp.predictor_corrector import CONVERGED
from ..qp.solve import DEFAULT_ITERATIONS, solve_convex
from ..table import EITHER, FIELDS, INTERVAL, KIND, PENALTY, ROW, SQUARE, STEP, A, B
from ..terms import Terms, terms_of, with_terms
from .tightening import is_hard_box


class Tuning(NamedTuple):
    # Weights for continuous inputs, each on a variable in units of its half range. A whole margin costs 1.
    first_input: float = 0.03  # on the distance from the wanted input: small, so that margins come first
    centring: float = 3e-9  # on the distance from the middle of each box: too small to move the first input
    later_inputs: float = 3e-11  # keeps later inputs determined if they have no box
    # Discrete inputs.
    warm_widths: tuple[int, int] = 2, 24  # of beams from the previous plan; the first nearly always succeeds
    cold_width: int = 150  # of the beam that starts from the relaxation
    tolerated_risk: float = 0.05  # that an input may add to the least possible, and still be let through
    infeasible_iterations: int = 40  # in which to look for the least violation, if no input is safe


TUNING = Tuning()


class Request(NamedTuple):
    """What the agent wants in this step."""

    wanted: Vector
    size: Vector  # half the range of each input, in which distances are measured
    options: Matrix  # if the inputs are discrete, all that there are, the nearest to `wanted` first


@entry
def find_backup(
    address: int, data: ProblemData, stated: int, price: float, previous: Guess, risk: float
) -> Outcome:
    """Return a backup plan for a linear plant, which is not feasible if `solve_backup` has to go on.

    The terms after the first `stated` are margins, a whole one of which costs `price`. The `previous` plan,
    whose `risk` is given, may be empty.
    """
    request, horizon = record_at(address, Request), len(data.w)
    free = with_table(data, constraints_of(data.table, stated, price))
    u, x = shifted(previous.u, horizon, previous.shift), shifted(previous.x, horizon, previous.shift)
    guess, has_margins = Guess(u, x, 0), stated < data.table.shape[1]
    # Discrete or risky plans seldom keep all of their margins when they are shifted.
    if len(u) and not (has_margins and (len(request.options) or risk > TUNING.tolerated_risk)):
        outcome = _begun_with(free, request.wanted, u.copy(), len(request.options) > 0)
        if is_usable(outcome) and outcome.cost == 0 and _begins_with(outcome.u, request.wanted, 1e-9):
            return outcome
    if len(request.options):
        return _discrete_backup(free, request.options, guess, risk)
    table = with_distance(free.table, request.wanted, request.size, len(data.x0), horizon)
    for kind in table[KIND]:
        if kind >= EITHER:
            return no_outcome()
    outcome, exit_flag, _, _, _ = solve_convex(with_table(data, table), guess, DEFAULT_ITERATIONS)
    return outcome if exit_flag == CONVERGED else no_outcome()


def solve_backup(problem: Problem, request: Request, previous: Plan | None) -> Plan:
    """Return a backup plan by `solve`: for a nonlinear plant, or where `find_backup` has found none."""
    terms, first_row = terms_of(problem), problem.system.stacked.A.shape[1]
    constraints = constraints_of(terms.table, terms.stated, terms.margin_price)

    def solve(table: Floats, limit: int | None = None) -> Plan:
        spans, convex = (slice(0, table.shape[1]),), table[KIND].max(initial=0) < EITHER
        changed = with_terms(problem, Terms(table, terms.rows, terms.levels, (), convex, spans))
        return dispatch(changed, "auto", previous, 1, limit, 1.0)

    if not len(request.options):
        return solve(with_distance(constraints, request.wanted, request.size, first_row, problem.horizon))
    plans = []
    for option in () if isinstance(problem.system, LinearSystem) else request.options:
        with suppress(ContradictoryInputs):  # it is not a legal input at this step
            plan = solve(with_first_input(constraints, option, first_row))
            plans += [plan] * (plan.status is Status.FEASIBLE)
        if plans and plans[-1].cost <= TUNING.tolerated_risk:
            return plans[-1]
    if not plans:
        return solve(constraints, TUNING.infeasible_iterations)
    least = min(plan.cost for plan in plans)
    return next(plan for plan in plans if plan.cost <= least + TUNING.tolerated_risk)


@builder
def _begun_with(data: ProblemData, first: Floats, u: Floats, is_discrete: bool) -> Outcome:
    """Simulate u with another first input. A discrete one is swapped with the next equal one."""
    for k in range(len(u) if is_discrete else 0):
        if _begins_with(u[k:], first, 0.0):
            assign(u[k], u[0])
            break
    assign(u[0], first)
    return evaluate_trajectory(data, u, u[:0])[0]


@compact
def _begins_with(u: Floats, first: Floats, tolerance: float) -> bool:
    differs = False
    for j in range(len(first)):
        differs |= abs(u[0, j] - first[j]) > tolerance * abs(first[j])
    return not differs


@builder
def _discrete_backup(free: ProblemData, options: Floats, guess: Guess, risk: float) -> Outcome:
    """Return a feasible plan that begins with the first row of `options` that allows one at little risk."""
    # If some risk is likely, the plan of least risk spares trying every first input for it.
    safest = (
        _search(free, guess, risk, False) if len(guess.u) and risk > TUNING.tolerated_risk else no_outcome()
    )
    allowed, best = TUNING.tolerated_risk + (safest.cost if is_usable(safest) else 0.0), no_outcome()
    for i in range(len(options)):
        option = options[i]
        if is_usable(safest) and _begins_with(safest.u, option, 0.0):
            return safest
        if len(guess.u):
            assign(guess.u[0], option)
        fixed = with_table(free, with_first_input(free.table, option, len(free.x0)))
        outcome = _search(fixed, guess, risk, not (is_usable(best) or is_usable(safest)))
        if is_usable(outcome) and outcome.cost <= allowed:
            return outcome
        if is_usable(outcome) and not (is_usable(best) and best.cost <= outcome.cost + TUNING.tolerated_risk):
            best = outcome
    return best


@builder
def _search(data: ProblemData, guess: Guess, risk: float, cold_start: bool) -> Outcome:
    """Run ever wider beams, until one finds a plan, or has ended without having been full."""
    none = np.empty((0, 0))
    if len(guess.u):
        # After a risky plan, a narrow beam would say little about the least risk.
        for i in range(1 if risk > TUNING.tolerated_risk else 0, len(TUNING.warm_widths)):
            width = TUNING.warm_widths[i]
            outcome, found, crowded = beam_search(
                data, guess, none, SEARCH.warm, risk, width, width, False, np.inf
            )
            if found and is_usable(outcome):
                return outcome
            if not crowded:
                return no_outcome()
        if not cold_start:
            return no_outcome()
    relaxation = minimise_convex(data, DEFAULT_ITERATIONS, SEARCH.warm, True)
    if relaxation.exit_flag != CONVERGED:
        return no_outcome()
    surrogates, width = relaxation.details[PRECISION : GRADIENT + 1], TUNING.cold_width
    outcome, found, _ = beam_search(data, guess, surrogates, 0.0, 0.0, width, width, True, np.inf)
    return outcome if found else no_outcome()


@entry
def constraints_of(table: Matrix, stated: int, price: float) -> Matrix:
    """Return the hard terms, and the tightened ones at a price of 1 for a whole margin."""
    kept, count = np.empty(table.shape[1], np.int64), 0
    for t in range(table.shape[1]):
        kept[count] = t
        count += t >= stated or table[PENALTY, t] == np.inf
    constraints = columns_of(table, kept[:count])
    for t in range(count):
        constraints[PENALTY, t] /= price
    return constraints


@entry
def with_distance(table: Matrix, wanted: Vector, size: Vector, first_row: int, horizon: int) -> Matrix:
    """Add the cost of the first input's distance from `wanted`.

    After that a plan keeps near the middle of each box, so that it may stay feasible after the next input.
    """
    boxes, t = 0, table.shape[1]
    for box in range(table.shape[1]):
        boxes += is_hard_box(table, box)
    whole = _extended(table, horizon * len(wanted) + boxes)
    for k in range(horizon):
        for j in range(len(wanted)):
            weight = (TUNING.later_inputs if k else TUNING.first_input) / size[j] ** 2
            t = _append(whole, t, SQUARE, k, first_row + j, wanted[j], weight)
    for box in range(table.shape[1]):
        if is_hard_box(table, box):
            k, row, half = int(table[STEP, box]), int(table[ROW, box]), (table[B, box] - table[A, box]) / 2
            t = _append(whole, t, SQUARE, k, row, table[A, box] + half, TUNING.centring / half**2)
    return whole


@entry
def with_first_input(table: Matrix, first: Vector, first_row: int) -> Matrix:
    """Add the hard constraint that the first input is this one."""
    whole, t = _extended(table, len(first)), table.shape[1]
    for j in range(len(first)):
        whole[PENALTY, t] = np.inf
        t = _append(whole, t, INTERVAL, 0, first_row + j, first[j], first[j])
    return whole


@builder
def _extended(table: Floats, added: int) -> Floats:
    whole = np.zeros((FIELDS, table.shape[1] + added))
    for field in range(FIELDS):
        assign(whole[field], table[field])
    return whole


@inline
def _append(table: Floats, t: int, kind: int, step: int, row: int, a: float, b: float) -> int:
    table[KIND, t], table[STEP, t], table[ROW, t], table[A, t], table[B, t] = kind, step, row, a, b
    return t + 1
