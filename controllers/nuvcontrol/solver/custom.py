"""Priors given by their update rule, such as `Sparse`: each is a square that changes between solves."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, floats, wrong_shape
from ..plan import Plan, Status
from ..priors import NUVPrior, Sparse
from ..terms import CUSTOM, KIND, SLOPE, SQUARE, A, B, Terms
from .convex import LIMIT
from .kernels.convex import PRECISION, SCALE
from .kernels.reweighting import reweight
from .model import NO_GUESS, NOTHING, Guess, Model, assess, solve_hull

ROUNDS = 100  # of solving and updating under `method="auto"`, unless the caller says otherwise
SPARSE_ROUNDS = 20  # after which what `Sparse` is shrinking is set to zero
LEAST_VARIANCE = 1e-14  # in the problem's scales
SETTLED = 1e-7


class CustomPriors:
    """The current messages of a problem's `NUVPrior`s, as squares in `model`."""

    def __init__(self, model: Model, terms: Terms, scale: Floats) -> None:
        self.original, self.priors, self.scale = model, terms.custom, scale
        self.model = model.with_table(model.table.copy())
        self.own = model.table[KIND] == CUSTOM
        self.means = np.full(len(scale), np.inf)
        self.model.table[KIND, self.own] = SQUARE
        self.model.table[B, self.own] = scale[self.own] ** -2

    def update(self, means: Floats, variances: Floats, hasten: bool = False, prune: bool = False) -> bool:
        """Apply each prior's rule to the posterior. Return whether the means have stopped moving."""
        table = self.model.table
        for prior, span, channels in self.priors:
            if hasten and type(prior) is Sparse:
                mean, variance = (
                    np.zeros(1),
                    _sparse_variance(means[span], variances[span], table[B, span], prune),
                )
            else:
                mean, variance = _message(prior, means[span], variances[span], channels)
            table[A, span] = mean
            table[B, span] = 1 / np.maximum(variance, LEAST_VARIANCE * self.scale[span] ** 2)
        moved, self.means = np.abs(means - self.means), means
        return bool((moved <= SETTLED * self.scale)[self.own].all())

    def priced(self, plan: Plan) -> Plan:
        """Return the plan with the priors' own costs in place of those of their messages."""
        priced, values = assess(self.original, plan.u, plan.x, Status.FEASIBLE)
        for prior, span, channels in self.priors:
            z = values[span].reshape(-1, channels)
            priced.cost += float(_fitted(prior, "cost", prior.cost(z), z).sum())
        priced.iterations = plan.iterations
        return priced


def solve_custom(
    model: Model, terms: Terms, guess: Guess, solve_rest: Callable[[Model, Guess], Plan]
) -> Plan:
    """Alternate between solving the problem exactly for fixed messages, and updating them."""
    custom = CustomPriors(model, terms, solve_hull(model, 1).details[SCALE])
    only_sparse = all(type(prior) is Sparse for prior, _, _ in terms.custom)
    rounds, iterations = SPARSE_ROUNDS if only_sparse else ROUNDS, 0
    for left in range(rounds, -1, -1):
        plan = solve_rest(custom.model, guess)
        iterations += plan.iterations
        guess = Guess(plan.u, plan.x, 0)
        means = assess(custom.model, plan.u, plan.x, Status.FEASIBLE)[1]
        if not left or custom.update(means, _variances(custom.model), hasten=True, prune=left <= 3):
            break
    plan.iterations = iterations
    return custom.priced(plan)


def _variances(model: Model) -> Floats:
    """Return each term's posterior variance, with every hinge as the Gaussian that it sent last."""
    squares, hinged = model.table.copy(), model.table[KIND] != SQUARE
    squares[B, hinged] = solve_hull(model, LIMIT).details[PRECISION, hinged]
    squares[KIND], squares[A], squares[SLOPE] = SQUARE, 0.0, 0.0
    return reweight(model.with_table(squares)[:], squares[SLOPE], NOTHING, *NO_GUESS, 1, True)[4][1]


def _sparse_variance(mean: Floats, variance: Floats, precision: Floats, prune: bool) -> Floats:
    """σ² = m² / (1 − V / σ²), which has the fixed points of σ² = m² + V and reaches them far sooner.

    Where m² < V (1 − V / σ²), the only fixed point is zero.
    """
    determined = np.maximum(1 - variance * precision, 1e-9)
    doomed = (mean**2 < variance * determined) | (determined < 1e-6)
    return np.where(doomed & prune, 0.0, np.minimum(mean**2 / determined, 10 * (mean**2 + variance)))


def _message(prior: NUVPrior, means: Floats, variances: Floats, channels: int) -> tuple[Floats, Floats]:
    z = means.reshape(-1, channels).copy()
    mean, variance = prior.message(z, variances.reshape(-1, channels))
    checked = _fitted(prior, "variance", variance, z)
    if (checked < 0).any():
        raise ValueError(f"the variance that {type(prior).__name__} returned is negative")
    return _fitted(prior, "mean", mean, z), checked


def _fitted(prior: NUVPrior, name: str, value: Floats | float, z: Floats) -> Floats:
    name = f"the {name} that {type(prior).__name__} returned"
    array = floats(name, value, infinite="variance" in name)
    try:
        return np.broadcast_to(array, z.shape).ravel()
    except ValueError:
        raise wrong_shape(name, z.shape, array.shape) from None
