"""Fit a model to a learner's steps: a linear one, and a nonlinear one if the evidence calls for it.

Each round regresses every state's change on the library. Between rounds, the readings in the terms give way
to filtered ones, and the inputs are scaled by each episode's gains, so that neither error biases the fit.
"""

from dataclasses import replace
from itertools import product
from math import log, sqrt, tau

import numpy as np

from ..arrays import Floats
from ..modelling.uncertainty import Uncertainty
from .experience import TURNS, Transitions, wrapped
from .features import Basis, Library, Term, is_affine
from .model import LearnedModel
from .noise import episode_gains, noise_variances
from .regression import Errors, Regression, regress

ROUNDS = 4  # each can lengthen the nonlinear terms by one factor
ROUNDING = 1e-6  # of a state's largest size: observations are often float32
DIGITS = 6  # of a weight. More are rounding, which turns a plan's ties into near ties that slow the solver
NEGLIGIBLE = 1e-3  # of a state's usual change: an error that no nonlinear term is added for
NEARLY_LINEAR = 0.02  # of the same: a nonlinearity that feedback deals with, as a linear plan is far quicker
WORTHWHILE = 0.05  # the log evidence for each step that nonlinear terms have to gain
PROMISING = 0.02  # the same in the first round, or the search for them ends there
LENGTH_PENALTY = 1.5  # the log evidence that each factor of a nonlinear term costs
EXTRAPOLATION = 1.0  # ranges beyond the data, over which nonlinear terms go on varying


def fit_model(data: Transitions, periods: Floats, forecast_errors: Floats) -> LearnedModel:
    """Return the model that the evidence favours, with the noise that it leaves.

    Args:
        data: the steps.
        periods: for each state, the period with which it wraps, or 0.
        forecast_errors: the relative standard deviation of the forecast, for each step ahead.
    """
    best = linear = _Fit(data, periods)
    if linear.leaves_room():
        richer = _Fit(data, periods, linear)
        best = richer if richer.beats(linear) else linear
    return replace(best.model, uncertainty=best.uncertainty(forecast_errors))


def with_angles(model: LearnedModel, widths: Floats) -> LearnedModel:
    """Mark the states that will wrap, though they have not yet.

    Their bounds, which have these `widths`, are a turn apart, and the model is periodic in them.
    """
    periods = model.periods.copy()
    for i, turn in product(range(len(widths)), TURNS):
        own = {factor for term in model.terms for factor in term if factor.variable == i}
        periodic = all(
            f.kind in ("sin", "cos") and round(f.parameter * turn / tau, 6) in (1, 2, 3) for f in own
        )
        if own and periodic and abs(widths[i] / turn - 1) < 0.01:
            periods[i] = turn
    return replace(model, periods=periods)


