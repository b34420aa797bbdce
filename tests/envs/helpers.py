"""Ways to run an episode, and a price for it that is worked out from the priors' public parameters."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

import nuvgym
from nuvcontrol import Gaussian, Laplace

every_task = pytest.mark.parametrize("task", nuvgym.TASKS)


class Episode(NamedTuple):
    observations: np.ndarray
    rewards: np.ndarray
    violations: np.ndarray
    terminated: bool
    truncated: bool
    success: bool


def make(task, **options):
    return gym.make(nuvgym.TASKS[task], **options).unwrapped


def run(env, policy, seed=0):
    obs, _ = env.reset(seed=seed)
    getattr(policy, "reset", lambda: None)()
    observations, rewards, violations = [obs], [], []
    while True:
        action = policy(obs)
        assert env.action_space.contains(action)
        obs, reward, terminated, truncated, info = env.step(action)
        observations.append(obs)
        rewards.append(reward)
        violations.append(info["violation"])
        assert ("is_success" in info) == (terminated or truncated)
        if terminated or truncated:
            arrays = map(np.array, (observations, rewards, violations))
            return Episode(*arrays, terminated, truncated, info["is_success"])


def at_random(env, seed=0):
    env.action_space.seed(seed)
    return lambda obs: env.action_space.sample()


def idle(env):
    action = env.to_action(np.zeros(env.system.n_inputs))
    return lambda obs: action


def replaying(env, inputs):
    rows = iter(inputs)
    return lambda obs: env.to_action(next(rows))


def stage_costs(problem, path):
    """Return each step's cost under the problem's Gaussian and Laplace priors."""
    changes = np.diff(path.u, axis=0, prepend=problem.previous_input[None])
    total = np.zeros(len(path.u))
    for priors, signal in (
        (problem.inputs, path.u),
        (problem.outputs, path.y),
        (problem.input_changes, changes),
    ):
        for prior in priors:
            z = signal if prior.on is None else signal[:, [prior.on]]
            if isinstance(prior, Gaussian):
                total += ((z - prior.mean.reshape(-1, 1)) ** 2 / (2 * prior.variance)).sum(axis=1)
            elif isinstance(prior, Laplace):
                total += (prior.gamma * np.abs(z - prior.center)).sum(axis=1)
    return total
