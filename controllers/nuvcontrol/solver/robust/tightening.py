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

from ...arrays import Floats, Matrices, Matrix, Vector
from ..backend.compile import builder, compact, entry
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


@entry
def tighten(
    table: Matrix,
    rows: Matrix,
    covariances: Matrices,
    deviations: float,
    tiers: Matrix,
    feedback_step: float,
    row_scales: Vector,
    plant: Matrices,
    inputs: Matrices,
    gain_errors: Vector,
    first_input_row: int,
) -> Matrix:
    """Return the table, followed for each tier by a tightened copy of each hard term on the states.

    Args:
        table: the terms.
        rows: their rows, whose first n columns bear on the states.
        covariances: shape (steps, n, n). The last holds from there on.
        deviations: the margin z.
        tiers: a row for each: its share of the margin, and the price of giving all of that share up.
        feedback_step: the step at which prices have fallen to a half.
        row_scales: the typical size of each row.
        plant: the matrices A, for `gain_errors`.
        inputs: the matrices B, likewise.
        gain_errors: empty, or the relative error in each input's gain. Σ is that of the previous plan, so it
            cannot tell a new plan that depends on an uncertain gain from one that does not. Each input is
            therefore charged for what such an error would cost in the narrow passages ahead.
        first_input_row: the row of the first input.
    """
    stated, steps, n, m = table.shape[1], len(covariances), covariances.shape[1], len(gain_errors)
    hard, count = hard_terms_on_states(table, rows, n)
    charges = stated + len(tiers) * count
    whole, costate = np.empty((FIELDS, charges + steps * m)), np.zeros((steps + 1, n))
    for field in range(FIELDS):
        for t in range(stated):
            whole[field, t] = table[field, t]
        for tier in range(len(tiers)):
            for i in range(count):
                whole[field, stated + tier * count + i] = table[field, hard[i]]
    for i in range(count):
        t = hard[i]
        r, k, room = int(table[ROW, t]), int(table[STEP, t]), table[B, t] - table[A, t]
        margin = min(deviations * _deviation(rows, r, covariances, min(k, steps - 1)), TUNING.widest * room)
        per_price = 1 / (
            max(margin, TUNING.narrowest * row_scales[r]) * (1 + (k / feedback_step) ** TUNING.fading)
        )
        if room > TUNING.wide_passage * row_scales[r]:
            per_price *= max(1.0, TUNING.excursion * margin / row_scales[r]) ** 2
        for tier in range(len(tiers)):
            column, share = stated + tier * count + i, tiers[tier, 0]
            whole[A, column] += share * margin
            whole[B, column] -= share * margin
            whole[PENALTY, column] = tiers[tier, 1] * per_price / share
        if m and k < steps and room < TUNING.narrow_passage * margin:
            for j in range(n):
                costate[k, j] += whole[PENALTY, stated + i] * rows[r, j]
    if m:
        _charge_inputs(costate, plant, inputs, gain_errors, first_input_row, whole, charges)
    return whole


@builder
def hard_terms_on_states(table: Floats, rows: Floats, n: int) -> tuple[np.ndarray, int]:
    """Return their columns, and how many there are."""
    columns, count = np.empty(table.shape[1], np.int64), 0
    for t in range(table.shape[1]):
        if table[PENALTY, t] == np.inf and table[KIND, t] != LEVELS:
            for j in range(n):
                if rows[int(table[ROW, t]), j] != 0:
                    columns[count], count = t, count + 1
                    break
    return columns, count


@compact
def _deviation(rows: Floats, r: int, covariances: Floats, k: int) -> float:
    variance = 0.0
    for i in range(covariances.shape[1]):
        for j in range(covariances.shape[1]):
            variance += rows[r, i] * covariances[k, i, j] * rows[r, j]
    return np.sqrt(max(variance, 0.0))


@compact
def _charge_inputs(
    costate: Floats, plant: Floats, inputs: Floats, errors: Floats, first_row: int, table: Floats, first: int
) -> None:
    """Write an L1 cost on each input from column `first` on, given the penalties' gradients on each state."""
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
