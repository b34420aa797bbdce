"""Film the controllers side by side on one seed."""

import io
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..controllers import make_controller
from ..video import Frame, write_video
from .episodes import failure, seed_globals
from .study import Cell, make_env

FPS, FRAMES = 10, 75  # at most; longer episodes skip steps
WIDTH, HEIGHT, CAPTION, GAP = 480, 270, 28, 6
BACKGROUND, INK, GOOD, BAD = "#161b26", "#f2f4f8", "#7ddc9a", "#ff8f85"


class Film(NamedTuple):
    task: str
    difficulty: str
    mp4: bytes
    poster: bytes  # a JPEG


class Panel:
    """One controller's episode, stepped on demand."""

    def __init__(self, cell: Cell, seed: int) -> None:
        self.name, self.total, self.outcome = cell.controller, 0.0, ""
        self.env = make_env(cell.task, cell.difficulty, "rgb_array")
        self.obs, _ = self.env.reset(seed=seed)
        self.picture: Image.Image | None = None
        try:
            self.controller = make_controller(cell.controller, self.env, task=cell.task, seed=seed)
            getattr(self.controller, "reset", lambda: None)()
        except (Exception, SystemExit) as error:
            self.outcome = failure(error).partition(":")[0]

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            if self.outcome:
                return
            self.picture = None
            try:
                self.obs, reward, terminated, truncated, info = self.env.step(self.controller(self.obs))
            except (Exception, SystemExit) as error:
                self.outcome = failure(error).partition(":")[0]
                return
            self.total += float(reward)
            if terminated or truncated:
                self.outcome = "success" if info["is_success"] else "crashed" if terminated else "violated"

    def draw(self) -> Image.Image:
        if self.picture is None:
            scene = Image.fromarray(np.asarray(self.env.render()))
            self.picture = Image.new("RGB", (WIDTH, CAPTION + HEIGHT), BACKGROUND)
            self.picture.paste(scene.reduce(scene.width // WIDTH), (0, CAPTION))
            pen, font = ImageDraw.Draw(self.picture), ImageFont.load_default(17)
            name = self.name if len(self.name) <= 26 else "..." + self.name[-23:]
            pen.text((8, CAPTION / 2), " ".join(name.split()), INK, font, anchor="lm")
            colour = INK if not self.outcome else GOOD if self.outcome == "success" else BAD
            pen.text(
                (WIDTH - 8, CAPTION / 2), f"{self.outcome}   return {self.total:z,.2f}", colour, font, "rm"
            )
        return self.picture


def animate(cells: Sequence[Cell], seed: int) -> Film:
    """Run the cells, which share a task and a difficulty, in step, and film them as one grid."""
    seed_globals(seed)
    panels = [Panel(cell, seed) for cell in cells]
    stride = math.ceil(panels[0].env.get_wrapper_attr("max_steps") / FRAMES)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    pitch = WIDTH + GAP, CAPTION + HEIGHT + GAP
    size = columns * pitch[0] + GAP, math.ceil(len(panels) / columns) * pitch[1]
    grid, poster = Image.new("RGB", size, BACKGROUND), io.BytesIO()

    def frames() -> Iterator[Frame]:
        while not all(panel.outcome for panel in panels) or not poster.tell():
            for i, panel in enumerate(panels):
                panel.advance(stride)
                grid.paste(panel.draw(), (GAP + i % columns * pitch[0], i // columns * pitch[1]))
            if all(panel.outcome for panel in panels):
                grid.save(poster, "JPEG", quality=80)
            yield np.asarray(grid)
        yield from [np.asarray(grid)] * FPS  # hold the outcome for a second

    with tempfile.TemporaryDirectory(prefix="nuvgym-") as folder:
        path = Path(folder, "film.mp4")
        write_video(path, frames(), FPS)
        film = Film(cells[0].task, cells[0].difficulty, path.read_bytes(), poster.getvalue())
    for panel in panels:
        panel.env.close()
    return film
