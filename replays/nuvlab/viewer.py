"""The window in which an episode is watched, played or replayed: the scene, with a line of help below."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from nuvgym.scenes import canvas
from nuvgym.scenes.window import Window

from .playback import Playback
from .rollout import Rollout, roll_out
from .video import Frame

if TYPE_CHECKING:
    from gymnasium import Env

BAR = 32  # pixels
LINGER = 2.0  # seconds for which the last frame stays if nobody has touched a key
REPEAT_DELAY = 0.35  # seconds before a held arrow key steps on by itself
JUMP = 25  # steps


class Screen:
    """A window for one env's frames, which opens when it is first used."""

    def __init__(self, title: str, fps: float) -> None:
        self.title, self.fps = title, fps
        self._caption = ("", "", False)
        self._bar = np.zeros((BAR, canvas.WIDTH, 3), np.uint8)

    @cached_property
    def window(self) -> Window:
        return Window(f"nuvgym: {self.title}", (canvas.WIDTH, canvas.HEIGHT + BAR))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "window" in vars(self):
            self.window.close()

    def show(self, frame: Any, keys: str, status: str = "", alarm: bool = False) -> None:
        if self._caption != (keys, status, alarm):
            self._caption, board = (keys, status, alarm), canvas.Canvas()
            board.box(canvas.PANEL, 0, 0, canvas.WIDTH, BAR)
            board.text(keys, (14, BAR / 2))
            board.text(status, (canvas.WIDTH - 14, BAR / 2), canvas.BAD if alarm else canvas.WHITE, align=1)
            self._bar = board.pixels()[:BAR]
        self.window.show(np.concatenate([frame, self._bar]), self.fps)

    def wait(self, frame: Any, keys: str, status: str, seconds: float = np.inf) -> set[str]:
        """Hold a frame until a key goes down, the window closes or the time is up. Return the keys."""
        pressed: set[str] = set()
        while seconds > 0 and not (pressed or self.window.closed):
            self.show(frame, keys, status)
            _, pressed = self.window.keys()
            seconds -= 1 / self.fps
        return pressed


def watch(env: Env[Any, Any], title: str, run: Callable[[Callable[[int], bool]], Rollout]) -> Rollout:
    """Show `env` while `run` rolls it out with the `watch` that it is given. Closing stops it early."""
    keys = "space: pause; Esc: quit"
    with Screen(title, env.metadata["render_fps"]) as screen:

        def show(step: int) -> bool:
            if not step:
                return True  # the first action may have to be compiled, and a window would freeze meanwhile
            frame = env.render()
            screen.show(frame, keys)
            if "space" in screen.window.keys()[1]:
                while not screen.window.closed and "space" not in screen.wait(frame, keys, "paused"):
                    pass
            return not screen.window.closed

        rollout = run(show)
        screen.wait(env.render(), "Esc: quit", "finished", LINGER)
    return rollout


def play(
    env: Env[Any, Any], title: str, seed: int, speed: float, report: Callable[[Rollout], Any]
) -> Rollout | None:
    """Let a person play episodes until the window is closed. Return the last in which they took a step."""
    base: Any = env.unwrapped
    keys, last = f"{base.controls}; Esc: quit", None
    with Screen(title, speed * env.metadata["render_fps"]) as screen:
        first_keys: set[str] = set()

        def show(step: int) -> bool:
            if step:
                screen.show(env.render(), keys)
            else:
                first_keys.update(screen.wait(env.render(), keys, "any key starts"))
            return not screen.window.closed

        def act(observation: Any) -> Any:
            held, pressed = screen.window.keys()
            action = base.action_from_keys(held, pressed | first_keys)
            first_keys.clear()
            return action

        while not screen.window.closed:
            rollout = roll_out(env, act, seed=seed, name="keyboard", watch=show)
            if len(rollout):
                report(last := rollout)
            pressed: set[str] = set()
            frame = env.render()
            while not (screen.window.closed or pressed & {"return", "enter", "n"}):
                pressed = screen.wait(frame, "Enter: again; n: next seed; Esc: quit", f"seed {seed} is over")
            seed += "n" in pressed
    return last


def browse(playback: Playback, title: str) -> None:
    """Show a replay with pause and stepping. Left alone, it closes soon after the end."""
    keys = "space: pause; left, right: step; down, up: jump; Home, End; Esc: quit"
    paused = touched = False
    held_for = idle = 0.0
    playback.seek(0)
    frame: Frame = playback.frame()
    with Screen(title, playback.fps) as screen:
        while not screen.window.closed and idle < LINGER:
            step, length, departure = playback.position, playback.length, playback.departure
            differs = departure is not None and step >= departure
            status = "differs from the recording, " * differs + "paused, " * paused + f"{step} / {length}"
            screen.show(frame, keys, status, alarm=differs)

            held, pressed = screen.window.keys()
            touched |= bool(pressed)
            held_for = held_for + 1 / screen.fps if held & {"left", "right"} else 0.0
            if held_for > REPEAT_DELAY:
                pressed |= held & {"left", "right"}
            moves = {"left": -1, "right": 1, "down": -JUMP, "up": JUMP, "home": -length, "end": length}
            if "space" in pressed:
                paused = not paused
                goal = 0 if step == length and not paused else step
            elif pressed & moves.keys():
                paused, goal = True, step + sum(moves.get(key, 0) for key in pressed)
            else:
                goal = step + (not paused)
            playback.seek(goal)
            if playback.position != step:
                frame = playback.frame()
            elif step == length:
                paused, idle = True, 0.0 if touched else idle + 1 / screen.fps
