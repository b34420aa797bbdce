"""The paper's scalar case: one box, one likelihood, and the estimate creeping to its closed form."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nuvcontrol import Box, Gaussian, LinearSystem, Problem
from nuvcontrol.arrays import Floats
from nuvcontrol.modelling.passes import Pass, Trace

from ..plots.style import BLUE, GREEN, INK, ORANGE, PURPLE, WALL
from .film import blank_figure
from .progress import Progress


def scalar_problem(
    mean: float = 3.0, variance: float = 1.0, lower: float = -1.0, upper: float = 1.0, gamma: float = 1.1
) -> Problem:
    """Return the estimation of x from the likelihood N(x; mean, variance) under a box prior."""
    return Problem(LinearSystem(0, 1), 0, 1, inputs=[Gaussian(mean, variance), Box(lower, upper, gamma)])


def is_scalar(problem: Problem) -> bool:
    if problem.horizon * problem.system.n_inputs != 1 or not len(problem.priors) == len(problem.inputs) == 2:
        return False
    likelihood, box = _split(problem)
    return isinstance(likelihood, Gaussian) and isinstance(box, Box) and likelihood.variance.item() < np.inf


def _split(problem: Problem) -> list[Any]:
    return sorted(problem.inputs, key=lambda prior: isinstance(prior, Box))


class ScalarScene:
    def __init__(self, problem: Problem, trace: Trace) -> None:
        likelihood, box = _split(problem)
        self.index = problem.priors.index(box)
        self.mean, self.variance = likelihood.mean.item(), likelihood.variance.item()
        self.lower, self.upper = box.lower.item(), box.upper.item()
        self.penalty = np.inf if box.gamma is None else 2 * box.gamma.item()
        reach = self.penalty * self.variance
        closed_form = self.mean + np.clip(
            np.clip(self.mean, self.lower, self.upper) - self.mean, -reach, reach
        )

        deviation = self.variance**0.5
        edges = [edge for edge in (self.lower, self.upper) if abs(edge - closed_form) <= 20 * deviation]
        landmarks = [*edges, self.mean, closed_form]
        self.x = np.linspace(min(landmarks) - 1.5 * deviation, max(landmarks) + 2.5 * deviation, 1500)
        self.figure = blank_figure()
        mosaic = [["bells", "estimate"], ["costs", "deviation"]]
        axes = self.figure.subplot_mosaic(mosaic, width_ratios=[2, 1])  # type: ignore[arg-type]
        self.bells, self.costs = axes["bells"], axes["costs"]
        self._draw_bells()
        self._draw_costs(closed_form)

        estimates = [made.u.item() for made in trace.passes]
        deviations = [made.messages[self.index].deviation.item() for made in trace.passes]
        self.charts = [
            Progress(axes["estimate"], "The estimate of x", trace.passes, estimates, BLUE, log=False),
            Progress(
                axes["deviation"], "The message's deviation σ", trace.passes, deviations, PURPLE, log=True
            ),
        ]
        label = f"the paper's closed form, {closed_form:.4g}"
        axes["estimate"].axhline(closed_form, color=INK, lw=1, ls=(0, (5, 3)), label=label)
        axes["estimate"].legend(loc="center right")

    def _draw_bells(self) -> None:
        bell = _bell(self.x, self.mean, self.variance)
        self.bells.fill_between(self.x, bell, color=ORANGE, alpha=0.15, lw=0)
        self.bells.plot(self.x, bell, color=ORANGE)
        title = "As probabilities: the box sends a Gaussian, and the estimate is the peak of the product"
        self.bells.set(title=title, ylim=(0, 1.3), yticks=[])
        self._frame(self.bells, {"likelihood": ORANGE, "the box's message": PURPLE, "their product": BLUE})

    def _draw_costs(self, closed_form: float) -> None:
        misfit = (self.x - self.mean) ** 2 / (2 * self.variance)
        self.costs.plot(self.x, misfit, color=ORANGE)
        top = 2.5 * ((closed_form - self.mean) ** 2 / (2 * self.variance) + 1)
        self.costs.plot(self.x, np.minimum(self._box_cost(self.x), 1e3 * top), color=GREEN, lw=3)
        title = "As costs: the message is a parabola that replaces the box"
        self.costs.set(title=title, ylim=(-0.05 * top, 1.2 * top), xlabel="x", ylabel="cost")
        self._frame(self.costs, {"likelihood": ORANGE, "the box": GREEN, "its message": PURPLE})

    def _frame(self, axes: Axes, colours: dict[str, str]) -> None:
        for outside in self.x <= self.lower, self.x >= self.upper:
            axes.fill_between(self.x, *axes.get_ylim(), where=outside, color=WALL, alpha=0.5, lw=0, zorder=0)
        axes.set_xlim(self.x[0], self.x[-1])
        lines = [Line2D([], [], color=colour) for colour in colours.values()]
        axes.legend(lines, colours, loc="upper center", ncols=3, frameon=True, framealpha=1, edgecolor="none")

    def _box_cost(self, x: Floats) -> Floats:
        distance = np.abs(x - np.clip(x, self.lower, self.upper))
        return np.where(distance > 0, self.penalty, 0.0) * distance

    def draw(self, passes: list[Pass]) -> list[Artist]:
        estimate, message = passes[-1].u.item(), passes[-1].messages[self.index]
        mean, variance = message.mean.item(), message.deviation.item() ** 2
        drawn = [artist for chart in self.charts for artist in chart.draw(passes)]
        spikes = [estimate, mean] if variance > 0 else []  # they must not fall between the points
        x = np.sort(np.append(self.x, spikes))
        if variance > 0:
            bell, joint = _bell(x, mean, variance), 1 / (1 / variance + 1 / self.variance)
            parabola = (x - mean) ** 2 / (2 * variance)
            near = parabola < 1e3 * self.costs.get_ylim()[1]
            lift = np.max((self._box_cost(x) - parabola)[near]) if self.penalty < np.inf else 0.0
            drawn += [
                self.bells.fill_between(x, bell, color=PURPLE, alpha=0.2, lw=0),
                *self.bells.plot(x, bell, color=PURPLE),
                *self.bells.plot(x, _bell(x, estimate, joint), color=BLUE),
                *self.costs.plot(
                    x, np.minimum(parabola + lift, 1e3 * self.costs.get_ylim()[1]), color=PURPLE
                ),
            ]
        drawn += self.bells.plot(estimate, 1, "o", color=BLUE, mec="white", ms=11)
        return [*drawn, self.costs.axvline(estimate, ymax=0.85, color=BLUE, lw=1, ls=":")]


def _bell(x: Floats, mean: float, variance: float) -> Floats:
    """Return a Gaussian whose peak is 1."""
    return np.exp(-((x - mean) ** 2) / (2 * variance))
