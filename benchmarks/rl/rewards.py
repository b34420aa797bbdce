"""How well `LearningPolicy` does from rewards alone, with the same settings on every env.

    python -m benchmarks.rl.rewards [PATTERN]... [--first SEED] [--write]

Patterns such as 'Inverted*' choose rows. --write stores each row as it is done, and keeps the other rows.
Four rows need `pip install "gymnasium[mujoco,box2d]"`.
"""

import argparse
import time
import warnings
from fnmatch import fnmatch
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import LearningPolicy
from nuvlab import roll_out
from nuvlab.comparison.tables import number
from nuvlab.controllers import UnsuitableController, make_controller
from nuvlab.environments.recipes import recipe_for

from .comparison import AGENTS, RETRAINED
from .learning import store

HEADINGS = ["env", "steps", "median", "each learner", "`nuv`", "best agent", "CPU s"]


class Case(NamedTuple):
    steps: int
    episodes: int  # on which each frozen learner is scored
    learners: int = 5


CASES = {
    "Pendulum-v1": Case(600, 20),
    "CartPole-v1": Case(1000, 5),
    "InvertedPendulum-v5": Case(1000, 10),
    "InvertedDoublePendulum-v5": Case(5000, 10),
    "Reacher-v5": Case(3000, 50),
    "lowpass-box": Case(10_000, 20),
    "flappy": Case(5000, 10, 3),
    "MountainCarContinuous-v0": Case(3000, 10, 3),
    "Acrobot-v1": Case(3000, 10, 3),
    "LunarLanderContinuous-v3": Case(2000, 3, 1),
    "reservoirs": Case(2000, 2, 1),
}


def mean_return(name: str, controller: str, seeds: range) -> float | None:
    """Return the mean return of one of the lab's controllers, or None if it cannot run the env."""
    env, returns = recipe_for(name).make(), []
    for seed in seeds:
        try:
            policy = make_controller(controller, env, task=name, seed=seed)
        except UnsuitableController:
            return None
        returns.append(roll_out(env, policy, seed=seed, keep_plans=False).rewards.sum())
    return float(np.mean(returns))


def row(name: str, first: int) -> list[str]:
    case, means, seconds = CASES[name], [], []
    env, seeds = gym.make(nuvgym.TASKS.get(name, name)), range(first, first + case.episodes)
    for seed in range(first, first + case.learners):
        started = time.process_time()
        policy = LearningPolicy(env, goal="rewards", seed=seed).learn(case.steps, progress_bar=False)
        seconds.append(time.process_time() - started)
        policy.learning = False
        means.append(np.mean([roll_out(env, policy, seed=each).rewards.sum() for each in seeds]))
    agents = [*AGENTS, *map(str, RETRAINED.glob(f"{name}.npz"))]
    best = max(
        (mean for agent in agents if (mean := mean_return(name, agent, seeds)) is not None), default=None
    )
    others = ["–" if mean is None else number(mean) for mean in (mean_return(name, "nuv", seeds), best)]
    each = "; ".join(map(number, sorted(means)))
    return [name, f"{case.steps:,}", number(np.median(means)), each, *others, number(max(seconds), 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument(
        "--first", type=int, default=50_000, help="the first seed of learners and of episodes"
    )
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "the learner cannot explain")
    for name in (name for name in CASES if any(fnmatch(name, pattern) for pattern in args.patterns)):
        cells = row(name, args.first)
        print(" | ".join(cells), flush=True)
        if args.write:
            store(cells, "rewards", HEADINGS, CASES)


if __name__ == "__main__":
    main()
