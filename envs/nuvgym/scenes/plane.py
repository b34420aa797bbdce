"""The mass in the plane, among the polygons that it has to reach."""

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol.arrays import Floats

from ..waypoints import DT, VISIBLE, Waypoint, Waypoints
from .canvas import ACTUAL, ALLOWED, BAD, GRID, HEADER, HEIGHT, MUTED, PANEL, PLAN, WHITE, WIDTH, Canvas, mix
from .parts import Moment, cost_so_far, header

UNIT = 56
ORIGIN = np.array([WIDTH, HEIGHT + HEADER]) // 2
TRAIL = 120


def draw(canvas: Canvas, env: Waypoints) -> None:
    moment = Moment(env, TRAIL, 200)
    canvas.box(PANEL, 0, HEADER, WIDTH, HEIGHT)
    for x in range(ORIGIN[0] % UNIT, WIDTH, UNIT):
        canvas.box(mix(GRID, 0.5), x, HEADER, x + 1, HEIGHT)
    for y in range(ORIGIN[1] % UNIT, HEIGHT, UNIT):
        canvas.box(mix(GRID, 0.5), 0, y, WIDTH, y + 1)

    done = [
        point
        for point in env._waypoints[max(env._reached - 4, 0) : env._reached]
        if point.step >= moment.first
    ]
    ahead = env._waypoints[env._reached : env._reached + VISIBLE]
    visits = [moment.past.y[point.step - moment.first] for point in done]
    missed = [point.distance(*visit) > 0 for point, visit in zip(done, visits, strict=True)]
    for point, miss in zip(done, missed, strict=True):
        colour = BAD if miss else MUTED
        canvas.polygon(mix(colour, 0.12), _corners(point), mix(colour, 0.5), 1.5)
    for point, strength in reversed(list(zip(ahead, (1, 0.65, 0.45), strict=False))):
        canvas.polygon(mix(ALLOWED, 0.4 * strength), _corners(point), mix(ALLOWED, strength))

    trail, plan = _pixels(moment.past.y), _pixels(moment.plan.y)
    for age, share in zip(range(TRAIL, 0, -TRAIL // 4), (0.2, 0.4, 0.7, 1), strict=True):
        canvas.line(mix(ACTUAL, share), trail[-age - 1 :])
    canvas.line(PLAN, plan)
    for visit, miss in zip(visits, missed, strict=True):
        canvas.disc(BAD if miss else ACTUAL, _pixels(visit), 4)
    for point in ahead:
        if point.step - moment.now < len(plan):
            canvas.disc(PLAN, plan[point.step - moment.now], 4)
        x, top = _pixels((point.x, point.y))[0], _corners(point)[:, 1].min()
        wait = f"{(point.step - moment.now) * DT:.1f} s"
        canvas.text(
            wait, (x, max(top - 12, HEADER + 10)), WHITE if point is ahead[0] else MUTED, 14, 0.5, True
        )

    mass = trail[-1].clip((8, HEADER + 8), (WIDTH - 8, HEIGHT - 8))
    if len(moment.past.u):
        canvas.arrow(WHITE, mass, mass + 60 * moment.past.u[-1] * (1, -1))
    canvas.ring(ACTUAL, mass, 7, 0 if (mass == trail[-1]).all() else 2)  # hollow when it is off the frame
    key = [("trail", ACTUAL), ("force", WHITE), ("next polygons", ALLOWED)]
    header(canvas, env, cost_so_far(env), key)


def _pixels(positions: ArrayLike) -> Floats:
    return ORIGIN + np.asarray(positions) * (UNIT, -UNIT)


def _corners(point: Waypoint) -> Floats:
    angles = point.angle + (2 * np.arange(point.sides) + 1) * np.pi / point.sides
    reach = point.radius / np.cos(np.pi / point.sides)
    return _pixels(np.column_stack([point.x + reach * np.cos(angles), point.y + reach * np.sin(angles)]))
