"""The warm start of convex problems: guess which hinges bind, and check the guess with one pass.

At the optimum a hinge's variance is zero (it binds) or infinite (it is slack, or pulls with its full slope).
An earlier plan usually tells which. A pass with those variances either confirms them all, and then its result
is the optimum, or it shows what to change: move as far as the first hinge in the way and bind that one, or,
with none in the way, let go of those whose multipliers are out of range.
"""

import numpy as np

from ..jit import inline, kernel
from .chain import Chain
from .gaussian import Law, posterior_mean
from .hinges import Hinges, Squares, gap_at, send
from .interior import Iterate, progress, send_squares
from .lanes import LANES, flat, load, madd, store
from .outcome import tolerance
from .scales import Scales

SLACK, BINDING, PULLING = 0.0, 1.0, 2.0
TRIES = 20  # passes that take as long as a cold solve

# In the problem's scales:
NEAR = 1e-6  # a guess this close to a bound is on it
STIFFNESS = 1e10  # the precision of a binding hinge
ANCHOR = 1e-7  # the precision that holds inputs to the guess, where nothing else determines them
ACCURACY = 1e-7  # the share of the cost that these two may put at stake


@kernel
def confirm_guess(
    chain: Chain, squares: Squares, hinges: Hinges, scales: Scales, law: Law, it: Iterate, limit: int
) -> tuple[bool, int]:
    """Start from the guess in `it.z`. Return whether `it.z` is now the optimum, and the passes made."""
    z, state, anchor = flat(it.z), it.excess, ANCHOR
    for h in range(hinges.size):
        it.gap[h] = gap = gap_at(hinges, h, z)
        near = NEAR * hinges.scale[h]
        state[h] = SLACK if gap < -near else PULLING if gap > near and h >= hinges.hard else BINDING
        it.weight[h] = STIFFNESS * scales.cost / hinges.scale[h] ** 2

    for attempt in range(min(TRIES, limit)):
        _send_states(chain, squares, hinges, scales, it, anchor)
        posterior_mean(chain, it.precision, it.gradient, law, it.step)
        at_stake = anchor * scales.cost * _travel(chain, scales, it)
        length = _room(hinges, it)
        changed, stretch = _move(hinges, it, length)
        if length == 1 and not changed:
            allowance = ACCURACY * (progress(squares, hinges, it)[1] + 1e-3 * scales.cost)
            if at_stake <= allowance or not stretch <= allowance:
                return stretch <= allowance, attempt + 1
            anchor /= 100
    return False, min(TRIES, limit)


@kernel
def _send_states(
    chain: Chain, squares: Squares, hinges: Hinges, scales: Scales, it: Iterate, anchor: float
) -> None:
    precision, gradient, state = flat(it.precision), flat(it.gradient), it.excess
    send_squares(chain, squares, scales, it.precision, it.gradient)
    for i in range(chain.n, chain.n + chain.m):
        weight = anchor * scales.cost / scales.row[i] ** 2
        for k in range(chain.horizon):
            it.precision[k, i] += weight
            it.gradient[k, i] -= weight * it.z[k, i]
    for h in range(hinges.size):
        if state[h] == BINDING:
            send(precision, hinges, h, it.weight[h])
            send(gradient, hinges, h, -it.weight[h] * hinges.bound[h])
        if h >= hinges.hard:
            slope = (hinges.cap[h] if state[h] == PULLING else 0.0) - hinges.tilt[h]
            send(gradient, hinges, h, hinges.sign[h] * slope)


@inline
def _travel(chain: Chain, scales: Scales, it: Iterate) -> float:
    """Return how far the pass, whose result is `it.step`, took the inputs from `it.z`."""
    distance = 0.0
    for i in range(chain.n, chain.n + chain.m):
        along = 0.0
        for k in range(chain.horizon):
            along += abs(it.step[k, i] - it.z[k, i])
        distance += along / scales.row[i]
    return distance


@inline
def _crosses(state: float, gap: float) -> bool:
    return gap > 0 if state == SLACK else gap < 0 and state == PULLING


@kernel
def _room(hinges: Hinges, it: Iterate) -> float:
    """Return the share of the way to `it.step` after which a hinge is in the way, or 1."""
    length, goal = 1.0, flat(it.step)
    for h in range(hinges.size):
        gap = gap_at(hinges, h, goal)
        if _crosses(it.excess[h], gap):
            length = min(length, it.gap[h] / (it.gap[h] - gap))
    return max(length, 0.0)


@kernel
def _move(hinges: Hinges, it: Iterate, length: float) -> tuple[bool, float]:
    """Go that share of the way and revise the states. Return whether any changed, and what the binding hinges
    save by giving way, which is infinite if one gives way too far.
    """
    changed, stretch, goal, state = False, 0.0, flat(it.step), it.excess
    for h in range(hinges.size):
        gap = gap_at(hinges, h, goal)
        if state[h] == BINDING:
            multiplier = gap * it.weight[h]
            stretch += multiplier * gap if gap <= tolerance(hinges.scale[h], hinges.bound[h]) / 2 else np.inf
            if length == 1 and not 0 <= multiplier <= hinges.cap[h]:
                changed, state[h] = True, SLACK if multiplier < 0 else PULLING
        elif _crosses(state[h], gap) and it.gap[h] / (it.gap[h] - gap) <= 1.001 * length + 1e-12:
            changed, state[h] = True, BINDING
        it.gap[h] += length * (gap - it.gap[h])
    for c in range(0, it.z.size, LANES):
        store(it.z, 0, c, madd(length, load(it.step, 0, c), madd(1 - length, load(it.z, 0, c), 0.0)))
    return changed, stretch
