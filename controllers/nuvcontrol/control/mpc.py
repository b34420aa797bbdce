"""Model predictive control: at each step, estimate the state, plan over the horizon, apply the first input.

Reference: Rawlings, Mayne and Diehl, "Model Predictive Control: Theory, Computation, and Design", 2nd
edition, 2017, chapter 1.
"""

from collections.abc import Mapping
from copy import deepcopy
from math import isnan
from typing import Any, Self
from warnings import warn

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from ..arrays import FLOAT, Floats, Ints, positive_integer, readings, vector
from ..files import StrPath
from ..modelling.plan import Plan, Status
from ..modelling.priors import Prior, own_prior
from ..modelling.problem import Problem, disturbance_over, with_p
from ..modelling.structure import Numbers
from ..modelling.system import AugmentedSystem, LinearSystem, in_form_of
from ..modelling.uncertainty import Margins, Uncertainty
from ..solver import check_options
from ..solver.loop.step import OUTPUTS, STATED, STATES
from .loop import Loop, Progress
from .released import migrate_controller

PLANT_UPDATES = ("disturbance", "previous_input", "system", "p")
FAILURES = {
    Status.VIOLATED: "MPC found no plan that keeps the hard constraints",
    Status.MAX_ITERATIONS: "MPC did not converge to a plan",
}


def _setting(name: str) -> Any:
    """Return an attribute that the loop holds. Assigning to it takes effect at the next step."""

    def assign(mpc: "MPC", value: Any) -> None:
        loop = mpc._loop
        check_options(value if name == "method" else loop.method, value if name == "effort" else loop.effort)
        if name == "horizon" and value is not None:
            value = positive_integer(name, value)
        problem, progress = loop.problem(), loop.progress()
        setattr(loop, name, value)
        loop.go_on(problem, progress)

    return property(lambda mpc: getattr(mpc._loop, name), assign, doc="As it was given.")


