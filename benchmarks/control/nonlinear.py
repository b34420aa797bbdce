"""Nonlinear plants against IPOPT, fatrop and do-mpc, and the scores on public envs.

    python -m benchmarks.control.nonlinear [costs] [scores] [pipes] [returns] [times] [--quick] [--write]

`pipes` needs flappy-bird-gymnasium.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import nuvgym
from nuvcontrol import NUVPolicy, solve
from nuvgym.classic.flappy_bird import PIPES, flappy_bird_spec

from ..baselines.ipopt import Ipopt
from ..baselines.pendulum import Casadi, DoMpc
from ..problems.nonlinear import KINDS
from ..report import DOCS, duration, factor, run_parts, table

CLOSE = 1e-3  # of IPOPT's cost
OURS = "`NUVPolicy`"
PENDULUM: dict[str, Callable[[], Any]] = {
    OURS: lambda: NUVPolicy(nuvgym.with_model(gym.make("Pendulum-v1"))),
    "fatrop": partial(Casadi, "fatrop", smooth=False),
    "fatrop, generated C": partial(Casadi, "fatrop", smooth=False, generated=True),
    "fatrop, smooth cost": partial(Casadi, "fatrop", smooth=True),
    "IPOPT, smooth cost": partial(Casadi, "ipopt", smooth=True),
    "do-mpc, smooth cost": partial(DoMpc, smooth=True),
}


class Episode(NamedTuple):
    score: float
    seconds: list[float]  # for each action
    info: dict[str, Any]  # of the last step


def episode(env: gym.Env, controller: Any, seed: int) -> Episode:
    obs, _ = env.reset(seed=seed)
    controller.reset()
    score, seconds, over = 0.0, [], False
    while not over:
        start = time.thread_time()
        action = controller(obs)
        seconds.append(time.thread_time() - start)
        obs, reward, terminated, truncated, info = env.step(action)
        score, over = score + float(reward), terminated or truncated
    return Episode(score, seconds, info)


def costs(first: int, share: float) -> str:
    rows = []
    for name, make in KINDS.items():
        excess, ratios, count = [], [], max(round(10 * share), 1)
        for seed in range(first, first + count):
            case = make(np.random.default_rng(seed))
            ipopt, start = Ipopt(case), time.thread_time()
            theirs, middle = ipopt.solve(), time.thread_time()
            plan = solve(case.problem)
            ratios.append((time.thread_time() - middle) / (middle - start))
            if theirs.solved:
                reference = case.problem.price(theirs.u, theirs.x).cost
                excess.append(plan.cost / reference - 1 if plan.status == "feasible" else np.inf)
        close, lower = sum(gap <= CLOSE for gap in excess), sum(gap < -CLOSE for gap in excess)
        rows.append(
            [name, f"{close} of {len(excess)}", lower, f"{max(excess):+.4%}", factor(np.median(ratios))]
        )
    return table(
        ["Problem", "Within 0.1% of IPOPT, or lower", "Lower", "Worst", "Our time over IPOPT's"], rows
    )


def scores(first: int, share: float) -> str:
    rows = []
    for name in "Acrobot-v1", "CartPole-v1", "MountainCar-v0", "MountainCarContinuous-v0":
        env = nuvgym.with_model(gym.make(name))
        policy = NUVPolicy(env)
        runs = [episode(env, policy, seed) for seed in range(first, first + round(100 * share))]
        found = [run.score for run in runs]
        rows.append(
            [
                f"`{name}`",
                len(found),
                f"{np.mean(found):.1f}",
                f"{min(found):.1f}",
                f"{gym.spec(name).reward_threshold:g}",
                duration(np.concatenate([run.seconds for run in runs]).mean()),
            ]
        )
    return table(["Env", "Episodes", "Mean return", "Worst", "Gymnasium's threshold", "Mean action"], rows)


def pipes(first: int, share: float) -> str:
    env = nuvgym.with_model(gym.make(flappy_bird_spec()))
    policy, passed, seconds = NUVPolicy(env), [], []
    for seed in range(first, first + round(100 * share)):
        run = episode(env, policy, seed)
        passed.append(run.info["score"])
        seconds += run.seconds
    times = (duration(each) for each in (np.mean(seconds), np.percentile(seconds, 99)))
    row = [f"{sum(count >= PIPES for count in passed)} of {len(passed)}", min(passed), *times]
    return table([f"Games with all {PIPES} pipes", "Fewest pipes", "Mean action", "99th percentile"], [row])


def returns(first: int, share: float) -> str:
    """do-mpc runs IPOPT, at many times the cost, so it gets a tenth of the seeds."""
    env, seeds, found = gym.make("Pendulum-v1"), range(first, first + round(100 * share)), {}
    for name, make in PENDULUM.items():
        controller, own = make(), seeds[: max(len(seeds) // 10, 1)] if "do-mpc" in name else seeds
        found[name] = [episode(env, controller, seed).score for seed in own]
    rows = [
        [name, len(own), f"{np.mean(own):.1f}", f"{np.mean(found[OURS][: len(own)]):.1f}"]
        for name, own in found.items()
        if name != OURS
    ]
    return table(["Peer", "Episodes", "Its mean return", "Ours on the same seeds"], rows)


def times(first: int, share: float) -> str:
    env, controllers = gym.make("Pendulum-v1"), {name: make() for name, make in PENDULUM.items()}
    episode(env, controllers[OURS], first)  # loads the compiled code
    seconds: dict[str, list[float]] = {name: [] for name in controllers}
    for seed in range(first, first + max(round(8 * share), 1)):
        for name, controller in controllers.items():
            seconds[name] += episode(env, controller, seed).seconds
    rows = []
    for name, own in seconds.items():
        cells = [
            duration(measure(own))
            + ("" if name == OURS else f" ({factor(measure(own) / measure(seconds[OURS]))})")
            for measure in (np.median, np.mean, partial(np.percentile, q=99))
        ]
        rows.append([name, *cells])
    return table(["Controller", "Median step (over ours)", "Mean", "99th percentile"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [costs, scores, pipes, returns, times], DOCS / "results/nonlinear.md")
