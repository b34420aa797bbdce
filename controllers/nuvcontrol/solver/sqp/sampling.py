"""Starts for SQP, and the sizes of the variables, from simulations of many input sequences.

SQP finds the optimum nearest to its start. Rest may be a saddle, as for a car that stands, and a goal may
take several swings to reach. So sine waves of many frequencies and amplitudes are simulated at once, and the
best few that differ from each other become starts. How far they move each state gives its size, in whatever
units.
"""

from functools import lru_cache
from math import ceil, tau
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...modelling.integration import SKETCH
from ..table import INTERVAL, KIND, ROW
from .settings import MULTISTART
from .shooting import Ranking, Shooting


class Samples(NamedTuple):
    """Simulated input sequences. The ranking's arrays hold `rest`, and then the waves."""

    rest: Floats
    waves: Floats
    ranking: Ranking


def simulate_samples(problem: Shooting, effort: float, seed: int) -> Samples:
    """Draw and simulate input sequences, and set the problem's sizes by them."""
    rest, (lower, upper) = problem.rest(), problem.bounds
    waves = _waves(ceil(MULTISTART.drawn * effort), problem.horizon, problem.m, seed)
    reach = (upper - lower).max(axis=0) / 2
    if bounded := bool(np.isfinite(reach).all()):
        samples = _simulate_waves(problem, rest, waves, reach)
        bounded = _bounds_give_sizes(samples)
    if not bounded:
        useful = _useful_amplitudes(problem, rest)
        reach = np.where(reach < MULTISTART.loose * useful, reach, useful)
        samples = _simulate_waves(problem, rest, waves, reach)
    if not len(samples.order):
        problem.system._f.checked(np.concatenate([problem.x0, rest[0], problem.plant.parameters[0]]))
    return Samples(rest, waves, samples)


def more_samples(problem: Shooting, effort: float, seed: int) -> Samples:
    """The same for a problem whose sizes are known, and stay."""
    rest, waves = problem.rest(), _waves(ceil(MULTISTART.drawn * effort), problem.horizon, problem.m, seed)
    u = _inputs(problem, rest, waves, problem.typical[problem.u])
    return Samples(rest, waves, problem.ranked(_sketch(problem, u)))


def distinct_starts(samples: Samples, most: float) -> list[Floats]:
    """Return the stage vectors of the best waves that differ from each other."""
    _, waves, (stages, order, *_) = samples
    directions = waves.reshape(len(waves), -1) / np.linalg.norm(waves, axis=(1, 2))[:, None]
    kept, left = list[Floats](), order[order > 0]
    while len(left) and len(kept) < most:
        kept.append(stages[left[0]])
        left = left[directions[left - 1] @ directions[left[0] - 1] < MULTISTART.alike]
    return kept


@lru_cache(maxsize=4)
def _waves(count: int, horizon: int, channels: int, seed: int) -> Floats:
    """Return sequences within ±1, from gentle to switching."""
    swings, phase, strength = np.random.default_rng(seed).uniform(size=(3, count, 1, channels))
    turns = MULTISTART.most_swings * swings * np.linspace(0, 1, horizon)[:, None] + phase
    return (10 ** (2 * strength - 1) * np.sin(tau * turns)).clip(-1, 1)


def _simulate_waves(problem: Shooting, rest: Floats, waves: Floats, reach: Floats) -> Ranking:
    """Return the trajectories of rest and of each wave, and set the sizes by them."""
    stages = _sketch(problem, _inputs(problem, rest, waves, reach))
    problem.set_sizes(_sizes(problem, stages, reach))
    return problem.ranked(stages)


def _inputs(problem: Shooting, rest: Floats, waves: Floats, reach: Floats) -> Floats:
    """Return rest, and each wave as a legal input sequence that stays within twice `reach` of that."""
    lower = np.maximum(problem.bounds[0], rest - 2 * reach)
    upper = np.minimum(problem.bounds[1], rest + 2 * reach)
    u = np.concatenate([rest[None], (lower + upper) / 2 + waves * (upper - lower) / 2])
    limits_changes = ((problem.table[ROW] >= problem.u.stop) & (problem.table[KIND] == INTERVAL)).any()
    is_legal = problem.width == problem.u.stop or (problem.terms.convex and not limits_changes)
    return u if is_legal else problem.legal(u)


def _sketch(problem: Shooting, u: Floats) -> Floats:
    """Return the stage vectors of input sequences, roughly integrated without knowing any sizes."""
    sizes, problem.sizes[:] = problem.sizes.copy(), 0.0
    x = problem.roll_out(u, SKETCH)
    problem.sizes[:] = sizes
    return problem.stages_of(x, u)


def _sizes(problem: Shooting, stages: Floats, reach: Floats) -> Floats:
    """Return how far typical sequences move each variable early on, or else at all, or else its value."""
    first = stages[:, :1].copy()
    first[..., problem.x] = problem.x0
    values, moves = np.abs(first[:, 0]), np.abs(stages - first).transpose(1, 0, 2).copy()
    for each in values, moves:
        each[~(each < np.inf)] = 0.0
    values, quartile = values.max(axis=0), 3 * (len(stages) - 1) // 4
    early, ever = (
        np.sort(moves[:steps].max(axis=0), axis=0)[quartile] for steps in (MULTISTART.look_ahead, None)
    )
    early[problem.first_input :] = np.tile(reach, (problem.width - problem.first_input) // problem.m)
    ever = np.where(ever > 1e-9 * values, ever, np.where(values > 0, values, 1.0))
    return np.where(early > 1e-9 * values, early, ever)


def _bounds_give_sizes(samples: Ranking) -> bool:
    waves, cost = samples.order[samples.order > 0], samples.costs[0]
    if 0 not in samples.order or not len(waves):
        return bool(len(waves))
    return bool(samples.order[0] > 0 or samples.costs[waves[0]] - cost <= MULTISTART.blind * abs(cost))


def _useful_amplitudes(problem: Shooting, rest: Floats) -> Floats:
    """Return for each input the least step away from rest that matters, or else its value, or 1."""
    amplitudes = 10.0 ** np.arange(-12, 12.1, 0.5)
    steps = (np.eye(problem.m)[:, None] * amplitudes[:, None]).reshape(-1, 1, problem.m)
    inwards = np.where(problem.bounds[1] - rest < rest - problem.bounds[0], -1.0, 1.0)
    u = np.concatenate([rest[None], (rest + inwards * steps).clip(*problem.bounds)])
    stages = _sketch(problem, u)
    _, order, costs, violations = problem.ranked(stages)
    fallback = np.where(rest.any(axis=0), np.abs(rest).max(axis=0), 1.0)
    if 0 not in order or not (costs[0] or violations[0]):
        return fallback
    values = np.abs(stages[0, :, problem.x]).max(axis=0)
    moves = np.abs(stages - stages[0])[..., problem.x].max(axis=1)
    is_visible = (moves > 1e-3 * values)[:, values > 0].any(axis=1) | (not values.any())  # clear of rounding
    matters = (np.abs(costs - costs[0]) > MULTISTART.matters * abs(costs[0])) & (costs[0] != 0)
    matters |= np.abs(violations - violations[0]) > MULTISTART.matters * violations[0]
    table = ((is_visible & matters) | ~np.isfinite(stages).all(axis=(1, 2)))[1:].reshape(problem.m, -1)
    return np.where(table.any(axis=1), amplitudes[table.argmax(axis=1)], fallback)