class MPC:
    """A receding-horizon controller: it plans from each measurement, and returns the first input.

        mpc = MPC(problem)
        u = mpc.step(x)

    Args:
        problem: what to plan. Its `x0` is only the first guess of the state, for `step(y=)`.
        horizon: without it, the problem is the plan at every step, so that its `at=` and its parameters for
            each step count from now. With it, the problem is a timeline, such as a long reference or tariff,
            and step k plans on `problem.window(k, horizon)`. Past the end, its last values hold.
        method: as in `solve`.
        effort: as in `solve`.
        uncertainty: the noise and model error to allow for, by an estimate and by margins.
    """

    _lost: frozenset[int] = frozenset()  # the outputs whose missing readings have been warned of
    horizon, method, effort = _setting("horizon"), _setting("method"), _setting("effort")

    def __init__(
        self,
        problem: Problem,
        *,
        horizon: int | None = None,
        method: str = "auto",
        effort: float = 1.0,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"problem must be a Problem, but is a {type(problem).__name__}")
        check_options(method, effort)
        horizon = None if horizon is None else positive_integer("horizon", horizon)
        self.problem, self._warned, self._shape = problem, False, problem.x0.shape
        self._positions: dict[Prior, list[int]] = {}  # of each prior in the problem's, once it is looked up
        self._originals: list[int] | None = None  # in a copy, the ids that its priors had in the original
        self._loop = Loop(problem, horizon, method, effort, uncertainty)
        self._loop.prepare()
        for prior in problem.priors:
            self._find(prior)

    def reset(self) -> None:
        """Forget the plan, the estimate and the last input, and go back to the start of a timeline.

        Updates stay.
        """
        loop = self._loop
        loop.estimator, self._warned, self._lost = None, False, frozenset()
        loop.go_on(loop.problem()._with({"x0": self.problem.x0}), Progress(self.problem.previous_input))
        loop.prepare()

    def step(self, x: ArrayLike | None = None, *, y: ArrayLike | None = None) -> Floats:
        """Return the input to apply now, shape (m,).

        If no plan keeps the hard constraints, or the solver stops early, the input is still within its own
        limits. `plan.status` then says so, and so does a `RuntimeWarning`, once until a step succeeds again.

        Args:
            x: the measured state, shape (n,).
            y: or else the measured outputs, shape (p,). NaN and masked entries are missing readings.
        """
        loop = self._loop
        if (
            y is None
            and type(x) is ndarray
            and x.dtype is FLOAT
            and x.shape == self._shape
            and loop.ready_for == STATES
        ):
            result = loop.run(loop.address, x, STATES)  # `loop.step`, without the cost of calling that
            plan = loop.after_step(result, x) if result else None
        elif (x is None) == (y is None):
            raise ValueError("step takes either the state, as step(x), or the outputs, as step(y=y)")
        elif x is None:
            outputs = readings("y", y, loop.stated.system.n_outputs)
            plan = loop.step(outputs, OUTPUTS)
            if isnan(sum(outputs.tolist())):
                self._warn_if_lost()
        else:
            system = loop.stated.system
            if isinstance(system, AugmentedSystem) and np.size(x) == system.n_states - system.n_outputs:
                predicted = self.plan.x[0] if self.plan else self.problem.x0
                x = np.append(x, predicted[np.size(x) :])
            plan = loop.step(vector("x", x, *self._shape), STATES)
        if plan is not None or self._warned:
            self._warn(plan)
        return loop.applied.copy()

    def follow(self, problem: Problem) -> Floats:
        """Step on a whole new problem for the same plant, and return the input to apply now.

        Args:
            problem: it takes the place of the controller's. Its `x0` is the measured state. Unless it states
                a `previous_input`, that is the input returned last.
        """
        loop = self._loop
        loop.load(problem, steps_next=True)
        if problem is not self.problem:
            self.problem, self._positions, self._originals = problem, {}, None
        self._warn(loop.step(loop.state.x0, STATED))
        return loop.applied.copy()

    def update(self, prior: Prior | None = None, /, **values: Any) -> None:
        """Change the problem from the next step on. If a value is refused, nothing changes.

        On a timeline, values for each step cover the whole timeline, from its start.

        Args:
            prior: one of the problem's priors. The object itself stays as it is.
            **values: the prior's new parameters, by the names of its arguments. Without a prior, the names
                are `disturbance`, `system`, `p`, and `previous_input` for when the input applied was not the
                one returned.
        """
        if prior is None:
            self._update_plant(values)
            return
        loop, positions = self._loop, self._positions.get(prior) or self._find(prior)
        if loop.timeline is None and len(positions) == 1:
            numbers = loop.stated._structure.prior_numbers({positions[0]: values})
            if numbers is not None and loop.write(numbers, positions[0]):
                return
        problem, numbers = loop.problem()._accepting(dict.fromkeys(positions, values))
        self._load(problem._with(numbers))

    def export(
        self,
        folder: StrPath,
        *,
        name: str = "mpc",
        measured: str = "states",
        tunable: Mapping[str, Any] | None = None,
        precision: str = "single",
        arduino: bool = False,
        comment: str = "",
    ) -> None:
        """Write the controller as C, as it would be after `reset`, and print its flash and RAM.

        A `RuntimeWarning` says if the precision is not enough.

        Args:
            folder: where to write it. Only the files of an earlier export are overwritten.
            name: the prefix of the files and of the C names, as in `mpc_step`.
            measured: "states", or "outputs" for the estimator of `step(y=)` and its margins at steady state.
            tunable: maps C names to what the program may change: `(prior, "mean")` for a target, a bound or a
                price; "disturbance"; or `(function, value)` for a disturbance that is linear in other
                numbers, such as `(model.disturbance, d)`.
            precision: "single" or "double".
            arduino: lay it out as an Arduino library, with a sketch.
            comment: text for the header and the README, such as the names and units of the signals.
        """
        from .export.design import Design, read_tunables
        from .export.writing import PRECISIONS, check_names, write

        if measured not in ("states", "outputs"):
            raise ValueError(f'measured must be "states" or "outputs", but is {measured!r}')
        if precision not in PRECISIONS:
            raise ValueError(f'precision must be "single" or "double", but is {precision!r}')
        if self.horizon is not None:
            raise ValueError("a timeline (horizon=) cannot be exported; make its reference a tunable instead")
        start: Numbers = {"x0": self.problem.x0, "previous_input": self.problem.previous_input}
        problem = self._loop.problem()._with(start)
        tunables = read_tunables(tunable or {}, self._find, problem)
        check_names(name, [each.name for each in tunables])
        design = Design(problem, self._loop.uncertainty, measured == "outputs", tunables)
        write(design, folder, name, precision, bool(arduino), str(comment))

    @property
    def plan(self) -> Plan | None:
        """The latest plan, or None before the first step."""
        return self._loop.plan

    @property
    def state(self) -> Floats | None:
        """The state that the latest plan starts from: the measurement, or the estimate."""
        return self._loop.estimate

    @property
    def margins(self) -> Margins | None:
        """How far the latest plan means to keep from hard bounds, or None if it allows for no uncertainty."""
        return self._loop.margins

    @property
    def steps_without_reading(self) -> Ints:
        """For each output, the number of the latest steps at which its reading was missing, shape (p,)."""
        estimator = self._loop.estimator
        if estimator is None or not estimator.filter.measures_outputs:
            return np.zeros(self._loop.stated.system.n_outputs, np.int64)
        return estimator.filter.gaps.copy()

    def _warn_if_lost(self) -> None:
        loop = self._loop
        for output in loop.estimator.lost_outputs(2 * loop.stated.horizon) if loop.estimator else ():
            if output not in self._lost:
                self._lost |= {output}
                warn(
                    f"output {output} has had no reading for {self.steps_without_reading[output]} steps, so "
                    "its estimate now rests on the model alone; see mpc.steps_without_reading",
                    RuntimeWarning,
                    stacklevel=3,
                )

    def _update_plant(self, values: dict[str, Any]) -> None:
        for name in values.keys() - PLANT_UPDATES:
            raise ValueError(
                f"update has no {name!r} without a prior; it has {', '.join(PLANT_UPDATES)}, "
                "or pass the prior first"
            )
        loop, (disturbance, applied, system, p) = self._loop, map(values.get, PLANT_UPDATES)
        stated = loop.timeline or loop.stated
        system = in_form_of(self.problem.system, system)
        numbers: Numbers = {}
        if applied is not None:
            applied = vector("previous_input", applied, stated.system.n_inputs)
        if disturbance is not None:
            numbers["disturbance"] = disturbance_over(stated.horizon, stated.system, disturbance)
        in_place = isinstance(system, LinearSystem) or (system is None and p is not None)
        if p is not None:
            system = with_p(system or stated.system, p, stated.horizon)
        matrices = stated._structure.plant_numbers(system) if system and in_place else None
        if loop.timeline is None and (matrices or (numbers and system is None)):
            loop.write(numbers | (matrices or {}), -1)
        elif system is not None or numbers:
            problem = loop.problem()._with(numbers)
            self._load(problem if system is None else problem._with_system(system))
        if applied is not None:
            loop.set_applied(applied)

    def _load(self, problem: Problem) -> None:
        """Go over to an updated problem, once its priors have checked their numbers."""
        problem.clauses  # noqa: B018
        self._loop.load(problem)
        self._loop.set_applied(self._loop.applied)

    def _find(self, prior: Any) -> list[int]:
        """Return where a prior is among the problem's: itself, or else its equal, as in a copy."""
        priors = self.problem.priors
        prior = own_prior(prior, priors, self._originals)
        self._positions[prior] = [i for i, own in enumerate(priors) if own is prior]
        return self._positions[prior]

    def _warn(self, plan: Plan | None) -> None:
        """Only a plan that Python has made can have failed."""
        warned, self._warned = self._warned, plan is not None and plan.status in FAILURES
        if plan is not None and self._warned and not warned:
            warn(
                f"{FAILURES[plan.status]} (violation {plan.violation:.3g}), and applies the best that it "
                "has; see mpc.plan.status. There is no further warning until a step has succeeded",
                RuntimeWarning,
                stacklevel=3,
            )

    def __getstate__(self) -> dict[str, Any]:
        originals = self._originals or [id(prior) for prior in self.problem.priors]
        return self.__dict__ | {"_positions": {}, "_originals": originals}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state if "_loop" in state else migrate_controller(state))

    def __copy__(self) -> Self:
        return deepcopy(self, {id(prior): prior for prior in self.problem.priors})

    def __repr__(self) -> str:
        return f"MPC({self.problem!r}{'' if self.horizon is None else f', horizon={self.horizon}'})"
