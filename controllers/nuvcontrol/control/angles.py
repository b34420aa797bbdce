"""Angles that have wrapped round, which would mislead a Kalman filter."""

import numpy as np

from ..arrays import Floats
from ..modelling.nonlinear import NonlinearSystem

GRID = np.linspace(0, 1, 17)  # the points at which a line is searched for a jump of h
ZOOMS = 6  # a jump is still there after 16⁶-fold magnification, and a steep slope is not


def unwrapped(
    system: NonlinearSystem, x: Floats, u: Floats, y: Floats, C: Floats, variances: Floats
) -> Floats:
    """Return the innovation y − h(x, u), taken the short way round for an output that wraps.

    No period is given, so it is measured. If going the other way round is shorter, then moving the state so
    that the output goes away from y, by as much as the innovation, meets a jump of h by one period.
    `C` is the derivative of h, and `variances` say how far each state may be off.
    """
    expected = system.outputs(x[None], u[None])[0]
    innovation = y - expected
    far = 2 * abs(innovation) > np.maximum(abs(y), abs(expected))  # the others are within half a turn
    for i in np.flatnonzero(far).tolist():
        direction = variances * C[i]
        if system.has_readout and (slope := C[i] @ direction) > 0:
            jump = _jump(system, x, u, -innovation[i] / slope * direction, i, innovation[i])
            innovation[i] = min(innovation[i], innovation[i] - jump, key=abs)
    return innovation


def _jump(system: NonlinearSystem, x: Floats, u: Floats, move: Floats, output: int, like: float) -> float:
    """Return an output's jump between x and x + move, if it is over half of `like`, and otherwise 0."""
    for _ in range(ZOOMS):
        points = x + np.outer(GRID, move)
        try:
            steps = np.diff(system.outputs(points, np.tile(u, (len(GRID), 1)))[:, output])
        except ValueError:
            return 0.0
        largest = (steps / like).argmax()
        if steps[largest] / like < 0.5:
            return 0.0
        x, move = points[largest], move * GRID[1]
    return float(steps[largest])
