"""Any problem: each signal among its constraints, with the message of every prior on it as a band."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nuvcontrol import Plan, Problem
from nuvcontrol.arrays import Floats, Ints
from nuvcontrol.modelling.guides import Guide
from nuvcontrol.modelling.passes import Pass, Trace

from ..episodes.recording import channel_names
from ..plots.guides import plane
from ..plots.layout import legend_entries
from ..plots.panels import TOLERANCE, draw_plane, draw_signal
from ..plots.style import BLUE, INK, ORANGE, PURPLE, RED, WALL
from .film import blank_figure
from .progress import BEST, Progress, logarithmic

COLOURS = (PURPLE, "#d1499b", "#0f9bb0", "#a3701c")  # of the priors that send messages, in turn
MOST_PANELS, TALLEST_COLUMN = 12, 4
ROOM = 0.3  # above and below a signal, as a share of its range
BROAD = 0.25  # of a panel's height: a band that is everywhere wider than this is drawn paler
FAR = 100.0  # a bound this many times the signal's size is out of view
NARROWEST = 1e-6  # of a panel's height: the least deviation that is told from zero
LETTERS = {"outputs": "y", "states": "x", "inputs": "u", "input_changes": "u"}


class Sender(NamedTuple):
    """One scalar of one prior."""

    prior: int  # its place in `problem.priors`
    column: int | Ints  # one for all its steps, or one for each
    steps: Ints
    offset: Floats | float = 0.0  # taken off before it is drawn

    def message(self, made: Pass) -> tuple[Floats, Floats]:
        mean, deviation = (
            grid[np.arange(len(self.steps)), self.column] for grid in made.messages[self.prior]
        )
        return mean - self.offset, deviation


class Strip(NamedTuple):
    """A panel over time: one channel, or how far a signal is beyond a polyhedron."""

    label: str
    values: Callable[[Any], Floats]  # of anything with .u and .x; NaN where there is none
    guide: Guide | None
    senders: list[Sender]
    held: bool  # it is an input, constant between steps
    face: bool = False  # values above zero are violations


class TrajectoryScene:
    def __init__(self, problem: Problem, trace: Trace, env: Any) -> None:
        self.problem, self.plan, self.figure = problem, trace.plan, blank_figure()
        sending = [i for i in range(len(problem.priors)) if _sends(trace, i)]
        self.colours = {prior: COLOURS[turn % len(COLOURS)] for turn, prior in enumerate(sending)}
        self.plane = plane(problem.guides(), env)
        self.strips = _strips(problem, trace.plan, sending, env, in_plane=self.plane is not None)

        left, right = self.figure.subfigures(1, 2, squeeze=False, width_ratios=[2.6, 1])[0]
        self.panels = self._lay_out(left, env)
        for axes, strip in zip(self.panels, self.strips, strict=True):
            self._draw_strip(axes, strip, trace.passes)
        self.deviations, costs, violations = right.subplots(3)
        logarithmic(self.deviations)
        self.deviations.set(ylim=(NARROWEST / 3, 30), xlim=(0, problem.horizon), xlabel="step k")
        self.deviations.set_title("Band width σ ÷ panel height")
        prices = np.array([problem.price(made.u, made.x) for made in trace.passes])
        steep = prices[:, 0].min() > 0 and prices[:, 0].max() > 30 * prices[:, 0].min()
        self.charts = [
            Progress(costs, "Cost", trace.passes, prices[:, 0], INK, log=steep),
            Progress(violations, "Largest violation", trace.passes, prices[:, 1], RED, log=True),
        ]
        self.best = None if problem.convex else _best_so_far(prices)  # a convex solve needs no search
        for chart in self.charts:
            chart.mark_restarts(trace.restarts)
        self._add_legend(restarts=bool(trace.restarts))

    def _lay_out(self, part: Any, env: Any) -> list[Axes]:
        """Return axes for the strips, in one column or two, beside the plane if there is one."""
        if self.plane:
            beside, part = part.subfigures(1, 2, width_ratios=[1.1, 1])
            self.map = beside.subplots()
            signal = self.plane.signal
            names = channel_names(env, signal, len(getattr(self.problem.guides(), signal)))
            draw_plane(self.map, self.plane, self._path(self.plan), None, None)
            for line in list(self.map.lines):  # the plan has only set the view, and placed moving obstacles
                line.remove()
            self.map.set(xlabel=names[self.plane.channels[0]], ylabel=names[self.plane.channels[1]])
        count = len(self.strips)
        if count <= TALLEST_COLUMN or self.plane:
            heights = [1.0 if strip.held else 1.8 for strip in self.strips]
            grid = part.subplots(count, squeeze=False, sharex=True, height_ratios=heights)
        else:
            grid = part.subplots(-(-count // 2), 2, sharex=True)
        panels = list(grid.T.ravel())
        for spare in panels[count:]:
            spare.remove()
        for lowest in panels[len(grid) - 1], panels[count - 1]:
            lowest.set_xlabel("step k")
            lowest.tick_params(labelbottom=True)
        part.align_ylabels(panels[:count])
        return panels[:count]

    def _draw_strip(self, axes: Axes, strip: Strip, passes: list[Pass]) -> None:
        """Draw the targets and bounds, in a view that holds them and the plan. Far bounds are left out."""
        values = strip.values(self.plan)
        largest = max(np.nanmax(np.abs(strip.values(made))) for made in passes)
        marks = np.zeros(int(strip.face))
        if guide := strip.guide:
            marks = np.concatenate([guide.target, guide.lower, guide.upper, guide.levels])
            draw_signal(axes, values[:0], guide, held=strip.held, violated=None)
        shown = np.append(values, marks[np.abs(marks) < FAR * max(largest, 1.0)])
        low, high = np.nanmin(shown), np.nanmax(shown)
        span = high - low if high - low > NARROWEST * largest else largest or 1.0
        room = span * (ROOM if strip.held or strip.face else ROOM / 4)
        if strip.face:
            axes.axhspan(0, high + room, color=WALL, lw=0)
        axes.set(xlim=(0, self.problem.horizon + 0.5), ylim=(low - room, high + room))
        axes.set_ylabel(strip.label, size=12 if len(self.strips) <= TALLEST_COLUMN else 9)

    def _add_legend(self, restarts: bool) -> None:
        entries: dict[str, Any] = {"this pass": Line2D([], [], color=BLUE)}
        if self.best is not None:
            entries["best so far"] = Line2D([], [], color=BEST, lw=5, alpha=0.5)
        for i, colour in self.colours.items():
            signal = self.problem.clauses[i].place.signal.replace("_", " ")
            swatch = Patch(color=colour, alpha=0.25, lw=0), Line2D([], [], color=colour, lw=1)
            entries[f"{type(self.problem.priors[i]).__name__} on {signal}: mean ± σ"] = swatch
        entries |= legend_entries([*self.panels, *([self.map] if self.plane else [])])
        entries["violation"] = Line2D([], [], color=RED, marker="o", ms=5, ls="")
        if restarts:
            entries["restart"] = Line2D([], [], color=ORANGE, marker="|", ms=10, mew=1.5, ls="")
        self.figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=5 if len(entries) > 6 else 6
        )

    def _path(self, made: Any) -> Floats:
        assert self.plane
        name = {"y": "outputs", "x": "states", "u": "inputs"}[self.plane.signal]
        return _signal(self.problem, name, made)[:, self.plane.channels]

    def draw(self, passes: list[Pass]) -> list[Artist]:
        made = passes[-1]
        drawn = [artist for chart in self.charts for artist in chart.draw(passes)]
        if self.best is not None:
            drawn += self._draw_best(passes, self.best)
        if self.plane:
            path = self._path(made)
            drawn += self.map.plot(*path.T, color=BLUE)
            if 0 < len(due := list(self.plane.faces)) < len(path):
                drawn += self.map.plot(*path[due].T, "o", color=BLUE, mec="white", ms=9)
        for axes, strip in zip(self.panels, self.strips, strict=True):
            for sender in strip.senders:
                drawn += self._draw_message(axes, sender, made)
            drawn += _draw_values(axes, strip, strip.values(made))
        return drawn

    def _draw_best(self, passes: list[Pass], best: Ints) -> list[Artist]:
        """Draw the best pass so far as a broad line behind the present one, and its cost and violation."""
        drawn = [artist for chart in self.charts for artist in chart.draw_best(passes, best)]
        made = passes[best[len(passes) - 1]] if len(passes) <= len(best) else passes[-1]
        style: dict[str, Any] = {"color": BEST, "lw": 5, "alpha": 0.5}
        if self.plane:
            drawn += self.map.plot(*self._path(made).T, **style)
        for axes, strip in zip(self.panels, self.strips, strict=True):
            if not (strip.held or strip.face):
                drawn += axes.plot(np.arange(1, len(made.u) + 1), strip.values(made), **style)
        return drawn

    def _draw_message(self, axes: Axes, sender: Sender, made: Pass) -> list[Artist]:
        """Each step gets a stretch of its own, so that a prior on single steps shows too."""
        (bottom, top), colour = axes.get_ylim(), self.colours[sender.prior]
        mean, deviation = np.full((2, self.problem.horizon), np.nan)
        mean[sender.steps], deviation[sender.steps] = sender.message(made)
        alone = np.isfinite(mean) & ~np.convolve(np.isfinite(mean), [1, 0, 1])[1:-1].astype(bool)
        steps = np.arange(1, len(mean) + 1)
        edges = (steps[:, None] + np.outer(np.where(alone, 3, 1), [-0.5, 0.5])).ravel()
        low, middle, high = (
            np.clip(mean + way * deviation, 2 * bottom - top, 2 * top - bottom).repeat(2)
            for way in (-1, 0, 1)
        )
        share = np.clip(deviation[sender.steps] / (top - bottom), NARROWEST, 20)
        return [
            axes.fill_between(
                edges, low, high, color=colour, alpha=0.08 if (share > BROAD).all() else 0.25, lw=0
            ),
            *axes.plot(edges, middle, color=colour, lw=1),
            *self.deviations.plot(sender.steps + 1, share, ".", color=colour, ms=4),
        ]


def _draw_values(axes: Axes, strip: Strip, values: Floats) -> list[Artist]:
    steps = np.arange(1, len(values) + 1)
    if strip.face:
        drawn, violating = axes.plot(steps, values, "o", color=BLUE, ms=6), values > TOLERANCE
    else:
        drawn = axes.plot(steps, values, color=BLUE, lw=1.6, ds="steps-mid" if strip.held else "default")
        violating = (strip.guide.outside(values) if strip.guide else np.zeros(len(values))) > TOLERANCE
    return [
        *drawn,
        *axes.plot(steps[violating], np.clip(values[violating], *axes.get_ylim()), "o", color=RED, ms=4),
    ]


def _best_so_far(prices: Floats) -> Ints:
    """Return after each pass the index of the cheapest feasible one so far, or of the least violating."""
    ranks = [(violation if violation > TOLERANCE else 0.0, cost) for cost, violation in prices.tolist()]
    return np.array([min(range(count), key=ranks.__getitem__) for count in range(1, len(ranks) + 1)])


def _sends(trace: Trace, prior: int) -> bool:
    return any(np.isfinite(made.messages[prior].deviation).any() for made in trace.passes)


def _signal(problem: Problem, name: str, made: Any) -> Floats:
    if name == "outputs":
        return problem.system.outputs(made.x, made.u)
    if name == "input_changes":
        return np.diff(made.u, axis=0, prepend=problem.previous_input[None])
    return made.x if name == "states" else made.u


def _strips(problem: Problem, plan: Plan, sending: list[int], env: Any, *, in_plane: bool) -> list[Strip]:
    """Return the channels that get messages, the polyhedra, and as room allows other outputs and inputs."""
    guides = problem.guides()
    senders: dict[tuple[str, int], list[Sender]] = {("inputs", j): [] for j in range(len(guides.u))}
    senders |= {} if in_plane else {("outputs", i): [] for i in range(len(guides.y))}
    polyhedra = []
    for i in sending:
        place = problem.clauses[i].place
        if place.directions is not None:
            polyhedra += _nearest_faces(problem, plan, i)
            continue
        for column, channel in enumerate(place.channels.tolist()):
            shown = place.signal == "states" and channel in guides.state_of_output
            key = ("outputs", guides.state_of_output.index(channel)) if shown else (place.signal, channel)
            senders.setdefault(key, []).append(Sender(i, column, place.steps))

    def strip(name: str, channel: int) -> Strip:
        letter = LETTERS[name]
        listed, change = getattr(guides, letter), name == "input_changes"
        label = "Δ " * change + channel_names(env, letter, len(listed))[channel]
        guide = None if change else listed[channel]

        def values(made: Any) -> Floats:
            return _signal(problem, name, made)[:, channel]

        return Strip(label, values, guide, senders[name, channel], held=letter == "u")

    room = (TALLEST_COLUMN + 1 if in_plane else MOST_PANELS) - len(polyhedra[:2])
    kept = sorted(senders, key=lambda key: (not senders[key], key[1]))[:room]
    return polyhedra[:2] + [
        strip(*key) for key in sorted(kept, key=lambda key: (list(LETTERS).index(key[0]), key[1]))
    ]


def _nearest_faces(problem: Problem, plan: Plan, prior: int) -> list[Strip]:
    """Follow, at each step of a polyhedron, the face that the plan ends nearest to."""
    clause: Any = problem.clauses[prior]
    if not hasattr(clause, "upper"):
        return []
    place, rows = clause.place, np.arange(len(clause.place.steps))
    faces = (place.scalars(_signal(problem, place.signal, plan)) - clause.upper).argmax(axis=1)
    offsets = np.broadcast_to(clause.upper, (len(rows), place.width))[rows, faces]
    offsets = np.where(np.isfinite(offsets), offsets, np.nan)

    def beyond(made: Any) -> Floats:
        values = np.full(problem.horizon, np.nan)
        values[place.steps] = place.scalars(_signal(problem, place.signal, made))[rows, faces] - offsets
        return values

    sender = Sender(prior, faces, place.steps, offsets)
    return [Strip("beyond the nearest face", beyond, None, [sender], held=False, face=True)]
