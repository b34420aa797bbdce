"""The translation of a problem into a sparse (mixed-integer) quadratic program."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csc_matrix, csr_matrix, vstack

from ..arrays import Floats, Ints
from ..modelling.problem import Problem
from ..solver.table import EITHER, INTERVAL, KIND, LEVELS, LINEAR, PENALTY, ROW, SHIFT, SQUARE, STEP, A, B
from ..solver.terms import Terms, terms_of

# Every side of a constraint is an index into one array of data (see `Program.vectors`), which begins so:
CONSTANTS = np.array([-np.inf, np.inf, 0.0, 1.0])
NO_LOWER, NO_UPPER, ZERO, ONE = range(4)


class Groups(NamedTuple):
    """The terms that matter, as columns of the table, by the way in which they are translated."""

    squares: Ints
    hard: Ints
    soft: Ints
    levels: Ints
    prices: Ints


def group(terms: Terms) -> Groups:
    """Sort the terms, leaving out those of no weight or with no finite bound."""
    table = terms.table
    kind, slope = table[KIND], table[PENALTY]
    bounded = ((kind == INTERVAL) | (kind == EITHER)) & ((table[A] > -np.inf) | (table[B] < np.inf))
    return Groups(
        np.flatnonzero((kind == SQUARE) & (table[B] > 0)),
        np.flatnonzero(bounded & (slope == np.inf)),
        np.flatnonzero(bounded & (slope > 0) & (slope < np.inf)),
        np.flatnonzero(kind == LEVELS),
        np.flatnonzero(kind == LINEAR),
    )


def on_plant(problem: Problem) -> NDArray[np.bool_]:
    """Return a mask of the terms that involve the states."""
    terms = terms_of(problem)
    return np.any(terms.rows[terms.table[ROW].astype(np.int64), : problem.system.n_states], axis=1)


class Vectors(NamedTuple):
    """The parts of a program that change from one step of a closed loop to the next."""

    q: Floats
    means: Floats  # of `Program.S @ v`
    b: Floats
    lower: Floats
    upper: Floats
    v_lower: Floats
    v_upper: Floats


class Flattened(NamedTuple):
    """Minimise price @ v subject to lower ≤ matrix @ v ≤ upper and least ≤ v ≤ most. It has no squares."""

    price: Floats
    matrix: csr_matrix
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    integer: NDArray[np.bool_]


class Program:
    """Minimise vᵀPv/2 + qᵀv subject to Ev = b, lower ≤ Gv ≤ upper and v_lower ≤ v ≤ v_upper.

    Variables and rows are in order of time, so that the matrices are banded. Step k has the variables u_k and
    x_k, and those that its terms add:

        soft interval   t:          lower ≤ z + t,  z − t ≤ upper,  t ≥ 0,  at the cost slope × t
        either          c ∈ {0, 1}: z − shift × c takes the place of z, which is the convex hull of the two
        even levels     i ∈ ℕ:      z = first + spacing × i
        other levels    c ∈ {0, 1}: z = first + Σ (level − first) c,  Σ c ≤ 1

    The squares are Σ precisions × (Sv − means)² / 2, and `linear_cost` is the rest of the cost.
    """

    def __init__(self, problem: Problem) -> None:
        terms, horizon = terms_of(problem), problem.horizon
        table, n, m = terms.table, problem.system.n_states, problem.system.n_inputs
        self.groups = groups = group(terms)
        self._steps, self._rows = table[STEP].astype(np.int64), table[ROW].astype(np.int64)
        self._m, self._stage, self._count = m, n + m, table.shape[1]

        # A term's z is `_reach[row]` times (u_{k-1}, u_k, x_k), and u_0 is data.
        change = terms.rows[:, n + m :] if problem.input_changes else np.zeros((len(terms.rows), m))
        self._reach = np.hstack([-change, terms.rows[:, n : n + m] + change, terms.rows[:, :n]])
        self._opening = np.flatnonzero((self._steps == 0) & change[self._rows].any(axis=1))
        self._opening_change = change[self._rows[self._opening]]

        self._variables: list[Floats] = []  # step, lower side, upper side, slope, largest integer value
        self._sides: list[Ints] = []  # step, lower side, upper side
        self._entries: list[tuple[Ints, Ints, Floats]] = []  # row, column, value
        self._choices = np.full(self._count, -1)
        self._add_variables(np.repeat(np.arange(horizon), n + m), NO_LOWER)
        self._add_dynamics(problem)
        either = np.flatnonzero((table[KIND] == EITHER) & (table[PENALTY] > 0))
        self._choices[either] = self._add_variables(self._steps[either], ZERO, largest=1)
        self._add_hard(table, groups.hard)
        self._add_soft(table, groups.soft)
        self._add_levels(terms, groups.levels)
        self._assemble(problem)

    def vectors(self, problem: Problem) -> Vectors:
        """Return the vectors of a problem of this structure."""
        terms = terms_of(problem)
        data = np.concatenate([CONSTANTS, terms.table[A], terms.table[B], problem.disturbance.ravel()])
        sides = data[4 : 4 + 2 * self._count].reshape(2, -1)
        data[4 + sides.size :][: len(problem.x0)] += problem.system.stacked.A[0] @ problem.x0
        if len(levels := self.groups.levels):
            sides[:, levels] = terms.levels[terms.table[A, levels].astype(np.int64)]
        if len(self._opening):
            sides[:, self._opening] += self._opening_change @ problem.previous_input
        means = sides[0, self.groups.squares]
        return Vectors(
            self.linear_cost(problem) + self._pull @ means, means, *(data[index] for index in self._sources)
        )

    def flattened(self, problem: Problem) -> Flattened:
        """Return the program as mixed-integer solvers take it."""
        vectors, integer = self.vectors(problem), self.largest > 0
        return Flattened(
            self.linear_cost(problem), vstack([self.E, self.G]).tocsr(),
            np.append(vectors.b, vectors.lower), np.append(vectors.b, vectors.upper),
            vectors.v_lower, np.where(integer, self.largest, vectors.v_upper), integer,
        )  # fmt: skip

    def linear_cost(self, problem: Problem) -> Floats:
        """Return the cost of each variable apart from the squares: the slopes, and the `Linear` prices."""
        if not len(self.groups.prices):
            return self.slopes
        which, columns, values = self._priced
        prices = terms_of(problem).table[A, self.groups.prices]
        return self.slopes + np.bincount(columns, values * prices[which], len(self.slopes))

    def _add_variables(
        self, steps: Ints, lower: ArrayLike, slope: ArrayLike = 0.0, largest: ArrayLike = 0
    ) -> Ints:
        first = sum(block.shape[1] for block in self._variables)
        block = np.empty((5, len(steps)))
        block[0], block[1], block[2], block[3], block[4] = steps, lower, NO_UPPER, slope, largest
        self._variables.append(block)
        return np.arange(first, first + len(steps))

    def _add_rows(self, steps: Ints, lower: ArrayLike, upper: ArrayLike) -> Ints:
        first = sum(block.shape[1] for block in self._sides)
        block = np.empty((3, len(steps)), dtype=np.int64)
        block[0], block[1], block[2] = steps, lower, upper
        self._sides.append(block)
        return np.arange(first, first + len(steps))

    def _lower(self, terms: Ints) -> Ints:
        return 4 + terms

    def _upper(self, terms: Ints) -> Ints:
        return 4 + self._count + terms

    def _signals(self, terms: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the entries of the matrix that gives these terms' z."""
        reach, m = self._reach[self._rows[terms]], self._m
        reach[self._steps[terms] == 0, :m] = 0
        which, place = np.nonzero(reach)
        columns = self._steps[terms][which] * self._stage + place - np.where(place < m, self._stage, m)
        return which, columns, reach[which, place]

    def _constrain(self, table: Floats, terms: Ints, lower: ArrayLike, upper: ArrayLike) -> Ints:
        rows = self._add_rows(self._steps[terms], lower, upper)
        which, columns, values = self._signals(terms)
        either = self._choices[terms] >= 0
        self._entries.append((rows[which], columns, values))
        self._entries.append((rows[either], self._choices[terms[either]], -table[SHIFT, terms[either]]))
        return rows

    def _add_dynamics(self, problem: Problem) -> None:
        """Add x_k − A x_{k-1} − B u_k = w_k. The three vectors follow one another."""
        system, horizon = problem.system, problem.horizon
        n, steps = system.n_states, np.arange(horizon)[:, None]
        side = 4 + 2 * self._count + np.arange(horizon * n)
        self._add_rows(np.repeat(steps, n), side, side)
        A, B, _ = system.stacked
        block = np.empty((max(len(A), len(B)), n, n + self._stage))
        block[..., :n], block[..., n:-n], block[..., -n:] = -A, -B, np.eye(n)
        row, place = np.nonzero(block.any(axis=0))
        columns = steps * self._stage + place - n
        kept = columns >= 0
        values = np.broadcast_to(block[:, row, place], kept.shape)
        self._entries.append(((steps * n + row)[kept], columns[kept], values[kept]))

    def _add_hard(self, table: Floats, terms: Ints) -> None:
        """Add hard constraints: as a variable's own bounds where possible, which cost a solver least."""
        equal = table[A, terms] == table[B, terms]
        unit = (np.count_nonzero(self._reach, axis=1) == 1) & (self._reach.sum(axis=1) == 1)
        simple = np.flatnonzero(unit[self._rows[terms]] & ~equal & (self._choices[terms] < 0))
        columns, first = np.unique(self._signals(terms[simple])[1], return_index=True)
        bounds = terms[simple[first]]
        self._variables[0][1:3, columns] = self._lower(bounds), self._upper(bounds)
        terms, equal = np.delete(terms, simple[first]), np.delete(equal, simple[first])
        lower = self._lower(terms)
        self._constrain(table, terms, lower, np.where(equal, lower, self._upper(terms)))

    def _add_soft(self, table: Floats, terms: Ints) -> None:
        if not len(terms):
            return
        lower, upper = table[A, terms], table[B, terms]
        floor = np.where(lower == upper, NO_LOWER, ZERO)  # a Laplace prior's two rows imply t ≥ 0
        slack = self._add_variables(self._steps[terms], floor, slope=table[PENALTY, terms])
        below, above = lower > -np.inf, upper < np.inf
        rows = self._constrain(table, terms[below], self._lower(terms[below]), NO_UPPER)
        self._entries.append((rows, slack[below], np.ones(len(rows))))
        rows = self._constrain(table, terms[above], NO_LOWER, self._upper(terms[above]))
        self._entries.append((rows, slack[above], -np.ones(len(rows))))

    def _add_levels(self, terms: Terms, chosen: Ints) -> None:
        table = terms.table
        for count in np.unique(table[B, chosen]).astype(np.int64):
            alike = chosen[table[B, chosen] == count]
            steps = self._steps[alike]
            rows = self._constrain(table, alike, self._lower(alike), self._lower(alike))
            levels = terms.levels[table[A, alike].astype(np.int64)[:, None] + np.arange(count)]
            rises = levels[:, 1:] - levels[:, :1]
            if count == 1:
                continue
            if np.allclose(rises, rises[:, :1] * np.arange(1, count), rtol=1e-12, atol=0):
                self._entries.append(
                    (rows, self._add_variables(steps, ZERO, largest=count - 1), -rises[:, 0])
                )
                continue
            at_most_one = self._add_rows(steps, NO_LOWER, ONE)
            for rise in rises.T:
                choice = self._add_variables(steps, ZERO, largest=1)
                self._entries += [(rows, choice, -rise), (at_most_one, choice, np.ones(len(rise)))]

    def _assemble(self, problem: Problem) -> None:
        """Put variables and rows in order of time, and build the matrices."""
        variables, sides = np.hstack(self._variables), np.hstack(self._sides)
        order = np.argsort(variables[0], kind="stable")
        size, position = len(order), np.argsort(order)
        variables = variables[:, order]
        self.variable_steps, v_lower, v_upper = variables[:3].astype(np.int64)
        self.slopes, self.largest = variables[3], variables[4]
        stages = position[: problem.horizon * self._stage].reshape(problem.horizon, -1)
        self.u, self.x = stages[:, : self._m].copy(), stages[:, self._m :].copy()

        inequality = sides[1] != sides[2]
        order = np.lexsort((sides[0], inequality))
        split, sides = len(order) - int(inequality.sum()), sides[:, order]
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        rows, columns = np.argsort(order)[rows], position[columns]
        top = rows < split
        self.E = _matrix(rows[top], columns[top], values[top], split, size)
        self.G = _matrix(rows[~top] - split, columns[~top], values[~top], len(order) - split, size)
        self.equality_steps, self.inequality_steps = sides[0, :split], sides[0, split:]
        self._sources = sides[1, :split], sides[1, split:], sides[2, split:], v_lower, v_upper

        if len(self.groups.prices):
            which, columns, values = self._signals(self.groups.prices)
            self._priced = which, position[columns], values
        squares = self.groups.squares
        self.precisions = terms_of(problem).table[B, squares]
        rows, columns, values = self._signals(squares)
        starts = np.searchsorted(rows, np.arange(len(squares) + 1))
        self.S = csr_matrix((values, position[columns], starts), shape=(len(squares), size))
        weighted = (-values * self.precisions[rows], position[columns], starts)
        self._pull = csc_matrix(weighted, shape=(size, len(squares)))  # q = linear_cost + _pull @ means

    def hessian(self) -> csc_matrix:
        """Return the upper triangle of P."""
        full = self._pull @ self.S
        columns = np.repeat(np.arange(full.shape[1]), np.diff(full.indptr))
        kept = full.indices <= columns
        return _matrix(full.indices[kept], columns[kept], -full.data[kept], *full.shape)


def _matrix(rows: Ints, columns: Ints, values: Floats, height: int, width: int) -> csc_matrix:
    """Build a matrix from entries of which no two coincide, in a fraction of the time that scipy takes."""
    order = np.argsort(columns * height + rows, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(width + 1)).astype(np.int32)
    return csc_matrix((values[order], rows[order].astype(np.int32), starts), shape=(height, width))
