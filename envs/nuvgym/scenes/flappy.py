"""The bird, its trail and its plan among the walls.

The plant is a point and the drawn bird a disc, so floor, ceiling and walls are drawn back by its radius.
The disc then touches them when the point does.
"""

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol.arrays import Floats

from ..flappy import CEILING, THICKNESS, FlappyBird, Wall
from .canvas import ACTUAL, ALLOWED, BAD, GRID, HEADER, HEIGHT, NIGHT, PANEL, PLAN, WHITE, WIDTH, Canvas, mix
from .parts import Moment, header

RADIUS = 11
BIRD_X = 180
STEP_WIDTH = 6
GROUND = 516
UNIT = (GROUND - HEADER - 2 * RADIUS) / CEILING
ORANGE = (240, 130, 40)


def draw(canvas: Canvas, env: FlappyBird) -> None:
    moment = Moment(env, BIRD_X // STEP_WIDTH, WIDTH // STEP_WIDTH)
    _landscape(canvas, moment.now)
    behind = max(moment.first // env.spacing - 2, 0)
    for i, wall in enumerate(env._walls[behind : behind + 4 + WIDTH // STEP_WIDTH // env.spacing], behind):
        _wall(canvas, wall, env.opening, moment.now, passed=i < env._passed)

    for colour, path, first in (PLAN, moment.plan, 0), (ACTUAL, moment.past, moment.first - moment.now):
        points = np.column_stack([_x(first + np.arange(len(path.y))), _y(path.y[:, 0])])
        canvas.line(colour if colour == PLAN else mix(colour, 0.6), points)
        for flap in points[1:][path.u[:, 0] > 0.5]:
            canvas.polygon(colour, np.add(flap, [(0, 5), (5, 13), (-5, 13)]))

    height, velocity = moment.past.x[-1]
    _bird(canvas, float(_y(height)), velocity, bool(moment.past.u[-5:].any()), env._crashed)
    header(canvas, env, f"walls {env._passed} / {env.wall_count}", [("trail, ▲ flap", ACTUAL)])


def _x(steps_ahead: ArrayLike) -> Floats:
    return BIRD_X + STEP_WIDTH * np.asarray(steps_ahead)


def _y(height: ArrayLike) -> Floats:
    return GROUND - RADIUS - UNIT * np.asarray(height)


def _landscape(canvas: Canvas, now: int) -> None:
    canvas.box(PANEL, 0, HEADER, WIDTH, GROUND)
    for i in range(1, 40):
        star = (i * i * 173 + 61 * i) % WIDTH, HEADER + 12 + (i * i * 59 + 31 * i) % 270
        canvas.disc(mix(WHITE, 0.14 + 0.07 * (i % 3)), star, 1)
    x = np.arange(0, WIDTH + 1, 12)
    for share, level, waves in (0.25, 120, (83, 37)), (0.55, 55, (127, 47)):
        ridge = GROUND - level + 26 * np.sin(x / waves[0] + level) + 9 * np.sin(x / waves[1])
        canvas.polygon(mix(GRID, share), np.column_stack([[*x, WIDTH, 0], [*ridge, GROUND, GROUND]]))
    canvas.box(NIGHT, 0, GROUND, WIDTH, HEIGHT)
    canvas.box(ALLOWED, 0, GROUND, WIDTH, GROUND + 3)
    for left in range(-(now * STEP_WIDTH % 60), WIDTH, 60):
        canvas.box(GRID, left, GROUND + 12, left + 24, GROUND + 15)


def _wall(canvas: Canvas, wall: Wall, opening: float, now: int, passed: bool) -> None:
    """The disc is just clear of the wall in the steps before and after those at which it can be hit."""
    left = float(_x(wall.start - 1 - now)) + RADIUS + 1
    right = float(_x(wall.start + THICKNESS - now)) - RADIUS
    colour = mix(ALLOWED, 0.4 if passed else 0.85)
    half = UNIT * opening / 2 + RADIUS - 0.5
    upper, lower = _y([wall.upper, wall.lower]).tolist()
    for top, bottom in (HEADER - 9, upper - half), (upper + half, lower - half), (lower + half, GROUND + 9):
        if top < min(bottom, GROUND):
            canvas.box(colour, left, top, right, min(bottom, GROUND))
            for lip in top, bottom - 4:
                if bottom - top > 8 and lip < GROUND - 4:
                    canvas.box(mix(WHITE, 0.55, colour), left, lip, right, lip + 4)


def _bird(canvas: Canvas, y: float, velocity: float, flapping: bool, crashed: bool) -> None:
    tilt = np.clip(-0.7 * velocity, -0.7, 0.9)
    turn = np.array([[np.cos(tilt), np.sin(tilt)], [-np.sin(tilt), np.cos(tilt)]])

    def placed(*points: tuple[float, float]) -> Floats:
        return np.array(points) @ turn + (BIRD_X, y)

    if crashed:
        for ray in np.exp(2j * np.pi * np.arange(10) / 10):
            canvas.line(BAD, [(BIRD_X + r * ray.real, y + r * ray.imag) for r in (17, 26)])
    canvas.disc(BAD if crashed else ACTUAL, (BIRD_X, y), RADIUS)
    canvas.polygon(ORANGE, placed((7, -1), (14, 2), (7, 4)))
    canvas.polygon(WHITE, placed((-15, 7) if flapping else (-15, -4), (-3, -1), (-1, 2), (-4, 5)))
    canvas.disc(NIGHT, placed((4, -4))[0], 2)
