"""Has a change made us slower? This checkout and another take turns at the same work.

    python -m benchmarks.speed.regression FOLDER [PART]... [--cases FOLDER] [--quick] [--write]

FOLDER is another checkout, such as one made by `git worktree add`. Each job of `jobs.py` is run in rounds,
and each call keeps its least time, which leaves out interruptions. A ratio is its time over ours.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import nuvgym

from ..report import duration, factor, rewrite, table
from . import jobs
from .startup import FIRST_ACTION

LINEAR = [(task, level) for task in nuvgym.TASKS if task != "obstacles" for level in ("nominal", "noisy")]
CART = [
    "nothing new",
    "new target",
    "new weight",
    "new gamma",
    "new matrices",
    "horizon=",
    "y=",
    "y= and margins",
]
FILTERED = [(task, level) for task in ("flappy", "waypoints", "reservoirs") for level in ("nominal", "noisy")]
COLD = [
    ("lowpass-box", 10),
    ("lowpass-box", 200),
    ("reservoirs", 200),
    ("waypoints", 200),
    ("quadcopter", 10),
    ("flappy", 160),
]


def _environment(checkout: Path) -> dict[str, str]:
    folders = [checkout / name for name in ("controllers", "envs", "replays", ".")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}


class Checkouts:
    """A process for each checkout, this one first."""

    def __init__(self, folders: list[Path], rounds: int, episodes: int, cases: Path | None) -> None:
        self.folders, self.rounds, self.episodes, self.cases = folders, rounds, episodes, cases
        command, pipe = [sys.executable, "-P", jobs.__file__], subprocess.PIPE
        self.workers: list[Any] = [
            subprocess.Popen(command, env=_environment(each), stdin=pipe, stdout=pipe, text=True)
            for each in folders
        ]

    def run(self, *job: Any, also: Sequence[tuple[Any, ...]] = ()) -> list[dict[str, Any]]:
        """Return each checkout's results of a job, then ours of any others, with each call's least time."""
        turns = [*((worker, job) for worker in self.workers), *((self.workers[0], other) for other in also)]
        rounds = [[self._ask(*turn) for turn in turns] for _ in range(self.rounds)]
        return [
            own[0] | {"seconds": np.min([each["seconds"] for each in own], axis=0)}
            for own in zip(*rounds, strict=True)
        ]

    def _ask(self, worker: Any, job: Any) -> dict[str, Any]:
        print(json.dumps(job), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    def close(self) -> None:
        for worker in self.workers:
            worker.communicate()


def _ratios(ours: Any, theirs: Any) -> tuple[float, float]:
    """Return those of the means, and of the 99th percentiles."""
    return theirs.mean() / ours.mean(), np.percentile(theirs, 99) / np.percentile(ours, 99)


def _overview(title: str, header: list[str], ratios: list[tuple[float, ...]]) -> str:
    """Print each task's ratios, and return a table of their means and ranges."""
    for (task, level), own in zip(LINEAR, ratios, strict=True):
        print(task, level, *map(factor, own), file=sys.stderr)
    measures = {"Geometric mean": geometric_mean, "Least": min, "Most": max}
    columns = list(zip(*ratios, strict=True))
    return table(
        [title, *header], ([name, *(factor(of(c)) for c in columns)] for name, of in measures.items())
    )


def policy(checkouts: Checkouts) -> str:
    ratios, changes = [], []
    for task, level in LINEAR:
        seeds = range(10_000, 10_000 + checkouts.episodes)
        both = list(zip(*(checkouts.run("policy", task, level, seed) for seed in seeds), strict=True))
        ratios.append(_ratios(*(np.concatenate([episode["seconds"] for episode in each]) for each in both)))
        ours, theirs = (np.mean([episode["return"] for episode in each]) for each in both)
        changes.append((ours - theirs) / abs(theirs))
    overview = _overview("`policy(obs)`", ["Mean", "99th percentile"], ratios)
    return f"{overview}\n\nThe mean returns differ by {min(changes):+.1%} to {max(changes):+.1%}."


def predict(checkouts: Checkouts) -> str:
    ratios = []
    for task, level in LINEAR:
        also = [("predict", task, level, 2), ("predict", task, level, 1, "ppo")]
        results = checkouts.run("predict", task, level, 1, also=also)
        ours, theirs, parallel, network = (each["seconds"].mean() for each in results)
        ratios.append((theirs / ours, ours / parallel, ours / network))
    return _overview("`predict` on 64 copies", ["Ratio", "Gain on two cores", "PPO is quicker by"], ratios)


