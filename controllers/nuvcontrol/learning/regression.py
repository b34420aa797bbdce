"""Sparse, robust regression of one state's change on a library of terms.

    y[k+1] − y[k] = Σ_j θ_j φ_j[k] + ε[k+1] − c ε[k] + o[k]

ε is white. Sensor noise enters two successive differences with opposite signs, which is the moving average
with 0 ≤ c < 1. Least squares that ignored it would be biased; whitening both sides makes this the
prediction-error fit of an ARMAX model (Ljung, System Identification, 2nd ed., 1999). Each o[k] has a NUV
prior, so it is zero except at outliers, such as an end stop or a jump. Terms are added, dropped and exchanged
while that raises the evidence, in Schwarz's approximation (Annals of Statistics 6, 1978).

A target of 0 or 1 gets a logistic model. Each step of Newton's method for that is a weighted regression, in
which terms are chosen in the same way (Tipping, Journal of Machine Learning Research 1, 2001).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.special import expit

from ..arrays import Floats

OUTLIER = 3.0  # standard deviations, beyond which a residual gets a variance of its own
MOVING_AVERAGES = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.87, 0.92, 0.96)  # the values of c that are tried
REWEIGHTINGS = 4  # after each choice of terms. Each shrinks the pull of the outliers several times over
ROUNDING = 1e-12  # of a sum of squares, as the normal equations give it
COLLINEAR = 1e-9  # of a term's squared length: what must be left of it beside the terms in use
ROWS_PER_TERM = 3  # the fewest, before a term is added
MOST_ADDED = 10  # nonlinear terms of one state. More fit the data better and extrapolate worse
MOST_MOVES = 40  # of one search, besides the removal of affine terms
EXCHANGE = 1.0  # the log evidence that an exchange has to gain, so that rounding makes none
# The prior's deviation of a term's part in the log-odds. Without one, a sharp bound has no fit.
LOG_ODDS = 300.0
TRIED = 8  # terms that get their exact evidence, since the approximation underrates a sharp bound
NEWTON_STEPS = 30


class Errors(NamedTuple):
    """The covariance of a state's residuals, up to a factor. It is tridiagonal."""

    follows: Floats  # 1 where a row starts from the reading at which the row before ended, else 0
    moving_average: float = 0.0
    outliers: Floats | float = 0.0  # the variance of o[k], in units of that of ε

    @property
    def scales(self) -> Floats:
        """What whitens each row, apart from the moving average."""
        return np.ones(len(self.follows)) / np.sqrt(1 + self.outliers)

    def _cholesky(self) -> Floats:
        band = np.zeros((2, len(self.follows)), order="F")
        band[0] = 1 + self.moving_average**2 + self.outliers
        band[1, :-1] = -self.moving_average * self.follows[1:]
        return dpbtrf(band, lower=1)[0]

    def whiten(self, rows: Floats) -> Floats:
        """Return signals, shape (..., count), filtered so that the residuals become white."""
        if not (self.moving_average and rows.size):
            return rows / np.sqrt(1 + self.outliers)
        return dtbtrs(self._cholesky(), rows.T, uplo="L")[0].T

    def variance(self, residuals: Floats, floor: float) -> float:
        """Return the variance of ε, which is at least `floor` squared."""
        return float(np.mean(self.whiten(residuals) ** 2)) + floor**2

    def cost(self, residuals: Floats, floor: float) -> float:
        """Return the negative log-likelihood of some residuals, less a constant."""
        return (
            len(residuals) / 2 * np.log(self.variance(residuals, floor)) + np.log(self._cholesky()[0]).sum()
        )

    def fitted_to(self, residuals: Floats, floor: float) -> "Errors":
        """Return the covariance that explains some residuals best. Those below `floor` do not matter."""
        usual = (np.quantile(np.abs(residuals), 0.75) / 1.15) ** 2 + floor**2  # a normal's variance
        excess = np.maximum(residuals**2 / (OUTLIER**2 * usual) - 1, 0)
        averages = MOVING_AVERAGES if self.follows.any() and abs(residuals).max() > floor else (0.0,)
        options = [Errors(self.follows, c, (1 + c * c) * excess) for c in averages]
        penalty = np.log(len(residuals))
        return min(
            options, key=lambda each: each.cost(residuals, floor) + penalty * (each.moving_average > 0)
        )


class Regression(NamedTuple):
    """The terms chosen, by their indices, and what they leave unexplained."""

    chosen: list[int]
    weights: Floats
    residuals: Floats
    errors: Errors


def regress(
    terms: Floats,
    target: Floats,
    penalties: Floats,
    affine: int,
    errors: Errors,
    floor: float,
    start: Sequence[int],
) -> Regression:
    """Choose terms, and fit their weights and the residuals' covariance.

    Args:
        terms: their values, shape (terms, count).
        target: shape (count,).
        penalties: the log-likelihood that each term has to gain.
        affine: so many of the first terms are affine.
        errors: the covariance under which the terms are chosen.
        floor: the size of a residual that is not worth explaining.
        start: the terms from which the search starts.
    """
    chosen = _stepwise(errors.whiten(terms), errors.whiten(target), penalties, affine, floor, start)
    own = terms[chosen]
    for _ in range(REWEIGHTINGS):
        white = errors.whiten(own)
        lengths = np.linalg.norm(white, axis=1)
        weights = np.linalg.lstsq(white.T / lengths, errors.whiten(target), rcond=None)[0] / lengths
        residuals, before = target - weights @ own, errors
        errors = errors.fitted_to(residuals, floor)
        same_outliers = np.allclose(errors.outliers, before.outliers, rtol=0.2, atol=0.5)
        if same_outliers and errors.moving_average == before.moving_average:
            break
    return Regression(chosen, weights, residuals, errors)


