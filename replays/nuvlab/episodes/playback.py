"""Show a rollout again by feeding its actions to its env, with no controller."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..environments.tasks import make_env
from ..storage.video import Frame
from ..user_code.importing import users_line
from .recording import Array, Recording

if TYPE_CHECKING:
    from gymnasium import Env


def frame_of(env: Env[Any, Any]) -> Frame:
    """Return what an env draws. A package's env may lack the means, as MuJoCo does without OpenGL."""
    try:
        return np.asarray(env.render())
    except Exception as error:
        if users_line(error):
            raise
        raise ValueError(
            f"{type(env.unwrapped).__name__} cannot draw itself here ({type(error).__name__}: {error}); "
            "save the episode as a .csv or .npz instead"
        ) from error


def env_of(rollout: Recording) -> Env[Any, Any]:
    """Return the rollout's env. For one read from a file, that is a built-in task, made on first use."""
    from nuvgym import TASKS

    if rollout.env is None:
        task = next((task for task, env_id in TASKS.items() if env_id == rollout.env_id), None)
        if task is None:
            named = repr(rollout.env_id) if rollout.env_id else "a custom env"
            raise ValueError(
                f"the replay is of {named}, which is not "
                "a built-in task. To draw it, pass the env in Python: nuvlab.load(path, env=env)"
            )
        try:
            rollout.env = make_env(task, rollout.options)
        except ValueError as error:
            raise ValueError(f"the replay's env can no longer be made: {error}") from None
    return rollout.env


def frame_rate(env: Env[Any, Any]) -> float:
    return float(env.metadata.get("render_fps") or 25)


def _undecorated(env: Env[Any, Any], inner_actions: Array | None) -> Env[Any, Any]:
    """Return the env without the wrappers that show or record frames, and with a safety filter's work done.

    The filter is left out, or replaced by the `inner_actions` that it applied if the recording has those.
    """
    from gymnasium import Wrapper, wrappers

    from nuvcontrol.control.layers import changing_wrappers, wrappers_of
    from nuvgym import SafetyFilter

    from .filtering import RecordedFilter

    layers: list[Any] = wrappers_of(env)
    filtered = any(isinstance(layer, SafetyFilter) for layer in layers)
    dropped = wrappers.HumanRendering | wrappers.RecordVideo | wrappers.RenderCollection | SafetyFilter
    result = env.unwrapped
    if inner_actions is not None and not filtered and not changing_wrappers(env, result):
        result = RecordedFilter(result, inner_actions)  # the env was made anew, without the user's wrappers
    for layer in reversed(layers):
        if isinstance(layer, SafetyFilter) and inner_actions is not None:
            result = RecordedFilter(result, inner_actions)
        elif isinstance(layer, Wrapper) and not isinstance(layer, dropped):
            if layer.env is not result:
                layer = copy.copy(layer)
                layer.env = result
            result = layer
    return result


class Playback:
    """A rollout's env, which can be moved to any step. Going back means starting again from the seed.

    Attributes:
        position: how many of the actions have been taken.
        length: how many can be: fewer than were recorded if the env now ends early or refuses one.
        departure: the first step at which the env did not do as recorded (0 is the reset), or None.
    """

    def __init__(self, rollout: Recording) -> None:
        self.rollout, self.env = rollout, _undecorated(env_of(rollout), rollout.inner_actions)
        self._base: Any = self.env.unwrapped
        self._pokes = defaultdict(list)
        for poke in rollout.pokes:
            self._pokes[poke.step].append(poke)
        self.length = len(rollout)
        self.fps = frame_rate(self.env)
        self.departure: int | None = None
        self._rewind()
        self.seek(self.length)

    @property
    def notice(self) -> str | None:
        """What to tell the viewer if the env no longer reproduces the rollout."""
        if self.departure is None:
            return None
        return (
            f"the env no longer reproduces this replay: it differs from step {self.departure} on. "
            "Videos show what the recorded actions do now; tables and plotted curves hold what was recorded"
        )

    def seek(self, step: int) -> None:
        """Move to just after `step` actions, or as near as there is."""
        if max(step, 0) < self.position:
            self._rewind()
        while self.position < min(step, self.length):
            self._step()

    def frame(self, step: int | None = None) -> Frame:
        """Draw the env at a step or as it stands, whatever render mode it was made with."""
        base = self._base
        if "rgb_array" not in base.metadata.get("render_modes", ()):
            raise ValueError(f"{type(base).__name__} has no render mode 'rgb_array', so it cannot be filmed")
        self.seek(self.position if step is None else step)
        return self._in_mode("rgb_array", frame_of, base)

    def frames(self, every: int = 1) -> Iterator[Frame]:
        """Yield the frame after the reset, after each `every` steps, and after the last."""
        return map(self.frame, (*range(0, self.length, every), self.length))

    def _rewind(self) -> None:
        self.position = 0
        observation, _ = self._in_mode(None, self.env.reset, seed=self.rollout.seed)
        self._compare(observation, self.rollout.observations[0])
        if hasattr(self._base, "show_controller"):
            self._base.show_controller(self.rollout.controller)
        self._poke()
        self._show_plan()

    def _step(self) -> None:
        action = self.rollout.actions[self.position]
        filtered = self.rollout.filtered is not None and self.rollout.filtered[self.position]
        self._show_plan()
        if filtered and hasattr(self._base, "show_intervention"):
            self._base.show_intervention()
        try:
            observation, reward, terminated, truncated, _ = self._in_mode(None, self.env.step, action[()])
        except (ValueError, TypeError):
            self.length = self.position
            self._depart(self.position + 1)
            return
        self.position += 1
        self._compare(observation, self.rollout.observations[self.position])
        if not filtered:  # or the filter may have charged for its correction
            self._compare(reward, self.rollout.rewards[self.position - 1])
        last = self.position == len(self.rollout)
        self._compare(terminated, last and self.rollout.terminated)
        self._compare(truncated and not last, False)
        if terminated or truncated:
            self.length = self.position
        self._poke()

    def _poke(self) -> None:
        """Do again what a person did at this step."""
        for poke in self._pokes.get(self.position, ()):
            try:
                self._base.poke(poke.what, *poke.values)
            except (AttributeError, ValueError):
                self._depart(self.position)

    def _in_mode(self, mode: str | None, function: Any, *args: Any, **kwargs: Any) -> Any:
        """Make a call with the env in a render mode. In the mode "human", a step would open a window."""
        own, self._base.render_mode = self._base.render_mode, mode
        try:
            return function(*args, **kwargs)
        finally:
            self._base.render_mode = own

    def _show_plan(self) -> None:
        base = self._base
        if self.position < len(self.rollout) and hasattr(base, "show_plan"):
            plan, history = self.rollout.plans[self.position], getattr(base, "history", None)
            if plan and history and [a.shape[1:] for a in plan] != [a.shape[1:] for a in history()]:
                plan = None  # it is not a plan for this plant
            base.show_plan(plan)
            estimate = self.rollout.estimates.get(self.position)
            if plan and estimate and hasattr(base, "show_estimate"):
                with suppress(ValueError):  # likewise
                    base.show_estimate(*estimate)

    def _compare(self, now: Any, recorded: Any) -> None:
        if self.departure is None and np.asarray(recorded).dtype != object:
            same = np.shape(now) == np.shape(recorded) and np.allclose(now, recorded, rtol=1e-5, atol=1e-6)
            if not same:
                self._depart(self.position)

    def _depart(self, step: int) -> None:
        if self.departure is None:
            self.departure = step
