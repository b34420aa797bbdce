"""Drive a car to a goal, among still and moving obstacles."""

import math
from functools import lru_cache
from math import atan2, cos, hypot, inf, pi, sin, tan
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nuvcontrol import Box, Gaussian, NonlinearSystem, Obstacle, Problem, Uncertainty
from nuvcontrol.arrays import Floats

from . import options, pokes
from .actions import RangeActions
from .base import Limits, Observation, PlantEnv, axis, tapered
from .overlay import Scenery

DT = 0.1
STEPS = 120
WHEELBASE = 0.5
BODY = 0.25  # the radius of the disc that the car counts as
THRUST, LOCK = 2.0, 0.6  # the largest acceleration, and the largest steering angle
REVERSE, TOP_SPEED = -0.6, 2.0
YARD = (8.0, 3.7)  # half the width and height of the area that the car's middle must stay in
GOAL_RADIUS = 0.6
SLOTS = 5  # obstacles in an observation
PASSAGE = 0.2  # the least room between an obstacle and a car on the path that a scenario is built round
SPREAD = 1.2  # how far an obstacle stands from the straight way, or how many seconds off it crosses
TRIES = 12  # places for an obstacle that are drawn at once

EFFORT, PARKED, CRASH = 0.005, 0.05, 3.0  # of the rewards
LEAD = 0.3  # how far ahead of the car the point that it chases starts
CLEARANCE = 0.004  # that a plan keeps from obstacles, for each step ahead


def drive(x: Floats, u: Floats) -> Floats:
    """One step of a kinematic bicycle, along its heading at the middle of the step."""
    travel = DT * (x[3] + DT * u[0] / 2)
    turn = travel * np.tan(u[1]) / WHEELBASE
    course = x[2] + turn / 2
    return np.array(
        [x[0] + travel * np.cos(course), x[1] + travel * np.sin(course), x[2] + turn, x[3] + DT * u[0]]
    )


SYSTEM = NonlinearSystem(drive, 4, 2, jit=True)
INPUT_PRIORS = (Box([-THRUST, -LOCK], [THRUST, LOCK]), Gaussian(0, [1.0, 0.05]))
LEGAL = Box([0.1 - YARD[0], 0.1 - YARD[1], REVERSE], [YARD[0] - 0.1, YARD[1] - 0.1, TOP_SPEED], on=[0, 1, 3])


class Block(NamedTuple):
    """A square obstacle that moves at a constant velocity, without turning. Or several, in arrays."""

    x: Any
    y: Any
    vx: Any
    vy: Any
    half: Any  # of a side
    angle: Any

    def after(self, steps: Any) -> "Block":
        x, y, vx, vy, half, angle = self
        return Block(x + steps * DT * vx, y + steps * DT * vy, vx, vy, half, angle)

    def distance(self, x: Any, y: Any) -> Any:
        """Return how far a point is from the square, or 0 inside."""
        maths: Any = math if type(self.angle) is float else np  # NumPy would be most of a step's time
        c, s, dx, dy = maths.cos(self.angle), maths.sin(self.angle), x - self.x, y - self.y
        along, across = abs(c * dx + s * dy) - self.half, abs(c * dy - s * dx) - self.half
        return ((along * (along > 0)) ** 2 + (across * (across > 0)) ** 2) ** 0.5


