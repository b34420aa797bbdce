"""A step of a closed loop from the plan before, and when that warm start is challenged by other starts.

A warm start follows one local optimum, and a push, a new bound or a slow drift may leave a better one
elsewhere. Multistart finds it, but costs many steps' work. So it is spread over the steps:

- Each step saves a share of its own work, and one start is tried whenever that is paid for.
- If the cost has risen, one is tried on credit. After a surprise, several are, each in a step of its own.
- A start gets the work of only so many usual steps at a time. If it needs more, it goes on in the next step.

Work is counted in calls of the plant's functions and never in time, so a run can be repeated exactly.
"""

from dataclasses import dataclass
from math import tau
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Matrix, Vector
from ...modelling.plan import Plan
from ..backend.arena import keep_alive, record_at, shaped
from ..backend.compile import builder, compact, entry, inline
from ..backend.simd import assign
from ..data import shifted
from ..mip.disjunctions import count_inputs_with_levels, round_disjunctions
from ..table import CUSTOM, EITHER, FACE, KIND, LEVELS, ROW, STEP
from . import programs as P
from .iteration import CONVERGED, FINAL, ROUGH, SCREENING, STOPPED, optimise
from .nlp import NLP, NonlinearData, arena_for, build_nlp, complete_stages, is_up_to_date, widen_sizes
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
    VIOLATION,
    write_price,
)
from .settings import MULTISTART, ROUNDING

# Entries of `Memory.numbers`. The first five are the TOTALS of the plan's price, and BEFORE begins those of
# the plan before. CHEAPEST begins those of the cheapest since the cost was last found to have risen.
BEFORE, CHEAPEST = 5, 10
(
    STEPS,  # of the plan; 0 if there is none
    TERMS,  # that its multipliers are for; −1 if it has none
    TABLE_HASH,
    TABLE_CHANGED,  # at that step. A table that changes at every step follows a timeline
    AGE,  # steps since the discrete choices were searched
    RELAXATION_HELPS,  # whether choices made on a linearisation did better than the beam search
    # The work that the steps have set aside for multistart.
    PRICE,  # the work of a whole one
    BALANCE,
    SHARE,  # of a step's work that is set aside
    OWED,  # starts, after a surprise
    RUNS,  # so far. Each draws other input sequences
    DEARER,  # whether the cost has risen since the last one
    USUAL_WORK,  # of a step, as a moving geometric mean
    CHALLENGER_AGE,  # the steps that an unfinished start has had; 0 if there is none
    IS_SEARCHING,  # whether a search of the discrete choices was cut short, and is to go on
    # Of the step under way.
    PLANT,  # the address of its `Functions`
    ITERATIONS,
    IS_SLOW,  # whether the warm start has needed as many SQP iterations as any start is allowed
    FIRST_WORK,  # that of the plant when the step began
    HAS_LEVELS,  # whether any input has
    SEARCH_DUE,  # whether the discrete choices are to be made anew
    RESULT,  # one of the next group
    NUMBERS,
) = range(15, 38)

# What is left to do after `resume`. A plan that is only SHIFTED has yet to be optimised, and the inputs of
# one that is UNFINISHED to be simulated. With NEW_FUNCTIONS, a trace is out of date.
NOTHING, SHIFTED, UNFINISHED, SEARCH, MULTISTART_DUE, NEW_FUNCTIONS, NOT_BEGUN = range(7)


class Memory(NamedTuple):
    """What one solve hands to the next. The arrays may be longer than what they hold."""

    numbers: Vector
    sizes: Vector  # as the last multistart found them
    stages: Matrix
    multipliers: Vector
    challenger: Matrix  # the stages of an unfinished start


@dataclass(eq=False, slots=True, repr=False)
class LinearisedPlan(Plan):
    """The plan of a nonlinear plant."""

    carried: Memory | None = None


