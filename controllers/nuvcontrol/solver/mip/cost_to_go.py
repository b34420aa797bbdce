"""The estimate of the cost-to-go by which a beam search ranks its nodes.

Each term that is not quadratic is replaced by a *quadratic surrogate*, ½ curvature z² + gradient z. What is
left is a linear-quadratic problem, whose cost-to-go the Riccati recursion gives exactly. Completing the
square, any inputs u cost

    J(u) = J* + Σ_k Σ_j (u_kj − mean_kj)² / (2 variance_kj),

where mean_kj is the optimal feedback on the state and on the inputs before j. So the sum up to any decision
is the cost so far plus the cost-to-go, less a constant.

The surrogates are second-order models of a logarithmic barrier, whose weight is called the *temperature*. A
low temperature follows the costs closely, and a high one keeps clear of constraints. They come either from
the interior-point method, stopped on the relaxation at that weight, or from `surrogates_around` a plan.

Reference: Bertsekas, Dynamic Programming and Optimal Control, vol. 1 (approximation in value space).
"""

import numpy as np

from ...arrays import Floats
from ..backend.compile import compact, inline
from ..backend.simd import flat
from ..core.ocp import OCP, scalar_array
from ..core.riccati import Riccati, riccati_backward, riccati_factorise, unspecialised
from ..core.scaling import Scales, convex_hull
from ..qp.penalties import collect_quadratic_cost, set_cost_messages
from ..table import EITHER, INTERVAL, KIND, LEVELS, PENALTY, ROW, SHIFT, A, B
from .pruning import BEAM

CURVATURE, GRADIENT = range(2)  # the rows of an array of surrogates, which has a column for each term

_backward = unspecialised(riccati_backward)


@compact
def compute_cost_to_go(ocp: OCP, scales: Scales, surrogates: Floats, riccati: Riccati) -> None:
    """Run the Riccati recursion on the quadratic costs and the surrogates."""
    precisions, gradients = scalar_array(ocp), scalar_array(ocp)
    set_cost_messages(ocp, collect_quadratic_cost(ocp), scales, precisions, gradients)
    precision, gradient, scalar_of = flat(precisions), flat(gradients), ocp.scalar_of
    for t in range(ocp.table.shape[1]):
        precision[np.uint64(scalar_of[t])] += surrogates[CURVATURE, t]
        gradient[np.uint64(scalar_of[t])] += surrogates[GRADIENT, t]
    riccati_factorise(ocp, riccati, precisions, gradients, True)
    _backward(ocp, riccati, gradients)


@compact
def surrogates_around(
    ocp: OCP, scales: Scales, z: Floats, temperature: float, cost: float, surrogates: Floats
) -> None:
    """Write surrogates that need no solve: each is centred in the term's interval nearest to the plan `z`.

    The temperature is in units of the cost of one step, and `cost` is that of the whole plan.
    """
    table, values = ocp.table, flat(z)
    weight = temperature * (abs(cost) / ocp.horizon + BEAM.min_step_cost * scales.cost)
    for t in range(table.shape[1]):
        kind, penalty = table[KIND, t], table[PENALTY, t]
        if (kind == INTERVAL or kind == EITHER or kind == LEVELS) and penalty > 0:  # noqa: SIM109
            value, scale = values[np.uint64(ocp.scalar_of[t])], scales.row[np.uint64(table[ROW, t])]
            lower, upper = nearest_interval(ocp, t, value)
            half = (upper - lower) / 2 if upper - lower < np.inf else scale
            centre = min(max(value, lower + half), upper - half)
            barrier = 2 * weight / max(half, BEAM.min_half_width * scale) ** 2
            surrogates[CURVATURE, t] = curvature = min(barrier, penalty / (half if half > 0 else scale))
            surrogates[GRADIENT, t] = -curvature * centre


@inline
def nearest_interval(ocp: OCP, t: int, value: float) -> tuple[float, float]:
    """Return the nearer interval of an EITHER term, or the convex hull of any other."""
    table = ocp.table
    if table[KIND, t] != EITHER:
        return convex_hull(table, ocp.levels, t)
    shift = table[SHIFT, t] if 2 * value > table[A, t] + table[B, t] + table[SHIFT, t] else 0.0
    return table[A, t] + shift, table[B, t] + shift