class Obstacles(PlantEnv):
    """A car has to cross a yard without touching an obstacle or the fence, and stand in the goal at the end.

    Actions: the acceleration / 2 and the steering angle / 0.6, in [−1, 1]². The speed stops at −0.6 and 2.
    Observations: the position / 4, the heading and the speed; the goal's place / 4; then for each of five
        obstacles, nearest first, its place / 4, its velocity, half its side and its angle. Places and
        velocities are along the car's own axes. All six are 0 where there is no obstacle.
    Rewards: the distance gained on the goal, 0.05 in the goal, −0.005 × |action|², and −3 for a crash.
    Start: rolling slowly, at the left end.
    End: a crash terminates. Otherwise truncated after 120 steps; being outside the goal is then a violation.
    Pokes: ("obstacle", number, x, y) moves an obstacle's middle, and ("goal", x, y) the goal.

    Args:
        still: the number of obstacles that stand.
        moving: the number that cross the yard. Together they are five at most.
        max_steps, **common: see `PlantEnv`. With fewer steps, the goal is nearer.
    """

    _title = "Obstacles"
    summary = "Drive a car to its goal, among still and moving obstacles"
    controls = "up, down: speed up, brake; left, right: steer"
    tracks_targets = False  # the point that the car chases only leads it to the goal
    input_names = ("acceleration", "steering")
    state_names = output_names = ("x", "y", "heading", "speed")
    dt = DT
    default_horizon = 25

    _noisy = Uncertainty(process=[0.003, 0.003, 0.005, 0.01], sensor=[0.02, 0.02, 0.01, 0.02], gain=0.1)
    _scene = "yard"

    def __init__(
        self, *, still: int = 3, moving: int = 2, max_steps: int | None = None, **common: Any
    ) -> None:
        self.still = options.choice("still", still, tuple(range(SLOTS + 1)))
        self.moving = options.choice("moving", moving, tuple(range(SLOTS + 1)))
        if self.still + self.moving > SLOTS:
            raise ValueError(f"still + moving must be at most {SLOTS}, but is {self.still + self.moving}")
        super().__init__(
            SYSTEM,
            RangeActions([-THRUST, -LOCK], [THRUST, LOCK]),
            Limits(size=6 + 6 * SLOTS, observation=100, state=100),
            max_steps=STEPS if max_steps is None else max_steps,
            **common,
        )

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        path = draw_path(rng, min(self.max_steps, STEPS))[0]
        self._goal = x, y = tuple(path[-1, :2].tolist())
        self._blocks = draw_blocks(rng, path, self.still, self.moving)  # as they are at step 0
        self._to_go = hypot(x - path[0, 0], y - path[0, 1])
        return path[0], 0.0

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        x[3] = min(max(x[3], REVERSE), TOP_SPEED)
        before, self._to_go = self._to_go, hypot(self._goal[0] - x[0], self._goal[1] - x[1])
        reward = before - self._to_go - EFFORT * ((u[0] / THRUST) ** 2 + (u[1] / LOCK) ** 2)
        dents = [BODY - block.after(k).distance(x[0], x[1]) for block in self._blocks]
        dent = max(abs(x[0]) - YARD[0], abs(x[1]) - YARD[1], *dents)
        self._violation_is_crash = dent > 0
        if dent > 0:
            return reward - CRASH, dent
        if self._to_go <= GOAL_RADIUS:
            return reward + PARKED, 0.0
        return reward, self._to_go - GOAL_RADIUS if k == self.max_steps else 0.0

    def _observe(self, k: int, measured: list[float]) -> Observation:
        px, py, heading, speed = measured
        c, s = cos(heading), sin(heading)
        dx, dy = (self._goal[0] - px) / 4, (self._goal[1] - py) / 4
        obs = [px / 4, py / 4, heading, speed, c * dx + s * dy, c * dy - s * dx]
        blocks = sorted((b.after(k) for b in self._blocks), key=lambda b: hypot(b.x - px, b.y - py))
        for x, y, vx, vy, half, angle in blocks:
            dx, dy = (x - px) / 4, (y - py) / 4
            if hypot(dx, dy) < self._state_limit:  # or it has left for good
                obs += c * dx + s * dy, c * dy - s * dx, c * vx + s * vy, c * vy - s * vx, half, angle
        obs += [0.0] * (6 + 6 * SLOTS - len(obs))
        return np.array(obs, np.float32)

    def _problem_ahead(self, obs: Floats, horizon: int) -> Problem:
        px, py, heading, speed, ahead, left = obs[:6].tolist()
        px, py, c, s = 4 * px, 4 * py, cos(heading), sin(heading)
        blocks = [
            Block(
                px + 4 * (c * x - s * y), py + 4 * (s * x + c * y), c * vx - s * vy, s * vx + c * vy, *shape
            )
            for x, y, vx, vy, *shape in obs[6:].reshape(SLOTS, 6).tolist()
            if shape[0] > 0
        ]
        goal = px + 4 * (c * ahead - s * left), py + 4 * (s * ahead + c * left)
        return _problem(np.array((px, py, heading, speed)), horizon, goal, blocks)

    def _whole_problem(self, x0: Floats) -> Problem:
        inside = 0.7 * GOAL_RADIUS  # half the side of a square within the goal
        parked = Box([np.subtract(self._goal, inside)], [np.add(self._goal, inside)], on=[0, 1], at=-1)
        return _problem(x0, self.max_steps, self._goal, self._blocks, parked)

    def scenery(self) -> Scenery:
        """Return the obstacles at every step of the episode, the car's radius, and the goal."""
        steps, obstacles = np.arange(1, self.max_steps + 1), []
        for block in self._blocks:
            normals = np.array(_normals(block.angle))
            offsets = np.column_stack(block.after(steps)[:2]) @ normals.T + block.half
            obstacles.append(np.dstack([np.tile(normals, (len(steps), 1, 1)), offsets]))
        return Scenery(obstacles, BODY, (self._goal[0], self._goal[1], GOAL_RADIUS))

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        match what, values:
            case "obstacle", (number, *place) if len(place) == 2:
                i = pokes.index("obstacle", number, len(self._blocks))
                x, y = _within_yard(place)
                self._blocks[i] = self._blocks[i]._replace(x=x, y=y).after(-self._k)
            case "goal", (_, _):
                self._goal = _within_yard(values)
            case _:
                super()._disturb(what, values)
        x, y = self._tape[self._k, :2].tolist()
        self._to_go = hypot(self._goal[0] - x, self._goal[1] - y)  # a poke earns nothing

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return THRUST * axis(held, "down", "up"), LOCK * axis(held, "right", "left")


