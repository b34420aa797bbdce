"""How well `LearningPolicy` does once it is frozen, beside the controller that is given the model.

    python -m benchmarks.rl.learning [PATTERN]... [--learners N] [--first SEED] [--jobs N] [--write]

Patterns such as 'flappy*' choose rows. --write stores each row as it is done, and keeps the other rows.
Every env step of learning counts, the exploring ones too.
"""

import argparse
import time
from collections.abc import Callable, Iterable
from fnmatch import fnmatch
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import LearningPolicy, NUVPolicy, Quadratic
from nuvlab import roll_out
from nuvlab.comparison.tables import number
from nuvlab.comparison.workers import workers
from nuvlab.training.settings import TRAINING_SEEDS

from .. import report
from ..problems.plain_envs import PLANTS, Informed, PlainEnv

PAGE = report.DOCS / "results" / "comparison.md"
HEADINGS = ["env", "steps", "given the model", "learned", "worst learner", "learning, s", "action"]


class Case(NamedTuple):
    """An env, the steps of learning, and the episodes on which each learner is then scored."""

    make: Callable[[], Any]
    steps: int
    episodes: int = 10
    goal: dict[str, Any] | None = None  # for a plain env
    informed: Callable[[Any], Any] | None = NUVPolicy


class Score(NamedTuple):
    mean: float
    success: float | None
    action_seconds: float  # the median


def modelled(name: str) -> Any:
    return nuvgym.with_model(gym.make(name))


def cases() -> dict[str, Case]:
    made = {}
    for task, env_id in nuvgym.TASKS.items():
        steps, episodes = ((300, 2000), 40) if task == "flappy" else ((1000, 3000), 10)
        made[task] = Case(partial(gym.make, env_id), steps[0], episodes)
        made[f"{task}, noisy"] = Case(partial(gym.make, env_id, difficulty="noisy"), steps[1], episodes)
    for name, count in {"CartPole-v1": 200, "Pendulum-v1": 400, "MountainCarContinuous-v0": 3000}.items():
        made[name] = Case(partial(modelled, name), count)
    upright = {"states": [Quadratic([1, 10, 0.1, 0.1])], "inputs": [Quadratic(0.01)], "horizon": 25}
    made["plain: InvertedPendulum-v5"] = Case(
        partial(gym.make, "InvertedPendulum-v5"), 500, 10, upright, None
    )
    for name, plant in PLANTS.items():
        count = 1500 if np.any(plant.sensor) else 600
        made[f"plain: {name}"] = Case(
            partial(PlainEnv, plant), count, 10, plant.goal(), lambda env: Informed(env.plant)
        )
    return made


def learn(env: Any, steps: int, seed: int, goal: dict[str, Any] | None = None) -> LearningPolicy:
    """Return a policy that is frozen after exactly so many env steps."""
    policy, episode, ended = (
        LearningPolicy(env, seed=seed, **goal or {}),
        TRAINING_SEEDS + 10_000 * seed,
        True,
    )
    while policy.steps < steps:
        if ended:
            obs, _ = env.reset(seed=(episode := episode + 1))
            policy.reset()
        obs, _, terminated, truncated, _ = env.step(policy(obs))
        ended = terminated or truncated
    policy.learning = False
    return policy


def score(env: Any, policy: Any, seeds: range) -> Score:
    rollouts = [roll_out(env, policy, seed=seed, keep_plans=False) for seed in seeds]
    success = None if rollouts[0].success is None else np.mean([bool(each.success) for each in rollouts])
    seconds = np.median(np.concatenate([each.seconds for each in rollouts]))
    return Score(np.mean([each.rewards.sum() for each in rollouts]), success, seconds)


def row(name: str, learners: int, first: int) -> list[str]:
    case = cases()[name]
    env, seeds = case.make(), range(first, first + case.episodes)
    informed = case.informed and score(env, case.informed(env), seeds)
    scores, seconds = [], []
    for seed in range(first, first + learners):
        started = time.process_time()
        policy = learn(env, case.steps, seed, case.goal)
        seconds.append(time.process_time() - started)
        scores.append(score(env, policy, seeds))
    means, successes, times = zip(*scores, strict=True)
    overall = Score(np.mean(means), None if None in successes else np.mean(successes), np.median(times))
    cells = [cell(informed), cell(overall), cell(min(scores)), number(max(seconds), 2)]
    slower = f"{overall.action_seconds / informed.action_seconds:.2g}×" if informed else "–"
    return [name, f"{case.steps:,}", *cells, slower]


def cell(scored: Score | None) -> str:
    if scored is None:
        return "–"
    return number(scored.mean) + ("" if scored.success is None else f", {scored.success:.0%}")


def store(cells: list[str], section: str, headings: list[str], order: Iterable[str]) -> None:
    """Put one row into a table of the manual."""
    lines = PAGE.read_text(encoding="utf-8").partition(f"<!-- {section} -->\n")[2].partition("<!--")[0]
    stored = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines.splitlines()]
    rows = {each[0]: each for each in [*stored, cells]}
    report.rewrite({section: report.table(headings, [rows[name] for name in order if name in rows])})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument("--learners", type=int, default=5)
    parser.add_argument(
        "--first", type=int, default=50_000, help="the first seed of learners and of episodes"
    )
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    names = list({name: 0 for pattern in args.patterns for name in cases() if fnmatch(name, pattern)})
    rows = {}
    with workers(args.jobs, None, {}) as spread:
        for cells in spread(row, [(name, args.learners, args.first) for name in names]):
            rows[cells[0]] = cells
            print(" | ".join(cells), flush=True)
            if args.write:
                store(cells, "learning", HEADINGS, cases())
    print(f"\n{report.table(HEADINGS, [rows[name] for name in names])}")


if __name__ == "__main__":
    main()
