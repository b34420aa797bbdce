"""Scaling: estimates of the typical size of each signal and of the cost, which make the methods unit-free.

The problem itself is not rescaled. Starting points, regularisation and penalty weights are stated in these
scales.

1. The step response gives the gain from each input to each row.
2. An input's scale is the half-width of its bounds, or else what moves the rows as far as is required.
3. A row's scale is how far inputs of that size move it, or the half-width of its bounds if that is less.
4. The cost's scale is what such excursions cost in one step.

Whether a plan counts as feasible depends on its own magnitudes (`postsolve.py`), and not on these estimates.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Vector
from ..backend.arena import arena_record, zeros
from ..backend.compile import builder, compact, entry, inline, kernel
from ..backend.simd import LANES, at, combine, copy, dot, flat, load, store
from ..data import ProblemData
from ..table import CUSTOM, FACE, KIND, LEVELS, LINEAR, PENALTY, ROW, SHIFT, SQUARE, A, B
from .ocp import OCP, build_ocp, forward_at, scalar_array

INFINITE_BOUND = 1e30  # a bound this large stands for infinity
MIN_SCALE, MAX_GAIN = 1e-40, 1e100  # these keep squares from underflow, and unstable plants from overflow
TINY = 1e-300  # positive, but less than any distance


class ScalingSettings(NamedTuple):
    # The scale of an input:
    response_steps: int = 12  # give the gains; more would overrate integrators and unstable modes
    max_input: float = 1e15  # a row that needs a larger input than this is taken to be uncontrollable from it
    negligible: float = 1e-5  # a row that needs this share of the input that another needs is on its target
    min_move: float = 1e-10  # of a row's initial value: a smaller distance to its target may be rounding
    coupling: float = 1e-2  # the share of one input's effect that the other inputs are expected to cancel
    loose_bounds: float = 100.0  # bounds this much wider than the required input say nothing about its scale
    max_idle_input: float = 1e3  # the largest scale of an input of which nothing is required
    # The scale of a row, and of the cost:
    min_excursion: float = 1e-3  # narrow bounds reduce a row's scale to at least this share of its excursion
    exact_penalty: float = 1e3  # a penalty this much dearer than the other costs is probably never paid
    least_cost: float = 1e-4  # of the cheapest term's typical cost: the floor of the cost's scale


SCALING = ScalingSettings()


class Scales(NamedTuple):
    """The typical sizes in a problem."""

    row: Floats  # (rows,): a typical excursion of each row
    stage: Floats  # the same numbers as the first row of a matrix, for SIMD loads
    rest: Floats  # (rows,): each row's value in the initial state, with no input
    width: Floats  # a scalar array: the width of each scalar's narrowest two-sided bound, or 0
    magnitude: Floats  # (rows,): written by `compute_magnitudes`
    cost: float  # the cost of typical excursions for one step; 1 if nothing has a cost
    least_cost: float  # the floor for later estimates of `cost`, since an optimum may cost nothing


class _RowSummary(NamedTuple):
    """What the terms on each row say about it, over the whole horizon. Zero stands for none."""

    required: Floats  # the largest distance from the initial value to a target, or into a constraint
    room: Floats  # the largest distance from the initial value to the nearer bound
    half_width: Floats  # of the widest of `Scales.width`
    precision: Floats  # the sum of the quadratic weights
    slope: Floats  # the sum of the slopes that any move meets: of prices, L1 costs and distant targets
    price: Floats  # the part of `slope` that prices make up
    penalty: Floats  # the sum of the finite penalty weights
    least_penalty: Floats
    discrete: Floats  # the number of LEVELS terms


@inline
def convex_hull(table: Floats, levels: Floats, t: int) -> tuple[float, float]:
    """Return the smallest interval that contains all that term t allows."""
    if table[KIND, t] == LEVELS:
        return levels[int(table[A, t])], levels[int(table[A, t] + table[B, t]) - 1]
    if table[KIND, t] >= FACE:
        return -np.inf, np.inf
    lower, upper = table[A, t], table[B, t] + table[SHIFT, t]
    return lower if lower > -INFINITE_BOUND else -np.inf, upper if upper < INFINITE_BOUND else np.inf


@kernel
def estimate_scales(ocp: OCP) -> Scales:
    vectors, widths = zeros(ocp.arena, 4, len(ocp.rows)), _widths(ocp)
    scale, rest, magnitude, excursion = vectors[0], vectors[1], vectors[2], vectors[3]
    for r in range(len(ocp.rows)):
        rest[r] = dot(ocp.rows, r, ocp.start, 0, ocp.n + ocp.m)
    summary = _summarise_rows(ocp, rest, widths)
    _add_excursions(ocp, summary, rest, excursion)
    for r in range(len(ocp.rows)):
        scale[r] = excursion[r] or summary.required[r] or abs(rest[r]) or 1.0
        if summary.half_width[r] > 0:
            scale[r] = max(min(scale[r], summary.half_width[r]), SCALING.min_excursion * excursion[r])
        scale[r] = max(scale[r], MIN_SCALE)
    cost, least_cost = _cost_scales(ocp, summary, scale, excursion)
    return arena_record(ocp.arena, Scales(scale, vectors, rest, widths, magnitude, cost, least_cost))


@inline
def with_cost(ocp: OCP, scales: Scales, cost: float) -> Scales:
    """Return the scales with an observed cost of one step in place of the estimate."""
    observed = max(cost, scales.least_cost) if cost < np.inf else scales.cost
    revised = Scales(
        scales.row, scales.stage, scales.rest, scales.width, scales.magnitude, observed, scales.least_cost
    )
    return arena_record(ocp.arena, revised)


@compact
def _summarise_rows(ocp: OCP, rest: Floats, widths: Floats) -> _RowSummary:
    table, levels, v = ocp.table, ocp.levels, zeros(ocp.arena, 9, len(ocp.rows))
    rows = _RowSummary(v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8])
    for t in range(table.shape[1]):
        r, penalty = int(table[ROW, t]), table[PENALTY, t]
        if table[KIND, t] == SQUARE:
            if table[B, t] > 0:
                rows.precision[r] += table[B, t]
                rows.slope[r] += table[B, t] * abs(table[A, t] - rest[r]) / 2
                rows.required[r] = max(rows.required[r], abs(table[A, t] - rest[r]))
        elif table[KIND, t] == LINEAR:
            rows.slope[r] += abs(table[A, t])
            rows.price[r] += abs(table[A, t])
        elif table[KIND, t] != CUSTOM and penalty > 0:
            lower, upper = convex_hull(table, levels, t)
            inside = min(rest[r] - lower, upper - rest[r])
            rows.required[r] = max(rows.required[r], -inside)
            rows.discrete[r] += table[KIND, t] == LEVELS
            if inside < np.inf:
                rows.room[r] = max(rows.room[r], max(inside, TINY))
            rows.half_width[r] = max(rows.half_width[r], flat(widths)[ocp.scalar_of[t]] / 2)
            if penalty < np.inf:
                rows.penalty[r] += penalty
                rows.least_penalty[r] = min(rows.least_penalty[r] or np.inf, penalty)
                rows.slope[r] += penalty if lower == upper else 0.0
    return arena_record(ocp.arena, rows)


@compact
def _add_excursions(ocp: OCP, rows: _RowSummary, rest: Floats, excursion: Floats) -> None:
    """Choose each input's scale, and add to `excursion` how far an input of that size moves each row."""
    count, gains, required = len(ocp.rows), _step_response_gains(ocp), rows.required
    coupled = zeros(ocp.arena, 1, count)[0]  # how far one input disturbs a row that the others must restore
    for r in range(count):
        if _has_terms(rows, r):
            required[r], coupled[r] = max(required[r], gains[ocp.m, r]), SCALING.min_move * abs(rest[r])
    for j in range(ocp.m):
        size = _input_to_move(gains[j], required, 0.0)
        size = min(size, rows.half_width[ocp.plant_states + j] or size)
        for r in range(count):
            if _has_terms(rows, r):
                coupled[r] = max(coupled[r], SCALING.coupling * gains[j, r] * size)
    for j in range(ocp.m):
        size, limit = _input_to_move(gains[j], required, 0.0), rows.half_width[ocp.plant_states + j]
        if size == 0:
            size = min(limit or _input_to_move(gains[j], rows.room, TINY) or 1.0, SCALING.max_idle_input)
        else:
            size = max(size, _input_to_move(gains[j], coupled, 0.0))
            if limit < SCALING.loose_bounds * size or rows.discrete[ocp.plant_states + j]:
                size = limit or size
        size = max(size, SCALING.negligible * _input_under_prices(rows, gains[j], limit))
        for r in range(count):
            excursion[r] += gains[j, r] * size


