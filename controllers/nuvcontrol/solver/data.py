"""A problem as the plain arrays that kernels take, and the way from their results to a `Plan`."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, nonzero_rows
from ..modelling.passes import Stage
from ..modelling.plan import Plan, Status
from ..modelling.problem import Problem
from .backend.compile import builder, inline
from .backend.simd import LANES, assign
from .core.ocp import ProblemArrays
from .core.postsolve import PlainOutcome, evaluate_trajectory
from .table import FIELDS, ROW, STEP
from .terms import terms_of


class ProblemData(NamedTuple):
    """The first argument of every kernel that Python calls, which takes it as the plain tuple `data[:]`."""

    A: Floats  # (1 or K, n, n)
    B: Floats  # (1 or K, n, m)
    x0: Floats  # (n,): the initial state
    u0: Floats  # (m,): the previous input
    w: Floats  # (K, n): the disturbance
    rows: Floats  # this and the next two: see `table.py`
    table: Floats
    levels: Floats
    arena: Floats  # working memory
    readout: Floats  # (1 or K, p, n + m): [C D]

    @classmethod
    def of(cls, problem: Problem) -> "ProblemData":
        (A, B, readout), terms = problem.system.stacked, terms_of(problem)
        arena = allocate_arena(problem.horizon, terms.rows, A, B, terms.table)
        return cls(
            A, B, problem.x0, problem.previous_input, problem.disturbance,
            terms.rows, terms.table, terms.levels, arena, readout,
        )  # fmt: skip

    @property
    def n(self) -> int:
        return len(self.x0)

    @property
    def m(self) -> int:
        return len(self.u0)

    def with_table(self, table: Floats) -> "ProblemData":
        """Return the same plant with other terms."""
        grown = table.size > self.table.size
        arena = allocate_arena(len(self.w), self.rows, self.A, self.B, table) if grown else self.arena
        return self._replace(table=np.ascontiguousarray(table), arena=arena)

    def on_states(self) -> np.ndarray:
        """Return which terms bear on states or outputs, and not on inputs or their changes alone."""
        state_rows = nonzero_rows(self.rows[:, : self.n]) | ~nonzero_rows(self.rows)
        return state_rows[self.table[ROW].astype(int)]


def allocate_arena(horizon: int, rows: Floats, A: Floats, B: Floats, table: Floats) -> Floats:
    """Return enough working memory for any one entry. What is not used is never touched."""
    return np.empty(arena_words(horizon, rows.shape, max(len(A), len(B)), B.shape[2], table.shape[1]))


def arena_words(horizon: int, rows: tuple[int, ...], plants: int, m: int, terms: int) -> int:
    """Return its size, given the shape of the rows and the number of different matrices A and B."""
    count, width = rows
    stage_arrays = horizon * (m + 20)  # the gains, and up to 20 scalar arrays
    matrices = 2 * plants * (width + LANES) + 6 * width + count
    records = 500
    for_rows, for_terms = (m + 18) * count, 16 * FIELDS * terms
    return (width + LANES) * (stage_arrays + matrices + records) + for_rows + for_terms


class Guess(NamedTuple):
    """A warm start: an earlier plan, and the number of its steps that have passed."""

    u: Floats
    x: Floats
    shift: int


EMPTY = np.zeros((0, 0))
NO_GUESS = Guess(EMPTY, EMPTY, 0)


class ContradictoryInputs(ValueError):
    """The hard priors on an input leave it no value."""


def make_plan(
    data: ProblemData, outcome: PlainOutcome, status: Status, iterations: int, bound: float = -np.inf
) -> Plan:
    """Return the plan of an outcome. If it is infeasible, a status that claims otherwise becomes VIOLATED."""
    u, x, y, cost, violation, feasible, contradiction = outcome
    if contradiction >= 0:
        which, channel = divmod(int(data.table[ROW, contradiction]) - data.n, data.m)
        raise ContradictoryInputs(
            f"the hard priors in {'input_changes' if which else 'inputs'} contradict each other: no value of "
            f"channel {channel} obeys them all at step index {int(data.table[STEP, contradiction])}"
        )
    if not feasible and status is not Status.MAX_ITERATIONS:
        status = Status.VIOLATED
    return Plan(u, x, y, cost, violation, status, iterations, min(bound, cost))


@builder
def with_table(data: ProblemArrays, table: Floats) -> Any:
    """Return the same plant with other terms, in compiled code. The arena must have room for them."""
    return data[0], data[1], data[2], data[3], data[4], data[5], table, data[7], data[8], data[9]


@builder
def no_outcome() -> PlainOutcome:
    none = np.empty((0, 0))
    return none, none, none, np.inf, np.inf, False, -1


@inline
def is_usable(outcome: PlainOutcome) -> bool:
    """Return whether an outcome is feasible, and all its inputs have a legal value."""
    return outcome[5] and outcome[6] < 0


@builder
def shifted(rows: Floats, horizon: int, steps: int) -> Floats:
    """Return a plan's rows some steps later, with the last one held. No rows stay none."""
    later = np.empty((horizon if len(rows) else 0, rows.shape[1]))
    for k in range(len(later)):
        assign(later[k], rows[min(k + steps, len(rows) - 1)])
    return later


def rank(plan: Plan) -> tuple[float, float]:
    """Return the key that orders plans: first by constraint violation, then by cost."""
    return plan.violation if plan.status in (Status.VIOLATED, Status.MAX_ITERATIONS) else 0.0, plan.cost


def evaluate_plan(data: ProblemData, u: Floats, x: Floats, status: Status) -> tuple[Plan, Floats]:
    """Return the plan that a trajectory makes under a problem's terms, and each term's value."""
    outcome, values = evaluate_trajectory(data[:], u, x)
    return make_plan(data, outcome, status, 0), values


WATCHER: ContextVar[Callable[..., None] | None] = ContextVar("watcher", default=None)


def report(stage: Stage, passes: int, data: Any, *arguments: Any) -> None:
    """Tell `trace`, if it is watching, that a method has run, and with which arguments to run it again."""
    if watcher := WATCHER.get():
        watcher(stage, passes, data, *arguments)
