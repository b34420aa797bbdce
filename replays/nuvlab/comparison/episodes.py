"""Run one episode of one trial, and measure it."""

import math
import signal
from collections import Counter
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba.core import event

from ..controllers import REGISTRY, seed_globals
from ..environments.recipes import endless, step_limit
from ..episodes.rollout import roll_out
from ..interrupts import stop_if_interrupted
from .study import Cell
from .trials import Trial

BIN_RATIO = 1.01
"""Times per action are counted in bins this far apart, so that percentiles over all episodes are cheap."""

_met: set[Cell] = set()


@dataclass(frozen=True)
class Episode:
    """The outcome of one episode. If the controller raised, `error` says how and there is no return.

    `success` and the violations are None for an env that reports neither.
    """

    task: str
    difficulty: str
    controller: str
    seed: int
    fingerprint: str
    error: str | None = None
    total_reward: float | None = None
    success: bool | None = False
    steps: int | None = None
    violating_steps: int | None = None
    worst_violation: float | None = None
    trained_on: str | None = None
    training_seed: int | None = None
    training_steps: int | None = None
    training_cpu_seconds: float | None = None
    time_bins: list[list[int]] = field(default_factory=list, compare=False, repr=False)  # [bin, count]
    sweep: str = ""
    filtered_steps: int | None = None  # whose action a safety filter changed; None without one

    @property
    def cell(self) -> Cell:
        return Cell(self.task, self.difficulty, self.controller)

    @property
    def key(self) -> tuple[Cell, str]:
        """What the episodes of one row share."""
        return self.cell, self.sweep


def run_episode(trial: Trial, seed: int) -> Episode:
    """Run a fresh controller on a fresh env, so that nothing depends on what the worker did before."""
    seed_globals(seed)
    env, cell = trial.recipe.make(), trial.cell
    about: dict[str, Any] = {"seed": seed, "fingerprint": trial.fingerprint, "sweep": trial.sweep}
    limit, compiles = step_limit(env), event.RecordingListener()
    compiles_so_far: list[int] = []

    def watch(step: int) -> bool:
        compiles_so_far.append(len(compiles.buffer))
        stop_if_interrupted()
        return step < limit

    try:
        controller = trial.make_controller(env, seed)
        about |= _training_of(controller)
        if isinstance(trial.controller, tuple):  # files may record no seed, or all the same one
            about["training_seed"] = seed % len(trial.controller)
        with event.install_listener("numba:compiler_lock", compiles):
            rollout = roll_out(env, controller, seed=seed, keep_plans=False, watch=watch)
    except (Exception, SystemExit) as error:
        return Episode(*cell, error=failure(error), **about)
    finally:
        env.close()
    if not (rollout.terminated or rollout.truncated):
        raise endless(cell.task)
    total, worst = float(rollout.rewards.sum()), float(rollout.violations.max())
    if not math.isfinite(total + worst):
        return Episode(*cell, error=f"its return is {total} and its worst violation {worst}", **about)
    has_constraints = rollout.success is not None or worst > 0

    # Leave out the actions that compiled or loaded code, and a worker's first, which may import modules.
    timed = np.diff(compiles_so_far) == 0
    timed[0] &= cell in _met
    _met.add(cell)
    assert rollout.seconds is not None
    bins = np.log(np.maximum(rollout.seconds[timed], 1e-9)) / np.log(BIN_RATIO)
    return Episode(
        *cell,
        total_reward=total,
        success=rollout.success,
        steps=len(rollout),
        violating_steps=int(np.count_nonzero(rollout.violations)) if has_constraints else None,
        worst_violation=worst if has_constraints else None,
        filtered_steps=None if rollout.filtered is None else int(rollout.filtered.sum()),
        time_bins=[list(pair) for pair in sorted(Counter(bins.round().astype(int).tolist()).items())],
        **about,
    )


def compile_solver(trials: Iterable[Trial]) -> None:
    """Take each controller's first step here, so that workers load the solver and do not compile it."""
    for trial in {trial.cell: trial for trial in trials}.values():
        if isinstance(trial.controller, str) and trial.controller in REGISTRY:
            with closing(trial.recipe.make()) as env, suppress(Exception):  # the episodes will record it
                env.step(trial.make_controller(env, seed=0)(env.reset(seed=0)[0]))
            stop_if_interrupted()


def failure(error: BaseException) -> str:
    """Describe what a controller raised. Its `sys.exit` is a failure too, but the exit on SIGTERM is not."""
    stop_if_interrupted()
    if isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
        raise error
    return f"{type(error).__name__}: {error}"[:500]


def action_seconds(episodes: Iterable[Episode], quantile: float) -> float | None:
    """Return a quantile of the time per action, over all the episodes' actions, to within half a percent."""
    pairs = np.array(sorted(pair for episode in episodes for pair in episode.time_bins))
    if not len(pairs):
        return None
    counts = pairs[:, 1].cumsum()
    return BIN_RATIO ** int(pairs[np.searchsorted(counts, quantile * counts[-1]), 0])


def _training_of(controller: Any) -> dict[str, Any]:
    record = getattr(controller, "training", None)
    if not isinstance(record, dict):
        return {}
    settings = record.get("settings", {})
    stated = {
        "trained_on": (str, settings.get("difficulty", "unknown")),
        "training_seed": (int, settings.get("seed")),
        "training_steps": (int, record.get("steps")),
        "training_cpu_seconds": (float, record.get("cpu_seconds")),
    }
    return {name: kind(value) for name, (kind, value) in stated.items() if value is not None}
