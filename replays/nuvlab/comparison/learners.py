"""Train the learning controller for each trial in which it takes part. The folder keeps what it learned."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..agents import LearnedAgent, load_agent
from ..controllers import LEARNERS, seed_globals
from ..storage.files import atomic
from ..training.model_based import learn
from ..training.settings import LEARNER_STEPS, REWARD_STEPS, SELECTION_SEEDS, Settings
from .episodes import failure
from .trials import Trial
from .workers import Map

FOLDER = "learned"


def with_learners(
    trials: list[Trial], seeds: range, folder: Path, spread: Map, progress: Callable[[int, int], None]
) -> list[Trial]:
    """Return the trials, each of a learning controller with the agents that these episode seeds call for."""
    learning = [
        trial for trial in trials if isinstance(trial.controller, str) and trial.controller in LEARNERS
    ]
    wanted = [(trial, seed % trial.learners) for trial in learning for seed in seeds[: trial.learners]]
    paths = {
        (t.key, seed): folder / FOLDER / f"{t.recipe.stem}.{t.fingerprint}.{seed}.npz" for t, seed in wanted
    }
    scored = min(Settings.selection_episodes, 2 * len(seeds) + 1)  # so that a short comparison is quick
    agents = {key: agent for key, path in paths.items() if (agent := _stored(path, scored))}
    if missing := [(trial, seed, scored) for trial, seed in wanted if (trial.key, seed) not in agents]:
        progress(len(agents), len(wanted))
        for key, agent in spread(_train, missing):
            agents[key] = agent
            if isinstance(agent, LearnedAgent):
                with atomic(paths[key]) as scratch, scratch.open("wb") as file:
                    agent.write(file)
            progress(len(agents), len(wanted))
    return [
        dataclasses.replace(trial, learned={seed: a for (key, seed), a in agents.items() if key == trial.key})
        for trial in trials
    ]


def _stored(path: Path, scored: int) -> LearnedAgent | str | None:
    with suppress(ValueError, KeyError, TypeError):
        agent = load_agent(path)
        if isinstance(agent, LearnedAgent) and agent.training["settings"]["selection_episodes"] == scored:
            return agent
    return None


def _train(trial: Trial, seed: int, scored: int) -> tuple[tuple[object, int], LearnedAgent | str]:
    """Return a key, and the agent or else what it raised. It learns without any safety filter.

    The learners share `scored` selection seeds, so that their mean is over the scenarios of an agent's curve.
    """
    seed_globals(seed)
    difficulty, algo = trial.cell.difficulty, LEARNERS[trial.controller]
    steps = LEARNER_STEPS[difficulty] if algo == "nuv" else REWARD_STEPS
    settings = Settings(trial.recipe.name, algo, difficulty, seed, steps, selection_episodes=scored)
    scored_on = range(SELECTION_SEEDS, SELECTION_SEEDS + scored * trial.has_curve)
    try:
        agent = learn(trial.recipe.behind_filter(False), settings, scored_on[seed :: trial.learners])
    except (Exception, SystemExit) as error:
        return (trial.key, seed), failure(error)
    return (trial.key, seed), agent
