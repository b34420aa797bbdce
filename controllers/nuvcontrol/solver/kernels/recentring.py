"""One Gaussian pass that carries a plan on from a given first input, and away from its constraints.

Each bound sends the message of a barrier at the earlier plan: its variance is the squared slack, and its mean
lies further inside. So whatever has room makes up for the first input, and whatever has little gains some.
"""

import numpy as np

from ...arrays import Floats
from ..jit import compact, entry, inline
from ..table import FACE, KIND, LEVELS, ROW, SLOPE, A
from .chain import Arrays, Chain, build_chain, scalar_array
from .gaussian import posterior_mean
from .guide import nearest_interval
from .lanes import flat
from .law import empty_law
from .outcome import PlainOutcome, conclude, distance, load_guess, simulate
from .scales import BOUNDLESS, Scales, measure_scales

PUSH = 0.3  # the share by which a small slack is asked to grow

# In the scales of the rows:
LEAST_SLACK = 0.02
EQUAL = 1e-6  # the standard deviation of the first input, and of what has no room between its bounds
LOOSE = 30.0  # that of each later input round the earlier plan, in case it has no bounds


@entry
def recentre(
    model: Arrays, guess_u: Floats, guess_x: Floats, first: Floats, stated: int
) -> tuple[PlainOutcome, bool]:
    """Return the outcome from the plan of a step ago, and whether it keeps the margins.

    Those are the terms from `stated` on. Of the others, only the hard ones have a say.
    """
    chain = build_chain(model)
    scales, law, z = measure_scales(chain), empty_law(chain), scalar_array(chain)
    precision, gradient = scalar_array(chain), scalar_array(chain)
    load_guess(chain, guess_u, guess_x, 1, z)
    _send_barriers(chain, scales, stated, flat(z), flat(precision), flat(gradient))
    _hold_inputs(chain, scales, first, z, precision, gradient)
    posterior_mean(chain, precision, gradient, law, z)
    _begin_with(chain, first, z)
    outcome = conclude(chain, scales, z, simulate(chain, scales, law, z, True)[0])
    return outcome, _keeps_margins(chain, stated, flat(z))


@compact
def _send_barriers(
    chain: Chain, scales: Scales, stated: int, z: Floats, precision: Floats, gradient: Floats
) -> None:
    table = chain.table
    for t in range(table.shape[1]):
        kind, i = table[KIND, t], chain.scalar_of[t]
        if (
            (t < stated and table[SLOPE, t] < np.inf)
            or kind == LEVELS
            or (kind >= FACE and z[i] < table[A, t])
        ):
            continue
        lower, upper = (table[A, t], np.inf) if kind >= FACE else nearest_interval(chain, t, z[i])
        scale = scales.row[int(table[ROW, t])]
        least = min(LEAST_SLACK * scale, (upper - lower) / 2)
        for bound, inward in (lower, 1.0), (upper, -1.0):
            if abs(bound) < BOUNDLESS:
                slack = max(inward * (z[i] - bound), least)
                weight = 1 / max(slack, EQUAL * scale) ** 2
                precision[i] += weight
                gradient[i] -= weight * (bound + inward * slack * (1 + PUSH * max(1 - slack / scale, 0.0)))


@compact
def _hold_inputs(
    chain: Chain, scales: Scales, first: Floats, z: Floats, precision: Floats, gradient: Floats
) -> None:
    _begin_with(chain, first, z)
    for k in range(chain.horizon):
        for i in range(chain.n, chain.n + chain.m):
            weight = 1 / ((LOOSE if k else EQUAL) * scales.row[i]) ** 2
            precision[k, i] += weight
            gradient[k, i] -= weight * z[k, i]


@inline
def _begin_with(chain: Chain, first: Floats, z: Floats) -> None:
    """Set the chain's first input, which is the change of the plant's if there are priors on changes."""
    for j in range(chain.m):
        before = chain.start[0, chain.plant_states + j] if chain.n > chain.plant_states else 0.0
        z[0, chain.n + j] = first[j] - before


@compact
def _keeps_margins(chain: Chain, stated: int, z: Floats) -> bool:
    table, nearest = chain.table, np.inf
    for t in range(stated, table.shape[1]):
        nearest = min(nearest, distance(table, chain.levels, t, z[chain.scalar_of[t]]))
        if table[KIND, t] != FACE:
            if nearest > 0 and table[SLOPE, t] > 0:
                return False
            nearest = np.inf
    return True
