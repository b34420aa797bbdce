"""The guide of a beam: the problem's law once every term that is no square has a Gaussian *stand-in*.

Stand-ins have a column for each term, and cost ½ CURVATURE z² + TILT z.
"""

import numpy as np

from ...arrays import Floats
from ..jit import compact, inline
from ..table import EITHER, INTERVAL, KIND, LEVELS, ROW, SHIFT, SLOPE, A, B
from .chain import Chain, scalar_array
from .gaussian import filter_backward, filter_means_backward
from .hinges import collect_squares, send_squares
from .lanes import flat
from .law import Law, empty_law, general
from .scales import Scales, hull

CURVATURE, TILT = range(2)
LEAST_HEAT = 0.01  # of the cost scale, for plans that cost next to nothing

_filter_backward, _filter_means_backward = general(filter_backward), general(filter_means_backward)


@compact
def guiding_law(chain: Chain, scales: Scales, stand_ins: Floats) -> Law:
    precisions, gradients, law = scalar_array(chain), scalar_array(chain), empty_law(chain)
    send_squares(chain, collect_squares(chain), scales, precisions, gradients)
    precision, gradient = flat(precisions), flat(gradients)
    for t in range(chain.table.shape[1]):
        precision[np.uint64(chain.scalar_of[t])] += stand_ins[CURVATURE, t]
        gradient[np.uint64(chain.scalar_of[t])] += stand_ins[TILT, t]
    _filter_backward(chain, law, precisions, gradients, True)
    _filter_means_backward(chain, law, gradients)
    return law


@compact
def stand_in_around(
    chain: Chain, scales: Scales, z: Floats, temperature: float, step_cost: float, stand_ins: Floats
) -> None:
    """Write stand-ins that need no solve: each draws its scalar to the middle of the interval nearest `z`."""
    table, values = chain.table, flat(z)
    heat = temperature * (step_cost + LEAST_HEAT * scales.cost)
    for t in range(table.shape[1]):
        kind, slope = table[KIND, t], table[SLOPE, t]
        if (kind == INTERVAL or kind == EITHER or kind == LEVELS) and slope > 0:  # noqa: SIM109
            value, scale = values[np.uint64(chain.scalar_of[t])], scales.row[int(table[ROW, t])]
            lower, upper = nearest_interval(chain, t, value)
            half = (upper - lower) / 2 if upper - lower < np.inf else scale
            middle = min(max(value, lower + half), upper - half)
            barrier = 2 * heat / max(half, 1e-3 * scale) ** 2  # the curvature of −heat × Σ log(slack)
            stand_ins[CURVATURE, t] = min(barrier, slope / (half if half > 0 else scale))
            stand_ins[TILT, t] = -stand_ins[CURVATURE, t] * middle


@inline
def nearest_interval(chain: Chain, t: int, value: float) -> tuple[float, float]:
    table = chain.table
    if table[KIND, t] != EITHER:
        return hull(table, chain.levels, t)
    shift = table[SHIFT, t] if 2 * value > table[A, t] + table[B, t] + table[SHIFT, t] else 0.0
    return table[A, t] + shift, table[B, t] + shift