@inline
def _input_under_prices(rows: _RowSummary, gain: Floats, limit: float) -> float:
    """Return how far prices may push an input, however near every row is to its target; or 0."""
    slope = curvature = 0.0
    for r in range(len(gain)):
        slope += rows.price[r] * gain[r]
        curvature += rows.precision[r] * gain[r] ** 2
    if slope == 0:
        return 0.0
    return min(slope / curvature if curvature > 0 else limit or 1.0, limit or np.inf, SCALING.max_idle_input)


@inline
def _has_terms(rows: _RowSummary, r: int) -> bool:
    """Return whether row r has a target or a bound."""
    return rows.precision[r] > 0 or rows.room[r] > 0


@compact
def _cost_scales(ocp: OCP, rows: _RowSummary, scale: Floats, excursion: Floats) -> tuple[float, float]:
    """Return `Scales.cost` and `Scales.least_cost`."""
    unavoidable, cheapest_term, cheapest_penalty = 0.0, np.inf, np.inf
    for r in range(len(ocp.rows)):
        move = min(scale[r], max(excursion[r], MIN_SCALE))
        quadratic, linear = rows.precision[r] * move**2, rows.least_penalty[r] * scale[r]
        cheapest_term = min(cheapest_term, quadratic or np.inf, linear or np.inf)
        unavoidable += max(rows.precision[r] * move / 2, rows.slope[r]) * move
        cheapest_penalty = min(cheapest_penalty, rows.penalty[r] * scale[r] or np.inf)
    penalty = cheapest_penalty if cheapest_penalty < np.inf else 0.0
    total = max(unavoidable, min(penalty, SCALING.exact_penalty * unavoidable)) or penalty or ocp.horizon
    return total / ocp.horizon, SCALING.least_cost * (min(cheapest_term, total) / ocp.horizon)


