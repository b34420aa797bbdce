"""Starts for SQP, and the sizes of the variables, from simulations of many input sequences.

SQP finds the optimum nearest to its start. Rest may be a saddle, as for a car that stands, and a goal may
take several swings to reach. So sine waves of many frequencies and amplitudes are simulated at once, and the
best few that differ from each other become starts. How far they move each state gives its size, in whatever
units.
"""

from math import ceil, tau

import numpy as np

from ...arrays import Floats, all_finite
from ...modelling.integration import SKETCH
from .settings import MULTISTART
from .shooting import Shooting, Trajectory, rank


def sampled_starts(problem: Shooting, effort: float, seed: int) -> tuple[list[Floats], Trajectory | None]:
    """Set the problem's sizes. Return the stage vectors to start from, and the best simulated sequence."""
    rest = problem.rest()
    waves = _waves(ceil(MULTISTART.drawn * effort), problem.horizon, problem.m, seed)
    reach = (problem.upper - problem.lower).max(axis=0) / 2
    if bounded := bool(np.isfinite(reach).all()):
        samples = _simulate_waves(problem, rest, waves, reach)
        bounded = _bounds_give_sizes(samples)
    if not bounded:
        useful = _useful_amplitudes(problem, rest)
        reach = np.where(reach < MULTISTART.loose * useful, reach, useful)
        samples = _simulate_waves(problem, rest, waves, reach)
    if not any(samples):
        problem.system._f.checked(np.concatenate([problem.x0, rest[0]]))

    directions = waves.reshape(len(waves), -1) / np.linalg.norm(waves, axis=(1, 2))[:, None]
    drawn = {i: sample for i, sample in enumerate(samples[1:]) if sample}
    kept, most = list[int](), MULTISTART.kept * effort
    for i in sorted(drawn, key=lambda i: rank(drawn[i])):
        if len(kept) < most and (directions[kept] @ directions[i] < MULTISTART.alike).all():
            kept.append(i)
    held = problem.stages_of(np.tile(problem.x0, (problem.horizon, 1)), rest)
    return [held, *(drawn[i].stages for i in kept)], min(filter(None, samples), key=rank, default=None)


def _waves(count: int, horizon: int, channels: int, seed: int) -> Floats:
    """Return sequences within ±1, from gentle to switching."""
    swings, phase, strength = np.random.default_rng(seed).uniform(size=(3, count, 1, channels))
    turns = MULTISTART.most_swings * swings * np.linspace(0, 1, horizon)[:, None] + phase
    return (10 ** (2 * strength - 1) * np.sin(tau * turns)).clip(-1, 1)


def _simulate_waves(problem: Shooting, rest: Floats, waves: Floats, reach: Floats) -> list[Trajectory | None]:
    """Return the trajectories of rest and of each wave, or None where f fails, and set the sizes by them."""
    lower, upper = np.maximum(problem.lower, rest - 2 * reach), np.minimum(problem.upper, rest + 2 * reach)
    u = np.concatenate([rest[None], (lower + upper) / 2 + waves * (upper - lower) / 2])
    if problem.width > problem.u.stop:
        u = problem.legal(u)
    stages = problem.stages_of(problem.roll_out(u, SKETCH, None), u)
    problem.set_sizes(_sizes(problem, stages, reach))
    return _priced(problem, stages)


def _priced(problem: Shooting, stages: Floats) -> list[Trajectory | None]:
    return [problem.priced(each) if all_finite(each) else None for each in stages]


def _sizes(problem: Shooting, stages: Floats, reach: Floats) -> Floats:
    """Return how far typical sequences move each variable early on, or else at all, or else its value."""
    first = stages[:, :1].copy()
    first[..., problem.x] = problem.x0
    values = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).max(axis=(0, 1))
    moves = np.nan_to_num(np.abs(stages - first), posinf=0)
    early = np.quantile(moves[:, : MULTISTART.look_ahead].max(axis=1), 0.75, axis=0)
    ever = np.quantile(moves.max(axis=1), 0.75, axis=0)
    early[problem.first_input :] = np.tile(reach, (problem.width - problem.first_input) // problem.m)
    return np.select([early > 1e-9 * values, ever > 1e-9 * values, values > 0], [early, ever, values], 1.0)


def _bounds_give_sizes(samples: list[Trajectory | None]) -> bool:
    rest, waves = samples[0], list(filter(None, samples[1:]))
    if rest is None or not waves:
        return bool(waves)
    best, cost = min(waves, key=rank), rest.price.cost
    return rank(best) < rank(rest) or best.price.cost - cost <= MULTISTART.blind * abs(cost)


def _useful_amplitudes(problem: Shooting, rest: Floats) -> Floats:
    """Return for each input the least step away from rest that matters, or else its value, or 1."""
    amplitudes = 10.0 ** np.arange(-12, 12.1, 0.5)
    steps = (np.eye(problem.m)[:, None] * amplitudes[:, None]).reshape(-1, 1, problem.m)
    inwards = np.where(problem.upper - rest < rest - problem.lower, -1.0, 1.0)
    u = np.concatenate([rest[None], (rest + inwards * steps).clip(problem.lower, problem.upper)])
    stages = problem.stages_of(problem.roll_out(u, SKETCH, None), u)
    still, *moved = _priced(problem, stages)
    fallback = np.where(rest.any(axis=0), np.abs(rest).max(axis=0), 1.0)
    if still is None or not (still.price.cost or still.price.violation):
        return fallback

    def matters(sample: Trajectory | None) -> bool:
        if sample is None:
            return True
        values = np.abs(still.stages[:, problem.x]).max(axis=0)
        moves = np.abs(sample.stages - still.stages)[:, problem.x].max(axis=0)
        cost, violation = still.price.cost, still.price.violation
        visible = (moves > 1e-3 * values)[values > 0].any() or not values.any()  # so clear of rounding
        return bool(visible) and (
            abs(sample.price.cost - cost) > MULTISTART.matters * abs(cost) > 0
            or abs(sample.price.violation - violation) > MULTISTART.matters * violation
        )

    table = np.reshape([matters(sample) for sample in moved], (problem.m, -1))
    return np.where(table.any(axis=1), amplitudes[table.argmax(axis=1)], fallback)
