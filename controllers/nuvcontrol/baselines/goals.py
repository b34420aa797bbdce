"""Read a problem's priors as what a classical controller needs: a reference for each output."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..modelling.problem import Problem, linear_system
from ..solver.table import EITHER, INTERVAL, KIND, ROW, SHIFT, SQUARE, STEP, A, B
from ..solver.terms import terms_of


class Goals(NamedTuple):
    """The tightest demand on each output at each step, as arrays of shape (K, p)."""

    middle: Floats  # a target, or the middle of a box or a polyhedron
    shift: Floats  # from there to the middle of the other box, where there is a choice of two
    room: Floats  # 0 for a target, the width of a region, and infinity where nothing is asked


def read_goals(problem: Problem) -> Goals:
    table, rows = terms_of(problem)[:2]
    first, p = rows.shape[1], problem.system.n_outputs  # the outputs' rows follow the stage vector's
    middle, shift = np.zeros((2, problem.horizon, p))
    room = np.full_like(middle, np.inf)

    table = table[:, (table[ROW] >= first) & np.isfinite(table[B])]
    own = table[:, (table[ROW] < first + p) & (table[KIND] <= EITHER) & np.isfinite(table[A])]
    widths = np.where(own[KIND] == SQUARE, 0, own[B] - own[A])
    order = np.argsort(-widths, kind="stable")  # the tightest is written last, and stays
    own, widths = own[:, order], widths[order]
    where = own[STEP].astype(int), own[ROW].astype(int) - first
    middle[where], shift[where], room[where] = own[A] + widths / 2, own[SHIFT], widths

    faces = table[:, (table[ROW] >= first + p) & (table[KIND] == INTERVAL)]
    if faces.size:
        C = linear_system(problem).C
        normals = rows[faces[ROW].astype(int), : C.shape[1]] @ np.linalg.pinv(C)
        sides = np.column_stack([normals, np.ones(len(normals))])
        for step in np.unique(faces[STEP]).astype(int):  # the point equally far from every face
            here = faces[STEP] == step
            *centre, radius = np.linalg.lstsq(sides[here], faces[B, here], rcond=None)[0]
            middle[step], room[step] = centre, 2 * radius
    return Goals(middle, shift, room)


def smoothest_route(goals: Goals, outputs: Floats) -> Floats:
    """Return a reference from the present `outputs` on. Of two boxes, it takes those that jump least."""
    route = goals.middle.copy()
    for channel in np.flatnonzero(goals.shift.any(axis=0)):
        steps = np.isfinite(goals.room[:, channel])
        ends = [(0.0, [float(outputs[channel])])]  # the best route to each box so far, and its cost
        lower = route[steps, channel]
        for boxes in np.column_stack([lower, lower + goals.shift[steps, channel]]).tolist():
            ends = [min((cost + (y - path[-1]) ** 2, [*path, y]) for cost, path in ends) for y in boxes]
        route[steps, channel] = min(ends)[1][1:]
    return route
