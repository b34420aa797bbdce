"""What a learner has seen: its own steps, and how well forecasts came true."""

from collections import deque
from math import tau
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, floats, wrong_shape

MEMORY = 5000  # the latest steps that are kept, which bounds the time of a fit
FIRST_KEPT = 1000  # of those, with rewards: the very first ones, which show how episodes end
TURNS = (tau, 360.0)  # the periods of angles, in radians and in degrees
UNBOUNDED = np.array([[-np.inf], [np.inf]])
OVERSHOOT = 0.05  # of a state's range: how far sensor noise may take a reading past an end stop
TOUCH = 1e-6  # of the same: how near a reading must be to count as at a stop
JUMP = 4.0  # times a state's change in the steps before and after, and its upper quartile
FIRST_STEPS = 10  # of each episode, which show the sizes of the states
RUNAWAY = 1000.0  # times those sizes
PILE = 3  # readings at a state's very extreme, from which on that is taken for a stop
FEW_LEVELS = 20  # a state with no more values than this may be a mode or a counter, and has no such stops


class Transitions(NamedTuple):
    """Steps from the reading x to the reading `following`. The last axis of each array counts them."""

    x: Floats
    u: Floats
    w: Floats  # the env's forecast of the disturbance, for that step
    following: Floats
    episode: Ints

    @property
    def points(self) -> Floats:
        """The variables that a step's change depends on: x, u and w."""
        return np.vstack([self.x, self.u, self.w])

    @property
    def follows(self) -> Floats:
        """1 for each step that goes on from the one before, and else 0."""
        joined = (self.x[:, 1:] == self.following[:, :-1]).all(axis=0)
        return np.append(0.0, joined & (self.episode[1:] == self.episode[:-1]))

    def saturations(self) -> Floats:
        """Return the extremes at which readings pile up, shape (2, n), or infinity where they do not."""
        extremes = np.array([self.following.min(axis=1), self.following.max(axis=1)])
        piled = (self.following == extremes[..., None]).sum(axis=2) >= PILE
        continuous = np.array([len(np.unique(readings)) > FEW_LEVELS for readings in self.following])
        return np.where(piled & continuous, extremes, UNBOUNDED)

    def clear_of(self, limits: Floats) -> "Transitions":
        """Return the steps that did not end at an end stop, unless there are none.

        A plant that is held by a stop, such as an empty tank, does not show its dynamics. Any of the states'
        lower and upper `limits`, shape (2, n), is taken for one if the readings reach it but do not pass it.
        """
        beyond = np.vstack([limits[0, :, None] - self.following, self.following - limits[1, :, None]])
        overshoot, span = beyond.max(axis=1), np.tile(np.ptp(self.following, axis=1), 2)
        stops = overshoot < OVERSHOOT * span
        touches = beyond >= -TOUCH * span[:, None]
        held = np.roll(touches, 1, axis=1) & np.roll(touches, -1, axis=1)  # a reading there shows the noise
        noise = np.abs(beyond, where=held, out=np.zeros_like(beyond)).max(axis=1)
        near = 1.2 * np.maximum(overshoot, np.minimum(noise, OVERSHOOT * span)) + TOUCH * span
        return self._only((beyond[stops] < -near[stops, None]).all(axis=0))

    def before_runaway(self) -> "Transitions":
        """Leave out the steps in which an unstable plant has run so far that rounding hides the inputs."""
        early = np.arange(len(self.episode)) - np.searchsorted(self.episode, self.episode) < FIRST_STEPS
        usual, sizes = abs(self.following[:, early]).max(axis=1, keepdims=True), abs(self.following)
        return self._only(~((usual > 0) & (sizes > RUNAWAY * usual) & (sizes > abs(self.x))).any(axis=0))

    def _only(self, kept: NDArray[np.bool_]) -> "Transitions":
        return Transitions._make(each[..., kept] for each in self) if kept.any() else self

    def periods(self, widths: Floats) -> Floats:
        """Return the period with which each state wraps, or 0.

        A state wraps if it stays within one period, and every large change of it is nearly a whole one.
        The periods that are tried are a turn, and the state's entry in `widths`: that of its bounds.
        A step at which other states jump too is no wrap, but a reset.
        """
        periods, sizes = np.zeros(len(self.x)), np.abs(self.following - self.x)
        nearby = np.maximum(np.roll(sizes, 1, axis=1), np.roll(sizes, -1, axis=1))
        jumps = sizes > JUMP * np.maximum(nearby, np.quantile(sizes, 0.75, axis=1, keepdims=True))
        for i, width in enumerate(widths):
            span, alone = np.ptp([self.x[i], self.following[i]]), ~np.delete(jumps, i, axis=0).any(axis=0)
            is_flag = len(np.unique(self.x[i])) <= 2
            for period in () if is_flag else (*TURNS, width):
                whole, between = sizes[i] > 0.8 * period, abs(sizes[i] / period - 0.5) < 0.25
                if span < 1.15 * period and (whole & alone).sum() > 2 * between.sum() and not periods[i]:
                    periods[i] = period
        return periods


Steps = dict[str, NDArray[Any]]
"""The fields of `Transitions`, and "reward" and "ended" if the goal is learned. Each step is a row."""
COLUMNS = (*Transitions._fields, "reward", "ended")


def checked_steps(steps: Steps, n: int, m: int, rewarded: bool) -> Steps:
    """Return stored steps, if they fit a model with n states and m inputs."""
    shapes = [(n,), (m,), (n,), (n,), (), (), ()][: None if rewarded else len(Transitions._fields)]
    count = len(steps["episode"])
    for name, shape in zip(COLUMNS, shapes, strict=False):
        if floats(f"the steps' {name}", steps[name]).shape != (count, *shape):
            raise wrong_shape(f"the steps' {name}", (count, *shape), steps[name].shape)
    return {name: steps[name] for name in COLUMNS[: len(shapes)]}


def wrapped(differences: Floats, periods: Floats) -> Floats:
    """Return differences less the nearest whole number of periods. A period of 0 leaves them as they are."""
    return differences - periods * np.rint(differences / np.where(periods > 0, periods, 1))


class Experience:
    """The latest steps, and the errors of the disturbance forecasts."""

    def __init__(self) -> None:
        self._steps: deque[tuple[Any, ...]] = deque(maxlen=MEMORY)
        self._forecast_sums: Floats | float = 0.0

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, x: Floats, u: Floats, w: Floats, following: Floats, episode: int, *outcome: Any) -> None:
        """Keep a step. Its `outcome` is the reward and whether it ended the episode, if those are learned."""
        if outcome and len(self) == MEMORY:
            del self._steps[FIRST_KEPT]
        self._steps.append((x, u, w, following, episode, *outcome))

    def add_forecasts(self, earlier: Floats, w: Floats) -> None:
        """Compare a step's disturbance with its forecasts from 0, 1, … steps before, shape (K, n)."""
        self._forecast_sums += np.array([((earlier - w) ** 2).sum(axis=1), (earlier**2).sum(axis=1)])

    def forecast_errors(self) -> Floats:
        """Return the relative standard deviation of the forecast, for each step ahead."""
        errors, sizes = self._forecast_sums + np.zeros((2, 1))
        return np.sqrt(errors / np.where(sizes > 0, sizes, np.inf))

    def columns(self) -> Steps:
        steps = sorted(self._steps, key=lambda step: step[4])  # a vector env interleaves its episodes
        return dict(zip(COLUMNS, map(np.array, zip(*steps, strict=True)), strict=False))