def _within_yard(place: ArrayLike) -> tuple[float, float]:
    x, y = np.clip(place, np.negative(YARD), YARD).tolist()
    return x, y


def _problem(x0: Floats, horizon: int, goal: tuple[float, float], blocks: list[Block], *more: Box) -> Problem:
    """The car chases a point that runs straight to the goal: a far target would slow the linearisations.

    Each square is grown by the car's body, and left out at the steps by which the car cannot reach it.
    """
    (x, y, _, speed), (times, growth) = x0.tolist(), _times_and_growth(horizon)
    reach, way = max(TOP_SPEED, abs(speed)) * times, (goal[0] - x, goal[1] - y)
    chased = x0[:2] + np.minimum((LEAD + reach) / max(hypot(*way), LEAD), 1) * way
    blocks = sorted(blocks, key=lambda block: block.half)  # an order that lasts from step to step
    faces = [  # each one's offset now, the rate at which that grows, and the car's height along its normal
        (a * block.x + b * block.y + block.half, a * block.vx + b * block.vy, a * x + b * y)
        for block in blocks
        for a, b in _normals(block.angle)
    ]
    now, rate, car = np.array(faces).reshape(-1, 3).T
    offsets = now + rate * times + growth
    far = (car - offsets >= reach + PASSAGE).reshape(horizon, len(blocks), 4).any(axis=2)
    offsets[np.repeat(far, 4, axis=1)] = -inf
    stated = _stated_problem(horizon, tuple(block.angle for block in blocks), more)
    parameters = {stated.states[0]: {"mean": chased}}
    for i, obstacle in enumerate(stated.states[2 + len(more) :]):
        parameters[obstacle] = {"offsets": offsets[:, 4 * i : 4 * i + 4]}
    return stated.replace(x0=x0, parameters=parameters)


@lru_cache(maxsize=8)
def _stated_problem(horizon: int, angles: tuple[float, ...], more: tuple[Box, ...]) -> Problem:
    """Return the problem for squares at these angles, whose places are yet to be replaced."""
    obstacles = [Obstacle(_normals(angle), 0, on=[0, 1]) for angle in angles]
    states = [Gaussian(0, 1.0, on=[0, 1]), LEGAL, *more, *obstacles]
    return Problem(SYSTEM, np.zeros(4), horizon, inputs=INPUT_PRIORS, states=states)


