"""The mass in the plane, among the polygons that it has to reach."""

import numpy as np

from nuvcontrol.arrays import Floats

from ..waypoints import DT, VISIBLE, Waypoint, Waypoints
from .canvas import ACTUAL, ALLOWED, BAD, HEADER, HEIGHT, MUTED, NIGHT, PLAN, WHITE, WIDTH, Canvas, Point, mix
from .frame import AXIS, cost_so_far, header, time_axis
from .moment import Moment
from .mouse import Grip, kick
from .paths import LABEL_HALF_SIZE, ORIGIN, Plane, place_label

MOUSE = "drag a polygon: move it; click elsewhere: kick the mass that way"

UNIT = 56  # pixels for a distance of 1, unless the view has to widen
WIDEST = 4  # times as much as usual
ROOM = np.array([WIDTH, AXIS - HEADER]) / 2 - 12
TRAIL = 120
STEADY = 8  # steps after a drag for which the view does not widen: a frame's worth at the highest speed
KICK = 1 / 120  # velocity for each pixel


class View(Plane):
    """The part of the plane that is shown, which widens to hold the mass and its plan."""

    def __init__(self, env: Waypoints) -> None:
        self.ahead = env._waypoints[env._reached : env._reached + VISIBLE]
        waits = [point.step - env._k for point in self.ahead]
        planned = len(Moment(env, 0, max(waits, default=0)).plan.u)
        until = max((wait for wait in waits if wait <= planned), default=planned)  # after that it only coasts
        self.moment = Moment(env, TRAIL, until)
        reach = np.abs(np.vstack([self.moment.plan.y, ROOM / UNIT])).max(axis=0)
        self.unit = max(float((ROOM / reach).min()), UNIT / WIDEST)
        if env.pokes and env.pokes[-1].what == "polygon" and env._k - env.pokes[-1].step <= STEADY:
            self.unit = UNIT  # or a drag would change its own scale

    def corners(self, point: Waypoint) -> Floats:
        angles = point.angle + (2 * np.arange(point.sides) + 1) * np.pi / point.sides
        reach = point.radius / np.cos(np.pi / point.sides)
        return self.pixels((point.x, point.y) + reach * np.column_stack([np.cos(angles), np.sin(angles)]))

    def mass(self) -> Floats:
        """Return the mass's pixel, or the nearest one in the frame."""
        return self.pixels(self.moment.past.y[-1]).clip(ORIGIN - ROOM - 1, ORIGIN + ROOM + 1)


def draw(canvas: Canvas, env: Waypoints) -> None:
    view = View(env)
    moment, trace = view.moment, view.moment.trace("y")
    view.ground(canvas, 0, HEADER, WIDTH, HEIGHT)

    latest = env._waypoints[max(env._reached - 4, 0) : env._reached]
    done = [point for point in latest if point.step >= moment.first]
    visits = [trace.past[point.step - moment.first] for point in done]
    outside = [point.distance(*visit) > 0 for point, visit in zip(done, visits, strict=True)]
    for point, is_outside in zip(done, outside, strict=True):
        colour = BAD if is_outside else MUTED
        canvas.polygon(mix(colour, 0.12), view.corners(point), mix(colour, 0.5), 1.5)
    for point, strength in reversed(list(zip(view.ahead, (1, 0.65, 0.45), strict=False))):
        canvas.polygon(mix(ALLOWED, 0.4 * strength), view.corners(point), mix(ALLOWED, strength))

    view.margins(canvas, trace)
    view.path(canvas, trace)
    for visit, is_outside in zip(visits, outside, strict=True):
        canvas.disc(BAD if is_outside else ACTUAL, view.pixels(visit), 4)
    _countdowns(canvas, view)

    mass = view.mass()
    if len(moment.past.u):
        canvas.arrow(WHITE, mass, mass + 60 * moment.past.u[-1] * (1, -1))
    in_frame = (mass == view.pixels(trace.past[-1])).all()
    canvas.ring(ACTUAL, mass, 7, 0 if in_frame else 2)

    canvas.box(NIGHT, 0, AXIS, WIDTH, HEIGHT)
    time_axis(canvas, env, 0, WIDTH, (moment.now - TRAIL, moment.now + TRAIL))
    canvas.polygon(ACTUAL, np.add((WIDTH / 2, AXIS), [(0, 4), (5, -5), (-5, -5)]))
    header(canvas, env, cost_so_far(env), [("trail", ACTUAL), ("force", WHITE), ("next polygons", ALLOWED)])


def _countdowns(canvas: Canvas, view: View) -> None:
    """Mark where the plan is at the step of each polygon, and write the time that is left beside it."""
    moment, outlines = view.moment, list(map(view.corners, view.ahead))
    plan = view.pixels(moment.plan.y)
    in_the_way = np.vstack([plan, view.pixels(moment.past.y[-30:]), *outlines])
    for point, outline in zip(view.ahead, outlines, strict=True):
        wait = point.step - moment.now
        if wait < len(plan):
            canvas.disc(BAD if point.distance(*moment.plan.y[wait]) > 1e-3 else PLAN, plan[wait], 4)
        place = place_label(outline, in_the_way)
        canvas.text(f"{wait * DT:.1f} s", place, WHITE if point is view.ahead[0] else MUTED, 14, 0.5, True)
        in_the_way = np.vstack([in_the_way, place + LABEL_HALF_SIZE * [[-0.9], [0], [0.9]]])


def grab(env: Waypoints, pixel: Point) -> Grip:
    view = View(env)
    position = view.position(pixel)
    on_mass = np.hypot(*(view.mass() - pixel)) < 12
    for i, point in enumerate(view.ahead, env._reached):
        if point.distance(*position) < 0.1 and not on_mass:
            return _dragging(env, i, (point.x, point.y) - position)
    return kick(env, lambda: View(env).mass(), KICK * np.array([[0, 0], [0, 0], [1, 0], [0, -1]]), 40, 180)


def _dragging(env: Waypoints, i: int, offset: Floats) -> Grip:
    def drag(pointer: Point) -> None:
        if i >= env._reached:
            env.poke("polygon", i, *(View(env).position(pointer) + offset))

    return Grip(drag)
