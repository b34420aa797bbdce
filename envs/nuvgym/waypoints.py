"""Steer a point mass in the plane through polygons, each at its time."""

from functools import lru_cache
from math import cos, inf, pi, sin
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol import Box, Gaussian, LinearSystem, Polyhedron, Problem, Uncertainty
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.parametric import ParametricProblem

from . import pokes
from .actions import RangeActions
from .base import TAPER, Limits, Observation, PlantEnv, axis

DT = 0.1
STEPS = 320
LEG = 40  # steps between waypoints, on average
VISIBLE = 3
MAX_SIDES = 6
ARENA = (5.5, 2.6)  # half the width and height of the area in which the waypoints lie, roughly
FIELD = (7.5, 3.3)  # and of that in which a poke can put them
EFFORT = 0.1
PENALTY = 5.0
MARGIN = 5e-5
READY = 1.0  # the speed along each axis from which a polygon not yet seen is taken to be in reach

SYSTEM = LinearSystem(
    np.kron([[1, DT], [0, 1]], np.eye(2)), np.kron([[DT**2 / 2], [DT]], np.eye(2)), np.eye(2, 4)
)
INPUT_PRIORS = (Box(-1, 1), Gaussian(0, 0.5 / EFFORT))
SCALES = np.array([4, 4, 1, 1, *[LEG, 4, 4, 1, MAX_SIDES, 1] * VISIBLE], float)  # of an observation's entries
# For each number of sides: each normal over the first, and inf for the faces that such a polygon lacks.
SIDES, FACES = np.ogrid[: MAX_SIDES + 1, :MAX_SIDES]
TURNS, SPARE = np.exp(2j * pi * FACES / SIDES.clip(1)), np.where((FACES < SIDES) & (SIDES >= 3), 0.0, inf)


class Waypoint(NamedTuple):
    """A regular polygon, and the step at which the mass has to be in it."""

    step: int
    x: float
    y: float
    radius: float  # from the middle to a side
    sides: int
    angle: float  # of the first side's outward normal

    def distance(self, x: float, y: float) -> float:
        """Return how far a point is beyond the side that it misses most, or 0 inside."""
        angles = [self.angle + i * (2 * pi / self.sides) for i in range(self.sides)]
        normals = zip(map(cos, angles), map(sin, angles), strict=True)
        return max(0.0, *(a * x + b * y - (a * self.x + b * self.y + self.radius) for a, b in normals))


