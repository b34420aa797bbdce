"""A goal that was learned from rewards and endings, and the control problem that it states.

A plan maximises the sum over its steps of

    v = r(x, x⁺, u) + Σ_{L_j < 0} |L_j| h_j(x⁺) − L log c − Σ_i caution_i (x⁺_i − centre_i)² / 2
    c = (c of the step before, at first 1) + Σ_{L_j > 0} h_j(x⁺) L_j / L

r is the reward. h_j = softplus(g_j) is the hazard of the j-th cause of an ending, whose log-odds are g_j. L_j
is what that loses in each later step, and L the largest loss. The logarithm makes a plan's first risk count
most, as the episode may not outlast it. The last term keeps the plan near the best of the data.
"""

from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats, floats
from .features import Term, read_terms

KINK_WIDTH = 0.005  # of a variable's bounds. SQP converges slowly at a sharp kink, where a best reward lies
SHARPNESS = 32  # the power with which a variable levels off at its bounds
MOST_ODDS = 300.0  # at which the log-odds level off, so that their exponential is finite


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function weights @ terms(z), made smooth for the planner.

    Each variable levels off at its `bounds`, shape (2, variables), and kinks are rounded.
    """

    terms: tuple[Term, ...]
    weights: Floats
    bounds: Floats

    def __call__(self, points: Floats) -> Floats:
        """Return the values at points, whose variables are along the first axis."""
        middles, halves = self.bounds.mean(axis=0), np.ptp(self.bounds, axis=0) / 2 + 1e-100

        @cache
        def factor(kind: str, i: int, parameter: float) -> Floats:
            if kind in ("sin", "cos"):
                return getattr(np, kind)(parameter * points[i])
            z = levelled(points[i], middles[i], halves[i]) - parameter
            return z * np.tanh(z / (2 * KINK_WIDTH * halves[i])) if kind == "abs" else z

        values = [prod((factor(*each) for each in term), start=1 + 0 * points[0]) for term in self.terms]
        return self.weights @ np.array(values).reshape(len(values), *points.shape[1:])

    def to_dict(self) -> dict[str, Any]:
        return {"terms": self.terms, "weights": self.weights.tolist(), "bounds": self.bounds.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], variables: int) -> Self:
        terms = read_terms(stored["terms"], variables)
        weights, bounds = (floats(name, stored[name]) for name in ("weights", "bounds"))
        if (weights.shape, bounds.shape) != ((len(terms),), (2, variables)):
            raise ValueError("the learned goal's terms, weights and bounds do not fit together")
        return cls(terms, weights, bounds)


def levelled(z: Floats, middle: Any, half: Any) -> Floats:
    """Return z, smoothly limited to middle ± half."""
    power = share = (z - middle) / half
    for _ in range(SHARPNESS.bit_length() - 1):
        power = power * power
    return middle + half * share * np.exp(-np.log1p(power) / SHARPNESS)


def _softplus(z: Floats) -> Floats:
    return np.log1p(np.exp(MOST_ODDS * np.tanh(z / MOST_ODDS)))


class Ending(NamedTuple):
    """One way in which episodes end."""

    odds: Expansion  # g, of the next observation
    loss: float  # L


class LearnedGoal(NamedTuple):
    """What the rewards and the endings have shown. The module's docstring has the symbols."""

    reward: Expansion  # of the observation, the next one and the action, at steps that end no episode
    best: float  # the most that it is believed to be,
    leeway: float  # and how gradually it levels off there; 0 if it is believed everywhere
    endings: tuple[Ending, ...]
    centre: Floats
    caution: Floats
    unexplained: float  # the share of the rewards' variance that `reward` leaves

    @property
    def is_blind(self) -> bool:
        """Whether no observation is known to be better than another."""
        observed = 2 * len(self.centre)
        return not (self.endings or any(f.variable < observed for term in self.reward.terms for f in term))

    def value(
        self, x: Floats, u: Floats, following: Floats, risk: Floats, centre: Floats
    ) -> tuple[Floats, Floats]:
        """Return the value of steps, which are columns, and their c, given that of the steps before."""
        value = self.reward(np.concatenate([x, following, u]))
        if self.leeway:
            value = value - self.leeway * _softplus((value - self.best) / self.leeway)
        worst = max((ending.loss for ending in self.endings), default=0.0)
        for odds, loss in self.endings:
            hazard = _softplus(odds(following))
            if loss > 0:
                risk = risk + loss / worst * hazard
            else:
                value = value - loss * hazard
        distance = self.caution @ (following - centre) ** 2
        return value - max(worst, 0) * np.log(risk) - distance / 2, risk

    def to_dict(self) -> dict[str, Any]:
        functions = {"reward": self.reward.to_dict(), "endings": [(g.to_dict(), L) for g, L in self.endings]}
        return self._asdict() | functions | {"centre": self.centre.tolist(), "caution": self.caution.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], n: int, m: int) -> "LearnedGoal":
        reward = Expansion.from_dict(stored["reward"], 2 * n + m)
        endings = tuple(
            Ending(Expansion.from_dict(g, n), float(floats("loss", L))) for g, L in stored["endings"]
        )
        centre, caution = (floats(name, stored[name]).reshape(n) for name in ("centre", "caution"))
        best, leeway, unexplained = (
            float(floats(name, stored[name])) for name in ("best", "leeway", "unexplained")
        )
        return cls(reward, best, leeway, endings, centre, caution, unexplained)
