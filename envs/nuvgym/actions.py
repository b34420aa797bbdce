"""The two-way map between an environment's actions and its plant's inputs.

`decode` returns the inputs that an action stands for, and `encode` the action whose inputs are nearest. Both
run in every step, so they work on Python floats. For the many rows of `encode_rows`, arrays are quicker.
`low` and `high` are the extremes of each input.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from nuvcontrol.arrays import Floats, wrong_shape


class LevelActions:
    """`Discrete` actions: action i applies row i of `levels`."""

    def __init__(self, levels: ArrayLike) -> None:
        table = np.array(levels, dtype=float)
        self._table = table.reshape(len(table), -1)
        self._inputs = dict(enumerate(self._table.tolist()))
        self.low, self.high = self._table.min(axis=0), self._table.max(axis=0)

    def space(self) -> spaces.Space[Any]:
        return spaces.Discrete(len(self._table))

    def decode(self, action: Any) -> list[float]:
        try:
            return self._inputs[action.item() if isinstance(action, np.ndarray) else action]
        except (KeyError, TypeError, ValueError):
            last = len(self._table) - 1
            raise ValueError(f"action must be one integer from 0 to {last}, but is {action!r}") from None

    def encode(self, u: Floats) -> int:
        wanted = u.tolist()
        for action, inputs in self._inputs.items():
            if inputs == wanted:
                return action
        return int(self.encode_rows(u[None])[0])

    def encode_rows(self, inputs: Floats) -> NDArray[Any]:
        return np.abs(self._table - inputs[:, None]).sum(axis=2).argmin(axis=1)


class RangeActions:
    """A float32 box in [−1, 1], stretched linearly over [low, high]. Actions outside it are clipped."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = np.array(low, dtype=float), np.array(high, dtype=float)
        middle, half = (self.high + self.low) / 2, (self.high - self.low) / 2
        self._channels = np.column_stack([self.low, self.high, middle, half]).tolist()

    def space(self) -> spaces.Space[Any]:
        return spaces.Box(-1.0, 1.0, self.low.shape, np.float32)

    def decode(self, action: Any) -> list[float]:
        if not (type(action) is np.ndarray and action.shape == self.low.shape and action.dtype.kind == "f"):
            action = self._as_array(action)
        u = []
        for a, (low, high, middle, half) in zip(action.tolist(), self._channels):  # noqa: B905
            if -1.0 < a < 1.0:
                u.append(middle + half * a)
            elif a == a:
                u.append(high if a > 0 else low)
            else:
                raise ValueError("action contains NaN")
        return u

    def encode(self, u: Floats) -> NDArray[np.float32]:
        action = []
        for value, (_, _, middle, half) in zip(u.tolist(), self._channels):  # noqa: B905
            a = (value - middle) / (half or 1.0)
            action.append(-1.0 if a < -1.0 else 1.0 if a > 1.0 else a)
        return np.array(action, np.float32)

    def encode_rows(self, inputs: Floats) -> NDArray[np.float32]:
        _, _, middle, half = np.array(self._channels).T
        return ((inputs - middle) / np.where(half, half, 1.0)).clip(-1, 1).astype(np.float32)

    def _as_array(self, action: Any) -> Floats:
        try:
            array = np.array(action, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise ValueError(f"action must be an array of numbers, but is {action!r}") from None
        if array.shape != self.low.shape:
            raise wrong_shape("action", self.low.shape, np.shape(action))
        return array


class MixedActions(RangeActions):
    """A box in which the inputs that have levels move to the nearest of them. The others have none listed."""

    def __init__(self, low: ArrayLike, high: ArrayLike, levels: Sequence[Sequence[float]]) -> None:
        super().__init__(low, high)
        self._levels = [(i, np.array(values)) for i, values in enumerate(levels) if len(values)]

    def decode(self, action: Any) -> list[float]:
        u = super().decode(action)
        for i, values in self._levels:
            u[i] = values.item(np.abs(values - u[i]).argmin())
        return u


Actions = LevelActions | RangeActions
