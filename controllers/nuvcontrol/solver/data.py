"""A problem and a warm start as the plain arrays that kernels take."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Matrices, Matrix, Vector, nonzero_rows
from ..modelling.passes import Stage
from ..modelling.problem import Problem
from .backend.compile import builder
from .backend.simd import LANES, assign
from .table import FIELDS, ROW
from .terms import terms_of


class ProblemData(NamedTuple):
    """The first argument of the entries that solve a problem with a linear plant."""

    A: Matrices  # (1 or K, n, n)
    B: Matrices  # (1 or K, n, m)
    x0: Vector  # (n,): the initial state
    u0: Vector  # (m,): the previous input
    w: Matrix  # (K, n): the disturbance
    rows: Matrix  # this and the next two: see `table.py`
    table: Matrix
    levels: Vector
    arena: Vector  # working memory
    readout: Matrices  # (1 or K, p, n + m): [C D]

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

    u: Matrix
    x: Matrix
    shift: int


EMPTY = np.zeros((0, 0))
NO_GUESS = Guess(EMPTY, EMPTY, 0)


@builder
def with_table(data: ProblemData, table: Floats) -> ProblemData:
    """Return the same plant with other terms, in compiled code. The arena must have room for them."""
    return ProblemData(*(data[:6] + (table,) + data[7:]))  # noqa: RUF005 (for numba)


@builder
def shifted(rows: Floats, horizon: int, steps: int) -> Floats:
    """Return a plan's rows some steps later, with the last one held. No rows stay none."""
    later = np.empty((horizon if len(rows) else 0, rows.shape[1]))
    for k in range(len(later)):
        assign(later[k], rows[min(k + steps, len(rows) - 1)])
    return later


WATCHER: ContextVar[Callable[..., None] | None] = ContextVar("watcher", default=None)


def report(stage: Stage, passes: int, data: Any, *arguments: Any) -> None:
    """Tell `trace`, if it is watching, that a method has run, and with which arguments to run it again."""
    if watcher := WATCHER.get():
        watcher(stage, passes, data, *arguments)
