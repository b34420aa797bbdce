"""Draw learning curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import EngFormatter, FixedLocator, NullLocator

from .checkpoint import Point

LEGEND_WIDTH = 48  # characters in a line. It stands below the axes, since curves may run anywhere in them


def draw_curves(
    axes: Axes, curves: Sequence[tuple[str, str, Sequence[Point]]], log_steps: bool = False
) -> None:
    """Draw the selection return of each (label, colour, points) against steps.

    Curves that share a label are training seeds: a line shows their mean, and a band their range.
    """
    means: list[float] = []
    for label, colour in dict.fromkeys(curve[:2] for curve in curves):
        runs = [np.array([(p.steps, p.selection_return) for p in c[2]]).T for c in curves if c[0] == label]
        steps = min(runs, key=lambda run: run[0, -1])[0]
        steps = steps[steps > 0] if log_steps else steps
        returns = np.array([np.interp(steps, *run) for run in runs])
        axes.fill_between(steps, returns.min(axis=0), returns.max(axis=0), color=colour, alpha=0.2, lw=0)
        axes.plot(steps, returns.mean(axis=0), ".-" if len(steps) < 10 else "-", color=colour, label=label)
        means += returns.mean(axis=0).tolist()
    if means and max(means) < 0 and min(means) < 20 * max(means):  # costs that fall by orders of magnitude
        axes.set_yscale("symlog", linthresh=-max(means) / 10)
        label_log_axis(axes.yaxis, min(means) / max(means))
    if log_steps:
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel="env steps", ylabel="mean return")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    columns = max(LEGEND_WIDTH // max(len(curve[0]) for curve in curves), 1) if curves else 1
    axes.legend(
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.22),
        ncols=columns,
        fontsize=9,
        columnspacing=1,
    )


def label_log_axis(axis: Axis, ratio: float, *, negative: bool = True) -> None:
    """Label a log axis with plain numbers, more densely if its ends' `ratio` is small.

    With `negative` they read as negative, whether the axis holds the values or their sizes.
    """
    multiples = (
        (1, 1.5, 2, 3, 5, 7) if ratio < 5 else (1, 2, 5) if ratio < 100 else (1, 3) if ratio < 3000 else (1,)
    )
    sign = -1 if max(axis.get_data_interval()) < 0 else 1
    ticks = [sign * multiple * 10.0**power for power in range(-9, 10) for multiple in multiples]
    axis.set_major_locator(FixedLocator(sorted(ticks)))
    axis.set_major_formatter(lambda value, _: f"{'−' * negative}{abs(value):,.9g}")
    axis.set_minor_locator(NullLocator())
