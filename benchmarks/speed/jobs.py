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
from nuvcontrol import (
    MPC,
    Box,
    Gaussian,
    LinearSystem,
    NonlinearSystem,
    NUVPolicy,
    Problem,
    Quadratic,
    Uncertainty,
    solve,
)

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


def _crane(**options: Any) -> Problem:
    """A trolley moves a hanging load by 3 m, with little sway."""

    def rate(x: Any, u: Any) -> Any:
        return [x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / 2 - 0.05 * x[3]]

    states = [Quadratic([1, 0.1, 5, 0.1], [3, 0, 0, 0]), Box(-0.15, 0.15, on=2, gamma=100)]
    system = NonlinearSystem.from_continuous(rate, 4, 1, dt=0.1, **options)
    return Problem(system, np.zeros(4), 30, inputs=[Box(-1, 1), Quadratic(0.1)], states=states)


def _car(**options: Any) -> Problem:
    """A kinematic bicycle changes its lane and speeds up."""

    def step(x: Any, u: Any) -> Any:
        return x + 0.1 * np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 2.5, u[0]])

    inputs, states = [Box([-2, -0.5], [2, 0.5]), Quadratic([0.1, 1])], Quadratic([0, 1, 1, 1], [0, 0, 0, 8])
    return Problem(NonlinearSystem(step, 4, 2, **options), [0, 2, 0, 3], 25, inputs=inputs, states=states)


def _tanks(**options: Any) -> Problem:
    """Johansson's quadruple tank, in cm and s."""

    def rate(x: Any, u: Any) -> Any:
        a, b, c, d = np.sqrt(2 * 981 * np.maximum(x, 0))
        return [
            (0.071 * (c - a) + 2.33 * u[0]) / 28,
            (0.057 * (d - b) + 2.01 * u[1]) / 32,
            (1.34 * u[1] - 0.071 * c) / 28,
            (1.0 * u[0] - 0.057 * d) / 32,
        ]

    system = NonlinearSystem.from_continuous(rate, 4, 2, dt=3, **options)
    states = [Quadratic(1, [14, 13], on=[0, 1]), Box(0, 20)]
    return Problem(
        system, [8, 9, 1.5, 1.5], 20, inputs=Box(0, 10), input_changes=Quadratic(0.1), states=states
    )


NONLINEAR = {"crane": _crane, "car": _car, "four tanks": _tanks}


def nonlinear(name: str, black_box: bool) -> dict[str, float]:
    """A closed loop under a little noise, on a system that is new. The first step includes the set-up."""
    problem = NONLINEAR[name](**({"jit": False} if black_box and hasattr(NonlinearSystem, "jitted") else {}))
    mpc, x, total, rng = timed(MPC, problem), problem.x0, 0.0, np.random.default_rng(0)
    for _ in range(STEPS):
        x = problem.system.f(x, timed(mpc.step, x)) + 0.003 * rng.normal(size=len(x))
        total += mpc.plan.cost
    seconds[:2] = [sum(seconds[:2])]
    return {"return": -total}


if __name__ == "__main__":
    for line in sys.stdin:
        (name, *arguments), seconds[:] = json.loads(line), []
        use_cores(1)
        results = globals()[name](*arguments) or {}
        print(json.dumps({"seconds": seconds, **results}), flush=True)