@entry
def resume(address: int, problem: NonlinearData, steps: int, effort: float, limit: float) -> int:
    """Go on from the plan in a `Memory`, of which 0 or 1 steps have passed. Return the RESULT."""
    memory, arena = record_at(address, Memory), arena_for(problem)
    nlp, s = build_nlp(problem, arena), memory.numbers
    table, horizon = nlp.table, len(nlp.w)
    s[FIRST_WORK], s[ITERATIONS], s[IS_SLOW] = record_at(nlp.plant, P.Functions).counts[P.WORK], 0, False
    assign(s[BEFORE:], s[:BEFORE])
    assign(nlp.sizes, memory.sizes)
    widen_sizes(nlp.sizes, memory.stages[: int(s[STEPS])])
    is_pushed, new_hash = _shift(nlp, memory, steps), hash_of(table)
    has_changed = new_hash != s[TABLE_HASH]
    is_surprised = is_pushed or (has_changed and not s[TABLE_CHANGED])
    s[TABLE_HASH], s[TABLE_CHANGED], s[AGE] = new_hash, has_changed, s[AGE] + 1
    if is_surprised:
        s[OWED], s[CHALLENGER_AGE] = MULTISTART.parts, 0

    has_choices, has_rules = _kinds(table)
    with_levels = count_inputs_with_levels(table, nlp.first_input, nlp.m, horizon) if has_choices else 0
    s[HAS_LEVELS] = with_levels > 0
    interval = ROUNDING.intervals[0 if with_levels else 1] * horizon / effort
    s[SEARCH_DUE] = has_choices and (is_surprised or not steps or s[AGE] >= interval)
    result = SHIFTED
    if with_levels < horizon * nlp.m and not has_rules:
        result = _keeping_choices(nlp, memory, has_choices, steps, limit)
    if not is_up_to_date(nlp, memory.stages[:horizon]):
        result = NEW_FUNCTIONS
    elif result == NOTHING:
        searches = has_choices and (s[IS_SEARCHING] > 0 or needs_search(s))
        result = SEARCH if searches else save_for_multistart(address, has_choices, effort)
    s[RESULT] = result
    keep_alive(arena)
    return result


@builder
def _keeping_choices(nlp: NLP, memory: Memory, has_choices: bool, steps: int, limit: float) -> int:
    """Optimise the plan in the memory, with the choices that are nearest to it."""
    s, terms, stages = memory.numbers, nlp.table.shape[1], memory.stages[: len(nlp.w)]
    price, table = np.empty((PRICE_ROWS, terms + BEFORE)), nlp.table.copy()
    if has_choices:
        complete_stages(nlp, stages, True)
        write_price(nlp.table, nlp.levels, nlp.rows, stages, nlp.sizes, price)
        table = round_disjunctions(nlp.table, nlp.levels, price[VALUES][:terms])[0]
    guess = memory.multipliers[: (len(stages) * nlp.first_input + terms) * (s[TERMS] == terms)]
    decided = NonlinearData(nlp.plant, table, nlp.levels, nlp.rows, nlp.x0, nlp.u0, nlp.w)
    tolerances = ROUGH if steps else FINAL
    end, found, multipliers, iterations, searches = optimise(
        decided, stages, guess, tolerances, limit, np.inf
    )
    s[ITERATIONS], s[IS_SLOW] = iterations, searches >= SCREENING.iterations
    if end != CONVERGED and end != STOPPED:
        return SHIFTED
    assign(stages, found)
    if end == STOPPED:
        return UNFINISHED
    assign(memory.multipliers, multipliers)
    write_price(nlp.table, nlp.levels, nlp.rows, stages, nlp.sizes, price)
    assign(s, price[TOTALS][:BEFORE])
    s[TERMS], pull = terms, 0.0
    for t in range(terms * has_choices):
        pull += (
            _is_choice(nlp.table[KIND, t]) * abs(multipliers[len(multipliers) - terms + t]) * price[SIZES, t]
        )
    if pull <= MULTISTART.worthwhile * s[COST_SIZE]:  # no choice holds the plan back, so no other would help
        s[SEARCH_DUE] = s[IS_SEARCHING] = False
    return NOTHING


@compact
def _shift(nlp: NLP, memory: Memory, steps: int) -> bool:
    """Move the plan and its multipliers on, and hold their ends. Say whether the state has been pushed."""
    s, stages, multipliers, is_pushed = memory.numbers, memory.stages, memory.multipliers, False
    horizon, earlier, size = len(nlp.w), int(s[STEPS]), nlp.first_input
    for i in range(nlp.n * steps):
        error = nlp.x0[i] - stages[0, i]
        turn = np.sign(error) * tau * (abs(abs(error) - tau) < 0.5)  # so the state is taken for an angle
        is_pushed |= abs(error - turn) > MULTISTART.push * nlp.sizes[i]
        for k in range(earlier):
            stages[k, i] += turn
    assign(stages, shifted(stages[:earlier], horizon, steps))
    if horizon == earlier:
        assign(multipliers, shifted(shaped(multipliers, horizon, size), horizon, steps))
    else:
        s[TERMS], s[CHALLENGER_AGE] = -1, 0
    table, on_terms = nlp.table, multipliers[horizon * size :]
    for t in range(table.shape[1] * steps * (s[TERMS] == table.shape[1])):
        for later in range(t + 1, table.shape[1]):  # a prior's terms are in order of step
            ahead = table[STEP, later] - table[STEP, t]
            if ahead == 1 and table[ROW, later] == table[ROW, t]:
                on_terms[t] = on_terms[later]
            if ahead < 0 or ahead > 1 or table[ROW, later] == table[ROW, t]:
                break
    s[STEPS] = horizon
    return is_pushed


@compact
def _kinds(table: Floats) -> tuple[bool, bool]:
    """Return whether any term is a disjunction, and whether any is a user's own."""
    has_choices = has_rules = False
    for kind in table[KIND]:
        has_choices |= _is_choice(kind)
        has_rules |= kind == CUSTOM
    return has_choices, has_rules


