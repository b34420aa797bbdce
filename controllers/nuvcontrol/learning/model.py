"""A learned plant, and how it takes the place of the plant in an env's problem."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Floats, floats, wrong_shape
from ..modelling.nonlinear import NonlinearSystem, System
from ..modelling.system import LinearSystem
from ..modelling.uncertainty import Uncertainty
from .experience import Steps, Transitions, wrapped
from .features import Basis, Term, is_affine, read_terms
from .goal import LearnedGoal

DIFFERENCE = 1e-6  # of a variable's range, for derivatives


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """The plant x_k = x_{k-1} + weights @ terms(x_{k-1}, u_k, w_k), where w is the env's forecast.

    Attributes:
        terms: products of functions of the variables, which are x, u and w in this order.
        weights: shape (n, terms).
        bounds: the range of each variable over which nonlinear terms vary, shape (2, 2 n + m).
        periods: for each state, the period with which it wraps, or 0.
        uncertainty: the noise that was estimated, or None if the model is exact.
        goal: what was learned from rewards, or None if the goal was stated.
        memory: the steps that it was fitted to, from which learning can go on; or None.
    """

    terms: tuple[Term, ...]
    weights: Floats
    bounds: Floats
    periods: Floats
    uncertainty: Uncertainty | None = None
    goal: LearnedGoal | None = None
    memory: Steps | None = field(default=None, repr=False)

    @classmethod
    def blank(cls, n: int, m: int) -> Self:
        """Return the model of a plant in which nothing moves."""
        return cls((), np.zeros((n, 0)), np.zeros((2, 2 * n + m)), np.zeros(n))

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return len(self.weights), self.bounds.shape[1] - 2 * len(self.weights)

    @property
    def linear(self) -> bool:
        return all(map(is_affine, self.terms))

    @cached_property
    def reads_forecast(self) -> bool:
        return bool(self._affine[2].any())

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.terms, *self.bounds)

    def change(self, points: Floats) -> Floats:
        """Return the change of the state, shape (n, count), at points of shape (2 n + m, count)."""
        return self.weights @ self.basis(points)

    def spread(self, data: Transitions) -> Floats:
        """Return the standard deviation of each state's residuals on some steps, ignoring outliers."""
        residuals = data.following - data.x - self.change(data.points)
        return 1.48 * np.median(abs(wrapped(residuals, self.periods[:, None])), axis=1)

    def derivatives(self, points: Floats, variables: range) -> Floats:
        """Return the derivatives of the change by some variables, shape (variables, n, count)."""
        steps = DIFFERENCE * np.diag(self.bounds[1] - self.bounds[0] + (self.bounds[1] == self.bounds[0]))
        here = self.change(points)
        return np.array([(self.change(points + steps[:, [j]]) - here) / steps[j, j] for j in variables])

    @cached_property
    def _affine(self) -> list[Floats]:
        """The weights of x, of u, of w and of the constant."""
        n, m = self.sizes
        matrix = np.zeros((n, 2 * n + m + 1))
        for term, column in zip(self.terms, self.weights.T, strict=True):
            if is_affine(term):
                matrix[:, term[0].variable if term else -1] = column
        return np.split(matrix, [n, n + m, 2 * n + m], axis=1)

    def disturbance(self, forecast: Floats) -> Floats:
        """Return what the model adds to its system's state at each step of a forecast, shape (K, n)."""
        _, _, effect, constant = self._affine
        return forecast @ effect.T + constant.T

    def system(self, stated: System) -> System:
        """Return the plant, without `disturbance`. Of the `stated` one, only the outputs are used."""
        n, m = self.sizes
        on_states, on_inputs = self._affine[:2]
        if isinstance(stated, LinearSystem):
            if self.linear:
                return LinearSystem(np.eye(n) + on_states, on_inputs, stated.C, stated.D)
        elif self.linear and not stated.has_readout:
            return LinearSystem(np.eye(n) + on_states, on_inputs)
        plain = not stated.feedthrough and list(stated.state_of_output) == list(range(n))
        return NonlinearSystem(
            _Transition(self), n, m, h=None if plain else _Readout(stated), feedthrough=stated.feedthrough
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the model, without its `memory`, as lists and numbers for JSON."""
        noise = self.uncertainty and {
            name: np.asarray(getattr(self.uncertainty, name)).tolist()
            for name in ("process", "sensor", "gain", "forecast")
        }
        arrays = {name: getattr(self, name).tolist() for name in ("weights", "bounds", "periods")}
        terms, goal = [list(map(list, term)) for term in self.terms], self.goal and self.goal.to_dict()
        return {"terms": terms, **arrays, "uncertainty": noise, "goal": goal}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Return the model that `to_dict` gave, or raise a ValueError."""
        try:
            weights, bounds, periods = (
                floats(name, stored[name]) for name in ("weights", "bounds", "periods")
            )
            noise = stored["uncertainty"] and Uncertainty(**stored["uncertainty"])
            n, variables = len(periods), bounds.shape[1]
            terms = read_terms(stored["terms"], variables)
            goal = stored.get("goal") and LearnedGoal.from_dict(stored["goal"], n, variables - 2 * n)
        except (KeyError, TypeError, IndexError, OverflowError) as error:
            raise ValueError(f"the learned model is incomplete: {error!r}") from None
        if (weights.shape, len(bounds), periods.ndim) != ((n, len(terms)), 2, 1) or variables <= 2 * n:
            raise wrong_shape("the learned model's weights", (n, len(terms)), weights.shape)
        return cls(terms, weights, bounds, periods, noise, goal or None)


class _Transition:
    """A model's f(x, u), for one point or for columns of them."""

    __name__ = "learned"

    def __init__(self, model: LearnedModel) -> None:
        own = [j for j, term in enumerate(model.terms) if term and term[0].variable < sum(model.sizes)]
        self.weights, self.basis = model.weights[:, own], Basis([model.terms[j] for j in own], *model.bounds)

    def __call__(self, x: Floats, u: Floats) -> Floats:
        points = np.concatenate([x, u])
        return x + (self.weights @ self.basis(points.reshape(len(points), -1))).reshape(x.shape)


class _Readout:
    """A stated plant's h(x) or h(x, u), for one point or for columns of them."""

    def __init__(self, stated: System) -> None:
        self.stated = stated

    def __call__(self, x: Floats, u: Floats | None = None) -> Floats:
        stated = self.stated
        if isinstance(stated, LinearSystem):
            C, D = np.split(stated.stacked.readout[0], [len(x)], axis=1)
            return C @ x if u is None else C @ x + D @ u
        if stated._h is None:
            return x
        p = () if stated.p is None else np.atleast_2d(stated.p)[:1]
        return stated._h.function(x, *([] if u is None else [u]), *p)
