"""Record episodes as a Minari data set (the extra `datasets`), for imitation and offline RL."""

from __future__ import annotations

import copy
import dataclasses
import json
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector.utils import concatenate, create_empty_array

from .controllers import fresh_controller, seed_globals
from .environments.recipes import Recipe, endless, recipe_for, step_limit
from .episodes.filtering import FilterLog
from .interrupts import interruptible, stop_if_interrupted
from .storage.files import check_folder
from .user_code.importing import import_extra, name_of

if TYPE_CHECKING:
    from minari import MinariDataset

INFOS = ("violation", "is_success", "filtered")
"""What is kept of each step's `info`, where the env gives it."""


@interruptible()
def record(
    env: Any,
    dataset: str,
    *,
    controller: Any = "nuv",
    episodes: int = 10,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    progress: Callable[[int], Any] = lambda done: None,
) -> MinariDataset:
    """Run episodes from `seed` on, and return them as a new data set, which is written whole or not at all.

    Args:
        env, controller, options, horizon: as in a comparison's `Study`.
        dataset: its id, such as "flappy/nuv-v0".
        progress: told how many episodes are done.
    """
    minari = import_extra("minari", "datasets")
    import_extra("h5py", "datasets")
    folder = _new_folder(dataset)
    if episodes < 1 or seed < 0:
        raise ValueError(
            f"episodes must be at least 1 and seed at least 0, but they are {episodes} and {seed}"
        )
    recipe = recipe_for(env, options, horizon)
    with closing(recipe.make()) as sample:
        spaces = {"observation_space": sample.observation_space, "action_space": sample.action_space}
        spec = _storable(sample.spec)

    def buffers() -> Iterator[Any]:
        for done in range(episodes):
            progress(done)
            yield _episode(recipe, controller, seed + done)

    about = (
        f"{name_of(controller)} on {recipe.name}, seeds {seed} to {seed + episodes - 1}, recorded by nuvgym"
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`.*` is set to None|env_spec is None")  # an author, a link, …
            return minari.create_dataset_from_buffers(
                dataset,
                buffers(),  # it takes them one at a time, so only one is ever in memory
                env=spec,
                algorithm_name=name_of(controller),
                description=about,
                jpeg_encoding=False,
                **spaces,
            )
    except BaseException as error:
        shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, NotImplementedError):
            raise ValueError(f"Minari cannot store the spaces of {recipe.name}: {error}") from None
        raise


def _new_folder(dataset: str) -> Any:
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset)
    except (TypeError, ValueError):
        raise ValueError(
            f"{dataset!r} is not a Minari id, which is [namespace/]name-vN, such as flappy/nuv-v0"
        ) from None
    folder = get_dataset_path(dataset)
    if folder.exists():
        raise ValueError(f"{folder} exists; choose another id, or remove it with `minari delete {dataset}`")
    check_folder(folder)
    return folder


def _storable(spec: EnvSpec | None) -> EnvSpec | None:
    """Return the spec from which `recover_environment` makes the env, unless it cannot be stored or made."""
    if spec is None:
        return None
    options = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    try:
        plain = json.loads(json.dumps(options, default=lambda value: value.tolist()))
        storable = dataclasses.replace(spec, kwargs=plain)
        gym.make(EnvSpec.from_json(storable.to_json())).close()
    except Exception:  # a wrapper that records no arguments, a local class, an option that is not plain data
        return None
    return storable


def _episode(recipe: Recipe, controller: Any, seed: int) -> Any:
    from minari.data_collector import EpisodeBuffer

    seed_globals(seed)
    with closing(recipe.make()) as env, FilterLog(env) as log:
        policy, limit = fresh_controller(controller, env, task=recipe.usual_name, seed=seed), step_limit(env)
        obs, info = env.reset(seed=seed)
        getattr(policy, "reset", lambda: None)()
        observations, infos = [copy.deepcopy(obs)], [dict(info)]
        rewards: list[float] = []
        terminations, truncations = [], []
        terminated = truncated = False
        while not (terminated or truncated):
            stop_if_interrupted()
            if len(rewards) == limit:
                raise endless(recipe.name)
            obs, reward, terminated, truncated, info = log.step(policy(obs))
            observations.append(copy.deepcopy(obs))
            infos.append(dict(info))
            rewards.append(float(reward))
            terminations.append(bool(terminated))
            truncations.append(bool(truncated))
        actions = log.applied()
        if (shape := env.action_space.shape) is not None:  # an env may take a bare number for an array
            actions = [np.reshape(action, shape) for action in actions]
        kept = [name for name in INFOS if any(name in info for info in infos)]
        return EpisodeBuffer(
            seed=seed,
            observations=_stacked(observations, env.observation_space),
            actions=_stacked(actions, env.action_space),
            rewards=rewards,
            terminations=terminations,
            truncations=truncations,
            infos={name: np.array([info.get(name, False) for info in infos]) for name in kept},
        )


def _stacked(samples: list[Any], space: Any) -> Any:
    """Stack samples along a new first axis, within each member of a space that has members."""
    stacked: Any = create_empty_array(space, len(samples))
    return concatenate(space, samples, stacked)
