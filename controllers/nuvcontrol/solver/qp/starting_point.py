"""Where the interior-point method starts, and where it starts again after a run that proved nothing.

As in Mehrotra's heuristic, the trajectory is a least-squares compromise between the cost and the bounds, and
the slacks are then made large enough to cover its violations. All pairs get the same product, so that the
iterate is well centred.
"""

from ..backend.compile import compact, inline
from ..backend.simd import flat
from ..core.riccati import posterior_mean
from ..table import ROW
from .penalties import EQUALITY, add_message, set_cost_messages
from .settings import INTERIOR_POINT
from .variables import SparseQP, update_hinge_residuals


@compact
def initial_trajectory(qp: SparseQP) -> None:
    """Make one pass with a broad Gaussian in place of each hinge."""
    ocp, quadratic, hinges, scales, riccati, it = qp
    precision, gradient = flat(it.precision), flat(it.gradient)
    set_cost_messages(ocp, quadratic, scales, it.precision, it.gradient)
    cost = _cost_per_hinge(qp)
    for h in range(hinges.size):
        room = hinges.sign[h] * (hinges.bound[h] - scales.rest[int(ocp.table[ROW, hinges.term[h]])])
        deviation = max(hinges.scale[h], room)
        hinge_precision = min(cost / deviation, hinges.weight[h]) / deviation
        too_far = max(room - INTERIOR_POINT.max_attraction * hinges.scale[h], 0.0)
        mean = hinges.bound[h] - hinges.sign[h] * too_far
        add_message(precision, hinges, h, hinge_precision)
        add_message(gradient, hinges, h, -hinge_precision * mean)
    posterior_mean(ocp, it.precision, it.gradient, riccati, it.z)
    update_hinge_residuals(hinges, it)


@compact
def centre_pairs(qp: SparseQP, factor: float) -> None:
    """Set the slacks and multipliers. Their product μ grows with `factor` and with the largest violation."""
    hinges, it = qp.hinges, qp.it
    pairs, cost, worst = it.pairs, factor * _cost_per_hinge(qp), 0.0
    for h in range(hinges.size):
        violation = abs(it.residual[h]) if hinges.centre[h] == EQUALITY else it.residual[h]
        worst = max(worst, min(violation / hinges.scale[h], hinges.weight[h] * hinges.scale[h] / cost))
    mu = cost * (1 + worst) ** 2
    for h in range(hinges.size):
        pairs.slack[h] = max(-it.residual[h], (INTERIOR_POINT.min_slack + worst) * hinges.scale[h])
        pairs.multiplier[h] = hinges.centre[h] or min(mu / pairs.slack[h], hinges.weight[h] / 2)
        it.slope[h] = pairs.multiplier[h] - hinges.centre[h]
        if h >= hinges.hard:
            complement = h + hinges.size - hinges.hard
            pairs.multiplier[complement] = hinges.weight[h] - pairs.multiplier[h]
            pairs.slack[h] = mu / pairs.multiplier[h]
            pairs.slack[complement] = mu / pairs.multiplier[complement]


@inline
def _cost_per_hinge(qp: SparseQP) -> float:
    return qp.scales.cost * qp.ocp.horizon / max(qp.hinges.size, qp.ocp.horizon)


@compact
def raise_scales(qp: SparseQP) -> None:
    """Raise each row's scale to the excursion that z makes."""
    ocp, _, hinges, scales, _, it = qp
    table, z = ocp.table, flat(it.z)
    for t in range(table.shape[1]):
        r = int(table[ROW, t])
        scales.row[r] = max(scales.row[r], abs(z[ocp.scalar_of[t]] - scales.rest[r]))
    for k in range(ocp.horizon):
        for i in range(ocp.n, ocp.n + ocp.m):
            scales.row[i] = max(scales.row[i], abs(it.z[k, i]))
    for h in range(hinges.size):
        hinges.scale[h] = scales.row[int(table[ROW, hinges.term[h]])]
