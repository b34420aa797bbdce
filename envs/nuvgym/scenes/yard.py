"""The car in its yard, among the obstacles."""

from math import cos, hypot, sin

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol.arrays import Floats

from ..obstacles import BODY, DT, GOAL_RADIUS, WHEELBASE, YARD, Block, Obstacles
from .canvas import ACTUAL, ALLOWED, BAD, GRID, HEIGHT, MUTED, NIGHT, OTHER, WHITE, WIDTH, Canvas, Point, mix
from .frame import AXIS, header, time_axis
from .moment import Moment
from .mouse import Grip, kick
from .paths import Plane

MOUSE = "drag an obstacle or the goal: move it; click elsewhere: shove the car that way"

UNIT = 57  # pixels for a distance of 1
PLANE = Plane(UNIT)
TRAIL = 120
SHOVE = 1 / 400  # distance for each pixel
FORECAST = 1.5  # seconds of an obstacle's motion that its arrow shows
SQUARE = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
HULL = BODY * np.array([[1.25, 0.3], [0.9, 0.58], [-1.1, 0.58], [-1.1, -0.58], [0.9, -0.58], [1.25, -0.3]])
SCREEN = BODY * np.array([[0.6, 0.36], [0.15, 0.44], [0.15, -0.44], [0.6, -0.36]])


def draw(canvas: Canvas, env: Obstacles) -> None:
    moment = Moment(env, TRAIL, TRAIL)
    (left, bottom), (right, top) = PLANE.pixels([np.negative(YARD) - BODY, np.add(YARD, BODY)]).tolist()
    PLANE.ground(canvas, left, top, right, bottom)

    goal = PLANE.pixels(env._goal)
    canvas.disc(mix(ALLOWED, 0.3), goal, UNIT * GOAL_RADIUS)
    canvas.ring(ALLOWED, goal, UNIT * GOAL_RADIUS, 2)
    trace = moment.trace("x", slice(2))
    PLANE.margins(canvas, trace)
    for block in env._blocks:
        _obstacle(canvas, block.after(moment.now), moment.past.x[-1])
    PLANE.path(canvas, trace)
    _car(canvas, moment, BAD if env._crashed else ACTUAL)

    canvas.box(NIGHT, 0, bottom, WIDTH, HEIGHT)  # obstacles come and go behind the fence
    canvas.box(NIGHT, 0, 0, WIDTH, top)
    for fence in (left, top, right, top + 2), (left, bottom - 2, right, bottom):
        canvas.box(GRID, *fence)
    time_axis(canvas, env, left, right, (0, env.max_steps))
    now = left + (right - left) * moment.now / env.max_steps
    canvas.polygon(ACTUAL, np.add((now, AXIS), [(0, 4), (5, -5), (-5, -5)]))
    key = [("trail", ACTUAL), ("goal", ALLOWED), ("still", MUTED), ("moving", OTHER)]
    header(canvas, env, f"{env._to_go:.1f} to go", key)


def _placed(outline: Floats, x: float, y: float, angle: float) -> Floats:
    turned = outline @ np.array([[cos(angle), sin(angle)], [-sin(angle), cos(angle)]])
    return PLANE.pixels(np.add(turned, (x, y)))


def _obstacle(canvas: Canvas, block: Block, car: Floats) -> None:
    moves = block.vx != 0 or block.vy != 0
    colour = BAD if block.distance(car[0], car[1]) < BODY else OTHER if moves else MUTED
    canvas.polygon(mix(colour, 0.4), _placed(block.half * SQUARE, block.x, block.y, block.angle), colour)
    if moves:
        canvas.arrow(colour, PLANE.pixels(block[:2]), PLANE.pixels(block.after(FORECAST / DT)[:2]))


def _car(canvas: Canvas, moment: Moment, colour: tuple[int, int, int]) -> None:
    x, y, heading, _ = moment.past.x[-1].tolist()
    steering = moment.past.u[-1, 1] if len(moment.past.u) else 0.0
    for end, side in SQUARE:
        angle = steering if end > 0 else 0.0
        hub = 0.35 * WHEELBASE * end, 0.68 * BODY * side
        tyre = np.outer([-0.07, 0.07], [cos(angle), sin(angle)]) + hub
        canvas.line(WHITE, _placed(tyre, x, y, heading), 3.5)
    canvas.polygon(colour, _placed(HULL, x, y, heading))
    canvas.polygon(NIGHT, _placed(SCREEN, x, y, heading))


def grab(env: Obstacles, pixel: Point) -> Grip:
    position = PLANE.position(pixel)

    def dragging(middle: ArrayLike, what: str, *number: int) -> Grip:
        offset = np.subtract(middle, position)
        return Grip(lambda pointer: env.poke(what, *number, *(PLANE.position(pointer) + offset)))

    for i, block in enumerate(env._blocks):
        if block.after(env._k).distance(*position) < 0.1:
            return dragging(block.after(env._k)[:2], "obstacle", i)
    if hypot(*(env._goal - position)) < GOAL_RADIUS:
        return dragging(env._goal, "goal")
    shove = SHOVE * np.array([[1, 0], [0, -1], [0, 0], [0, 0]])
    return kick(env, lambda: PLANE.pixels(env._tape[env._k, :2]), shove, 40, 180)
