"""The shifted warm start: how a closed loop goes on from its last plan without a full search.

The last plan, less its first step and with its last input held, is the incumbent:

    (u_1, …, u_K)  →  (u_2, …, u_K, u_K)

If all inputs have levels, a step takes the cheapest of these that will do:

1. **Keep** the incumbent, if it is feasible and costs about what it did.
2. **Repair** it by a narrow beam, with surrogates that need no solve.
3. **Improve** that by a wider, diverse beam, with surrogates from the relaxation. This is due at intervals,
   which are short after it has paid and grow while it does not, and at once if the cost has jumped.

With continuous inputs, the repair keeps the last plan's options and solves the convex problem that is left,
and a full search takes the place of step 3. One also follows whenever the repair fails.

Reference: Scokaert, Mayne and Rawlings, Suboptimal model predictive control (feasibility implies stability),
IEEE Trans. Automatic Control 44, 1999.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Vector
from ..backend.arena import writable
from ..backend.compile import builder, compact, entry
from ..core.postsolve import Outcome, evaluate_trajectory, is_usable, no_outcome
from ..data import Guess, ProblemData, shifted, with_table
from ..qp.interior_point import GRADIENT, PRECISION, minimise_convex
from ..qp.solve import DEFAULT_ITERATIONS
from ..table import FIELDS, KIND, LEVELS
from .beam_search import beam_search
from .disjunctions import count_inputs_with_levels, round_disjunctions, solve_rounded
from .settings import SEARCH


class Tuning(NamedTuple):
    keep_below: float = 1.02  # times the last plan's cost: the new last step may add this much
    # Further limits, as factors of that cost and of its noise, which is its usual change in a step.
    improve_above: tuple[float, float] = (1.25, 4.0)  # more is a large disturbance or a new target
    search_above: tuple[float, float] = (2.0, 6.0)  # after the improvement, may call for another way round
    worthwhile: tuple[float, float] = (0.02, 0.5)  # an improvement has paid if it saves more than both
    noise_memory: int = 10  # steps

    # Intervals between improvements at effort 1, as fractions of the horizon.
    first_interval: float = 0.2
    short_interval: float = 0.05  # after one has paid. Improving more often gains next to nothing
    growth: float = 0.6  # otherwise an interval i grows by the factor 1 + growth × i, up to the whole horizon
    keep_interval: float = 0.1  # a plan may be feasible and yet stale, so it is kept for no longer than this

    # Beams: the least width, and width × horizon, so that short horizons get wider beams in the same time.
    repair_size: tuple[int, int] = (7, 280)  # with the incumbent, seven nodes fill one SIMD vector
    improve_size: tuple[int, int] = (15, 1300)
    max_effort: float = 5.0  # effort widens an improvement; beyond this, a full search takes its place
    # Until one finds a feasible plan, repairs try these factors of that width and of the temperature.
    repairs: tuple[tuple[int, float], ...] = ((1, 1.0), (1, 10.0), (9, 16.0))
    improve_heat: float = 0.5  # an improvement can be colder, since it has a feasible plan to fall back on


TUNING = Tuning()

# A *schedule* is an array: the fields of a `LoopState`, with NaN for None, and a running count of beam nodes.
AGE, INTERVAL, TEMPERATURE, NOISE, NODES = range(5)
NO_SCHEDULE = np.nan, np.nan, np.nan, 0.0
CALLED = beam_search, count_inputs_with_levels, evaluate_trajectory, minimise_convex, round_disjunctions
"""The entries that those of this module call, besides each other and `solve_rounded`."""


@entry
def continue_search(
    data: ProblemData, last: Guess, cost: float, schedule: Vector, effort: float
) -> tuple[Outcome, int, bool]:
    """Return what follows from the last plan, the iterations, and whether that will do for this step.

    If it will, the schedule is advanced. If not, a full search is due, and the outcome may be infeasible.
    """
    horizon, schedule = len(data.w), writable(schedule)
    age, interval, temperature = schedule[AGE] + 1, schedule[INTERVAL], schedule[TEMPERATURE]
    is_discrete, outcome, iterations = not np.isnan(temperature), no_outcome(), 1
    repair_every = int(min(TUNING.keep_interval * horizon, interval / 2) / effort) or 1
    if is_discrete and age % repair_every:
        outcome = evaluate_trajectory(data, shifted(last.u, horizon, 1), last.x[:0])[0]
    if not (is_usable(outcome) and outcome.cost <= TUNING.keep_below * cost):
        outcome, iterations = repair(data, last, cost, schedule)
    if not is_usable(outcome):
        return outcome, iterations, False
    noise, repaired_cost = schedule[NOISE], outcome.cost
    if age * effort < interval and repaired_cost <= _limit(TUNING.improve_above, cost, noise):
        schedule[AGE] = age
    else:
        n, m = len(data.x0), len(data.u0)
        is_discrete = is_discrete and count_inputs_with_levels(data.table, n, m, horizon) == horizon * m
        if not is_discrete or effort > TUNING.max_effort:
            return outcome, iterations, False
        outcome, iterations = _improve(data, outcome, schedule, effort)
        if outcome.cost > _limit(TUNING.search_above, cost, noise):
            return outcome, iterations, False
        reschedule(schedule, horizon, repaired_cost, outcome.cost)
    schedule[NOISE] += (abs(repaired_cost - cost) - noise) / TUNING.noise_memory
    return outcome, iterations, True


@compact
def _limit(factors: tuple[float, float], cost: float, noise: float) -> float:
    return factors[0] * cost + factors[1] * noise


@compact
def reschedule(schedule: Floats, horizon: int, before: float, after: float) -> None:
    """Set the interval after an improvement or a full search, given the cost before it: inf for no plan."""
    interval = TUNING.first_interval if np.isnan(schedule[AGE]) else schedule[INTERVAL] / horizon
    if before < np.inf:  # or else there was no choice
        paid = before - after > max(
            TUNING.worthwhile[0] * abs(before), TUNING.worthwhile[1] * schedule[NOISE]
        )
        interval = TUNING.short_interval if paid else min(interval * (1 + TUNING.growth * interval), 1.0)
    schedule[AGE], schedule[INTERVAL] = 0.0, interval * horizon


@entry
def repair(data: ProblemData, guess: Guess, cost: float, schedule: Vector) -> tuple[Outcome, int]:
    """Return an outcome near a guess whose cost was about `cost`, which may be empty, and the iterations."""
    (u, x, shift), horizon, none = guess, len(data.w), np.empty((0, 0))
    if np.isnan(schedule[TEMPERATURE]):  # some inputs are continuous
        values = evaluate_trajectory(data, shifted(u, horizon, shift), shifted(x, horizon, shift))[1]
        outcome, iterations, _ = solve_rounded(data, values)
        return outcome, iterations
    for widening, heat in TUNING.repairs:
        width = widening * max(TUNING.repair_size[0], TUNING.repair_size[1] // horizon)
        writable(schedule)[NODES] += width * horizon
        outcome, found, _ = beam_search(
            data, guess, none, heat * schedule[TEMPERATURE], cost, width, width, False, np.inf
        )
        if found:
            return outcome, 1
    return no_outcome(), 0


@builder
def _improve(data: ProblemData, plan: Outcome, schedule: Floats, effort: float) -> tuple[Outcome, int]:
    """Run the wider beam. Only hard constraints on the plant make the relaxation worth solving."""
    (u, x), table, horizon, temperature = plan[:2], data.table, len(data.w), schedule[TEMPERATURE]
    surrogates, iterations = np.empty((0, 0)), 0
    if temperature > SEARCH.cold:
        sided = round_disjunctions(table, data.levels, evaluate_trajectory(data, u, x)[1])[0]
        for t in range(table.shape[1]):  # the sides stay as they are, and the levels are relaxed
            for field in range(FIELDS if table[KIND, t] == LEVELS else 0):
                sided[field, t] = table[field, t]
        heat = TUNING.improve_heat * temperature
        relaxation = minimise_convex(with_table(data, sided), DEFAULT_ITERATIONS, heat, True)
        surrogates, iterations = relaxation.details[PRECISION : GRADIENT + 1], relaxation.iterations
    width = round(max(TUNING.improve_size[0], TUNING.improve_size[1] / horizon) * max(effort, 1.0))
    schedule[NODES] += width * horizon
    improved, found, _ = beam_search(
        data, Guess(u, x, 0), surrogates, temperature, plan.cost, width, width, True, np.inf
    )
    return improved if found and is_usable(improved) else plan, iterations + 2
