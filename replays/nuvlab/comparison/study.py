"""What is to be compared, and which controller can run where."""

import hashlib
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym

import nuvcontrol
import nuvgym

from ..controllers import REGISTRY, UnsuitableController, find_users_own, is_file, make_controller
from ..training.settings import SELECTION_SEEDS

MAIN_TASKS = ("flappy", "lowpass-box", "reservoirs")
DIFFICULTIES = ("nominal", "noisy")
DEFAULT_CONTROLLERS = ("nuv", "ppo", "ppo-nominal", "dqn", "sac", "classical", "random")
MAX_EPISODES = 100_000


class Cell(NamedTuple):
    """One row of the table."""

    task: str
    difficulty: str
    controller: str


@dataclass(frozen=True)
class Study:
    """Every controller meets every task in every difficulty, on the seeds `seed` to `seed + episodes − 1`."""

    tasks: Sequence[str] = MAIN_TASKS
    controllers: Sequence[str] = DEFAULT_CONTROLLERS
    difficulties: Sequence[str] = DIFFICULTIES
    episodes: int = 12
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("tasks", "controllers", "difficulties"):
            given = getattr(self, name)
            self.__dict__[name] = tuple(dict.fromkeys([given] if isinstance(given, str) else given))
            if not given:
                raise ValueError(f"there are no {name} to compare")
        _check_names("task", self.tasks, nuvgym.TASKS)
        _check_names("difficulty", self.difficulties, DIFFICULTIES)
        if not 1 <= self.episodes <= MAX_EPISODES:
            raise ValueError(f"episodes must be from 1 to {MAX_EPISODES:,}, but is {self.episodes}")
        if not 0 <= self.seed <= SELECTION_SEEDS - self.episodes:
            raise ValueError(
                f"the seeds must be 0 or more and below {SELECTION_SEEDS:,}, where those on which agents are "
                f"selected and trained begin, but the first is {self.seed}"
            )

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.episodes)


def _check_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"there is no {kind} called {name!r}; choose from {', '.join(known)}")


def make_env(task: str, difficulty: str, render_mode: str | None = None) -> gym.Env:
    return gym.make(nuvgym.TASKS[task], difficulty=difficulty, render_mode=render_mode)


def lay_out(study: Study) -> tuple[dict[Cell, str], list[str]]:
    """Return the cells that can run, each with its fingerprint, and why the others were left out.

    A cell's fingerprint changes with its controller's file and with the source of the envs and the planner.
    """
    cells: dict[Cell, str] = {}
    refusals: dict[str, list[str]] = {name: [] for name in study.controllers}
    suited = set()
    for task in study.tasks:
        for difficulty in study.difficulties:
            env, shipped = make_env(task, difficulty), set()
            for name in study.controllers:
                try:
                    identity = _identity(name, env, task)
                except UnsuitableController as refusal:
                    refusals[name].append(str(refusal))
                    continue
                suited.add(name)
                if name not in REGISTRY or identity not in shipped:  # ppo-nominal is often ppo itself
                    shipped.add(identity)
                    cells[Cell(task, difficulty, name)] = _digest([_source_digest().encode(), identity])
    if study.controllers == DEFAULT_CONTROLLERS:
        return cells, []
    for name in study.controllers:
        if name not in suited:
            raise ValueError(refusals[name][0])
    return cells, list(dict.fromkeys(reason for reasons in refusals.values() for reason in reasons))


def _identity(name: str, env: gym.Env, task: str) -> bytes:
    """Check that a controller loads, and return what tells it from others. A user's code is not called."""
    if ":" in name and not is_file(name):
        find_users_own(name)
        source = Path(getattr(sys.modules[name.rpartition(":")[0]], "__file__", None) or "")
        return name.encode() + (source.read_bytes() if source.is_file() else b"")
    controller = make_controller(name, env, task=task, seed=0)
    return (
        Path(name).expanduser().read_bytes()
        if is_file(name)
        else repr(getattr(controller, "training", name)).encode()
    )


@cache
def _source_digest() -> str:
    folders = [Path(package.__path__[0]) for package in (nuvcontrol, nuvgym)]
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return _digest(file.read_bytes() for file in files if "scenes" not in file.parent.name)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
