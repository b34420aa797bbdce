"""The comparison's figures."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..controllers import REGISTRY, make_controller
from ..files import atomic
from ..training.checkpoint import Point
from ..training.curves import draw_curves, label_log_axis
from .episodes import Episode
from .statistics import Row
from .study import make_env
from .tables import blocks

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = {
    "nuv": "#0072b2",
    "nuv-reweighted": "#56b4e9",
    "ppo": "#d55e00",
    "ppo-nominal": "#e69f00",
    "ppo-noisy": "#d55e00",
    "dqn": "#cc79a7",
    "sac": "#cc79a7",
    "classical": "#009e73",
    "random": "#8a8f98",
}


def colour(controller: str) -> str:
    return COLOURS.get(controller, "#3b3f46" if controller in REGISTRY else "#7048c8")


def save_plots(rows: Sequence[Row], episodes: Sequence[Episode], folder: Path) -> dict[str, bytes]:
    """Write each figure as a PNG and a PDF, and return the PNGs by name."""
    figures = {
        "returns": _by_block(rows, lambda axes, block: _returns(axes, block, episodes)),
        "times": _by_block(rows, _times),
        "learning": _learning(episodes),
    }
    pictures = {}
    for name, figure in figures.items():
        if figure is not None:
            for suffix in ("png", "pdf"):
                with atomic(folder / f"{name}.{suffix}") as scratch:
                    figure.savefig(scratch, dpi=120)
                figure.set_layout_engine("none")  # laying out once is enough, and it is the slow part
            pictures[name] = (folder / f"{name}.png").read_bytes()
    return pictures


def _grid(count: int, columns: int, height: float) -> tuple[Figure, Iterator[Axes]]:
    lines = -(-count // columns)
    figure = Figure(figsize=(11 if count > 1 else 6.5, height * lines))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.1)
    return figure, (figure.add_subplot(lines, min(columns, count), i + 1) for i in range(count))


def _by_block(rows: Sequence[Row], draw: Callable[[Axes, list[Row]], None]) -> Figure:
    """Return a panel for each task and difficulty, with a line in it for each controller."""
    groups = blocks(rows)
    figure, panels = _grid(len(groups), 2, 1.0 + 0.27 * max(len(block) for *_, block in groups))
    for axes, (task, difficulty, block) in zip(panels, groups, strict=True):
        draw(axes, block)
        names = [row.cell.controller for row in block]
        labels = [name if len(name) <= 24 else "…" + name[-23:] for name in names]
        axes.set_yticks(range(len(block)), labels, parse_math=False)
        axes.set_ylim(len(block) - 0.5, -0.5)
        axes.set_title(f"{task}, {difficulty}", loc="left", fontsize=11, fontweight="bold")
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x", alpha=0.25)
    return figure


def _returns(axes: Axes, block: list[Row], episodes: Sequence[Episode]) -> None:
    """Draw every episode, and the mean with its interval. Costs of very different sizes get a log scale."""
    returns = [
        np.array([e.total_reward for e in episodes if e.total_reward is not None and e.cell == row.cell])
        for row in block
    ]
    pooled = np.concatenate(returns)
    costs = pooled.size > 0 and pooled.max() < 0 and pooled.min() < 20 * pooled.max()
    sign, rng = -1 if costs else 1, np.random.default_rng(0)
    for y, (row, values) in enumerate(zip(block, returns, strict=True)):
        ink = colour(row.cell.controller)
        axes.plot(
            sign * values, y + rng.uniform(-0.28, 0.28, len(values)), ".", ms=4, color=ink, alpha=0.35, mew=0
        )
        if row.mean is not None:
            value, *ends = (sign * end for end in row.mean if end is not None)
            axes.plot(ends, [y] * len(ends), color=ink, lw=3, solid_capstyle="butt")
            axes.plot(value, y, "o", color=ink, mec="white", ms=8)
    axes.set_xlabel("return (better →)")
    if costs:
        axes.set_xscale("log")
        axes.invert_xaxis()
        label_log_axis(axes.xaxis, 1, pooled.min() / pooled.max())


def _times(axes: Axes, block: list[Row]) -> None:
    for y, row in enumerate(block):
        if row.median_seconds and row.p99_seconds:
            span, ink = [1e6 * row.median_seconds, 1e6 * row.p99_seconds], colour(row.cell.controller)
            axes.plot(span, [y, y], "-|", color=ink, lw=1.5, ms=8)
            axes.plot(span[0], y, "o", color=ink, mec="white", ms=8)
    axes.set(xscale="log", xlabel="µs per action: median ● to 99th percentile |")


def _learning(episodes: Sequence[Episode]) -> Figure | None:
    """Return the learning curve of every agent that took part and has one, by task."""
    agents = {(e.cell, e.training_seed): e for e in episodes if e.training_seed is not None and not e.error}
    curves: dict[str, dict[tuple[str, int | None], tuple[str, str, list[Point]]]] = {}
    for (cell, seed), episode in agents.items():
        env = make_env(cell.task, cell.difficulty)
        record = getattr(
            make_controller(cell.controller, env, task=cell.task, seed=episode.seed), "training", {}
        )
        if "curve" in record:
            name = record["settings"]["algo"] if cell.controller in REGISTRY else Path(cell.controller).stem
            label = f"{name} on {episode.trained_on}".replace("$", r"\$").lstrip("_")
            ink = colour(cell.controller if name != "ppo" else f"ppo-{episode.trained_on}")
            curves.setdefault(cell.task, {})[label, seed] = (
                label,
                ink,
                [*itertools.starmap(Point, record["curve"])],
            )
    if not curves:
        return None
    figure, panels = _grid(len(curves), 3, 3.2)
    for axes, (task, lines) in zip(panels, curves.items(), strict=True):
        draw_curves(axes, list(lines.values()))
        axes.set_title(task, loc="left", fontsize=11, fontweight="bold")
    return figure
