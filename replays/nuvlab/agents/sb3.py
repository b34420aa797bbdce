"""Run a user's stable-baselines3 file as a controller."""

import json
import pickle
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

NORMALISATION = "nuvgym-normalisation.json"
"""The member in which `nuvgym train` keeps a model's observation statistics."""
NO_REPLAY_BUFFER: dict[str, Any] = {
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "n_steps": 1,
}


def import_sb3() -> ModuleType:
    try:
        import stable_baselines3
    except ImportError:
        raise ValueError(
            'this needs stable-baselines3: run pip install ".[rl]" in the nuvgym checkout'
        ) from None
    return stable_baselines3


class SB3Agent:
    """The deterministic policy of a PPO, A2C, DQN, SAC, TD3 or DDPG file.

    Observations are normalised as in training if the file came from `nuvgym train`, or if a vecnormalize.pkl
    lies beside it or, as RL Zoo saves it, in a folder of the file's name. These files hold pickles, so
    loading one runs code from it.
    """

    def __init__(self, file: str | Path) -> None:
        path, sb3 = Path(file), import_sb3()
        if not path.is_file():
            raise ValueError(f"cannot read {path}: there is no such file")
        try:
            with zipfile.ZipFile(path) as archive:
                data = json.loads(archive.read("data"))
                own = json.loads(archive.read(NORMALISATION)) if NORMALISATION in archive.namelist() else None
            # A2C shares PPO's policy, and DDPG shares TD3's.
            signs = {"exploration_fraction": sb3.DQN, "target_entropy": sb3.SAC, "policy_delay": sb3.TD3}
            algorithm = next((cls for sign, cls in signs.items() if sign in data), sb3.PPO)
            self.model = algorithm.load(path, device="cpu", custom_objects=NO_REPLAY_BUFFER)
            self.statistics = own or _statistics_beside(path)
        except Exception as error:
            raise ValueError(f"cannot load {path} as a stable-baselines3 model: {error}") from error
        self.training = {"steps": self.model.num_timesteps}
        actions = self.model.action_space
        discrete = isinstance(actions, gym.spaces.Discrete)
        self.spaces = self.model.observation_space.shape, actions.n if discrete else actions.shape

    def __call__(self, obs: Any) -> Any:
        if stats := self.statistics:
            obs = np.clip((obs - np.asarray(stats["mean"])) / stats["std"], -stats["clip"], stats["clip"])
        return self.model.predict(obs.astype(np.float32), deterministic=True)[0]


def observation_statistics(normaliser: Any) -> dict[str, Any]:
    """Return what a `VecNormalize` does to observations, as plain numbers."""
    return {
        "mean": normaliser.obs_rms.mean.tolist(),
        "std": np.sqrt(normaliser.obs_rms.var + normaliser.epsilon).tolist(),
        "clip": normaliser.clip_obs,
    }


def _statistics_beside(path: Path) -> dict[str, Any] | None:
    for folder in (path.with_suffix(""), path.parent):
        if (file := folder / "vecnormalize.pkl").is_file():
            normaliser = pickle.loads(file.read_bytes())
            return observation_statistics(normaliser) if normaliser.norm_obs else None
    return None
