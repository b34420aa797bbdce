"""Draw learning curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from .checkpoint import Point


def draw_curves(axes: Axes, curves: Sequence[tuple[str, str, Sequence[Point]]]) -> None:
    """Draw the selection return of each (label, colour, points) against steps."""
    labelled, returns = set(), []
    for label, colour, points in curves:
        values = [point.selection_return for point in points]
        steps = [point.steps for point in points]
        axes.plot(steps, values, color=colour, lw=1.5, label=None if label in labelled else label)
        labelled.add(label)
        returns += values
    if max(returns) < 0 and min(returns) < 20 * max(returns):  # costs that fall by orders of magnitude
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(-max(returns))), subs=range(2, 10))
    axes.set(xlabel="env steps", ylabel="mean return")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="lower right")
