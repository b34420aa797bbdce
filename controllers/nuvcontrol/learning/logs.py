"""Check the transitions that a user gives to `LearningPolicy.observe`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, floats, wrong_shape
from .plain import is_space

SLACK = 1e-6  # of an action's range, by which rounding may take it past a bound


def checked_rows(
    env: Any, obs: ArrayLike, action: ArrayLike, reward: ArrayLike, next_obs: ArrayLike, terminated: ArrayLike
) -> list[Floats]:
    """Return one transition, or arrays of them, as new arrays with a row for each."""
    given = {"obs": obs, "action": action, "reward": reward, "next_obs": next_obs, "terminated": terminated}
    arrays = {name: np.array(floats(name, value)) for name, value in given.items()}
    observed, actions = env.observation_space.shape, env.action_space
    rows = arrays["obs"].shape[:1] if arrays["obs"].ndim > len(observed) else ()
    for name, shape in zip(given, (observed, actions.shape, (), observed, ()), strict=True):
        if np.squeeze(arrays[name]).shape != tuple(size for size in (*rows, *shape) if size != 1):
            raise wrong_shape(name, (*rows, *shape), arrays[name].shape)
        arrays[name] = arrays[name].reshape(*(rows or (1,)), *shape)

    if not np.isin(arrays["terminated"], (0, 1)).all():
        raise ValueError(
            "terminated must be true or false; the order is obs, action, reward, next_obs, terminated"
        )
    taken = arrays["action"]
    if is_space(actions, "Discrete"):
        legal = np.isin(taken, actions.start + np.arange(actions.n))
    else:
        slack = SLACK * (actions.high - actions.low)
        legal = (actions.low - slack <= taken) & (taken <= actions.high + slack)
    if not legal.all():
        row = np.argwhere(~legal)[0, 0]
        raise ValueError(f"the action {taken[row]} in row {row} is not in the action space, {actions}")
    return list(arrays.values())
