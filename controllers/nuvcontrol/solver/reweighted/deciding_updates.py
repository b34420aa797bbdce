"""The NUV updates of `updates`, adapted to trajectories whose inputs were decided on their levels.

A decided input has no posterior variance, so the binary update σ² = V + (m − a)² would freeze it for good.
Here V is a broad constant, and m an exponential moving average of the decisions. The same goes for the binary
shift of a shifted box. Boxes follow the decided trajectory, with a low γ that doubles at each violation.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..backend.compile import builder, kernel
from ..core.ocp import OCP
from ..core.postsolve import distance
from ..core.scaling import INFINITE_BOUND, Scales
from ..table import KIND, LEVELS, PENALTY, ROW, SHIFT, STEP, A, B
from .forward_deciding import TermMessages, uniform
from .settings import DECIDING
from .updates import binary_message, box_message, nearer_shift


class PriorState(NamedTuple):
    """What the priors keep from pass to pass. All but `terms` have an entry for every term."""

    terms: Ints  # those that are not squares, and rule out or charge for something
    size: Floats  # half the width of the box, or its row's scale if that is less
    gamma: Floats
    average: Floats  # the running mean of the level or of the shift
    messages: TermMessages


@builder
def allocate_prior_state(ocp: OCP, scales: Scales) -> PriorState:
    table, count = ocp.table, ocp.table.shape[1]
    terms, size, used = np.full(count, -1), np.zeros(count), 0
    for t in range(count):
        listed = table[KIND, t] == LEVELS
        if table[PENALTY, t] > 0 and (listed or min(abs(table[A, t]), abs(table[B, t])) < INFINITE_BOUND):
            terms[used], used = t, used + 1
            size[t] = scales.row[int(table[ROW, t])]
            if not listed and table[B, t] > table[A, t]:
                size[t] = min(size[t], (table[B, t] - table[A, t]) / 2)
    messages = TermMessages(np.zeros(count), np.zeros(count))
    return PriorState(terms[:used], size, np.zeros(count), np.zeros(count), messages)


@kernel
def reset_messages(
    ocp: OCP, scales: Scales, priors: PriorState, box_weight: float, cost_weight: float
) -> None:
    """Leave every level and side open. Violating a box by its size costs 2 × `box_weight` at most."""
    table, levels = ocp.table, ocp.levels
    for t in priors.terms:
        size = priors.size[t]
        if table[KIND, t] == LEVELS:
            lowest, highest = int(table[A, t]), int(table[A, t] + table[B, t]) - 1
            priors.average[t] = inside = (levels[lowest] + levels[highest]) / 2
        else:
            priors.gamma[t] = min(box_weight / size, cost_weight * table[PENALTY, t] / 2)
            priors.average[t] = table[SHIFT, t] / 2
            inside = min(max(scales.rest[int(table[ROW, t])], table[A, t] + size), table[B, t] - size)
        _set_message(ocp, priors, t, inside)


@kernel
def start_from_guess(ocp: OCP, priors: PriorState, z: Floats, steps: int) -> None:
    """Start the running means of the first `steps` steps at the levels and sides of a trajectory."""
    for t in priors.terms:
        if ocp.table[STEP, t] < steps:
            value = z[ocp.scalar_of[t]]
            priors.average[t] = value if ocp.table[KIND, t] == LEVELS else nearer_shift(ocp.table, t, value)
            _set_message(ocp, priors, t, value)


@builder
def draw_sides(ocp: OCP, priors: PriorState, generator: Ints) -> None:
    """Toss a coin for each obstacle, which is a run of steps with an either-or term on the same row."""
    table = ocp.table
    latest, upper = np.full(len(ocp.rows), -2), np.zeros(len(ocp.rows))
    for t in priors.terms:
        if table[SHIFT, t] > 0:
            row, k = int(table[ROW, t]), int(table[STEP, t])
            if latest[row] != k - 1:
                upper[row] = uniform(generator) < 0.5
            latest[row], priors.average[t] = k, upper[row] * table[SHIFT, t]
            _set_message(ocp, priors, t, (table[A, t] + table[B, t]) / 2)


@kernel
def update_messages(ocp: OCP, priors: PriorState, z: Floats, cost_weight: float) -> None:
    """Update the averages, the weights γ and the messages from a decided trajectory."""
    table = ocp.table
    for t in priors.terms:
        value = z[ocp.scalar_of[t]]
        if table[KIND, t] == LEVELS:
            priors.average[t] += DECIDING.level_weight * (value - priors.average[t])
        else:
            priors.average[t] += DECIDING.shift_weight * (nearer_shift(table, t, value) - priors.average[t])
            if distance(table, ocp.levels, t, value) > 0:
                max_gamma = min(cost_weight * table[PENALTY, t] / 2, 1e6 / priors.size[t])  # stays finite
                priors.gamma[t] = min(2 * priors.gamma[t], max_gamma)
        _set_message(ocp, priors, t, value)


@kernel
def _set_message(ocp: OCP, priors: PriorState, t: int, value: float) -> None:
    """Set term t's message. Levels are a sum of binaries, and an either-or term is a box plus a binary."""
    table, levels, average = ocp.table, ocp.levels, priors.average[t]
    if table[KIND, t] == LEVELS:
        lowest = int(table[A, t])
        mean, variance = levels[lowest], 0.0
        for i in range(lowest, lowest + int(table[B, t]) - 1):
            gap = levels[i + 1] - levels[i]
            if gap > 0:
                share, broad = min(max(average - levels[i], 0.0), gap), DECIDING.level_variance * gap**2
                more_mean, more_variance = binary_message(share, broad, 0.0, gap)
                mean, variance = mean + more_mean, variance + more_variance
    else:
        size, shift, unshifted = priors.size[t], table[SHIFT, t], value - nearer_shift(table, t, value)
        nearest = DECIDING.min_distance * size
        mean, variance = box_message(unshifted, table[A, t], table[B, t], priors.gamma[t], nearest)
        if shift > 0:
            more_mean, more_variance = binary_message(average, DECIDING.shift_variance * size**2, 0.0, shift)
            mean, variance = mean + more_mean, variance + more_variance
    priors.messages.mean[t], priors.messages.variance[t] = mean, variance
