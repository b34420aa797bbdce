"""Detect unboundedness, by a search for a recession direction along which the cost falls.

A feasible convex problem is unbounded if and only if some direction d obeys the dynamics from a zero state,
leaves every square unchanged, points out of no hard bound, and has Σ price × d + Σ weight × (its outward
part) < 0. The steepest such direction solves a linear program: the same problem, with x0, the disturbance and
every finite bound at zero, and the inputs within ±1. Only `Linear` prices can make its optimum negative.

Reference: Rockafellar, "Convex Analysis", Princeton University Press, 1970, sections 8 and 27.
"""

import numpy as np

from ...modelling.plan import Status
from ..core.postsolve import evaluate_plan
from ..core.scaling import INFINITE_BOUND
from ..data import ProblemData
from ..table import (
    CUSTOM,
    FACE,
    FIELDS,
    INTERVAL,
    KIND,
    LEVELS,
    LINEAR,
    PENALTY,
    ROW,
    SHIFT,
    SQUARE,
    STEP,
    A,
    B,
)
from .interior_point import solve_interior_point
from .solve import DEFAULT_ITERATIONS

MIN_DESCENT = 1e-6  # of Σ |price × d|. A smaller fall in the cost may be rounding
AT_LIMIT = 0.99  # a true direction can be scaled up, so one of its inputs is this close to ±1


class Unbounded(ValueError):
    """The cost can fall without end."""


def refuse_unbounded(data: ProblemData) -> None:
    """Raise a ValueError that names an input, if the cost can fall without end."""
    priced = data.table[KIND] == LINEAR
    if not priced.any():
        return
    recession = data.table.copy()
    fixed = np.isin(recession[KIND], (LEVELS, CUSTOM)) | (recession[KIND] == SQUARE) & (recession[B] > 0)
    bounded = ~priced & (recession[KIND] != SQUARE) | fixed
    recession[A, bounded] = np.where(fixed | (recession[A] > -INFINITE_BOUND), 0.0, -np.inf)[bounded]
    recession[B, bounded] = np.where(fixed | (recession[B] < INFINITE_BOUND), 0.0, np.inf)[bounded]
    recession[KIND, bounded], recession[SHIFT], recession[PENALTY, fixed] = INTERVAL, 0.0, np.inf
    recession[PENALTY, data.table[KIND] >= FACE] = 0.0  # there is a way round an obstacle
    box = np.zeros((FIELDS, len(data.w) * data.m))
    box[STEP], channel = np.divmod(np.arange(box.shape[1]), data.m)
    box[KIND], box[ROW], box[A], box[B], box[PENALTY] = INTERVAL, data.n + channel, -1.0, 1.0, np.inf
    homogeneous = data._replace(x0=0 * data.x0, u0=0 * data.u0, w=0 * data.w).with_table(
        np.hstack([recession, box])
    )

    direction = solve_interior_point(homogeneous, DEFAULT_ITERATIONS).outcome
    values = evaluate_plan(homogeneous, direction.u, direction.x, Status.FEASIBLE)[1][: len(priced)]
    turnover = np.abs(recession[A, priced] * values[priced]).sum()
    size = np.abs(direction.u)
    if direction.feasible and size.max() > AT_LIMIT and direction.cost < -MIN_DESCENT * turnover:
        step, channel = np.argwhere(size > AT_LIMIT)[0]
        way = "grows" if direction.u[step, channel] > 0 else "falls"
        raise Unbounded(
            f"the problem is unbounded: its Linear prices pay ever more as input {channel} {way} at step "
            f"index {step}; bound it with a Box, or give it a cost that outgrows the price"
        )
