"""FlappyBird-v0 of the package flappy-bird-gymnasium: flap through the gaps between pipes."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from nuvcontrol import Binary, Box, NonlinearSystem, Problem, Quadratic
from nuvcontrol.arrays import Floats

from .modelled import Modelled

FLAPPY_BIRD = "FlappyBird-v0"
PIPES = 100  # after which an episode on the command line ends. The game itself never does

# The game's constants, in pixels and frames. Heights count down from the top of the screen.
FLAP_SPEED, GRAVITY, TOP_SPEED = -9, 1, 10
BIRD_WIDTH, BIRD_HEIGHT = 34, 24
PIPE_WIDTH, PIPE_SPEED = 52, 4


def flappy_bird_spec() -> EnvSpec:
    """Return the game as the command line runs it: with numeric observations, and an end."""
    try:
        import_module("flappy_bird_gymnasium")  # registers it
    except ImportError:
        raise ValueError(
            f"{FLAPPY_BIRD} is the game of another package. Install it with `pip install --no-deps "
            "flappy-bird-gymnasium`, which keeps its pygame from replacing pygame-ce; or run the task flappy"
        ) from None
    return replace(gym.spec(FLAPPY_BIRD), kwargs={"use_lidar": False, "score_limit": PIPES})


def fly(x: Floats, u: Floats) -> list[Floats]:
    """Return the next height and speed. A flap sets the speed, whatever it was."""
    speed = np.where(u[0] > 0.5, FLAP_SPEED, np.minimum(x[1] + GRAVITY, TOP_SPEED))
    return [x[0] + speed, speed]


class FlappyBirdModel(Modelled):
    """The pipes are bounds on the height at the steps that pass them, and the next gap is the target."""

    default_horizon = 32

    def __init__(self, env: Any) -> None:
        game = env.unwrapped
        width, height = game._screen_width, game._screen_height
        self.units = np.array([*[width, height, height] * 3, height, TOP_SPEED]) if game._normalize_obs else 1
        self.bird_left, self.lowest = int(0.2 * width), game._ground["y"] - BIRD_HEIGHT - 1.5
        super().__init__(env)

    def problem(self, horizon: int) -> Problem:
        states = [Box(0, self.lowest, on=0), Quadratic(1e-3, self.lowest / 2, on=0)]
        return Problem(
            NonlinearSystem(fly, 2, 1, jit=True), [0, 0], horizon, inputs=[Binary()], states=states
        )

    def control_problem(self, obs: ArrayLike, horizon: int | None = None) -> Problem:
        """Return the problem ahead of an observation, with the pipes that it shows."""
        problem = self.stated(horizon)
        lower, upper = np.zeros(problem.horizon), np.full(problem.horizon, self.lowest)
        target = upper / 2
        *pipes, depth, speed = self._pixels(obs)
        for left, top, bottom in zip(pipes[6::-3], pipes[7::-3], pipes[8::-3], strict=True):  # farthest first
            if top > 0:  # or else the pipe is not on the screen yet
                first = max(int((left - self.bird_left - BIRD_WIDTH) // PIPE_SPEED), 0)
                last = max(int((left + PIPE_WIDTH - self.bird_left - 1) // PIPE_SPEED), 0)
                lower[first:last], upper[first:last] = top, bottom - BIRD_HEIGHT
                target[:last] = (top + bottom - BIRD_HEIGHT) / 2
        gap, aim = problem.states
        parameters = {gap: {"lower": lower, "upper": upper}, aim: {"target": target}}
        return problem.replace(x0=[depth, speed], parameters=parameters)

    def _pixels(self, obs: Any) -> list[float]:
        return (np.asarray(obs)[:11] * self.units).round(3).tolist()

    def state(self, obs: Any) -> list[float]:
        return self._pixels(obs)[9:]

    def to_action(self, u: Floats) -> int:
        return int(u[0] > 0.5)
