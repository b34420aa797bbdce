"""The nonlinear program of direct multiple shooting.

Its variables are all inputs and all states. Between iterations the states need not obey the plant: step k may
leave the defect f(x_{k-1}, u_k) + w_k − x_k. So one call of f evaluates the whole horizon, and an unstable
plant amplifies no error.

Reference: Bock and Plitt, "A multiple shooting algorithm for direct solution of optimal control problems",
1984.
"""

from copy import copy
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Floats, Ints, all_finite, nonzero_rows
from ...modelling.functions import on_grid
from ...modelling.integration import Flow
from ...modelling.nonlinear import NonlinearSystem
from ...modelling.plan import Status
from ...modelling.problem import Problem
from ..data import EMPTY, ProblemData, allocate_arena, evaluate_plan
from ..table import KIND, LINEAR, PENALTY, ROW, STEP
from ..terms import terms_of
from .finite_differences import differentiate, flow_hessians, weighted_hessians
from .pricing import Price, input_bounds, price_terms
from .settings import ITERATION
from .subproblem import arena_size

FEASIBLE = 1e-7  # in sizes: the violation that counts as none


class Multipliers(NamedTuple):
    """The Lagrange multipliers of a trajectory."""

    terms: Floats  # (terms,): of each bound, positive at the upper
    costates: Floats  # (K, n): of the plant's equations
    outputs: Floats  # (K, p): the cost's gradient by the outputs of h


class Trajectory(NamedTuple):
    """Stage vectors (x, outputs of h, u, input changes), a row for each step, and their price."""

    stages: Floats
    price: Price
    multipliers: Multipliers | None = None

    @property
    def feasible(self) -> bool:
        return self.price.relative_violation <= FEASIBLE


def rank(trajectory: Trajectory) -> tuple[float, float]:
    """Order trajectories by their violation, and then by their cost."""
    return 0.0 if trajectory.feasible else trajectory.price.violation, trajectory.price.cost


class Iterate(NamedTuple):
    """A trajectory, with the plant linearised about it."""

    stages: Floats
    price: Price
    defects: Floats  # (K, n)
    plant: Floats  # (K, n, n + m): [A B], by x_{k-1} and u_k
    readout: Floats  # (K, p, n), or (K, p, n + m) with feedthrough: [C D], by x_k and u_k


class Structure(NamedTuple):
    """What follows from a table of terms alone, which a closed loop often keeps from step to step."""

    lower: Floats  # (K, m): of the inputs
    upper: Floats
    entries: Ints  # those of a stage vector that are x and u
    centres: Floats  # the middle of what each of them may be
    hard: np.ndarray  # which terms are,
    on_states: np.ndarray  # and which bear on states or outputs
    has_prices: bool
    arena_size: int  # the working memory of a subproblem


