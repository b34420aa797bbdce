"""Integer rounding: the choices of levels, sides of an either-or constraint, and faces of an obstacle.

SQP takes only convex terms. So the choices are made first and then fixed, in one of two ways:

- on a linearisation, by the search for linear plants. That repeats about the result of SQP until the choices
  stay. In a closed loop, a long search goes on over several steps;
- on f itself, by beam search, for the levels of inputs. If there are continuous inputs too, a local search
  then changes one level at a time.

Priors that are given by an update rule are fixed likewise, at the messages that they send on the
linearisation.

Reference: Bürger, Zeile, Altmann-Dieses, Sager and Diehl, "A Gauss–Newton-based decomposition algorithm for
nonlinear mixed-integer optimal control problems", 2023.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import inf, prod

import numpy as np

from ...arrays import Floats
from ...modelling.plan import Plan, Status
from ..data import NO_GUESS, Guess, ProblemData, shifted
from ..mip.disjunctions import choices, nearest, relaxed, term_values, terms_in_force
from ..mip.search import FullSearch
from ..qp.solve import solve_qp
from ..reweighted.custom_priors import solve_custom
from .beam_search import BeamSearch, level_table, options_at
from .iteration import SCREENING, Tolerances
from .settings import ROUNDING
from .shooting import Budget, Shooting, Trajectory, rank


class Rounding:
    """Optimises a problem's trajectories from given starts, making whatever choices it has."""

    def __init__(self, problem: Shooting, budget: Budget, effort: float) -> None:
        self.problem, self.budget, self.effort = problem, budget, effort
        self.has_choices = not problem.terms.convex and bool(choices(problem.table).any())
        self.levels = level_table(problem) if self.has_choices else ()
        kinds = {bool(own) for step in set(self.levels) for own in step}
        self.has_levels, self.only_levels = True in kinds, kinds == {True}  # of the inputs
        self.relaxation_helps = True  # whether choices made on a linearisation can beat the beam search
        self.in_closed_loop = False  # whether a step is waiting, so that a search has to be short
        self.search: FullSearch | None = None  # the latest on a linearisation
        self._chosen_about: list[tuple[Floats, Trajectory]] = []  # relaxed optima, and their results

    @property
    def work(self) -> int:
        """The work so far, in calls of the plant's functions and iterations of the subproblems."""
        return self.problem.plant.work + self.budget.spent

    @cached_property
    def _on_levels(self) -> np.ndarray:
        return np.array([[bool(own) for own in step] for step in self.levels])

    def _levels_of(self, stages: Floats) -> bytes:
        return stages[:, self.problem.u][self._on_levels].tobytes()

    def keeping_choices(
        self, stages: Floats, tolerances: Tolerances, multipliers: Floats | None = None
    ) -> Trajectory:
        """Return the local optimum with the choices that are nearest to a trajectory."""
        problem = self.problem
        if problem.terms.custom:
            return self.choosing_on_linearisations(stages, tolerances, True, ROUNDING.rounds)
        if not self.has_choices:
            return problem.optimise(stages, tolerances, self.budget, multipliers)
        fixed = nearest(problem.table, problem.terms.levels, problem.price(stages).values)
        return self._with_fixed(fixed, stages, tolerances, multipliers)

    def _with_fixed(
        self, table: Floats, stages: Floats, tolerances: Tolerances, multipliers: Floats | None = None
    ) -> Trajectory:
        problem = self.problem
        if self.only_levels:
            return problem.simulate(stages[:, problem.u], tolerances.accuracy)
        found = problem.with_table(table).optimise(stages, tolerances, self.budget, multipliers)
        return found if found.price.violation == inf else problem.priced(found.stages, found.multipliers)

    def from_cold(self, stages: Floats) -> Trajectory:
        """Return a rough local optimum. Choices are made about the optimum of their convex relaxation.

        Many starts lead to the same optimum of that, and the choices are then made only once.
        """
        problem = self.problem
        if problem.terms.convex:
            return problem.optimise(stages, SCREENING, self.budget)
        hull = problem.with_table(relaxed(problem.table, problem.terms.levels))
        start = hull.optimise(stages, SCREENING, self.budget).stages
        for earlier, found in self._chosen_about:
            if (np.abs(start - earlier) <= ROUNDING.same_start * problem.sizes).all():
                return found
        found = self.choosing_on_linearisations(
            start, SCREENING, False, 1 if self.in_closed_loop else ROUNDING.rounds
        )
        self._chosen_about.append((start, found))
        return found

    def choosing_on_linearisations(
        self, stages: Floats, tolerances: Tolerances, warm: bool, rounds: int
    ) -> Trajectory:
        """Choose and optimise in turn.

        After `rounds`, go on only if the linearisation was misleading. A closed loop waits for its next step.
        """
        problem, found, tried = self.problem, list[Trajectory](), set()
        while len(found) < ROUNDING.rounds:
            if (linearised := problem.linear_problem(stages, tolerances.accuracy)) is None:
                break
            data, stages = linearised
            x, u = stages[:, : problem.first_input].copy(), stages[:, problem.u].copy()
            guess = Guess(u, x, 0) if warm or found else NO_GUESS
            chosen, table = self._solve_linear(data, guess)
            if table.tobytes() in tried:
                break
            tried.add(table.tobytes())
            start = problem.stages_of(chosen.x[:, problem.x], chosen.u, chosen.x[:, problem.y])
            found.append(self._with_fixed(table, start, tolerances))
            stages = found[-1].stages
            misled = not found[-1].feasible and chosen.status in (Status.FEASIBLE, Status.OPTIMAL)
            if self.budget.exhausted or (len(found) >= rounds and (self.in_closed_loop or not misled)):
                break
        if not found:
            return problem.simulate(stages[:, problem.u], tolerances.accuracy)
        return found[-1] if problem.terms.custom else min(found, key=rank)  # a rule need not lower its cost

    def _solve_linear(self, data: ProblemData, guess: Guess) -> tuple[Plan, Floats]:
        """Return the plan of a linearised problem, and the convex terms that it ends with."""
        terms, budget, solved = self.problem.terms, self.budget, [data]
        left = budget.limit - budget.spent
        if self.has_choices and self.in_closed_loop:
            left = min(left, ROUNDING.search_iterations * self.effort)
        limit = None if left == inf else max(int(left), 1)

        def solve(data: ProblemData, guess: Guess) -> Plan:
            solved[0] = data
            if not self.has_choices:
                return solve_qp(data, guess, limit)
            kept = terms_in_force(data.table)
            data, stated = data.with_table(data.table[:, kept]), int(np.sum(kept < terms.stated))
            self.search = FullSearch(data, guess, limit or inf, self.effort, stated, None)
            return self.search.run()

        plan = solve_custom(data, terms, guess, solve) if terms.custom else solve(data, guess)
        budget.spent += plan.iterations
        return plan, nearest(solved[0].table, terms.levels, term_values(data, plan.u, plan.x))

    def continuing(self, search: FullSearch, age: int, tolerances: Tolerances) -> list[Trajectory]:
        """Go on with a search that began so many steps ago. Return what any better plan leads to now."""
        problem, before, spent, self.search = self.problem, search.incumbent, search.iterations, search
        search.limit = spent + ROUNDING.search_iterations * self.effort
        plan = search.run()
        self.budget.spent += search.iterations - spent
        if search.incumbent is before:
            return []
        x, u = (shifted(each, problem.horizon, age) for each in (plan.x[:, problem.x], plan.u))
        return [self.keeping_choices(problem.stages_of(x, u), tolerances)]

    def by_beam(self, incumbent: Floats, tolerances: Tolerances, wide: bool) -> tuple[list[Trajectory], bool]:
        """Return the best of a beam search near these inputs, and whether it was exhaustive."""
        problem = self.problem
        nodes = ROUNDING.wide_beam if wide else max(ROUNDING.narrow_beam, 96 * problem.horizon)
        if not problem.plant.takes_batches:
            nodes //= ROUNDING.point_by_point
        beam = BeamSearch(problem, incumbent, tolerances.accuracy)
        beam.run(problem.horizon, max(int(nodes * self.effort / sum(map(len, beam.options))), 4))
        self.budget.spent += 1
        if self.only_levels:
            return [problem.priced(stages) for stages in beam.best(1, problem.horizon)], beam.exhaustive
        distinct: dict[bytes, Floats] = {}
        for stages in beam.best(500 if wide else 1, problem.horizon):  # many have the same levels
            distinct.setdefault(self._levels_of(stages), stages)
        starts = [*distinct.values()][: ROUNDING.polished]
        return [self.keeping_choices(stages, tolerances) for stages in starts], False

    def local_search(self, best: Trajectory) -> Trajectory:
        """Change the levels at one step, or at two in a row, while that helps. Try all, if they are few."""
        options = [own for step in self.levels for own in step if own]
        if prod(map(len, options)) <= ROUNDING.enumerated * self.effort:
            return min(best, *(self._with_levels(best.stages, each) for each in product(*options)), key=rank)
        tried, improved = {self._levels_of(best.stages)}, True
        while improved:
            improved = False
            for stages in self._neighbours(best.stages):
                if len(tried) > ROUNDING.neighbours * self.effort or self.budget.exhausted:
                    return best
                if (key := self._levels_of(stages)) not in tried:
                    tried.add(key)
                    if improved := rank(other := self.keeping_choices(stages, SCREENING)) < rank(best):
                        best = other
                        break
        return best

    def _with_levels(self, stages: Floats, sequence: tuple[float, ...]) -> Trajectory:
        stages = stages.copy()
        stages[:, self.problem.u][self._on_levels] = sequence
        return self.keeping_choices(stages, SCREENING)

    def _neighbours(self, stages: Floats) -> Iterator[Floats]:
        levels, first = self.levels, self.problem.first_input
        for k, j in np.argwhere(self._on_levels):
            for level in levels[k][j]:
                changed = stages.copy()
                changed[k, first + j] = level
                yield changed
        for k, j in np.argwhere(self._on_levels[:-1] & self._on_levels[1:]):
            swapped = stages.copy()
            swapped[[k, k + 1], first + j] = stages[[k + 1, k], first + j]
            yield swapped

    def extended(self, x: Floats, u: Floats, accuracy: float) -> Trajectory | None:
        """Return a shifted plan of levels with the best last input, or None if it does not obey the plant."""
        problem, last = self.problem, self.problem.horizon - 1
        options = options_at(problem, last, self.levels[last], u[last])
        steps = np.minimum(np.arange(last + len(options)), last)
        points = problem.arguments(x, u)[steps]
        points[last:, problem.n :] = options
        reached = problem.plant.transition(points.T, steps, accuracy).T
        allowed = 1e-6 * (problem.sizes[problem.x] + np.abs(x[:last]))  # the rounding of a float32
        if not (np.abs(reached[:last] + problem.w[:last] - x[:last]) <= allowed).all():
            return None
        x, u = np.repeat(x[None], len(options), axis=0), np.repeat(u[None], len(options), axis=0)
        x[:, last], u[:, last] = reached[last:] + problem.w[last], options
        found = problem.ranked(problem.stages_of(x, u))
        return problem.priced(found.stages[found.order[0]]) if len(found.order) else None
