"""Priors that are given by their NUV update, such as `Sparse` or a user's `NUVPrior`.

To the other solvers such a prior is a quadratic cost (z − mean)² / 2σ², whose mean and variance are updated
from the posterior between solves. For `Sparse` that is sparse Bayesian learning, σ² = V + m².

Reference: Loeliger, Bruderer, Malmberg, Wadehn and Zalmai, "On sparsity by NUV-EM, Gaussian message passing,
and Kalman smoothing", ITA Workshop, 2016.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Floats, floats, wrong_shape
from ...modelling.clauses import UpdateRule
from ...modelling.plan import Plan, Status
from ...modelling.priors import Sparse
from ..core.postsolve import evaluate_plan
from ..data import EMPTY, NO_GUESS, Guess, ProblemData
from ..qp.interior_point import PRECISION, SCALE, solve_relaxation
from ..qp.solve import DEFAULT_ITERATIONS
from ..table import CUSTOM, INTERVAL, KIND, PENALTY, SQUARE, A, B
from ..terms import Terms
from .settings import IRLS
from .updates import reweight


class CustomPriors:
    """The current messages of a problem's `NUVPrior`s, as quadratic terms in `data`."""

    def __init__(self, data: ProblemData, terms: Terms, scale: Floats) -> None:
        self.original, self.priors, self.scale = data, terms.custom, scale
        self.data = data.with_table(data.table.copy())
        self.own = data.table[KIND] == CUSTOM
        self.means, self.least = np.full(len(scale), np.inf), 1e-14 * scale**2  # no variance is zero
        self.data.table[KIND, self.own] = SQUARE
        self.data.table[B, self.own] = scale[self.own] ** -2

    def update(self, means: Floats, variances: Floats) -> bool:
        """Apply each prior's rule to the posterior. Return whether the means have stopped moving."""
        table = self.data.table
        for prior, span, channels in self.priors:
            table[A, span], variance = _message(prior, means[span], variances[span], channels)
            table[B, span] = 1 / np.maximum(variance, self.least[span])
        moved, self.means = np.abs(means - self.means), means
        return bool((moved <= IRLS.custom_tolerance * self.scale)[self.own].all())

    def with_true_cost(self, plan: Plan) -> Plan:
        """Return the plan with the priors' own costs in place of those of their messages."""
        evaluated, values = evaluate_plan(self.original, plan.u, plan.x, Status.FEASIBLE)
        cost = evaluated.cost
        for prior, span, channels in self.priors:
            z = values[span].reshape(-1, channels)
            cost += float(_fitted(prior, "cost", prior.cost(z), z).sum())
        return replace(evaluated, cost=cost, iterations=plan.iterations)


def solve_custom(
    data: ProblemData, terms: Terms, guess: Guess, solve_rest: Callable[[ProblemData, Guess], Plan]
) -> Plan:
    """Alternate between solving the problem exactly for fixed messages, and updating them.

    `Sparse` takes a short cut to the fixed points of its rule: a Laplace prior of weight γ = √(σ² − V) / σ²,
    and then σ² = |m| / γ. That gives exact zeros, and sorts out inputs of nearly the same effect at once.
    """
    custom = CustomPriors(data, terms, solve_relaxation(data, 1).details[SCALE])
    squares, sparse = custom.data.table, np.zeros(len(custom.own), bool)
    for prior, span, _ in terms.custom:
        sparse[span] = type(prior) is Sparse
    iterations, variances = 0, _variances(custom.data)
    for _ in range(IRLS.sparse_rounds if (sparse == custom.own).all() else IRLS.custom_rounds):
        precision, table = squares[B, sparse], squares.copy()
        gamma = np.sqrt(precision * np.maximum(1 - variances[sparse] * precision, 1e-9))
        table[KIND, sparse], table[B, sparse], table[PENALTY, sparse] = INTERVAL, 0.0, gamma
        plan = solve_rest(data.with_table(table), guess)
        iterations, guess = iterations + plan.iterations, Guess(plan.u, plan.x, 0)
        means = evaluate_plan(data, plan.u, plan.x, Status.FEASIBLE)[1]
        if custom.update(means, variances):
            break
        least = np.maximum(1e-6 / gamma**2, custom.least[sparse])  # keeps σ² − V exact
        squares[B, sparse] = 1 / np.maximum(np.abs(means[sparse]) / gamma, least)
        variances = _variances(custom.data)
    return custom.with_true_cost(replace(plan, iterations=iterations))


def _variances(data: ProblemData) -> Floats:
    """Return each term's posterior variance, with every constraint as the Gaussian that it sent last."""
    squares, constraints = data.table.copy(), data.table[KIND] != SQUARE
    squares[B, constraints] = solve_relaxation(data, DEFAULT_ITERATIONS).details[PRECISION, constraints]
    squares[KIND], squares[A], squares[PENALTY] = SQUARE, 0.0, 0.0
    last = reweight(data.with_table(squares), squares[PENALTY], EMPTY, NO_GUESS, 1, True).last
    return last.value_variance


def _message(prior: UpdateRule, means: Floats, variances: Floats, channels: int) -> tuple[Floats, Floats]:
    z = means.reshape(-1, channels).copy()
    mean, variance = prior.message(z, variances.reshape(-1, channels))
    checked = _fitted(prior, "variance", variance, z)
    if (checked < 0).any():
        raise ValueError(f"the variance that {type(prior).__name__} returned is negative")
    return _fitted(prior, "mean", mean, z), checked


def _fitted(prior: UpdateRule, name: str, value: Floats | float, z: Floats) -> Floats:
    name = f"the {name} that {type(prior).__name__} returned"
    array = floats(name, value, infinite="variance" in name)
    try:
        return np.broadcast_to(array, z.shape).ravel()
    except ValueError:
        raise wrong_shape(name, z.shape, array.shape) from None
