"""Choose inputs that teach the most: greedy optimal experiment design, among random candidates.

A regression's prediction at the terms φ has the variance σ² φᵀ (ΦᵀΦ)⁻¹ φ, where Φ holds the terms at the data
and the factor of σ² is the leverage. Going where it is greatest shrinks the weights' confidence region most
(Fedorov, Theory of Optimal Experiments, 1972). Φ includes the affine terms that the model has left out, since
their absence may be only a lack of data.

Exploring stops once that variance is small wherever random inputs lead or, later, along the plan. An unstable
plant is never known everywhere, and the task does not need it to be.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..modelling.clauses import Choices
from ..modelling.priors import Prior, Quadratic
from ..modelling.problem import Problem
from ..modelling.system import LinearSystem
from ..solver import solve
from .experience import Transitions
from .features import MOST_LEVELS, Basis, Factor
from .model import LearnedModel

CANDIDATES = 16
SPARE_STEPS = 4  # beyond one for each affine term, before the residuals say anything of the noise
UNSURE = 0.2  # the standard deviation of a predicted change, as a share of it, that calls for exploring
TRIALS = 3  # of each level of an input
PATIENCE = 60  # steps for each term, after which a state that is mostly noise no longer calls for it
STUCK = range(150, 1000)  # at these steps,
DISTANT = 0.2  # a target so far out, in the data's ranges, calls for it
GENERAL = 300  # steps, after which the model need be sure only where the plan goes
SOFTEST = 0.1  # of the inputs' range. Wild steps alone give a model that is poor where a task is done
FIRST_REWARDS = 100  # steps before the first plan for a goal that is learned,
REWARDS_PER_ENTRY = 10  # and more for each entry of the observation and the action
RESTING_STEPS, RESTING = 40, 0.1  # a plant is at rest if so many steps span this share of the data's ranges


def first_steps(n: int, m: int, amount: float) -> float:
    """Return the steps for which a policy explores before it first fits a goal."""
    return amount * (FIRST_REWARDS + REWARDS_PER_ENTRY * (n + m))


def is_at_rest(latest: Sequence[Floats], data: Transitions | None) -> bool:
    """Say whether an episode's latest observations have hardly moved."""
    if data is None or len(latest) < RESTING_STEPS:
        return False
    return bool((np.ptp(latest, axis=0) <= RESTING * np.ptp(data.x, axis=1)).all())


def draw_inputs(problem: Problem, env: Any, steps: int, rng: np.random.Generator) -> Floats:
    """Return random inputs, each held for a random time, shape (steps, m, CANDIDATES)."""
    lower, upper, levels = _input_ranges(problem, env)
    shape = (steps, len(lower), CANDIDATES)
    shares = rng.random(shape)
    values = lower[:, None] + (upper - lower)[:, None] * shares
    for j, own in enumerate(levels):
        if len(own):
            values[:, j] = own[(shares[:, j] * len(own)).astype(int)]
    switches = rng.random(shape) < steps ** -rng.random(CANDIDATES)
    latest = np.maximum.accumulate(switches * np.arange(steps)[:, None, None])
    return np.take_along_axis(values, latest, axis=0)


def softened(inputs: Floats, space: Any, rng: np.random.Generator) -> Floats:
    """Return continuous inputs scaled towards the middle of their range, by a random factor."""
    if not hasattr(space, "low"):
        return inputs
    middle = np.ravel(space.low + space.high) / 2
    return middle + (inputs - middle) * SOFTEST ** rng.random()


def _input_ranges(problem: Problem, env: Any) -> tuple[Floats, Floats, list[Floats]]:
    """Return each input's bounds and levels. Where the problem has no bound, the actions' own is taken."""
    guides = problem.guides().u
    lower, upper = np.array([(guide.lower[0], guide.upper[0]) for guide in guides]).T
    space = getattr(env, "action_space", None)
    bounded = np.isfinite([getattr(space, end, np.inf) for end in ("low", "high")]).all()
    if bounded and hasattr(env, "to_input"):
        ends = [env.to_input(env.action_space.low), env.to_input(env.action_space.high)]
        lower, upper = np.maximum(lower, np.min(ends, axis=0)), np.minimum(upper, np.max(ends, axis=0))
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 2)
    return lower, np.where(np.isfinite(upper), upper, np.maximum(lower, -1) + 2), [g.levels for g in guides]


