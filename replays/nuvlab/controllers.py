"""Controllers by name. To add one, write its class and give it a line in `REGISTRY`."""

import copy
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

__all__ = ["UnsuitableController", "controller_names", "make_controller"]

Controller = Callable[[Any], Any]
"""Maps an observation to an action. It may also have `reset()` and `plan`."""


class UnsuitableController(ValueError):
    """The controller exists, but not for this task."""


class Entry(NamedTuple):
    """One line of the registry: `make(env, task, seed)`, and the package it needs from the extra `peers`."""

    make: Callable[[gym.Env, str, int], Controller]
    summary: str
    needs: str | None = None

    @property
    def installed(self) -> bool:
        return self.needs is None or importlib.util.find_spec(self.needs) is not None


class RandomPolicy:
    """Draws each action uniformly, from a stream that the seed alone decides."""

    def __init__(self, env: gym.Env, task: str, seed: int) -> None:
        self.space, self.seed = copy.deepcopy(env.action_space), seed
        self.reset()

    def reset(self) -> None:
        self.space.seed(self.seed + 2**40)  # not the env's stream, from which the scenario is drawn

    def __call__(self, obs: Any) -> Any:
        return self.space.sample()


def _nuv(method: str, env: gym.Env, task: str, seed: int) -> Controller:
    from nuvcontrol import NUVPolicy

    return NUVPolicy(env, method=method)


def _peer(solver: str, env: gym.Env, task: str, seed: int) -> Controller:
    from nuvcontrol.peers import PeerPolicy

    obs, _ = copy.deepcopy(env).reset(seed=seed)
    if solver != "scip" and not env.unwrapped.control_problem(obs)._terms.convex:  # type: ignore[attr-defined]
        raise UnsuitableController(f"{solver} solves convex problems only, and {task} is not; try scip")
    return PeerPolicy(env, solver=solver)


def _shipped(algo: str, trained_on: str | None, env: gym.Env, task: str, seed: int) -> Controller:
    """Pick a shipped agent. Where there are several training seeds, they take turns by episode seed."""
    from .agents import load_agent
    from .agents.shipped import shipped_files, shipped_tasks

    if trained_on is None:
        own = getattr(env.unwrapped, "difficulty", "nominal")
        files = shipped_files(task, algo, own) or shipped_files(task, algo, "nominal")
    else:
        files = shipped_files(task, algo, trained_on)
    if not files:
        tasks = ", ".join(shipped_tasks(algo, trained_on or "nominal"))
        raise UnsuitableController(
            f"no {algo} agent{f' trained on {trained_on}' if trained_on else ''} ships for {task} "
            f"(there are some for: {tasks}); `nuvgym train` makes one"
        )
    return _fitted(load_agent(files[seed % len(files)]), env, algo, task)


def _classical(rule: str | None, env: gym.Env, task: str, seed: int) -> Controller:
    from .classical import classical_controller

    return classical_controller(env, task, rule)


REGISTRY: dict[str, Entry] = {
    "nuv": Entry(partial(_nuv, "auto"), "receding-horizon control with NUV priors"),
    "nuv-reweighted": Entry(partial(_nuv, "reweighted"), "the same, with the paper's own updates"),
    "ppo": Entry(partial(_shipped, "ppo", None), "PPO, trained on the env's difficulty where there is one"),
    "ppo-nominal": Entry(partial(_shipped, "ppo", "nominal"), "PPO trained without noise"),
    "ppo-noisy": Entry(partial(_shipped, "ppo", "noisy"), "PPO trained with noise"),
    "dqn": Entry(partial(_shipped, "dqn", None), "DQN, trained without noise"),
    "sac": Entry(partial(_shipped, "sac", None), "SAC, trained without noise"),
    "classical": Entry(partial(_classical, None), "a tuned clipped LQR, or a threshold rule on flappy"),
    "pid": Entry(partial(_classical, "PID"), "a tuned PID with feedforward, on the low-pass filter"),
    "random": Entry(RandomPolicy, "uniformly random actions"),
    "osqp": Entry(partial(_peer, "osqp"), "receding-horizon control with OSQP", needs="osqp"),
    "piqp": Entry(partial(_peer, "piqp"), "receding-horizon control with PIQP", needs="piqp"),
    "daqp": Entry(partial(_peer, "daqp"), "receding-horizon control with DAQP", needs="daqp"),
    "scip": Entry(partial(_peer, "scip"), "receding-horizon control with SCIP", needs="pyscipopt"),
}


