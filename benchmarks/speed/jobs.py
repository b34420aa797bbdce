"""The jobs that `regression` times. It runs this file on each checkout, so it uses only what a release has.

Each line of input is a job's name and arguments, in JSON. The answer is each call's time, and any results.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import nuvgym
from benchmarks.baselines import drivers
from benchmarks.problems import closed_loops, tasks
from nuvcontrol import MPC, Box, Gaussian, LinearSystem, NUVPolicy, Problem, Quadratic, Uncertainty, solve

STEPS, COPIES, BATCHED_STEPS = 150, 64, 80
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
seconds: list[float] = []


def timed(call: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    start = time.perf_counter()
    result = call(*arguments, **named)
    seconds.append(time.perf_counter() - start)
    return result


def use_cores(count: int) -> None:
    if CORES:
        os.sched_setaffinity(0, CORES[:count])


def policy(task: str, difficulty: str, seed: int) -> dict[str, float]:
    env = tasks.make(task, difficulty=difficulty)
    controller, (obs, info), total, over = _policy(task, difficulty), env.reset(seed=seed), 0.0, False
    controller.reset()
    while not over:
        obs, reward, terminated, truncated, info = env.step(timed(controller, obs))
        total, over = total + reward, terminated or truncated
    return {"return": total, "success": info["is_success"]}


@cache
def _policy(task: str, difficulty: str) -> NUVPolicy:
    return NUVPolicy(tasks.make(task, difficulty=difficulty))


def predict(task: str, difficulty: str, cores: int, agent: str = "nuv") -> None:
    """The first call, in which every row starts an episode, is left out."""
    use_cores(cores)
    envs = gym.make_vec(nuvgym.TASKS[task], COPIES, difficulty=difficulty)
    controller, (obs, _), starts = NUVPolicy(envs), envs.reset(seed=10_000), None
    if agent == "ppo":
        import torch
        from stable_baselines3 import PPO

        torch.set_num_threads(1)
        controller = PPO("MlpPolicy", envs.envs[0], seed=0)
    for _ in range(BATCHED_STEPS):
        actions, _ = timed(controller.predict, obs, episode_start=starts, deterministic=True)
        obs, _, terminated, truncated, _ = envs.step(actions)
        starts = terminated | truncated
    seconds[:] = [each / COPIES for each in seconds[1:]]


def safety(task: str, difficulty: str) -> None:
    env = nuvgym.SafetyFilter(tasks.make(task, difficulty=difficulty))
    env.reset(seed=10_000)
    env.action_space.seed(0)
    for _ in range(STEPS):
        over = any(env.step(env.action_space.sample())[2:4])
        seconds.append(env.filter_seconds)
        if over:
            env.reset()


def cart(variant: str) -> None:
    """A cart follows a wave, with one thing changing from step to step."""
    system, wave = LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0]), np.sin(np.arange(STEPS) / 15)
    track = Gaussian(wave if variant == "horizon=" else 1.0, 0.1)
    effort, speed = Quadratic(0.1), Box(-0.8, 0.8, 100 if variant == "new gamma" else None, on=1)
    horizon = STEPS if variant == "horizon=" else 20
    mpc = MPC(
        Problem(system, [0, 0], horizon, inputs=[Box(-1, 1), effort], outputs=track, states=speed),
        horizon=20 if variant == "horizon=" else None,
        uncertainty=Uncertainty(0.001, 0.01) if variant == "y= and margins" else None,
    )
    updates: dict[str, Callable[[float], None]] = {
        "new target": lambda value: mpc.update(track, mean=value),
        "new weight": lambda value: mpc.update(effort, weight=0.2 + value / 10),
        "new gamma": lambda value: mpc.update(speed, gamma=100 + value),
        "new matrices": lambda value: mpc.update(system=plants[value]),
    }
    plants = {value: LinearSystem(system.A, system.B * (1 + value / 20), system.C) for value in wave}
    update, x = updates.get(variant), np.zeros(2)

    def step(value: float) -> Any:
        if update:
            update(value)
        return mpc.step(y=x[:1]) if variant.startswith("y=") else mpc.step(x)

    for value in wave:
        x = system.advance(x, timed(step, value))


@cache
def loops(folder: str | None) -> dict[str, closed_loops.Loop]:
    return {
        each.name: each
        for each in (closed_loops.read_cases(Path(folder)) if folder else closed_loops.classics())
    }


def closed_loop(name: str, folder: str | None) -> None:
    loop = loops(folder)[name]
    driver, x = drivers.nuv(loop), loop.problem.x0
    for k in range(min(loop.steps, STEPS)):
        changed = loop.tracked and (k == 0 or (loop.target(k) != loop.target(k - 1)).any())
        x = loop.after(k, x, timed(driver.step, None, x.copy(), loop.target(k) if changed else None))


def cold(task: str, horizon: int, anew: bool) -> None:
    """Solve a problem that has been solved before, or else state it anew and solve it."""
    for seed in range(3):
        old = tasks.episode(task, horizon, seed)
        lists = {name: getattr(old, name) for name in ("inputs", "outputs", "states", "input_changes")}
        state = partial(Problem, old.system, old.x0, horizon, disturbance=old.disturbance, **lists)
        solve(old)
        timed(lambda: solve(state() if anew else old))  # noqa: B023


if __name__ == "__main__":
    for line in sys.stdin:
        (name, *arguments), seconds[:] = json.loads(line), []
        use_cores(1)
        results = globals()[name](*arguments) or {}
        print(json.dumps({"seconds": seconds, **results}), flush=True)