@inline
def _is_choice(kind: float) -> bool:
    return kind in (EITHER, LEVELS) or kind >= FACE


@entry
def hash_of(table: Matrix) -> float:
    """Return a number that almost surely differs between two tables."""
    total = 0
    for word in table.reshape(table.size).view(np.int64):
        total = (total * 31 + int(word & (2**52 - 1)) + int(word >> 52) * 1_000_003) & (2**52 - 1)
    return float(total)


@inline
def has_risen(s: Floats, since: int, share: float) -> bool:
    """Return whether the plan costs more than the one whose price begins at `since`, by this share."""
    return s[COST] - s[since + COST] > share * s[since + COST_SIZE] + MULTISTART.jitter * s[SENSITIVITY]


@inline
def needs_search(s: Floats) -> bool:
    """Return whether the discrete choices are to be made anew: when that is due, or if the plan is worse."""
    return s[SEARCH_DUE] > 0 or s[RELATIVE] > FEASIBLE or has_risen(s, BEFORE, MULTISTART.cost_increase)


@entry
def save_for_multistart(address: int, has_choices: bool, effort: float) -> int:
    """Set a share of a step's work aside, and return whether that leaves NOTHING to do or MULTISTART_DUE."""
    s = record_at(address, Memory).numbers
    calls = record_at(int(s[PLANT]), P.Functions).counts[P.WORK] - s[FIRST_WORK]
    work = effort * (calls + s[ITERATIONS] + MULTISTART.overheads[0])
    s[USUAL_WORK] = (s[USUAL_WORK] or work) ** 0.9 * work**0.1
    work *= MULTISTART.with_choices if has_choices else 1.0
    if has_risen(s, BEFORE, MULTISTART.large_increase) or s[BEFORE + RELATIVE] <= FEASIBLE < s[RELATIVE]:
        s[OWED], s[CHALLENGER_AGE] = MULTISTART.parts, 0
    is_dearer = not has_choices and has_risen(s, CHEAPEST, MULTISTART.drift)
    s[DEARER] = s[DEARER] > 0 or is_dearer
    if is_dearer or s[COST] < s[CHEAPEST + COST]:
        assign(s[CHEAPEST:], s[:BEFORE])
    s[BALANCE] = min(s[BALANCE] + s[SHARE] * work, s[PRICE])
    parts = 1 if s[HAS_LEVELS] else MULTISTART.parts  # a beam search cannot be divided
    credit = s[PRICE] if s[OWED] else s[PRICE] * (s[DEARER] - 1 / parts)
    is_due = s[BALANCE] + credit >= 0 or s[CHALLENGER_AGE] > 0
    is_lost = s[VIOLATION] == np.inf > s[BEFORE + VIOLATION]
    is_at_goal = s[RELATIVE] <= FEASIBLE and s[COST_SIZE] <= 1e-6 * s[SENSITIVITY]  # nothing is left to win
    if is_at_goal:
        s[OWED] = s[CHALLENGER_AGE] = 0
    return MULTISTART_DUE if (is_due or is_lost) and not is_at_goal else NOTHING


def pay_for_multistart(s: Floats, work: float, starts: int, *, improved: bool) -> None:
    """Settle the work of so many new starts, which are none if an unfinished one has gone on."""
    work += max(starts, 1) * MULTISTART.overheads[1]
    s[SHARE] = max(MULTISTART.decay**starts * s[SHARE], MULTISTART.least_share)
    if improved:
        s[SHARE] = MULTISTART.most_share
    s[PRICE] += work - s[PRICE] * starts / MULTISTART.parts
    s[BALANCE], s[DEARER] = max(s[BALANCE] - work, -2 * s[PRICE]), False
    s[OWED], s[RUNS] = max(s[OWED] - starts, 0), s[RUNS] + bool(starts)


class Carried:
    """Stands in for parts of what the plans in released pickles carry, as a plain tuple."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


Savings = WorkBudget = Carried


class WarmStart:
    """Makes a `Memory` of what a plan in a released pickle carries."""

    def __new__(
        cls, best: Any, sizes: Any, table: Any, changed: bool, budget: Any, cheapest: Any, *rest: Any
    ) -> Any:
        has_multipliers, numbers = best.multipliers is not None, np.zeros(NUMBERS)
        terms, *by_step = best.multipliers if has_multipliers else (np.zeros(0), np.zeros(0))
        numbers[: RUNS + 1] = [
            *best.price[:BEFORE], *best.price[:BEFORE], *cheapest[:BEFORE], len(best.stages),
            len(terms) if has_multipliers else -1, hash_of(table), changed, *rest, *budget,
        ]  # fmt: skip
        return Memory(numbers, sizes, best.stages, np.append(np.hstack(by_step), terms), best.stages)
