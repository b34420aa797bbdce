"""What the models of Gymnasium's envs share."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from nuvcontrol import NonlinearSystem, Problem
from nuvcontrol.arrays import Floats, positive_integer, vector
from nuvcontrol.control.layers import wrappers_of
from nuvcontrol.modelling.nonlinear import declare_constants
from nuvcontrol.modelling.parametric import ParametricProblem

from ..inputs import InputMap
from ..model_check import ModelCheck


def _read(model: "Modelled", attributes: Callable[[Any], Any]) -> bytes:
    return pickle.dumps(attributes(model.physics))  # an array among them may be changed in place


class Modelled(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs, ABC):
    """A wrapper that adds the two methods that a planner needs. It states each horizon's problem once."""

    default_horizon: int
    _check: ModelCheck | None = None  # only over a wrapper that is not Gymnasium's own
    _ended = True
    _parametric: ParametricProblem | None = None

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.physics: Any = env.unwrapped
        self._stated: Problem | None = None
        if any(not type(each).__module__.startswith("gymnasium.") for each in wrappers_of(env)):
            self._check = ModelCheck(self.observation_space, None, "Apply with_model before such a wrapper")
            self._now = self.problem(self.default_horizon)  # its x0 follows the env
            self._inputs = InputMap(self, env.unwrapped.action_space, self._now)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if self._check:
            self._now, self._ended = self._now.replace(x0=self.state(observation)), False
        return observation, info

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if self._check:
            if not self._ended:  # else this step is an automatic reset
                self._check.predict(self._now, self._inputs.of(action))
            self._now, self._ended = self._now.replace(x0=self.state(result[0])), any(result[2:4])
            self._check.compare(result[0], self._now.x0)
        return result

    def control_problem(self, obs: ArrayLike, horizon: int | None = None) -> Problem:
        """Return the problem ahead of an observation."""
        return self.stated(horizon).replace(x0=self.state(obs))

    def parametric_problem(self, horizon: int, copies: Sequence[Any] = ()) -> ParametricProblem | None:
        """Return `control_problem` in the form that a policy applies quickest, unless that is overridden."""
        is_overridden = type(self).control_problem is not Modelled.control_problem
        if copies or is_overridden or "control_problem" in vars(self):
            return None
        problem = self.stated(horizon)
        if self._parametric is None or self._parametric.problem is not problem:
            self._parametric = ParametricProblem(problem, lambda x: {"x0": x}, len(problem.x0), self._states)
        return self._parametric

    def _states(self, observations: Any) -> Floats:
        size = len(self._parametric.problem.x0)  # type: ignore[union-attr]
        return np.array([vector("x0", self.state(obs), size) for obs in observations])

    def to_actions(self, inputs: Floats) -> NDArray[Any]:
        """Return `to_action` of each row of inputs."""
        return np.array([self.to_action(u.copy()) for u in inputs])

    def _plant(self, f: Callable[..., Any], n: int, h: Callable[..., Any], constants: str) -> NonlinearSystem:
        """Return a plant with one input, whose functions read only these attributes of the env."""
        system = NonlinearSystem(f, n, 1, h=h)
        if type(self).__module__.startswith(f"{__package__}."):  # a user's subclass may read others
            declare_constants(system, partial(_read, self, attrgetter(*constants.split())))
        return system

    def stated(self, horizon: int | None) -> Problem:
        """Return the problem of a horizon, which is stated only once."""
        steps = self.default_horizon if horizon is None else positive_integer("horizon", horizon)
        if self._stated is None or self._stated.horizon != steps:
            self._stated = self.problem(steps)
        return self._stated

    def state(self, obs: Any) -> ArrayLike:
        """Return the state that an observation shows."""
        return obs

    @abstractmethod
    def problem(self, horizon: int) -> Problem:
        """State the physics and the costs, from any state."""

    @abstractmethod
    def to_action(self, u: Floats) -> Any:
        """Return the action that applies an input."""
