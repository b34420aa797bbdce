"""The windows in which an episode is watched and disturbed, played, or replayed."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gymnasium import Env

from nuvcontrol.control.policies import PlanningPolicy
from nuvgym.scenes.mouse import Hand

from ..episodes.playback import frame_of, frame_rate
from ..episodes.rollout import Rollout, roll_out
from ..storage.video import Frame
from .screen import Screen

LINGER = 2.0  # seconds for which the last frame stays if nobody has touched a key
REPEAT_DELAY = 0.35  # seconds before a held arrow key steps on by itself
JUMP = 25  # steps

AGAIN, NEXT_SEED, ONE_STEP = {"r", "return", "enter"}, {"n"}, {"right", "."}
HELP = "H: help; Esc: quit"

Watch = Callable[[int], bool]


def watch(
    env: Env[Any, Any],
    title: str,
    seed: int,
    roll: Callable[[int, Watch], Rollout],
    policy_for: Callable[[int], Any],
    episodes: int = 1,
) -> Rollout:
    """Show episodes of `env` until the window closes, and return the last in which a step was taken.

    `roll` runs one from a seed, with the controller that `policy_for` has for that seed. So many
    `episodes` follow each other by themselves.
    """
    hand = Hand(env.unwrapped)
    help_lines = _lines(hand.help)
    help_lines += [("Space", "pause"), ("Right", "one step"), ("R", "start again"), ("N", "next seed")]
    with Screen(title, frame_rate(env), help_lines) as screen:
        view, last = _LiveView(env, screen, hand), None
        while True:
            view.begin(policy_for(seed))
            rollout = roll(seed, view.show)
            last = rollout if last is None or len(rollout) else last
            view.linger(goes_on=(episodes := episodes - 1) > 0)
            if screen.window.closed or not view.choice:
                return last
            seed += bool(view.choice & NEXT_SEED)


def _lines(text: str) -> list[tuple[str, str]]:
    """Split "key: effect; key: effect" into lines of the help."""
    return [line.partition(": ")[::2] for line in text.split("; ") if line]


class _LiveView:
    """Holds a running episode back for its frames, and lets keys and the mouse act on it meanwhile."""

    def __init__(self, env: Env[Any, Any], screen: Screen, hand: Hand) -> None:
        self._env, self._screen, self._hand = env, screen, hand
        self._paused = False

    def begin(self, policy: Any) -> None:
        self.choice: set[str] = set()  # the key that asks for another episode
        self._policy, self._due = policy, 0
        self._hand.let_go()

    def show(self, step: int) -> bool:
        """Return once the next step is due, or false if the episode is to stop here."""
        screen, frame = self._screen, None
        if not screen.is_open and not step:
            return True  # the window opens once the first action, which loads the solver, is ready
        while not (self._due or self.choice or screen.window.closed):
            frame = frame_of(self._env) if frame is None else frame
            caption = "" if self._hand.help else f"{screen.title}, step {step}"  # our own scenes say that
            status = "paused" if self._paused else caption
            screen.show(frame, f"{self._hand.help or 'space: pause'}; {HELP}", status)
            self._listen()
            if self._follow_mouse():
                frame = None
        self._due -= 1
        return not (self.choice or screen.window.closed)

    def linger(self, goes_on: bool) -> None:
        """Hold the last frame: for a moment if nobody seems to be there, and else until they choose."""
        screen, frame = self._screen, frame_of(self._env)
        screen.arrow = None
        if goes_on and not self.choice:
            for _ in range(round(screen.fps)):
                screen.show(frame, HELP, "finished")
                self.choice |= screen.listen().pressed & AGAIN
            self.choice = self.choice or NEXT_SEED
        while not self.choice:
            pressed = screen.wait(frame, f"R: again; N: next seed; {HELP}", "finished", LINGER)
            self.choice = pressed & (AGAIN | NEXT_SEED)
            if not pressed:
                return

    def _listen(self) -> None:
        pressed = self._screen.listen().pressed
        self.choice = pressed & (AGAIN | NEXT_SEED)
        self._paused = bool(pressed & ONE_STEP) or self._paused != ("space" in pressed)
        self._due = int(bool(pressed & ONE_STEP)) if self._paused else self._screen.steps_due()

    def _follow_mouse(self) -> bool:
        mouse = self._screen.window.mouse()
        poked = self._hand.follow(mouse)
        self._screen.touched |= bool(mouse.press)
        self._screen.arrow = self._hand.arrow
        if poked and not self._due:
            self._plan_again()
        return poked

    def _plan_again(self) -> None:
        """Show what the controller would do now. A copy plans, since a policy takes each call for a step."""
        base: Any = self._env.unwrapped
        if isinstance(self._policy, PlanningPolicy) and self._policy.env is base:
            with suppress(TypeError, ValueError):  # some other solvers cannot be copied
                copy.deepcopy(self._policy, {id(base): base})(base.observe())


def play(
    env: Env[Any, Any], title: str, seed: int, speed: float, report: Callable[[Rollout], Any]
) -> Rollout | None:
    """Let a person play episodes until the window is closed. Return the last in which they took a step."""
    base: Any = env.unwrapped
    controls = _lines(base.controls)
    taken = {key for keys, _ in controls for key in keys.split("/")}
    help_lines = [*controls, ("P", "pause"), ("Enter", "start again"), ("N", "next seed")]
    another, last = (AGAIN | NEXT_SEED) - taken, None
    with Screen(title, speed * frame_rate(env), help_lines, taken) as screen:
        screen.speed, keys = speed, f"{base.controls}; {HELP}"
        held: set[str] = set()
        pressed: set[str] = set()

        def show(step: int) -> bool:
            nonlocal held, pressed
            frame, screen.fps = frame_of(env), screen.speed * frame_rate(env)
            if step:
                screen.show(frame, keys)
                held, pressed = screen.listen()
            if not step or screen.helping or "p" in pressed:
                held, pressed = set(), screen.wait(frame, keys, f"any key {'goes on' if step else 'starts'}")
                screen.helping = False
            return not (screen.window.closed or (step and pressed & another) or pressed & NEXT_SEED)

        def act(observation: Any) -> Any:
            return base.action_from_keys(held, pressed)

        while not screen.window.closed:
            rollout = roll_out(env, act, seed=seed, name="keyboard", watch=show)
            if len(rollout):
                report(last := rollout)
            frame = frame_of(env)
            while not (screen.window.closed or pressed & another):
                pressed = screen.wait(frame, f"Enter: again; N: next seed; {HELP}", f"seed {seed} is over")
            seed += bool(pressed & NEXT_SEED)
    return last


def browse(
    title: str, frame_at: Callable[[int], Frame], length: int, fps: float, departure: int | None = None
) -> None:
    """Show the frames 0 to `length` with pause and stepping. Left alone, it closes soon after the end.

    From the step `departure` on, the window says that they differ from the recording.
    """
    help_lines = [
        ("Space", "pause"),
        ("Left and Right", "one step"),
        ("Down and Up", f"{JUMP} steps"),
        ("Home and End", "the first step and the last"),
    ]
    paused, held_for, idle = False, 0.0, 0.0
    step, frame = 0, frame_at(0)
    with Screen(title, fps, help_lines) as screen:
        while not screen.window.closed and idle < LINGER:
            differs = departure is not None and step >= departure
            status = "differs from the recording, " * differs + "paused, " * paused + f"{step} / {length}"
            screen.show(frame, f"space: pause; left, right: step; {HELP}", status, alarm=differs)

            held, pressed = screen.listen()
            held_for = held_for + 1 / screen.fps if held & {"left", "right"} else 0.0
            if held_for > REPEAT_DELAY:
                pressed |= held & {"left", "right"}
            moves = {"left": -1, "right": 1, "down": -JUMP, "up": JUMP, "home": -length, "end": length}
            if pressed & AGAIN:
                paused, goal = False, 0
            elif "space" in pressed:
                paused = not paused
                goal = 0 if step == length and not paused else step
            elif pressed & moves.keys():
                paused, goal = True, step + sum(moves.get(key, 0) for key in pressed)
            else:
                goal = step if paused else step + screen.steps_due()
            if (goal := min(max(goal, 0), length)) != step:
                step, frame = goal, frame_at(goal)
            elif step == length:
                paused, idle = True, 0.0 if screen.touched else idle + 1 / screen.fps
