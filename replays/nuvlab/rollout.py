"""Run a controller on an environment for one episode, and keep what happened."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from gymnasium import Env

Array = NDArray[Any]


class Trajectory(NamedTuple):
    """Inputs, states and outputs. Row i is step i + 1."""

    u: Array
    x: Array
    y: Array


@dataclass(eq=False, kw_only=True)
class Rollout:
    """One episode of N steps.

    Attributes:
        env_id: the Gymnasium id, or None for an env that was not made from one.
        options: the env's keyword arguments.
        seed: what `reset` was given.
        controller: the name of whatever chose the actions.
        actions: shape (N, ...).
        observations: shape (N + 1, ...), from the reset on.
        rewards: shape (N,).
        violations: each step's distance outside the constraints, shape (N,).
        terminated, truncated: how the last step ended. Both are false if the episode was stopped early.
        success: the last step's `info["is_success"]`, or None if it had none.
        trajectory: the true u, x and y, if the env keeps a `history()`.
        plans: for each step, the u, x and y that the controller planned, or None.
        seconds: the time that each action took to choose. Not saved.
        env: the env that draws and plots the episode. Not saved.
    """

    env_id: str | None
    options: dict[str, Any] = field(repr=False)
    seed: int
    controller: str
    actions: Array = field(repr=False)
    observations: Array = field(repr=False)
    rewards: Array = field(repr=False)
    violations: Array = field(repr=False)
    terminated: bool
    truncated: bool
    success: bool | None
    trajectory: Trajectory | None = field(repr=False)
    plans: list[Trajectory | None] = field(repr=False)
    seconds: Array | None = field(default=None, repr=False)
    env: Env[Any, Any] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.rewards)


def roll_out(
    env: Env[Any, Any],
    controller: Callable[[Any], Any],
    *,
    seed: int = 0,
    name: str | None = None,
    keep_plans: bool = True,
    watch: Callable[[int], bool] | None = None,
) -> Rollout:
    """Reset `env` with `seed`, and step it with `controller(observation)` until the episode ends.

    Args:
        controller: its `reset()` is called first and its `plan` is kept at each step, if it has them.
        name: what to call the controller. Its class or function name by default.
        keep_plans: false saves memory, but videos then show no plan.
        watch: called with the number of steps so far, from 0 on. The episode stops when it returns false.
    """
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, but is {seed!r}")
    observation, info = env.reset(seed=int(seed))
    if hasattr(controller, "reset"):
        controller.reset()
    observations = [np.array(observation)]
    actions, rewards, violations, seconds = [], [], [], []
    plans: list[Trajectory | None] = []
    terminated = truncated = False
    while (watch is None or watch(len(plans))) and not (terminated or truncated):
        start = time.perf_counter()
        action = controller(observation)
        seconds.append(time.perf_counter() - start)
        actions.append(np.array(action))
        plans.append(_snapshot(getattr(controller, "plan", None)) if keep_plans else None)
        observation, reward, terminated, truncated, info = env.step(action)
        observations.append(np.array(observation))
        rewards.append(float(reward))
        violations.append(float(info.get("violation", 0.0)))

    history = getattr(env.unwrapped, "history", None)
    spec = env.unwrapped.spec
    shape = env.action_space.shape
    return Rollout(
        env_id=spec.id if spec else None,
        options={k: v for k, v in spec.kwargs.items() if k != "render_mode"} if spec else {},
        seed=int(seed),
        controller=name or getattr(controller, "__name__", type(controller).__name__),
        actions=np.array(actions if shape is None else [action.reshape(shape) for action in actions]),
        observations=np.array(observations),
        rewards=np.array(rewards),
        violations=np.array(violations),
        terminated=bool(terminated),
        truncated=bool(truncated),
        success=bool(info["is_success"]) if "is_success" in info else None,
        trajectory=_snapshot(history(), np.float64) if callable(history) else None,
        plans=plans,
        seconds=np.array(seconds),
        env=env,
    )


def _snapshot(source: Any, dtype: type = np.float32) -> Trajectory | None:
    """Copy u, x and y out of anything that has them. Plans are only drawn, so single precision does."""
    if not all(hasattr(source, name) for name in Trajectory._fields):
        return None
    with np.errstate(over="ignore"):
        return Trajectory(*(np.array(getattr(source, name), dtype=dtype) for name in Trajectory._fields))


def channel_names(env: Any, signal: str, count: int) -> Sequence[str]:
    """Return the env's names for the channels of "u", "x" or "y", or else numbered ones."""
    names = getattr(env, {"u": "input_names", "x": "state_names", "y": "output_names"}[signal], ())
    return names if len(names) == count else [f"{signal}{i + 1}" for i in range(count)]


def describe(rollout: Rollout) -> str:
    """Say in one line what ran, and how it ended."""
    steps, violations = len(rollout), np.count_nonzero(rollout.violations)
    if rollout.success:
        outcome = f"success in {steps} steps"
    elif rollout.terminated:
        outcome = f"{'ended' if rollout.success is None else 'crashed'} at step {steps}"
    else:
        outcome = f"{'finished' if rollout.truncated else 'stopped after'} {steps} steps"
        outcome += f", {violations} of them in violation" if violations else ""
    env = (rollout.env_id or "custom env").removeprefix("nuvgym/")
    line = f"{env}, {rollout.controller}, seed {rollout.seed}: {outcome}, return {rollout.rewards.sum():.5g}"
    return "".join(letter if letter.isprintable() else " " for letter in line)
