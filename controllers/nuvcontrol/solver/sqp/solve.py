"""A problem with a nonlinear plant: from a warm start if there is one, and by multistart when that is due."""

from math import inf

import numpy as np

from ...arrays import Floats
from ...modelling import layout as L
from ...modelling.nonlinear import NonlinearSystem
from ...modelling.plan import Plan, Status
from ...modelling.problem import Problem
from ..backend.arena import Pinned
from ..backend.compile import load
from ..mip.disjunctions import count_inputs_with_levels, round_disjunctions
from ..terms import terms_of
from . import warm_start as W
from .choices import Rounding
from .iteration import FINAL, ROUGH, Tolerances, optimise
from .multistart import clearly_better, multistart, one_start
from .plant import Plant
from .pricing import COST, FEASIBLE, RELATIVE, VIOLATION
from .settings import MULTISTART, ROUNDING
from .shooting import Budget, Shooting, Trajectory, rank
from .subproblem import solve_subproblem
from .warm_start import LinearisedPlan, Memory

CALLED = W.resume, W.hash_of, W.save_for_multistart, optimise, solve_subproblem
CALLED_FOR_CHOICES = count_inputs_with_levels, round_disjunctions


def solve_nonlinear(
    problem: Problem, earlier: Plan | None, steps: int, limit: int | None, effort: float
) -> Plan:
    """Return the best local optimum that is found. Of the earlier plan, 0 or 1 steps have passed."""
    solver = NonlinearSolver(problem, terms_of(problem).table.shape[1], earlier, patient=earlier is not None)
    return solver.solve(problem, earlier, steps, limit or inf, effort)


