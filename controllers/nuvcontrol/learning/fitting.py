"""Fit a model to a learner's steps: a linear one, and a nonlinear one if the evidence calls for it.

Each round regresses every state's change on the library. Between rounds, the readings in the terms give way
to filtered ones, and the inputs are scaled by each episode's gains, so that neither error biases the fit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from math import log, sqrt, tau
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..modelling.uncertainty import Uncertainty
from .experience import TURNS, Transitions, wrapped
from .features import Basis, Factor, Library, Term, term_penalties
from .model import LearnedModel
from .noise import episode_gains, noise_variances
from .regression import Errors, Regression, regress
from .screening import Screen

ROUNDS = 4  # each can lengthen the nonlinear terms by one factor
ROUNDING = 1e-6  # of a state's largest size: observations are often float32
DIGITS = 6  # of a weight. More are rounding, which turns a plan's ties into near ties that slow the solver
NEGLIGIBLE = 1e-3  # of a state's usual change: an error that no nonlinear term is added for
NEARLY_LINEAR = 0.02  # of the same: a nonlinearity that feedback deals with, as a linear plan is far quicker
WORTHWHILE = 0.05  # the log evidence for each step that nonlinear terms have to gain
PROMISING = 0.02  # the same in the first round, or the search for them ends there
EXTRAPOLATION = 1.0  # ranges beyond the data, over which nonlinear terms go on varying
# A model for a learned goal is planned on far from the data, where fewer and simpler terms do better.
COARSE = 0.02  # takes the place of NEGLIGIBLE
LEAST_ANGLE = 2.1  # the range that a state must cover to get sines and cosines, which a sine itself does not
WIDE = 8  # states and inputs. With more, each state's terms are screened, and not all of them evaluated
VERY_WIDE = 16  # states. With more, a search starts from few terms, and each state's noise is estimated alone


def fit_model(data: Transitions, periods: Floats, forecast_errors: Floats | None) -> LearnedModel:
    """Return the model that the evidence favours, with the noise that it leaves.

    Args:
        data: the steps.
        periods: for each state, the period with which it wraps, or 0.
        forecast_errors: the relative standard deviation of the forecast, for each step ahead. None asks for
            a coarse model without noise, as for a learned goal.
    """
    coarse = forecast_errors is None
    best = linear = _Fit(data, periods, coarse)
    if linear.leaves_room():
        richer = _Fit(data, periods, coarse, linear)
        best = richer if richer.beats(linear) else linear
    if forecast_errors is None:
        return best.model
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


class _Candidates(NamedTuple):
    """The terms for one state, their values and penalties, and those from which its search starts."""

    terms: list[Term]
    values: Floats
    penalties: Floats
    start: list[Term]


class _Fit:
    """A model and its residuals. It is linear, unless it goes on from a `linear` fit."""

    residuals: Floats

    def __init__(
        self, data: Transitions, periods: Floats, coarse: bool, linear: "_Fit | None" = None
    ) -> None:
        nonlinear = linear is not None
        self.data, self.periods, self.count = data, periods, len(data.episode)
        self.changes = wrapped(data.following - data.x, periods[:, None])
        self.rounding = ROUNDING * np.maximum(abs(data.x), abs(data.following)).max(axis=1) + 1e-100
        self.negligible = np.maximum(
            (COARSE if coarse else NEGLIGIBLE) * self.changes.std(axis=1), self.rounding
        )
        self.floors = self.negligible if nonlinear else self.rounding / 4
        if len(periods) > VERY_WIDE:  # rounding would keep the search among so many terms going
            self.floors = np.maximum(self.floors, NEGLIGIBLE / 10 * self.changes.std(axis=1))
        self.points = data.points
        self.gains, self.gain_deviations = np.ones_like(data.u), np.zeros(len(data.u))
        self.library = Library(self.points, periods, len(periods), LEAST_ANGLE * coarse)
        reach = EXTRAPOLATION * np.ptp(self.points, axis=1)
        self.bounds = np.array([self.points.min(axis=1) - reach, self.points.max(axis=1) + reach])

        self.model = LearnedModel.blank(len(periods), len(data.u))
        errors = [Errors(data.follows)] * len(periods)
        self.in_use: list[list[Term]] = [[(), (Factor("linear", i),)] for i in range(len(periods))]
        if linear is not None:  # or terms would be spent on its outliers
            errors, self.in_use, self.residuals = linear._coarse_errors(), linear.in_use, linear.residuals
        for done in range(1, ROUNDS + 1):
            self._regress(self._candidates(errors) if nonlinear else self._affine(), errors)
            errors = [fit.errors for fit in self.fits]
            if done == 1:
                self.first_cost = self._cost()
                if linear is not None and linear.first_cost - self.first_cost < PROMISING * self.count:
                    break
            if done == ROUNDS or (abs(self.residuals).max(axis=1) < self.rounding).all():
                break
            self._estimate_gains()
            self.points = np.vstack([self._filtered(), self.gains * data.u, data.w])

    def _shared(self, terms: list[Term]) -> _Candidates:
        penalties = term_penalties(terms, log(len(terms)), self.count)
        return _Candidates(terms, Basis(terms, *self.bounds)(self.points), penalties, self.library.affine)

    def _affine(self) -> list[_Candidates]:
        shared = self._shared(self.library.affine)
        if len(self.periods) <= VERY_WIDE:
            return [shared] * len(self.periods)
        return [shared._replace(start=[term for term in own if term in shared.terms]) for own in self.in_use]

    def _candidates(self, errors: list[Errors]) -> Iterator[_Candidates]:
        """Yield each state's candidates for a nonlinear fit."""
        if len(self.periods) + len(self.data.u) <= WIDE:
            yield from [self._shared(self.library.around(self.model.terms))] * len(self.periods)
            return
        screen = Screen(self.library, self.points, self.bounds)
        for i, own in enumerate(self.in_use):
            terms = list(dict.fromkeys([*self.library.affine, *own]))
            if (abs(self.residuals[i]) > self.negligible[i]).any():
                terms = screen.shortlist(own, self.changes[i], errors[i].scales)
            yield _Candidates(terms, screen.values(terms), screen.penalties(terms), own)

    def _regress(self, candidates: Iterable[_Candidates], errors: list[Errors]) -> None:
        fits: list[Regression] = []
        columns: dict[Term, Floats] = {}  # each term's weight for each state
        in_use, self.penalty, affine = [], 0.0, len(self.library.affine)
        for i, (terms, values, penalties, first) in enumerate(candidates):
            start = [terms.index(term) for term in first]
            fits.append(regress(values, self.changes[i], penalties, affine, errors[i], self.floors[i], start))
            in_use.append([terms[j] for j in fits[i].chosen])
            for j, weight in zip(fits[i].chosen, fits[i].weights, strict=True):
                if abs(weight) * abs(values[j]).max() >= self.rounding[i] / 20:
                    columns.setdefault(terms[j], np.zeros(len(errors)))[i] = float(f"{weight:.{DIGITS}g}")
                    self.penalty += penalties[j]
        rank = {term: j for j, term in enumerate(terms)}
        used = tuple(sorted(columns, key=lambda term: rank.get(term, len(rank))))
        weights = np.reshape([columns[term] for term in used], (len(used), len(errors))).T.copy()
        self.fits, self.in_use = fits, in_use
        self.model = LearnedModel(used, weights, self.bounds, self.periods)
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
        if n > VERY_WIDE:
            process, sensor = (1 - c) ** 2 * process, c * np.maximum(process, 0)
        elif (c * process > self.rounding**2).any():
            A = np.eye(n) + self.model.derivatives(self.points, range(n)).T
            outliers = np.array([fit.errors.outliers for fit in self.fits]).T * self.variances
            guesses = (1 - c) ** 2 * self.variances, np.maximum(c, 0.05) * self.variances
            unfiltered = self.changes - self.model.change(np.vstack([self.data.x, self.points[n:]]))
            process, sensor = noise_variances(
                unfiltered.T, A, self.data.follows, outliers + self.rounding**2 / 100, *guesses
            )
        gain = np.minimum(sqrt(3) * self.gain_deviations, 1)  # the range of a uniform distribution
        return Uncertainty(np.sqrt(np.maximum(process, 0)), np.sqrt(sensor), gain, forecast_errors)
