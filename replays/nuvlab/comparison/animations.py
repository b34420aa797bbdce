"""Film the controllers side by side on one seed."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ..controllers import seed_globals
from ..environments.recipes import episode_length
from ..interrupts import stop_if_interrupted
from ..storage.video import Frame, encode_video
from .episodes import failure
from .page import Film
from .trials import Trial

FPS, FRAMES = 10, 75  # at most; longer episodes skip steps
WIDTH, HEIGHT, CAPTION, GAP = 480, 270, 28, 6
BACKGROUND, INK, GOOD, BAD = "#161b26", "#f2f4f8", "#7ddc9a", "#ff8f85"


class Panel:
    """One controller's episode, stepped on demand."""

    def __init__(self, trial: Trial, seed: int) -> None:
        self.name, self.total, self.outcome = trial.cell.controller, 0.0, ""
        self.env = trial.recipe.make(draws=True)
        self.picture: Image.Image | None = None
        try:
            self.controller = trial.make_controller(self.env, seed)
            self.obs, _ = self.env.reset(seed=seed)
            getattr(self.controller, "reset", lambda: None)()
        except (Exception, SystemExit) as error:
            self.outcome = failure(error).partition(":")[0]
            self.env.reset(seed=seed)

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
            if (terminated or truncated) and "is_success" not in info:
                self.outcome = "ended"
            elif terminated or truncated:
                self.outcome = "success" if info["is_success"] else "crashed" if terminated else "violated"

    def draw(self) -> Image.Image:
        if self.picture is None:
            scene = Image.fromarray(np.asarray(self.env.render()))
            self.picture = Image.new("RGB", (WIDTH, CAPTION + HEIGHT), BACKGROUND)
            self.picture.paste(_fitted(scene), (0, CAPTION))
            pen, font = ImageDraw.Draw(self.picture), ImageFont.load_default(17)
            name = self.name if len(self.name) <= 26 else "..." + self.name[-23:]
            pen.text((8, CAPTION / 2), " ".join(name.split()), INK, font, anchor="lm")
            colour = INK if self.outcome in ("", "ended") else GOOD if self.outcome == "success" else BAD
            status = f"{self.outcome}   return {self.total:z,.2f}"
            pen.text((WIDTH - 8, CAPTION / 2), status, colour, font, anchor="rm")
        return self.picture


def _fitted(scene: Image.Image) -> Image.Image:
    if scene.size == (2 * WIDTH, 2 * HEIGHT):  # our own scenes, for which this is far quicker
        return scene.reduce(2)
    return ImageOps.pad(scene.convert("RGB"), (WIDTH, HEIGHT), color=BACKGROUND)


def animate(title: str, trials: Sequence[Trial], seed: int) -> Film | None:
    """Run the trials, which share an env, in step, and film them as one grid; if the env draws at all."""
    seed_globals(seed)
    with ExitStack() as envs:
        panels = [Panel(trial, seed) for trial in trials]
        for panel in panels:
            envs.callback(panel.env.close)
        if panels[0].env.render_mode != "rgb_array":
            return None
        try:
            panels[0].draw()
        except Exception:  # it lacks a package for its pictures
            stop_if_interrupted()
            return None
        return _film(title, panels)


def _film(title: str, panels: list[Panel]) -> Film:
    stride = math.ceil((episode_length(panels[0].env) or 1) / FRAMES)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    pitch = WIDTH + GAP, CAPTION + HEIGHT + GAP
    size = columns * pitch[0] + GAP, math.ceil(len(panels) / columns) * pitch[1]
    grid, poster = Image.new("RGB", size, BACKGROUND), io.BytesIO()

    def frames() -> Iterator[Frame]:
        for _ in range(FRAMES):
            for i, panel in enumerate(panels):
                panel.advance(stride)
                grid.paste(panel.draw(), (GAP + i % columns * pitch[0], i // columns * pitch[1]))
            yield np.asarray(grid)
            if all(panel.outcome for panel in panels):
                break
        grid.save(poster, "JPEG", quality=80)
        yield from [np.asarray(grid)] * FPS  # hold the outcome for a second

    return Film(title, encode_video(".mp4", frames(), FPS), poster.getvalue())
