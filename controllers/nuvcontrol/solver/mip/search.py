"""The search for problems with levels, either-or constraints or obstacles, under `method="auto"`.

    minimise  the cost   subject to  the plant, the convex constraints, and one option of each disjunction

It is one sequence of steps. Its result is the *incumbent*: the best plan that any of them has made.

1. **Shifted warm start** (`warm_start`), if there is an earlier plan. Most steps of a closed loop end here.
2. **Presolve** (`big_m`): binary inputs that only switch constraints become obstacles.
3. **Relaxation** of each disjunction to its convex hull. That gives the bound, and by rounding a first plan.
4. **Rounds**, each larger than the last. `beam_search` decides discrete inputs, at several temperatures.
   `branch_and_bound` decides what it cannot: the sides of obstacles, and levels on states.
5. **Least violation**, if the first rounds have found no feasible plan.

The sequence does not depend on `effort`, which only says where it stops. So more effort never gives a worse
plan. The tuning constants are in `settings`.

Reference: Bemporad and Morari, Control of systems integrating logic, dynamics, and constraints, Automatica
35, 1999.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...modelling.passes import Stage
from ...modelling.plan import LoopState, Plan, Status
from ..backend.compile import load
from ..core.postsolve import evaluate_plan, make_plan, rank
from ..data import EMPTY, NO_GUESS, WATCHER, Guess, ProblemData, allocate_arena, report
from ..qp.interior_point import GRADIENT, PRECISION, SCALE, Solution, solve_relaxation
from ..qp.predictor_corrector import INFEASIBLE
from ..qp.solve import DEFAULT_ITERATIONS
from ..table import PENALTY, ROW
from .beam_search import beam_search
from .big_m import presolve
from .branch_and_bound import BranchAndBound
from .disjunctions import choices, round_and_solve, solve_rounded, term_values, with_sides_near
from .settings import SEARCH, Settings
from .warm_start import CALLED, NO_SCHEDULE, NODES, TEMPERATURE, continue_search, repair, reschedule

Steps = Iterator[float]  # yields after each step the work that it took


def search(
    data: ProblemData,
    guess: Guess = NO_GUESS,
    limit: int | None = None,
    effort: float = 1.0,
    *,
    previous: Plan | None = None,
    stated: int | None = None,
    nonnegative: bool = False,
) -> Plan:
    """Return the best plan that this much effort finds, with a bound.

    Args:
        data: the problem.
        guess: an earlier plan to start from.
        limit: stop after about this many iterations.
        effort: scales the work that is allowed, and divides the gap that is accepted.
        previous: in a closed loop, the plan of the step before, even if it is no use as a guess.
        stated: how many of the terms are the user's, by default all. The rest are tightened constraints.
        nonnegative: whether zero is known to be a bound. If not, a closed loop solves for one at each step.
    """
    shifted = None
    if previous is not None and previous._loop is not None and guess.shift:
        load(repair, solve_rounded, *CALLED)
        schedule = schedule_of(previous)
        outcome, iterations, will_do = continue_search(data, guess, previous.cost, schedule, effort)
        shifted = make_plan(data, outcome, Status.FEASIBLE, iterations) if len(outcome.u) else None
        if shifted and will_do and nonnegative:
            return replace(shifted, bound=0.0, _loop=loop_state(schedule))
    return full_search(data, guess, limit, effort, stated, previous, shifted)


def full_search(
    data: ProblemData,
    guess: Guess,
    limit: int | None,
    effort: float,
    stated: int | None,
    previous: Plan | None,
    shifted: Plan | None,
) -> Plan:
    """Run steps 2 to 5, and schedule the next improvement. `shifted` is the plan of step 1."""
    full = FullSearch(data, guess, limit or np.inf, effort, stated, previous, shifted)
    plan = full.run()
    if not full.feasible or full.settings.is_schedule:  # a narrow beam is blind to prices
        return plan
    schedule, before = schedule_of(previous), shifted.cost if shifted and not rank(shifted)[0] else np.inf
    reschedule(schedule, len(data.w), before, plan.cost)
    schedule[TEMPERATURE] = full.beam_temperature
    return replace(plan, _loop=loop_state(schedule))


def schedule_of(plan: Plan | None) -> Floats:
    """Return what a plan says about when to search again, in the form that `warm_start` takes."""
    return np.array([*((plan and plan._loop) or NO_SCHEDULE), 0.0], float)


def loop_state(schedule: Floats) -> LoopState | None:
    """Return a schedule in the form that a plan carries."""
    age, interval, temperature, noise = schedule[:NODES].tolist()
    if np.isnan(age):
        return None
    return LoopState(int(age), interval, None if np.isnan(temperature) else temperature, noise)


class FullSearch:
    """Steps 2 to 5. The arguments are those of `search`, and `shifted` is the plan of step 1."""

    def __init__(
        self,
        data: ProblemData,
        guess: Guess,
        limit: float,
        effort: float,
        stated: int | None,
        previous: Plan | None,
        shifted: Plan | None = None,
    ) -> None:
        self.data, self.guess, self.limit, self.effort = data, guess, limit, effort
        self.previous, self.cold = previous, previous is None and not len(guess.u)
        self.iterations, self.work = 0, 0.0
        self.root = self._relax(data.table)
        self.settings = Settings.of(data, self.root, stated)
        self.tree = BranchAndBound(data, choices(data.table), self.root, self._relax)
        self.incumbent = make_plan(data, self.root.outcome, Status.FEASIBLE, 0)
        self.infeasible = self.root.exit_flag == INFEASIBLE  # there is no feasible plan
        self.feasibility_budget = SEARCH.cold_feasibility_budget if self.cold else SEARCH.feasibility_budget
        if previous is not None and previous.status is Status.VIOLATED:
            self.feasibility_budget = SEARCH.repeated_feasibility_budget
        self.violation_minimised = False
        self.warm_started = shifted is not None
        self._offer(shifted)
        self._remaining, self._limits = self._steps(), list[float]()
        self._arguments = effort, stated, previous, shifted

    @property
    def feasible(self) -> bool:
        return self.incumbent.status is Status.FEASIBLE

    @property
    def is_unfinished(self) -> bool:
        """Whether the limit has stopped it far from the bound."""
        return self.iterations >= self.limit and self._is_far_from_bound

    @property
    def _is_far_from_bound(self) -> bool:
        cost = self.incumbent.cost
        return cost - self.tree.bound > SEARCH.large_gap * abs(cost)

    @property
    def beam_temperature(self) -> float:
        """That of a beam near an earlier plan; NaN if a beam alone cannot make a plan."""
        return self.settings.temperature if self.settings.all_discrete else np.nan

    def run(self) -> Plan:
        """Search until it may stop. If that was for the `limit`, it can be run again with a higher one."""
        bound = None if self._limits else self._solve_presolved()
        self._limits.append(self.limit)
        if bound is None:
            for work in self._remaining:
                self.work += work
                if self._may_stop():
                    break
        plan, bound = self.incumbent, self.tree.bound if bound is None else bound
        if self.feasible:
            bound = min(bound, plan.cost)
        is_stopped = self.iterations >= self.limit and not (self.feasible or self.infeasible)
        status = Status.MAX_ITERATIONS if is_stopped else plan.status
        return replace(plan, status=status, iterations=self.iterations, bound=bound, _loop=None)

    def __getstate__(self) -> tuple[Any, ...]:
        """Generators cannot be copied, so a copy repeats the runs so far."""
        return self.data._replace(arena=EMPTY), self.guess, self._arguments, self._limits

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        data, guess, arguments, limits = state
        arena = allocate_arena(len(data.w), data.rows, data.A, data.B, data.table)
        FullSearch.__init__(self, data._replace(arena=arena), guess, limits[0], *arguments)
        for self.limit in limits:
            self.run()

    def _solve_presolved(self) -> float | None:
        """Search the problem without its big-M indicators. Return the bound, if that has solved it."""
        data, reduced = self.data, None if self.infeasible else presolve(self.data)
        if reduced is None:
            return None
        u, x, shift = self.guess
        guess = (
            Guess(u.compress(reduced.inputs, 1), x.compress(reduced.states, 1), shift) if len(u) else NO_GUESS
        )
        unwatched = WATCHER.set(None)  # a trace knows only the problem's own terms
        try:
            plan = FullSearch(reduced.data, guess, self.limit, self.effort, None, self.previous).run()
        finally:
            WATCHER.reset(unwatched)
        self.iterations += plan.iterations
        restored, values = evaluate_plan(data, reduced.all_inputs(plan.u, plan.x), EMPTY, Status.FEASIBLE)
        self._offer(restored)
        self._offer(round_and_solve(data, values))
        return max(plan.bound, self.root.bound) if restored.status is Status.FEASIBLE else None

    def _may_stop(self) -> bool:
        """Return whether to stop here. If so, any lower effort would too."""
        settings, work, effort = self.settings, self.work, self.effort
        out_of_iterations = self.iterations >= self.limit
        if not self.feasible:
            return self.violation_minimised and (
                out_of_iterations or work >= effort * self.feasibility_budget
            )
        gap, cost = self.incumbent.cost - self.tree.bound, abs(self.incumbent.cost)
        # The longer a gap lasts, the more of it is likely to be the bound's fault and not the plan's.
        accepted = settings.gap * work**0.5 / effort if work >= 1 else 0.0
        gap_is_small = gap <= max(accepted, SEARCH.closed_gap) * cost
        budget = settings.large_gap_budget if self._gap_is_large() else settings.budget
        return gap_is_small or out_of_iterations or work >= effort * budget

    def _gap_is_large(self) -> bool:
        """Return whether the plan is so far above the bound that it gets more work. It needs a cold start."""
        return self.cold and self.feasible and self._is_far_from_bound

    def _steps(self) -> Steps:
        self._first_plans()
        yield 0.0
        for work in self._rounds():
            yield work
            overdue = self.work >= self.feasibility_budget or self.iterations >= self.limit
            if overdue and not (self.feasible or self.violation_minimised):
                self._minimise_violation()
                yield 0.0
        if not (self.feasible or self.violation_minimised):
            self._minimise_violation()

    def _first_plans(self) -> None:
        """Search near the guess, and round the relaxation's solution by a narrow beam."""
        if self.infeasible or self.warm_started:
            return
        data, cost = self.data, max(self.root.bound, 0.0)
        if len(self.guess.u):
            load(solve_rounded, *CALLED)
            schedule = schedule_of(None)
            schedule[TEMPERATURE] = self.beam_temperature
            outcome, iterations = repair(data, self.guess, cost, schedule)
            self._offer(make_plan(data, outcome, Status.FEASIBLE, iterations) if len(outcome.u) else None)
        if self.settings.all_discrete:
            relaxed = Guess(self.root.outcome.u, self.root.outcome.x, 0)
            self._offer(self._run_beam(relaxed, EMPTY, SEARCH.rounding_width, False, np.inf)[0])

    def _rounds(self) -> Steps:
        settings = self.settings
        for number in itertools.count():
            size = SEARCH.growth**number
            can_widen = number == 0 or settings.width * size < SEARCH.growth * settings.max_width
            has_beams = settings.has_discrete_inputs and can_widen
            has_nodes = not (settings.all_discrete or self.tree.finished)
            if self.infeasible or not (has_beams or has_nodes):
                return
            if has_beams:
                yield from self._beams(size)
            if has_nodes:
                yield from self._branch(SEARCH.first_branching * size)

    def _beams(self, size: int) -> Steps:
        """Run a beam at the first temperature, hotter ones until a plan is feasible, and then others."""
        for factor in SEARCH.cooling + SEARCH.heating:
            if factor > 1 and not self._gap_is_large():
                return
            table = self.data.table
            if self.feasible and (self.warm_started or factor != 1) and self.settings.sides.any():
                table = with_sides_near(self.data, self._incumbent_values(), self.settings.sides)
            self._beam(table, factor * self.settings.temperature, size)
            yield size
            if factor == 1 and not self.feasible:
                yield from self._hot_beams(size)
            if self.infeasible:
                return

    def _hot_beams(self, size: int) -> Steps:
        for table in self._routes() if self.settings.sides.any() else [self.data.table]:
            for temperature in SEARCH.hot:
                if temperature > self.settings.temperature:
                    self._beam(table, temperature, size)
                    yield size
                if self.feasible or self.infeasible:
                    return

    def _routes(self) -> Iterator[Floats]:
        """Yield tables in which every side is decided, since one quadratic cannot describe two ways round."""
        tree = BranchAndBound(
            self.data, self.settings.sides, self.root, lambda t: self._relax(t, SEARCH.warm)
        )
        routes = 0
        for _ in range(SEARCH.route_nodes):
            if (values := tree.visit(np.inf)) is not None:
                yield with_sides_near(self.data, values, self.settings.sides)
                routes += 1
            if routes == SEARCH.routes or tree.finished or self.iterations >= self.limit:
                return

    def _beam(self, table: Floats, temperature: float, size: int) -> None:
        """Run one beam, with the surrogates of a table. It may still take other sides than that table."""
        data, settings, width = self.data, self.settings, size * self.settings.width
        guess = Guess(self.incumbent.u, self.incumbent.x, 0) if self.feasible else self.guess
        guess, penalty = (guess, np.inf) if settings.all_discrete else (NO_GUESS, SEARCH.mild_penalty)
        diverse = settings.is_schedule or (settings.all_discrete and size > 1)
        plan, truncated = self._run_beam(guess, self._surrogates(table, temperature), width, diverse, penalty)
        if settings.all_discrete:
            self.infeasible |= plan is None and not truncated and width >= SEARCH.exhaustive_width
        elif plan is not None:  # the continuous inputs have only followed their means
            self._offer(round_and_solve(data, term_values(data, plan.u, plan.x)))
        self._offer(plan)

    def _run_beam(
        self, guess: Guess, surrogates: Floats, width: int, diverse: bool, penalty: float
    ) -> tuple[Plan | None, bool]:
        """Return the plan of `beam_search` if it has one, and whether any node lacked a place."""
        data, settings, cost = self.data, self.settings, max(self.root.bound, 0.0)
        kept = min(width, settings.max_width)
        outcome, found, truncated = beam_search(
            data, guess, surrogates, settings.temperature, cost, kept, width, diverse, penalty
        )
        if not found:
            return None, truncated
        report(Stage.BEAM, 1, data, outcome.u, outcome.x)
        return make_plan(data, outcome, Status.FEASIBLE, 1), truncated

    def _branch(self, work: float) -> Steps:
        """Visit nodes of the tree, and make a plan of each solution that satisfies the disjunctions."""
        node_work = len(self.data.w) / SEARCH.node_steps
        for _ in range(int(work / node_work) + 1):
            if self.tree.finished:
                return
            cost = self.incumbent.cost
            values = self.tree.visit(cost - SEARCH.closed_gap * abs(cost) if self.feasible else np.inf)
            if values is not None:
                self._offer(round_and_solve(self.data, values))
            most = np.inf if self.feasible else SEARCH.feasibility_budget / SEARCH.feasibility_nodes
            yield min(node_work, most)

    def _minimise_violation(self) -> None:
        """Search again, with penalties in place of all hard constraints but those on single inputs."""
        data, settings, self.violation_minimised = self.data, self.settings, True
        channel = data.table[ROW] - data.n
        hard = (data.table[PENALTY] == np.inf) & ((channel < 0) | (channel >= data.m))
        softened = data.table.copy()
        softened[PENALTY, hard] = SEARCH.mild_penalty * self.root.cost_scale / self.root.details[SCALE, hard]
        if settings.has_discrete_inputs:
            surrogates, width = self._surrogates(softened, SEARCH.warm), 2 * SEARCH.growth * settings.width
            self._offer(self._run_beam(self.guess, surrogates, width, False, SEARCH.steep_penalty)[0])
        if not settings.all_discrete and hard.any():
            plan = search(
                data.with_table(softened), self.guess, None, 1 / SEARCH.growth, previous=self.incumbent
            )
            self.iterations += plan.iterations
            self._offer(evaluate_plan(data, plan.u, plan.x, Status.FEASIBLE)[0])
            self._offer(round_and_solve(data, self._incumbent_values(), least_violation=True))

    def _incumbent_values(self) -> Floats:
        return term_values(self.data, self.incumbent.u, self.incumbent.x)

    def _surrogates(self, table: Floats, temperature: float) -> Floats:
        """Return the interior-point method's last messages at this temperature."""
        return self._relax(table, temperature).details[PRECISION : GRADIENT + 1]

    def _relax(self, table: Floats, temperature: float = 0.0) -> Solution:
        solution = solve_relaxation(self.data.with_table(table), DEFAULT_ITERATIONS, temperature)
        self.iterations += solution.iterations
        return solution

    def _offer(self, plan: Plan | None) -> None:
        """Make a plan the incumbent if it is better."""
        if plan is not None:
            self.iterations += plan.iterations
            if rank(plan) < rank(self.incumbent):
                self.incumbent = plan
