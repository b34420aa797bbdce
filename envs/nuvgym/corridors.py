"""Keep the low-pass filter's output in a corridor, or in either of two, with an input of −1, 0 or 1."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nuvcontrol import Box, Gaussian, Levels, Problem, ShiftedBox, Uncertainty
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.parametric import ParametricProblem

from .actions import LevelActions
from .lowpass import DELAY, STEPS, SYSTEM, LowPass, respond, staircase

HALF_WIDTH = 0.05
OFF_CENTRE = 0.025  # how far a corridor's middle strays from the path that it is built around
EFFORT = 0.01
PENALTY = 5.0
MARGIN = 1e-4

INPUT_PRIORS = (Levels([-1, 0, 1]), Gaussian(0, 0.5 / EFFORT))


class Course(NamedTuple):
    """Corridors, and inputs that stay in them."""

    middles: Floats  # (steps, corridors)
    blocked: NDArray[np.bool_]  # (steps, corridors)
    inputs: Floats


class LowPassCorridor(LowPass):
    """The output has to stay in a winding corridor of width 0.1, of which 40 steps are seen ahead.

    Actions: 0, 1 and 2 apply −1, 0 and 1.
    Observations: the state, then 4 × the height of the corridor's middle above the output at each step ahead.
    Rewards: −0.01 × input², less 5 × the distance outside the corridor.
    Start: at rest, inside.
    End: truncated after 300 steps.

    Args:
        max_steps, **common: see `PlantEnv`.
    """

    _title = "Corridor"
    summary = "Stay in a narrow corridor with an input of −1, 0 or 1"

    _noisy = Uncertainty(process=0.001, sensor=0.005, gain=0.05)

    def __init__(self, *, max_steps: int | None = None, **common: Any) -> None:
        super().__init__(
            LevelActions([-1, 0, 1]), 0.0, max_steps=STEPS if max_steps is None else max_steps, **common
        )

    @staticmethod
    def _draw_course(rng: np.random.Generator, steps: int) -> Course:
        inputs = modulate(staircase(rng, steps, -0.85, 0.85, holds=(20, 45)))
        middle = respond(inputs) + OFF_CENTRE * np.sin(rng.uniform(-0.12, 0.12) * np.arange(steps))
        return Course(middle[:, None], np.zeros((steps, 1), bool), inputs)

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        middles, self._blocked, _ = self._draw_course(rng, self.max_steps + self.preview)
        return self._start(np.where(self._blocked, middles[:, ::-1], middles))

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        middles, y = self._curves[k - 1].tolist(), x[0]
        outside = min(abs(y - middles[0]), abs(y - middles[-1])) - HALF_WIDTH
        violation = outside if outside > 0 else 0.0
        return -EFFORT * u[0] * u[0] - PENALTY * violation, violation

    def _parametric(self, horizon: int) -> ParametricProblem:
        stated = _problem(np.zeros(3), horizon, np.zeros((min(self.preview, horizon), self._curve_count)))

        def numbers(obs: Floats) -> dict[str, Any]:
            middles = self._curves_ahead(obs).reshape(len(obs), self.preview, -1)[:, :horizon]
            return {"x0": obs[:, :3], "parameters": {stated.outputs[0]: _bounds(middles)}}

        return ParametricProblem(stated, numbers, self._size)

    def _whole_problem(self, x0: Floats) -> Problem:
        return _problem(x0, self.max_steps, self._curves[: self.max_steps])


class LowPassTwoCorridors(LowPassCorridor):
    """The output has to stay in either of two corridors that weave. After each crossing, one is a dead end.

    As `LowPassCorridor`, except that 50 steps are seen ahead and each holds the middles of both corridors.
    Where one is blocked, it repeats the other.
    """

    _title = "Two corridors"
    summary = "Stay in either of two corridors, and switch before a dead end"

    preview = 50
    _curve_count = 2

    @staticmethod
    def _draw_course(rng: np.random.Generator, steps: int) -> Course:
        """Weave two inputs round a third, and change from one to the other where they cross."""
        longer = steps + 2 * DELAY
        half_period, sign = rng.uniform(65, 85), rng.choice([-1, 1])
        weave = sign * rng.uniform(0.18, 0.24) * np.sin(np.pi * (np.arange(longer) / half_period + 0.3))
        common = staircase(rng, longer, -0.5, 0.5, holds=(45, 90))
        apart = respond(weave)

        side = np.ones(longer)  # 1 while the path is in the first corridor, −1 in the second
        blocked = np.zeros((longer, 2), bool)
        blocked[32:46, 1] = True  # both begin at the start, which is a crossing too
        crossings = np.flatnonzero(apart[1:] * apart[:-1] < 0) + 1
        now = 1
        for i, (crossing, following) in enumerate(zip(crossings, [*crossings[1:], longer], strict=False)):
            if i == 0 or rng.random() < 0.7:
                now = -now
            side[crossing:following] = now
            dead_end = crossing + rng.integers(18, 25)
            blocked[dead_end : dead_end + 14, int(now == 1)] = True

        inputs = modulate(common + weave * np.append(side[DELAY:], np.full(DELAY, now)))
        middle = respond(common)
        # The path rounds off each change of corridor, so both bend towards it as far as they have to.
        miss = respond(inputs) - (middle + side * apart)
        middle += miss - OFF_CENTRE * np.tanh(miss / OFF_CENTRE)
        return Course(
            np.column_stack([middle + apart, middle - apart])[:steps], blocked[:steps], inputs[:steps]
        )


def _bounds(middles: Floats) -> dict[str, Floats]:
    """Return the arguments of a `Box` round one corridor's middles, or of a `ShiftedBox` round two."""
    first = middles[..., 0]
    bounds = {"lower": first - (HALF_WIDTH - MARGIN), "upper": first + (HALF_WIDTH - MARGIN)}
    return bounds | {"shift": middles[..., 1] - first} if middles.shape[-1] == 2 else bounds


def _problem(x0: Floats, horizon: int, middles: Floats) -> Problem:
    """Return the problem with corridors at as many of the first steps as there are middles."""
    prior: Any = Box if middles.shape[-1] == 1 else ShiftedBox
    inside = prior(**_bounds(middles), at=None if len(middles) == horizon else range(len(middles)))
    return Problem(SYSTEM, x0, horizon, inputs=INPUT_PRIORS, outputs=[inside])


def modulate(signal: Floats) -> Floats:
    """Return levels of −1, 0 and 1 whose running sum stays within ½ of the signal's."""
    return np.diff(signal.cumsum().round(), prepend=0)
