"""One step of state and disturbance estimation, round the Kalman filter of `kalman.py`.

It adds what a controller needs in practice: noise for the rounding of float32 measurements, a reset of the
covariance when the estimate has diverged, the rejection of outliers, and input gains that the planner holds
for a while. `control/estimation.py` sets a filter up.

Without readings the covariance grows without limit, and margins that followed it would push the plant away
from every bound. So margins follow a second covariance: the one that the filter would have with all readings.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix, Vector
from ..backend.arena import record_at
from ..backend.compile import builder, compact, entry
from ..backend.simd import assign
from .kalman import filter_step
from .outliers import extra_variance


class Tuning(NamedTuple):
    rounding: float = 1e-6  # process noise, as a share of a state's largest size: observations are float32
    diverged: float = 8.0  # an innovation of more standard deviations is no noise: the estimate is wrong
    lost: float = 5.0  # an output is lost when missing readings have made its error this many times as large
    longest_hold: int = 100  # steps for which the planner's gains may lag behind their estimates


TUNING = Tuning()
LEAST, MOST, HELD, APPLIED = range(4)  # rows of `Filter.gains`: limits, the estimate held, the factor on B
STARTED, HELD_FOR, HAS_MISSED = range(3)  # entries of `Filter.counts`


class Filter(NamedTuple):
    """The filter of one run, on the state x, the input gains g if unknown, and the disturbances d."""

    belief: Matrix  # the covariance of (x, g, d), and a last row with the mean
    full_belief: Matrix  # the same, had no reading been missing. Only its covariance is used
    gaps: Ints  # for each sensor, the steps since its last reading
    directions: Matrix  # E, by which d acts on x
    first_variances: Vector
    noise: Vector  # the variance that a step adds to each of (x, g, d)
    process: Vector  # the part of that on x which the user has stated
    sensor: Vector  # the variance of each reading
    forecast: Vector  # the relative standard deviation of w, for each step ahead
    reading: Vector  # the measurement to take in next
    # The model of the step that leads to that measurement. A nonlinear plant's is its linearisation.
    A: Matrices
    B: Matrices
    w: Matrix
    readout: Matrices  # [C D] of the readings
    output_jacobian: Matrix  # of the h of a nonlinear plant
    largest: Vector  # the size that each state has reached, if some are measured exactly; otherwise empty
    gains: Matrix
    histories: Matrix  # of each sensor, for `outliers`; empty if every reading is believed
    counts: Ints
    measures_outputs: bool  # and not the states
    trusts_sizes: bool  # whether the covariance has a true size. With no noise stated, only its shape counts
    gain_lag: float  # the standard deviations by which a gain may lag, which spares a new factorisation
    caution: float  # the standard deviations by which each gain is taken to exceed its estimate


@entry
def estimate(address: int, applied: Vector) -> bool:
    """Take in the filter's reading, to which an input has led. Return whether B's factors have changed."""
    f = record_at(address, Filter)
    noise = f.noise.copy()
    for i in range(len(f.largest)):
        f.largest[i] = max(f.largest[i], abs(f.reading[i]))
        noise[i] += (TUNING.rounding * f.largest[i]) ** 2
    if f.counts[STARTED] or f.measures_outputs:
        _filter(f, applied, noise)
    else:
        start_from(f, f.reading)
    for r in range(len(f.gaps)):
        f.gaps[r] = f.gaps[r] + 1 if np.isnan(f.reading[r]) else 0
        f.counts[HAS_MISSED] |= f.gaps[r] > 0
    full = f.belief
    if f.counts[HAS_MISSED]:
        assign(f.full_belief[-1], f.belief[-1])
        full = _step(f, f.full_belief, applied, noise, np.zeros(len(f.gaps)), f.sensor)[0]
    assign(f.full_belief, full)
    f.counts[STARTED] = 1
    return _hold_gains(f)


@builder
def _step(
    f: Filter, belief: Floats, u: Floats, noise: Floats, y: Floats, sensor: Floats
) -> tuple[Floats, float]:
    predict = f.counts[STARTED] > 0
    return filter_step(
        belief, predict, f.A, f.B, f.directions, u, f.w, noise, f.forecast, f.readout, y, sensor
    )


@builder
def _filter(f: Filter, u: Floats, noise: Floats) -> None:
    y, sensor, believed, has_changed = f.reading, f.sensor.copy(), f.reading.copy(), False
    if len(f.histories):
        predicted = _step(f, f.belief, u, noise, np.full(len(y), np.nan), f.sensor)[0]
        has_changed = _discount_outliers(f, predicted, u, sensor, believed)
    belief, innovation = _step(f, f.belief, u, noise, y, sensor)
    limit = TUNING.diverged**2 + 2 * len(y)
    if not len(f.histories):
        has_changed = innovation > limit and f.trusts_sizes and f.counts[STARTED] > 0
    # An error that has built up over a gap is a disturbance's, which a reset would put down to the state.
    for r in range(len(y)):
        has_changed &= f.gaps[r] == 0 or np.isnan(y[r])
    if has_changed:  # repeat the step as if g and d were unknown again
        _widen(f, max(innovation / TUNING.diverged**2, 1.0))
        belief, innovation = _step(f, f.belief, u, noise, y, sensor)
        if not (f.measures_outputs or innovation < limit):  # a measured state stays unexplained
            start_from(f, believed)
            return
    assign(f.belief, belief)


@compact
def _discount_outliers(f: Filter, predicted: Floats, u: Floats, sensor: Floats, believed: Floats) -> bool:
    """Add to the variance of each outlier, and believe its prediction. Say whether the plant has changed."""
    n, readout, has_changed = len(f.process), f.readout[0], False
    for r in range(len(sensor)):
        expected = variance = 0.0
        for i in range(n + len(u)):
            expected += readout[r, i] * (predicted[-1, i] if i < n else u[i - n])
        for i in range(n):
            for j in range(n):
                variance += readout[r, i] * predicted[i, j] * readout[r, j]
        if not np.isnan(f.reading[r]):
            innovation, variance = f.reading[r] - expected, abs(variance) + sensor[r]
            extra = extra_variance(f.histories[r], innovation, variance, f.trusts_sizes, f.gaps[r])
            has_changed |= extra < 0
            if extra > 0:
                sensor[r], believed[r] = sensor[r] + extra, expected
    return has_changed


@compact
def _widen(f: Filter, factor: float) -> None:
    """Add the first variances. With outputs, the states need not show at once, so they get theirs too."""
    n = len(f.process)
    for i in range(0 if f.measures_outputs else n, len(f.first_variances)):
        is_disturbance = f.measures_outputs and i >= n + f.gains.shape[1]
        added = f.first_variances[i] * (factor if is_disturbance else 1.0)
        f.belief[i, i] += added
        f.full_belief[i, i] += added


@compact
def start_from(f: Filter, x: Floats) -> None:
    """Forget all but the first variances, and believe the state x."""
    size = len(f.first_variances)
    for i in range(size):
        for j in range(size):
            f.belief[i, j] = f.first_variances[i] if i == j else 0.0
        f.belief[size, i] = x[i] if i < len(x) else 1.0 if i < len(x) + f.gains.shape[1] else 0.0


@compact
def _hold_gains(f: Filter) -> bool:
    """Take the estimates of the gains, unless all are within a lag that shrinks to nothing over time."""
    n, gains, belief = len(f.process), f.gains, f.belief
    f.counts[HELD_FOR] += 1
    tolerance = f.gain_lag**2 * (1 - f.counts[HELD_FOR] / TUNING.longest_hold)
    hold = tolerance > 0
    for j in range(gains.shape[1]):
        hold = hold and (belief[-1, n + j] - gains[HELD, j]) ** 2 <= tolerance * belief[n + j, n + j]
    if hold or not gains.shape[1]:
        return False
    for j in range(gains.shape[1]):
        gains[HELD, j], deviation = belief[-1, n + j], np.sqrt(abs(belief[n + j, n + j]))
        gains[APPLIED, j] = min(max(gains[HELD, j] + f.caution * deviation, gains[LEAST, j]), gains[MOST, j])
    f.counts[HELD_FOR] = 0
    return True
