"""Constraint tightening, as in stochastic MPC with chance constraints.

If the predicted state x_k has the covariance Σ_k, a bound hᵀx_k ≤ b holds with high probability if

    hᵀx_k ≤ b − z √(hᵀ Σ_k h),

for a back-off, or *margin*, of z standard deviations. The hard constraint stays as it is, and the tightened
one is added as a soft constraint, so that a margin can never make a problem infeasible. Several *tiers* of
them, with smaller margins at higher prices, make a penalty that grows towards the bound as the risk does.

Reference: Farina, Giulioni and Scattolini, "Stochastic linear model predictive control with chance
constraints: a review", Journal of Process Control 44 (2016).
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrix, Vector
from ..backend.compile import builder, compact, inline
from ..backend.simd import assign
from ..core.scaling import INFINITE_BOUND
from ..table import FIELDS, INTERVAL, KIND, LEVELS, PENALTY, ROW, STEP, A, B


class Tuning(NamedTuple):
    widest: float = 0.45  # a margin takes at most this share of the room between two bounds, so some is left
    narrowest: float = 1e-4  # of its row's scale: a smaller margin is priced as this one, which is finite
    narrow_passage: float = 4.0  # in margins: with less room, an error in a gain is hard to absorb
    # From a start near the target, the scales and so the prices are tiny. Unless its bounds are what sets a
    # row's scale, a margin is thus priced at least as an excursion of a few margins, at a quadratic cost.
    wide_passage: float = 4.0  # in the row's scale
    excursion: float = 2.0  # in margins
    fading: int = 4  # the power of the step by which a price falls, once there has been time for feedback


TUNING = Tuning()


class Tightening(NamedTuple):
    """The margins of one run. The first five fields are those of its `margins.Tuning`."""

    open_loop: int
    tiers: Matrix  # a row for each: its share of the margin, and its price
    fades: bool
    gain_deviations: float
    input_margin: float
    forecast: Vector  # the filter's, in proportion to `forecast_deviations`
    planned: Matrix  # the inputs along which the covariance is predicted, of which the last holds
    scales: Vector  # the typical cost of a step, and then the typical size of each row
    counts: Ints
    terms: Vector  # memory for the table with the tightened terms


@builder
def tighten(
    margins: Tightening, table: Floats, hard: Ints, rows: Floats, covariances: Floats, z: float, whole: Floats
) -> Floats:
    """Begin `whole` with the table, followed for each tier by a tightened copy of each of the `hard` terms.

    `rows` bear on the states alone, and the last covariance holds from its step on. Return the gradient on
    each state of the penalties in narrow passages, for `charge_inputs`.
    """
    stated, count, (steps, n, _) = table.shape[1], len(hard), covariances.shape
    tiers, price, row_scales = margins.tiers, margins.scales[0], margins.scales[1:]
    feedback_step = float(steps) if margins.fades else np.inf  # at which prices have fallen to a half
    gradients = np.zeros((steps + 1, n))
    for field in range(FIELDS):
        assign(whole[field], table[field])
        for tier in range(len(tiers)):
            for i in range(count):
                whole[field, stated + tier * count + i] = table[field, hard[i]]
    for i in range(count):
        t = hard[i]
        r, k, room = int(table[ROW, t]), int(table[STEP, t]), table[B, t] - table[A, t]
        margin = min(z * _deviation(rows, r, covariances, min(k, steps - 1)), TUNING.widest * room)
        fading = 1 + (k / feedback_step) ** TUNING.fading
        per_price = 1 / (max(margin, TUNING.narrowest * row_scales[r]) * fading)
        if room > TUNING.wide_passage * row_scales[r]:
            per_price *= max(1.0, TUNING.excursion * margin / row_scales[r]) ** 2
        for tier in range(len(tiers)):
            column, share = stated + tier * count + i, tiers[tier, 0]
            whole[A, column] += share * margin
            whole[B, column] -= share * margin
            whole[PENALTY, column] = tiers[tier, 1] * price * per_price / share
        if k < steps and room < TUNING.narrow_passage * margin:
            for j in range(n):
                gradients[k, j] += whole[PENALTY, stated + i] * rows[r, j]
    return gradients


@builder
def hard_terms_on_states(table: Floats, rows: Floats) -> Ints:
    """Return their columns."""
    columns, count = np.empty(table.shape[1], np.int64), 0
    for t in range(table.shape[1]):
        if table[PENALTY, t] == np.inf and table[KIND, t] != LEVELS:
            for j in range(rows.shape[1]):
                if rows[int(table[ROW, t]), j] != 0:
                    columns[count], count = t, count + 1
                    break
    return columns[:count]


@inline
def is_hard_box(table: Floats, t: int) -> bool:
    width = table[B, t] - table[A, t]
    return table[KIND, t] == INTERVAL and table[PENALTY, t] == np.inf and 0 < width < INFINITE_BOUND


@compact
def _deviation(rows: Floats, r: int, covariances: Floats, k: int) -> float:
    variance = 0.0
    for i in range(covariances.shape[1]):
        for j in range(covariances.shape[1]):
            variance += rows[r, i] * covariances[k, i, j] * rows[r, j]
    return np.sqrt(max(variance, 0.0))


@compact
def charge_inputs(
    costate: Floats, plant: Floats, inputs: Floats, errors: Floats, first_row: int, table: Floats, first: int
) -> None:
    """Write an L1 cost on each input from column `first` on, given the penalties' gradients on each state.

    Σ is that of the previous plan, so it cannot tell a new plan that depends on an uncertain gain from one
    that does not. Each input is therefore charged for what a relative error in its gain, as in `errors`,
    would cost in the narrow passages ahead. `plant` and `inputs` are A and B.
    """
    n, m = costate.shape[1], len(errors)
    for k in range(len(costate) - 2, -1, -1):
        for i in range(n):
            for j in range(n):
                costate[k, j] += costate[k + 1, i] * plant[min(k + 1, len(plant) - 1), i, j]
        for j in range(m):
            column, gradient = first + k * m + j, 0.0
            for i in range(n):
                gradient += costate[k, i] * inputs[min(k, len(inputs) - 1), i, j]
            for field in range(FIELDS):
                table[field, column] = 0.0
            table[KIND, column], table[STEP, column], table[ROW, column] = INTERVAL, k, first_row + j
            table[PENALTY, column] = abs(gradient) * errors[j]
