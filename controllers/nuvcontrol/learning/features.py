"""The library of candidate terms from which a model of the plant is built.

A term is a product of factors, each a simple function of one variable: a state or an input. The library
follows SINDy (Brunton, Proctor and Kutz, PNAS 113, 2016). It grows from the terms in use by one factor at a
time, as in MARS (Friedman, Annals of Statistics 19, 1991), so products of four or five stay within reach.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from math import log, tau
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .experience import TURNS

HARMONICS = (2, 3)  # of a sine or cosine that stands alone. Products take only the first
KNOTS = (0.25, 0.5, 0.75)  # where a kink may lie, as shares of the range that a variable has covered
MOST_LEVELS = 12  # a variable with so few values may have a kink at each, and so any effect of each
FAR_FROM_ZERO = 1.0  # ranges. Such a variable is centred, or its powers would be nearly collinear
FEW_VARIABLES = 5  # up to so many, the library starts with all cubic terms, and else with the quadratic ones
DEGREES = 45.0  # a state that has covered a wider range may be an angle in degrees
LENGTH_PENALTY = 1.5  # the log evidence that each factor of a nonlinear term costs
KINDS = ("linear", "abs", "sin", "cos")


class Factor(NamedTuple):
    """z − p, |z − p|, sin(p z) or cos(p z), where z is the variable with this index and p the parameter."""

    kind: str
    variable: int
    parameter: float = 0.0


Term = tuple[Factor, ...]
"""A product of factors. The empty one is the constant."""


def is_affine(term: Term) -> bool:
    """Say whether a term is the constant or a plain variable."""
    return not term or term == (Factor("linear", term[0].variable),)


def term_penalties(terms: Sequence[Term], rarity: float, count: int) -> Floats:
    """Return the log-likelihood that each term has to gain on `count` rows. `rarity` is −log of its prior."""
    nonlinear = [0 if is_affine(term) else rarity + LENGTH_PENALTY * len(term) for term in terms]
    return log(count + 1) / 2 + np.array(nonlinear)


def read_terms(stored: Any, variables: int) -> tuple[Term, ...]:
    """Return terms that were stored as lists, or raise a ValueError."""
    terms = tuple(tuple(Factor(kind, int(i), float(p)) for kind, i, p in term) for term in stored)
    for factor in (factor for term in terms for factor in term):
        if not (factor.kind in KINDS and 0 <= factor.variable < variables and np.isfinite(factor.parameter)):
            raise ValueError(f"the learned model has an unknown factor, {tuple(factor)}")
    return terms


class Basis:
    """Evaluates terms on many points at once.

    Within a nonlinear term, a variable is held between `lower` and `upper`, unless it is under a sine or a
    cosine. A polynomial then cannot run away where there are no data.
    """

    def __init__(self, terms: Sequence[Term], lower: Floats, upper: Floats) -> None:
        keys = [[(factor, is_affine(term)) for factor in term] for term in terms]
        rows = sorted({key for term in keys for key in term}, key=lambda key: (KINDS.index(key[0].kind), key))
        index = {key: i for i, key in enumerate(rows)}
        self._products = np.full((max([1, *map(len, terms)]), len(terms)), len(rows))  # the row of ones
        for column, term in enumerate(keys):
            self._products[: len(term), column] = [index[key] for key in term]

        kinds = np.array([KINDS.index(factor.kind) for factor, _ in rows], int)
        self._abs, self._waves = slice(*np.searchsorted(kinds, [1, 2])), slice(np.sum(kinds < 2), -1)
        self._variables = np.array([factor.variable for factor, _ in rows] + [0])
        numbers = [_coefficients(factor, affine, lower, upper) for factor, affine in rows]
        self._lower, self._upper, self._scale, self._shift = np.array([*numbers, (0, 0, 0, 1.0)]).T[..., None]

    def __call__(self, points: Floats) -> Floats:
        """Return the terms, shape (terms, count), at points of shape (variables, count)."""
        table = np.minimum(np.maximum(points[self._variables], self._lower), self._upper)
        table = table * self._scale + self._shift
        np.abs(table[self._abs], out=table[self._abs])
        np.sin(table[self._waves], out=table[self._waves])
        values = table[self._products[0]]
        for factors in self._products[1:]:
            values *= table[factors]
        return values


def _coefficients(factor: Factor, affine: bool, lower: Floats, upper: Floats) -> tuple[float, ...]:
    """Return the bounds of a factor's variable, and the scale and shift that give the factor's argument."""
    if factor.kind in ("sin", "cos"):
        return -np.inf, np.inf, factor.parameter, tau / 4 * (factor.kind == "cos")
    bounds = (-np.inf, np.inf) if affine else (lower[factor.variable], upper[factor.variable])
    return *bounds, 1.0, -factor.parameter


def is_plausible(term: Term) -> bool:
    """Say whether each variable under a sine or cosine occurs only there. Other terms extrapolate badly."""
    variables = [factor.variable for factor in term]
    return all(variables.count(factor.variable) == 1 for factor in term if factor.kind in ("sin", "cos"))


class Library:
    """The terms that some data could support.

    Args:
        points: the states, the inputs and the measured disturbances, shape (variables, count).
        periods: for each state, the period with which it wraps, or 0. Such a state has periodic terms only.
        n_forecasts: the number of measured disturbances.
        least_angle: the range that a state must have covered, to get sines and cosines.
    """

    def __init__(self, points: Floats, periods: Floats, n_forecasts: int, least_angle: float = 0) -> None:
        n, lowest, highest = len(periods), points.min(axis=1), points.max(axis=1)
        varying = np.flatnonzero(highest - lowest > 1e-6 * np.maximum(-lowest, highest)).tolist()
        unwrapped = [i for i in varying if i >= n or not periods[i]]
        self.affine: list[Term] = [(), *((Factor("linear", i),) for i in unwrapped)]

        self.factors: list[Factor] = []
        self.alone: list[Term] = []
        for i in (i for i in unwrapped if i < len(points) - n_forecasts):  # a disturbance acts linearly
            low, span = float(lowest[i]), float(highest[i] - lowest[i])
            centre = low + span / 2 if max(low, -highest[i]) > FAR_FROM_ZERO * span else 0.0
            own, size = Factor("linear", i, centre), Factor("abs", i, centre)
            self.factors.append(own)
            self.alone += [(own,) * 3, (size,), (size, own)] if low < centre < low + span else [(own,) * 3]
            levels = np.unique(points[i]).tolist()
            knots = levels[1:-1] if len(levels) <= MOST_LEVELS else [low + share * span for share in KNOTS]
            self.alone += [(Factor("abs", i, knot),) for knot in knots]
        lengths = range(3 if len(self.factors) <= FEW_VARIABLES else 2)
        self.parents = [term for k in lengths for term in combinations_with_replacement(self.factors, k)]
        for i in (i for i in varying if i < n and (periods[i] or highest[i] - lowest[i] > least_angle)):
            turns = TURNS if highest[i] - lowest[i] > DEGREES else TURNS[:1]  # radians, and perhaps degrees
            for period in [float(periods[i])] if periods[i] else turns:
                for kind in "sin", "cos":
                    self.factors.append(Factor(kind, i, tau / period))
                    self.alone += [(Factor(kind, i, k * tau / period),) for k in HARMONICS]

    def add_distances(self) -> None:
        """Let products have |z| for a factor, of which goals are often made."""
        sizes = [term[0] for term in self.alone if len(term) == 2]
        self.factors += sizes
        self.parents += [(size,) for size in sizes]

    def around(self, in_use: Iterable[Term]) -> list[Term]:
        """Return the affine terms, the simplest nonlinear ones, and those in use times each factor."""
        nonlinear = [term for term in in_use if not is_affine(term)]
        grown = [
            tuple(sorted((*parent, factor))) for parent in self.parents + nonlinear for factor in self.factors
        ]
        return list(dict.fromkeys([*self.affine, *nonlinear, *self.alone, *filter(is_plausible, grown)]))
