"""A body's way through a plane: where it has been and means to go, and labels that keep clear of both."""

import numpy as np
from numpy.typing import ArrayLike

from nuvcontrol.arrays import Floats

from .canvas import (
    ACTUAL,
    ESTIMATE,
    FILTER,
    GRID,
    HEADER,
    MARGIN,
    MEASURED,
    PANEL,
    PLAN,
    WIDTH,
    Canvas,
    Point,
    mix,
)
from .frame import AXIS
from .moment import Trace
from .parts import runs

ORIGIN = np.array([WIDTH, AXIS + HEADER]) // 2
LABEL_HALF_SIZE = np.array([27, 13])  # pixels, with a little air
# Where a label may stand round its owner, the most natural place first. The pixel rows count downwards.
_BEARINGS = np.array([(0, -1), (0, 1), (1, 0), (-1, 0), (0.8, -0.8), (-0.8, -0.8), (0.8, 0.8), (-0.8, 0.8)])


class Plane:
    """Between positions and pixels, of which `unit` make a distance of 1."""

    def __init__(self, unit: float) -> None:
        self.unit = unit

    def pixels(self, positions: ArrayLike) -> Floats:
        return ORIGIN + np.asarray(positions) * (self.unit, -self.unit)

    def position(self, pixel: Point) -> Floats:
        return (pixel - ORIGIN) / (self.unit, -self.unit)

    def ground(self, canvas: Canvas, left: float, top: float, right: float, bottom: float) -> None:
        """Draw a panel with a grid of unit squares."""
        canvas.box(PANEL, left, top, right, bottom)
        for x in np.arange(ORIGIN[0] % self.unit, right, self.unit).tolist():
            canvas.box(mix(GRID, 0.5), x, top, x + 1, bottom)
        for y in np.arange(ORIGIN[1] % self.unit, bottom, self.unit).tolist():
            canvas.box(mix(GRID, 0.5), left, y, right, y + 1)

    def margins(self, canvas: Canvas, trace: Trace) -> None:
        """Draw a tube round the plan. It belongs below everything else."""
        radii = np.abs(self.pixels(trace.margin) - ORIGIN).max(axis=1)
        discs = np.column_stack([self.pixels(trace.plan), radii])
        between = (discs[1:] + discs[:-1]) / 2  # or a quick body's tube would be a string of beads
        for x, y, radius in np.vstack([discs, between]).tolist():
            if radius >= 1:
                canvas.disc(MARGIN, (x, y), min(radius, 100))

    def path(self, canvas: Canvas, trace: Trace) -> None:
        """Draw a trail that fades with age, what was measured and estimated along it, and the plan."""
        trail = self.pixels(trace.past)
        for age, share in (120, 0.2), (90, 0.4), (60, 0.7), (30, 1):
            canvas.line(mix(ACTUAL, share), trail[-age - 1 :])
        estimated = self.pixels(trace.estimated)
        for run in runs(np.isfinite(estimated[:, 0])):
            canvas.line(ESTIMATE, estimated[run], 1)
        canvas.dots(MEASURED, self.pixels(trace.measured))
        for point in trail[trace.filtered]:
            canvas.ring(FILTER, point, 5, 2)
        canvas.line(PLAN, self.pixels(trace.plan))


def place_label(outline: Floats, in_the_way: Floats) -> Point:
    """Return a place beside an outline, in the frame, whose label covers as few of some pixels as can be."""
    low, high = outline.min(axis=0), outline.max(axis=0)
    places = (low + high) / 2 + _BEARINGS * ((high - low) / 2 + LABEL_HALF_SIZE)
    covered = (np.abs(in_the_way - places[:, None]) < LABEL_HALF_SIZE).all(axis=2).sum(axis=1)
    off_frame = ((places - LABEL_HALF_SIZE < (0, HEADER)) | (places + LABEL_HALF_SIZE > (WIDTH, AXIS))).any(1)
    x, y = places[np.lexsort([covered, off_frame])[0]].tolist()
    return x, y