def controller_names() -> list[str]:
    """Return the names of the controllers that are installed."""
    return [name for name, entry in REGISTRY.items() if entry.installed]


def make_controller(name: str, env: gym.Env, *, task: str, seed: int = 0) -> Controller:
    """Return a controller for one episode of `env`.

    Args:
        name: a registered name; an agent file (.npz) from `nuvgym train`; a stable-baselines3 file (.zip);
            or `module:callable`. The callable is a policy, `f(obs) -> action`, or else makes one: a class, or
            a function whose parameter is called `env`. An object with stable-baselines3's `predict` will do.
        env: the env that it will control.
        task: the task's name, such as "flappy".
        seed: the episode's seed.

    Raises:
        UnsuitableController: it cannot run on this task.
        ValueError: there is no such controller, or it cannot be loaded.
    """
    if name in REGISTRY:
        entry = REGISTRY[name]
        if not entry.installed:
            raise ValueError(
                f'{name} needs the package {entry.needs}: run pip install ".[peers]" in the nuvgym checkout. '
                f"Installed now: {', '.join(controller_names())}"
            )
        return entry.make(env, task, seed)
    if is_file(name):
        from .agents import load_agent
        from .agents.sb3 import SB3Agent

        load = load_agent if name.lower().endswith(".npz") else SB3Agent
        return _fitted(load(Path(name).expanduser()), env, name, task)
    if ":" in name:
        return _users_own(name, env)
    raise ValueError(
        f"there is no controller called {name!r}. Choose one of {', '.join(controller_names())}, "
        "or give an agent file (.npz), a stable-baselines3 file (.zip) or module:callable"
    )


def is_file(name: str) -> bool:
    return name.lower().endswith((".npz", ".zip"))


def _fitted(agent: Any, env: gym.Env, name: str, task: str) -> Controller:
    """Return the agent, if it was made for spaces like the env's."""
    actions = env.action_space
    offered = (
        env.observation_space.shape,
        actions.n if isinstance(actions, gym.spaces.Discrete) else actions.shape,
    )
    if agent.spaces != offered:
        raise UnsuitableController(
            f"{name} was trained with {_spaces(*agent.spaces)}, but {task} has {_spaces(*offered)}"
        )
    return agent


def _spaces(observations: Any, actions: Any) -> str:
    kind = f"actions of shape {actions}" if isinstance(actions, tuple) else f"{actions} discrete actions"
    return f"observations of shape {observations} and {kind}"


def find_users_own(name: str) -> Any:
    """Import what `module:callable` names."""
    module, _, attribute = name.rpartition(":")
    if "" not in sys.path:
        sys.path.append("")  # a console script does not look in the working directory
    try:
        found: Any = importlib.import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except Exception as error:
        raise ValueError(f"cannot load the controller {name}: {type(error).__name__}: {error}") from error
    if not callable(found) and not hasattr(found, "predict"):
        raise ValueError(
            f"{name} must be callable, as f(obs) -> action, but is of type {type(found).__name__}"
        )
    return found


def _users_own(name: str, env: gym.Env) -> Controller:
    found = find_users_own(name)
    try:
        parameters = inspect.signature(found).parameters
    except (TypeError, ValueError):
        parameters = inspect.Signature().parameters
    first = next(iter(parameters.values()), None)
    if first is not None and first.name == "env":
        found = found(env)
    elif isinstance(found, type):
        found = found(env) if first is not None and first.default is first.empty else found()

    return found if callable(found) else lambda obs: found.predict(obs, deterministic=True)[0]
