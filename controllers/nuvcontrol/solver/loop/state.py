"""The state of a controller: all that its compiled step reads and writes, as one record of flat arrays."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ...modelling import layout as L
from ...modelling.structure import Structure
from ..condensed.step import condensed_words
from ..data import arena_words
from ..mip.warm_start import NO_SCHEDULE
from ..terms import allocate_terms

# Entries of `State.flags`.
(
    TIME,  # the steps that have been solved
    WRITTEN,  # whether a parameter other than x0 and the previous input may have changed
    METHOD,  # one of the next group
    FILTER,  # the address of an `estimator.Filter`, or 0
    MARGINS,  # that of a `margins.Tightening`, or 0
    REQUEST,  # that of a safety filter's `backup_plan.Request`, or 0
    NONLINEAR,  # that of a nonlinear plant's `sqp.warm_start.Memory`, or 0
    LENDER,  # that of a state whose arena this one borrows for a step, or 0
    CONDENSED,  # that of the condensed QP, once it is set up
    UNSEEN,  # the bits of `layout.SPOILS` that the condensed QP has yet to hear of
    ALL_TERMS,  # the number of terms, with those of the margins
    PLAN,  # how much of the plan has been written: one of the group after
    PLAN_STEPS,
    STATUS,  # the plan's, as an index into `Status`
    ITERATIONS,
    CONDENSED_WAIT,  # steps until the condensed QP is tried again,
    _,  # and the wait after that, should it fail too
    WARM_START_WAIT,  # the same for the primal active-set method
    _,
    FLAG_COUNT,
) = range(20)
COMPILED, IN_PYTHON = range(2)
NO_PLAN, FIRST_INPUT, RECOVERED, WHOLE = range(4)  # only the last is used as a warm start
OPTIMAL, FEASIBLE, VIOLATED, MAX_ITERATIONS = range(4)

COST, VIOLATION, BOUND, EFFORT = range(4)  # entries of `State.numbers`


class State(NamedTuple):
    """A controller's memory for problems of one structure."""

    # What the user has stated, and the table of terms that `expansion.expand` makes of it.
    layout: Ints
    parameters: Vector
    seen: Vector
    terms: Vector
    rows: Matrix
    levels: Vector
    counts: Ints
    # The plant of the latest step, with the filter's estimates.
    x0: Vector
    u0: Vector
    w: Matrix
    A: Matrices
    B: Matrices
    readout: Matrices
    # The latest plan, and what else carries over to the next step.
    u: Matrix
    x: Matrix
    y: Matrix
    applied: Vector  # the input that leads to the next measurement
    schedule: Vector  # when to search again: see `mip.warm_start`
    flags: Ints
    numbers: Vector
    # On a timeline, step k first writes `timeline[k + i]` to the parameters `targets[i]`, for i < K.
    timeline: Matrix
    targets: Ints
    # Working memory: for any one solve, and for the condensed QP, which stays.
    arena: Vector
    condensed: Vector


def most_terms(structure: Structure, growth: int) -> int:
    """Return the room for a table that margins and backup plans may make `growth` times as large."""
    layout = structure.layout
    return int(growth * layout[L.TERMS] + (growth > 1) * 2 * layout[L.HORIZON] * layout[L.INPUTS])


def allocate_state(
    structure: Structure, plan_steps: int, growth: int, timeline: Floats, targets: Ints
) -> State:
    """Return a state with no plan."""
    sizes, slices = structure.layout[: L.HEADER].tolist(), structure.slices
    horizon, size, m, p, width = sizes[: L.STAGE_WIDTH + 1]
    n, steps = slices["x0"].shape[0], max(horizon, plan_steps)
    of_a, of_b, of_c, of_d = (horizon if slices[name].varies else 1 for name in "ABCD")
    terms = most_terms(structure, growth)
    words = arena_words(horizon, (sizes[L.ROWS], width), max(of_a, of_b), m, terms)
    table, rows, levels, counts = allocate_terms(structure.layout)
    return State(
        layout=structure.layout, parameters=structure.vector.copy(), seen=structure.vector * np.nan,
        terms=table, rows=rows, levels=levels, counts=counts,
        x0=np.zeros(n), u0=np.zeros(m), w=np.zeros((horizon, n)),
        A=np.zeros((of_a, size, size)), B=np.zeros((of_b, size, m)),
        readout=np.zeros((max(of_c, of_d), p, size + m)),
        u=np.zeros((steps, m)), x=np.zeros((steps, n)), y=np.zeros((steps, p)), applied=np.zeros(m),
        schedule=np.array([*NO_SCHEDULE, 0.0]), flags=np.zeros(FLAG_COUNT, np.int64),
        numbers=np.zeros(EFFORT + 1), timeline=timeline, targets=targets, arena=np.empty(words),
        condensed=np.empty(words + condensed_words(m + terms, width) if structure.may_be_convex else 0),
    )  # fmt: skip
