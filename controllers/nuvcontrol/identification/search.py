"""The choice of the order, the dead times and the noise model.

Box–Jenkins models of rising order are fitted, each from several starts, and the Bayesian information
criterion (BIC) picks one. See Ljung, "System Identification", 2nd edition, chapter 16.

That is the best model if the plant is linear, and mostly the safest if it is not. But a noise model can also
filter away a gross misfit, such as a missed resonance. So output-error models are fitted too, and one is
preferred if it simulates the log far better, or nearly as well with fewer states. Under feedback they are
biased, and are not used.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy import ndimage, optimize

from ..arrays import Floats
from . import starts
from .fitting import Data, Fit, Structure, refine
from .noise import white
from .simulation import simulate
from .starts import Pair

MAX_ORDER = 10  # and two more for each further output
PATIENCE = 3  # orders without a better score; a resonance takes two
READINGS_PER_PARAMETER = 5  # the fewest with which an order is tried
TRIAL_STEPS, FULL_STEPS = 3, 25  # of Levenberg–Marquardt: to compare starts, and for the best of them
MOST_EVIDENCE = 3000  # rows. With more, any flaw of a linear model would be worth another state

# What the BIC charges besides, in parameters
DELAY_CHARGE = 0.1  # for each row of dead time, so that one which the data leave open is zero,
CHARGED_DELAY = 100  # up to so many rows
SLOW_CHARGE = 6.0  # for a slow pole: with a free first state it fits any drift, and then extrapolates it
SLOW = 6.0  # a pole is slow if the log spans fewer of its time constants and periods
# A dead time leaves each run's first rows unfitted, and a long one could hide a hard transient there. So each
SKIPPING_CHARGE = 10.0  # reading is charged this times the square of their share

# What an output-error model must gain, in the logarithm of the simulation error
SIMULATION_MARGIN, PER_STATE, PER_SLOW_POLE = 0.2, 0.2, 0.3

FEEDTHROUGH = np.log(2)  # a D must halve the noise's variance: feedback alone can feign a smaller gain
INSTABILITY = 20.0  # by which an unstable model's BIC must be lower
EXCERPT = 4000  # rows of a long log on which the structure is chosen

# The response to one step cannot be told from a first state that dies away, unless the plant began at rest.
STEP_TEST = 10  # a log with no more steps in each run is taken to have,
AT_REST = 15.0  # unless that raises the BIC by this much
STEP = 0.1  # the share of an input's range by which it must move to count as a step
COLD = 0.05  # the share of an output's range within which a warm-up starts from one end of it
COLDER = 0.25  # and the share by which it must start beyond where a model rests, to contradict that model
# A warm-up is never quite linear, and a free first state takes that up at the cost of the gains. If the plant
WARM_UP = 0.15  # must then have begun colder than off, a start at rest may raise the BIC by this a reading

Score = Callable[[Fit], float]


def count_parameters(fit: Fit) -> int:
    """Return how many numbers a fit has estimated, less those of the noise."""
    return fit.C.size + fit.B.size + fit.D.size + fit.order * (len(fit.data.bounds) - 2)


def _slow_poles(fit: Fit) -> float:
    """Count them, with a share for one that is nearly slow. A resonance is not slow for ringing long."""
    rates = np.log(np.linalg.eigvals(fit.A) + 1e-9j)
    spans = np.hypot(rates.real, rates.imag / (2 * np.pi)) * len(fit.data.y)
    return float((1 / (1 + (spans / SLOW) ** 2)).sum())


def _skipping(fit: Fit) -> float:
    return SKIPPING_CHARGE * (1 - fit.settled.mean()) ** 2


def bic(fit: Fit) -> float:
    rows, readings, count = len(fit.data.y), fit.data.counts.sum(), count_parameters(fit)
    charged = count * readings / max(readings - 2 * count, 1)  # more in a short log
    charged += DELAY_CHARGE * np.minimum(fit.structure.delays, CHARGED_DELAY).sum()
    charged += SLOW_CHARGE * _slow_poles(fit)
    evidence = min(1.0, MOST_EVIDENCE / rows)
    return evidence * (fit.cost + readings * _skipping(fit)) + np.log(evidence * rows) * charged


def _log_error(fit: Fit) -> float:
    """Return the logarithm of the simulation error."""
    return float(np.mean([np.log(noise.variances[0]) for noise in fit.noise]) + _skipping(fit)) / 2


def simulation_score(fit: Fit) -> float:
    return _log_error(fit) + PER_STATE / len(fit.C) * fit.order + PER_SLOW_POLE * _slow_poles(fit)


def restart(fit: Fit, data: Data | None = None, pair: Pair | None = None, **changes: object) -> Fit:
    """Return a fit like this one, but on other data, with another A and C, or of another structure."""
    structure = fit.structure._replace(**changes)  # type: ignore[arg-type]
    noise = fit.noise if structure.coloured else [white(model.variances[0]) for model in fit.noise]
    return Fit(data or fit.data, structure, *(pair or (fit.A, fit.C)), noise)


def _cheapest(fits: Iterable[Fit]) -> Fit:
    return min(fits, key=attrgetter("cost"))


def _delayed(fit: Fit, j: int, delay: int) -> Fit:
    delays = fit.structure.delays
    return restart(fit, delays=(*delays[:j], int(delay), *delays[j + 1 :]))


def _with_best_delays(fit: Fit) -> Fit:
    """Move each dead time in turn, in strides that double while they pay."""
    longest = starts.longest_delay(fit.data, starts.MAX_DELAY)
    for j in range(len(fit.structure.delays)):
        for direction in (-1, 1):
            stride, first = 1, fit
            while stride:
                delay = min(max(fit.structure.delays[j] + direction * stride, 0), longest)
                if delay == fit.structure.delays[j]:
                    break
                trial = refine(_delayed(fit, j, delay), TRIAL_STEPS)
                fit, stride = (trial, 2 * stride) if bic(trial) < bic(fit) else (fit, int(stride > 1))
            if fit is not first:
                break
        if fit.structure.delays[j] > 2:  # an input of little effect has local minima everywhere
            fit = min(fit, refine(_delayed(fit, j, 0), TRIAL_STEPS), key=bic)
    return fit


def _best_of(candidates: Iterable[Fit]) -> Fit:
    best = refine(min((refine(fit, TRIAL_STEPS) for fit in candidates), key=bic), FULL_STEPS)
    moved = _with_best_delays(best)
    return best if moved is best else refine(moved, FULL_STEPS)


class Search:
    """Fits of every order to one log. `tick` is called after each order."""

    def __init__(self, data: Data, order: int | None, tick: Callable[[], object]) -> None:
        (_, m), p, runs = data.u.shape, data.y.shape[1], len(data.bounds) - 1
        affordable = data.counts.sum() // (READINGS_PER_PARAMETER * (m + p + runs))
        self.data, self.order, self.tick, self.feedthrough = data, order, tick, False
        self.highest = order + 1 if order else max(min(MAX_ORDER + 2 * (p - 1), affordable), 1)
        self.delays = starts.arx_delays(data)
        self.delay_guesses = dict.fromkeys([(0,) * m, starts.long_delays(data, self.delays), self.delays])
        self.lags = starts.lags_to_add(data)

    def first_order(self, coloured: bool) -> Fit:
        """Return the best lag with dead time on a grid, one input at a time."""
        (_, m), p = self.data.u.shape, self.data.y.shape[1]
        structure, noise = Structure((0,) * m, coloured, self.feedthrough), [white(1.0)] * p
        pairs = [Pair(lag.A, np.ones((p, 1))) for lag in self.lags[::p]]
        structures = [structure._replace(delays=delays) for delays in self.delay_guesses]
        best = min((Fit(self.data, each, *pair, noise) for each in structures for pair in pairs), key=bic)
        grid = np.unique(np.geomspace(1, starts.longest_delay(self.data) + 1, 12).astype(int)) - 1
        for j in range(m):
            best = refine(best, TRIAL_STEPS)
            best = min(best, *(_delayed(best, j, delay) for delay in grid), key=bic)
        return best

    def starts_for(self, order: int, fits: dict[int, Fit]) -> Iterable[Fit]:
        """Yield the lower orders with one more mode: a lag, or a resonance."""
        resonances = starts.peaks_to_add(fits[order - 2].residuals) if order > 2 else []
        for lower, modes in (fits.get(order - 1), self.lags), (fits.get(order - 2), resonances):
            if lower:
                pairs = (starts.in_parallel(Pair(lower.A, lower.C), mode) for mode in modes)
                yield _cheapest(restart(lower, pair=pair) for pair in pairs)

    def sweep(self, coloured: bool, score: Score, known: dict[int, Fit]) -> dict[int, Fit]:
        """Return a fit of each order, up to where more states stop paying. `known` are further starts."""
        fits = {1: self.first_order(coloured)}
        for order in range(1, self.highest + 1):
            candidates = [*self.starts_for(order, fits)] if order > 1 else [fits[1]]
            if order in known:
                candidates.append(restart(known[order], self.data, coloured=coloured))
            fits[order] = _best_of(candidates)
            self.tick()
            if not self.order and order >= min(fits.values(), key=score).order + PATIENCE:
                break
        best = self.order or min(fits.values(), key=score).order
        for order in range(min(best, max(fits) - 1), 0, -1):  # a higher order may have found a better minimum
            higher = fits[order + 1]
            reduced = restart(higher, pair=starts.truncated(higher, order))
            fits[order] = min(fits[order], _best_of([reduced]), key=bic)
            if order < best and score(fits[order]) > score(fits[order + 1]):
                break
        return fits

    def choose(self, fits: dict[int, Fit], score: Score) -> Fit:
        return fits[self.order] if self.order else min(fits.values(), key=score)

    def best(self) -> Fit:
        """Return the stable model that the log supports best."""
        fits = self.sweep(True, bic, {})
        chosen = self.choose(fits, bic)
        if starts.under_feedback(self.data):
            return chosen
        if not self.feedthrough:
            direct = refine(restart(chosen, feedthrough=True), TRIAL_STEPS)
            if chosen.cost - direct.cost > FEEDTHROUGH * self.data.counts.min():
                self.feedthrough = True
                return self.best()
        if all(np.log(v.variances[0] / v.variances[-1]) / 2 < SIMULATION_MARGIN for v in chosen.noise):
            return chosen  # no simulation beats the prediction of one step
        rival = self.choose(self.sweep(False, simulation_score, fits), simulation_score)
        pays = simulation_score(rival) < simulation_score(chosen) - SIMULATION_MARGIN
        return rival if pays and _log_error(rival) < _log_error(chosen) + SIMULATION_MARGIN else chosen

    def unstable(self, stable: Fit) -> Fit | None:
        """Return the predictor of an unstable plant, if that explains the log far better than `stable`.

        Such a plant cannot be simulated, but its Kalman predictor can: a stable model driven by u and y.
        """
        data, delays, p = self.data, self.delays, self.data.y.shape[1]
        limit = 1 + SLOW / len(data.y)  # a slower growth cannot be told from an integrator
        if radius(starts.arx_transition(data, delays)) < limit:
            return None
        driven, structure = predictor_data(data), Structure(delays + (0,) * p, coloured=False)
        lags = starts.lags_to_add(data)[: 2 * p]
        fits = [_cheapest(refine(Fit(driven, structure, *lag, [white(1.0)] * p), FULL_STEPS) for lag in lags)]
        while len(fits) < self.highest and (self.order or len(fits) < min(fits, key=bic).order + PATIENCE):
            pairs = (starts.in_parallel(Pair(fits[-1].A, fits[-1].C), lag) for lag in lags)
            trials = (refine(restart(fits[-1], pair=pair), TRIAL_STEPS) for pair in pairs)
            fits.append(refine(_cheapest(trials), FULL_STEPS))
            self.tick()
        best = fits[self.order - 1] if self.order else min(fits, key=bic)
        rival = min(bic(stable), bic(refine(restart(stable, coloured=True), FULL_STEPS)))
        demanded = bic(best) < rival - INSTABILITY
        return best if demanded and radius(best.A + best.B[:, -p - 1 : -1] @ best.C) > limit else None


def radius(A: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def drift(fit: Fit) -> Floats:
    """Return the part of B on the slow modes, if the inputs move those by less than the noise; or else zero.

    Such modes are then a drift or a hum in the log, and would multiply the errors in B into the gains.
    """
    poles, vectors = np.linalg.eig(fit.A)
    slow = np.abs(poles) > 1 - 1 / len(fit.data.y)
    part = (vectors[:, slow] @ np.linalg.pinv(vectors)[slow] @ fit.B).real
    moved = simulate(fit.A, fit.driving[:, :-1] @ part[:, :-1].T, fit.data.bounds) @ fit.C.T
    idle = (moved.var(axis=0) < [noise.variances[0] for noise in fit.noise]).all() and not slow.all()
    return idle * part


def predictor_data(data: Data) -> Data:
    """Return the log with its outputs as further inputs. Interpolation gives away the reading after a gap."""
    after_gap = np.isnan(data.earlier(data.y, 1)).any(axis=1, keepdims=True)
    y = np.where(after_gap & (after_gap.mean() < 0.5), np.nan, data.y)
    return Data(np.hstack([data.u, starts.filled(data.y)]), y, data.bounds)


def best_fit(
    data: Data, order: int | None, tick: Callable[[], object], at_rest: bool | None, off: Floats
) -> Fit:
    """Return the model of a log: a predictor, with more inputs than the log, if the plant is unstable.

    `off` are the inputs from which a warm-up would start, in the form of `Data.rest`.
    """
    if len(data.y) > 2 * EXCERPT:
        part = best_fit(_excerpt(data), order, tick, at_rest and None, np.nan * off)
        whole = refit(part, data)
        worse = max(a.variances[0] / b.variances[0] for a, b in zip(whole.noise, part.noise, strict=True))
        if whole.data.u.shape == data.u.shape:  # no predictor, and so it may start at rest
            free = refine(restart(part, data), FULL_STEPS) if part.data.at_rest else whole
            whole = _with_best_start(free, at_rest, off, lambda guess: refine(guess, FULL_STEPS))
        if worse < 2 and radius(whole.A) < 1 - 10 / EXCERPT:  # or else the excerpt was too short to tell
            return whole
    search = Search(data, order, tick)
    stable = _with_best_start(
        search.best(), at_rest, off, lambda guess: Search(guess.data, order, tick).best()
    )
    return search.unstable(stable) or stable


def _with_best_start(free: Fit, at_rest: bool | None, off: Floats, search: Callable[[Fit], Fit]) -> Fit:
    """Return a fit that starts at rest, if that is stated or the log shows it. `search` improves a guess.

    The plant may have rested under the first inputs, as before a step test, or with them off, as before a
    warm-up. If the rest is stated, it may also have been under any other inputs.
    """
    if at_rest is False:
        return free
    data, best = free.data, free

    def resting(inputs: Floats, steps: int = FULL_STEPS) -> Fit:
        return refine(restart(free, replace(data, rest=inputs)), steps)

    if at_rest:
        likeliest = optimize.minimize(lambda inputs: resting(inputs, 0).cost, data.u[0], method="Powell").x
        best = search(_preferring(resting(np.nan * off), resting(likeliest), AT_REST))
    elif 0 < count_steps(data) <= STEP_TEST * (len(data.bounds) - 1):
        best = _preferring(search(resting(np.nan * off, 0)), free, AT_REST)
    if not _warms_up(data, off):
        return best
    margin = AT_REST * (best is free)
    if at_rest or _starts_colder_than_off(free, off):
        margin += WARM_UP * min(data.counts.sum(), MOST_EVIDENCE)
    warm, delays = resting(off), free.structure.delays
    # A free start is charged for the rows that it skips, so it may have missed a long dead time.
    if max(starts.long_delays(data, delays)) > 2 * max(delays):
        warm = min(warm, search(warm), key=bic)
    return _preferring(warm, best, margin)


def _preferring(favourite: Fit, other: Fit, margin: float) -> Fit:
    return favourite if bic(favourite) < bic(other) + margin else other


def _warms_up(data: Data, off: Floats) -> bool:
    """Does the log begin with an input switched on, and with each output at one end of its range?"""
    y = ndimage.median_filter(starts.filled(data.y), (5, 1))  # or else the noise would set the ends
    low, high, first = y.min(axis=0), y.max(axis=0), y[0]
    at_an_end = np.minimum(first - low, high - first) < COLD * (high - low)
    return bool((data.u[0] > off).any() and at_an_end.all())


def _starts_colder_than_off(fit: Fit, off: Floats) -> bool:
    """Does a model, with its inputs off, rest well on the way from the first readings to the usual ones?"""
    y, z = starts.filled(fit.data.y), np.append(np.where(np.isnan(off), fit.data.u[0], off), 1.0)
    resting = fit.C @ np.linalg.solve(np.eye(fit.order) - fit.A, fit.B @ z) + fit.D @ z[-fit.D.shape[1] :]
    return bool(((resting - y[0]) * np.sign(y.mean(axis=0) - y[0]) > COLDER * np.ptp(y, axis=0)).any())


def count_steps(data: Data) -> int:
    """Return in how many rows some input takes a step."""
    moves = np.abs(data.u - data.earlier(data.u, 1))
    return int((moves > STEP * np.ptp(data.u, axis=0)).any(axis=1).sum())


def refit(fit: Fit, data: Data) -> Fit:
    """Return the model of the same structure that fits other data best."""
    is_predictor = fit.data.u.shape[1] > data.u.shape[1]
    data = replace(data, rest=fit.data.rest)
    return refine(restart(fit, predictor_data(data) if is_predictor else data), FULL_STEPS)


def _excerpt(data: Data) -> Data:
    """Return the stretch of a long log in which the least active channel varies most."""

    def activity(first: int) -> float:
        rows = slice(first, first + EXCERPT)
        return signals[rows].std(axis=0).min() * (~np.isnan(data.y[rows])).mean(axis=0).min()

    signals = np.hstack([data.u, starts.filled(data.y)])
    first = max(range(0, len(data.y) - EXCERPT, EXCERPT // 4), key=activity)
    rows, bounds = slice(first, first + EXCERPT), np.unique(np.clip(data.bounds - first, 0, EXCERPT))
    return Data(data.u[rows], data.y[rows], bounds)
