"""The nonlinear program of `nlp`, as the searches in Python see it."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Floats, Ints, all_finite
from ...modelling.plan import Status
from ...modelling.problem import Problem
from ..core.postsolve import evaluate_plan
from ..data import EMPTY, ProblemData, allocate_arena
from ..qp.unboundedness import refuse_unbounded
from ..terms import terms_of
from . import iteration
from .iteration import Tolerances
from .nlp import NonlinearData, linearisation
from .plant import Plant
from .pricing import COST, FEASIBLE, RELATIVE, TOTALS, VIOLATION, Price, input_bounds, price_terms
from .programs import ACCURACY
from .runge_kutta import roll_out
from .warm_start import Carried

Multipliers = Carried  # a name in released pickles
NO_MULTIPLIERS = np.zeros(0)


@dataclass
class Budget:
    """The iterations of the subproblems that one solve has spent, and may spend."""

    limit: float
    spent: int = 0
    steps: int = 0  # iterations of SQP itself
    deadline: float = np.inf  # the sum of `spent` and `Plant.work` at which a run is given up

    @property
    def exhausted(self) -> bool:
        return self.spent >= self.limit


class Trajectory(NamedTuple):
    """Stage vectors (x, outputs of h, u, input changes), a row for each step, and their price."""

    stages: Floats
    price: Price
    multipliers: Floats | None = None

    @property
    def feasible(self) -> bool:
        return self.price.relative_violation <= FEASIBLE


def rank(trajectory: Trajectory) -> tuple[float, float]:
    """Order trajectories by their violation, and then by their cost."""
    return 0.0 if trajectory.feasible else trajectory.price.violation, trajectory.price.cost


class Ranking(NamedTuple):
    """Several trajectories, in the order of `rank`."""

    stages: Floats  # (count, K, width)
    order: Ints  # of those that are finite, the best first
    costs: Floats
    violations: Floats


class Shooting:
    """A problem's plant and terms, and the typical size of each entry of a stage vector.

    A size is how far the variable moves in this problem. Finite differences, tolerances, penalties and the
    damping are all relative to it.
    """

    def __init__(self, problem: Problem, plant: Plant) -> None:
        self.plant, self.system, self.terms = plant, plant.system, terms_of(problem)
        self.x0, self.u0, self.w = problem.x0, problem.previous_input, problem.disturbance
        self.horizon, self.n, self.m = problem.horizon, len(self.x0), len(self.u0)
        self.first_input = self.n + (self.system.n_outputs if self.system.has_readout else 0)
        self.x, self.y = slice(self.n), slice(self.n, self.first_input)  # the columns of a stage vector
        self.u, self.width = slice(self.first_input, self.first_input + self.m), self.terms.rows.shape[1]
        self.table = self.terms.table
        self.typical = np.ones(self.width)  # the sizes that each SQP run begins with
        self.sizes = plant.sizes  # as a run has widened them

    def with_table(self, table: Floats) -> Self:
        """Return the same plant with other terms."""
        other = copy(self)
        other.table = np.ascontiguousarray(table)
        return other

    @property
    def arrays(self) -> NonlinearData:
        terms = self.terms
        return NonlinearData(
            self.plant.address, self.table, terms.levels, terms.rows, self.x0, self.u0, self.w
        )

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The least and the largest value that the stated terms allow each input, each of shape (K, m)."""
        return input_bounds(self.terms.table, self.terms.levels, self.first_input, self.horizon, self.m)

    def optimise(
        self, stages: Floats, tolerances: Tolerances, budget: Budget, multipliers: Floats | None = None
    ) -> Trajectory:
        """Return a trajectory that obeys the plant: a local optimum, or where the last inputs lead.

        If it is given up at the budget's deadline, it has an infinite violation.
        """
        guess, was_simulated = NO_MULTIPLIERS if multipliers is None else multipliers, False
        while True:
            limit, deadline = budget.limit - budget.spent, budget.deadline - budget.spent
            end, stages, found, spent, steps = iteration.optimise(
                self.arrays, stages, guess, tolerances, limit, deadline
            )
            budget.spent, budget.steps = budget.spent + spent, budget.steps + steps
            if end == iteration.CONVERGED:
                return self.priced(stages, found)
            if end == iteration.GIVEN_UP:
                return self._unusable(stages)
            if end == iteration.RUNNING_AWAY and (
                linearised := self.linear_problem(stages, tolerances.accuracy)
            ):
                refuse_unbounded(linearised[0])
                continue
            reached = self.simulate(stages[:, self.u], tolerances.accuracy)
            if end != iteration.UNDEFINED or was_simulated or reached.price.violation == np.inf:
                return reached
            stages, was_simulated = reached.stages, True  # a guess's states may be bad, and its inputs good

    def stages_of(self, x: Floats, u: Floats, y: Floats | None = None) -> Floats:
        """Return the stage vectors of one trajectory or several. The outputs are computed unless given."""
        if y is None and self.system.has_readout:
            steps = np.arange(x.size // self.n) % self.horizon
            y = self.plant.outputs(x.reshape(-1, self.n).T, u.reshape(-1, self.m).T, steps)
            y = y.T.reshape(*x.shape[:-1], -1)
        parts = [x, u] if y is None else [x, y, u]
        if self.width > self.u.stop:
            parts.append(changes := u - self.u0)
            changes[..., 1:, :] = u[..., 1:, :] - u[..., :-1, :]
        return np.ascontiguousarray(np.concatenate(parts, axis=-1))

    def price(self, stages: Floats) -> Price:
        (written,) = price_terms(self.table, self.terms.levels, self.terms.rows, stages[None], self.sizes)
        price = Price(
            *written[TOTALS, : RELATIVE + 1].tolist(), *written[TOTALS + 1 :, : self.table.shape[1]]
        )
        if self.table is self.terms.table:
            for rule, span, width in self.terms.custom:  # no kernel knows their costs
                z = price.values[span].reshape(-1, width)
                price = price._replace(cost=price.cost + float(np.broadcast_to(rule.cost(z), z.shape).sum()))
        return price

    def ranked(self, stages: Floats) -> Ranking:
        """Price several trajectories at once."""
        totals = price_terms(self.table, self.terms.levels, self.terms.rows, stages, self.sizes)[:, TOTALS]
        costs, violations = totals[:, COST], totals[:, VIOLATION]
        if self.terms.custom:
            costs = np.array([self.price(each).cost if all_finite(each) else np.nan for each in stages])
        order = np.lexsort([costs, np.where(totals[:, RELATIVE] <= FEASIBLE, 0.0, violations)])
        return Ranking(stages, order[np.isfinite(stages[order]).all(axis=(1, 2))], costs, violations)

    def priced(self, stages: Floats, multipliers: Floats | None = None) -> Trajectory:
        return Trajectory(stages, self.price(stages), multipliers)

    def arguments(self, x: Floats, u: Floats) -> Floats:
        """Return the rows (x_{k-1}, u_k) at which f is evaluated."""
        points = np.empty((len(u), self.n + self.m))
        points[0, : self.n], points[1:, : self.n], points[:, self.n :] = self.x0, x[:-1], u
        return points

    def linear_problem(self, stages: Floats, accuracy: float) -> tuple[ProblemData, Floats] | None:
        """Return the problem linearised about a trajectory, and its stages; or None if it is undefined.

        That is for the other solvers, so the outputs of h are further states in it.
        """
        self.plant.settings[ACCURACY] = accuracy
        is_defined, stages, defects, plant, readout = linearisation(self.arrays, stages)
        if not is_defined:
            return None
        n, size = self.n, self.first_input
        of_outputs = readout[..., :n] @ plant
        of_outputs[..., n:][..., : readout.shape[2] - n] += readout[..., n:]
        jacobians, reached = np.concatenate([plant, of_outputs], axis=1), stages[:, :size].copy()
        reached[:, :n] += defects
        reached[:, n:] += (readout[..., :n] @ defects[..., None])[..., 0]
        w = reached - (jacobians @ self.arguments(stages[:, self.x], stages[:, self.u])[..., None])[..., 0]
        A = np.zeros((self.horizon, size, size))
        A[..., :n] = jacobians[..., :n]
        return self._problem_data(A, jacobians[..., n:].copy(), w), stages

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

    def roll_out(self, u: Floats, accuracy: float) -> Floats:
        """Return the states (count, K, n) of input sequences. They are NaN from where f is undefined."""
        self.plant.settings[ACCURACY] = accuracy
        return roll_out(self.plant.address, self.x0, np.ascontiguousarray(u), self.w)

    def simulate(self, u: Floats, accuracy: float) -> Trajectory:
        """Return the trajectory of the nearest legal inputs.

        If it leaves the domain of f or h, it holds its last state and has an infinite violation.
        """
        u = self.legal(u[None])[0]
        stages = self.stages_of(self.roll_out(u[None], accuracy)[0], u)
        if all_finite(stages):
            return self.priced(stages)
        for k, stage in enumerate(stages):
            before = stages[k - 1] if k else np.append(self.x0, np.zeros(self.width - self.n))
            stage[:] = np.where(np.isfinite(stage), stage, before)
        return self._unusable(stages)

    def _unusable(self, stages: Floats) -> Trajectory:
        return Trajectory(stages, self.price(stages)._replace(violation=np.inf, relative_violation=np.inf))

    def set_sizes(self, typical: Floats) -> None:
        self.sizes[:] = self.typical = typical

    def reset_sizes(self) -> None:
        self.sizes[:] = self.typical

    def widen_sizes(self, stages: Floats) -> None:
        """Make each size at least half of the range that a trajectory spans."""
        np.fmax(self.sizes, (stages.max(axis=0) - stages.min(axis=0)) / 2, out=self.sizes)