class NonlinearSolver:
    """A plant and a `Memory`, for problems of one structure with at most so many terms.

    A closed loop keeps one. Its compiled step finds the memory at `address`, and calls `warm_start.resume`
    itself. Python then runs only if that leaves something to do. See `Plant` for `patient`.
    """

    def __init__(self, problem: Problem, terms: int, earlier: Plan | None, *, patient: bool) -> None:
        horizon, size, m, _, width = problem._structure.layout[: L.STAGE_WIDTH + 1].tolist()
        steps = max(horizon, len(earlier.u) if earlier else 0)
        self.memory = Memory(
            np.zeros(W.NUMBERS), np.ones(width), np.zeros((steps, width)), np.zeros(steps * size + terms)
        )
        self._pinned = Pinned(self.memory)
        self.address, self._inputs = self._pinned.address, slice(size, size + m)
        carried = getattr(earlier, "carried", None)
        if earlier and isinstance(carried, Memory) and len(carried.sizes) == width:
            for own, given in zip(self.memory, carried, strict=True):
                own.flat[: min(own.size, given.size)] = given.flat[: own.size]
            stages = self.memory.stages[: len(earlier.u)]
            stages[:, : len(problem.x0)], stages[:, self._inputs] = earlier.x, earlier.u
            self.memory.numbers[W.STEPS] = len(stages)
        self.memory.numbers[W.RESULT] = W.NOT_BEGUN
        self._new_plant(problem, patient=patient)
        load(*CALLED, *CALLED_FOR_CHOICES * problem._structure.may_have_choices)

    def use(self, problem: Problem) -> None:
        """Go over to a problem's plant, if that has other functions."""
        if not self.plant.serves(problem.system):
            self._new_plant(problem, patient=bool(self.memory.numbers[W.STEPS]))

    def _new_plant(self, problem: Problem, *, patient: bool) -> None:
        assert isinstance(problem.system, NonlinearSystem)
        start, width = (problem.x0, problem.previous_input), len(self.memory.sizes)
        self.plant = Plant(problem.system, *start, problem.horizon, width, patient=patient)
        self.memory.numbers[W.PLANT] = self.plant.address

    def solve(self, problem: Problem, earlier: Plan | None, steps: int, limit: float, effort: float) -> Plan:
        """Solve, or finish what `resume` has begun. Points that only the solver tries never raise or warn."""
        s, plant = self.memory.numbers, self.plant
        result, s[W.RESULT] = int(s[W.RESULT]), W.NOT_BEGUN
        plant.set_numbers(problem.system)  # type: ignore[arg-type]
        rounding = Rounding(Shooting(problem, plant), Budget(limit), effort)
        with np.errstate(all="ignore"):
            if earlier is None or not s[W.STEPS]:
                self._refresh(problem.x0, problem.previous_input)
                self._solve_cold(rounding, earlier, steps)
                return self._plan(rounding)
            if result == W.NOT_BEGUN:
                result = W.resume(self.address, rounding.problem.arrays, steps, effort, limit)
            while self._has_new_functions(problem, result):
                result, steps = W.resume(self.address, rounding.problem.arrays, 0, effort, limit), 0
            s[W.RESULT], rounding.budget.spent = W.NOT_BEGUN, int(s[W.ITERATIONS])
            rounding.problem.typical, rounding.relaxation_helps = (
                self.memory.sizes.copy(),
                bool(s[W.RELAXATION_HELPS]),
            )
            tolerances = ROUGH if steps else FINAL
            if result in (W.SHIFTED, W.UNFINISHED, W.SEARCH):
                result = self._finish_warm(rounding, result, tolerances)
            if result == W.MULTISTART_DUE and not rounding.budget.exhausted:
                self._challenge(rounding, tolerances)
        return self._plan(rounding)

    def carried(self) -> Memory:
        return Memory(*(array.copy() for array in self.memory))

    def _refresh(self, x: Floats, u: Floats, *, has_differed: bool = False) -> bool:
        has_changed = self.plant.refresh(x, u, has_differed=has_differed)
        self.memory.numbers[W.PLANT] = self.plant.address
        return has_changed

    def _has_new_functions(self, problem: Problem, result: int) -> bool:
        """Trace again if a check has failed, and before a search, which goes where no check has been."""
        s, start = self.memory.numbers, (problem.x0, problem.previous_input)
        if result == W.NEW_FUNCTIONS:
            self._refresh(*start, has_differed=True)
            return True
        searches = result == W.SEARCH or s[W.SEARCH_DUE] or (result == W.MULTISTART_DUE and s[W.SURPRISED])
        return bool(searches) and self._refresh(*start)

    def _solve_cold(self, rounding: Rounding, earlier: Plan | None, steps: int) -> None:
        """Solve by multistart. An earlier plan that remembers nothing is one more start."""
        problem, began, guess, s = rounding.problem, rounding.work, None, self.memory.numbers
        if earlier is not None:
            rows = np.arange(steps, steps + problem.horizon)
            guess = problem.stages_of(
                *(np.take(part, rows, axis=0, mode="clip") for part in (earlier.x, earlier.u))
            )
        self._keep(rounding, _polished(rounding, multistart(rounding, problem.rest(), guess, None, 0), FINAL))
        s[W.CHEAPEST : W.STEPS], s[W.AGE] = s[: W.BEFORE], 0
        s[W.TABLE_HASH], s[W.TABLE_CHANGED] = W.hash_of(problem.table), True
        work = rounding.work - began + MULTISTART.parts * MULTISTART.overheads[1]
        s[W.PRICE : W.DEARER + 1] = work, 0, MULTISTART.first_share, False, 1, False

    def _finish_warm(self, rounding: Rounding, result: int, tolerances: Tolerances) -> int:
        """Make a plan of what `resume` has left, and make its choices anew if that is due."""
        problem, s, kept = rounding.problem, self.memory.numbers, self._trajectory(rounding.problem)
        x, u = kept.stages[:, problem.x], kept.stages[:, problem.u]
        best: Trajectory | None = kept
        if result == W.UNFINISHED:
            best = problem.simulate(u, tolerances.accuracy)
        elif rounding.only_levels:
            best = None if s[W.SEARCH_DUE] else rounding.extended(x, u, tolerances.accuracy)
        elif result == W.SHIFTED:
            best = rounding.keeping_choices(problem.stages_of(x, u), tolerances, kept.multipliers)
        if best is not None:
            self._keep(rounding, best)
        if best is None or (rounding.has_choices and W.needs_search(s)):
            self._keep(rounding, _search_near(rounding, best, u, tolerances))
            s[W.AGE] = 0
        s[W.ITERATIONS] = rounding.budget.spent
        return W.save_for_multistart(self.address, rounding.has_choices, rounding.effort)

    def _challenge(self, rounding: Rounding, tolerances: Tolerances) -> None:
        """Try other starts against the warm one. After a surprise, do just what a fresh controller would."""
        problem, began, s = rounding.problem, rounding.work, self.memory.numbers
        warm, sizes, is_fresh = self._trajectory(problem), problem.typical, s[W.SURPRISED]
        is_whole = bool(is_fresh or rounding.has_levels or warm.price.violation == inf)
        if is_whole:
            seed = 0 if is_fresh else int(s[W.RUNS])
            other = multistart(rounding, warm.stages[:, problem.u], None, None if is_fresh else warm, seed)
        else:
            allowed = MULTISTART.overrun * s[W.PRICE] / MULTISTART.parts
            rounding.budget.deadline = began + allowed if warm.feasible and problem.terms.convex else inf
            other = one_start(rounding, warm, int(s[W.RUNS]), is_dearer=bool(s[W.DEARER]))
            rounding.budget.deadline = inf
        problem.set_sizes(np.maximum(problem.typical, sizes / 3))  # near a goal, they would shrink away
        if clearly_better(other, warm):
            other = _polished(rounding, other, tolerances)
        improved = clearly_better(other, warm) and not self._refresh(problem.x0, problem.u0)
        self._keep(rounding, other if improved else warm)
        W.pay_for_multistart(s, rounding.work - began, is_whole=is_whole, improved=improved)
        if is_fresh or improved:
            s[W.CHEAPEST : W.STEPS] = s[: W.BEFORE]

    def _trajectory(self, problem: Shooting) -> Trajectory:
        """Return the plan in the memory. Its violation is kept, since it is infinite outside the domain."""
        s, terms = self.memory.numbers, problem.table.shape[1]
        multipliers = self.memory.multipliers[: problem.horizon * problem.first_input + terms].copy()
        stages = self.memory.stages[: problem.horizon].copy()
        price = problem.price(stages)._replace(violation=s[VIOLATION], relative_violation=s[RELATIVE])
        return Trajectory(stages, price, multipliers if s[W.TERMS] == terms else None)

    def _keep(self, rounding: Rounding, best: Trajectory) -> None:
        memory, s = self.memory, self.memory.numbers
        s[: W.BEFORE], s[W.STEPS], s[W.TERMS] = best.price[: W.BEFORE], len(best.stages), -1
        memory.stages[: len(best.stages)], memory.sizes[:] = best.stages, rounding.problem.typical
        s[W.RELAXATION_HELPS] = rounding.relaxation_helps
        if best.multipliers is not None:
            memory.multipliers[: len(best.multipliers)] = best.multipliers
            s[W.TERMS] = rounding.problem.table.shape[1]

    def _plan(self, rounding: Rounding) -> Plan:
        problem, s = rounding.problem, self.memory.numbers
        stages = self.memory.stages[: problem.horizon]
        x, u = stages[:, problem.x].copy(), stages[:, problem.u].copy()
        y = stages[:, problem.y].copy() if problem.system.has_readout else x.copy()
        status = Status.FEASIBLE if s[RELATIVE] <= FEASIBLE else Status.VIOLATED
        if rounding.budget.exhausted:
            status = Status.MAX_ITERATIONS
        cost, violation, start = float(s[COST]), float(s[VIOLATION]), problem.x0.tobytes()
        return LinearisedPlan(
            u, x, y, cost, violation, status, rounding.budget.spent, _start=start, carried=self.carried()
        )


