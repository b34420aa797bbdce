"""First guesses of A, C and the dead times, for a prediction-error fit that has many local minima.

A model of lower order is extended by one mode, or one of higher order is reduced by balanced truncation.
A high-order ARX model, Σᵢ aᵢ y[k − i] = Σᵢ bᵢ u[k − i] + e[k], is a linear regression and is consistent under
feedback. It shows the dead times, and whether the plant may be unstable.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from ..arrays import Floats
from .fitting import Data, Fit, stabilised

MAX_LAGS = 24  # of the ARX model
MAX_STATES = 60  # its lags times the outputs
ROWS_PER_COEFFICIENT = 6
MAX_DELAY = 900  # rows; each is a state of the controller's model, which may have 1,000
SHORT_DELAY = 200  # rows within which a dead time is sought by regression, and beyond which by correlation
RUN_PER_DELAY = 3  # a dead time is at most this fraction of a typical run
BACKFITS = 3  # passes over the inputs, each fitted to what the others leave
PEAK_DAMPING = 0.02  # the first guess of a resonance's damping ratio
SIGNIFICANT = 5.0  # the χ² above which a coefficient counts as evidence of a response
FEEDBACK = 3.0  # the F statistic above which past outputs count as driving an input,
FED_BACK = 1e-3  # if outputs explain this share of its variance: a sweep is foretold by whatever it drives


class Pair(NamedTuple):
    """The part of a model that its outputs are not linear in."""

    A: Floats
    C: Floats


def filled(y: Floats) -> Floats:
    """Return the readings with the missing ones interpolated."""
    rows = np.arange(len(y))
    return np.column_stack([np.interp(rows, rows[~np.isnan(z)], z[~np.isnan(z)]) for z in y.T])


def longest_delay(data: Data, limit: int = SHORT_DELAY) -> int:
    return min(limit, int(np.median(np.diff(data.bounds))) // RUN_PER_DELAY)


def _lags(data: Data) -> int:
    (rows, m), p = data.u.shape, data.y.shape[1]
    most = min(MAX_LAGS, MAX_STATES // p, rows // (ROWS_PER_COEFFICIENT * (m + p)), longest_delay(data) // 2)
    return max(most, 1)


def _past(data: Data, signals: Floats, lags: int) -> Floats:
    """Return the signals at lags 1 to `lags`: (rows, lags × channels)."""
    return np.hstack([data.earlier(signals, lag) for lag in range(1, lags + 1)])


def _triangle(data: Data, skipped: int, *columns: Floats) -> Floats:
    """Return R of the QR decomposition of a constant and the columns. A small ridge keeps it regular.

    The square of R[i, j] is what column i explains of column j, beyond the columns before it.
    """
    matrix = np.column_stack([np.ones(len(data.y)), *columns])[data.position >= skipped]
    gram = matrix.T @ matrix
    return linalg.cholesky(gram + 1e-12 * gram.diagonal().max() * np.eye(len(gram)))


def arx_delays(data: Data) -> tuple[int, ...]:
    """Return for each input how many leading coefficients an ARX model can do without."""
    y, lags, m = filled(data.y), max(_lags(data) // 2, 1), data.u.shape[1]
    window = min(longest_delay(data), len(y) // (ROWS_PER_COEFFICIENT * m)) + lags
    outputs, inputs, p = _past(data, y, lags), _past(data, data.u, window), y.shape[1]
    delays = []
    for j in range(m):
        others = np.delete(inputs, np.s_[j::m], axis=1)
        R = _triangle(data, window, outputs, others, inputs[:, j::m][:, ::-1], y)
        freedom = max(np.count_nonzero(data.position >= window) - len(R), 1)
        explained = (R[-p - window : -p, -p:] ** 2 / (R[-p:, -p:] ** 2).sum(axis=0)).sum(axis=1)[::-1]
        loss = np.cumsum(freedom * explained - SIGNIFICANT - (p - 1))[: window - lags]
        delays.append(int(np.append(0, loss).argmin()))
    return tuple(delays)


def long_delays(data: Data, short: tuple[int, ...]) -> tuple[int, ...]:
    """Return the `short` dead times, or those found by backfitting a lag to each input, if one is long."""
    longest, y, m = longest_delay(data, MAX_DELAY), filled(data.y), len(short)
    if longest <= SHORT_DELAY / 2:
        return short
    delays, parts = [0] * m, np.zeros((m, *y.shape))
    for j in [*range(m)] * min(m, BACKFITS):
        rest = y - y.mean(axis=0) - parts.sum(axis=0) + parts[j]
        poles = np.exp(-1 / np.geomspace(0.3, len(y), 24))
        lags = (_delayed_lag(data.u[:, j], rest, pole, longest) for pole in poles)
        _, delays[j], parts[j] = max(lags, key=lambda lag: lag[0])
    return tuple(delays) if max(delays) > SHORT_DELAY / 2 else short


def _delayed_lag(u: Floats, y: Floats, pole: float, longest: int) -> tuple[float, int, Floats]:
    """Fit centred outputs by a lag with dead time. Return the squares explained, the delay, and the fit.

    The input may have had another value before the log, so the second regressor is a step in its first row.
    """
    from scipy import signal  # slow to import

    rows = len(y)
    lagged = signal.lfilter([0, 1 - pole], [1, -pole], [u - u[0], np.ones(rows)])
    lagged = np.pad(lagged, ((0, 0), (longest, 0)))  # its window from row k on has the delay longest − k
    products = np.array([[signal.correlate(x, z, "valid") for x in lagged] for z in y.T]).T
    totals = lagged.cumsum(axis=1)[:, rows - 1 :]
    grams = (lagged * lagged[:, None]).cumsum(axis=2)[..., rows - 1 :] - totals * totals[:, None] / rows
    coefficients = np.linalg.solve(grams.T + 1e-9 * rows * np.eye(2), products)
    explained = (coefficients * products).sum(axis=(1, 2))
    k = int(explained.argmax())
    return explained[k], longest - k, (lagged[:, k : k + rows].T - totals[:, k] / rows) @ coefficients[k]


def arx_transition(data: Data, delays: tuple[int, ...]) -> Floats:
    """Return the A of a high-order ARX model, in observer form."""
    y, lags, p = filled(data.y), _lags(data), data.y.shape[1]
    inputs = _past(data, data.earlier(data.u, np.array(delays)), lags)
    R = _triangle(data, lags + max(delays), _past(data, y, lags), inputs, y)
    of_outputs = linalg.solve_triangular(R[:-p, :-p], R[:-p, -p:])[1 : 1 + lags * p]
    A = np.eye(lags * p, k=p)
    A[:, :p] = of_outputs.reshape(lags, p, p).swapaxes(1, 2).reshape(-1, p)
    return A


def truncated(fit: Fit, order: int) -> Pair:
    """Keep the principal axes of a fit's states. Its pair is output-normal, so they matter most to y."""
    states = fit.states[fit.settled]
    centred = states - states.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return Pair(stabilised((axes.T @ fit.A @ axes)[:order, :order]), (fit.C @ axes)[:, :order])


