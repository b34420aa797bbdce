"""Run a user's stable-baselines3 file as a controller."""

import importlib
import json
import zipfile
from pathlib import Path
from typing import Any

import gymnasium as gym

from ..user_code.adapters import Predictor
from ..user_code.importing import import_extra
from .vec_normalize import find_statistics, normalised

NORMALISATION = "nuvgym-normalisation.json"
"""The member in which `nuvgym train` keeps a model's observation statistics."""
NO_REPLAY_BUFFER: dict[str, Any] = {
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "optimize_memory_usage": False,
    "n_steps": 1,
}
# A file names its policy's class, and not its algorithm. A2C and TRPO share PPO's, and DDPG shares TD3's.
ALGORITHMS = {
    "sb3_contrib.common.recurrent.policies": "RecurrentPPO",
    "sb3_contrib.common.maskable.policies": "MaskablePPO",
    "sb3_contrib.qrdqn.policies": "QRDQN",
    "sb3_contrib.tqc.policies": "TQC",
    "sb3_contrib.crossq.policies": "CrossQ",
    "sb3_contrib.ars.policies": "ARS",
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
    "stable_baselines3.common.policies": "PPO",
}


class SB3Agent(Predictor):
    """The deterministic policy in a file of stable-baselines3 or sb3-contrib, normalised as in training.

    These files hold pickles, so loading one runs code from it.

    Attributes:
        statistics: the normalisation of observations as plain numbers, or None if there is none.
        files: those that it was read from.
    """

    def __init__(self, file: str | Path, env: gym.Env | None = None) -> None:
        path = Path(file)
        import_extra("stable_baselines3", "rl")
        if not path.is_file():
            raise ValueError(f"cannot read {path}: there is no such file")
        try:
            with zipfile.ZipFile(path) as archive:
                data = json.loads(archive.read("data"))
                own = json.loads(archive.read(NORMALISATION)) if NORMALISATION in archive.namelist() else None
            model = _algorithm(data).load(path, device="cpu", custom_objects=NO_REPLAY_BUFFER)
        except Exception as error:
            raise ValueError(f"cannot load {path} as a stable-baselines3 model: {error}") from error
        super().__init__(model, env)
        self.statistics, self.files = own, [path]
        if own is None and (found := find_statistics(path, model)):
            self.files, self.statistics = [path, found[0]], found[1]
        self.training = {"steps": model.num_timesteps}
        actions = model.action_space
        discrete = isinstance(actions, gym.spaces.Discrete)
        self.spaces = _observation_shape(model, env), actions.n if discrete else actions.shape

    def __call__(self, obs: Any) -> Any:
        return super().__call__(normalised(obs, self.statistics))


def _observation_shape(model: Any, env: gym.Env | None) -> Any:
    """Return the shape that a model takes. It stores images channels first, but takes them either way."""
    from stable_baselines3.common.preprocessing import is_image_space

    shape = model.observation_space.shape
    if env is not None and is_image_space(model.observation_space):
        channels_last = (*shape[1:], shape[0])
        return channels_last if env.observation_space.shape == channels_last else shape
    return shape


def _algorithm(data: dict[str, Any]) -> Any:
    from stable_baselines3.common.save_util import json_to_data

    stored = data["policy_class"]
    try:
        policy = json_to_data(json.dumps({"policy": stored}))["policy"]
    except ModuleNotFoundError as error:
        remedy = "; run pip install sb3-contrib" if "sb3_contrib" in str(error) else ""
        raise ValueError(f"its policy is from {stored.get('__module__')}, which is missing{remedy}") from None
    module = next(cls.__module__ for cls in policy.__mro__ if cls.__module__ in ALGORITHMS)
    return getattr(importlib.import_module(module.partition(".")[0]), ALGORITHMS[module])
