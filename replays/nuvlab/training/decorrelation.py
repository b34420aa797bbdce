"""A fixed linear layer that hides entries, or stops a long, smooth preview from drowning out the state."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import FlattenExtractor

from nuvcontrol.arrays import Floats

from .settings import TRAINING_SEEDS, Settings

SAMPLES = 20_000


class Decorrelation(FlattenExtractor):
    """Multiplies the normalised observation by `matrix`, which is not learnt."""

    matrix: torch.Tensor

    def __init__(self, observation_space: gym.Space, matrix: list[list[float]]) -> None:
        super().__init__(observation_space)
        self.register_buffer("matrix", torch.tensor(matrix), persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations @ self.matrix


def first_layer(env: gym.Env, settings: Settings) -> Floats:
    """Return the matrix for the settings `ignore` and `decorrelate`."""
    size = gym.spaces.flatdim(env.observation_space)
    if max(settings.ignore, default=0) >= size or len(set(settings.ignore)) == size:
        raise ValueError(
            f"ignore must leave some of the observation's entries 0 to {size - 1}, and name no others, "
            f"but is {list(settings.ignore)}"
        )
    seen = np.diag(np.isin(np.arange(size), settings.ignore, invert=True).astype(float))
    return seen @ _decorrelation(env, seen) if settings.decorrelate else seen


def _decorrelation(env: gym.Env, seen: Floats) -> Floats:
    """Return the matrix that shrinks each principal axis of the observations to a variance of at most 1.

    Forty nearly equal entries act on a network like one entry with forty times the learning rate, which
    makes training jitter. The axes are those of the observations' correlations under random actions.
    """
    env.action_space.seed(TRAINING_SEEDS + 1)
    observations = [env.reset(seed=TRAINING_SEEDS)[0]]
    while len(observations) < SAMPLES:
        obs, _, terminated, truncated, _ = env.step(env.action_space.sample())
        observations.append(env.reset()[0] if terminated or truncated else obs)
    centred = (observations - np.mean(observations, axis=0, dtype=float)) @ seen
    scaled = centred / np.maximum(centred.std(axis=0), 1e-4)
    variances, axes = np.linalg.eigh(scaled.T @ scaled / SAMPLES)
    return axes / np.sqrt(np.maximum(variances, 1)) @ axes.T
