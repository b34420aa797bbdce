"""A predictive safety filter: any agent may act, and only actions that would break a constraint are changed.

Wabersich and Zeilinger, "A predictive safety filter for learning-based control of constrained nonlinear
dynamical systems", Automatica 129, 2021. The search for a backup plan is in `nuvcontrol.control.safety`.
"""

import time
from typing import Any, Literal, SupportsFloat
from warnings import warn

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol import Binary, Levels, Problem, Uncertainty
from nuvcontrol.arrays import Floats, vector
from nuvcontrol.control.layers import find_plant, planning_settings, wrappers_of

from . import options
from .inputs import InputMap
from .model_check import ModelCheck


class SafetyFilter(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Apply an action if a plan that starts with it is feasible, or else the nearest action for which one is.

    `info["filtered"]` says whether the filter changed the action, and `info["applied_action"]` what it
    applied, in its own action space. It sees only the observations, and guarantees nothing beyond its model
    and its horizon. It warns if the problem has no hard constraint to keep, and if the env's steps keep
    departing from the model.

    Args:
        env: any env with `control_problem(obs, horizon)` and `to_action(u)`. Wrappers that change, repeat
            or delay observations or actions belong outside the filter.
        horizon: steps to look ahead; by default as many as `NUVPolicy` would, or else what the env's
            `safety_problem(obs)` states, if it has that method.
        penalty: taken off the reward for a correction by half an input's range, and in proportion for others.
        uncertainty: as for `NUVPolicy`.

    Attributes:
        applied_input: the plant's input in the last step, which a policy made over the filter reads.
        filter_seconds: the time that the filter took in the last step.
        log: if set to a list, each step appends the action that was received and the one that was applied.
    """

    log: list[tuple[Any, Any]] | None = None
    applied_input: Floats | None = None
    _check: ModelCheck | None = None
    _resets_itself = False  # whether the step after the last is an automatic reset
    _ended = False

    def __init__(
        self,
        env: gym.Env[Any, Any],
        horizon: int | None = None,
        *,
        penalty: float = 0.0,
        uncertainty: Uncertainty | Literal["auto"] | None = "auto",
    ) -> None:
        if isinstance(uncertainty, dict):  # as the env's spec records it, so that it can be written as JSON
            uncertainty = Uncertainty(**uncertainty)
        gym.utils.RecordConstructorArgs.__init__(
            self, horizon=_plain(horizon), penalty=_plain(penalty), uncertainty=_plain(uncertainty)
        )
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"SafetyFilter wraps one Gymnasium env, but got a {type(env).__name__}; "
                "in a vector env, wrap each copy"
            )
        gym.Wrapper.__init__(self, env)
        self._plant, changing = find_plant(env)
        for name in changing:
            raise ValueError(
                f"{name} changes observations or actions, so it must go outside the SafetyFilter"
            )
        self.horizon, self._uncertainty = planning_settings(self._plant, horizon, uncertainty)
        self.penalty = options.number("penalty", penalty, 0, 1e12)
        self._has_own_problem = horizon is None and hasattr(self._plant, "safety_problem")
        self._resets_itself = any(isinstance(each, gym.wrappers.Autoreset) for each in wrappers_of(env))
        self.filter_seconds = 0.0
        self._guard: Any = None
        self._observation: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        from nuvcontrol.control.safety import Guard

        observation, info = self.env.reset(seed=seed, options=options)
        self._observation, self._pokes, self._ended, self.applied_input = observation, 0, False, None
        if self._guard is None:
            space = getattr(self._plant, "action_space", self.action_space)
            for wrapper in wrappers_of(self.env):
                if isinstance(wrapper, gym.wrappers.ClipAction) and wrapper.action_space is space:
                    space = wrapper.env.action_space  # its own is unbounded
            self._inputs = InputMap(self._plant, space, self._problem())
            self._guard = Guard(self._inputs.size, self._inputs.options, self._uncertainty)
            self._check = ModelCheck(
                self.observation_space, self._uncertainty, "The SafetyFilter cannot be relied on then"
            )
            self._warn_if_idle()
        self._guard.reset()
        if self._check:
            self._check.skip()
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._guard is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        began, received, wanted = time.perf_counter(), action, self._inputs.of(action)
        correction = self._correction(wanted)
        if correction is not None:
            action = self._plant.to_action(correction)
            if hasattr(self._plant, "show_intervention"):
                self._plant.show_intervention()
        self.filter_seconds = time.perf_counter() - began
        self.applied_input = wanted if correction is None else correction
        if self.log is not None:
            self.log.append((np.array(received), np.array(action)))
        self._observation, reward, terminated, truncated, info = self.env.step(action)
        self._ended = terminated or truncated
        if self._check and info.get("violation"):  # an end stop may act, which the model leaves out
            self._check.skip()
        if correction is not None and self.penalty:
            distance = np.linalg.norm((correction - wanted) / self._inputs.size)
            reward = float(reward) - self.penalty * float(distance)
        info = {**info, "filtered": correction is not None, "applied_action": action}
        return self._observation, reward, terminated, truncated, info

    def update(self, *, previous_input: ArrayLike) -> None:
        """Report the input that the last step applied, if it was not `applied_input`, as for an `MPC`."""
        if self.applied_input is None:
            raise ValueError("update reports the input of the last step, but this episode has had none")
        self.applied_input = vector("previous_input", previous_input, len(self.applied_input))
        self._guard.set_applied(self.applied_input)

    def _correction(self, wanted: Floats) -> Floats | None:
        """Return the input to apply in place of `wanted`, or None if that is safe, or will be ignored."""
        poked = len(pokes := getattr(self._plant, "pokes", ())) > self._pokes
        if poked:
            self._observation, self._pokes = self._plant.observe(), len(pokes)
        problem = self._problem()
        correction = self._guard.review(problem, wanted)
        if self._check and not poked:
            self._check.compare(self._observation, problem.x0)
        if self._ended:  # the step after the last is an automatic reset, which ignores the action
            self._guard.reset()
        elif self._check:
            self._check.predict(problem, wanted if correction is None else correction)
        return None if self._ended and self._resets_itself else correction

    def _warn_if_idle(self) -> None:
        whole = getattr(self._plant, "episode_problem", self._problem)  # it shows those that come later
        if not (_can_be_violated(self._problem(), self._inputs) or _can_be_violated(whole(), self._inputs)):
            warn(
                f"the problem of {type(self._plant).__name__} has no hard constraint that an action could "
                "break, so the SafetyFilter has nothing to keep. State the limits as priors with no gamma, "
                "such as states=[Box(lower, upper)]",
                stacklevel=3,
            )

    def _problem(self) -> Problem:
        if self._has_own_problem:
            problem = self._plant.safety_problem(self._observation)
        else:
            problem = self._plant.control_problem(self._observation, self.horizon)
        if not isinstance(problem, Problem):
            raise ValueError(f"control_problem must return a Problem, but returned {type(problem).__name__}")
        return problem


def _plain(value: Any) -> Any:
    """Return an argument in types that JSON has."""
    if isinstance(value, Uncertainty):
        return {name: np.asarray(each).tolist() for name, each in vars(value).items()}
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _can_be_violated(problem: Problem, inputs: InputMap) -> bool:
    """Return whether a problem has a hard constraint other than the range of the actions themselves."""

    def is_hard(prior: Any) -> bool:
        return getattr(prior, "gamma", 0) is None or isinstance(prior, Binary | Levels)

    if any(map(is_hard, problem.outputs + problem.states + problem.input_changes)):
        return True
    hard = problem.guides(hard_only=True)
    margin = 1e-5 * inputs.size  # for actions in float32
    return bool(hard.regions or hard.obstacles) or any(
        np.isfinite(u.gap).any()
        or (len(u.levels) > 0 and inputs.options is None)
        or np.fmax(u.lower, u.lowest_level).max() > low
        or np.fmin(u.upper, u.highest_level).min() < high
        for u, low, high in zip(hard.u, inputs.low + margin, inputs.high - margin, strict=True)
    )
