"""Make the low-pass filter track a target, with a bounded, half-bounded or binary input."""

from math import sqrt
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nuvcontrol import Binary, Box, Gaussian, HalfSpace, Problem, Uncertainty
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.parametric import ParametricProblem
from nuvcontrol.modelling.priors import Prior

from . import options
from .actions import Actions, LevelActions, RangeActions
from .base import Observation, axis
from .lowpass import STEPS, SYSTEM, LowPass, respond, staircase

EDGE = np.hanning(12) / np.hanning(12).sum()  # rounds a jump of the target over 10 steps


class Tracking(LowPass):
    """The filter's output should follow a target, of which 40 steps are seen ahead.

    Observations: the state, then the height of the target above the output at each step ahead.
    Rewards: −(output − target)² / (2 × variance).
    Start: at rest.
    End: truncated after 300 steps, or when the user's target ends.

    Args:
        target: a number, or one for each step, to use in place of a random target. Its last value holds.
        max_steps, **common: see `PlantEnv`.
    """

    _noisy = Uncertainty(process=0.003, sensor=0.02, gain=0.1)
    _zoom = 1.0
    _variance: ClassVar[float] = 0.5
    _action_map: ClassVar[Actions]
    _input_prior: ClassVar[Prior]
    _change_priors: ClassVar[tuple[Prior, ...]] = ()

    def __init__(
        self, *, target: ArrayLike | None = None, max_steps: int | None = None, **common: Any
    ) -> None:
        self._given = None if target is None else options.series("target", target, 1, STEPS)
        if max_steps is None:
            max_steps = STEPS if self._given is None else len(self._given)
        reach = 0.0 if self._given is None else float(np.abs(self._given).max())
        super().__init__(self._action_map, reach, max_steps=max_steps, **common)

    def _draw_target(self, rng: np.random.Generator, steps: int) -> Floats:
        """Return jumps too quick for the input to follow within its bounds, after a moment at rest."""
        levels = np.concatenate([np.zeros(20), staircase(rng, steps, -0.9, 0.9, holds=(35, 70))])
        return np.convolve(levels, EDGE)[:steps]

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        steps = self.max_steps + self.preview
        if self._given is None:
            return self._start(self._draw_target(rng, steps)[:, None])
        return self._start(options.held(self._given, steps))

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        error = x[0] - self._curves.item(k - 1)
        return -0.5 * error * error / self._variance, 0.0

    def _parametric(self, horizon: int) -> ParametricProblem:
        stated = self._problem(np.zeros(3), np.zeros(horizon))

        def numbers(obs: Floats) -> dict[str, Any]:
            target = options.held(self._curves_ahead(obs).T, horizon).T
            last_input = {"previous_input": obs[:, 3:4]} if self._change_priors else {}
            return {"x0": obs[:, :3], **last_input, "parameters": {stated.outputs[0]: {"mean": target}}}

        return ParametricProblem(stated, numbers, self._size)

    def _whole_problem(self, x0: Floats) -> Problem:
        return self._problem(x0, self._curves[: self.max_steps, 0])

    @classmethod
    def _problem(cls, x0: Floats, target: Floats) -> Problem:
        return Problem(
            SYSTEM,
            x0,
            len(target),
            inputs=[cls._input_prior],
            outputs=[Gaussian(target, cls._variance)],
            input_changes=cls._change_priors,
            previous_input=0,
        )


class LowPassBox(Tracking):
    """Track a target that saturates the input. The action is the input, in [−1, 1]. See `Tracking`."""

    _title = "Low-pass, bounded input"
    summary = "Track a target with an input in [−1, 1]"

    _action_map = RangeActions([-1], [1])
    _input_prior = Box(-1, 1)


class LowPassBinary(Tracking):
    """Track a smooth target by switching. The action is the input, 0 or 1. See `Tracking`."""

    _title = "Low-pass, binary input"
    summary = "Track a target with an input of 0 or 1"
    controls = "space or up: switch the input on"

    _noisy = Uncertainty(process=0.001, sensor=0.01, gain=0.1)
    _zoom = 4.0
    _variance = 0.045
    _action_map = LevelActions([0, 1])
    _input_prior = Binary(0, 1)

    def _draw_target(self, rng: np.random.Generator, steps: int) -> Floats:
        return respond(staircase(rng, steps, 0.1, 0.9, holds=(25, 60)))

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return float("space" in held or "up" in held)


class HalfLineActions(RangeActions):
    """The input is a for an action a ≤ 0, and a + 11 a² above: it reaches 12, yet 0 stays in the middle."""

    BEND = 11.0

    def __init__(self) -> None:
        super().__init__([-1], [1])
        self.high = self.high + self.BEND

    def decode(self, action: Any) -> list[float]:
        u = super().decode(action)
        if u[0] > 0:
            u[0] += self.BEND * u[0] * u[0]
        return u

    def encode(self, u: Floats) -> NDArray[np.float32]:
        value = u.item()
        action = 2 * value / (1 + sqrt(1 + 4 * self.BEND * value)) if value > 0 else value
        return np.array([min(max(action, -1.0), 1.0)], np.float32)

    def encode_rows(self, inputs: Floats) -> NDArray[np.float32]:
        return (2 * inputs / (1 + np.sqrt(1 + 4 * self.BEND * inputs.clip(0)))).clip(-1, 1).astype(np.float32)


class LowPassHalfSpace(Tracking):
    """Track a target with an input of at least −1. See `Tracking` and `HalfLineActions`.

    With no upper bound the best input would be a train of spikes, so a step also costs 0.02 × the square of
    the input's change, and the last input follows the state in the observation.
    """

    _title = "Low-pass, input ≥ −1"
    summary = "Track a target with an input of at least −1"
    controls = "up, down: drive the input; space: drive it hard"

    _head = 4
    _action_map = HalfLineActions()
    _input_prior = HalfSpace(lower=-1)
    _CHANGE_COST = 0.02
    _change_priors = (Gaussian(0, 0.5 / _CHANGE_COST),)

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        self._last_input = 0.0
        return super()._draw_scenario(rng)

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        change, self._last_input = u[0] - self._last_input, u[0]
        return Tracking._score(self, k, u, x)[0] - self._CHANGE_COST * change * change, 0.0

    def _observe(self, k: int, measured: list[float]) -> Observation:
        obs = LowPass._observe(self, k, measured)
        obs[3] = self._last_input
        return obs

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return 3 if "space" in held else axis(held, "down", "up")