class Classification(NamedTuple):
    """A logistic model, with the weighted regression that approximates its likelihood."""

    chosen: list[int]
    weights: Floats
    target: Floats
    scales: Floats
    cost: float  # the negative log evidence


def classify(
    terms: Floats, labels: NDArray[np.bool_], penalties: Floats, affine: int, start: list[int]
) -> Classification:
    """Choose terms for the log-odds of the labels, and fit their weights. The first term is the constant."""
    before = _logistic(terms, labels, penalties, start)
    white, target = terms * before.scales, before.target * before.scales
    chosen = _stepwise(white, target, penalties, affine, 1.0, start)
    gains = _Search(white, target, 0 * penalties, len(target), 1.0).costs(start)[-1, :-1]
    likeliest = [int(j) for j in np.argsort(gains)[:TRIED] if np.isfinite(gains[j])]
    options = [[0, *(j for j in chosen if j)], *([*start, j] for j in likeliest)]
    fits = [before, *(_logistic(terms, labels, penalties, option) for option in options)]
    return min(fits, key=lambda fit: round(fit.cost, 3))


def _logistic(
    terms: Floats, labels: NDArray[np.bool_], penalties: Floats, chosen: list[int]
) -> Classification:
    own = terms[chosen]
    precisions = own.var(axis=1) / LOG_ODDS**2 + ROUNDING * np.mean(own**2, axis=1)
    precisions[precisions == 0] = 1.0  # a term of an earlier fit may be zero on all of these rows

    def cost(weights: Floats) -> float:
        odds = weights @ own
        return np.logaddexp(0, np.where(labels, -odds, odds)).sum() + precisions @ weights**2 / 2

    weights, least = np.zeros(len(own)), len(labels) * np.log(2)
    for _ in range(NEWTON_STEPS):
        chances = expit(weights @ own)
        variances = np.maximum(chances * (1 - chances), 1e-3 * abs(labels - chances) + ROUNDING)
        gradient = own @ (labels - chances) - precisions * weights
        step = np.linalg.solve((own * variances) @ own.T + np.diag(precisions), gradient)
        if step @ gradient < 1e-4:
            break
        while (reached := cost(weights + step)) > least + 1e-9:
            step /= 2
        weights, least = weights + step, reached
    target = weights @ own + (labels - chances) / variances
    return Classification(chosen, weights, target, np.sqrt(variances), least + penalties[chosen].sum())


def _stepwise(
    terms: Floats, target: Floats, penalties: Floats, affine: int, floor: float, start: Sequence[int]
) -> list[int]:
    """Return the terms of a model that no single addition, removal or exchange improves."""
    search = _Search(terms, target, penalties, max(len(target) - len(start), 1), floor)
    chosen: list[int] = []
    for j in start:
        if np.isfinite(search.costs(chosen)[-1, j]):
            chosen.append(j)
    for _ in range(MOST_MOVES + affine):
        costs = search.costs(chosen)
        if sum(j >= affine for j in chosen) >= MOST_ADDED or len(chosen) >= len(target) // ROWS_PER_TERM:
            costs[-1, :-1] = np.inf
        costs[:-1, :-1] += EXCHANGE
        dropped, added = divmod(int(costs.argmin()), len(terms) + 1)
        if dropped == len(chosen) and added == len(terms):
            break
        chosen = chosen[:dropped] + chosen[dropped + 1 :] + [added] * (added < len(terms))
    return chosen


class _Search:
    """The evidence for the neighbours of a choice of terms, by rank-one updates of the normal equations."""

    def __init__(self, terms: Floats, target: Floats, penalties: Floats, freedom: int, floor: float) -> None:
        terms = terms / (np.linalg.norm(terms, axis=1, keepdims=True) + 1e-300)
        self.overlaps = cache(lambda j: terms @ terms[j])
        self.along, self.total = terms @ target, target @ target
        self.least = max(len(target) * floor**2, ROUNDING * self.total)
        self.penalties, self.freedom = penalties, freedom

    def costs(self, chosen: list[int]) -> Floats:
        """Return the negative log evidence without `chosen[i]` and with term j, in row i and column j.

        In the last row nothing is dropped, and in the last column nothing is added.
        """
        gram = np.array([self.overlaps(j) for j in chosen]).reshape(-1, len(self.along))
        inverse = np.linalg.inv(np.linalg.cholesky(gram[:, chosen] + ROUNDING / 10 * np.eye(len(chosen))))
        shared, explained = inverse @ gram, inverse @ self.along[chosen]
        freed = np.vstack([(inverse / np.linalg.norm(inverse, axis=0)).T, np.zeros(len(chosen))])
        of_terms, of_target = freed @ shared, freed @ explained[:, None]
        novel = 1 - (shared**2).sum(axis=0) + of_terms**2
        pull = self.along - explained @ shared + of_terms * of_target
        left = self.total - explained @ explained + of_target**2
        squares = np.hstack([left - pull**2 / np.maximum(novel, COLLINEAR), left])
        costs = self.freedom / 2 * np.log(np.maximum(squares, 0) + self.least)
        costs[:, :-1] += np.where(novel > COLLINEAR, self.penalties, np.inf)
        costs[:-1] -= self.penalties[chosen, None]
        return costs
