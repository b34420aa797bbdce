"""Flappy bird through double slits."""

from math import floor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol import Binary, Box, Gaussian, LinearSystem, Problem, ShiftedBox, Uncertainty
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.parametric import ParametricProblem

from . import options, pokes
from .actions import LevelActions
from .base import Limits, Observation, PlantEnv

DT = 0.1
FALL = 0.025  # velocity lost in a step
CEILING = 6.0
THICKNESS = 6  # steps
VISIBLE = 3  # walls
RUN_OUT = 10  # steps from the start of the last wall to the end of the episode
FARTHEST = 300  # steps that a safety filter looks ahead: time enough to cross the sky twice
MARGIN = 1e-4

SYSTEM = LinearSystem([[1.0, DT], [0.0, 1.0]], [0, 1], [1, 0])
GRAVITY = np.array([0, -FALL])
FLAP = Binary(0, 1)
SKY = Box(MARGIN, CEILING - MARGIN)
CALM = Gaussian([CEILING / 2, 0], [25, 1])  # makes a plan end slow and mid-air, ready for walls not yet seen


class Wall(NamedTuple):
    """A wall's first step and the heights of the middles of its slits, which are equal if it has one."""

    start: int
    lower: float
    upper: float


class FlappyBird(PlantEnv):
    """A falling point mass has to pass one slit of each wall. A flap adds 1 to its velocity.

    Actions: 0 glides and 1 flaps.
    Observations: (height − 3) / 3 and the velocity; then for each of the next three walls 1 if there is
        one, the steps to it / 50, and the heights of its two slits above the bird / 2.
    Rewards: 0.1 for a step survived, 1 more for a wall passed, −1 for a crash.
    Start: at rest, at a height from 2 to 4.
    End: a crash into a wall, the floor or the ceiling terminates; the end of the course truncates.
    Pokes: ("wall", number, rise) moves a wall's slits, as far as the floor or the ceiling.

    Args:
        opening: the height of a slit.
        spacing: the steps from one wall to the next.
        walls: their number. 10 by default, or as many as fit into `max_steps` if that is given.
        slits: 2 or 1.
        max_steps, **common: see `PlantEnv`.
    """

    _title = "Flappy bird"
    summary = "Flap through the double slits"
    controls = "space or up: flap"
    tracks_targets = False  # the pull to the middle only keeps the bird ready
    input_names = ("flap",)
    state_names = ("height", "velocity")
    output_names = ("height",)
    dt = DT
    default_horizon = 110

    _noisy = Uncertainty(process=[0, 0.003], sensor=0.01, gain=0.05)
    _scene = "flappy"
    _violation_is_crash = True

    def __init__(
        self,
        *,
        opening: float = 0.5,
        spacing: int = 50,
        walls: int | None = None,
        slits: int = 2,
        max_steps: int | None = None,
        **common: Any,
    ) -> None:
        self.opening = options.number("opening", opening, 0.3, CEILING / 3)
        self.spacing = options.count("spacing", spacing, 10, 1000)
        self.slits = options.choice("slits", slits, (1, 2))
        if max_steps is None:
            most = (options.MAX_STEPS - RUN_OUT) // self.spacing
            max_steps = (
                options.count("walls", 10 if walls is None else walls, 1, most) * self.spacing + RUN_OUT
            )
        fitting = max(options.count("max_steps", max_steps) - THICKNESS + 1, 0) // self.spacing
        self.wall_count = fitting if walls is None else options.count("walls", walls)
        if self.wall_count > fitting:
            raise ValueError(f"{walls} walls do not fit into max_steps={max_steps}; {fitting} do")
        super().__init__(
            SYSTEM,
            LevelActions([0, 1]),
            Limits(size=2 + 4 * VISIBLE, observation=max(15, VISIBLE * self.spacing / 50), state=15),
            max_steps=max_steps,
            **common,
        )

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        height = 2 + 2 * rng.random()
        flaps = draw_flaps(rng, height, self.spacing, self.max_steps)
        path = height + DT * (flaps - FALL).cumsum().cumsum()  # path[i] is the height at step i + 2
        self._walls: list[Wall] = []
        for i, (place, apart, side) in enumerate(rng.random((self.wall_count, 3)).tolist()):
            start = (i + 1) * self.spacing
            crossing = path[start - 2 : start - 2 + THICKNESS].tolist()
            bottom, top = min(crossing), max(crossing)
            play = max(self.opening - (top - bottom) - 0.1, 0)
            slit = (bottom + top) / 2 + (place - 0.5) * play
            shift = (1.2 + apart) * (1 if side < 0.5 else -1) * (self.slits - 1)
            other = slit + shift if 0.4 < slit + shift < CEILING - 0.4 else slit - shift
            self._walls.append(Wall(start, min(slit, other), max(slit, other)))
        self._passed = 0
        return (height, 0.0), GRAVITY

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        height, reward = x[0], 0.1
        outside = abs(height - CEILING / 2) - CEILING / 2
        if self._passed < self.wall_count:
            start, lower, upper = self._walls[self._passed]
            if k >= start:
                outside = max(outside, min(abs(height - lower), abs(height - upper)) - self.opening / 2)
                if k == start + THICKNESS - 1 and outside <= 0:
                    self._passed += 1
                    reward += 1.0
        return (-1.0, outside) if outside > 0 else (reward, 0.0)

    def _observe(self, k: int, measured: list[float]) -> Observation:
        height, velocity = measured
        obs = [height / 3 - 1, velocity]
        for start, lower, upper in self._walls[self._passed : self._passed + VISIBLE]:
            obs += 1.0, (start - k) / 50, (lower - height) / 2, (upper - height) / 2
        obs += [0.0] * (2 + 4 * VISIBLE - len(obs))
        return np.array(obs, np.float32)

    def safety_problem(self, obs: ArrayLike) -> Problem:
        """Return what a `SafetyFilter` has to hold: every wall in sight.

        The controller's costs keep it ready for the walls beyond its horizon. Nothing does so for an agent.
        """
        sight = min(VISIBLE * self.spacing + THICKNESS, FARTHEST)
        return self.control_problem(obs, max(sight, self.default_horizon))

    def _parametric(self, horizon: int) -> ParametricProblem:
        steps = min(VISIBLE * THICKNESS, horizon - 1)  # fewer than all, so that rows belong to `at`
        stated = _problem((0, 0), horizon, ShiftedBox(*np.zeros((3, max(steps, 1))), at=range(steps)))

        def numbers(obs: Floats) -> dict[str, Any]:
            height, seen = 3 * (obs[:, :1] + 1), obs[:, 2:].reshape(-1, VISIBLE, 4)
            slits = self._slits(50 * seen[..., 1], height + 2 * seen[..., 2], height + 2 * seen[..., 3])
            return {"x0": np.hstack([height, obs[:, 1:2]]), "parameters": {stated.outputs[1]: slits}}

        return ParametricProblem(stated, numbers, 2 + 4 * VISIBLE, _without_absent_walls)

    def _model(self) -> float:
        return self.opening

    def _whole_problem(self, x0: Floats) -> Problem:
        starts, lower, upper = np.reshape(self._walls, (-1, 3)).T
        return _problem(x0, self.max_steps, ShiftedBox(**self._slits(starts.astype(int), lower, upper)))

    def _slits(self, starts: Floats, lower: Floats, upper: Floats) -> dict[str, Any]:
        """Return the arguments of a `ShiftedBox` for walls along the last axis: one for each step."""
        half, at = self.opening / 2 - MARGIN, starts[..., None] - 1 + np.arange(THICKNESS)
        bounds = {"lower": lower - half, "upper": lower + half, "shift": upper - lower}
        repeated = {name: bound.repeat(THICKNESS, axis=-1) for name, bound in bounds.items()}
        return repeated | {"at": at.reshape(repeated["lower"].shape)}

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        match what, values:
            case "wall", (number, rise):
                i = pokes.index("wall", number, self.wall_count)
                start, lower, upper = self._walls[i]
                rise = min(max(rise, self.opening / 2 - lower), CEILING - self.opening / 2 - upper)
                self._walls[i] = Wall(start, lower + rise, upper + rise)
            case _:
                super()._disturb(what, values)

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return float("space" in pressed or "up" in pressed)


