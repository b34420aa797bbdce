"""Find wild readings, by Hampel's filter on the readings themselves or on a model's residuals.

See Pearson, "Outliers in process modeling and identification", IEEE Transactions on Control Systems
Technology 10, 2002. Nothing is wild for being far from the mean: so is the transient of a step test.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..arrays import Floats

NEIGHBOURS = 3  # on each side, whose median a reading is compared with
SPIKE = 5.0  # deviations from that median make it wild,
LEAST_SPIKE = 0.1  # if that is this share of the output's deviation: a clean log keeps its sharp corners
BURST = 8.0  # deviations of all residuals make one wild, whatever its neighbours, if it exceeds the output's
PASSES = 3  # since wild readings side by side hide each other
FEWEST = 10  # readings among which any is judged
STUCK = 10.0  # a reading is stuck if it lasts so many times as long as most,
MISSED = 0.5  # while the model moves by this share of the output's deviation, and by three of its least steps


def without_wild(y: Floats, residuals: Floats | None = None) -> Floats:
    """Return the readings with NaN for the wild ones, judged by a model's residuals or else by themselves."""
    kept = y.copy()
    for column, signal in zip(kept.T, (y if residuals is None else residuals).T, strict=True):
        for _ in range(PASSES):
            rows = np.flatnonzero(~np.isnan(column + signal))
            if len(rows) < FEWEST:
                break
            z, size = signal[rows], ndimage.median_filter(column[rows], 2 * NEIGHBOURS + 1).std()
            wild = _spikes(z, size) | (_error_codes(z) if residuals is None else _bursts(z, size))
            column[rows[wild]] = np.nan
    return kept


def unstuck(y: Floats, simulated: Floats) -> Floats:
    """Return the readings with NaN where a sensor repeats itself for long, though a model's output moves."""
    kept = y.copy()
    for column, model in zip(kept.T, simulated.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column + model))
        changes = np.diff(column[rows])
        if not changes.any():
            continue
        repeats = np.split(rows, np.flatnonzero(changes) + 1)
        longest = STUCK * np.median([len(each) for each in repeats])
        least = max(MISSED * column[rows].std(), 3 * np.abs(changes[changes != 0]).min())
        for each in repeats:
            if len(each) > longest and np.ptp(model[each]) > least:
                column[each] = np.nan
    return kept


def _spread(z: Floats) -> float:
    """Return a standard deviation that a fifth of wild values does not upset."""
    distances = np.abs(z - np.median(z))
    typical = np.quantile(distances, 0.75) or distances.mean()
    return float(np.sqrt(np.mean(distances[distances <= 3 * typical] ** 2)) or distances.mean())


def _spikes(z: Floats, size: float) -> NDArray[np.bool_]:
    """At the edge of a step the two middle neighbours lie on either side of it, so an edge is no spike."""
    around = np.arange(-NEIGHBOURS, NEIGHBOURS + 1) != 0
    low, high = (ndimage.rank_filter(z, NEIGHBOURS - k, footprint=around, mode="mirror") for k in (1, 0))
    return np.maximum(low - z, z - high) > max(SPIKE * _spread(z - (low + high) / 2), LEAST_SPIKE * size)


def _bursts(residuals: Floats, size: float) -> NDArray[np.bool_]:
    return np.abs(residuals - np.median(residuals)) > max(BURST * _spread(residuals), size)


def _error_codes(z: Floats) -> NDArray[np.bool_]:
    """Find a repeated value far beyond all others, such as the 0 or −999 of a sensor that has failed."""
    values, counts = np.unique(z, return_counts=True)
    wild = np.zeros(len(z), bool)
    for end, inner, other in ((0, 1, -1), (-1, -2, 0)) if len(values) > FEWEST else ():
        gap, rest = abs(values[end] - values[inner]), abs(values[inner] - values[other])
        at_rest = values[end] in (z[0], z[-1]) and gap < 100 * rest  # before a clean step, or after it
        wild |= (z == values[end]) & (gap > rest / 2 and 1 < counts[end] < len(z) / 2 and not at_rest)
    return wild