class Waypoints(PlantEnv):
    """A unit mass has to be inside each of eight polygons at the right step, with the least effort.

    Actions: the force, in [−1, 1]².
    Observations: the position / 4 and the velocity; then for each of the next three polygons the steps to
        it / 40, its middle relative to the mass / 4, its inner radius, its sides / 6 and its angle. All six
        are 0 where no polygon is left.
    Rewards: −0.1 × |force|², less 5 × the distance outside a polygon at its step.
    Start: at rest.
    End: truncated after 320 steps, at the last polygon.
    Pokes: ("polygon", number, x, y) moves a polygon's middle.

    Args:
        max_steps, **common: see `PlantEnv`. There is a polygon for every 40 steps.
    """

    _title = "Waypoints"
    summary = "Be inside each polygon at its time, with the least effort"
    controls = "arrow keys: push"
    input_names = ("force x", "force y")
    state_names = ("x", "y", "velocity x", "velocity y")
    output_names = ("x", "y")
    dt = DT
    default_horizon = 100

    _noisy = Uncertainty(process=[0, 0, 0.005, 0.005], sensor=0.02, gain=0.1)
    _scene = "plane"

    def __init__(self, *, max_steps: int | None = None, **common: Any) -> None:
        super().__init__(
            SYSTEM,
            RangeActions([-1, -1], [1, 1]),
            Limits(size=4 + 6 * VISIBLE, observation=40, state=40),
            max_steps=STEPS if max_steps is None else max_steps,
            **common,
        )

    def _draw_scenario(self, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        start = rng.uniform(-0.8, 0.8, 2) * ARENA
        self._waypoints, _ = draw_waypoints(rng, start, self.max_steps)
        self._reached = 0
        return (*start, 0.0, 0.0), 0.0

    def _score(self, k: int, u: list[float], x: list[float]) -> tuple[float, float]:
        violation, due = 0.0, self._waypoints[self._reached]
        if k == due.step:
            violation = due.distance(x[0], x[1])
            self._reached += 1
        return -EFFORT * (u[0] * u[0] + u[1] * u[1]) - PENALTY * violation, violation

    def _observe(self, k: int, measured: list[float]) -> Observation:
        px, py, vx, vy = measured
        obs = [px / 4, py / 4, vx, vy]
        for step, x, y, radius, sides, angle in self._waypoints[self._reached : self._reached + VISIBLE]:
            obs += (step - k) / LEG, (x - px) / 4, (y - py) / 4, radius, sides / MAX_SIDES, angle
        obs += [0.0] * (4 + 6 * VISIBLE - len(obs))
        return np.array(obs, np.float32)

    def _parametric(self, horizon: int) -> ParametricProblem:
        return _parametric(horizon)

    def safety_problem(self, obs: ArrayLike) -> Problem:
        """Return what a `SafetyFilter` has to hold: every polygon in sight, the last of three slowly.

        An agent that is only just made to reach those would be too fast for the next, which is not yet seen.
        """
        obs = np.asarray(obs, float)
        steps = [round(LEG * wait) for wait in obs[4::6].tolist()]
        return _parametric(max(1, *steps), costs=False, ends_slowly=min(steps) >= 1).at(obs)

    def _whole_problem(self, x0: Floats) -> Problem:
        normals, offsets = _faces(np.array(self._waypoints))
        inside = Polyhedron(
            normals.reshape(-1, MAX_SIDES, 2), offsets, at=[each.step - 1 for each in self._waypoints]
        )
        return Problem(SYSTEM, x0, self.max_steps, inputs=INPUT_PRIORS, outputs=inside)

    def _disturb(self, what: str, values: tuple[float, ...]) -> None:
        match what, values:
            case "polygon", (number, *middle) if len(middle) == 2:
                i = pokes.index("polygon", number, len(self._waypoints))
                x, y = np.clip(middle, np.negative(FIELD), FIELD).tolist()
                self._waypoints[i] = self._waypoints[i]._replace(x=x, y=y)
            case _:
                super()._disturb(what, values)

    def _steer(self, held: set[str], pressed: set[str]) -> ArrayLike:
        return axis(held, "left", "right"), axis(held, "down", "up")


def _faces(polygons: Floats, origin: Any = 0.0) -> tuple[Floats, Floats]:
    """Return the normals and the offsets of polygons: rows like a `Waypoint`, seen from `origin`.

    Points are complex numbers here. A polygon with fewer sides is filled up with faces at infinity.
    """
    sides = (polygons[..., 4] + 0.5).astype(int)
    normals = np.exp(1j * polygons[..., 5:]) * TURNS.take(sides, axis=0, mode="clip")
    heights = (normals * (polygons[..., 1:3].view(complex) + origin).conj()).real
    inside = polygons[..., 3:4] - MARGIN * np.minimum(polygons[..., :1], TAPER)
    return normals.view(float), heights + inside + SPARE.take(sides, axis=0, mode="clip")


def _features(observations: Floats) -> Floats:
    """Return the observations in the plant's units, and then the polygons' normals and offsets."""
    values, rows = np.multiply(observations, SCALES, order="C"), len(observations)
    normals, offsets = _faces(values[:, 4:].reshape(rows, VISIBLE, 6), values[:, None, :2].view(complex))
    return np.concatenate((values, normals.reshape(rows, -1), offsets.reshape(rows, -1)), axis=1)


@lru_cache(maxsize=256)
def _parametric(horizon: int, *, costs: bool = True, ends_slowly: bool = False) -> ParametricProblem:
    """Return the problem for the polygons in sight. Without `costs` it is the safety filter's."""
    count = min(VISIBLE, horizon - 1)  # fewer than all steps, so that rows belong to `at`
    inside = Polyhedron(
        np.ones((count or 1, MAX_SIDES, 2)), np.zeros((count or 1, MAX_SIDES)), at=range(count)
    )
    slowly = Box(-READY, READY, on=[2, 3], at=-1) if ends_slowly else ()
    inputs = INPUT_PRIORS if costs else INPUT_PRIORS[0]

    def numbers(features: Floats) -> dict[str, Any]:
        values, normals, offsets = np.split(features, [len(SCALES), -VISIBLE * MAX_SIDES], axis=1)
        shape = len(features), VISIBLE, MAX_SIDES
        polygons = {
            "at": values[:, 4::6] - 1,
            "normals": normals.reshape(*shape, 2),
            "offsets": offsets.reshape(shape),
        }
        return {"x0": values[:, :4], "parameters": {inside: polygons}}

    stated = Problem(SYSTEM, np.zeros(4), horizon, inputs=inputs, outputs=inside, states=slowly)
    return ParametricProblem(stated, numbers, len(SCALES) + 3 * VISIBLE * MAX_SIDES, _features)


def draw_waypoints(rng: np.random.Generator, start: Floats, steps: int) -> tuple[list[Waypoint], Floats]:
    """Return polygons along a tour of the arena, and the forces that make the tour.

    Each leg aims at a random point, to arrive slowly, with one force for each half; they are cut to ±0.8.
    """
    count = max(round(steps / LEG), 1)
    times = np.linspace(0, steps, count + 1).round().astype(int)
    times[1:-1] += rng.integers(-5, 6, count - 1)
    position, velocity, goal = start, np.zeros(2), start
    waypoints, forces = [], np.empty((steps, 2))
    for begin, end in zip(times[:-1].tolist(), times[1:].tolist(), strict=True):
        while np.hypot(*(goal - position)) < 3:
            goal = rng.uniform(-1, 1, 2) * ARENA
        middle = (begin + end + 1) // 2
        half = DT * (middle - begin)
        wanted = (goal - position - 1.5 * half * velocity) / half**2
        for first, last in (begin, middle), (middle, end):
            forces[first:last] = force = wanted.clip(-0.8, 0.8)
            time = DT * (last - first)
            position, velocity = position + time * (velocity + time * force / 2), velocity + time * force
            wanted = -velocity / half / 2
        radius, sides = rng.uniform(0.3, 0.5), int(rng.integers(3, MAX_SIDES + 1))
        x, y = (position + radius * rng.uniform(-0.4, 0.4, 2)).tolist()
        waypoints.append(Waypoint(end, x, y, radius, sides, rng.uniform(-pi, pi) / sides))
    return waypoints, forces
