"""Run a controller on an environment for one episode, and keep what happened."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from .notebook import film
from .recording import Estimate, Margins, Recording, Trajectory, describe

if TYPE_CHECKING:
    from gymnasium import Env


class Rollout(Recording):
    """One episode, with the attributes of `Recording`. In a notebook it plays as a video."""

    def _repr_html_(self) -> str:
        return film(self, describe(self))


def roll_out(
    env: Env[Any, Any],
    controller: Callable[[Any], Any],
    *,
    seed: int = 0,
    name: str | None = None,
    keep_plans: bool = True,
    watch: Callable[[int], bool] | None = None,
    observe: Callable[..., None] | None = None,
) -> Rollout:
    """Reset `env` with `seed`, and step it with `controller(observation)` until the episode ends.

    Args:
        env: any Gymnasium env.
        controller: maps an observation to an action. Its `reset()` is called first and its `plan` is kept at
            each step, if it has them.
        seed: determines the scenario and the noise.
        name: what to call the controller. Its class or function name by default.
        keep_plans: false saves memory, but videos then show no plan.
        watch: called with the number of steps so far, from 0 on. The episode stops when it returns false.
            If it pokes the env, the controller's next observation shows that.
        observe: called with each step, as `LearningPolicy.observe` takes it.
    """
    from nuvgym.outcome import missed_target

    from .filtering import FilterLog

    _check_arguments(env, controller, seed)
    name = name or getattr(controller, "__name__", type(controller).__name__)
    base: Any = env.unwrapped
    if isinstance(goal := getattr(controller, "goal", None), str) and goal == "rewards":
        keep_plans = False  # its plans are of observations, which no scene draws
    observation, info = env.reset(seed=int(seed))
    if hasattr(controller, "reset"):
        controller.reset()
    if hasattr(base, "show_controller"):
        base.show_controller(name)
    pokes = base.pokes if hasattr(base, "poke") else []
    seen_as_it_is = watch and hasattr(base, "poke") and np.array_equal(observation, base.observe())
    observations = [np.array(observation)]
    rewards, violations, seconds, filtered = [], [], [], []
    plans: list[Trajectory | None] = []
    estimates = {}
    terminated = truncated = False
    with FilterLog(env) as log:
        while (watch is None or watch(len(plans))) and not (terminated or truncated):
            if pokes and pokes[-1].step == len(plans) and seen_as_it_is:  # else a wrapper has to pass it on
                observation = base.observe()
            start = time.perf_counter()
            action = controller(observation)
            seconds.append(time.perf_counter() - start)
            plans.append(_snapshot(getattr(controller, "plan", None)) if keep_plans else None)
            if plans[-1] and (estimate := _estimate(controller)):
                estimates[len(plans) - 1] = estimate
            seen = np.array(observation)
            observation, reward, terminated, truncated, info = log.step(action)
            if observe is not None:
                observe(seen, info.get("applied_action", action), reward, observation, terminated)
            if "filtered" in info and "applied_action" in info:
                filtered.append(bool(info["filtered"]))
                with suppress(AttributeError):  # the filter's time is part of finding the action
                    seconds[-1] += env.get_wrapper_attr("filter_seconds")
            observations.append(np.array(observation))
            rewards.append(float(reward))
            violations.append(float(info.get("violation", 0.0)))

    actions = [np.array(action) for action in log.applied()]
    history = getattr(base, "history", None)
    spec = base.spec
    shape = env.action_space.shape
    return Rollout(
        env_id=spec.id if spec else None,
        options={k: v for k, v in spec.kwargs.items() if k != "render_mode"} if spec else {},
        seed=int(seed),
        controller=name,
        actions=np.array(actions if shape is None else [action.reshape(shape) for action in actions]),
        observations=np.array(observations),
        rewards=np.array(rewards),
        violations=np.array(violations),
        terminated=bool(terminated),
        truncated=bool(truncated),
        success=bool(info["is_success"]) if "is_success" in info else None,
        missed_target=missed_target(base) if info.get("is_success") and callable(history) else None,
        trajectory=_snapshot(history(), np.float64) if callable(history) else None,
        plans=plans,
        estimates=estimates,
        filtered=np.array(filtered) if 0 < len(filtered) == len(rewards) else None,
        inner_actions=log.inner_actions(actions),
        pokes=list(pokes),
        seconds=np.array(seconds),
        env=env,
    )


def _check_arguments(env: Any, controller: Any, seed: Any) -> None:
    if not hasattr(env, "unwrapped"):
        swapped = hasattr(controller, "unwrapped")
        remedy = "The env comes first" if swapped else "Make one with gym.make"
        raise ValueError(f"roll_out(env, controller) needs a Gymnasium env, but got {env!r:.60}. {remedy}")
    if hasattr(env, "num_envs"):
        raise ValueError("roll_out runs one env, but this one is vectorised. Make one with gym.make")
    if isinstance(controller, type):
        name = controller.__name__
        raise ValueError(f"the controller is the class {name}, not one of its objects. Pass {name}(env)")
    if not callable(controller):
        remedy = ". Pass lambda obs: agent.predict(obs)[0]" if hasattr(controller, "predict") else ""
        raise ValueError(
            "the controller must be a function from an observation to an action, such as NUVPolicy(env), "
            f"but is {controller!r:.60}{remedy}"
        )
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, but is {seed!r}")


def _estimate(controller: Any) -> Estimate | None:
    """Only a controller with `margins` means the plant's state by `state`. Others may mean their own."""
    if not hasattr(controller, "margins") or getattr(controller, "state", None) is None:
        return None
    state, margins = np.array(controller.state, np.float32), controller.margins
    if not all(len(getattr(margins, name, ())) == len(controller.plan.u) for name in Margins._fields):
        return Estimate(state, None)
    with np.errstate(over="ignore"):
        return Estimate(state, Margins(np.array(margins.x, np.float32), np.array(margins.y, np.float32)))


def _snapshot(source: Any, dtype: type = np.float32) -> Trajectory | None:
    """Copy u, x and y out of anything that has them. Plans are only drawn, so single precision does."""
    if not all(hasattr(source, name) for name in Trajectory._fields):
        return None
    with np.errstate(over="ignore"):
        return Trajectory(*(np.array(getattr(source, name), dtype=dtype) for name in Trajectory._fields))