def lags_to_add(data: Data) -> list[Pair]:
    """Return first-order lags on each output, with time constants from nothing to a third of the log."""
    poles = np.exp(-1 / np.geomspace(0.3, np.diff(data.bounds).max() / 3, 6))
    return [Pair(np.array([[pole]]), c[:, None]) for pole in poles for c in np.eye(data.y.shape[1])]


def peaks_to_add(residuals: Floats) -> list[Pair]:
    """Return lightly damped modes at the highest and at the sharpest peak of each output's periodogram."""
    modes, rows = [], len(residuals)
    for v, c in zip(filled(residuals).T, np.eye(residuals.shape[1]), strict=True):
        power = ndimage.uniform_filter1d(np.abs(np.fft.rfft(v - v.mean())) ** 2, 3) + 1e-300
        for heights in power, power / ndimage.median_filter(power, max(rows // 20, 3)):
            angle = 2 * np.pi * (1 + heights[1:-1].argmax()) / rows
            pole = np.exp(angle * (1j - PEAK_DAMPING))
            A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            modes.append(Pair(A, np.outer(c, [1, 0])))
    return modes


def in_parallel(first: Pair, second: Pair) -> Pair:
    return Pair(linalg.block_diag(first.A, second.A), np.hstack([first.C, second.C]))


def _input_variation(data: Data, lags: int, output_lags: int) -> tuple[Floats, Floats, Floats]:
    """Split what each input's own past leaves of its sum of squares: past outputs, present ones, the rest."""
    y, m = filled(data.y), data.u.shape[1]
    past = _past(data, y, output_lags)
    squares = _triangle(data, lags, _past(data, data.u, lags), past, y, data.u)[1 + lags * m :, -m:] ** 2
    of_past, of_present, rest = np.split(squares, [past.shape[1], -m])
    return of_past.sum(axis=0), of_present.sum(axis=0), rest.sum(axis=0)


def under_feedback(data: Data) -> bool:
    """Say whether past outputs help to predict an input (Granger's test)."""
    lags, (rows, p) = _lags(data), data.y.shape
    output_lags = max(lags // 4, 1)
    past, present, rest = _input_variation(data, lags, output_lags)
    freedom = np.count_nonzero(data.position >= lags) - lags * len(past) - output_lags * p
    significant = past * freedom > FEEDBACK * output_lags * p * (present + rest)
    return bool((significant & (past + present > FED_BACK * rows)).any())


def share_from_outputs(data: Data) -> Floats:
    """Return the share of each input's innovations that the outputs explain."""
    lags = min(_lags(data), 4)
    past, present, rest = _input_variation(data, lags, lags)
    return (past + present) / (past + present + rest + FED_BACK**2 * len(data.y))
