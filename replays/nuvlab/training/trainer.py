"""The training loop: learn, score on the selection seeds, keep the best, write a checkpoint."""

import io
import json
import pickle
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from ..agents import Agent
from ..agents.sb3 import NORMALISATION
from ..agents.vec_normalize import observation_statistics
from ..environments.recipes import endless, step_limit
from ..interrupts import stop_if_interrupted
from .checkpoint import Checkpoint, Point, Progress
from .models import CLASSES, export, make_env, make_envs, make_model, seed_envs
from .settings import SELECTION_SEEDS, Settings


class Trainer(BaseCallback):
    """Takes a checkpoint, empty or not, to the end of its run."""

    def __init__(self, settings: Settings, checkpoint: Checkpoint, path: Path, progress: Progress) -> None:
        super().__init__()
        self.checkpoint, self.path, self.progress = checkpoint, path, progress
        self.settings = settings
        self.started = time.process_time() - checkpoint.cpu_seconds
        self.envs: Any = make_envs(self.settings)
        self.model = self._restore() if checkpoint.parts else make_model(self.settings, self.envs)

    def run(self) -> None:
        model = self.model
        model.set_logger(Logger(None, []))
        seed_envs(model, self.settings)
        try:
            with _lean_torch():
                model.learn(self.settings.steps - model.num_timesteps, self, reset_num_timesteps=False)
        except (KeyboardInterrupt, SystemExit):
            self._save()
            raise
        self._evaluate()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        stop_if_interrupted()
        steps, curve = self.model.num_timesteps, self.checkpoint.curve
        self.progress(steps, curve[-1] if curve else None)
        for statistics in self.envs.obs_rms, self.envs.ret_rms:
            statistics.count = min(statistics.count, self.settings.memory)
        interval = self.settings.steps / self.settings.evaluations
        if not curve or steps // interval > curve[-1].steps // interval:
            self._evaluate()

    def _evaluate(self) -> None:
        agent, checkpoint = export(self.model), self.checkpoint
        recent = [episode["r"] for episode in self.model.ep_info_buffer or () if not episode["cut"]]
        point = Point(
            self.model.num_timesteps,
            time.process_time() - self.started,
            float(np.mean(recent)) if recent else None,
            *score(agent, self.settings),
        )
        if not checkpoint.curve or point.selection_return >= checkpoint.best.selection_return:
            weights = io.BytesIO()
            agent.write(weights)
            checkpoint.parts.update({"best.npz": weights.getvalue(), "best.zip": self._model_file()})
        checkpoint.curve.append(point)
        self._save()
        self.progress(point.steps, point)

    def _model_file(self) -> bytes:
        """Return stable-baselines3's own file, with the observation statistics as one more member."""
        file = io.BytesIO()
        self.model.save(file)
        with zipfile.ZipFile(file, "a") as archive:
            archive.writestr(NORMALISATION, json.dumps(observation_statistics(self.envs)))
        return file.getvalue()

    def _save(self) -> None:
        state = self.envs.obs_rms, self.envs.ret_rms, getattr(self.model, "replay_buffer", None)
        self.checkpoint.parts.update({"latest.zip": self._model_file(), "state.pkl": pickle.dumps(state)})
        self.checkpoint.steps = self.model.num_timesteps
        self.checkpoint.cpu_seconds = time.process_time() - self.started
        self.checkpoint.save(self.path)

    def _restore(self) -> Any:
        parts = self.checkpoint.parts
        self.envs.obs_rms, self.envs.ret_rms, buffer = pickle.loads(parts["state.pkl"])
        file = io.BytesIO(parts["latest.zip"])
        swapped = {"replay_buffer_class": None}  # else it warns of n_step
        model = CLASSES[self.settings.algo].load(file, self.envs, device="cpu", custom_objects=swapped)
        if buffer is not None:
            # The episodes under way were cut short: n-step returns must not run on into the next ones.
            cut = buffer.dones[buffer.pos - 1] == 0
            buffer.dones[buffer.pos - 1, cut] = buffer.timeouts[buffer.pos - 1, cut] = 1
            model.replay_buffer = buffer
        return model


def score(agent: Agent, settings: Settings) -> tuple[float, float | None]:
    """Return the mean return and any success rate on the selection seeds, run side by side."""
    count = settings.selection_episodes
    running = [make_env(settings) for _ in range(count)]
    observations = [env.reset(seed=SELECTION_SEEDS + i)[0] for i, env in enumerate(running)]
    total, successes = 0.0, []
    for _ in range(step_limit(running[0])):
        stepping, actions = running, agent(np.array(observations))
        running, observations = [], []
        for env, action in zip(stepping, actions, strict=True):
            obs, reward, terminated, truncated, info = env.step(action)
            total += float(reward)
            if terminated or truncated:
                successes += [bool(info["is_success"])] if "is_success" in info else []
                env.close()
            else:
                running.append(env)
                observations.append(obs)
        if not running:
            return total / count, sum(successes) / count if successes else None
    raise endless(settings.recipe().name)


@contextmanager
def _lean_torch() -> Iterator[None]:
    """Use one thread and skip the distributions' argument checks, which is faster for such small networks."""
    threads, distribution = torch.get_num_threads(), torch.distributions.Distribution
    checking = distribution._validate_args
    torch.set_num_threads(1)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        distribution.set_default_validate_args(checking)
