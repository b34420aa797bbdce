"""Any linear plant: a chart for each output and input, with the targets and bounds on it."""

from itertools import pairwise

import numpy as np

from nuvcontrol.arrays import Floats
from nuvcontrol.terms import EITHER, INTERVAL, KIND, ROW, SHIFT, SQUARE, STEP, A, B, Terms

from ..linear import LinearEnv
from .canvas import ACTUAL, ALLOWED, WHITE, Canvas, mix
from .parts import Chart, Moment, cost_so_far, header, scale

TOP, BOTTOM, GAP = 66, 526, 8
MOST = 5  # charts in a column


def draw(canvas: Canvas, env: LinearEnv) -> None:
    span = min(env.max_steps, 100), min(env.default_horizon, 60)
    moment = Moment(env, *span)
    steps = moment.now - moment.first + span[1]
    terms = env._timeline.window(moment.first, steps)._terms
    (n, m), width = env.system.B.shape, terms.rows.shape[1]
    outputs, inputs = _chosen_outputs(env), range(min(m, MOST))
    charts = [(env.output_names[i], i, width + i) for i in outputs] + [
        (env.input_names[i], i, n + i) for i in inputs
    ]

    if len(charts) <= 4:
        areas = _column(64, 940, [2] * len(outputs) + [1] * len(inputs))
    else:
        areas = _column(64, 540, [1] * len(outputs)) + _column(600, 940, [1] * len(inputs))
    for area, (name, channel, row) in zip(areas, charts, strict=True):
        is_output = row >= width
        target, lower, upper, shift = _stated(terms, row, steps)
        values = [(path.y if is_output else path.u)[:, channel] for path in (moment.past, moment.plan)]
        seen = np.concatenate([*values, target, [0]])
        bounds = np.concatenate([lower, upper + shift])
        near = np.abs(bounds) < 20 * (np.nanmax(np.abs(seen)) or np.inf)  # a far bound would flatten the rest
        limits, ticks = scale(np.concatenate([seen, bounds[near]]), max((area[3] - area[1]) // 40, 2))
        with Chart(canvas, area, moment.now, span, limits).framed(name, ticks) as chart:
            first = moment.first + (1 if is_output else 0.5)
            for offset in (0, shift) if shift.any() else (0,):
                chart.band(mix(ALLOWED, 0.16), first, lower + offset, upper + offset)
                chart.line(ALLOWED, first, lower + offset, 1.5)
                chart.line(ALLOWED, first, upper + offset, 1.5)
            if is_output:
                chart.line(WHITE, first, target, 1.5)
                chart.output(moment, channel)
            else:
                chart.input(moment, channel)
    header(canvas, env, cost_so_far(env), [("actual", ACTUAL), ("target", WHITE), ("allowed", ALLOWED)])


def _chosen_outputs(env: LinearEnv) -> list[int]:
    """Return the outputs to draw. Of too many, those with a target come first, then those with a bound."""
    terms, count = env.problem._terms, env.system.n_outputs
    if count <= MOST:
        return list(range(count))
    stated = [_stated(terms, terms.rows.shape[1] + i, env.problem.horizon) for i in range(count)]
    interest = [
        (np.nan_to_num(target).any(), np.isfinite([low, high]).any()) for target, low, high, _ in stated
    ]
    return sorted(sorted(range(count), key=interest.__getitem__, reverse=True)[:MOST])


def _column(left: int, right: int, weights: list[int]) -> list[tuple[int, int, int, int]]:
    edges = (TOP + (BOTTOM + GAP - TOP) * np.cumsum([0, *weights]) // sum(weights)).tolist()
    return [(left, top, right, bottom - GAP) for top, bottom in pairwise(edges)]


def _stated(terms: Terms, row: int, steps: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a signal's target and bounds at each step, NaN where it has none, and the bounds' shift."""
    same = (terms.rows == terms.rows[row]).all(axis=1)  # a prior on a state may bear on an output too
    table = terms.table[:, same[terms.table[ROW].astype(int)]]
    kind, step = table[KIND], table[STEP].astype(int)
    point = (kind == INTERVAL) & (table[A] == table[B])
    aims = ((kind == SQUARE) & (table[B] > 0)) | point
    bounds = ((kind == INTERVAL) & ~point) & (np.isfinite(table[A]) | np.isfinite(table[B]))
    either = kind == EITHER

    target, lower, upper = np.full((3, steps), np.nan)
    shift = np.zeros(steps)
    target[step[aims]] = table[A, aims]
    np.fmax.at(lower, step[bounds], table[A, bounds])
    np.fmin.at(upper, step[bounds], table[B, bounds])
    lower[step[either]], upper[step[either]], shift[step[either]] = table[[A, B, SHIFT]][:, either]
    return target, lower, upper, shift