def _problem(x0: ArrayLike, horizon: int, slits: ShiftedBox) -> Problem:
    return Problem(
        SYSTEM, x0, horizon, inputs=[FLAP], outputs=[SKY, slits], states=[CALM], disturbance=GRAVITY
    )


def _without_absent_walls(observations: Floats) -> Floats:
    """Return the observations with each wall that is not there put behind the bird."""
    features = observations.astype(float, order="C")
    features[:, 3::4][features[:, 2::4] <= 0.5] = -1.0
    return features


def draw_flaps(rng: np.random.Generator, height: float, spacing: int, steps: int) -> Floats:
    """Return flaps that keep a bird, starting at rest at `height`, in the air and slow at every wall.

    Flapping at steps 20, 60, 100, … hovers at speeds up to 0.5, in arcs 0.5 high that each gain 0.05. A flap
    made d steps early lifts all later arcs by 0.1 d. Each is moved at random, never past a wall's middle.
    """
    period = round(1 / FALL)
    flaps = np.zeros(steps + 2 * period)
    hovering = range(period // 2, steps + period // 2, period)
    for step, chance in zip(hovering, rng.random(len(hovering)).tolist(), strict=True):
        since_wall = (step - THICKNESS // 2) % spacing
        earliest = min(period // 2 - 1, since_wall, floor((CEILING - 0.5 - height) / DT))
        latest = min(period // 2 - 1, spacing - since_wall, int((height - 1.0) / DT))
        early = round(chance * (earliest + latest)) - latest
        flaps[step - early - 1] = 1
        height += DT * (early + 0.5)
    return flaps[:steps]
