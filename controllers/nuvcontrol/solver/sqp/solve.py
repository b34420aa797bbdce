"""A problem with a nonlinear plant: from a warm start if there is one, and by multistart when that is due."""

from math import inf

import numpy as np

from ...arrays import Floats
from ...modelling import layout as L
from ...modelling.nonlinear import NonlinearSystem, System
from ...modelling.plan import Plan, Status
from ...modelling.problem import Problem
from ...modelling.system import Linearisation
from ..backend.arena import Pinned
from ..backend.compile import load
from ..mip.disjunctions import count_inputs_with_levels, round_disjunctions, terms_in_force
from ..mip.search import FullSearch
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

CALLED = W.resume, W.hash_of, W.save_for_multistart, optimise, solve_subproblem, terms_in_force
CALLED_FOR_CHOICES = count_inputs_with_levels, round_disjunctions


def solve_nonlinear(
    problem: Problem, earlier: Plan | None, steps: int, limit: int | None, effort: float
) -> Plan:
    """Return the best local optimum that is found. Of the earlier plan, 0 or 1 steps have passed."""
    solver = NonlinearSolver(problem, terms_of(problem).table.shape[1], earlier, in_closed_loop=False)
    return solver.solve(problem, earlier, steps, limit or inf, effort)


class NonlinearSolver:
    """A plant and a `Memory`, for problems of one structure with at most so many terms.

    A closed loop keeps one. Its compiled step finds the memory at `address`, and calls `warm_start.resume`
    itself. Python then runs only if that leaves something to do.
    """

    def __init__(self, problem: Problem, terms: int, earlier: Plan | None, *, in_closed_loop: bool) -> None:
        horizon, size, m, _, width = problem._structure.layout[: L.STAGE_WIDTH + 1].tolist()
        steps = max(horizon, len(earlier.u) if earlier else 0)
        stages, challenger = np.zeros((2, steps, width))
        self.memory = Memory(
            np.zeros(W.NUMBERS), np.ones(width), stages, np.zeros(steps * size + terms), challenger
        )
        self._pinned, self.in_closed_loop = Pinned(self.memory), in_closed_loop
        self.search: FullSearch | None = None  # that is to go on, while IS_SEARCHING
        self.address, self._inputs = self._pinned.address, slice(size, size + m)
        carried = getattr(earlier, "carried", None)
        if earlier and isinstance(carried, Memory) and len(carried.sizes) == width:
            for own, given in zip(self.memory, carried, strict=True):
                own.flat[: min(own.size, given.size)] = given.flat[: own.size]
            stages = self.memory.stages[: len(earlier.u)]
            stages[:, : len(problem.x0)], stages[:, self._inputs] = earlier.x, earlier.u
            self.memory.numbers[W.STEPS] = len(stages)
        self.memory.numbers[W.RESULT] = W.NOT_BEGUN
        self._new_plant(problem, patient=earlier is not None and not in_closed_loop)
        self._plant_before = self.plant  # which a filter needs for the step that led to a measurement
        load(*CALLED, *CALLED_FOR_CHOICES * problem._structure.may_have_choices)

    def use(self, problem: Problem) -> None:
        """Go over to a problem's plant, if that has other functions."""
        if not self.plant.serves(problem.system):
            self._plant_before = self.plant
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
            rounding.problem.typical = self.memory.sizes.copy()
            rounding.relaxation_helps = bool(s[W.RELAXATION_HELPS])
            tolerances, rounding.in_closed_loop = ROUGH if steps else FINAL, self.in_closed_loop
            if result in (W.SHIFTED, W.UNFINISHED, W.SEARCH):
                result = self._finish_warm(rounding, result, tolerances)
            if result == W.MULTISTART_DUE and not rounding.budget.exhausted:
                self._challenge(rounding, tolerances)
        return self._plan(rounding)

    def linearise(self, system: System, x: Floats, u: Floats) -> Linearisation:
        """Return `system.linearise(x, u)`, from the traces if there are any, which is far quicker."""
        plant = self.plant if self.plant.serves(system) else self._plant_before
        if not (self.memory.numbers[W.STEPS] and plant.serves(system)):
            return system.linearise(x, u)
        plant.sizes[:] = self.memory.sizes
        return plant.linearise(system, x, u) or system.linearise(x, u)  # type: ignore[arg-type]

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
        is_surprised = result == W.MULTISTART_DUE and s[W.OWED] == MULTISTART.parts
        searches = result == W.SEARCH or s[W.SEARCH_DUE] or is_surprised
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
        s[W.CHALLENGER_AGE] = 0
        work = rounding.work - began + MULTISTART.parts * MULTISTART.overheads[1]
        s[W.PRICE : W.DEARER + 1] = work, 0, MULTISTART.first_share, False, 1, False

    def _finish_warm(self, rounding: Rounding, result: int, tolerances: Tolerances) -> int:
        """Make a plan of what `resume` has left, and search its choices if that is due or under way."""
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
            if self.in_closed_loop and best.feasible and s[W.USUAL_WORK] and not rounding.has_levels:
                self._set_deadline(rounding)
        if best is None or (rounding.has_choices and W.needs_search(s)):
            self._keep(rounding, _search_near(rounding, best, u, tolerances))
            s[W.AGE] = 0
        elif s[W.IS_SEARCHING] and self.search:
            found = rounding.continuing(self.search, int(s[W.AGE]), tolerances)
            self._keep(rounding, min([best, *found], key=rank))
        search, rounding.budget.deadline = rounding.search, inf
        s[W.IS_SEARCHING] = bool(self.in_closed_loop and search and search.is_unfinished)
        self.search = search if s[W.IS_SEARCHING] else None
        s[W.ITERATIONS] = rounding.budget.spent
        result = W.save_for_multistart(self.address, rounding.has_choices, rounding.effort)
        has_searched = self.in_closed_loop and search is not None
        return W.NOTHING if has_searched and s[RELATIVE] <= FEASIBLE else result  # it can wait for a step

    def _challenge(self, rounding: Rounding, tolerances: Tolerances) -> None:
        """Try other starts against the warm one: in a closed loop, usually one at a time.

        All are tried at once if the warm start has left the plant's domain, or fails or is slow after a
        surprise. Its inputs are then no good to go on with. A beam search cannot be divided either.
        """
        problem, began, s = rounding.problem, rounding.work, self.memory.numbers
        warm, sizes, is_surprised = self._trajectory(problem), problem.typical, bool(s[W.OWED])
        is_lost = warm.price.violation == inf or (is_surprised and (s[W.IS_SLOW] or warm.multipliers is None))
        if is_lost or rounding.has_levels or (is_surprised and not self.in_closed_loop):
            seed, rival = (0, None) if is_surprised else (int(s[W.RUNS]), warm)
            other = multistart(rounding, warm.stages[:, problem.u], None, rival, seed)
            starts, s[W.CHALLENGER_AGE] = MULTISTART.parts, 0
        else:
            starts, other = int(not s[W.CHALLENGER_AGE]), self._one_start(rounding, warm)
        problem.set_sizes(np.maximum(problem.typical, sizes / 3))  # near a goal, they would shrink away
        if clearly_better(other, warm):
            other = _polished(rounding, other, tolerances)
        improved = clearly_better(other, warm) and not self._refresh(problem.x0, problem.u0)
        self._keep(rounding, other if improved else warm)
        W.pay_for_multistart(s, rounding.work - began, starts, improved=improved)
        if is_surprised or improved:
            s[W.CHEAPEST : W.STEPS] = s[: W.BEFORE]

    def _set_deadline(self, rounding: Rounding) -> None:
        """Allow a search the work of so many usual steps, besides that of making any choices."""
        allowed = MULTISTART.usual_steps * self.memory.numbers[W.USUAL_WORK]
        allowed += ROUNDING.search_iterations * rounding.effort * rounding.has_choices
        rounding.budget.deadline = rounding.work + allowed

    def _one_start(self, rounding: Rounding, warm: Trajectory) -> Trajectory:
        """Begin a start, or go on with the unfinished one, for as long as a step may take."""
        s, budget = self.memory.numbers, rounding.budget
        challenger = self.memory.challenger[: len(warm.stages)]
        if rounding.problem.terms.convex or (rounding.has_choices and warm.feasible):
            self._set_deadline(rounding)
        if s[W.CHALLENGER_AGE]:
            other = rounding.from_cold(challenger)
        else:
            is_fresh = s[W.OWED] == MULTISTART.parts
            other = one_start(rounding, warm, int(s[W.RUNS]), is_dearer=bool(s[W.DEARER]), is_fresh=is_fresh)
        is_unfinished = other.price.violation == inf and rounding.work > budget.deadline
        age = s[W.CHALLENGER_AGE]
        s[W.CHALLENGER_AGE] = age + 1 if is_unfinished and age < MULTISTART.oldest else 0
        challenger[:], budget.deadline = other.stages, inf
        return other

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
