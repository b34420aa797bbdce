"""Fit a goal to rewards and endings, by the sparse regression that fits the plant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .experience import Transitions
from .features import Library, Term
from .fitting import LEAST_ANGLE, ROUNDING
from .goal import Ending, Expansion, LearnedGoal
from .model import LearnedModel
from .regression import Classification, Errors, Regression, classify, regress
from .screening import Screen

ROUNDS = 6  # each can lengthen the terms by one factor
NEGLIGIBLE = 0.003  # of the rewards' spread: an error that no term is added for
# A planner seeks out a model's errors, so only a quadratic reward is believed far from the data.
EXACT = 1e-4  # of the rewards' variance: the most that it may leave, if the plant is nonlinear
TRUSTED_REACH, REACH = 10.0, 0.25  # ranges beyond the data at which its variables level off, and any other's
ENDING_REACH = 0.1  # the same for the log-odds of an ending
LEEWAY = 0.05  # of the rewards' spread. Any other levels off at twice this above the best that was seen
CAUTION = 0.01  # of the same: on a nonlinear plant, the cost of an entry that is half its range off centre
RISK = 10.0  # times the loss from endings, as a mean over all steps: what is added to that cost
FUTURE = 50  # steps over which a reward that comes with an ending is spread
TAIL = 0.15  # the share of an entry's values that count as extreme, at either end
MOST_CAUSES = 4


def fit_goal(
    data: Transitions,
    rewards: Floats,
    ended: NDArray[np.bool_],
    model: LearnedModel,
    before: LearnedGoal | None,
) -> LearnedGoal:
    """Return the goal. `ended` marks the steps that terminated an episode, and `before` is the last fit."""
    periods = model.periods
    points, usual = np.vstack([data.x, data.following, data.u]), ~ended
    if not usual.any():  # every episode is one step long, so ending is no choice
        usual, ended = ended, usual
    reward, unexplained = _fit_reward(points[:, usual], rewards[usual], periods)
    is_quadratic = all(len(term) <= 2 and all(f.kind == "linear" for f in term) for term in reward.terms)
    is_trusted = is_quadratic and (model.linear or unexplained < EXACT)
    reward = replace(reward, bounds=_range(points, TRUSTED_REACH if is_trusted else REACH))
    leeway = 0.0 if is_trusted else LEEWAY * float(rewards[usual].std())
    earlier = [list(ending.odds.terms) for ending in before.endings] if before else []
    states, endings, risk = data.following[:, usual], [], 0.0
    for cause in _causes(data.following, ended):
        bonus = np.mean(rewards[cause] - reward(points[:, cause]))
        loss, rows = float(rewards[usual].mean() - bonus / FUTURE), usual | cause
        odds = _fit_odds(data.following[:, rows], cause[rows], periods, earlier)
        if loss < 0:  # a plan has to feel the pull from afar
            odds = replace(odds, weights=odds.weights / max(odds(states).std(), 1))
        risk += max(loss, 0) * cause.mean()
        if loss and any(odds.terms):
            endings.append(Ending(odds, loss))

    cost = CAUTION * rewards[usual].std() * (not model.linear) + RISK * risk
    halves = np.ptp(states, axis=1) / 2
    varies = (halves > ROUNDING * abs(states).max(axis=1)) & (periods == 0)
    caution = 2 * cost / np.where(varies, halves, np.inf) ** 2
    best, zeros = float(rewards[usual].max()) + 2 * leeway, np.zeros(len(states))
    goal = LearnedGoal(reward, best, leeway, tuple(endings), zeros, zeros, unexplained)
    values = goal.value(data.x, data.u, data.following, np.ones(len(usual)), data.following)[0][usual]
    centre = np.median(states[:, values >= np.quantile(values, 0.75)], axis=1)
    return goal._replace(centre=centre, caution=caution)


def _causes(states: Floats, ended: NDArray[np.bool_]) -> Iterator[NDArray[np.bool_]]:
    """Group the endings by an entry in which they are extreme, the largest group first.

    One logistic model can say that an ending needs several conditions, but hardly that any of them will do.
    """
    signed = np.vstack([states, -states])
    is_extreme, left = signed > np.quantile(signed[:, ~ended], 1 - TAIL, axis=1, keepdims=True), ended
    for _ in range(MOST_CAUSES - 1):
        groups = is_extreme & left
        if not groups.any():
            break
        cause = groups[groups.sum(axis=1).argmax()]
        yield cause
        left = left & ~cause
    if left.any():
        yield left


def _range(points: Floats, reach: float) -> Floats:
    margin = reach * np.ptp(points, axis=1)
    return np.array([points.min(axis=1) - margin, points.max(axis=1) + margin])


def _screen(points: Floats, periods: Floats, least_angle: float) -> Screen:
    library = Library(points, periods, 0, least_angle)
    library.add_distances()
    return Screen(library, points, _range(points, 0))


def _fit_reward(points: Floats, rewards: Floats, periods: Floats) -> tuple[Expansion, float]:
    """Return the reward, and the share of its variance that is left.

    The two observations are nearly collinear, which misleads a greedy search. So each is also tried alone.
    """
    n, fits = len(periods), []
    floor = NEGLIGIBLE * rewards.std() + ROUNDING * abs(rewards).max() + 1e-100
    for hidden in slice(n, 2 * n), slice(n), slice(0):
        shown = points.copy()
        shown[hidden] = 0
        fits.append(_search(_screen(shown, np.tile(periods, 2), LEAST_ANGLE), rewards, floor))
    _, terms, fit = min(fits, key=lambda each: each[0])
    unexplained = np.mean(fit.residuals**2) / max(rewards.var(), floor**2)
    return Expansion(tuple(terms), fit.weights, _range(points, 0)), float(unexplained)


def _search(screen: Screen, rewards: Floats, floor: float) -> tuple[float, list[Term], Regression]:
    """Return the negative log evidence of a fit, its terms, and the fit."""
    errors, affine = Errors(np.zeros(len(rewards))), len(screen.library.affine)
    in_use: list[Term] = [()]
    for _ in range(ROUNDS):
        terms = screen.shortlist(in_use, rewards, errors.scales)
        start = [terms.index(term) for term in in_use]
        fit = regress(screen.values(terms), rewards, screen.penalties(terms), affine, errors, floor, start)
        in_use, errors = [terms[j] for j in fit.chosen], fit.errors
        if fit.chosen == start:
            break
    return errors.cost(fit.residuals, floor) + screen.penalties(in_use).sum(), in_use, fit


def _fit_odds(
    points: Floats, ended: NDArray[np.bool_], periods: Floats, earlier: list[list[Term]]
) -> Expansion:
    """Return the log-odds of an ending. It is sought afresh, and from the best of the `earlier` terms."""
    screen = _screen(points, periods, np.inf)
    discount = np.log(len(ended) / ended.sum()) / 2  # the evidence grows with the endings, not the steps

    def step(terms: list[Term], in_use: list[Term]) -> tuple[list[Term], Classification]:
        start, penalties = [terms.index(term) for term in in_use], screen.penalties(terms) - discount
        fit = classify(screen.values(terms), ended, penalties, len(screen.library.affine), start)
        return [terms[j] for j in fit.chosen], fit

    def search(in_use: list[Term], fit: Classification) -> tuple[list[Term], Classification]:
        for _ in range(2 * ROUNDS):
            before = in_use
            in_use, fit = step(screen.shortlist(in_use, fit.target, fit.scales), in_use)
            if in_use == before:
                break
        return in_use, fit

    constant: list[Term] = [()]
    afresh, *known = (step(terms, terms) for terms in [constant, *earlier])
    starts = [afresh, *sorted(known, key=lambda each: each[1].cost)[:1]]
    terms, fit = min((search(*start) for start in starts), key=lambda each: each[1].cost)
    return Expansion(tuple(terms), fit.weights, _range(points, ENDING_REACH))
