"""Learn the terminal cost of a three-step controller on `reservoirs`, by backpropagation through its loop.

A linear map turns the forecast of rain into the targets of a quadratic cost on the last levels and flows. The
controller runs in the env. Its costs over a stretch of steps are differentiated through the layer and the
model, at the levels that the env reported. So every solve is one step of the env.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import nuvgym
from nuvcontrol import Box, Gaussian, Laplace, Problem, Quadratic
from nuvcontrol.torch import MPCLayer
from nuvgym import reservoirs as R
from nuvlab.training.settings import TRAINING_SEEDS

HORIZON, COPIES, STRETCH = 3, 8, 50
STEPS, RATE, SMOOTHING = 120_000, 0.02, 0.003
KINK = 0.01  # the width over which the cost of a change of flow is rounded, since most changes are zero
POOLED = 4  # steps of the forecast that make one feature


class Controller(torch.nn.Module):
    """The task's own costs, with its limits on the levels at the price that the env charges."""

    def __init__(self) -> None:
        super().__init__()
        self.on_levels, self.on_flows = (
            Quadratic(np.ones(3), np.zeros(3), at=-1),
            Quadratic(np.ones(4), np.zeros(4), at=-1),
        )
        problem = Problem(
            R.SYSTEM,
            R.USUAL_LEVELS,
            HORIZON,
            inputs=[Box(R.LOWEST, R.HIGHEST), self.on_flows],
            states=[Gaussian(R.TARGET, R.VARIANCE, on=2), Box(0, R.CAPACITY, R.PENALTY / 2), self.on_levels],
            input_changes=Laplace(0, R.CHANGE_COST),
        )
        self.layer = MPCLayer(problem, smoothing=SMOOTHING, threads=1)
        self.targets = torch.nn.Linear(3 * R.PREVIEW // POOLED, 7, dtype=torch.float64)
        self.log_weights = torch.nn.Parameter(
            torch.tensor([1e-3] * 3 + [1e-2] * 4, dtype=torch.float64).log()
        )
        for values in self.targets.parameters():
            torch.nn.init.zeros_(values)

    def forward(self, levels: torch.Tensor, flows: torch.Tensor, rain: torch.Tensor) -> torch.Tensor:
        features = rain.reshape(len(rain), -1, POOLED, 3).mean(dim=2).flatten(1) / R.RAIN_SCALE
        targets, weights = self.targets(features), self.log_weights.exp()[None]
        parameters: Any = {
            self.on_levels: {
                "target": torch.tensor(R.USUAL_LEVELS) + R.LEVEL_SCALE * targets[:, :3],
                "weight": weights[:, :3],
            },
            self.on_flows: {"target": R.FLOW_SCALE * targets[:, 3:], "weight": weights[:, 3:]},
        }
        return self.layer(
            x0=levels, previous_input=flows, disturbance=rain[:, :HORIZON], parameters=parameters
        ).u[:, 0]


def _read(observations: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return the levels, the last flows and the forecast."""
    values = torch.tensor(observations * R.SCALES)
    rain = values[:, R.HEAD :].reshape(-1, R.PREVIEW, 3)
    return values[:, :3] + torch.tensor(R.USUAL_LEVELS), values[:, 3 : R.HEAD], rain


def _step(envs: list[Any], flows: torch.Tensor) -> tuple[Any, Any]:
    results = [env.step(env.unwrapped.to_action(u)) for env, u in zip(envs, flows.tolist(), strict=True)]
    return np.array([each[0] for each in results]), np.array([each[1] for each in results])


def _reset(seeds: Any) -> tuple[list[Any], Any]:
    envs = [gym.make(nuvgym.TASKS["reservoirs"]) for _ in seeds]
    return envs, np.array([env.reset(seed=int(seed))[0] for env, seed in zip(envs, seeds, strict=True)])


def returns(controller: Controller, seeds: range) -> np.ndarray:
    (envs, observations), total = _reset(seeds), np.zeros(len(seeds))
    with torch.no_grad():
        for _ in range(R.STEPS):
            observations, rewards = _step(envs, controller(*_read(observations)))
            total += rewards
    return total


def train(seed: int) -> Iterator[tuple[int, Controller]]:
    """Yield the env steps so far and the controller, at the start and after each round of episodes."""
    controller, rng, rounds = Controller(), np.random.default_rng(seed), STEPS // (COPIES * R.STEPS)
    optimiser = torch.optim.Adam(controller.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, rounds)
    yield 0, controller
    for done in range(1, rounds + 1):
        envs, observations = _reset(TRAINING_SEEDS + rng.integers(10**8, size=COPIES))
        first = rng.integers(1, STRETCH)  # so that no part of a storm is always at the end of a stretch
        for steps in np.diff([0, *range(first, R.STEPS, STRETCH), R.STEPS]):
            (levels, flows, rain), cost = _read(observations), torch.zeros(())
            for _ in range(steps):
                earlier, flows = flows, controller(levels, flows, rain)
                levels = levels + flows @ torch.tensor(R.SYSTEM.B).T + rain[:, 0]
                inside = levels.clamp(0, R.CAPACITY)
                cost = cost + ((inside[:, 2] - R.TARGET) ** 2).sum() / (2 * R.VARIANCE)
                cost = (
                    cost
                    + R.CHANGE_COST * ((flows - earlier) ** 2 + KINK**2).sqrt().sum()
                    + R.PENALTY * (levels - inside).abs().sum()
                )
                observations, _ = _step(envs, flows)
                reported, _, rain = _read(observations)
                levels = inside + (reported - inside).detach()
            optimiser.zero_grad()
            cost.backward()
            torch.nn.utils.clip_grad_norm_(controller.parameters(), 1.0)
            optimiser.step()
        schedule.step()
        yield done * COPIES * R.STEPS, controller
