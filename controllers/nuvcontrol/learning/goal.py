"""A goal that was learned from rewards and endings, and the control problem that it states.

A plan maximises the sum over its steps of

    r(x, x⁺, u) − |L| softplus(±g(x⁺)) − Σ_i caution_i (x⁺_i − centre_i)² / 2

r is the reward, g the log-odds that the episode ends at x⁺, and L what an ending loses. Where L > 0 the sign
is +, and the softplus is −log P(it goes on). Where an ending pays, it is −log P(it ends). The last term keeps
the plan near the data, since a planner seeks out a model's errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import Floats, floats
from .features import Basis, Term, read_terms

KINK_WIDTH = 0.005  # of a variable's bounds. SQP converges slowly at a sharp kink, where a best reward lies


@dataclass(frozen=True, eq=False)
class Expansion:
    """The function weights @ terms(z), with each variable held within its `bounds`, shape (2, variables)."""

    terms: tuple[Term, ...]
    weights: Floats
    bounds: Floats

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self.terms, *self.bounds, KINK_WIDTH)

    def __call__(self, points: Floats) -> Floats:
        """Return the values, shape (count,), at points of shape (variables, count)."""
        lower, upper = self.bounds[..., None]
        return self.weights @ self._basis(np.minimum(np.maximum(points, lower), upper))

    def to_dict(self) -> dict[str, Any]:
        return {"terms": self.terms, "weights": self.weights.tolist(), "bounds": self.bounds.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], variables: int) -> Self:
        terms = read_terms(stored["terms"], variables)
        weights, bounds = (floats(name, stored[name]) for name in ("weights", "bounds"))
        if (weights.shape, bounds.shape) != ((len(terms),), (2, variables)):
            raise ValueError("the learned goal's terms, weights and bounds do not fit together")
        return cls(terms, weights, bounds)


class LearnedGoal(NamedTuple):
    """What the rewards and the endings have shown. The module's docstring has the symbols."""

    reward: Expansion  # of the observation, the next one and the action, at steps that end no episode
    ending: Expansion  # g, of the next observation
    loss: float  # L; 0 if no episode has ended
    centre: Floats
    caution: Floats
    unexplained: float  # the share of the rewards' variance that `reward` leaves

    @property
    def is_blind(self) -> bool:
        """Whether no observation is known to be better than another."""
        observed = 2 * len(self.centre)
        return not (self.loss or any(f.variable < observed for term in self.reward.terms for f in term))

    def value(self, x: Floats, u: Floats, following: Floats) -> Floats:
        """Return the reward less the price of the risk, for columns of steps."""
        reward = self.reward(np.concatenate([x, following, u]))
        if not self.loss:
            return reward
        odds = np.sign(self.loss) * self.ending(following)
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-abs(odds)))
        return reward - abs(self.loss) * softplus

    def to_dict(self) -> dict[str, Any]:
        functions = {"reward": self.reward.to_dict(), "ending": self.ending.to_dict()}
        return self._asdict() | functions | {"centre": self.centre.tolist(), "caution": self.caution.tolist()}

    @classmethod
    def from_dict(cls, stored: dict[str, Any], n: int, m: int) -> "LearnedGoal":
        reward, ending = Expansion.from_dict(stored["reward"], 2 * n + m), Expansion.from_dict(stored["ending"], n)
        centre, caution = (floats(name, stored[name]).reshape(n) for name in ("centre", "caution"))
        loss, unexplained = (float(floats(name, stored[name])) for name in ("loss", "unexplained"))
        return cls(reward, ending, loss, centre, caution, unexplained)