def most_informative(
    model: LearnedModel,
    data: Transitions | None,
    problem: Problem,
    candidates: Floats,
    amount: float,
    planned: Callable[[Problem], Floats],
) -> int | None:
    """Return which candidate leads where the model is least sure, or None if it is sure enough.

    `amount` is the policy's `exploration`. `planned` returns x, u and w along the plan, as columns.
    """
    n, m = model.sizes
    if data is None or len(data.episode) < n + m + 1 + SPARE_STEPS:
        return 0
    best, ahead = least_known(model, data, problem, candidates)
    basis, seen = _basis(model), data.points
    at_data = basis(seen)

    def is_unsure(leverage: float, points: Floats) -> bool:
        signal = (model.change(points) ** 2).mean(axis=1)
        return bool((amount * leverage * model.spread(data) ** 2 > UNSURE**2 * signal).any())

    steps = int(len(data.episode) / amount)
    untried = (np.ptp(data.u, axis=1) == 0) & (np.ptp(candidates, axis=(0, 2)) > 0)
    if untried.any() or (steps in STUCK and _has_distant_target(data, problem)):
        return best
    unsure = is_unsure(_leverages(at_data, basis(ahead)).mean(), ahead) or _has_rare_level(data, candidates)
    unsure = unsure and steps < PATIENCE * len(at_data)
    if unsure and steps >= GENERAL:
        unsure = is_unsure(np.median(_leverages(at_data, basis(planned(problem)))), seen)
    return best if unsure else None


def least_known(
    model: LearnedModel, data: Transitions, problem: Problem, candidates: Floats
) -> tuple[int, Floats]:
    """Return the index of the candidate with the greatest mean leverage, and x, u and w along it."""
    x, visited = np.tile(problem.x0[:, None], CANDIDATES), []
    for u, w in zip(candidates, problem.disturbance, strict=False):
        visited.append(np.vstack([x, u, np.tile(w[:, None], CANDIDATES)]))
        x = (x + model.change(visited[-1])).clip(*model.bounds[:, : len(x), None])
    ahead, basis = np.hstack(visited), _basis(model)
    best = int(_leverages(basis(data.points), basis(ahead)).reshape(-1, CANDIDATES).mean(axis=0).argmax())
    return best, ahead[:, best::CANDIDATES]


def _basis(model: LearnedModel) -> Basis:
    n, m = model.sizes
    affine = [(Factor("linear", i),) for i in range(n + m) if i >= n or not model.periods[i]]
    return Basis(list(dict.fromkeys([(), *affine, *model.terms])), *model.bounds)


def _leverages(at_data: Floats, at_points: Floats) -> Floats:
    sizes = np.maximum(abs(at_data).max(axis=1), abs(at_points).max(axis=1))[:, None] + 1e-100
    gram = (at_data / sizes) @ (at_data / sizes).T + 1e-10 * np.eye(len(sizes))
    return (at_points / sizes * np.linalg.solve(gram, at_points / sizes)).sum(axis=0)


def _has_distant_target(data: Transitions, problem: Problem) -> bool:
    """Say whether a state's target lies far outside the data. A model may be sure, and wrong, about that."""
    targets = np.array([guide.target[-1] for guide in problem.guides().x])
    lowest, highest = data.x.min(axis=1), data.x.max(axis=1)
    return bool((np.maximum(lowest - targets, targets - highest) > DISTANT * (highest - lowest)).any())


def _has_rare_level(data: Transitions, candidates: Floats) -> bool:
    """Say whether an input with a few levels has one whose effect would still pass for outliers."""
    levels = [np.unique(candidates[:, j]) for j in range(len(data.u))]
    return any(
        2 < len(own) <= MOST_LEVELS and (np.isclose(tried, own[:, None]).sum(axis=1) < TRIALS).any()
        for tried, own in zip(data.u, levels, strict=True)
    )


def within_limits(wanted: Floats, problem: Problem) -> Floats:
    """Return the nearest input that holds the problem's hard constraints on inputs and their changes."""
    hard: dict[str, list[Prior]] = {"inputs": [], "input_changes": []}
    for prior, clause in zip(problem.priors, problem.clauses, strict=True):
        is_hard = isinstance(clause, Choices) or getattr(clause, "penalty", 0) is None
        if is_hard and clause.place.signal in hard:
            hard[clause.place.signal].append(prior)
    nearest = Problem(
        LinearSystem(0, np.zeros((1, len(wanted)))),
        0,
        problem.horizon,
        inputs=[*hard["inputs"], Quadratic(1, wanted[None])],
        input_changes=hard["input_changes"],
        previous_input=problem.previous_input,
    )
    return solve(nearest).u[0]
