"""The comparison's figures."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ..plots.style import TRUETYPE
from ..storage.files import atomic
from ..training.checkpoint import read_curve
from ..training.curves import draw_curves, label_log_axis
from .description import Curve, Description
from .episodes import Episode
from .statistics import Estimate, Row, grouped
from .tables import Block, blocks

WIDE, SINGLE, NARROW = 11, 6.5, 4.6  # inches: several panels across, one alone, and one on a phone
MOST_ON_A_PHONE = 24  # panels; a WebP can be only so high
MARKERS = "os^Dv<>P"

# Okabe and Ito's colours, and then those of Paul Tol's that differ most from them. Both sets are made for
# readers with colour blindness.
BLUE, SKY, GREEN, ORANGE, RED, PINK = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
BLACK, GREY, INDIGO, WINE, SAND, PINE = "#000000", "#8a8f98", "#332288", "#882255", "#ddcc77", "#225522"
COLOURS = {
    "nuv": BLUE,
    "nuv-rewards": SKY,
    "nuv-learning": BLACK,
    "ppo": RED,
    "sac": PINK,
    "classical": GREEN,
    "ppo-nominal": ORANGE,
    "nuv-reweighted": INDIGO,
    "dqn": WINE,
    "random": GREY,
}
SPARE = (BLUE, RED, BLACK, SKY, ORANGE, GREEN, INDIGO, WINE, PINK, SAND, GREY, PINE)

Palette = Mapping[str, str]


def palette(controllers: Iterable[str]) -> dict[str, str]:
    """Give each controller a colour of its own. Ours keep theirs from figure to figure."""
    names = list(dict.fromkeys(controllers))
    colours = {name: COLOURS[name] for name in names if name in COLOURS}
    others = [name for name in names if name not in colours]
    free = [colour for colour in SPARE if colour not in colours.values()]
    free += map(
        to_hex, matplotlib.colormaps["cividis"](np.linspace(0.1, 0.9, max(len(others) - len(free), 0)))
    )
    return colours | dict(zip(others, free, strict=False))


def _palette_of(rows: Iterable[Row], curves: Iterable[Curve] = ()) -> Palette:
    return palette([*(row.cell.controller for row in rows), *(curve.like for curve in curves)])


class Picture(NamedTuple):
    """A figure as a PNG, and with its panels in one column as a WebP, for a phone."""

    wide: bytes
    narrow: bytes = b""


class Panels(NamedTuple):
    """What draws each panel of a figure, how many go side by side, and their height in inches."""

    drawers: list[Callable[[Axes], None]]
    columns: int
    height: float

    def figure(self, columns: int, width: float) -> Figure:
        lines = -(-len(self.drawers) // columns)
        figure = Figure(figsize=(width, self.height * lines))
        figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.1)
        for i, draw in enumerate(self.drawers):
            draw(figure.add_subplot(lines, columns, i + 1))
        return figure


def save_plots(
    rows: Sequence[Row], episodes: Sequence[Episode], description: Description, folder: Path
) -> dict[str, Picture]:
    """Write each figure as a PNG and a PDF, and return them by name."""
    figures = {
        "returns": returns_panels(rows, episodes),
        "times": _by_block(rows, _times),
        "sweep": sweep_panels(rows),
        "learning": learning_panels(description.curves, rows),
    }
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False, **TRUETYPE}):
        pictures = {name: _save(panels, folder / name) for name, panels in figures.items() if panels.drawers}
    if not description.rows and (kept := folder / "learning.png").is_file():  # its journal has no curves
        pictures["learning"] = Picture(kept.read_bytes())
    return pictures


def _save(panels: Panels, stem: Path) -> Picture:
    columns = min(panels.columns, len(panels.drawers))
    figure = panels.figure(columns, WIDE if columns > 1 else SINGLE)
    for suffix in (".png", ".pdf"):
        with atomic(stem.with_suffix(suffix)) as scratch:
            figure.savefig(scratch, dpi=120)
        figure.set_layout_engine("none")  # laying out once is enough, and it is the slow part
    narrow = io.BytesIO()
    if columns > 1 and len(panels.drawers) <= MOST_ON_A_PHONE:
        panels.figure(1, NARROW).savefig(narrow, format="webp", dpi=130, pil_kwargs={"quality": 90})
    return Picture(stem.with_suffix(".png").read_bytes(), narrow.getvalue())


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text if len(text) <= 48 else "…" + text[-47:], loc="left", fontsize=11, fontweight="bold")


def _short(name: str) -> str:
    return name if len(name) <= 24 else "…" + name[-23:]


def _by_block(rows: Sequence[Row], draw: Callable[[Axes, list[Row], Palette], None]) -> Panels:
    """Return a panel for each task and setting, with a line in it for each controller."""
    colours = _palette_of(rows)

    def panel(block: Block, axes: Axes) -> None:
        draw(axes, block.rows, colours)
        axes.set_yticks(range(len(block.rows)), [_short(row.cell.controller) for row in block.rows])
        axes.set_ylim(len(block.rows) - 0.5, -0.5)
        _title(axes, block.title)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x", alpha=0.25)

    groups = blocks(rows)
    height = 1.0 + 0.27 * max(len(block.rows) for block in groups)
    return Panels([partial(panel, block) for block in groups], 2, height)


def returns_panels(rows: Sequence[Row], episodes: Sequence[Episode]) -> Panels:
    return _by_block(rows, partial(_returns, episodes=episodes))


def _returns(axes: Axes, block: list[Row], colours: Palette, episodes: Sequence[Episode]) -> None:
    """Draw every episode, and the mean with its interval. Costs of very different sizes get a log scale."""
    finished = [episode for episode in episodes if episode.total_reward is not None]
    returns = [
        np.array([e.total_reward for e in finished if e.key == (row.cell, row.sweep)]) for row in block
    ]
    pooled = np.concatenate(returns)
    costs = pooled.size > 0 and pooled.max() < 0 and pooled.min() < 20 * pooled.max()
    sign, rng = -1 if costs else 1, np.random.default_rng(0)
    for y, (row, values) in enumerate(zip(block, returns, strict=True)):
        ink = colours[row.cell.controller]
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
        label_log_axis(axes.xaxis, pooled.min() / pooled.max())


def _times(axes: Axes, block: list[Row], colours: Palette) -> None:
    for y, row in enumerate(block):
        if row.median_seconds and row.p99_seconds:
            span, ink = [1e6 * row.median_seconds, 1e6 * row.p99_seconds], colours[row.cell.controller]
            axes.plot(span, [y, y], "-|", color=ink, lw=1.5, ms=8)
            axes.plot(span[0], y, "o", color=ink, mec="white", ms=8)
    axes.set(xscale="log", xlabel="µs per action: median ● to 99th percentile |")
    _label_times(axes.xaxis)


def _label_times(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    label_log_axis(axis, high / max(low, 1e-3), negative=False)


def sweep_panels(rows: Sequence[Row]) -> Panels:
    """Return, for each task and difficulty, the return, the success and the time against the swept value."""
    groups = grouped((row for row in rows if row.sweep), lambda row: (row.cell.task, row.cell.difficulty))
    drawers = [_sweep_return, _sweep_success, _sweep_time]
    if all(row.success is None for row in rows):
        drawers.remove(_sweep_success)
    colours = _palette_of(rows)
    return Panels(
        [partial(draw, own, colours) for own in groups.values() for draw in drawers], len(drawers), 3.0
    )


def _sweep_return(rows: list[Row], colours: Palette, axes: Axes) -> None:
    means = [row.mean.value for row in rows if row.mean]
    ends = [end for row in rows for end in row.mean or () if end is not None]
    costs = bool(means) and max(ends) < 0 and min(means) < 10 * max(means)
    _against_sweep(axes, rows, colours, lambda row: row.mean, -1 if costs else 1)
    if costs:
        axes.set_yscale("log")
        axes.invert_yaxis()
        label_log_axis(axes.yaxis, min(means) / max(means))
    axes.set_ylabel("mean return")
    names = [line.get_label() for line in axes.lines]
    axes.legend(axes.lines, [_short(str(name)).lstrip("_") for name in names], frameon=False, fontsize=9)
    _title(axes, f"{rows[0].cell.task}, {rows[0].cell.difficulty}")


def _sweep_success(rows: list[Row], colours: Palette, axes: Axes) -> None:
    _against_sweep(axes, rows, colours, lambda row: row.success, 100)
    axes.set(ylabel="success, %", ylim=(-4, 104))


def _sweep_time(rows: list[Row], colours: Palette, axes: Axes) -> None:
    def times(row: Row) -> Estimate | None:
        return (
            Estimate(row.median_seconds, row.median_seconds, row.p99_seconds) if row.median_seconds else None
        )

    _against_sweep(axes, rows, colours, times, 1e6)
    axes.set(ylabel="µs per action: median to p99", yscale="log")
    _label_times(axes.yaxis)


def _against_sweep(
    axes: Axes, rows: list[Row], colours: Palette, read: Callable[[Row], Estimate | None], scale: float
) -> None:
    """Draw a line with its band for each controller."""
    places = _sweep_axis(axes, list(dict.fromkeys(row.sweep for row in rows)))
    for i, name in enumerate(dict.fromkeys(row.cell.controller for row in rows)):
        points = [
            (places[row.sweep], *(read(row) or [None] * 3)) for row in rows if row.cell.controller == name
        ]
        x, value, low, high = np.array(sorted(points, key=lambda point: point[0]), dtype=float).T
        axes.fill_between(x, scale * low, scale * high, color=colours[name], alpha=0.15, lw=0)
        axes.plot(x, scale * value, marker=MARKERS[i % len(MARKERS)], ms=4.5, color=colours[name], label=name)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _sweep_axis(axes: Axes, sweeps: list[str]) -> dict[str, float]:
    """Return each swept value's place: to scale if they are numbers that would not crowd, or else in turn."""
    texts = [sweep.partition("=")[2] for sweep in sweeps]
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        places = np.arange(len(texts), dtype=float)
    else:
        gaps = np.diff(np.sort(numbers))
        to_scale = np.isfinite(numbers).all() and (gaps >= gaps.sum() / 10).all()
        places = numbers if to_scale else numbers.argsort().argsort().astype(float)
    axes.set_xticks(places, map(_short, texts), rotation=45 if len("".join(texts)) > 28 else 0)
    axes.set_xlabel(sweeps[0].partition("=")[0])
    return dict(zip(sweeps, places.tolist(), strict=True))


def learning_panels(curves: Sequence[Curve], rows: Sequence[Row] = ()) -> Panels:
    """Return, for each task and difficulty on which agents were trained, their returns against env steps."""

    def panel(own: list[Curve], axes: Axes) -> None:
        lines = [(c.label.lstrip("_"), _palette_of(rows, curves)[c.like], read_curve(c.points)) for c in own]
        draw_curves(axes, lines, log_steps=True)
        _title(axes, f"{own[0].task}, {own[0].difficulty}".removesuffix(", "))

    groups = grouped(curves, lambda curve: (curve.task, curve.difficulty))
    return Panels([partial(panel, own) for own in groups.values()], 2, 3.0)
