"""Controllers by name. To add one, write its class and give it a line in `REGISTRY`."""

import copy
import importlib.util
import random
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import nuvcontrol

from .agents import LearnedAgent, load_agent
from .agents.sb3 import SB3Agent
from .agents.shipped import shipped_files, shipped_tasks
from .environments.recipes import planning_layer, requested_horizon
from .user_code import importing
from .user_code.adapters import Controller, UnsuitableController, adapt, check_adaptable, is_sb3

__all__ = ["UnsuitableController", "controller_names", "make_controller"]

LEARNERS = {"nuv-learning": "nuv", "nuv-rewards": "nuv-rewards"}  # and the algorithm that trains each


class Entry(NamedTuple):
    """One line of the registry.

    Attributes:
        make: takes the env, the task's name and the episode's seed.
        given: what it is told of the task: a key of `GIVEN` in comparison/description.py.
        needs: the package that it needs from the extra `peers`.
    """

    make: Callable[[gym.Env, str, int], Controller]
    summary: str
    needs: str | None = None
    given: str = "model"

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


def _planning_layer(env: gym.Env, task: str) -> Any:
    if (layer := planning_layer(env)) is None:
        raise UnsuitableController(
            f"{task} states no control problem, so no planner can run it. Give it the methods "
            "control_problem(obs, horizon) and to_action(u), or choose another controller, "
            "such as nuv-rewards or random"
        )
    return layer


def _nuv(method: str, env: gym.Env, task: str, seed: int) -> Controller:
    _planning_layer(env, task)
    return nuvcontrol.NUVPolicy(env, method=method)


def _learner(env: gym.Env, task: str, seed: int) -> Controller:
    _planning_layer(env, task)
    return nuvcontrol.LearningPolicy(env, seed=seed)


def _reward_learner(env: gym.Env, task: str, seed: int, model: Any = None) -> Controller:
    try:
        return nuvcontrol.LearningPolicy(env, requested_horizon(env), goal="rewards", seed=seed, model=model)
    except ValueError as error:
        raise UnsuitableController(f"a learner from rewards cannot run {task}: {error}") from None


def _peer(solver: str, env: gym.Env, task: str, seed: int) -> Controller:
    from nuvcontrol.control.layers import DEFAULT_HORIZON
    from nuvcontrol.peers import PeerPolicy

    layer = _planning_layer(copy.deepcopy(env), task)
    horizon = getattr(layer, "default_horizon", DEFAULT_HORIZON)
    if solver != "scip" and not layer.control_problem(layer.reset(seed=seed)[0], horizon).convex:
        raise UnsuitableController(f"{solver} solves convex problems only, and {task} is not; try scip")
    return PeerPolicy(env, solver=solver)


def _shipped(algo: str, trained_on: str | None, env: gym.Env, task: str, seed: int) -> Controller:
    """Pick a shipped agent. Where there are several training seeds, they take turns by episode seed."""
    wanted = trained_on or getattr(env.unwrapped, "difficulty", "nominal")
    files = shipped_files(task, algo, wanted) or shipped_files(task, algo, trained_on or "nominal")
    if not files:
        tasks = ", ".join(shipped_tasks(algo, trained_on or "nominal"))
        raise UnsuitableController(
            f"no {algo} agent{f' trained on {trained_on}' if trained_on else ''} ships for {task} "
            f"(there are some for: {tasks}); `nuvgym train` makes one"
        )
    return _fitted(load_agent(files[seed % len(files)]), env, algo, task)


def _agent(algo: str, trained_on: str | None, summary: str) -> Entry:
    return Entry(partial(_shipped, algo, trained_on), summary, given="rewards")


def _classical(rule: str | None, env: gym.Env, task: str, seed: int) -> Controller:
    from .agents.classical import classical_controller

    return classical_controller(env, task, rule)


REGISTRY: dict[str, Entry] = {
    "nuv": Entry(partial(_nuv, "auto"), "receding-horizon control with NUV priors"),
    "nuv-reweighted": Entry(partial(_nuv, "reweighted"), "the same, with the paper's own updates"),
    "nuv-learning": Entry(_learner, "the same, on a model that it learns from its own steps", given="goal"),
    "nuv-rewards": Entry(_reward_learner, "the same, and it learns the goal from rewards", given="rewards"),
    "ppo": _agent("ppo", None, "PPO, trained on the env's difficulty where there is one"),
    "ppo-nominal": _agent("ppo", "nominal", "PPO trained without noise"),
    "ppo-noisy": _agent("ppo", "noisy", "PPO trained with noise"),
    "dqn": _agent("dqn", None, "DQN, trained without noise"),
    "sac": _agent("sac", None, "SAC, trained without noise"),
    "classical": Entry(
        partial(_classical, None), "a tuned clipped LQR, threshold rule or potential field", given="rule"
    ),
    "pid": Entry(
        partial(_classical, "PID"), "a tuned PID with feedforward, on the low-pass filter", given="rule"
    ),
    "random": Entry(RandomPolicy, "uniformly random actions", given="nothing"),
    "osqp": Entry(partial(_peer, "osqp"), "receding-horizon control with OSQP", needs="osqp"),
    "piqp": Entry(partial(_peer, "piqp"), "receding-horizon control with PIQP", needs="piqp"),
    "daqp": Entry(partial(_peer, "daqp"), "receding-horizon control with DAQP", needs="daqp"),
    "scip": Entry(partial(_peer, "scip"), "receding-horizon control with SCIP", needs="pyscipopt"),
}


