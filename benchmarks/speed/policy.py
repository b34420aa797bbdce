"""Time the whole call `policy(obs)` on every task, in steps of CartPole-v1.

    python -m benchmarks.speed.policy [TASK ...] [--difficulty nominal|noisy] [--episodes N] [--write]

Each episode is run `--rounds` times. The policy is deterministic, so each call keeps its least time, which
leaves out interruptions by other programs and none of the policy's own work. The unit is a bare step of
CartPole-v1, without wrappers, timed between the episodes, also at its least. First calls count.
"""

import argparse
import time
from statistics import geometric_mean
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import NUVPolicy
from nuvcontrol.arrays import Floats

from .. import report
from ..problems.tasks import make

DIFFICULTIES = ("nominal", "noisy")
CARTPOLE_STEPS = 200
PAGE = report.DOCS / "results" / "policy.md"


class Result(NamedTuple):
    """The episodes of one task. Times are in steps of CartPole."""

    mean: float
    percentile_99: float
    unit: float  # seconds


def cartpole_step(cartpole: Any) -> float:
    """Return the median time of a step, in seconds."""
    times = []
    cartpole.reset(seed=0)
    for k in range(CARTPOLE_STEPS):
        start = time.perf_counter()
        terminated = cartpole.step(k % 2)[2]
        times.append(time.perf_counter() - start)
        if terminated:
            cartpole.reset()
    return float(np.median(times))


def run_episode(env: Any, policy: NUVPolicy, seed: int) -> Floats:
    """Return the time of each call of the policy."""
    obs, times, over = env.reset(seed=seed)[0], [], False
    policy.reset()
    while not over:
        start = time.perf_counter()
        action = policy(obs)
        times.append(time.perf_counter() - start)
        obs, _, terminated, truncated, _ = env.step(action)
        over = terminated or truncated
    return np.array(times)


def measure(task: str, difficulty: str, seeds: range, rounds: int) -> Result:
    env, cartpole = make(task, difficulty=difficulty), gym.make("CartPole-v1").unwrapped
    policy = NUVPolicy(env)
    runs: dict[int, list[Floats]] = {seed: [] for seed in seeds}
    units = [cartpole_step(cartpole)]
    for seed in [*seeds] * rounds:  # in this order, so that no cache remembers an episode
        runs[seed].append(run_episode(env, policy, seed))
        units.append(cartpole_step(cartpole))
    calls = np.concatenate([np.min(times, axis=0) for times in runs.values()]) / min(units)
    return Result(calls.mean(), float(np.percentile(calls, 99)), min(units))


def table(results: dict[tuple[str, str], Result]) -> str:
    """Return a row for each task, and the geometric means over all cells."""
    tasks, difficulties = (list(dict.fromkeys(names)) for names in zip(*results, strict=True))
    header = ["Task", *(f"{each.capitalize()}: mean / 99th percentile" for each in difficulties)]
    cells = {key: f"{each.mean:,.1f} / {each.percentile_99:,.0f}" for key, each in results.items()}
    rows = [[f"`{task}`", *(cells[task, each] for each in difficulties)] for task in tasks]
    mean = geometric_mean(each.mean for each in results.values())
    tail = geometric_mean(each.percentile_99 for each in results.values())
    unit = report.duration(min(each.unit for each in results.values()))
    summary = f"Geometric mean of all: {mean:.1f} / {tail:.0f}. A step of CartPole took {unit}."
    return f"{report.table(header, rows)}\n\n{summary}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"of {', '.join(nuvgym.TASKS)}")
    parser.add_argument("--difficulty", choices=DIFFICULTIES)
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--quick", action="store_true", help="one episode, twice")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.tasks) - set(nuvgym.TASKS):
        parser.error(f"unknown tasks: {', '.join(sorted(unknown))}")
    episodes, rounds = (1, 2) if args.quick else (args.episodes, args.rounds)
    results = {
        (task, difficulty): measure(task, difficulty, range(args.first, args.first + episodes), rounds)
        for task in args.tasks or nuvgym.TASKS
        for difficulty in ([args.difficulty] if args.difficulty else DIFFICULTIES)
    }
    section = table(results)
    print(section)
    if args.write:
        report.rewrite({"policy": section}, PAGE)


if __name__ == "__main__":
    main()
