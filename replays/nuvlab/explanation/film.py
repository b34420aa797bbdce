"""Turn a scene into frames, and those into a window, a video or a strip."""

import base64
from bisect import bisect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from nuvcontrol.modelling.passes import Pass, Stage, Trace

from ..plots.panels import TOLERANCE
from ..plots.style import GREY, INK, styled
from ..saving import Track
from ..storage import video
from ..storage.files import StrPath, atomic, check_file

SUFFIXES = (*video.SUFFIXES, ".png")
STRIP = 4  # frames
CAPTIONS = {
    Stage.PLAIN: "Each constraint acts as a Gaussian (a band). Every pass moves and resizes the band, "
    "and where a bound binds it shrinks onto it.",
    Stage.SWEEP: "Each pass makes the discrete choices one step after another, led by the bands. "
    "Where a constraint was violated, its band narrows and pulls harder.",
    Stage.INTERIOR: "Interior-point method (not in the paper): a band shrinks where its bound binds, "
    "and widens where the bound does not matter.",
    Stage.GUIDE: "Relaxation (not in the paper): discrete choices may take values in between, "
    "which estimates the cost-to-go for a beam search.",
    Stage.WARM: "Warm start (not in the paper): the last solution is corrected. "
    "Bounds that bind hold it exactly, and the others do nothing.",
    Stage.BEAM: "Beam search (not in the paper): the most promising sequences of discrete inputs "
    "are extended step by step, and the best is kept.",
}
RESTART = "Restart: the last passes brought no improvement, so the search begins again with new bands."


class Scene(Protocol):
    figure: Figure  # holds all that no pass changes

    def draw(self, passes: list[Pass]) -> list[Artist]:
        """Add what shows the last of these passes to the figure, and return it."""


def blank_figure() -> Figure:
    """Return a figure of 1280 × 720 pixels, with room for the two lines above it."""
    figure = Figure(figsize=(14.4, 8.1), dpi=1280 / 14.4)
    figure.set_layout_engine("constrained", rect=(0.005, 0.005, 0.985, 0.885))
    return figure


class Explanation:
    """The animation of one solve. It has a frame for each recorded pass, and ends on the plan.

    Attributes:
        plan: what `solve` returned.
        passes: for each frame its `number`, `stage`, `u`, `x`, and the `messages` of each prior.
        total: the number of passes that the solve took, with any that it spent on auxiliary problems.
    """

    fps = 6.0

    def __init__(self, trace: Trace, scene: Scene, title: str) -> None:
        self.plan, self.title = trace.plan, title
        self._scene, self._method, self._restarts = scene, trace.method, trace.restarts
        self.total = max(trace.total, self.plan.iterations)
        distances = [np.abs(made.u - self.plan.u).sum() for made in trace.passes]
        self._source = source = trace.passes[len(distances) - 1 - int(np.argmin(distances[::-1]))]
        self.passes = [*trace.passes, source._replace(u=self.plan.u, x=self.plan.x)]

    def __len__(self) -> int:
        return len(self.passes)

    def frame(self, index: int) -> video.Frame:
        """Return one picture, of shape (720, 1280, 3)."""
        index, figure = range(len(self))[index], self._scene.figure
        canvas, background = self._background
        canvas.restore_region(background)
        with styled():
            for artist in [*self._scene.draw(self.passes[: index + 1]), *self._headings(index)]:
                figure.draw_artist(artist)
                artist.remove()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def save(self, path: StrPath, *, track: Track | None = None) -> None:
        """Save a video (.gif, .mp4), or a strip of four frames (.png)."""
        check_file(path, SUFFIXES)
        if Path(path).suffix.lower() == ".png":
            found = [made.number for made in self.passes].index(self._source.number)  # later ones led nowhere
            earlier = np.round(found * np.linspace(0, 1, STRIP)[:-1] ** 1.5).astype(int)
            chosen = np.unique([*earlier, len(self) - 1]).tolist()
            with atomic(path) as scratch:
                imsave(scratch, np.vstack([self.frame(index) for index in chosen]), format="png")
        else:
            frames: Iterator[video.Frame] = map(self.frame, range(len(self)))
            video.write_video(path, track(frames, len(self)) if track else frames, self.fps)

    def show(self) -> None:
        """Play it in a window. Space pauses, and the arrow keys step."""
        from nuvgym.scenes.window import has_display

        from ..windows.viewer import browse

        if not has_display():
            raise ValueError("there is no display to show a window on; save a .gif, .mp4 or .png instead")
        browse(self.title or "explain", self.frame, len(self) - 1, self.fps)

    def _repr_html_(self) -> str:
        gif = video.encode_video(".gif", map(self.frame, range(len(self))), self.fps)
        encoded = base64.b64encode(gif).decode()
        return f'<img alt="One solve, pass by pass" width="960" src="data:image/gif;base64,{encoded}">'

    @cached_property
    def _background(self) -> tuple[Any, Any]:
        canvas = FigureCanvasAgg(self._scene.figure)
        with styled():
            canvas.draw()
        self._scene.figure.set_layout_engine("none")
        for axes in self._scene.figure.axes:
            axes.set_autoscale_on(False)
        return canvas, canvas.copy_from_bbox(self._scene.figure.bbox)

    def _headings(self, index: int) -> list[Artist]:
        made, plan, figure = self.passes[index], self.plan, self._scene.figure
        if index < len(self) - 1:
            heading = f"pass {made.number:,} of {self.total:,}"
            if self._restarts:
                heading += f", attempt {1 + bisect(self._restarts, made.number)} of {1 + len(self._restarts)}"
            caption = RESTART if made.number in self._restarts else CAPTIONS[made.stage]
        else:
            heading = f'the plan after {self.total:,} passes, "{plan.status}"'
            violation = f"violates a constraint by {plan.violation:.2g}"
            caption = f"It costs {plan.cost:.5g} and "
            caption += violation if plan.violation > TOLERANCE else "keeps every hard constraint"
            same = np.array_equal(self._source.u, plan.u)
            caption += f". It {'was found in' if same else 'is nearest to'} pass {made.number:,}, "
            caption += "whose bands are shown."
        name = f"{self.title}, " * bool(self.title) + f'method="{self._method}"'
        return [
            figure.text(0.012, 0.955, f"{name}: {heading}", size=18, weight="bold", color=INK),
            figure.text(0.012, 0.912, caption, size=13, color=GREY),
        ]
