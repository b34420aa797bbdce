"""Margins: how far to tighten a problem's hard constraints, and what it costs a plan to give that up.

The margin is a number of standard deviations of the open-loop prediction, which stops growing at the step
where feedback is taken to hold the error. `tightening.py` has the equations.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Matrices, Matrix
from ..backend.arena import record_at, shaped
from ..backend.compile import builder, compact, entry
from ..backend.simd import assign
from ..core.scaling import term_scales
from ..data import ProblemData
from ..table import FIELDS, PENALTY, ROW, STEP, A, B
from .estimator import Filter
from .kalman import predict_covariance
from .tightening import Tightening, charge_inputs, hard_terms_on_states, is_hard_box, tighten


class Tuning(NamedTuple):
    """How constraints are tightened. Prices are in the problem's typical cost of one step."""

    open_loop: int = 14  # steps for which the prediction's error grows, until feedback holds it
    tiers: tuple[tuple[float, float], ...] = ((1.0, 1.0),)  # each a share of the margin, and its price
    fades: bool = False  # whether prices fall after the open-loop steps
    gain_deviations: float = 0.0  # the error in an input's gain that a plan is charged for
    forecast_deviations: float = 3.0  # a forecast is one chance of a violation, and its errors are overstated
    input_margin: float = 0.0  # the most of a later input's half range that is kept free for feedback
    deviations: float = 5.0  # the margin against noise, which has a new chance at each step on a bound
    input_margin_price: float = 0.02  # of one input at one step: low, since only many together matter
    growth: float = 2.0  # feedback is taken to act before an unstable plant has amplified an error by more
    rescaling: int = 32  # steps between estimates of the problem's scales, which change slowly


CONTINUOUS = Tuning()
DISCRETE = Tuning(open_loop=60, gain_deviations=2.0)
# An agent behind a safety filter goes to the very edge of what can be saved, where a controller seldom does.
FILTER_CONTINUOUS = CONTINUOUS._replace(forecast_deviations=CONTINUOUS.deviations, input_margin=0.15)
FILTER_DISCRETE = DISCRETE._replace(tiers=((1.0, 1.0), (0.5, 2.5)), fades=True)

AGE, SCALED_ROWS, OPEN_LOOP_STEPS, PLANNED_STEPS = range(4)  # entries of `Tightening.counts`
SQUARINGS = 24  # of A, after which its norm gives the spectral radius to about 1e-6


@compact
def needs_rescaling(margins: Tightening, rows: int) -> bool:
    return margins.counts[AGE] >= CONTINUOUS.rescaling or margins.counts[SCALED_ROWS] != rows


@entry
def rescale(address: int, data: ProblemData) -> None:
    """Work out what hardly changes from step to step: the scales, and for how long errors may grow."""
    margins, table = record_at(address, Tightening), data.table
    price, scales = term_scales(data)
    least = np.inf
    for scale in scales:
        least = min(least, scale)
    for r in range(len(margins.scales)):
        margins.scales[r] = least if r else price
    for t in range(len(scales)):
        margins.scales[1 + int(table[ROW, t])] = scales[t]
    steps = 1 + int(np.log(CONTINUOUS.growth) / max(_log_spectral_radius(data.A[0]), 1e-9))
    margins.counts[OPEN_LOOP_STEPS] = min(len(data.w), margins.open_loop, steps)
    margins.counts[AGE], margins.counts[SCALED_ROWS] = 0, len(data.rows)


@builder
def _log_spectral_radius(matrix: Floats) -> float:
    """By Gelfand's formula, ρ = lim ‖Aᵏ‖^(1/k), with k doubled each time."""
    n, logarithm = len(matrix), 0.0
    power, square = np.empty((n, n)), np.empty((n, n))
    assign(square, matrix)
    for squaring in range(SQUARINGS):
        norm = 1e-300
        for i in range(n):
            for j in range(n):
                norm = max(norm, abs(square[i, j]))
        logarithm += np.log(norm) / (1 << squaring)
        for i in range(n):
            for j in range(n):
                power[i, j], square[i, j] = square[i, j] / norm, 0.0
        for i in range(n):
            for a in range(n):
                for j in range(n):
                    square[i, j] += power[i, a] * power[a, j]
    return logarithm


