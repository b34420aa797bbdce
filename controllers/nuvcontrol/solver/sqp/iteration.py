"""Sequential quadratic programming (SQP) with a line search: a local optimum under convex terms.

Each iteration does the following.

1. Solve the quadratic subproblem about the iterate. Its Hessian is that of the costs alone (Gauss–Newton)
   while they fall quickly, and otherwise that of the Lagrangian, with the curvature of f and h (Newton).
2. Backtrack along its step until the merit function falls below the largest of its last few values.
3. Adapt the Levenberg–Marquardt damping to how well the decrease was predicted. It acts as a trust region.

Once the steps promise little, heavy damping leaves only what closes the defects. A step that is short enough
is the last, and is not evaluated: it leaves defects of only its square.

References: Nocedal and Wright, Numerical Optimization, chapter 18; Grippo, Lampariello and Lucidi, "A
nonmonotone line search technique for Newton's method", 1986.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Matrix, Vector
from ...modelling.integration import ACCURACY
from ..backend.arena import arena_record, borrowed, count_work, empty, keep_alive, record_at, zeros
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign, flat
from ..mip.disjunctions import columns_of, terms_in_force
from ..table import KIND, LINEAR, PENALTY, ROW
from . import programs as P
from .linearised_ocp import Subproblem, arena_size
from .nlp import (
    NLP,
    Iterate,
    NonlinearData,
    allocate_iterate,
    arena_for,
    build_nlp,
    clip_inputs,
    linearise,
    matrices,
    set_curvature,
    set_price,
    vectors,
    widen_sizes,
)
from .pricing import (
    COST,
    COST_SIZE,
    FEASIBLE,
    PRICE_ROWS,
    RELATIVE,
    SENSITIVITY,
    SIZES,
    TOTALS,
    VALUES,
    VIOLATIONS,
)
from .settings import ITERATION, SUBPROBLEM
from .subproblem import solve_subproblem


class Tolerances(NamedTuple):
    """When an SQP run ends."""

    gain: float  # of the cost: once a step promises less, only the defects are closed
    later_gain: float  # the same for a step that leaves the first input as it is
    step: float  # in sizes: a step this short is the last
    accuracy: float  # of the integration of a continuous plant
    iterations: int


# For a single plan, for a closed loop, and for each of several starts.
FINAL = Tolerances(gain=1e-8, later_gain=0.0, step=1e-5, accuracy=ACCURACY, iterations=200)
ROUGH = Tolerances(gain=1e-4, later_gain=1e-3, step=4e-3, accuracy=1e-5, iterations=40)
SCREENING = Tolerances(gain=3e-4, later_gain=0.0, step=3e-3, accuracy=1e-3, iterations=35)

# How a run ends. Unless it has CONVERGED, its states need not obey the plant.
CONVERGED, STOPPED, GIVEN_UP, UNDEFINED, RUNNING_AWAY = range(5)

# Entries of `Run.numbers`.
(
    DAMPING,
    PENALTY_LEVEL,  # an index into `ITERATION.penalties`
    DISTANCE,  # in sizes, at which the solution of the next subproblem is expected
    RADIUS,  # in sizes: the longest step that the line search tries first
    LAST_LENGTH,  # in sizes: a step this short is the last
    NEWTON,  # whether to use the curvature
    CLOSING,  # the iterations that have only closed the defects
    FAILURES,  # of the line search, in a row
    HAS_MULTIPLIERS,
    GAIN,  # of the cost: what the last step promised
    SPENT,  # iterations of the subproblems
    SEARCHES,  # line searches
) = range(12)
LENGTH, CURVATURE_KEPT, CLOSED = range(3)  # entries of `Step.numbers`


class Run(NamedTuple):
    """The state of one run. The histories are ring buffers."""

    numbers: Floats
    multipliers: Floats
    curvature: Floats  # (K, n + m, n + m)
    prices: Floats  # of the iterates before the last few line searches, stacked
    defects: Floats  # likewise, one a row
    has_prices: bool
    gain: float  # this and the next are those of the `Tolerances`
    later_gain: float
    arena: Floats  # of the subproblems


class Step(NamedTuple):
    """The solution of a subproblem."""

    stages: Floats  # the change of each stage vector
    multipliers: Floats
    numbers: Floats  # its LENGTH in sizes, and the shares of the curvature and of the defects that it had


@entry
def optimise(
    problem: NonlinearData,
    stages: Matrix,
    multipliers: Vector,
    tolerances: Tolerances,
    limit: float,
    deadline: float,
) -> tuple[int, Matrix, Vector, int, int]:
    """Return how the run ended, its stage vectors and multipliers, and its SPENT and SEARCHES.

    Args:
        problem: with convex terms.
        stages: the start.
        multipliers: a guess, or none.
        tolerances: when to end.
        limit: of the iterations of the subproblems.
        deadline: the run is GIVEN_UP once the plant's work and those iterations together pass this.
    """
    address, stated, levels, rows, x0, u0, w = problem
    terms, first_term = terms_in_force(stated), len(w) * (len(x0) + record_at(address, P.Functions).outputs)
    table = columns_of(stated, terms)
    problem = NonlinearData(address, table, levels, rows, x0, u0, w)
    arena, of_subproblems = arena_for(problem), np.empty(arena_size(table, rows, w, len(u0)))
    nlp, plant = build_nlp(problem, arena), record_at(address, P.Functions)
    run = _start(nlp, tolerances, len(multipliers) > 0, borrowed(of_subproblems))
    for i in range(len(run.multipliers) if len(multipliers) else 0):
        run.multipliers[i] = multipliers[i if i < first_term else first_term + terms[i - first_term]]
    now, other, s = allocate_iterate(nlp), allocate_iterate(nlp), run.numbers
    step, spare = _allocate_step(nlp, run), _allocate_step(nlp, run)
    assign(now.stages, stages)
    end = STOPPED if _evaluate(nlp, run, now) else UNDEFINED

    first_cost, first_size = now.price[TOTALS, COST], now.price[TOTALS, COST_SIZE]
    last_work, most = plant.counts[P.WORK] + ITERATION.most_work, tolerances.iterations
    for iteration in range((most + ITERATION.closing_iterations) * (end == STOPPED)):
        cost, is_mature = now.price[TOTALS, COST], iteration >= ITERATION.patience
        if plant.counts[P.WORK] + s[SPENT] > deadline:
            end = GIVEN_UP
            break
        if run.has_prices and cost < first_cost - 1e6 * first_size:
            end = RUNNING_AWAY
            break
        if s[CLOSING] or iteration >= most or (is_mature and plant.counts[P.WORK] > last_work):
            s[CLOSING], s[DAMPING], s[NEWTON] = s[CLOSING] + 1, ITERATION.closing_damping, False
        _find_step(nlp, run, now, step, spare)
        _move(nlp, now, step, 1.0, other)
        set_price(nlp, other)
        if step.numbers[LENGTH] <= s[LAST_LENGTH] and step.numbers[CLOSED] == 1:
            if other.price[TOTALS, RELATIVE] > FEASIBLE and _raise_penalty(nlp, run, now, other, spare):
                continue
            _move(nlp, now, step, 1.0, now)
            if not s[HAS_MULTIPLIERS]:
                assign(run.multipliers, step.multipliers)
            end = CONVERGED
            break
        is_spent = s[SPENT] >= limit or s[CLOSING] > ITERATION.closing_iterations
        if is_spent or not step.numbers[LENGTH] < np.inf:
            break
        was_closing = s[CLOSING]
        if _advance(nlp, run, now, step, other):
            now, other = other, now
        elif was_closing:
            break
        elif _widens_differences(run, plant):
            assign(other.stages, now.stages)
            if _evaluate(nlp, run, other):
                now, other = other, now

    plant.settings[P.DIFFERENCE] = ITERATION.first_order
    found = np.zeros(first_term + stated.shape[1])
    for i in range(len(run.multipliers)):
        found[i if i < first_term else first_term + terms[i - first_term]] = run.multipliers[i]
    result = end, now.stages.copy(), found, int(s[SPENT]), int(s[SEARCHES])
    keep_alive(arena)
    keep_alive(table)
    keep_alive(of_subproblems)
    return result


@builder
def _start(nlp: NLP, tolerances: Tolerances, has_guess: bool, of_subproblems: Floats) -> Run:
    arena, plant = nlp.arena, record_at(nlp.plant, P.Functions)
    terms, memory = nlp.table.shape[1], ITERATION.memory
    plant.settings[P.ACCURACY] = max(tolerances.accuracy, ITERATION.noise * plant.rounding)
    plant.settings[P.DIFFERENCE], has_prices = ITERATION.first_order, False
    for t in range(terms):
        has_prices |= nlp.table[KIND, t] == LINEAR

    count = len(nlp.w) * nlp.first_input + terms  # of the multipliers
    s, own = zeros(arena, 1, SEARCHES + 1)[0], zeros(arena, 1, count)[0][:count]
    s[DAMPING] = ITERATION.first_damping if has_prices else ITERATION.least_damping
    s[RADIUS], s[NEWTON], s[HAS_MULTIPLIERS] = np.inf, has_prices, has_guess
    s[DISTANCE] = ITERATION.distances[1 if has_guess else 2]
    s[GAIN] = ITERATION.first_gain
    s[LAST_LENGTH] = max(tolerances.step, np.sqrt(ITERATION.noise * plant.rounding))
    run = Run(
        s, own, matrices(nlp, nlp.n + nlp.m, nlp.n + nlp.m),
        zeros(arena, memory * PRICE_ROWS, terms + 1), zeros(arena, memory, nlp.w.size),
        has_prices, max(tolerances.gain, ITERATION.noise * plant.rounding), tolerances.later_gain,
        of_subproblems,
    )  # fmt: skip
    return arena_record(arena, run)


@builder
def _allocate_step(nlp: NLP, run: Run) -> Step:
    step = Step(
        vectors(nlp, len(nlp.sizes)), empty(nlp.arena, len(run.multipliers)), empty(nlp.arena, CLOSED + 1)
    )
    return arena_record(nlp.arena, step)


@builder
def _evaluate(nlp: NLP, run: Run, it: Iterate) -> bool:
    clip_inputs(nlp, it.stages)
    if linearise(nlp, it):
        return True
    run.numbers[LAST_LENGTH] = min(run.numbers[LAST_LENGTH], 1e-6)  # the last step might leave the domain too
    return False


@compact
def _move(nlp: NLP, now: Iterate, step: Step, share: float, to: Iterate) -> None:
    """Write the stage vectors that a share of a step leads to."""
    for i in range(now.stages.size):
        flat(to.stages)[i] = flat(now.stages)[i] + share * flat(step.stages)[i]
    clip_inputs(nlp, to.stages)


@builder
def _find_step(nlp: NLP, run: Run, now: Iterate, step: Step, spare: Step) -> None:
    """Write the step to search along. It closes only part of the defects if all would take it too far.

    That happens on an unstable plant, whose linearisation runs away once the inputs are saturated.
    """
    s, damping = run.numbers, run.numbers[DAMPING]
    has_curvature = record_at(nlp.plant, P.Functions).has_curvature > 0
    is_newton = s[NEWTON] > 0 and s[HAS_MULTIPLIERS] > 0 and has_curvature
    if is_newton:
        set_curvature(nlp, now, run.multipliers, run.curvature)
    _solve_subproblem(nlp, run, now, is_newton, 1.0, step)
    longest = min(ITERATION.longest, max(s[RADIUS], ITERATION.largest_defect))
    while step.numbers[LENGTH] > longest:
        if min(step.numbers[CLOSED], _largest_defect(nlp, now)) <= ITERATION.least_closed:
            return
        s[DAMPING], used = damping, s[DAMPING]
        _solve_subproblem(nlp, run, now, is_newton, step.numbers[CLOSED] / 4, spare)
        if spare.numbers[LENGTH] > 0.8 * step.numbers[LENGTH]:
            s[DAMPING] = used
            return
        assign(step.stages, spare.stages)
        assign(step.multipliers, spare.multipliers)
        assign(step.numbers, spare.numbers)


@builder
def _solve_subproblem(nlp: NLP, run: Run, now: Iterate, is_newton: bool, closed: float, step: Step) -> None:
    s, table, scale, horizon = run.numbers, nlp.table, _cost_scale(now), len(nlp.w)
    largest, penalty = scale + now.price[TOTALS, SENSITIVITY], ITERATION.penalties[int(s[PENALTY_LEVEL])]
    strictness = np.full(len(nlp.rows), 1e6)  # bounds on the inputs alone never give way
    for r in range(len(nlp.rows)):
        for i in range(nlp.first_input):
            strictness[r] = 1.0 if nlp.rows[r, i] else strictness[r]
    penalties, defects = table[PENALTY].copy(), now.defects.copy()
    for t in range(len(penalties)):
        if penalties[t] == np.inf:
            penalties[t] = penalty * largest * strictness[int(table[ROW, t])] / now.price[SIZES, t]
    for i in range(defects.size):
        flat(defects)[i] *= closed
    is_far = s[DISTANCE] >= SUBPROBLEM.near and not s[CLOSING]
    gap = max(1e-3 * run.gain, ITERATION.inexactness * s[GAIN] * is_far)
    curvature, guess = run.curvature[: horizon * is_newton], run.multipliers[horizon * nlp.first_input :]
    problem = Subproblem(
        table, nlp.rows, penalties, nlp.sizes, now.stages, defects, now.plant, now.readout, curvature
    )
    s[DAMPING], kept, iterations = solve_subproblem(
        problem, guess, scale / horizon, largest * penalty / ITERATION.penalties[0], s[DAMPING], s[DISTANCE],
        gap * scale, run.arena, step.stages, step.multipliers,
    )  # fmt: skip
    s[SPENT] += iterations
    count_work(nlp.arena, iterations * len(run.arena))
    step.numbers[LENGTH] = _largest_in_sizes(step.stages, nlp.sizes)
    step.numbers[CURVATURE_KEPT], step.numbers[CLOSED] = kept * is_newton, closed


@builder
def _raise_penalty(nlp: NLP, run: Run, now: Iterate, violated: Iterate, step: Step) -> bool:
    """Take the next penalty that lessens a violation, and say whether there is one."""
    s, before = run.numbers, _hard_violation(nlp, violated)
    s[DAMPING], s[DISTANCE], s[CLOSING], s[NEWTON] = ITERATION.first_damping, ITERATION.distances[2], 0, False
    while s[PENALTY_LEVEL] + 1 < len(ITERATION.penalties):
        s[PENALTY_LEVEL] += 1
        _solve_subproblem(nlp, run, now, False, 1.0, step)
        _move(nlp, now, step, 1.0, violated)
        set_price(nlp, violated)
        if _hard_violation(nlp, violated) < 0.99 * before:
            return True
    return False


@compact
def _hard_violation(nlp: NLP, it: Iterate) -> float:
    total = 0.0
    for t in range(nlp.table.shape[1]):
        total += it.price[VIOLATIONS, t] / it.price[SIZES, t] if nlp.table[PENALTY, t] == np.inf else 0.0
    return total


@compact
def _merit(nlp: NLP, multipliers: Floats, price: Floats, defects: Floats) -> float:
    """Return the Lagrangian, augmented by an ℓ1 penalty, for multipliers λ of the defects d and ν of terms:

        cost + λᵀ d + νᵀ z + σ (|λ|ᵀ |d| + |ν|ᵀ violations)

    Soft bounds enter through ν alone. To first order the Lagrangian is what the cost will be once the
    constraints hold, so a good step along a curved constraint is not refused (the Maratos effect). No part
    depends on units. `defects` is flat, and may be empty.
    """
    merit, first = price[TOTALS, COST], len(nlp.w) * nlp.first_input
    for t in range(nlp.table.shape[1]):
        nu, soft = multipliers[first + t], nlp.table[PENALTY, t] if nlp.table[PENALTY, t] < np.inf else 0.0
        merit += nu * price[VALUES, t] + (ITERATION.augmentation * abs(nu) - soft) * price[VIOLATIONS, t]
    for k in range(len(nlp.w) if len(defects) else 0):
        for i in range(nlp.n):
            weighed = multipliers[k * nlp.first_input + i] * defects[k * nlp.n + i]
            merit += weighed + ITERATION.augmentation * abs(weighed)
    return merit


@builder
def _advance(nlp: NLP, run: Run, now: Iterate, step: Step, trial: Iterate) -> bool:
    """Search for the next iterate, and adapt the method to how that went. `trial` begins as the full step."""
    s, multipliers, no_defects = run.numbers, step.multipliers, flat(now.defects)[:0]
    before, scale = _merit(nlp, multipliers, now.price, flat(now.defects)), _cost_scale(now)
    left_open = (1 - step.numbers[CLOSED]) * (before - _merit(nlp, multipliers, now.price, no_defects))
    aim = _merit(nlp, multipliers, trial.price, no_defects)
    predicted = before - aim - left_open - _curvature_cost(nlp, run, step)
    share = _line_search(nlp, run, now, step, max(predicted, 0.0), trial)
    if s[CLOSING]:
        return share > 0
    decrease = before - _merit(nlp, multipliers, trial.price, flat(trial.defects)) if share else 0.0
    gain = abs(predicted) * (1 + min(s[DAMPING], 10))  # damping hides some of what is left to win
    _adapt_damping(s, share, decrease / predicted if predicted > 0 else 0.0)
    if _largest_defect(nlp, now) > ITERATION.open_defect:  # damping cannot shorten the closing step
        s[DAMPING] = min(s[DAMPING], ITERATION.open_damping)

    s[GAIN] = min(gain / scale, 1.0)
    first_inputs = step.stages[:1, nlp.first_input :]
    is_later = _largest_in_sizes(first_inputs, nlp.sizes[nlp.first_input :]) <= s[LAST_LENGTH]
    has_settled = gain <= max(run.gain, run.later_gain * is_later) * scale and step.numbers[CLOSED] == 1
    s[FAILURES] = 0 if share else s[FAILURES] + 1
    s[CLOSING] = has_settled or s[DAMPING] >= ITERATION.closing_damping or s[FAILURES] > 3
    if not share:
        return False
    is_slow = s[SEARCHES] > 1 and decrease < ITERATION.gauss_newton_gain * scale
    s[NEWTON] = run.has_prices or is_slow or share < 1
    for i in range(len(multipliers)):
        run.multipliers[i] += (share if s[HAS_MULTIPLIERS] else 1.0) * (multipliers[i] - run.multipliers[i])
    s[HAS_MULTIPLIERS] = True
    s[DISTANCE] = min(max(share * step.numbers[LENGTH], ITERATION.distances[0]), ITERATION.distances[2])
    return True


@inline
def _widens_differences(run: Run, plant: P.Functions) -> bool:
    """After a failure, doubt the curvature, and then the Jacobians: wide differences see past a jump."""
    was_newton, run.numbers[NEWTON] = run.numbers[NEWTON], False
    if was_newton or plant.is_smooth:
        return False
    plant.settings[P.DIFFERENCE] = min(ITERATION.widening * plant.settings[P.DIFFERENCE], ITERATION.secant)
    return True


@compact
def _curvature_cost(nlp: NLP, run: Run, step: Step) -> float:
    total, n = 0.0, nlp.n
    for k in range(len(nlp.w) if step.numbers[CURVATURE_KEPT] else 0):
        for i in range(0 if k else n, n + nlp.m):
            for j in range(0 if k else n, n + nlp.m):
                total += _argument(nlp, step, k, i) * run.curvature[k, i, j] * _argument(nlp, step, k, j)
    return step.numbers[CURVATURE_KEPT] * total / 2


@inline
def _argument(nlp: NLP, step: Step, k: int, i: int) -> float:
    """Return the change of entry i of (x_{k-1}, u_k)."""
    return step.stages[k - 1, i] if i < nlp.n else step.stages[k, nlp.first_input + i - nlp.n]


@builder
def _line_search(nlp: NLP, run: Run, now: Iterate, step: Step, predicted: float, trial: Iterate) -> float:
    """Write the next iterate, and return the share of the step that leads to it, or zero."""
    s, length, backtrack = run.numbers, step.numbers[LENGTH], ITERATION.backtrack
    latest, s[SEARCHES], reference = int(s[SEARCHES]) % ITERATION.memory, s[SEARCHES] + 1, -np.inf
    assign(run.prices[latest * PRICE_ROWS :], now.price)
    assign(run.defects[latest], now.defects)
    for i in range(min(int(s[SEARCHES]), ITERATION.memory)):
        reference = max(
            reference, _merit(nlp, step.multipliers, run.prices[i * PRICE_ROWS :], run.defects[i])
        )
    defect, sizes = _largest_defect(nlp, now), nlp.sizes.copy()
    share = min(1.0, max(s[RADIUS], backtrack * defect) / length)
    for _ in range(ITERATION.trials):
        _move(nlp, now, step, share, trial)
        if _evaluate(nlp, run, trial):
            widen_sizes(nlp.sizes, trial.stages)
            left = _largest_defect(nlp, trial)
            merit = _merit(nlp, step.multipliers, trial.price, flat(trial.defects))
            decreases = merit <= reference - 1e-4 * share * predicted  # Armijo's condition
            closes = left < defect * (1 - share * step.numbers[CLOSED] / 2)
            restores = closes and (s[CLOSING] > 0 or defect > ITERATION.open_defect)
            if restores or (decreases and left <= max(ITERATION.largest_defect, defect)):
                s[RADIUS] = max(backtrack * share * length, min(s[RADIUS], length) / 2)
                return share
            assign(nlp.sizes, sizes)
        share /= backtrack
    s[RADIUS] = share * length
    return 0.0


@inline
def _adapt_damping(s: Floats, share: float, ratio: float) -> None:
    if share < 1 or ratio < ITERATION.poor:
        growth = ITERATION.damping_factor ** (1 if share else 3)
        s[DAMPING] = max(s[DAMPING] * growth, ITERATION.first_damping)
    elif ratio > ITERATION.good:
        s[DAMPING] = max(s[DAMPING] / ITERATION.damping_factor, ITERATION.least_damping)


@inline
def _cost_scale(it: Iterate) -> float:
    """Return the cost that gains are relative to. At a goal, the cost itself is only rounding."""
    return it.price[TOTALS, COST_SIZE] + 1e-9 * it.price[TOTALS, SENSITIVITY]


@inline
def _largest_defect(nlp: NLP, it: Iterate) -> float:
    return _largest_in_sizes(it.defects, nlp.sizes)


@compact
def _largest_in_sizes(rows: Floats, sizes: Floats) -> float:
    """Return the largest entry over its column's size, or infinity if any is NaN."""
    largest, nan_check = 0.0, 0.0
    for i in range(rows.shape[1]):
        own = 0.0
        for k in range(len(rows)):
            own, nan_check = max(own, abs(rows[k, i])), nan_check + 0 * rows[k, i]
        largest = max(largest, own / sizes[i])
    return largest if nan_check == 0 else np.inf
