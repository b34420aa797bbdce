"""The search's tuning constants, and the settings that it derives from a problem.

Work is counted in operations, never in time, so that a solve is repeatable. Its unit is one beam of the first
round. A *schedule* is a problem with discrete inputs whose cost is mostly linear, such as a price.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..data import ProblemData
from ..qp.interior_point import VALUE, Solution
from ..table import EITHER, FACE, INTERVAL, KIND, LEVELS, LINEAR, PENALTY, ROW, SQUARE, A, B
from .disjunctions import all_inputs_have_levels, choices


class Tuning(NamedTuple):
    # Work.
    beam_children: int = 20_000  # the children that a beam of one unit makes: about half a millisecond
    node_steps: int = 300  # nodes × horizon of branch and bound that count as one unit
    first_branching: float = 4.0  # the work of branch and bound in the first round, beside three beams
    growth: int = 4  # of the beams' width and of that work, from round to round

    # The work that effort 1 allows.
    quadratic_budget: float = 1.0  # the cost-to-go is exact for quadratic costs, so one beam is enough
    branching_budget: float = 15.0  # enough to prove the best way round a few separate obstacles
    schedule_budget: float = 47.0  # three rounds, but for the last beam
    large_gap_beams: float = 105.0  # while the gap is large: three rounds of five beams,
    large_gap_branching: float = 400.0  # a bay takes thousands of nodes: the relaxation sees no walls
    feasibility_budget: float = 120.0  # to find any feasible plan, however low the effort,
    feasibility_nodes: int = 600  # which is at least this many nodes, however long the horizon
    cold_feasibility_budget: float = 480.0  # in its place without an earlier plan, when no loop is waiting,
    repeated_feasibility_budget: float = 15.0  # and after a violated one, whose step has searched in vain

    # Gaps between the incumbent's cost and the bound, relative to the cost.
    closed_gap: float = 1e-4  # not worth any work
    schedule_gap: float = 0.01  # accepted after one unit of work at effort 1
    other_gap: float = 0.0025  # likewise
    large_gap: float = 0.05  # above this, a first plan among obstacles gets more work

    # Beam widths.
    rounding_width: int = 3  # of the beam that rounds the relaxation
    min_width: int = 32  # in the first round, however long the horizon
    exhaustive_width: int = 500  # from here on the grids are so fine that merging loses no feasible plan
    max_children: float = 3e7  # of any beam, which bounds its memory

    # Temperatures of the surrogates, in units of the cost of a step: see `cost_to_go`.
    cold: float = 0.03  # for quadratic costs, with no hard constraint on the plant to keep clear of
    warm: float = 0.5  # and with one
    schedule_temperature: float = 0.01  # only a sharp barrier describes a linear cost well
    cooling: tuple[float, ...] = 1.0, 0.1, 0.3  # factors for a round's beams: no one suits all schedules
    heating: tuple[float, ...] = 10.0, 100.0  # two more, if a large gap shows the relaxation to guide poorly
    hot: tuple[float, ...] = (0.1, 3.0, 24.0)  # for when the beams have found no feasible plan
    routes: int = 4  # the ways round the obstacles that each hot beam then tries,
    route_nodes: int = 200  # and the nodes in which to find them

    # Penalties for violating a hard constraint by its row's scale, in cost scales.
    mild_penalty: float = 100.0  # where a convex solve removes the violation afterwards, and in surrogates
    steep_penalty: float = 1e5  # where the violation is to be least


SEARCH = Tuning()


class Settings(NamedTuple):
    """How to search one problem."""

    has_discrete_inputs: bool  # so a beam has something to decide
    all_discrete: bool  # every input has levels, so a beam needs no convex solve after it
    sides: np.ndarray  # which terms are obstacles, or either-or constraints on anything but a single input
    is_schedule: bool
    temperature: float  # of the first beam
    width: int  # of the first round's beams
    max_width: int  # more nodes do not fit into memory, or do not exist
    gap: float  # accepted after one unit of work at effort 1
    budget: float  # the work that effort 1 allows,
    large_gap_budget: float  # and what it allows without a warm start, while the gap is large

    @classmethod
    def of(cls, data: ProblemData, root: Solution, stated: int | None) -> "Settings":
        """Derive them from a problem and the solution of its relaxation. `stated` is as in `search`."""
        table, n, m = data.table, data.n, data.m
        kind, hard = table[KIND], table[PENALTY] == np.inf
        on_inputs_or_changes = (table[ROW] >= n) & (table[ROW] < data.rows.shape[1]) & hard
        on_inputs, levels = on_inputs_or_changes & (table[ROW] < n + m), kind == LEVELS
        counts = np.where(levels, table[B], 2)[on_inputs_or_changes & (levels | (kind == EITHER))]
        options = max(counts.sum(), 1)
        sequences = np.exp(min(np.log(counts).sum(), np.log(SEARCH.max_children)))
        all_discrete, sides = all_inputs_have_levels(data), choices(table) & ~levels & ~on_inputs_or_changes
        is_schedule = len(counts) > 0 and _is_mostly_linear(table[:, :stated], root.details[VALUE, :stated])
        plant_is_constrained = np.count_nonzero(hard) > np.count_nonzero(on_inputs)
        if is_schedule:
            budget, temperature = SEARCH.schedule_budget, SEARCH.schedule_temperature
        else:
            budget = SEARCH.quadratic_budget if all_discrete else SEARCH.branching_budget
            temperature = SEARCH.warm if plant_is_constrained else SEARCH.cold
        if all_discrete:  # beams raise no bound, so a large gap is a sign only where obstacles are unseen
            large_gap_budget = SEARCH.large_gap_beams if is_schedule or (kind >= FACE).any() else budget
        else:
            large_gap_budget = SEARCH.large_gap_branching if sides.any() else budget
        return cls(
            has_discrete_inputs=len(counts) > 0,
            all_discrete=all_discrete,
            sides=sides,
            is_schedule=is_schedule,
            temperature=temperature,
            width=max(SEARCH.min_width, round(SEARCH.beam_children / options)),
            max_width=max(1, int(min(SEARCH.max_children / options, 2 * sequences + 4))),
            gap=SEARCH.schedule_gap if is_schedule else SEARCH.other_gap,
            budget=budget,
            large_gap_budget=large_gap_budget,
        )


def _is_mostly_linear(table: Floats, values: Floats) -> bool:
    """Return whether prices and absolute values cost more than squares do, or there are only linear costs."""
    kind, error = table[KIND], values - table[A]
    squares, soft = (kind == SQUARE) & (table[B] > 0), (table[PENALTY] > 0) & (table[PENALTY] < np.inf)
    prices = kind == LINEAR
    if not (squares.any() and (soft | prices).any()):
        return bool((soft | prices).any())
    absolute = soft & (kind == INTERVAL) & (table[A] == table[B])
    linear = np.abs(table[A, prices] * values[prices]).sum()
    linear += table[PENALTY, absolute] @ np.abs(error[absolute])
    return bool(linear > table[B, squares] @ error[squares] ** 2 / 2)