@entry
def add_margins(
    address: int,
    filter_address: int,
    table: Matrix,
    rows: Matrix,
    plant: Matrices,
    inputs: Matrices,
    w: Matrix,
) -> int:
    """Write the table and its tightened terms to `Tightening.terms`, and return how many terms that makes.

    `plant`, `inputs` and `w` are the nominal A, B and disturbance. With no hard bound, nothing is written.
    """
    margins, f = record_at(address, Tightening), record_at(filter_address, Filter)
    margins.counts[AGE] += 1
    n, first_input = len(f.process), len(f.process) + len(f.output_jacobian)
    on_states = _rows_on_states(rows, n, f.output_jacobian)
    hard = hard_terms_on_states(table, on_states)
    if not len(hard):
        return table.shape[1]
    steps, planned = margins.counts[OPEN_LOOP_STEPS], margins.planned[: margins.counts[PLANNED_STEPS]]
    covariances = predict_covariance(
        f.full_belief, plant, inputs, f.directions, planned, w, f.process, margins.forecast, steps
    )
    errors = np.empty(f.gains.shape[1] if margins.gain_deviations else 0)
    for j in range(len(errors)):
        errors[j] = margins.gain_deviations * np.sqrt(abs(f.belief[n + j, n + j]))
    boxes = _later_input_boxes(table, hard) if margins.input_margin else hard[:0]
    first_charge = table.shape[1] + len(margins.tiers) * len(hard)
    whole = shaped(margins.terms, FIELDS, first_charge + steps * len(errors) + len(boxes))
    gradients = tighten(margins, table, hard, on_states, covariances, CONTINUOUS.deviations, whole)
    if len(errors):
        charge_inputs(gradients, plant, inputs, errors, first_input, whole, first_charge)
    _add_input_margins(margins, whole, table.shape[1], hard, boxes)
    return whole.shape[1]


@builder
def _rows_on_states(rows: Floats, n: int, output_jacobian: Floats) -> Floats:
    """Return how each row depends on x. For a nonlinear plant, the outputs of h follow x in the rows."""
    on_states = np.empty((len(rows), n))
    for r in range(len(rows)):
        for i in range(n):
            on_states[r, i] = rows[r, i]
            for output in range(len(output_jacobian)):
                on_states[r, i] += rows[r, n + output] * output_jacobian[output, i]
    return on_states


@builder
def _later_input_boxes(table: Floats, on_states: Ints) -> Ints:
    """Return the hard boxes after the first step, other than those listed as being on the states."""
    boxes, count, listed = np.empty(table.shape[1], np.int64), 0, 0
    for t in range(table.shape[1]):
        if listed < len(on_states) and on_states[listed] == t:
            listed += 1
        elif table[STEP, t] > 0 and is_hard_box(table, t):
            boxes[count], count = t, count + 1
    return boxes[:count]


@compact
def _add_input_margins(margins: Tightening, table: Floats, stated: int, on_states: Ints, boxes: Ints) -> None:
    """End the table with soft boxes inside those on the later inputs, since the margins count on feedback.

    They keep free as large a share of each box as the margins are of their rows' scales.
    """
    share, most = 0.0, margins.input_margin
    for i in range(len(on_states) if len(boxes) else 0):
        t = on_states[i]
        for margin in table[B, t] - table[B, stated + i], table[A, stated + i] - table[A, t]:
            relative = margin / margins.scales[1 + int(table[ROW, t])]
            share = min(relative, most) if relative > share else share  # an infinite bound gives NaN
    for i in range(len(boxes)):
        t, half = table.shape[1] - len(boxes) + i, (table[B, boxes[i]] - table[A, boxes[i]]) / 2
        for field in range(FIELDS):
            table[field, t] = table[field, boxes[i]]
        table[A, t] += share * half
        table[B, t] -= share * half
        table[PENALTY, t] = CONTINUOUS.input_margin_price * margins.scales[0] / (most * half)
