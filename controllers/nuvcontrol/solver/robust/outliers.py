"""Outliers among the readings of a Kalman filter.

An outlier is extra sensor noise with a NUV prior, N(0, σ²) with σ² unknown. Given an innovation e whose
variance is otherwise s, the most likely value is

    σ² = max(e² − s, 0),

so the wilder a reading is, the less it moves the estimate. Outliers are rare, so σ² is left at zero unless
e is too large to be ordinary noise.

Reference: Wadehn, Bruderer, Dauwels, Sahdeva, Yu and Loeliger, "Outlier-insensitive Kalman smoothing and
marginal message passing", EUSIPCO 2016.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..backend.compile import compact


class Tuning(NamedTuple):
    ordinary: float = 3.0  # standard deviations within which an innovation is plain noise, as 99.7% are
    window: int = 31  # innovations whose median size gives the true noise level, if the stated one is too low
    least_window: int = 3  # with no noise level stated, this many readings are believed in order to learn one
    persistence: int = 5  # so many outliers in a row on one side are a change: 1e-5 if a tenth are wild
    fastest_growth: float = 4.0  # of a real change's innovation in one step; more is an outlier on top of it


TUNING = Tuning()
MEDIAN_SIZE = 0.6745  # of a standard normal variable
TINY = 1e-150  # stands for a standard deviation of zero

# A sensor's history: the number of outliers in a row, the last of them, the number of innovations that it
# holds, and then their sizes in standard deviations, the newest first.
RUN, LAST_OUTLIER, COUNT, SIZES = range(4)


def first_histories(sensors: int, known_scale: bool) -> Floats:
    """Return a history for each sensor. A stated noise level counts as a full window of evidence."""
    histories = np.full((sensors, SIZES + TUNING.window), MEDIAN_SIZE)
    histories[:, :SIZES] = 0, 0, TUNING.window * known_scale
    return histories


@compact
def extra_variance(history: Floats, innovation: float, variance: float, known_scale: bool, gap: int) -> float:
    """Return a reading's σ², and add it to the history. It is −1 once outliers show a changed plant.

    The `gap` of steps without a reading between two outliers counts towards their run.
    """
    count, size, scale = int(history[COUNT]), abs(innovation) / (np.sqrt(variance) + TINY), np.inf
    if count >= TUNING.least_window:
        sizes = history[SIZES : SIZES + count]
        median = (_smallest(sizes, (count - 1) // 2) + _smallest(sizes, count // 2)) / 2
        scale = max(median / MEDIAN_SIZE, 1.0 if known_scale else TINY)
    for i in range(len(history) - 1, SIZES, -1):
        history[i] = history[i - 1]
    history[SIZES], history[COUNT] = size, min(count + 1, TUNING.window)
    if size / scale <= TUNING.ordinary:
        history[RUN] = history[LAST_OUTLIER] = 0.0
        return 0.0
    goes_on = history[LAST_OUTLIER] != 0 and 0 < innovation / history[LAST_OUTLIER] < TUNING.fastest_growth
    history[RUN], history[LAST_OUTLIER] = history[RUN] + 1 + gap if goes_on else 1, innovation
    if history[RUN] < TUNING.persistence:
        return (variance + TINY**2) * ((size / scale) ** 2 - 1)
    if not known_scale:  # the learned level is that of a plant at rest, which this is not
        history[COUNT] = min(history[COUNT], TUNING.persistence)
    return -1.0


@compact
def _smallest(values: Floats, rank: int) -> float:
    """Return the value that a sort would put at this index."""
    found = np.inf
    for value in values:
        at_most = 0
        for other in values:
            at_most += other <= value
        if at_most > rank:
            found = min(found, value)
    return found
