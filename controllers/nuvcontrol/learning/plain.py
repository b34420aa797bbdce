"""State a control problem for an env that states none, from its spaces and the user's priors."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..modelling.nonlinear import NonlinearSystem
from ..modelling.priors import Box, Levels, Prior
from ..modelling.problem import Priors, Problem
from ..modelling.system import LinearSystem
from .experience import wrapped


class PlainEnv:
    """The two methods that a planner needs. The state is the observation, and the input is the action.

    The plant in its problem is a placeholder, in which nothing moves.
    """

    def __init__(self, env: Any, horizon: int, states: Priors, inputs: Priors, input_changes: Priors) -> None:
        self.observation_space, self.action_space = observations, actions = spaces_of(env)
        (n,), self._discrete = observations.shape, is_space(actions, "Discrete")
        self.bounds = np.array([observations.low, observations.high], float)
        limits: Prior
        if self._discrete:
            m, limits = 1, Levels(actions.start + np.arange(actions.n))
        else:
            m, limits = actions.low.size, Box(actions.low.reshape(1, -1), actions.high.reshape(1, -1))
        self._stated = self._problem = Problem(
            LinearSystem(np.eye(n), np.zeros((n, m))),
            np.zeros(n),
            horizon,
            inputs=[*([inputs] if isinstance(inputs, Prior) else inputs), limits],
            states=states,
            input_changes=input_changes,
        )
        self._periods = np.zeros(n)

    def control_problem(self, obs: ArrayLike, horizon: int | None = None) -> Problem:
        return self._problem.replace(x0=obs)

    def to_action(self, u: Floats) -> Any:
        space = self.action_space
        if self._discrete:
            return round(u[0])
        return u.reshape(space.shape).astype(space.dtype).clip(space.low, space.high)

    def to_input(self, action: Any) -> Floats:
        return np.ravel(action).astype(float)

    def wrap(self, periods: Floats, middles: Floats) -> None:
        """Have the priors see a state that wraps within half a period of its target, or else its middle."""
        stated = self._stated
        charged = [
            i for clause in stated.clauses if clause.place.signal == "states" for i in clause.place.channels
        ]
        periods = periods * np.isin(np.arange(len(periods)), charged)
        if np.array_equal(periods, self._periods):
            return
        self._periods, self._problem = periods, stated
        if periods.any():
            targets = np.array([guide.target[-1] for guide in stated.guides().x])
            nearest = _Nearest(np.where(np.isnan(targets), middles, targets), periods)
            self._problem = Problem(
                NonlinearSystem(_still, len(periods), stated.system.n_inputs, h=nearest),
                stated.x0,
                stated.horizon,
                inputs=stated.inputs,
                outputs=stated.states,
                input_changes=stated.input_changes,
            )


def _still(x: Floats, u: Floats) -> Floats:
    return x


class _Nearest:
    """The outputs h(x): each state, moved by whole periods to lie nearest to its centre."""

    def __init__(self, centres: Floats, periods: Floats) -> None:
        self.centres, self.periods = centres, periods

    def __call__(self, x: Floats) -> Floats:
        return (self.centres + wrapped(x.T - self.centres, self.periods)).T


def is_space(space: Any, kind: str) -> bool:
    """Say whether a space is of one of Gymnasium's classes, which this package does not import."""
    return any(each.__name__ == kind for each in type(space).__mro__)


def spaces_of(env: Any) -> tuple[Any, Any]:
    """Return the spaces of one env's observations and actions, if a plant can be learned from them."""
    observations, actions = (
        getattr(env, f"single_{name}", None) or getattr(env, name, None)
        for name in ("observation_space", "action_space")
    )
    if observations is None or actions is None:
        raise ValueError(f"env must be an environment, as gym.make returns, but is {env!r}")
    if not (is_space(observations, "Box") and len(observations.shape) == 1):
        raise ValueError(
            f"the observation must be a vector (a Box with one axis), but its space is {observations}; "
            "if it holds the state, gymnasium.wrappers.FlattenObservation makes it one"
        )
    bounded = is_space(actions, "Box") and actions.dtype.kind == "f" and actions.is_bounded()
    if not (bounded or is_space(actions, "Discrete")):
        raise ValueError(
            f"the actions must be Discrete or a bounded Box of floats, but their space is {actions}"
        )
    return observations, actions
