"""A closed loop, as Python sees it: the owner of the state on which the compiled step works.

`MPC`, the policies and the safety filter each have a `Loop`. They write new numbers to its parameters, and
call `step`. Python runs only before a step that filters a nonlinear plant, and after one that the compiled
solvers have left unsolved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import FLOAT, Floats, Ints, vector
from ..modelling import layout as L
from ..modelling.nonlinear import NonlinearSystem
from ..modelling.plan import Plan, Status
from ..modelling.problem import Problem
from ..modelling.structure import Numbers
from ..modelling.system import LinearSystem
from ..modelling.uncertainty import Margins, Uncertainty
from ..solver import dispatch
from ..solver.backend.arena import Pinned
from ..solver.backend.compile import load, unchecked
from ..solver.data import NO_GUESS, Guess
from ..solver.expansion import IS_CONVEX, N_TERMS
from ..solver.loop import state as S
from ..solver.loop import step as compiled
from ..solver.loop.step import NOT_FINITE, NOT_VALID, OUTPUTS, SEARCH_DUE, STATED, STATES
from ..solver.mip.search import FullSearch, full_search, loop_state, schedule_of
from ..solver.mip.warm_start import NODES
from ..solver.qp.solve import solve_qp
from ..solver.qp.unboundedness import refuse_unbounded
from ..solver.robust.backup_plan import Request, solve_backup
from ..solver.sqp.solve import NonlinearSolver
from ..solver.sqp.warm_start import LinearisedPlan
from ..solver.terms import read_terms, refusal, with_terms
from .estimation import Estimator, check_sizes
from .tightening import first_tightening, keep_scales, latest_margins, rescale_nonlinear

STATUSES = tuple(Status)
NO_TIMELINE = np.zeros((0, 0)), np.zeros(0, np.int64)


class Progress(NamedTuple):
    """What a run has reached, apart from its filter. It outlives a change of structure, and is pickled."""

    applied: Floats
    time: int = 0
    state: Floats | None = None
    plan: Plan | None = None
    is_warm: bool = True  # whether the next step may start from the plan
    margins: Margins | None = None
    waits: tuple[int, ...] = (0, 0, 0, 0)  # the flags from CONDENSED_WAIT on
    scales: tuple[Floats, Ints] | None = None  # the `scales` and `counts` of the margins
    search: FullSearch | None = None  # on a nonlinear plant, one that is spread over several steps


class Loop:
    """One run of a controller. The first five arguments are those of `MPC`.

    Args:
        solver: takes each step's problem and the previous plan in place of our solvers, and returns a plan.
        request: makes it a safety filter, whose plans are backup plans for what is written there.

    Attributes:
        ready_for: the task for which `run`, the compiled step, needs no `before_step`.
        applied: the input that leads to the next measurement.
        state: all its arrays, and `address`, where compiled code finds them. A new structure renews all.
    """

    address: int
    run: Callable[[int, Floats, int], int]
    _targets: dict[Any, Ints]  # the positions of the slices that `write` has been given
    _plan: tuple[int, Plan | None]  # the one that has been read, and its time
    _last_margins: tuple[int, Margins | None]  # those that were restored, likewise

    def __init__(
        self,
        problem: Problem,
        horizon: int | None = None,
        method: str = "auto",
        effort: float = 1.0,
        uncertainty: Uncertainty | None = None,
        *,
        solver: Callable[[Problem, Plan | None], Plan] | None = None,
        request: Request | None = None,
    ) -> None:
        check_sizes(uncertainty, problem.system)
        self.horizon, self.method, self.effort, self.uncertainty = horizon, method, effort, uncertainty
        self.solver, self.request = solver, request and Pinned(request)
        self.estimator: Estimator | None = None
        self.restore(problem, Progress(problem.previous_input))

    def problem(self) -> Problem:
        """Return the problem as it has been updated: on a timeline the whole of it."""
        return self.timeline or self._holding(self.state.parameters.copy())

    def load(self, problem: Problem, *, steps_next: bool = False) -> None:
        """Go over to another problem. If a step follows at once, the latest plan need not stay readable."""
        system = self.stated.system
        if not isinstance(problem, Problem) or (
            problem.system is not system
            and (problem.system.n_states, problem.system.n_inputs) != (system.n_states, system.n_inputs)
        ):
            raise ValueError(f"follow takes a Problem with the states and inputs of {system!r}")
        window, timeline = self._window(problem, self.state.flags[S.TIME] if self.horizon else 0)
        state, structure = self.state, window._structure
        is_alike = structure is self.stated._structure or structure.layout.tobytes() == state.layout.tobytes()
        if not (is_alike and timeline[0].shape == state.timeline.shape):
            self.restore(problem, self.progress(whole=not steps_next))
            return
        self._take(problem, window)
        if self.nonlinear and window.system is not system:
            self.nonlinear.use(window)
        if self.horizon:
            state.timeline[...], state.targets[...] = timeline

    def write(self, numbers: Numbers, owner: int) -> bool:
        """Write new values of one prior, or of the plant for −1. If they are not valid, undo that."""
        keys, arrays = tuple(numbers), list(numbers.values())
        if keys not in self._targets:
            self._targets[keys] = self.stated._structure.positions(keys)
        if len(arrays) == 1 and arrays[0].dtype is FLOAT:
            return self._write(self.address, arrays[0].ravel(), self._targets[keys], owner)
        values = np.concatenate([np.zeros(0), *arrays], axis=None)
        return self._write(self.address, values, self._targets[keys], owner)

    def set_applied(self, u: Floats) -> None:
        """Say which input has been applied."""
        self.applied[:] = self._previous_input[:] = u

    def prepare(self) -> None:
        """Do beforehand the work of the first step and the first update that no measurement affects."""
        self.run(self.address, self.state.x0, compiled.PREPARE)
        structure = self.stated._structure
        self._targets = {(key,): structure.positions([key]) for key in structure.writable}
        if self.uncertainty is None and self.estimator is None:
            self.before_step(self.stated.x0, STATES)

    def follow(self, problem: Problem) -> Floats:
        """Step on a whole new problem, whose `x0` is the measured state, and return the input."""
        self.load(problem, steps_next=True)
        self.step(self.state.x0, STATED)
        return self.applied.copy()

    def step(self, measured: Floats, task: int) -> Plan | None:
        """Take a step, and leave its input in `applied`. Return the plan if Python has made it."""
        if task != self.ready_for:
            measured = self.before_step(measured, task)
        result = self.run(self.address, measured, task)
        return self.after_step(result, measured) if result else None

    def before_step(self, measured: Floats, task: int) -> Floats:
        """Do what has to be done in Python first, and return the measurement for the compiled step."""
        moves_in_python = self.timeline is not None and not self.state.timeline.size
        if self.timeline is not None and moves_in_python:
            self.load(self.timeline._with(self._start()), steps_next=True)
        self._measure(task == OUTPUTS)
        if self.estimator is None or self.state.layout[L.IS_LINEAR]:
            self.ready_for = None if moves_in_python else task
            return measured
        problem = self._next_problem()
        reading = problem.x0 if task == STATED else measured
        measured = self.estimator.linearise(problem, reading, self.applied, self.nonlinear)
        if self.tightening:
            start = self.estimator.filter.belief[-1, : len(problem.x0)] if task == OUTPUTS else reading
            rescale_nonlinear(self.tightening, problem._with({"x0": start}))
        return measured

    def after_step(self, result: int, measured: Any = None) -> Plan:
        """Finish a step that the compiled solvers have not."""
        if result == NOT_FINITE:
            vector("x", measured, len(self.state.x0))  # says what is wrong
        if result == NOT_VALID:
            raise refusal(self._holding(self.state.parameters.copy()))
        state = self.state
        previous = self.plan if state.flags[S.PLAN] == S.WHOLE else None
        if self.request:
            plan = solve_backup(self._latest_problem(), self.request.fields, previous)
        elif self.solver:
            plan = self.solver(self._latest_problem(), previous)
        elif self.nonlinear:
            plan = self.nonlinear.solve(self._latest_problem(), previous, 1, np.inf, self.effort)
        elif state.flags[S.METHOD] == S.IN_PYTHON:
            plan = dispatch(self._latest_problem(), self.method, previous, 1, None, self.effort)
        else:
            plan = self._solve_in_full(self._read_plan() if result == SEARCH_DUE else None, previous)
        self._keep(plan, S.WHOLE)
        compiled.advance(state)
        self._plan = state.flags[S.TIME], plan
        return plan

    @property
    def plan(self) -> Plan | None:
        """The latest plan. After a step on the condensed QP, most of it is worked out only now."""
        flags = self.state.flags
        if self._plan[0] != flags[S.TIME]:
            if flags[S.PLAN] == S.FIRST_INPUT and self.run(self.address, self.state.x0, compiled.RECOVER):
                self._keep(self._solve_in_full(None, None), S.RECOVERED)
            self._plan = flags[S.TIME], self._read_plan() if flags[S.PLAN] else None
        return self._plan[1]

    @property
    def estimate(self) -> Floats | None:
        """The state that the latest plan starts from."""
        return self.state.x0.copy() if self.state.flags[S.TIME] else None

    @property
    def margins(self) -> Margins | None:
        """The margins that a bound on each channel of the latest problem would get."""
        time, margins = self._last_margins
        return margins if time == self.state.flags[S.TIME] else self.predict_margins()

    def predict_margins(self) -> Margins | None:
        """Work out `margins` from the filter, and from the nominal plant of the latest step."""
        if self.tightening is None or self.estimator is None:
            return None
        return latest_margins(
            self.tightening.fields, self.estimator.filter, self.state, self.stated._structure
        )

    def progress(self, *, whole: bool = True) -> Progress:
        """Return what the run has reached. Unless `whole`, that is only what the next step needs."""
        flags, tightening = self.state.flags, self.tightening
        is_warm = bool(flags[S.PLAN] == S.WHOLE)
        return Progress(
            applied=self.applied.copy(),
            time=int(flags[S.TIME]),
            state=self.estimate,
            plan=self.plan if whole or is_warm else None,
            is_warm=is_warm,
            margins=self.margins if whole else None,
            waits=tuple(flags[S.CONDENSED_WAIT :].tolist()),
            scales=(tightening.fields.scales.copy(), tightening.fields.counts.copy()) if tightening else None,
            search=self.nonlinear.search if self.nonlinear else None,
        )

    def restore(self, problem: Problem, progress: Progress) -> None:
        """Make a new state for a problem's structure, from which the run goes on."""
        window, timeline = self._window(problem, progress.time)
        growth = (4 if self.uncertainty else 1) * (2 if self.request else 1)
        steps = len(progress.plan.u) if progress.plan else 0
        self.state = state = S.allocate_state(window._structure, steps, growth, *timeline)
        self._pinned, self.applied = Pinned(state), state.applied
        self._targets = {}
        self.address, n = self._pinned.address, len(state.x0)
        self._previous_input = state.parameters[n : n + len(state.applied)]
        state.applied[:], state.x0[:] = progress.applied, 0.0 if progress.state is None else progress.state
        self._take(problem, window)

        flags, has_rules = state.flags, window._structure.has_rules and not self.request
        is_ours = self.method == "auto" and self.solver is None and not has_rules
        is_compiled = is_ours and (state.layout[L.IS_LINEAR] or not self.request)
        self.nonlinear: NonlinearSolver | None = None
        if is_compiled and not state.layout[L.IS_LINEAR]:
            terms = S.most_terms(window._structure, growth)
            self.nonlinear = NonlinearSolver(window, terms, progress.plan, in_closed_loop=True)
            flags[S.NONLINEAR], self.nonlinear.search = self.nonlinear.address, progress.search
        flags[S.METHOD] = S.COMPILED if is_compiled else S.IN_PYTHON
        flags[S.TIME], flags[S.CONDENSED_WAIT :] = progress.time, progress.waits
        state.numbers[S.EFFORT] = self.effort
        flags[S.REQUEST] = self.request.address if self.request else 0
        if progress.plan and progress.is_warm:
            self._keep(progress.plan, S.WHOLE)
        self._plan, self._last_margins = (progress.time, progress.plan), (progress.time, progress.margins)
        if self.estimator and not self.estimator.fits(window.system):
            self.estimator = None
        self._attach_estimator()
        if self.tightening and progress.scales:
            keep_scales(self.tightening.fields, *progress.scales)
        load(*compiled.entries_for(state, window._structure))
        self.run, self._write = unchecked(compiled.step), unchecked(compiled.write)

    def go_on(self, problem: Problem, progress: Progress) -> None:
        """The same, but the last input is the run's even if the problem states one."""
        self.restore(problem, progress)
        self.set_applied(progress.applied)

    def _window(self, problem: Problem, time: int) -> tuple[Problem, tuple[Floats, Ints]]:
        """Return the problem to plan on at this time, and the `timeline` and `targets` of its state."""
        if self.horizon is None:
            return problem, NO_TIMELINE
        window, windows = problem.window(int(time), self.horizon), problem._windows(self.horizon)[1]
        if windows is None:
            return window, NO_TIMELINE
        w = window._structure.slices["disturbance"]
        targets = np.hstack([np.arange(w.start, w.stop).reshape(w.shape), windows.targets])
        return window, (np.hstack([problem.disturbance, windows.source]), targets.ravel().astype(np.int64))

    def _start(self) -> Numbers:
        """Return the state and the previous input that the parameters hold."""
        return {"x0": self.state.parameters[: len(self.state.x0)], "previous_input": self._previous_input}

    def _next_problem(self) -> Problem:
        """Return the problem that the next step will plan on, apart from any estimates and margins."""
        if self.timeline is None:
            return self.problem()
        return self._window(self.timeline, self.state.flags[S.TIME])[0]._with(self._start())

    def _take(self, problem: Problem, window: Problem) -> None:
        self.timeline, self.stated = None if window is problem else problem, window
        self.state.parameters[:], self.state.flags[S.WRITTEN] = window._vector, True
        if not problem._previous_input_given:
            self._previous_input[:] = self.applied

    def _holding(self, numbers: Floats) -> Problem:
        """Return the problem of a vector of parameters, which may hold another plant than was stated."""
        stated, slices, system = self.stated, self.stated._structure.slices, self.stated.system
        matrices = slice(slices["A"].start, slices["p"].stop)
        if numbers[matrices].tobytes() != stated._vector[matrices].tobytes():
            if isinstance(system, NonlinearSystem):
                system = system._with_p(slices["p"].of(numbers), stated.horizon)
            else:
                system = LinearSystem(*(slices[name].of(numbers) for name in "ABCD"))
        return stated._holding(numbers, system, True)

    def _measure(self, outputs: bool) -> None:
        """Have the filter that these measurements need. With no uncertainty, only outputs need one."""
        if self.estimator is None and not (outputs or self.uncertainty):
            return
        if self.estimator is None or self.estimator.filter.measures_outputs != outputs:
            problem = self._next_problem()
            if outputs and (state := self.estimate) is not None:
                problem = problem._with({"x0": state})
            uncertainty = self.uncertainty or (Uncertainty() if outputs else None)
            self.estimator = Estimator(problem, uncertainty, outputs) if uncertainty else None
            self._attach_estimator()

    def _attach_estimator(self) -> None:
        state, estimator, self.tightening, self.ready_for = self.state, self.estimator, None, None
        if estimator and self.uncertainty and estimator.filter.trusts_sizes:
            self.tightening = first_tightening(state, estimator.filter, self.request is not None)
        state.flags[S.FILTER] = estimator.pinned.address if estimator else 0
        state.flags[S.MARGINS] = self.tightening.address if self.tightening else 0
        state.flags[S.WRITTEN] = True
        state.seen[:] = np.nan  # so that the next step puts the nominal plant in place of old estimates
        load(*compiled.ESTIMATING * bool(estimator), *compiled.TIGHTENING * bool(self.tightening))

    def _latest_problem(self) -> Problem:
        """Return the problem of the step under way, with the estimates and the margins."""
        state = self.state
        problem = self._holding(state.parameters.copy())
        if self.estimator is not None:
            problem = problem._with({"x0": state.x0, "disturbance": state.w})
            problem = problem._holding(problem._vector, self.estimator.with_gains(problem.system), True)
        terms = read_terms(
            problem._structure, state.terms, state.rows.copy(), state.levels.copy(), state.counts
        )
        price = self.tightening.fields.scales[0] if self.tightening else 1.0
        return with_terms(problem, terms._replace(table=compiled.table_of(state).copy(), margin_price=price))

    def _solve_in_full(self, shifted: Plan | None, previous: Plan | None) -> Plan:
        """Run the solvers that the compiled step lacks. `shifted` is its feasible plan, if it has one."""
        state = self.state
        data = compiled.data_of(state, compiled.table_of(state), state.arena)
        if state.counts[IS_CONVEX]:
            plan = solve_qp(data, NO_GUESS, None)
        else:
            guide = shifted or (previous if previous and previous.status is not Status.VIOLATED else None)
            guess = Guess(guide.u, guide.x, 0 if shifted else 1) if guide else NO_GUESS
            plan = full_search(
                data, guess, None, self.effort, state.counts[N_TERMS], shifted or previous, shifted
            )
        if plan.bound == -np.inf and plan.status is not Status.VIOLATED:
            refuse_unbounded(data)
        return plan

    def _keep(self, plan: Plan, kind: int) -> None:
        """Write a plan to the state. Another solver's may work out its cost only when asked, so it is not."""
        state, steps = self.state, len(plan.u)
        state.u[:steps], state.x[:steps] = plan.u, plan.x
        state.flags[S.PLAN], state.flags[S.PLAN_STEPS] = kind, steps
        if state.flags[S.METHOD] == S.COMPILED:
            state.flags[S.STATUS], state.flags[S.ITERATIONS] = STATUSES.index(plan.status), plan.iterations
            state.numbers[: S.EFFORT] = plan.cost, plan.violation, plan.bound
            state.schedule[:NODES] = schedule_of(plan)[:NODES]
            if plan.y.shape[1:] == state.y.shape[1:]:  # or else it is of a problem with other outputs
                state.y[:steps] = plan.y

    def _read_plan(self) -> Plan:
        state = self.state
        steps, status, iterations = state.flags[S.PLAN_STEPS : S.ITERATIONS + 1].tolist()
        cost, violation, bound, _ = state.numbers.tolist()
        u, x, y = state.u[:steps].copy(), state.x[:steps].copy(), state.y[:steps].copy()
        start, loop = state.x0.tobytes(), loop_state(state.schedule)
        fields = u, x, y, cost, violation, STATUSES[status], iterations, bound, start, loop
        return LinearisedPlan(*fields, self.nonlinear.carried()) if self.nonlinear else Plan(*fields)

    def __getstate__(self) -> dict[str, Any]:
        """The state lies at fixed addresses, so a copy makes its own."""
        settings = "horizon", "method", "effort", "uncertainty", "solver", "request", "estimator"
        return {name: getattr(self, name) for name in settings} | {"run": (self.problem(), self.progress())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        def resume() -> None:
            run = state.pop("run")
            self.__dict__.update(state)
            self.go_on(*run)

        self.defer(resume)

    def defer(self, resume: Callable[[], None]) -> None:
        """Call a function that fills this loop in, once it is used.

        While a pickle is read, a plant whose functions are methods of the loop's owner is not yet whole.
        """
        self.__class__, self._resume = _Deferred, resume


class _Deferred(Loop):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__class__ = Loop  # type: ignore[assignment]
        self.__dict__.pop("_resume")()
        return getattr(self, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        self.state  # noqa: B018 (which makes it a `Loop`)
        return self.__reduce_ex__(protocol)