def controller_names() -> list[str]:
    """Return the names of the controllers that are installed."""
    return [name for name, entry in REGISTRY.items() if entry.installed]


def make_controller(name: Any, env: gym.Env, *, task: str, seed: int = 0) -> Controller:
    """Return a controller for one episode of `env`.

    Args:
        name: a registered name; an agent file (.npz) from `nuvgym train`; a stable-baselines3 file (.zip);
            `module:name`; or the object itself. That is a policy, `f(obs) -> action`, or an object with
            stable-baselines3's `predict`, or a class or a function that makes either from the env.
        env: the env that it will control.
        task: the task's name, such as "flappy".
        seed: the episode's seed.

    Raises:
        UnsuitableController: it cannot run on this task.
        ValueError: there is no such controller, or it cannot be loaded.
    """
    if is_users_own(name):
        return adapt(find_users_own(name), env)
    if name in REGISTRY:
        entry = REGISTRY[name]
        if not entry.installed:
            raise ValueError(
                f'{name} needs the package {entry.needs}: run pip install ".[peers]" in the nuvgym checkout. '
                f"Installed now: {', '.join(controller_names())}"
            )
        return entry.make(env, task, seed)
    if is_file(name):
        path = Path(name).expanduser()
        agent = load_agent(path) if name.lower().endswith(".npz") else SB3Agent(path, env)
        return (_planning if isinstance(agent, LearnedAgent) else _fitted)(agent, env, name, task)
    raise ValueError(
        f"there is no controller called {name!r}. Choose one of {', '.join(controller_names())}, "
        "or give an agent file (.npz), a stable-baselines3 file (.zip) or module:callable"
    )


def fresh_controller(name: Any, env: gym.Env, *, task: str, seed: int) -> Controller:
    """Return what `make_controller` does, but of a user's object a copy, which remembers no other episode."""
    if is_users_own(name):
        name = find_users_own(name)
        if not is_sb3(name):  # a model is large, and keeps no state
            with suppress(Exception):  # what cannot be copied has to rely on its `reset`
                name = copy.deepcopy(name)
    return make_controller(name, env, task=task, seed=seed)


def seed_globals(seed: int) -> None:
    """Make a user's controller repeatable even if it draws from the global generators."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)


def is_file(name: str) -> bool:
    return name.lower().endswith((".npz", ".zip"))


def is_users_own(name: Any) -> bool:
    """Say whether a controller is an object, or `module:name`."""
    return not isinstance(name, str) or (":" in name and not is_file(name))


def find_users_own(name: Any) -> Any:
    """Return the object, imported if it is given as `module:name`."""
    found = importing.find(name, "controller") if isinstance(name, str) else name
    check_adaptable(found, importing.name_of(name))
    return found


class Flattening:
    """An agent that was trained on flattened observations, as `nuvgym train` makes them."""

    def __init__(self, agent: Any, space: gym.Space) -> None:
        self.agent, self.space = agent, space

    def __call__(self, obs: Any) -> Any:
        return self.agent(gym.spaces.flatten(self.space, obs))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("agent"), name)


def _planning(agent: Any, env: gym.Env, name: str, task: str) -> Controller:
    """Return a learned agent's policy, if its model has as many states and inputs as the env's problem."""
    if agent.model.goal is not None:
        _reward_learner(env, task, 0, agent.model)  # which refuses other spaces
        return agent.policy(env)
    layer = _planning_layer(copy.deepcopy(env), task)
    policy = agent.policy(env)
    system = layer.control_problem(layer.reset(seed=0)[0], policy.horizon).system
    states, inputs = agent.model.sizes
    if (states, inputs) != (system.n_states, system.n_inputs):
        raise UnsuitableController(
            f"{name} has learned a plant with {states} states and {inputs} inputs, "
            f"but {task} has {system.n_states} and {system.n_inputs}"
        )
    return policy


def _fitted(agent: Any, env: gym.Env, name: str, task: str) -> Controller:
    """Return the agent, if it was made for spaces like the env's."""
    observations, actions = env.observation_space, env.action_space
    if agent.spaces[0] != observations.shape and observations.is_np_flattenable:
        flat = gym.spaces.flatten_space(observations)
        if agent.spaces[0] == flat.shape:
            agent, observations = Flattening(agent, observations), flat
    offered = observations.shape, actions.n if isinstance(actions, gym.spaces.Discrete) else actions.shape
    if agent.spaces != offered:
        raise UnsuitableController(
            f"{name} was trained with {_spaces(*agent.spaces)}, but {task} has {_spaces(*offered)}"
        )
    return agent


def _spaces(observations: Any, actions: Any) -> str:
    kind = f"actions of shape {actions}" if isinstance(actions, tuple) else f"{actions} discrete actions"
    return f"observations of shape {observations} and {kind}"