class _Fit:
    """A model and its residuals. It is linear, unless it goes on from a `linear` fit."""

    def __init__(self, data: Transitions, periods: Floats, linear: "_Fit | None" = None) -> None:
        nonlinear = linear is not None
        self.data, self.periods, self.count = data, periods, len(data.episode)
        self.changes = wrapped(data.following - data.x, periods[:, None])
        self.rounding = ROUNDING * np.maximum(abs(data.x), abs(data.following)).max(axis=1) + 1e-100
        self.negligible = np.maximum(NEGLIGIBLE * self.changes.std(axis=1), self.rounding)
        self.floors = self.negligible if nonlinear else self.rounding / 4
        self.points = data.points
        self.gains, self.gain_deviations = np.ones_like(data.u), np.zeros(len(data.u))
        library, reach = Library(self.points, periods), EXTRAPOLATION * np.ptp(self.points, axis=1)
        self.bounds = np.array([self.points.min(axis=1) - reach, self.points.max(axis=1) + reach])

        errors = [Errors(data.follows)] * len(periods)
        in_use: tuple[Term, ...] = ()
        if linear is not None:  # or terms would be spent on its outliers
            errors = linear._coarse_errors()
        for done in range(1, ROUNDS + 1):
            self._regress(
                library.around(in_use) if nonlinear else library.affine, len(library.affine), errors
            )
            errors, in_use = [fit.errors for fit in self.fits], self.model.terms
            if done == 1:
                self.first_cost = self._cost()
                if linear is not None and linear.first_cost - self.first_cost < PROMISING * self.count:
                    break
            if done == ROUNDS or (abs(self.residuals).max(axis=1) < self.rounding).all():
                break
            self._estimate_gains()
            self.points = np.vstack([self._filtered(), self.gains * data.u, data.w])

    def _regress(self, terms: list[Term], affine: int, errors: list[Errors]) -> None:
        values = Basis(terms, *self.bounds)(self.points)
        rarity = [0 if is_affine(term) else log(len(terms)) + LENGTH_PENALTY * len(term) for term in terms]
        penalties = log(self.count + 1) / 2 + np.array(rarity)
        self.fits: list[Regression] = [
            regress(values, change, penalties, affine, own, floor)
            for change, own, floor in zip(self.changes, errors, self.floors, strict=True)
        ]
        weights = np.zeros((len(self.fits), len(terms)))
        for row, fit in zip(weights, self.fits, strict=True):
            row[fit.chosen] = [float(f"{weight:.{DIGITS}g}") for weight in fit.weights]
        weights[abs(weights) * abs(values).max(axis=1) < self.rounding[:, None] / 20] = 0
        used = np.flatnonzero(weights.any(axis=0))
        self.model = LearnedModel(tuple(terms[j] for j in used), weights[:, used], self.bounds, self.periods)
        self.penalty = float(((weights != 0) @ penalties).sum())
        self.residuals = np.array([fit.residuals for fit in self.fits])
        pairs = zip(self.fits, self.floors, strict=True)
        self.variances = np.array([fit.errors.variance(fit.residuals, floor) for fit, floor in pairs])

    def _filtered(self) -> Floats:
        """Return the states as a Kalman filter with the gain 1 − c estimates them, from the past alone."""
        corrections = np.array(
            [fit.errors.moving_average * fit.errors.whiten(fit.residuals) for fit in self.fits]
        )
        return self.data.x - self.data.follows * np.roll(corrections, 1, axis=1)

    def _estimate_gains(self) -> None:
        (n, m), data = self.model.sizes, self.data
        effects = self.model.derivatives(self.points, range(n, n + m)) * data.u[:, None]
        nominal = self.residuals + (effects * (self.gains - 1)[:, None]).sum(axis=0)
        signals = np.concatenate([effects, nominal[None]])
        for i, fit in enumerate(self.fits):
            signals[:, i] = fit.errors.whiten(signals[:, i]) / sqrt(
                self.variances[i] + self.negligible[i] ** 2
            )
        self.gains, self.gain_deviations = episode_gains(signals[:-1], signals[-1], data.episode)

    def leaves_room(self) -> bool:
        """Say whether the residuals are large enough for another model to beat this one."""
        sizes = np.sqrt(np.mean(self.residuals**2, axis=1))
        return bool((sizes > NEARLY_LINEAR * self.changes.std(axis=1) + self.rounding).any())

    def _coarse_errors(self) -> list[Errors]:
        """Return the residuals' covariances if negligible errors do not count."""
        pairs = zip(self.fits, self.negligible, strict=True)
        return [fit.errors.fitted_to(fit.residuals, floor) for fit, floor in pairs]

    def _cost(self) -> float:
        """Return the negative log evidence."""
        return self.penalty + sum(map(Errors.cost, self._coarse_errors(), self.residuals, self.negligible))

    def beats(self, simpler: "_Fit") -> bool:
        """Say whether this model is clearly likelier than a simpler one, and differs enough to matter."""
        apart = np.sqrt(np.mean((self.residuals - simpler.residuals) ** 2, axis=1))
        matters = apart > NEARLY_LINEAR * (self.changes - self.residuals).std(axis=1) + self.rounding
        likelier = simpler._cost() - self._cost() > WORTHWHILE * self.count
        return not self.model.linear and matters.any() and likelier

    def uncertainty(self, forecast_errors: Floats) -> Uncertainty | None:
        """Return the sizes of the errors that the model leaves, or None if they are only rounding."""
        n = len(self.fits)
        process = self.variances - self.floors**2
        exact = (process < self.rounding**2).all() and not self.gain_deviations.any()
        if exact and forecast_errors.max() < 1e-4:
            return None
        sensor, c = np.zeros(n), np.array([fit.errors.moving_average for fit in self.fits])
        if (c * process > self.rounding**2).any():
            A = np.eye(n) + self.model.derivatives(self.points, range(n)).T
            outliers = np.array([fit.errors.outliers for fit in self.fits]).T * self.variances
            guesses = (1 - c) ** 2 * self.variances, np.maximum(c, 0.05) * self.variances
            unfiltered = self.changes - self.model.change(np.vstack([self.data.x, self.points[n:]]))
            process, sensor = noise_variances(
                unfiltered.T, A, self.data.follows, outliers + self.rounding**2 / 100, *guesses
            )
        gain = np.minimum(sqrt(3) * self.gain_deviations, 1)  # the range of a uniform distribution
        return Uncertainty(np.sqrt(np.maximum(process, 0)), np.sqrt(sensor), gain, forecast_errors)
