"""Backward filtering, forward deciding (BFFD), with random restarts.

Each pass runs the Riccati recursion backward for the present messages, decides the inputs on their levels
going forward (`forward_deciding`), and updates the messages from the result (`deciding_updates`). So every
pass gives legal inputs.

When the best trajectory has not improved for some passes, the messages are reset and a new *attempt* begins.
Later attempts draw their settings at random, so that no one setting has to suit every plant. Until a
trajectory is feasible, the best is the one whose first violation is latest, and passes keep its inputs up to
some steps before that. Afterwards the best is the cheapest, and each feasible pass raises the costs' weight.

Reference: Li and Loeliger, "Backward Filtering Forward Deciding in Linear Non-Gaussian State Space Models",
AISTATS, 2024. The restarts are not theirs.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.compile import entry, inline, kernel
from ..backend.simd import add_row, clear, copy, flat
from ..core.ocp import OCP, build_ocp, scalar_array, values_of_terms
from ..core.postsolve import Outcome, distance, evaluate, evaluate_outcome, load_guess, roll_out, tolerance
from ..core.riccati import allocate_riccati, riccati_backward, riccati_factorise, unspecialised
from ..core.scaling import Scales, estimate_scales
from ..data import Guess, ProblemData
from ..qp.penalties import collect_quadratic_cost, set_cost_messages
from ..table import PENALTY, STEP
from .deciding_updates import (
    PriorState,
    allocate_prior_state,
    draw_sides,
    reset_messages,
    start_from_guess,
    update_messages,
)
from .forward_deciding import Weights, decide_on_levels, list_decisions, uniform
from .settings import DECIDING
from .updates import LastPass, send_messages

_factorise, _backward = unspecialised(riccati_factorise), unspecialised(riccati_backward)


class DecidingResult(NamedTuple):
    outcome: Outcome  # of the best trajectory
    passes: int
    best_pass: int  # which of them made it, from 1
    attempt_start: int  # the first pass of the last attempt
    last: LastPass


class Attempt(NamedTuple):
    box_weight: float
    temperature: float
    look_back: int
    draws_sides: bool


class Merit(NamedTuple):
    """How good a trajectory is."""

    first_violation: int  # a step, or the horizon if it is feasible
    penalty: float  # its cost if it is feasible, and otherwise its largest violation


@entry
def run_deciding(data: ProblemData, guess: Guess, limit: int, patience: int) -> DecidingResult:
    """Make at most `limit` passes, and at most `patience` after the best one if that is feasible.

    The first pass follows the guess for as far as that reaches. The guess alone seeds the random numbers.
    """
    ocp = build_ocp(data)
    horizon, scales, riccati = ocp.horizon, estimate_scales(ocp), allocate_riccati(ocp)
    z, best = scalar_array(ocp), scalar_array(ocp)
    precision, gradient = scalar_array(ocp), scalar_array(ocp)
    fixed_precision, fixed_gradient = scalar_array(ocp), scalar_array(ocp)
    set_cost_messages(ocp, collect_quadratic_cost(ocp), scales, fixed_precision, fixed_gradient)
    priors, generator = allocate_prior_state(ocp, scales), np.full(1, _seed(guess.u))
    decisions = list_decisions(ocp, priors.terms, priors.size)
    contradiction = roll_out(ocp, scales, riccati, z, False)[0]
    guessed = min(horizon, max(len(guess.u) - guess.shift, 0))
    if guessed:
        load_guess(ocp, guess, best)

    best_merit, attempt, cost_weight = Merit(-1, np.inf), _draw_attempt(generator, 0), 0.0
    passes, best_pass, attempts, attempt_start, since_improvement = 0, 0, 0, 0, DECIDING.restart_after
    while passes < limit and contradiction < 0:
        if since_improvement < DECIDING.restart_after:
            update_messages(ocp, priors, flat(z), cost_weight)
        else:
            attempt, cost_weight = _draw_attempt(generator, attempts), DECIDING.cost_weight / scales.cost
            reset_messages(ocp, scales, priors, attempt.box_weight, cost_weight)
            start_from_guess(ocp, priors, flat(best), 0 if attempts else guessed)
            if attempt.draws_sides:
                draw_sides(ocp, priors, generator)
            attempts, attempt_start, since_improvement = attempts + 1, passes + 1, 0

        for target, fixed in (precision, fixed_precision), (gradient, fixed_gradient):
            clear(target)
            add_row(target, 0, cost_weight, fixed, 0, fixed.size)
        send_messages(ocp, priors.messages.mean, priors.messages.variance, flat(precision), flat(gradient))
        _factorise(ocp, riccati, precision, gradient, True)
        _backward(ocp, riccati, gradient)
        kept = best_merit.first_violation - attempt.look_back if best_merit.first_violation < horizon else 0
        weights = Weights(cost_weight, attempt.temperature)
        decide_on_levels(
            ocp, riccati, decisions, priors.messages, weights, generator, best, kept if passes else guessed, z
        )
        passes, since_improvement = passes + 1, since_improvement + 1

        merit = _merit(ocp, scales, priors, z)
        feasible = merit.first_violation == horizon
        further = merit.first_violation > best_merit.first_violation
        cheaper = merit.first_violation == best_merit.first_violation and merit.penalty < best_merit.penalty
        if further or cheaper:
            since_improvement = 0 if further or feasible else since_improvement
            best_merit, best_pass = merit, passes
            copy(best, z)
        if feasible:
            warm = guessed and passes == 1
            growth = DECIDING.warm_cost_growth ** uniform(generator) if warm else DECIDING.cost_growth
            cost_weight = min(growth * cost_weight, 1e6 / scales.cost)  # stays finite
        if best_merit.first_violation == horizon and passes >= best_pass + patience:
            break

    outcome = evaluate_outcome(ocp, scales, best, contradiction)
    values = values_of_terms(ocp, z)
    last = LastPass(priors.messages.mean, priors.messages.variance, values, np.zeros(len(values)))
    return DecidingResult(outcome, passes, best_pass, attempt_start, last)


@inline
def _seed(guess_u: Floats) -> int:
    """Hash where the inputs rise, so that the steps of a loop do not all make the same attempts."""
    seed = 1
    for k in range(1, len(guess_u)):
        seed = 31 * seed + (guess_u[k, 0] > guess_u[k - 1, 0])
    return seed


@inline
def _draw_attempt(generator: Ints, earlier: int) -> Attempt:
    if not earlier:
        return Attempt(DECIDING.box_weight, DECIDING.temperature, DECIDING.look_back, False)
    return Attempt(
        DECIDING.box_weight * DECIDING.box_weight_range ** (2 * uniform(generator) - 1),
        DECIDING.temperature * DECIDING.temperature_range ** (2 * uniform(generator) - 1),
        int(DECIDING.look_back * (1 + DECIDING.look_back_growth * earlier) ** uniform(generator)),
        uniform(generator) < DECIDING.sides_drawn,
    )


@kernel
def _merit(ocp: OCP, scales: Scales, priors: PriorState, z: Floats) -> Merit:
    cost, violation, feasible = evaluate(ocp, scales, z)
    if feasible:
        return Merit(ocp.horizon, cost)
    table, values, first_violation = ocp.table, flat(z), ocp.horizon - 1
    for t in priors.terms:
        if table[PENALTY, t] == np.inf and table[STEP, t] < first_violation:
            value = values[ocp.scalar_of[t]]
            if distance(table, ocp.levels, t, value) >= min(tolerance(priors.size[t], value), violation):
                first_violation = int(table[STEP, t])
    return Merit(first_violation, violation)