@lru_cache(maxsize=4)
def _times_and_growth(horizon: int) -> tuple[Floats, Floats]:
    """Return the time of each step ahead, and how far squares are grown at it, both of shape (horizon, 1)."""
    return DT * np.arange(1, horizon + 1, dtype=float)[:, None], BODY + tapered(CLEARANCE, horizon)


def _normals(angle: float) -> list[tuple[float, float]]:
    c, s = cos(angle), sin(angle)
    return [(c, s), (-s, c), (-c, -s), (s, -c)]


def draw_path(rng: np.random.Generator, steps: int) -> tuple[Floats, Floats]:
    """Return the states, from step 0 on, and the inputs of a car that follows a winding line and stops."""
    left, right = -6.5, 6.0
    first, last, swing = rng.uniform([-1.3, -1.3, 1.1], [1.3, 1.3, 1.7]).tolist()
    bends, swing = int(rng.integers(1, 4)), swing * rng.choice([-1, 1]).item()
    x, y, heading, speed = left, first, rng.uniform(-0.3, 0.3), 0.5
    states, inputs = [(x, y, heading, speed)], []
    for _ in range(steps):
        share = min((x + 1 - left) / (right - left), 1.0)
        aim = first + (last - first) * share + swing * sin(pi * bends * share) / bends**0.3
        steering = min(max(atan2(aim - y, 1) - heading, -LOCK), LOCK)
        push = min(max(4 * (min(1.6, 1.2 * (right - x)) - speed), -THRUST), THRUST)
        travel = DT * (speed + DT * push / 2)  # as in `drive`, which is ten times as slow on single numbers
        turn = travel * tan(steering) / WHEELBASE
        x, y = x + travel * cos(heading + turn / 2), y + travel * sin(heading + turn / 2)
        heading, speed = heading + turn, speed + DT * push
        states.append((x, y, heading, speed))
        inputs.append((push, steering))
    return np.array(states), np.array(inputs)


def draw_blocks(rng: np.random.Generator, path: Floats, still: int, moving: int) -> list[Block]:
    """Return obstacles near the straight way to the goal that leave the path free.

    A moving one crosses that way at about the time at which a car at full speed would pass.
    """
    start, way = path[0, :2], path[-1, :2] - path[0, :2]
    blocks: list[Block] = []
    spread = SPREAD
    while len(blocks) < still + moving:
        lowest, highest = [0.35, -pi / 4, 0.18, -spread, 0.5, -0.3], [0.7, pi / 4, 0.85, spread, 1.0, 0.3]
        half, angle, share, off, speed, drift = rng.uniform(lowest, highest, (TRIES, 6)).T[..., None]
        x, y = start[0] + share * way[0], start[1] + share * way[1]
        if len(blocks) < still:
            tries = Block(x, y + off, 0 * x, 0 * x, half, angle)
        else:
            passing = (share * hypot(*way) / TOP_SPEED + off) / DT
            tries = Block(x, y, drift, speed * (-1) ** len(blocks), 0.7 * half, angle).after(-passing)
        fitting = np.hstack(tries)[_fits(tries, blocks, path)]
        blocks += map(Block._make, fitting[:1].tolist())
        spread = SPREAD if len(fitting) else 1.3 * spread
    return blocks


def _fits(tries: Block, others: list[Block], path: Floats) -> NDArray[np.bool_]:
    """Return which blocks, given as columns, keep clear of the path, of the goal and of the other blocks."""
    steps = np.arange(len(path))
    moving = tries.after(steps)
    clear = moving.distance(path[:, 0], path[:, 1]) >= BODY + PASSAGE
    squared_to_goal = (moving.x - path[-1, 0]) ** 2 + (moving.y - path[-1, 1]) ** 2
    clear &= squared_to_goal > (2 * GOAL_RADIUS + moving.half) ** 2
    for other in (block.after(steps) for block in others):
        clear &= (moving.x - other.x) ** 2 + (moving.y - other.y) ** 2 > 2 * (moving.half + other.half) ** 2
    return clear.all(axis=1)