class Shooting:
    """A problem's plant and terms, and the typical size of each entry of a stage vector.

    A size is how far the variable moves in this problem. Finite differences, tolerances, penalties and the
    damping are all relative to it.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.system, NonlinearSystem)
        self.system, self.terms = problem.system, terms_of(problem)
        self.x0, self.u0, self.w = problem.x0, problem.previous_input, problem.disturbance
        self.horizon, self.n, self.m = problem.horizon, len(self.x0), len(self.u0)
        self.first_input = self.n + (self.system.n_outputs if self.system.has_readout else 0)
        self.x, self.y = slice(self.n), slice(self.n, self.first_input)  # the columns of a stage vector
        self.u, self.width = slice(self.first_input, self.first_input + self.m), self.terms.rows.shape[1]
        self.table = self.terms.table
        if "structure" not in problem._derived:
            problem._derived["structure"] = self._structure()
        self.structure: Structure = problem._derived["structure"]
        self.lower, self.upper = self.structure.lower, self.structure.upper
        self.typical = np.ones(self.width)  # the sizes that each SQP run begins with
        self.sizes = self.typical.copy()  # as a run has widened them. Copies share this array

    def _structure(self) -> Structure:
        table, rows, row = self.table, self.terms.rows, self.table[ROW].astype(np.intp)
        lower, upper = input_bounds(table, self.terms.levels, self.first_input, self.horizon, self.m)
        entries = np.array([*range(self.n), *range(self.u.start, self.u.stop)])
        middle = (lower.min(axis=0) + upper.max(axis=0)) / 2
        centres = np.concatenate([np.zeros(self.n), np.where(np.isfinite(middle), middle, 0.0)])
        hard, on_states = table[PENALTY] == np.inf, nonzero_rows(rows[:, : self.first_input])[row]
        combined = int(np.bincount(table[STEP].astype(np.intp), row >= self.width, 1).max())
        words = arena_size(self.horizon, self.n, self.m, self.width, len(row), combined)
        return Structure(lower, upper, entries, centres, hard, on_states, LINEAR in table[KIND], words)

    def with_table(self, table: Floats) -> Self:
        """Return the same plant with other terms."""
        other = copy(self)
        other.table = np.ascontiguousarray(table)
        other.structure = other._structure()
        other.lower, other.upper = other.structure.lower, other.structure.upper
        return other

    @property
    def integrated(self) -> bool:
        return isinstance(self.system._transition, Flow)

    @property
    def work(self) -> int:
        """The work that f and h have done so far, in single calls."""
        return self.system._f.work + (self.system._h.work if self.system._h else 0)

    def stages_of(self, x: Floats, u: Floats, y: Floats | None = None) -> Floats:
        """Return the stage vectors of one trajectory or several. The outputs are computed unless given."""
        if y is None and self.system._h is not None:
            points = np.concatenate([x, u], axis=-1) if self.system.feedthrough else x
            y = on_grid(self.system._h, points.T).T
        parts = [x, u] if y is None else [x, y, u]
        if self.width > self.u.stop:
            parts.append(changes := u - self.u0)
            changes[..., 1:, :] = u[..., 1:, :] - u[..., :-1, :]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))

    def price(self, stages: Floats) -> Price:
        price = Price._make(price_terms(self.table, self.terms.levels, self.terms.rows, stages, self.sizes))
        if self.table is self.terms.table:
            for rule, span, width in self.terms.custom:  # no kernel knows their costs
                z = price.values[span].reshape(-1, width)
                price = price._replace(cost=price.cost + float(np.broadcast_to(rule.cost(z), z.shape).sum()))
        return price

    def priced(self, stages: Floats, multipliers: Multipliers | None = None) -> Trajectory:
        return Trajectory(stages, self.price(stages), multipliers)

    def arguments(self, x: Floats, u: Floats) -> Floats:
        """Return the rows (x_{k-1}, u_k) at which f is evaluated."""
        points = np.empty((len(u), self.n + self.m))
        points[0, : self.n], points[1:, : self.n], points[:, self.n :] = self.x0, x[:-1], u
        return points

    def linearise(self, stages: Floats, accuracy: float, difference: float) -> Iterate | None:
        """Return the iterate at these states and inputs, or None if f or h is undefined there."""
        x, u = stages[:, self.x], stages[:, self.u]
        entries, centres = self.structure.entries, self.structure.centres
        sizes, h = self.sizes[entries], self.system._h
        step = partial(self.system.transition, accuracy=accuracy, sizes=sizes[: self.n])
        f = differentiate(step, self.arguments(x, u), sizes, centres, sizes[: self.n], difference)
        if f is None:
            return None
        y, readout = None, np.empty((self.horizon, 0, self.n))
        if h is not None:
            points = stages.take(entries if self.system.feedthrough else entries[: self.n], axis=1)
            outputs = differentiate(
                partial(on_grid, h), points, sizes, centres, self.sizes[self.y], difference
            )
            if outputs is None:
                return None
            y, readout = outputs
        stages = self.stages_of(x, u, y)
        return Iterate(stages, self.price(stages), f[0] + self.w - x, f[1], readout)

    @property
    def affords_curvature(self) -> bool:
        copies = (self.n + self.m + 1) * (self.n + self.m + 2) // 2
        return copies <= ITERATION.most_copies[not self.system._f.takes_batches]

    def curvature(self, iterate: Iterate, multipliers: Multipliers) -> Floats:
        """Return what f and h add to the Hessian of the Lagrangian, by (x_{k-1}, u_k) at each step."""
        x, u = iterate.stages[:, self.x], iterate.stages[:, self.u]
        entries, centres = self.structure.entries, self.structure.centres
        sizes, points, transition = self.sizes[entries], self.arguments(x, u), self.system._transition
        if isinstance(transition, Flow):
            points[:, : self.n] += (x - self.w + iterate.defects - points[:, : self.n]) / 2
            hessians = flow_hessians(transition, points, sizes, centres, multipliers.costates)
        else:
            hessians = weighted_hessians(transition, points, sizes, centres, multipliers.costates)
        if self.system._h is not None:
            count = iterate.readout.shape[2]
            points = iterate.stages.take(entries[:count], axis=1)
            of_h = weighted_hessians(self.system._h, points, sizes, centres, multipliers.outputs)
            chain = self._chain(iterate)[:, :count]
            hessians += chain.swapaxes(1, 2) @ of_h @ chain
        return np.ascontiguousarray(hessians)

    def _chain(self, iterate: Iterate) -> Floats:
        """Return the derivatives of (x_k, u_k) by (x_{k-1}, u_k)."""
        chain = np.tile(np.eye(self.n + self.m), (self.horizon, 1, 1))
        chain[:, : self.n] = iterate.plant
        return chain

    def linear_problem(self, iterate: Iterate) -> ProblemData:
        """Return the linearised problem for the other solvers. The outputs of h are further states in it."""
        n, size, stages = self.n, self.first_input, iterate.stages
        count = iterate.readout.shape[2]
        jacobians = np.concatenate([iterate.plant, iterate.readout @ self._chain(iterate)[:, :count]], axis=1)
        reached = stages[:, :size].copy()
        reached[:, :n] += iterate.defects
        reached[:, n:] += (iterate.readout[..., :n] @ iterate.defects[..., None])[..., 0]
        w = reached - (jacobians @ self.arguments(stages[:, self.x], stages[:, self.u])[..., None])[..., 0]
        A = np.zeros((self.horizon, size, size))
        A[..., :n] = jacobians[..., :n]
        return self._problem_data(A, jacobians[..., n:].copy(), w)

    def _problem_data(self, A: Floats, B: Floats, w: Floats) -> ProblemData:
        x0, (rows, levels) = np.zeros(self.first_input), (self.terms.rows, self.terms.levels)
        x0[: self.n] = self.x0
        arena = allocate_arena(self.horizon, rows, A, B, self.table)
        return ProblemData(A, B, x0, self.u0, w, rows, self.table, levels, arena, self.system.stacked.readout)

    def legal(self, sequences: Floats) -> Floats:
        """Return the nearest input sequences (count, K, m) that obey their bounds, levels and rate limits."""
        data = self._problem_data(*self.system.stacked[:2], np.zeros((self.horizon, self.first_input)))
        return np.array([evaluate_plan(data, u.copy(), EMPTY, Status.FEASIBLE)[0].u for u in sequences])

    def rest(self) -> Floats:
        """Return the legal inputs that are nearest to holding the previous one, shape (K, m)."""
        return self.legal(np.tile(self.u0, (1, self.horizon, 1)))[0]

    def roll_out(self, u: Floats, accuracy: float, sizes: Floats | None) -> Floats:
        """Return the states (count, K, n) of input sequences. They are NaN from where f is undefined."""
        return self.system._roll_out(self.x0, u, self.w, accuracy, sizes)

    def simulate(self, u: Floats, accuracy: float) -> Trajectory:
        """Return the trajectory of the nearest legal inputs.

        If it leaves the domain of f or h, it holds its last state and has an infinite violation.
        """
        u = self.legal(u[None])[0]
        stages = self.stages_of(self.roll_out(u[None], accuracy, self.sizes[self.x])[0], u)
        if all_finite(stages):
            return self.priced(stages)
        for k, stage in enumerate(stages):
            before = stages[k - 1] if k else np.append(self.x0, np.zeros(self.width - self.n))
            stage[:] = np.where(np.isfinite(stage), stage, before)
        return Trajectory(stages, self.price(stages)._replace(violation=np.inf, relative_violation=np.inf))

    def set_sizes(self, typical: Floats) -> None:
        self.sizes[:] = self.typical = typical

    def reset_sizes(self) -> None:
        self.sizes[:] = self.typical

    def widen_sizes(self, stages: Floats) -> None:
        """Make each size at least half of the range that a trajectory spans."""
        np.fmax(self.sizes, (stages.max(axis=0) - stages.min(axis=0)) / 2, out=self.sizes)