def _polished(rounding: Rounding, rough: Trajectory, tolerances: Tolerances) -> Trajectory:
    """Go on from the best start to tighter tolerances. Should that fail, return its inputs' true effect."""
    problem = rounding.problem
    if rounding.only_levels and not problem.plant.fields.dt:
        return rough
    if rough.multipliers is None or rounding.budget.exhausted:
        return problem.simulate(rough.stages[:, problem.u], tolerances.accuracy)
    problem.widen_sizes(rough.stages)
    final = rounding.keeping_choices(rough.stages, tolerances, rough.multipliers)
    if final.multipliers is not None:
        return final
    return min(final, problem.simulate(rough.stages[:, problem.u], tolerances.accuracy), key=rank)


def _search_near(
    rounding: Rounding, kept: Trajectory | None, u: Floats, tolerances: Tolerances
) -> Trajectory:
    """Make the choices anew, starting from the trajectory that kept them, or else from the inputs `u`."""
    problem, found = rounding.problem, [kept] if kept else []
    if rounding.has_levels:
        found += rounding.by_beam(kept.stages[:, problem.u] if kept else u, tolerances, wide=False)[0]
    best = min(found, key=rank) if found else problem.simulate(u, tolerances.accuracy)
    if not rounding.relaxation_helps:
        return best
    rounds = ROUNDING.rounds if tolerances is FINAL else 1
    return min(best, rounding.choosing_on_linearisations(best.stages, tolerances, True, rounds), key=rank)