def steps(checkouts: Checkouts) -> str:
    rows = []
    for variant in CART:
        ours, theirs = (each["seconds"] for each in checkouts.run("cart", variant))
        rows.append([f"Cart: {variant}", duration(ours.mean()), factor(_ratios(ours, theirs)[0])])
    filtered = [checkouts.run("safety", *job) for job in FILTERED]
    rows.append(_summary(f"Safety filter on {len(filtered)} tasks", filtered))
    for name, anew in ("Cold solve", False), ("Statement and cold solve", True):
        rows.append(
            _summary(f"{name} of {len(COLD)} problems", [checkouts.run("cold", *job, anew) for job in COLD])
        )
    for folder in None, *([str(checkouts.cases)] if checkouts.cases else []):
        results = [checkouts.run("closed_loop", name, folder) for name in jobs.loops(folder)]
        rows.append(_summary(f"`mpc.step` on {len(results)} plants", results))
    return table(["Work", "Mean", "Ratio"], rows)


def nonlinear(checkouts: Checkouts) -> str:
    seeds = range(10_000, 10_000 + checkouts.episodes)
    named = {
        f"`obstacles`, {level}": [("policy", "obstacles", level, seed) for seed in seeds]
        for level in ("nominal", "noisy")
    }
    for black_box in False, True:
        named |= {
            name + ", `jit=False`" * black_box: [("nonlinear", name, black_box)] for name in jobs.NONLINEAR
        }
    rows = []
    for name, episodes in named.items():
        both = list(zip(*(checkouts.run(*job) for job in episodes), strict=True))
        ours, theirs = ([episode["seconds"] for episode in each] for each in both)
        later, mean, other = (
            np.concatenate([each[1:] for each in ours]),
            np.hstack(ours).mean(),
            np.hstack(theirs).mean(),
        )
        returns = [f"{np.mean([episode['return'] for episode in each]):.5g}" for each in both]
        slowest = f"{later.max() / np.median(later):.0f}"
        rows.append([name, duration(mean), factor(other / mean), slowest, " / ".join(returns)])
    return table(
        ["Closed loop", "Mean step", "Ratio", "Slowest later step, in medians", "Return, ours / its"], rows
    )


def _summary(name: str, results: list[list[dict[str, Any]]]) -> list[str]:
    """Return a row with geometric means, over several jobs, of each one's median call."""
    ours, theirs = np.array([[np.median(each["seconds"]) for each in both] for both in results]).T
    ratios = f"{factor(geometric_mean(theirs / ours))}, least {factor(min(theirs / ours))}"
    return [name, duration(geometric_mean(ours)), ratios]


def first_action(checkouts: Checkouts) -> str:
    seconds = []
    for folder in checkouts.folders:
        with tempfile.TemporaryDirectory() as cache:
            start, environment = time.perf_counter(), _environment(folder) | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", FIRST_ACTION], cwd=folder, env=environment, check=True)
            seconds.append(time.perf_counter() - start)
    return (
        f"The first action with nothing compiled: {duration(seconds[0])}, {factor(seconds[1] / seconds[0])}."
    )


PARTS = {part.__name__: part for part in (policy, predict, steps, nonlinear, first_action)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=Path, metavar="FOLDER")
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all but the last"
    )
    parser.add_argument("--cases", type=Path, metavar="FOLDER", help="more closed loops, as for mpc_step")
    parser.add_argument("--quick", action="store_true", help="fewer episodes and rounds")
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    if not (args.other / "controllers/nuvcontrol").is_dir():
        parser.error(f"{args.other} is not a checkout of this project")
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    folders, cases = [Path(__file__).parents[2], args.other.resolve()], args.cases and args.cases.resolve()
    checkouts = Checkouts(folders, *((3, 2) if args.quick else (4, 10)), cases)
    for name in args.parts or list(PARTS)[:-1]:
        section = PARTS[name](checkouts)
        print(section, end="\n\n", flush=True)
        if args.write and name != "first_action":
            rewrite({f"release_{name}": section})
    checkouts.close()


if __name__ == "__main__":
    main()
