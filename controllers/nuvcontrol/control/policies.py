"""Receding-horizon policies: plan from the observation, apply the first input, repeat."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import deepcopy
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Floats, Ints, all_finite, floats, wrong_shape
from ..modelling.parametric import ParametricProblem
from ..modelling.plan import Plan
from ..modelling.problem import Problem
from ..modelling.system import LinearSystem
from ..modelling.uncertainty import Margins, Uncertainty
from ..solver import check_options
from ..solver.backend.compile import unchecked
from ..solver.loop.rows import default_threads, share_rows, step_rows
from ..solver.loop.step import STATED
from .layers import planning_settings, plant_copies, plant_env, reporting_wrappers
from .loop import Loop
from .released import Follower, Stored, resume_first_release

__all__ = ["Follower", "Memory", "NUVPolicy", "PlanningPolicy"]
Memory = Stored  # like `Follower`, a name in the pickles of earlier releases
NO_FEATURES = np.zeros((0, 0)), np.zeros((3, 0))


class Copy(NamedTuple):
    """An env, or one copy of a vector env, and how to plan for it."""

    env: Any
    horizon: int
    uncertainty: Uncertainty | None


class PlanningPolicy(ABC):
    """What ties a controller to an env. Each row of a batch of observations has a controller of its own."""

    _copies: tuple[Copy, ...] = ()  # of a vector env
    _reporters: tuple[tuple[int, Any], ...] = ()  # the wrappers that say what was applied, and their rows
    _reported: tuple[Any, ...] = ()  # what each of them said last
    _inherited: tuple[Any, ...] = ()  # what each row remembered, in a pickle of the first release

    def __init__(
        self,
        env: Any,
        horizon: int | None = None,
        *,
        uncertainty: Uncertainty | Literal["auto"] | None = "auto",
    ) -> None:
        self.env = plant_env(env)
        self.horizon, self.uncertainty = planning_settings(self.env, horizon, uncertainty)
        self._copies = tuple(
            Copy(each, *planning_settings(each, horizon, uncertainty)) for each in plant_copies(env)
        )
        self._reporters = tuple(reporting_wrappers(env))
        self._shape = getattr(getattr(self.env, "observation_space", None), "shape", None)
        self.reset()

    @abstractmethod
    def _controller(self, problem: Problem, uncertainty: Uncertainty | None) -> Any:
        """Return the controller for an episode that begins with this problem: a `Loop`, or its like."""

    @property
    def plan(self) -> Plan | None:
        """The latest plan, or None before the first call of an episode."""
        first = (self._inherited or self._controllers)[0]
        return first and first.plan

    @property
    def state(self) -> Floats | None:
        """The estimate that the latest plan starts from, or None if the policy trusts the measurements."""
        return self._controllers[0].estimate if self.uncertainty and self._controllers[0] else None

    @property
    def margins(self) -> Margins | None:
        """How far the latest plan means to keep from hard bounds, or None likewise."""
        return self._controllers[0] and self._controllers[0].margins

    def reset(self) -> None:
        """Forget the episode so far."""
        self._controllers: list[Any] = [None]
        self._inherited = ()

    def update(self, *, previous_input: ArrayLike) -> None:
        """Report the input that was applied, if it was not that of the action returned, as for an `MPC`.

        A policy that is made over a `SafetyFilter` is told by that.

        Args:
            previous_input: the plant's input u, shape (m,), or (rows, m) after `predict` on a batch.
        """
        rows, inputs = len(self._controllers), floats("previous_input", previous_input)
        if None in self._controllers:
            raise ValueError("update reports the input of the last action, but this episode has had none")
        m = len(self._controllers[0].applied)
        if inputs.shape != (rows, m) and not (inputs.size == rows * m and 1 in (rows, m) and inputs.ndim < 2):
            raise wrong_shape("previous_input", (m,) if rows == 1 else (rows, m), inputs.shape)
        for controller, u in zip(self._controllers, inputs.reshape(rows, m), strict=True):
            controller.set_applied(u)

    def _hear_reports(self) -> None:
        """Take what the wrappers have applied since the last call. The innermost has the last word."""
        reports = tuple(wrapper.applied_input for _, wrapper in self._reporters)
        fits = len(self._controllers) == max(len(self._copies), 1)
        for (row, _), u, earlier in zip_longest(self._reporters, reports, self._reported):
            if fits and u is not None and u is not earlier and self._controllers[row] is not None:
                self._controllers[row].set_applied(u)
        self._reported = reports

    def __call__(self, observation: ArrayLike) -> Any:
        """Return the action for one observation."""
        try:
            observation = self._checked(observation, self._shape)
            if self._reporters:
                self._hear_reports()
            rows = [observation] if self._shape is None else observation[None]
            action = self.env.to_action(self._inputs(rows)[0].copy())
        except ValueError:
            self.reset()  # a step is missing, so the plan and the estimate no longer line up
            raise
        if hasattr(self.env, "show_plan") and getattr(self.env, "draws", True):
            self.env.show_plan(self.plan)
            if (state := self.state) is not None and hasattr(self.env, "show_estimate"):
                self.env.show_estimate(state, self.margins)
        return action

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Any]:
        """Act like a stable-baselines3 agent, on one observation or on a batch with a row for each env.

        Each row keeps its own plan and estimate, until `episode_start` marks it. `state` is handed back
        unchanged, and the policy is always deterministic.
        """
        observations = np.asarray(observation)
        shape = self._shape if self._shape is not None else observations.shape[-1:]
        single = observations.ndim <= len(shape)
        self._checked(observations, shape if single else (len(observations), *shape))
        count = 1 if single else len(observations)
        starts = np.zeros(count, bool) if episode_start is None else np.ravel(episode_start)
        if starts.shape != (count,):
            raise wrong_shape("episode_start", (count,), starts.shape)
        if len(self._controllers) != count:
            self._controllers, self._inherited = [None] * count, ()
        for row in starts.nonzero()[0].tolist():
            self._controllers[row] = None
            if self._inherited:
                self._inherited[row].plan = None
        if single:
            return np.asarray(self(observations)), state
        self._hear_reports()
        return self._actions(self._inputs(observations)) if count else np.zeros(0), state

    def _checked(self, observation: Any, shape: tuple[int, ...] | None) -> Any:
        if shape is None:  # the env's observations are not arrays, and only it can judge them
            return observation
        is_floats = type(observation) is np.ndarray and observation.dtype.kind == "f"
        if is_floats and observation.shape == shape and all_finite(observation):
            return observation
        if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
            raise ValueError("the observation is a pair: unpack it with `obs, info = env.reset()`")
        found = floats("the observation", observation).shape
        if found == shape:
            return np.asarray(observation)
        if found[1:] == shape:
            raise ValueError(f"the observation must have shape {shape}; for a batch of {found}, use predict")
        raise wrong_shape("the observation", shape, found)

    def _copy_of(self, row: int, rows: int) -> Copy:
        """Return a row's env. Its own horizon and uncertainty hold unless the policy's have been changed."""
        if len(self._copies) != rows:
            return Copy(self.env, self.horizon, self.uncertainty)
        first, own = self._copies[0], self._copies[row]
        horizon = own.horizon if self.horizon == first.horizon else self.horizon
        uncertainty = own.uncertainty if self.uncertainty is first.uncertainty else self.uncertainty
        return Copy(own.env, horizon, uncertainty)

    def _problem(self, observations: Any, row: int) -> Problem:
        """Return a row's problem. If its episode begins, give it a controller."""
        env, horizon, uncertainty = self._copy_of(row, len(observations))
        problem = env.control_problem(observations[row], horizon)
        if not isinstance(problem, Problem):
            raise ValueError(f"control_problem must return a Problem, but returned {type(problem).__name__}")
        if self._controllers[row] is None:
            self._controllers[row] = self._controller(problem, uncertainty)
            if self._inherited and self._inherited[row].plan is not None:
                resume_first_release(self._controllers[row], problem, self._inherited[row])
        return problem

    def _inputs(self, observations: Any) -> Any:
        """Step the controller of each row, and return their inputs."""
        problems = [self._problem(observations, row) for row in range(len(observations))]
        return [each.follow(problem) for each, problem in zip(self._controllers, problems, strict=False)]

    def _actions(self, inputs: Any) -> NDArray[Any]:
        return np.array(
            [self._copy_of(row, len(inputs)).env.to_action(u.copy()) for row, u in enumerate(inputs)]
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_wrappers" in state:  # a learner of the third release
            self._reporters = tuple(
                (0, each) for each in state["_wrappers"] if hasattr(type(each), "applied_input")
            )
        if "_memories" in state:  # pickled by the first release
            self._inherited = tuple(self.__dict__.pop("_memories"))
            self._controllers = [None] * len(self._inherited)


class _Rows(NamedTuple):
    """The loops of a policy's rows, and the arguments of `step_rows` that stay from step to step."""

    parametric: ParametricProblem | None  # the problem that all of them hold, if there is one
    loops: list[Loop]
    addresses: Ints
    counter: Ints
    inputs: Floats
    results: Ints
    step: Callable[..., None]


class LoopPolicy(PlanningPolicy):
    """A policy whose controllers are `Loop`s, all of which take their step in one compiled call.

    An env with `parametric_problem` states the numbers of all rows at once. Any other states each problem.
    """

    _rows: _Rows | None = None

    def _inputs(self, observations: Any) -> Floats:
        count, rows, parametric = len(observations), self._rows, self._parametric(len(observations))
        is_loaded = rows and rows.parametric is parametric and len(rows.loops) == count
        if rows is None or not (parametric and is_loaded and rows.loops == self._controllers):
            rows = self._load(observations, parametric)
        features, links = (parametric.features(observations), parametric.links) if parametric else NO_FEATURES
        if count == 1:
            rows.counter[0] = 0
            rows.step(rows.counter, rows.addresses, features, links, rows.inputs, rows.results)
        else:
            arguments = rows.addresses, features, links, rows.inputs, rows.results
            threads = default_threads() if rows.loops[0].nonlinear is None else 1  # f may not be thread-safe
            share_rows(count, threads, lambda counter: rows.step(counter, *arguments))
        for row, result in enumerate(rows.results.tolist()):
            if result:
                rows.inputs[row] = rows.loops[row].after_step(result).u[0]
        return rows.inputs

    def _parametric(self, count: int) -> ParametricProblem | None:
        """Return the problem of all rows, if they have the same one and the env can state it so."""
        if not hasattr(type(self.env), "parametric_problem"):
            return None
        copies = [copy.env for copy in self._copies] if len(self._copies) == count else ()
        if copies and any(copy.horizon != self._copies[0].horizon for copy in self._copies):
            return None
        parametric = self.env.parametric_problem(self.horizon, copies)
        if not (parametric and parametric.fits):
            return None
        is_filtered = self.uncertainty or any(copy.uncertainty for copy in self._copies)
        is_linear = isinstance(parametric.problem.system, LinearSystem)
        return parametric if is_linear or not is_filtered else None  # Python linearises for the filter

    def _load(self, observations: Any, parametric: ParametricProblem | None) -> _Rows:
        """Give each row a loop that holds its problem."""
        earlier, self._rows, count = self._rows, None, len(observations)
        loaded = earlier.loops if earlier and parametric and earlier.parametric is parametric else []
        for row in range(count):
            if row >= len(loaded) or self._controllers[row] is not loaded[row]:
                problem = self._problem(observations, row)
                loop = self._controllers[row]
                loop.load(problem, steps_next=True)
                loop.before_step(loop.state.x0, STATED)
        loops, self._inherited = self._controllers[:count], ()
        shape = count, len(loops[0].applied)
        if earlier is None or earlier.inputs.shape != shape:
            buffers = np.zeros(1, np.int64), np.empty(shape), np.empty(count, np.int64)
        else:
            buffers = earlier.counter, earlier.inputs, earlier.results
        addresses = np.array([loop.address for loop in loops], np.int64)
        self._rows = _Rows(parametric, loops, addresses, *buffers, unchecked(step_rows))
        return self._rows

    def _actions(self, inputs: Floats) -> NDArray[Any]:
        is_parametric = self._rows and self._rows.parametric
        return self.env.to_actions(inputs) if is_parametric else super()._actions(inputs)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": None}

    def __copy__(self) -> Self:
        """A copy has loops of its own, since compiled code finds them by addresses that a step may renew."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__getstate__(), _controllers=deepcopy(self._controllers, {id(self): twin}))
        return twin


class NUVPolicy(LoopPolicy):
    """The NUV controller as a policy: `env.step(policy(obs))`. Call `reset()` between episodes.

    Args:
        env: any env with `control_problem(obs, horizon)` and `to_action(u)`, perhaps wrapped or vectorised.
            The policy acts on observations alone, and never reads the env's state.
        horizon: steps to plan ahead; by default the env's `default_horizon`, or else 50.
        method: as in `solve`.
        effort: as in `solve`.
        uncertainty: the noise and model error to allow for. "auto" takes the env's `uncertainty` if it has
            one, and None trusts every measurement and the model.
    """

    def __init__(
        self,
        env: Any,
        horizon: int | None = None,
        method: str = "auto",
        *,
        effort: float = 1.0,
        uncertainty: Uncertainty | Literal["auto"] | None = "auto",
    ) -> None:
        check_options(method, effort)
        self.method, self.effort = method, effort
        super().__init__(env, horizon, uncertainty=uncertainty)

    def _controller(self, problem: Problem, uncertainty: Uncertainty | None) -> Loop:
        check_options(self.method, self.effort)
        return Loop(problem, None, self.method, self.effort, uncertainty)
