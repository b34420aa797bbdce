"""Let a `LearningPolicy` learn an env, and score it on the way. This needs no extra."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import count
from typing import Any

import numpy as np

from ..agents import LearnedAgent
from ..environments.recipes import Recipe, endless, planning_layer, requested_horizon, step_limit
from ..episodes.rollout import roll_out
from ..interrupts import stop_if_interrupted
from .checkpoint import Point, Progress
from .settings import TRAINING_SEEDS, Settings

EPISODES_APART = 1_000_000  # between the env seeds of two training seeds
FIRST_REWARDED = 300  # steps before a learner from rewards is scored, as it only explores at first


def learn(
    recipe: Recipe,
    settings: Settings,
    scored_on: Sequence[int],
    progress: Progress = lambda steps, point: None,
) -> LearnedAgent:
    """Return the agent after `settings.steps` env steps. Its curve is scored on these env seeds, if any."""
    from nuvcontrol import LearningPolicy

    curve: list[Point] = []
    with closing(recipe.make()) as env:
        if settings.algo == "nuv" and planning_layer(env) is None:
            raise ValueError(
                f"{recipe.name} states no control problem, and nuv has to be told the goal. Give it the "
                "methods control_problem(obs, horizon) and to_action(u), or use nuv-rewards"
            )
        if settings.algo == "nuv":
            policy = LearningPolicy(env, seed=settings.seed)
        else:
            policy = LearningPolicy(env, requested_horizon(env), goal="rewards", seed=settings.seed)
        steps = _steps(env, policy, TRAINING_SEEDS + EPISODES_APART * settings.seed)
        last_return, seconds, started = next(steps), 0.0, time.process_time()
        for goal in _milestones(settings.steps, FIRST_REWARDED if policy.goal == "rewards" else 0):
            policy.learning = True
            while policy.steps < goal:
                last_return = next(steps)
                progress(policy.steps, curve[-1] if curve else None)
            if policy.model is None and goal < settings.steps:  # a fit on so few steps can be slow to plan on
                continue
            with warnings.catch_warnings():
                if goal < settings.steps:  # only the last model has to explain the rewards
                    warnings.filterwarnings("ignore", "the learner cannot explain")
                policy.learning = False
            seconds += time.process_time() - started
            if policy.model is None:
                raise ValueError(f"nuv saw the result of no step of {recipe.name} in {goal} steps")
            agent = LearnedAgent(policy.model)
            if scored_on:
                curve.append(Point(goal, seconds, last_return, *_score(agent, recipe, scored_on)))
                progress(goal, curve[-1])
            started = time.process_time()  # scoring is no part of the training's cost
    record = settings.record(settings.steps, seconds, curve, curve[-1] if curve else None)
    return LearnedAgent(agent.model, record)


def _milestones(steps: int, first: int) -> list[int]:
    """Return 3, 10, 30, 100, 300, … and `steps`, which are evenly spread on a log axis."""
    goals = (goal for power in range(9) for goal in (3 * 10**power, 10 * 10**power))
    return [*(goal for goal in goals if first <= goal < steps), steps]


def _steps(env: Any, policy: Any, first_seed: int) -> Iterator[float | None]:
    """Run one episode after another. Before each step, yield the return of the last that has ended."""
    last_return = None
    for seed in count(first_seed):
        obs, total, terminated, truncated = env.reset(seed=seed)[0], 0.0, False, False
        policy.reset()
        while not (terminated or truncated):
            yield last_return
            stop_if_interrupted()
            seen, action = np.array(obs), policy(obs)
            obs, reward, terminated, truncated, _ = env.step(action)
            if policy.goal == "rewards":
                policy.observe(seen, action, reward, obs, terminated)
            total += float(reward)
        last_return = total


def _score(agent: LearnedAgent, recipe: Recipe, seeds: Sequence[int]) -> tuple[float, float | None]:
    """Return the frozen agent's mean return, and any success rate."""
    with closing(recipe.make()) as env:
        policy, limit = agent.policy(env), step_limit(env)

        def watch(step: int) -> bool:
            stop_if_interrupted()
            return step < limit

        rollouts = [roll_out(env, policy, seed=seed, keep_plans=False, watch=watch) for seed in seeds]
    if not all(rollout.terminated or rollout.truncated for rollout in rollouts):
        raise endless(recipe.name)
    successes = [rollout.success for rollout in rollouts if rollout.success is not None]
    mean = float(np.mean([rollout.rewards.sum() for rollout in rollouts]))
    return mean, sum(successes) / len(rollouts) if successes else None