@builder
def _widths(ocp: OCP) -> Floats:
    table, widths = ocp.table, scalar_array(ocp)
    width = flat(widths)
    for t in range(table.shape[1]):
        if table[PENALTY, t] > 0:
            lower, upper = convex_hull(table, ocp.levels, t)
            if 0 < upper - lower < (width[ocp.scalar_of[t]] or np.inf):
                width[ocp.scalar_of[t]] = upper - lower
    return widths


@compact
def _input_to_move(gain: Floats, distance: Floats, least: float) -> float:
    """Return the geometric mean of the inputs that move each row by its distance, if over `least`; or 0."""
    largest, logs, count = 0.0, 0.0, 0
    for r in range(len(gain)):
        if least < distance[r] < SCALING.max_input * gain[r]:
            largest = max(largest, distance[r] / gain[r])
    for r in range(len(gain)):
        if max(least, SCALING.negligible * largest * gain[r]) < distance[r] < SCALING.max_input * gain[r]:
            logs += np.log(distance[r] / gain[r])
            count += 1
    return np.exp(logs / count) if count else 0.0


@builder
def _step_response_gains(ocp: OCP) -> Floats:
    """Return (m + 1, rows): each row's peak response to a step on each input, then its free response."""
    m, n, width = ocp.m, ocp.plant_states, ocp.n + ocp.m
    state, next_state = zeros(ocp.arena, m + 1, width), zeros(ocp.arena, m + 1, width)
    peak, forcing = zeros(ocp.arena, m + 1, width), zeros(ocp.arena, m + 1, width)
    for j in range(m):
        peak[j, ocp.n + j] = 1.0
    for c in range(0, n, LANES):
        store(forcing, m, c, combine(load(ocp.disturbance, 0, c), ocp.start, 0, ocp.forwards, n, c))
    for i in range(n):
        forcing[m, i] -= ocp.start[0, i]
        for k in range(ocp.horizon):
            peak[m, i] = max(peak[m, i], abs(ocp.disturbance[k, i] - ocp.disturbance[0, i]))

    for step in range(min(ocp.horizon, max(n, SCALING.response_steps))):
        for j in range(m + 1):
            if j < m:
                for i in range(n + m):
                    forcing[j, i] = at(forward_at(ocp, step), n + j, i)
            for c in range(0, n + m, LANES):
                store(next_state, j, c, combine(load(forcing, j, c), state, j, forward_at(ocp, step), n, c))
            for i in range(n + m):
                if step < SCALING.response_steps or peak[j, i] == 0:  # a long delay is waited for
                    peak[j, i] = max(peak[j, i], min(abs(next_state[j, i]), MAX_GAIN))
        copy(state, next_state)

    gains = zeros(ocp.arena, m + 1, len(ocp.rows))
    for r in range(len(ocp.rows)):
        for i in range(width):
            if ocp.rows[r, i] != 0:
                for j in range(m + 1):
                    gains[j, r] += abs(ocp.rows[r, i]) * peak[j, i]
    return gains


@entry
def term_scales(data: ProblemData) -> tuple[float, Vector]:
    """Return the cost scale, and the scale of each term's row."""
    ocp = build_ocp(data)
    table, scales = ocp.table, estimate_scales(ocp)
    sizes = np.zeros(table.shape[1])
    for t in range(table.shape[1]):
        sizes[t] = scales.row[int(table[ROW, t])]
    return scales.cost, sizes
